//! Sorts an array of numbers in the way that suits their width and their number.

#![allow(unsafe_code)]

use super::in_cache::IntegerSorter;
use super::key::Key;
use super::ranking::Ranker;
use super::values::{self, Bits, Coding, Form};
use super::{Column, Engine, Rows, counting};
use crate::Result;
use crate::keys::simd::Backend;
use crate::memory::{Shared, huge_vec};

/// Numbers, as the unsigned integers of their width.
#[allow(unreachable_pub, reason = "a sealed trait names it")]
pub enum AnyBits<'a> {
    U8(&'a mut [u8]),
    U16(&'a mut [u16]),
    U32(&'a mut [u32]),
    U64(&'a mut [u64]),
    U128(&'a mut [u128]),
}

/// After an error, all numbers are there in some order.
pub(crate) fn sort_values(engine: Engine<'_>, coding: Coding, values: AnyBits<'_>) -> Result<()> {
    match values {
        AnyBits::U8(values) => sort::<_, 1>(engine, coding, None, values),
        AnyBits::U16(values) => sort::<_, 1>(engine, coding, None, values),
        AnyBits::U32(values) => sort::<_, 1>(engine, coding, Some(Form::Narrow(coding)), values),
        AnyBits::U64(values) => sort::<_, 1>(engine, coding, Some(Form::Wide(coding)), values),
        AnyBits::U128(values) => sort::<_, 2>(engine, coding, None, values),
    }
}

fn sort<B: Bits, const N: usize>(
    engine: Engine<'_>,
    coding: Coding,
    form: Option<Form>,
    values: &mut [B],
) -> Result<()> {
    if counting::sort(engine, coding, values)? {
        return Ok(());
    }
    let (values, backend) = (Shared::new(values), engine.backend);
    let columns = [Column::new(&values)];
    // SAFETY: the engine asks for rows that nothing writes meanwhile.
    let read_keys =
        |rows, keys: &mut [Key<N>]| values::read_keys(backend, coding, unsafe { values.view(rows) }, keys);
    // SAFETY: nothing else uses the values.
    engine.sort(&Rows { are_keys: true, form, ..unsafe { Rows::new(&columns, &read_keys) } })
}

/// Sorts numbers that fit in cache, on the calling thread. On an error they are unchanged.
pub(crate) fn sort_small(backend: Backend, coding: Coding, values: AnyBits<'_>) -> Result<()> {
    match values {
        AnyBits::U8(values) => sort_narrow(backend, coding, values),
        AnyBits::U16(values) => sort_narrow(backend, coding, values),
        AnyBits::U32(values) => values::sort(&mut IntegerSorter::default(), backend, coding, values),
        AnyBits::U64(values) => values::sort(&mut IntegerSorter::default(), backend, coding, values),
        AnyBits::U128(values) => {
            let (mut keys, mut ranker) = (huge_vec(values.len())?, Ranker::default());
            keys.resize(values.len(), [0; 2]);
            values::read_keys(backend, coding, values, &mut keys);
            for (value, &position) in values.iter_mut().zip(ranker.order(backend, &keys)?) {
                let [high, low] = keys[position as usize];
                *value = coding.decode(u128::from(high) << 64 | u128::from(low));
            }
            Ok(())
        }
    }
}

/// Numbers that are too few to be counted are sorted as wider ones.
fn sort_narrow<B: Bits + Into<u32> + TryFrom<u32>>(
    backend: Backend,
    coding: Coding,
    values: &mut [B],
) -> Result<()> {
    if !counting::sort_alone(coding, values)? {
        let mut keys = huge_vec::<u32>(values.len())?;
        keys.extend(values.iter().map(|&value| Into::<u32>::into(coding.encode(value))));
        values::sort(&mut IntegerSorter::default(), backend, Coding::Unsigned, &mut keys)?;
        values
            .iter_mut()
            .zip(keys)
            .for_each(|(value, key)| *value = coding.decode(B::try_from(key).unwrap_or(B::ZERO)));
    }
    Ok(())
}
