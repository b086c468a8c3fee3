//! Recognises input that is already in order, or in strictly reverse order.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::Result;
use crate::engine::Engine;
use crate::keys::{AnyStore, Store, prefetch};
use crate::runtime::cut;

/// Neighbouring pairs that are tried before all are.
const PROBES: usize = 32;
/// Keys that are prefetched at once.
const BATCH: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Ascending,
    Descending,
}

pub(crate) fn detect(engine: &Engine<'_>) -> Result<Option<Direction>> {
    let pairs = engine.keys.len().saturating_sub(1);
    let runs = |pairs, descending| match engine.keys {
        AnyStore::Packed(keys) => holds(keys, pairs, descending),
        AnyStore::Indexed(keys) => holds(keys, pairs, descending),
    };
    let descending = pairs > 0 && runs(0..1, true);
    let holds = |pairs| runs(pairs, descending);
    if !cut(0..pairs, PROBES).all(|stretch| holds(stretch.start..stretch.start + 1)) {
        return Ok(None);
    }
    let broken = AtomicBool::new(false);
    engine.call.map("scan", pairs, engine.call.pieces(pairs, engine.tuning.pass_keys), |worker, pairs| {
        worker.advance(pairs.len());
        if !broken.load(Relaxed) && !holds(pairs) {
            broken.store(true, Relaxed);
        }
        Ok(())
    })?;
    Ok((!broken.into_inner()).then_some(if descending {
        Direction::Descending
    } else {
        Direction::Ascending
    }))
}

/// Whether, for each `i` in `pairs`, key `i` is above key `i + 1` exactly if `descending`.
pub(crate) fn holds(keys: &impl Store, pairs: Range<usize>, descending: bool) -> bool {
    let (mut previous, mut batch) = (keys.key_at(pairs.start), [&[][..]; BATCH]);
    for first in (pairs.start + 1..pairs.end + 1).step_by(BATCH) {
        let batch = &mut batch[..BATCH.min(pairs.end + 1 - first)];
        for (index, key) in (first..).zip(&mut *batch) {
            *key = keys.key_at(index);
            prefetch(key.as_ptr());
        }
        if batch.iter().any(|&key| (std::mem::replace(&mut previous, key) > key) != descending) {
            return false;
        }
    }
    true
}
