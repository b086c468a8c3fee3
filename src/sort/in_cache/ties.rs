//! Finding ties, and keeping those that wait.

use std::hint::select_unpredictable;

use super::nearby::NEARBY;
use crate::keys::simd::{Passes, Simd};
use crate::keys::word::{Form, Pivoted};
use crate::keys::{Finder, Rec, Rider, code};

/// Two or more records whose keys share `depth` bytes and go on.
#[derive(Clone, Copy, Default)]
pub(super) struct Tie {
    pub start: u32,
    pub end: u32,
    pub depth: usize,
}

impl Tie {
    #[inline(always)]
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A stack that is filled without a branch: every item is written, and only a wanted one is counted.
#[derive(Default)]
pub(super) struct Stack<T> {
    items: Vec<T>,
    len: usize,
}

impl<T: Copy + Default> Stack<T> {
    /// Makes room for `more` items, and returns the handle through which they are offered.
    #[inline(always)]
    fn make_room(&mut self, more: usize) -> Offers<'_, T> {
        grow(&mut self.items, self.len + more + 1);
        Offers { items: &mut self.items, len: self.len, stored: &mut self.len }
    }

    #[inline(always)]
    pub fn items(&self) -> &[T] {
        &self.items[..self.len]
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        Some(self.items[self.len])
    }
}

/// A stack while it is filled. Its length is a copy, which can stay in a register, and is written back on drop.
struct Offers<'a, T> {
    items: &'a mut [T],
    len: usize,
    stored: &'a mut usize,
}

impl<T> Offers<'_, T> {
    #[inline(always)]
    fn offer(&mut self, item: T, wanted: bool) {
        self.items[self.len] = item;
        self.len += usize::from(wanted);
    }
}

impl<T> Drop for Offers<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        *self.stored = self.len;
    }
}

/// The ranges of sorted records that tie: their starts, ends and words.
#[derive(Default)]
pub(super) struct Equals(Stack<(u32, u32, u64)>);

impl Equals {
    /// Finds the ranges of equal words that go on, in sorted records, 64 records at a time.
    #[inline(always)]
    pub fn of_records<F: Form>(&mut self, simd: impl Simd, recs: &[Rec<impl Rider>]) {
        let mut found = self.0.make_room(recs.len() / 2);
        let mut start = 0;
        let mut was_tied = 0;
        for first in (0..recs.len()).step_by(64) {
            // A bit for each record that ties with the next. Where the bits change, a tie starts or ends.
            let tied = match recs[first..].first_chunk::<65>() {
                Some(whole) => simd.passes().tied::<F>(whole),
                None => simd.passes().tied::<F>(&recs[first..]),
            };
            let mut edges = tied ^ (tied << 1 | was_tied);
            while edges != 0 {
                let bit = edges.trailing_zeros();
                let at = first + bit as usize;
                found.offer((start, at as u32 + 1, recs[at].word), tied >> bit & 1 == 0);
                (start, edges) = (at as u32, edges & (edges - 1));
            }
            was_tied = tied >> 63;
        }
    }

    /// The same from sorted groups, each given as its word and its end. Neighbouring groups may have the same word.
    #[inline(always)]
    pub fn of_groups<F: Form>(&mut self, groups: impl ExactSizeIterator<Item = (u64, u32)>) {
        let mut found = self.0.make_room(groups.len());
        let mut start = 0;
        let mut end = 0;
        let mut word = u64::MAX;
        for (next_word, next_end) in groups {
            found.offer((start, end, word), (next_word != word) & (end - start > 1) & F::goes_on(word));
            (start, end, word) = (select_unpredictable(next_word != word, end, start), next_end, next_word);
        }
        found.offer((start, end, word), (end - start > 1) & F::goes_on(word));
    }
}

/// The ties that wait. The newest come first, while their keys are in cache.
#[derive(Default)]
pub(super) struct Ties {
    pub equals: Equals,
    /// The ties of up to [`NEARBY`] records, which are broken in batches.
    pub short: Stack<Tie>,
    pub long: Stack<Tie>,
}

impl Ties {
    /// Makes ties of the `equals`. For a tie's word, `origin` gives the offset from its positions to
    /// those in the bucket, and the depth at which the word was read.
    #[inline(always)]
    pub fn add<F: Form>(&mut self, origin: impl Fn(u64) -> (u32, usize)) {
        let found = self.equals.0.items();
        let (mut short, mut long) = (self.short.make_room(found.len()), self.long.make_room(found.len()));
        for &(start, end, word) in found.iter().rev() {
            let (offset, depth) = origin(word);
            let is_short = end - start <= NEARBY as u32;
            let (start, end) = (start.wrapping_add(offset), end.wrapping_add(offset));
            let tie = Tie { start, end, depth: depth + F::shared(word, word) };
            short.offer(tie, is_short);
            long.offer(tie, !is_short);
        }
        self.equals.0.len = 0;
    }
}

/// The code of a record after a pivoted word, from a key that is still in cache.
#[inline(always)]
pub(super) fn pivoted_code<const CHARS: usize, K: Finder>(
    keys: &K,
    simd: impl Simd,
    previous: u64,
    rec: Rec<K::Handle>,
    depth: usize,
    width: usize,
) -> u64 {
    let key = keys.key(rec.handle);
    let lcp = depth + Pivoted::<CHARS>::shared(previous, rec.word);
    if width == 0 {
        code::from_chars(lcp, 0, key.len().saturating_sub(lcp), 0)
    } else {
        code::read(simd, key, lcp, width)
    }
}

/// Makes `space` at least `len` long.
#[inline(always)]
pub(crate) fn grow<T: Clone + Default>(space: &mut Vec<T>, len: usize) {
    if space.len() < len {
        space.resize(len, T::default());
    }
}
