//! Joins each row's parts into one string whose bytes have the wanted order.
//!
//! Neighbouring fields are packed together, and filled up to whole bytes. A string ends in a 0, with 1 1 for each 0
//! and 1 2 for each 1 inside it, and is inverted if it descends. The last part needs no end if it ascends.

use std::ops::Range;

use arrow_row::Rows;

use super::Component;
use super::field::PackedFields;
use super::nested::Nested;
use crate::arrow::column::Column;
use crate::keys::simd::Backend;
use crate::memory::zeroed_vec;
use crate::runtime::{Call, Reservation};
use crate::sort::numbers::packed::FixedKeys;
use crate::tuning::numbers::PACKED_ROWS;
use crate::tuning::tables::MOVED_ROWS;
use crate::{Keys, Result};

/// The most bits that are packed at once.
const PACKED_BITS: usize = 128;

enum Packing<'p, 'a> {
    Packed(PackedFields<'p, 'a>),
    /// The last part, as it is.
    Plain(&'p Column<'a>),
    /// With a mask that inverts it or not.
    Ended(&'p Column<'a>, u8),
    Nested(&'p Nested<'a>),
}

fn steps<'p, 'a>(parts: &'p [Component<'a>], backend: Backend) -> Vec<Packing<'p, 'a>> {
    let mut steps = Vec::new();
    for (index, part) in parts.iter().enumerate() {
        match (part, steps.last_mut()) {
            (Component::Field(field), Some(Packing::Packed(packed)))
                if packed.bits() + field.bits <= PACKED_BITS =>
            {
                packed.fields.push(field)
            }
            (Component::Field(field), _) => {
                steps.push(Packing::Packed(PackedFields { fields: vec![field], backend }))
            }
            (Component::Text(column, false), _) if index + 1 == parts.len() => {
                steps.push(Packing::Plain(column))
            }
            (Component::Text(column, descending), _) => {
                steps.push(Packing::Ended(column, 255 * u8::from(*descending)))
            }
            (Component::Nested(nested), _) => steps.push(Packing::Nested(nested)),
        }
    }
    steps
}

/// How many of a value's bytes take two.
#[inline(always)]
fn escapes(value: &[u8]) -> usize {
    let least = value.iter().fold(u8::MAX, |least, &byte| least.min(byte));
    if least > 1 { 0 } else { value.iter().filter(|&&byte| byte <= 1).count() }
}

/// Adds the lengths of the keys of `rows` to `lens`. Returns the nested parts, which had to be encoded for that.
fn measure(steps: &[Packing<'_, '_>], rows: Range<usize>, lens: &mut [u64]) -> Result<Vec<Rows>> {
    let mut encoded = Vec::new();
    for step in steps {
        let mut lens = lens.iter_mut();
        let mut add = |len: usize| *lens.next().expect("a length for each row") += len as u64;
        match step {
            Packing::Packed(packed) => {
                std::iter::repeat_n(packed.bits().div_ceil(8), rows.len()).for_each(add)
            }
            Packing::Plain(column) => column.each(rows.clone(), |_, len| add(len)),
            Packing::Ended(column, _) => {
                column.each(rows.clone(), |rest, len| add(len + escapes(&rest[..len]) + 1))
            }
            Packing::Nested(nested) => {
                encoded.push(nested.encode(rows.clone())?);
                encoded[encoded.len() - 1].iter().for_each(|row| add(row.data().len()));
            }
        }
    }
    Ok(encoded)
}

