//! The lists of buffers that view arrays have.
//!
//! A view of a long value names its buffer by a number in the array's list:
//!
//! ```text
//! bits   0..32    32..64        64..96            96..128
//!        length | first bytes | buffer's number | offset in the buffer
//! ```
//!
//! Slices keep the whole list, and concatenation joins lists end to end. So unless each result lists only the
//! buffers that it uses, once each, every sort in a chain multiplies the lists by the number of batches.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::hint::select_unpredictable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use arrow_buffer::Buffer;

use super::column::INLINE;
use crate::Result;
use crate::runtime::Call;
use crate::tuning::tables::MOVED_ROWS;

/// The new number of a buffer that is not in the new list.
pub(super) const UNLISTED: u32 = u32::MAX;

pub(super) fn is_long(view: u128) -> bool {
    view as u32 as usize > INLINE
}

/// For a long value only.
pub(super) fn buffer_number(view: u128) -> usize {
    (view >> 64) as u32 as usize
}

/// `view`, with its buffer's number looked up in `numbers`. A view that pointed outside its list still does.
#[inline(always)]
pub(super) fn renumbered(view: u128, numbers: &[u32]) -> u128 {
    let old = select_unpredictable(is_long(view), buffer_number(view), 0);
    let new = numbers.get(old).copied().unwrap_or(UNLISTED);
    view ^ u128::from(select_unpredictable(is_long(view), old as u32 ^ new, 0)) << 64
}

/// Hashes addresses with one multiplication. The standard hasher would take longer than moving a batch's views.
#[derive(Default)]
struct AddressHasher(u64);

impl Hasher for AddressHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    fn write_usize(&mut self, word: usize) {
        let product = u128::from(self.0 ^ word as u64) * 0x9E37_79B9_7F4A_7C15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// A list in which no buffer is twice.
#[derive(Default)]
pub(super) struct BufferList {
    pub buffers: Vec<Buffer>,
    /// Each buffer's number, by its address and length.
    numbers: HashMap<(usize, usize), u32, BuildHasherDefault<AddressHasher>>,
}

impl BufferList {
    /// The number of `buffer`, which is added if it is new.
    pub fn number(&mut self, buffer: &Buffer) -> u32 {
        *self.numbers.entry((buffer.as_ptr().addr(), buffer.len())).or_insert_with(|| {
            self.buffers.push(buffer.clone());
            (self.buffers.len() - 1) as u32
        })
    }
}

/// Removes the `buffers` that none of a whole column's `views` uses, and renumbers the views. All workers take part.
pub(super) fn drop_unused(call: &Call<'_>, views: &mut [u128], buffers: &mut Vec<Buffer>) -> Result<()> {
    if buffers.is_empty() {
        return Ok(());
    }
    let is_used: Vec<_> = buffers.iter().map(|_| AtomicBool::new(false)).collect();
    let unseen = AtomicUsize::new(buffers.len());
    call.map("gather", 0, call.pieces(views.len(), MOVED_ROWS), |_, piece| {
        // Mostly the first few pieces use every buffer, and the others need not be read.
        if unseen.load(Relaxed) > 0 {
            let long = views[piece].iter().filter(|&&view| is_long(view));
            let flags = long.filter_map(|&view| is_used.get(buffer_number(view)));
            let newly_seen = flags.filter(|flag| !flag.load(Relaxed) && !flag.swap(true, Relaxed)).count();
            unseen.fetch_sub(newly_seen, Relaxed);
        }
        Ok(())
    })?;
    if unseen.into_inner() == 0 {
        return Ok(());
    }

    let mut numbers = vec![UNLISTED; buffers.len()];
    for (old, buffer) in std::mem::take(buffers).into_iter().enumerate() {
        if is_used[old].load(Relaxed) {
            numbers[old] = buffers.len() as u32;
            buffers.push(buffer);
        }
    }
    let mut rest = views;
    let pieces = call.pieces(rest.len(), MOVED_ROWS);
    let pieces = pieces.filter_map(|(group, piece)| Some((group, rest.split_off_mut(..piece.len())?)));
    let renumbering = call.map("gather", 0, pieces, |_, piece| {
        piece.iter_mut().for_each(|view| *view = renumbered(*view, &numbers));
        Ok(())
    });
    renumbering.map(drop)
}
