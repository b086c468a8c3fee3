//! The suite that every sorter, splitter and back end goes through, with shrunken thresholds.
//! Results are compared with the standard stable sort, element by element, and with naive LCPs.

mod control;
mod hazards;
mod merging;
mod scheduler;
mod soak;
mod sorting;
mod splitting;

use super::inputs::awkward_keys;
use super::oracle::*;
use crate::keys::simd::Backend;
use crate::random::Random;
use crate::{Algorithm, Builder, Runtime, Stats, Topology};
