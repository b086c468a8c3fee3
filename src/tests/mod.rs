//! The suite that every sorter, splitter and back end goes through, with shrunken thresholds.
//! Results are compared with the standard stable sort, element by element, and with naive LCPs.

mod control;
mod hazards;
mod inputs;
mod merging;
mod scheduler;
mod soak;
mod sorting;

pub(crate) use inputs::awkward_keys;

use crate::engine::Engine;
use crate::keys::simd::Backend;
use crate::keys::{AnyStore, Indexed};
pub(crate) use crate::oracle::*;
use crate::random::Random;
use crate::{Algorithm, Builder, Runtime, Stats, Topology};

pub(crate) fn with_engine(keys: &[&[u8]], body: impl FnOnce(&Engine<'_>)) {
    let runtime = Runtime::new().unwrap();
    let store = Indexed::of_slices(keys);
    body(&runtime.engine(&runtime.call(false).unwrap(), AnyStore::Indexed(&store)));
}
