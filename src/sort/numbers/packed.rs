//! The stable order of keys that stay where they are, such as a table's or those of an argsort.
//!
//! Each key is packed just before it is first read, and then sorted beside its row's number. Where the two fit 64 bits
//! together, they are one integer, and the vector of those becomes the result:
//!
//! ```text
//! | zeros | key | row number |
//! ```

use std::ops::Range;

use super::rows::{Liberties, Pack};
use super::values::Form;
use super::{Coding, Key, Kind, NumberSorter, Rows};
use crate::Result;
use crate::memory::zeroed_vec;
use crate::tuning::VALUES_PER_TASK;
use crate::tuning::numbers::PACKED_ROWS;

/// The widest key.
pub(crate) const MOST_BITS: usize = 256;

/// Keys of equal width.
pub(crate) trait FixedKeys: Sync {
    fn bits(&self) -> usize;

    /// Sets the bits of the keys of up to [`PACKED_ROWS`] `rows` in `records`, which are zero, from the top bit on.
    fn pack<const N: usize>(&self, rows: Range<usize>, records: &mut [Key<N>]);
}

/// The first `limit` of `len` rows in stable order. The keys have up to [`MOST_BITS`].
pub(crate) fn order(
    sorter: NumberSorter<'_>,
    keys: &impl FixedKeys,
    len: usize,
    limit: usize,
) -> Result<Vec<usize>> {
    let row_bits = (usize::BITS - len.leading_zeros()) as usize;
    let mut order = match keys.bits() {
        _ if len.min(limit) == 0 => Vec::new(),
        bits if bits + row_bits <= 64 => as_integers(sorter, &packer(keys), [bits, row_bits], len, limit)?,
        _ => beside_rows(sorter, keys, len, limit, false)?.0,
    };
    if limit < len {
        order.truncate(limit);
        order.shrink_to_fit();
    }
    Ok(order)
}

/// All rows in stable order, and where in that each group of equal keys starts.
#[cfg(feature = "arrow")]
pub(crate) fn groups(
    sorter: NumberSorter<'_>,
    keys: &impl FixedKeys,
    len: usize,
) -> Result<(Vec<usize>, Vec<usize>)> {
    beside_rows(sorter, keys, len, usize::MAX, true)
}

/// What fills the records of any number of rows.
fn packer<const N: usize>(keys: &impl FixedKeys) -> impl Fn(Range<usize>, &mut [Key<N>]) + Sync {
    |rows, records| {
        for (first, records) in rows.step_by(PACKED_ROWS).zip(records.chunks_mut(PACKED_ROWS)) {
            records.fill([0; N]);
            keys.pack(first..first + records.len(), records);
        }
    }
}

fn as_integers(
    sorter: NumberSorter<'_>,
    pack: Pack<'_, 1>,
    [key_bits, row_bits]: [usize; 2],
    len: usize,
    limit: usize,
) -> Result<Vec<usize>> {
    let mut integers = zeroed_vec::<Key<1>>(len)?;
    let pack_with_rows = |rows: Range<usize>, integers: &mut [Key<1>]| {
        pack(rows.clone(), integers);
        for ([integer], row) in integers.iter_mut().zip(rows) {
            *integer = *integer >> (64 - key_bits - row_bits) | row as u64;
        }
    };
    let keep_rows = |integers: &mut [Key<1>]| {
        integers.iter_mut().for_each(|[integer]| *integer &= u64::MAX >> (64 - row_bits));
    };
    let form = Some(Form::Wide(Coding::ascending(Kind::Unsigned)));
    let liberties = Liberties { form, limit, ..Liberties::NONE };
    sorter.sort(Rows::made_by(&pack_with_rows, &mut integers, None, liberties).delivering(&keep_rows))?;
    // Where `usize` has 64 bits, this reuses the vector and compiles to nothing.
    Ok(integers.into_iter().map(|[row]| row as usize).collect())
}

/// The order, and the starts of its groups if it `finds_groups`.
fn beside_rows(
    sorter: NumberSorter<'_>,
    keys: &impl FixedKeys,
    len: usize,
    limit: usize,
    finds_groups: bool,
) -> Result<(Vec<usize>, Vec<usize>)> {
    assert!(keys.bits() <= MOST_BITS);
    match keys.bits() {
        ..=64 => in_limbs::<1>(sorter, &packer(keys), len, limit, finds_groups),
        65..=128 => in_limbs::<2>(sorter, &packer(keys), len, limit, finds_groups),
        129..=192 => in_limbs::<3>(sorter, &packer(keys), len, limit, finds_groups),
        _ => in_limbs::<4>(sorter, &packer(keys), len, limit, finds_groups),
    }
}

fn in_limbs<const N: usize>(
    sorter: NumberSorter<'_>,
    pack: Pack<'_, N>,
    len: usize,
    limit: usize,
    finds_groups: bool,
) -> Result<(Vec<usize>, Vec<usize>)> {
    let call = sorter.call;
    let mut packed = call.spread_scratch::<Key<N>>(&call.spread(len), 1)?;
    let mut order = zeroed_vec::<usize>(len)?;
    sorter.sort(Rows::made_by(
        pack,
        &mut packed,
        Some(&mut order),
        Liberties { limit, ..Liberties::NONE },
    ))?;
    let sorted = &packed[..];
    let find_starts =
        || call.filter("scan", len, VALUES_PER_TASK, |at| at == 0 || sorted[at - 1] != sorted[at]);
    let starts = finds_groups.then(find_starts).transpose()?.unwrap_or_default();
    call.release(vec![packed]);
    Ok((order, starts))
}
