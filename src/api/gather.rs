//! Copying keys into a new column, in a given order.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use super::Offset;
use crate::keys::prefetch;
use crate::memory::{huge_vec, zeroed_vec};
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
    let offset = |position| {
        O::try_from(position).map_err(|_| {
            Error::Input(format!("{total} bytes of keys are too many for {}-bit offsets", 8 * size_of::<O>()))
        })
    };
    let end = offset(total)?;

    let (mut offsets, mut bytes) = (huge_vec::<O>(keys.len() + 1)?, zeroed_vec::<u8>(total)?);
    let (mut free_offsets, mut free_bytes, mut start) = (offsets.spare_capacity_mut(), &mut bytes[..], 0);
    let tasks = pieces.into_iter().zip(sizes).filter_map(|((group, range), size)| {
        start += size;
        Some((
            group,
            (
                &keys[range.clone()],
                start - size,
                free_offsets.split_off_mut(..range.len())?,
                free_bytes.split_off_mut(..size)?,
            ),
        ))
    });
    call.map("gather", keys.len(), tasks, |worker, (keys, start, offsets, bytes)| {
        let mut written = 0;
        for (at, (key, slot)) in keys.iter().zip(offsets).enumerate() {
            prefetch(keys[(at + GATHER_AHEAD).min(keys.len() - 1)].as_ptr());
            *slot = MaybeUninit::new(offset(start + written)?);
            bytes[written..][..key.len()].copy_from_slice(key);
            written += key.len();
        }
        worker.advance(keys.len());
        Ok(())
    })?;
    // SAFETY: the tasks, which all succeeded, wrote one offset for each key.
    unsafe { offsets.set_len(keys.len()) };
    offsets.push(end);
    Ok(Some((offsets, bytes)))
}
