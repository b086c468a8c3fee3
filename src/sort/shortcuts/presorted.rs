//! Recognises input that is already in order, or in strictly reverse order.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::Result;
use crate::context::Context;
use crate::keys::{AnyStore, Store, prefetch};
use crate::runtime::cut;
use crate::tuning::{PRESORTED_AHEAD, PRESORTED_PROBES};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Ascending,
    Descending,
}

pub(crate) fn detect(context: &Context<'_>) -> Result<Option<Direction>> {
    let pairs = context.keys.len().saturating_sub(1);
    let runs = |pairs, descending| match context.keys {
        AnyStore::Packed(keys) => holds(keys, pairs, descending),
        AnyStore::Indexed(keys) => holds(keys, pairs, descending),
    };
    let descending = pairs > 0 && runs(0..1, true);
    let holds = |pairs| runs(pairs, descending);
    if !cut(0..pairs, PRESORTED_PROBES).all(|interval| holds(interval.start..interval.start + 1)) {
        return Ok(None);
    }
    let broken = AtomicBool::new(false);
    context.call.map(
        "scan",
        pairs,
        context.call.pieces(pairs, context.tuning.pass_keys),
        |worker, pairs| {
            worker.advance(pairs.len());
            if !broken.load(Relaxed) && !holds(pairs) {
                broken.store(true, Relaxed);
            }
            Ok(())
        },
    )?;
    Ok((!broken.into_inner()).then_some(if descending {
        Direction::Descending
    } else {
        Direction::Ascending
    }))
}

/// Whether, for each `i` in `pairs`, key `i` is above key `i + 1` exactly if `descending`.
pub(crate) fn holds(keys: &impl Store, pairs: Range<usize>, descending: bool) -> bool {
    let fetch = |index: usize| {
        let key = keys.key_at(index.min(pairs.end));
        keys.prefetch_input(index + 2 * PRESORTED_AHEAD);
        prefetch(key.as_ptr());
        key
    };
    let mut coming: [&[u8]; PRESORTED_AHEAD] = [&[]; PRESORTED_AHEAD];
    pairs.clone().take(PRESORTED_AHEAD).for_each(|index| coming[index % PRESORTED_AHEAD] = fetch(index + 1));
    let mut previous = keys.key_at(pairs.start);
    pairs.clone().all(|index| {
        let key = std::mem::replace(&mut coming[index % PRESORTED_AHEAD], fetch(index + 1 + PRESORTED_AHEAD));
        above(std::mem::replace(&mut previous, key), key) == descending
    })
}

/// `a > b`. In keys that are in order, neighbours tend to differ alike, so the branches are cheaper
/// than a call.
#[inline(always)]
fn above(a: &[u8], b: &[u8]) -> bool {
    let both = a.len().min(b.len());
    if !(16..=32).contains(&both) {
        return a > b;
    }
    let sixteen = |key: &[u8], at: usize| *key[at..both].first_chunk::<16>().expect("sixteen bytes");
    for at in [0, both - 16] {
        let (x, y) = (u128::from_ne_bytes(sixteen(a, at)), u128::from_ne_bytes(sixteen(b, at)));
        if x != y {
            return x.to_be() > y.to_be();
        }
    }
    a.len() > b.len()
}

#[cfg(test)]
#[test]
fn above_is_the_order_of_slices() {
    for (len, other_len, place) in (0..36 * 36 * 36).map(|case| (case % 36, case / 36 % 36, case / (36 * 36)))
    {
        let (a, mut b) = (vec![0x80; len], vec![0x80; other_len]);
        b.iter_mut().skip(place).zip([0x7F, 0xFF]).for_each(|(byte, other)| *byte = other);
        assert_eq!([above(&a, &b), above(&b, &a)], [a > b, b > a], "{len} {other_len} {place}");
    }
}