/// Writes the keys of a few `rows` to `out`, a step at a time. `next` has where each one's next byte goes.
fn write(
    steps: &[Packing<'_, '_>],
    rows: Range<usize>,
    mut nested: impl Iterator<Item = impl Iterator<Item = impl AsRef<[u8]>>>,
    next: &mut [usize],
    out: &mut [u8],
) {
    for step in steps {
        let mut next = next.iter_mut();
        let mut claim = |len: usize| {
            let next = next.next().expect("a place for each row");
            std::mem::replace(next, *next + len)
        };
        match step {
            Packing::Packed(packed) => {
                let mut records = [[0; PACKED_BITS / 64]; PACKED_ROWS];
                let len = packed.bits().div_ceil(8);
                packed.pack(rows.clone(), &mut records[..rows.len()]);
                for record in &records[..rows.len()] {
                    let bytes = record.map(u64::to_be_bytes);
                    match len {
                        1 => out[claim(1)] = bytes[0][0],
                        _ => out[claim(len)..][..len].copy_from_slice(&bytes.as_flattened()[..len]),
                    }
                }
            }
            Packing::Plain(column) => {
                column.each(rows.clone(), |rest, len| out[claim(len)..][..len].copy_from_slice(&rest[..len]))
            }
            Packing::Ended(column, flip) => column.each(rows.clone(), |rest, len| {
                let value = &rest[..len];
                let more = escapes(&rest[..len]);
                let out = &mut out[claim(len + more + 1)..][..len + more + 1];
                if more == 0 {
                    out.iter_mut().zip(value).for_each(|(out, byte)| *out = byte ^ flip);
                } else {
                    let escaped = value.iter().flat_map(|&byte| {
                        (byte <= 1).then_some(1).into_iter().chain([byte + u8::from(byte <= 1)])
                    });
                    out.iter_mut().zip(escaped).for_each(|(out, byte)| *out = byte ^ flip);
                }
                out[len + more] = *flip;
            }),
            Packing::Nested(_) => {
                for row in nested.next().expect("the encoded rows") {
                    let row = row.as_ref();
                    out[claim(row.len())..][..row.len()].copy_from_slice(row);
                }
            }
        }
    }
}

/// The keys of all rows, end to end.
pub(in crate::arrow) struct Encoded<'c> {
    pub offsets: Vec<u64>,
    pub bytes: Vec<u8>,
    _counted: Reservation<'c>,
}

impl<'c> Encoded<'c> {
    pub fn new(call: &'c Call<'c>, backend: Backend, parts: &[Component<'_>], len: usize) -> Result<Self> {
        let steps = steps(parts, backend);
        let pieces = call.pieces(len, MOVED_ROWS).collect::<Vec<_>>();
        // Each row's end holds its length at first.
        let mut offsets = zeroed_vec::<u64>(len + 1)?;
        let mut free = &mut offsets[1..];
        let tasks = pieces
            .into_iter()
            .filter_map(|(group, rows)| Some((group, (free.split_off_mut(..rows.len())?, rows))));
        let measured = call.map("encode", len, tasks, |worker, (lens, rows)| {
            let nested = measure(&steps, rows.clone(), lens)?;
            let counted = call.reserve(nested.iter().map(Rows::size).sum())?;
            worker.advance(rows.len());
            Ok((worker.home, lens.iter().sum::<u64>() as usize, (rows, lens, nested, counted)))
        })?;
        let total = measured.iter().map(|&(_, bytes, _)| bytes).sum();
        let _counted = call.reserve(total + 8 * len)?;
        let mut bytes = zeroed_vec::<u8>(total)?;
        let mut free = &mut bytes[..];
        let tasks = measured.into_iter().filter_map(|(group, size, piece)| {
            Some((group, (total - free.len(), free.split_off_mut(..size)?, piece)))
        });
        call.map("encode", len, tasks, |worker, (base, out, (rows, ends, nested, _counted))| {
            let mut next = [0; PACKED_ROWS];
            let mut at = 0;
            for (first, ends) in (0..).step_by(PACKED_ROWS).zip(ends.chunks_mut(PACKED_ROWS)) {
                for (next, end) in next.iter_mut().zip(&mut *ends) {
                    (*next, at) = (at, at + *end as usize);
                    *end = (base + at) as u64;
                }
                let own = first..first + ends.len();
                let nested = nested.iter().map(|all| own.clone().map(|row| all.row(row)));
                write(&steps, rows.start + own.start..rows.start + own.end, nested, &mut next, out);
            }
            worker.advance(rows.len());
            Ok(())
        })?;
        parts.iter().try_for_each(|part| {
            if let Component::Text(column, _) = part { column.check() } else { Ok(()) }
        })?;
        Ok(Self { offsets, bytes, _counted })
    }

    pub fn keys(&self) -> Keys<'_> {
        Keys::column(&self.offsets, &self.bytes)
    }

    pub fn key_len(&self, row: usize) -> usize {
        (self.offsets[row + 1] - self.offsets[row]) as usize
    }
}
