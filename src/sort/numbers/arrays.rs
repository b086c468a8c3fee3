//! Sorts an array of numbers in the way that suits their width and their number.

#![allow(unsafe_code)]

use super::coding::{Bits, Coding, Kind};
use super::in_cache::IntegerSorter;
use super::key::Key;
use super::ranking::Ranker;
use super::values::{self, Form};
use super::{Column, Engine, Rows, counting};
use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::memory::{Shared, huge_vec};
use crate::runtime::group_at;
use crate::tuning::VALUES_PER_TASK;

/// Numbers, as the unsigned integers of their width.
#[allow(missing_docs)]
pub enum AnyBits<'a> {
    U8(&'a mut [u8]),
    U16(&'a mut [u16]),
    U32(&'a mut [u32]),
    U64(&'a mut [u64]),
    U128(&'a mut [u128]),
}

/// A sort of one array of numbers. It is stable.
#[derive(Clone, Copy)]
pub(crate) struct ArraySort<'a> {
    pub engine: Engine<'a>,
    pub coding: Coding,
    /// What moves with the numbers.
    pub beside: Option<Column<'a>>,
    /// Only so many of the first need to be sorted.
    pub limit: usize,
}

impl<'a> ArraySort<'a> {
    pub fn new(engine: Engine<'a>, coding: Coding) -> Self {
        Self { engine, coding, beside: None, limit: usize::MAX }
    }

    /// After an error, all numbers are there in some order.
    pub fn run(self, values: AnyBits<'_>) -> Result<()> {
        match values {
            AnyBits::U8(values) => self.sort::<_, 1>(None, values),
            AnyBits::U16(values) => self.sort::<_, 1>(None, values),
            AnyBits::U32(values) => self.sort::<_, 1>(Some(Form::Narrow(self.coding)), values),
            AnyBits::U64(values) => self.sort::<_, 1>(Some(Form::Wide(self.coding)), values),
            AnyBits::U128(values) => self.sort::<_, 2>(None, values),
        }
    }

    fn sort<B: Bits, const N: usize>(self, form: Option<Form>, values: &mut [B]) -> Result<()> {
        let Self { engine, coding, beside, limit } = self;
        let meets_aliases = coding.has_aliases() && self.finds_aliases(values)?;
        // Then the order of equal numbers cannot show.
        let are_keys = !meets_aliases && beside.is_none();
        if are_keys && counting::sort(engine, coding, values)? {
            return Ok(());
        }
        let (values, codec) = (Shared::new(values), coding.codec());
        let columns: Vec<_> = [Column::new(&values)].into_iter().chain(beside).collect();
        let read_keys = |rows, keys: &mut [Key<N>]| {
            // SAFETY: the engine asks for rows that nothing writes meanwhile.
            let values = unsafe { values.view(rows) };
            if meets_aliases {
                values::read_keys(engine.backend, values, keys, |bits| codec.encode(coding.canonical(bits)));
            } else {
                values::read_keys(engine.backend, values, keys, |bits| codec.encode(bits));
            }
        };
        // SAFETY: nothing else uses the columns.
        let rows = unsafe { Rows::new(&columns, &read_keys) };
        engine.sort(&Rows { are_keys, form: form.filter(|_| are_keys), limit, ..rows })
    }

    /// Whether some `floats` hold both zeros, or NaNs of different bits.
    fn finds_aliases<B: Bits>(self, floats: &[B]) -> Result<bool> {
        let Engine { call, backend, .. } = self.engine;
        let homes = self.engine.locate(floats.len(), &|index| floats.as_ptr().wrapping_add(index).addr());
        let parts = (0..).step_by(VALUES_PER_TASK).zip(floats.chunks(VALUES_PER_TASK));
        // The bits that are set in some zero, clear in some zero, set in some NaN, and clear in some NaN.
        let seen_in = |&bits: &B| {
            let (size, all_if) = (bits & !B::SIGN, |holds: bool| if holds { !B::ZERO } else { B::ZERO });
            let (zero, nan) = (all_if(size == B::ZERO), all_if(size > B::INFINITY));
            [bits & zero, !bits & zero, bits & nan, !bits & nan]
        };
        let join = |one: [B; 4], other: [B; 4]| std::array::from_fn(|index| one[index] | other[index]);
        let tasks = parts.map(|(first, part)| (group_at(&homes, first), part));
        let seen = call.map("scan", floats.len(), tasks, |worker, part| {
            worker.advance(part.len());
            Ok(with_simd!(backend, |simd| simd.enter(
                #[inline(always)]
                || part.iter().map(seen_in).fold([B::ZERO; 4], join)
            )))
        })?;
        let seen = seen.into_iter().fold([B::ZERO; 4], join);
        Ok(seen[0] & seen[1] | seen[2] & seen[3] != B::ZERO)
    }
}

/// Sorts numbers that fit in cache in their usual order, on the calling thread. On an error they are unchanged.
pub(crate) fn sort_small(backend: Backend, kind: Kind, values: AnyBits<'_>) -> Result<()> {
    let coding = Coding::ascending(kind);
    match values {
        AnyBits::U8(values) => sort_narrow(backend, coding, values),
        AnyBits::U16(values) => sort_narrow(backend, coding, values),
        AnyBits::U32(values) => values::sort(&mut IntegerSorter::default(), backend, coding, values),
        AnyBits::U64(values) => values::sort(&mut IntegerSorter::default(), backend, coding, values),
        AnyBits::U128(values) => {
            let (mut keys, mut ranker, codec) = (huge_vec(values.len())?, Ranker::default(), coding.codec());
            keys.resize(values.len(), [0; 2]);
            values::read_keys(backend, values, &mut keys, |bits| codec.encode(bits));
            for (value, &position) in values.iter_mut().zip(ranker.order(backend, &keys)?) {
                let [high, low] = keys[position as usize];
                *value = codec.decode(u128::from(high) << 64 | u128::from(low));
            }
            Ok(())
        }
    }
}

/// Numbers that are too few to be counted are sorted as wider ones.
fn sort_narrow<B: Bits + Into<u32>>(backend: Backend, coding: Coding, values: &mut [B]) -> Result<()> {
    if !counting::sort_alone(coding, values)? {
        let (mut keys, codec) = (huge_vec::<u32>(values.len())?, coding.codec());
        keys.extend(values.iter().map(|&value| Into::<u32>::into(codec.encode(value))));
        values::sort(&mut IntegerSorter::default(), backend, Coding::ascending(Kind::Unsigned), &mut keys)?;
        values.iter_mut().zip(keys).for_each(|(value, key)| *value = codec.decode(B::cut(key.into())));
    }
    Ok(())
}
