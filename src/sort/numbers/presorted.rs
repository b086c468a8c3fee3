//! Rows that are in order already, or in the opposite order.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::Rows;
use super::key::{Key, is_less};
use crate::Result;
use crate::runtime::{Call, share};
use crate::tuning::numbers::BATCH;
use crate::tuning::{PRESORTED_PROBES, VALUES_PER_TASK};

/// Whether the rows are sorted, after reversing them if that does it.
pub(super) fn settle<const N: usize>(call: &Call<'_>, rows: &mut Rows<'_, N>) -> Result<bool> {
    if rows.len() < 2 || holds(call, rows, |key, next| !is_less(next, key))? {
        return Ok(true);
    }
    // Equal keys would change places, which shows unless their rows are the same.
    let falls = if rows.liberties().are_keys {
        holds(call, rows, |key, next| !is_less(key, next))
    } else {
        holds(call, rows, |key, next| is_less(next, key))
    };
    if !falls? {
        return Ok(false);
    }
    rows.reverse(call)?;
    Ok(true)
}

/// Whether each key and the next are `in_order`. A few pairs are tried first, where unsorted rows fail at no cost.
fn holds<const N: usize>(
    call: &Call<'_>,
    rows: &mut Rows<'_, N>,
    in_order: impl Fn(&Key<N>, &Key<N>) -> bool + Sync,
) -> Result<bool> {
    let pairs = rows.len() - 1;
    let read_keys = rows.reader();
    let holds_from = |firsts: Range<usize>, keys: &mut [Key<N>]| {
        let step = keys.len() - 1;
        firsts.clone().step_by(step).all(|first| {
            let keys = &mut keys[..=step.min(firsts.end - first)];
            read_keys(first..first + keys.len(), keys);
            keys.windows(2).fold(true, |all, pair| all & in_order(&pair[0], &pair[1]))
        })
    };
    let mut probes = (0..PRESORTED_PROBES).map(|number| share(pairs, number, PRESORTED_PROBES));
    if !probes.all(|first| holds_from(first..first + 1, &mut [[0; N]; 2])) {
        return Ok(false);
    }
    let has_failed = AtomicBool::new(false);
    call.map("check", pairs, call.pieces(pairs, VALUES_PER_TASK), |worker, firsts| {
        worker.advance(firsts.len());
        if !has_failed.load(Relaxed) && !holds_from(firsts, &mut [[0; N]; BATCH]) {
            has_failed.store(true, Relaxed);
        }
        Ok(())
    })?;
    Ok(!has_failed.into_inner())
}
