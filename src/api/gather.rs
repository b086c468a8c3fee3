//! Copying keys into a new column, in a given order.

use super::Offset;
use crate::keys::prefetch;
use crate::memory::{fill_vec, zeroed_vec};
use crate::runtime::Call;
use crate::tuning::{COPIED_KEYS_PER_TASK, GATHER_AHEAD};
use crate::{Error, Result};

/// The offsets and bytes of `keys`, or `None` if they have more than `most` bytes.
pub(crate) fn gather_bytes<O: Offset>(
    call: &Call<'_>,
    keys: &[&[u8]],
    most: usize,
) -> Result<Option<(Vec<O>, Vec<u8>)>> {
    let pieces: Vec<_> = call.pieces(keys.len(), COPIED_KEYS_PER_TASK).collect();
    let sizes = call.map("gather", 0, pieces.clone(), |_, range| {
        Ok(keys[range].iter().map(|key| key.len()).sum::<usize>())
    })?;
    let total = sizes.iter().fold(0, |sum, &size| size.saturating_add(sum));
    if total > most {
        return Ok(None);
    }
    let end = O::try_from(total).map_err(|_| {
        Error::Input(format!("{total} bytes of keys are too many for {}-bit offsets", 8 * size_of::<O>()))
    })?;

    let mut bytes = zeroed_vec::<u8>(total)?;
    let mut offsets = fill_vec(keys.len(), 1, |mut free_offsets| {
        let mut free_bytes = &mut bytes[..];
        let tasks = pieces.into_iter().zip(sizes).filter_map(|((group, range), size)| {
            let start = total - free_bytes.len();
            let offsets = free_offsets.split_off(range.len());
            Some((group, (&keys[range], start, offsets, free_bytes.split_off_mut(..size)?)))
        });
        let copied = call.map("gather", keys.len(), tasks, |worker, (keys, start, mut offsets, bytes)| {
            let mut written = 0;
            offsets.extend(keys.iter().enumerate(), |(at, key)| {
                prefetch(keys[(at + GATHER_AHEAD).min(keys.len() - 1)].as_ptr());
                // No offset is above the end, so each fits.
                let offset = O::try_from(start + written).unwrap_or(end);
                bytes[written..][..key.len()].copy_from_slice(key);
                written += key.len();
                offset
            });
            worker.advance(keys.len());
            Ok(())
        });
        copied.map(drop)
    })?;
    offsets.push(end);
    Ok(Some((offsets, bytes)))
}
