//! Fields: parts of a key that are an unsigned number of up to 64 bits for each row.

use std::ops::Range;

use crate::arrow::chunks::Chunks;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::sort::numbers::packed::FixedKeys;
use crate::tuning::numbers::PACKED_ROWS;

type Read<'a> = dyn Fn(Range<usize>, &mut [u64]) + Sync + 'a;

pub(in crate::arrow) struct Field<'a> {
    pub bits: usize,
    /// Writes the numbers of some rows.
    read: Box<Read<'a>>,
}

impl<'a> Field<'a> {
    /// A field whose numbers go up to `most`. Those of a column's nulls become 0.
    pub fn new(chunks: &Chunks<'a>, most: u64, read: impl Fn(Range<usize>, &mut [u64]) + Sync + 'a) -> Self {
        let with_nulls = chunks.has_nulls.then(|| chunks.clone());
        let read = move |rows: Range<usize>, out: &mut [u64]| {
            read(rows.clone(), out);
            with_nulls.as_ref().inspect(|chunks| chunks.fill_nulls(rows, out, 0));
        };
        Self { bits: (u64::BITS - most.leading_zeros()) as usize, read: Box::new(read) }
    }

    /// One bit that sets a column's nulls apart.
    pub fn validity(chunks: &Chunks<'a>, nulls_first: bool) -> Self {
        let chunks = chunks.clone();
        let read = move |rows: Range<usize>, out: &mut [u64]| {
            out.fill(nulls_first.into());
            chunks.fill_nulls(rows, out, (!nulls_first).into());
        };
        Self { bits: 1, read: Box::new(read) }
    }
}

/// Fields, one after another from a record's top bit.
pub(in crate::arrow) struct PackedFields<'f, 'a> {
    pub fields: Vec<&'f Field<'a>>,
    pub backend: Backend,
}

impl FixedKeys for PackedFields<'_, '_> {
    fn bits(&self) -> usize {
        self.fields.iter().map(|field| field.bits).sum()
    }

    fn pack<const N: usize>(&self, rows: Range<usize>, records: &mut [[u64; N]]) {
        // A sample comes row by row, and should not pay for clearing the larger buffer.
        let (mut one, mut many);
        let numbers = if rows.len() == 1 {
            one = [0];
            &mut one[..]
        } else {
            many = [0; PACKED_ROWS];
            &mut many[..rows.len()]
        };
        let mut start = 0;
        for field in &self.fields {
            (field.read)(rows.clone(), numbers);
            let limb = start / 64 % N;
            let end = start % 64 + field.bits;
            with_simd!(self.backend, |simd| simd.enter(
                #[inline(always)]
                || match end {
                    ..=64 => records
                        .iter_mut()
                        .zip(&*numbers)
                        .for_each(|(record, number)| record[limb] |= number << (64 - end)),
                    // The field goes on in the next limb.
                    _ => records.iter_mut().zip(&*numbers).for_each(|(record, number)| {
                        record[limb] |= number >> (end - 64);
                        record[(limb + 1) % N] |= number << (128 - end);
                    }),
                }
            ));
            start += field.bits;
        }
    }
}
