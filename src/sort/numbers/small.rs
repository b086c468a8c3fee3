//! Sorts numbers that fit in cache, in their usual order, on the calling thread and with no runtime.

use std::cell::Cell;

use super::arrays::with_slice;
use super::coding::{Bits, Coding, Kind};
use super::in_cache::is_sorted_by;
use super::key::Key;
use super::ranking::Ranker;
use super::values::{self, ValueSorter};
use super::{AnyBits, counting};
use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::memory::{try_grow, try_grow_with};

/// What a thread keeps for its next sort, since fresh pages would cost more than the sort does.
#[derive(Default)]
struct Space {
    values: ValueSorter,
    /// For numbers of 8 or 16 bits.
    widened: Vec<u32>,
    /// For numbers of 128 bits.
    keys: Vec<Key<2>>,
    ranker: Ranker,
}

thread_local! {
    static SPACE: Cell<Option<Box<Space>>> = const { Cell::new(None) };
}

/// On an error the `values` are unchanged.
pub(crate) fn sort_small(backend: Backend, kind: Kind, values: AnyBits<'_>) -> Result<()> {
    // A thread that is ending has no space left, and keeps none.
    let mut space = SPACE.try_with(Cell::take).ok().flatten().unwrap_or_default();
    let sorted = space.sort(backend, Coding::ascending(kind), values);
    _ = SPACE.try_with(|kept| kept.set(Some(space)));
    sorted
}

/// Whether `values` are sorted, after reversing them if that does it.
#[inline(always)]
fn settle<B: Bits>(kind: Kind, values: &mut [B]) -> bool {
    let codec = Coding::ascending(kind).codec();
    if is_sorted_by(values, |a, b| codec.encode(a) <= codec.encode(b)) {
        return true;
    }
    let falls = is_sorted_by(values, |a, b| codec.encode(a) >= codec.encode(b));
    if falls {
        values.reverse();
    }
    falls
}

/// Sorts `values` if they are in order, in the opposite order, or of few values. Says whether it did.
fn take_short_cut<B: Bits>(backend: Backend, coding: Coding, values: &mut [B]) -> Result<bool> {
    let is_settled = with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        // Each arm is compiled for its own kind.
        || match coding.kind {
            Kind::Unsigned => settle(Kind::Unsigned, values),
            Kind::Signed => settle(Kind::Signed, values),
            Kind::Float => settle(Kind::Float, values),
        }
    ));
    Ok(is_settled || counting::sort_alone(coding, values)?)
}

impl Space {
    fn sort(&mut self, backend: Backend, coding: Coding, mut values: AnyBits<'_>) -> Result<()> {
        if with_slice!(&mut values, |values| take_short_cut(backend, coding, values))? {
            return Ok(());
        }
        match values {
            AnyBits::U8(values) => self.sort_widened(backend, coding, values),
            AnyBits::U16(values) => self.sort_widened(backend, coding, values),
            AnyBits::U32(values) => values::sort(&mut self.values.narrow, backend, coding, values),
            AnyBits::U64(values) => values::sort(&mut self.values.wide, backend, coding, values),
            AnyBits::U128(values) => self.sort_by_ranks(backend, coding, values),
        }
    }

    fn sort_widened<B: Bits>(&mut self, backend: Backend, coding: Coding, values: &mut [B]) -> Result<()> {
        try_grow(&mut self.widened, values.len())?;
        let keys = &mut self.widened[..values.len()];
        let codec = coding.codec();
        keys.iter_mut().zip(&*values).for_each(|(key, &value)| *key = u32::cut(codec.encode(value).into()));
        let unsigned = Coding::ascending(Kind::Unsigned);
        if !counting::sort_alone(unsigned, keys)? {
            values::sort(&mut self.values.narrow, backend, unsigned, keys)?;
        }
        values.iter_mut().zip(&*keys).for_each(|(value, &key)| *value = codec.decode(B::cut(key.into())));
        Ok(())
    }

    fn sort_by_ranks(&mut self, backend: Backend, coding: Coding, values: &mut [u128]) -> Result<()> {
        try_grow_with(&mut self.keys, values.len(), [0; 2])?;
        let keys = &mut self.keys[..values.len()];
        let codec = coding.codec();
        values::read_keys(backend, values, keys, |bits| codec.encode(bits));
        for (value, &position) in values.iter_mut().zip(self.ranker.order(backend, keys)?) {
            let [high, low] = keys[position as usize];
            *value = codec.decode(u128::from(high) << 64 | u128::from(low));
        }
        Ok(())
    }
}
