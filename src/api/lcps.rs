//! LCPs and cached characters, as callers get them.
//!
//! Touching fresh memory is most of what LCPs add to a sort, so a length takes two bytes. The few
//! that need more are kept in a map.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

use crate::Result;
use crate::context::{ArraySink, Sink};
use crate::keys::simd::{Backend, Passes, Portable, Simd, with_simd};
use crate::keys::{Rec, code};
use crate::memory::zeroed_vec;
use crate::runtime::lock;

/// In place of a length: it is in the map.
const LONG: u16 = u16::MAX;

/// For each key of a sorted sequence, its longest common prefix (LCP) with the key before and, with
/// [`return_chars`](crate::Builder::return_chars), the characters that follow that prefix.
///
/// ```
/// let runtime = numasort::Runtime::builder().cache_chars(2).return_chars(true).build()?;
/// let (lcps, _) = runtime.sort_with_lcps(&mut ["apricot", "apple"])?;
/// assert_eq!(lcps.lengths().collect::<Vec<_>>(), [0, 2]);
/// assert_eq!((lcps.length(1), lcps.cached_chars(1)), (2, &b"ri"[..]));
/// # Ok::<(), numasort::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Lcps {
    short: Vec<u16>,
    /// By position. An entry counts only where `short` says so.
    long: BTreeMap<usize, usize>,
    /// `width` bytes a key.
    chars: Vec<u8>,
    width: usize,
}

impl Lcps {
    pub(crate) fn zeroed(len: usize, width: usize) -> Result<Self> {
        let short = zeroed_vec(len)?;
        let chars = zeroed_vec(len.saturating_mul(width))?;
        Ok(Self { short, long: BTreeMap::new(), chars, width })
    }

    /// Fills in the values for `sorted`, the slow way.
    pub(crate) fn recompute(&mut self, sorted: &[&[u8]]) {
        for (index, key) in sorted.iter().enumerate() {
            let length = index.checked_sub(1).map_or(0, |before| Portable.compare(sorted[before], key).0);
            self.short[index] = length.min(LONG.into()) as u16;
            if self.short[index] == LONG {
                self.long.insert(index, length);
            }
            self.chars[index * self.width..][..self.width]
                .copy_from_slice(&Portable.first_eight(&key[length..]).to_be_bytes()[..self.width]);
        }
    }

    /// A sink that fills the lengths from the records' codes, and the array of the cached characters.
    pub(super) fn outputs(&mut self, backend: Backend) -> (impl Sink, &mut [u8]) {
        let long = Mutex::new(&mut self.long);
        let write = move |at: usize, recs: &[Rec], short: &mut [u16]| {
            let has_long = with_simd!(backend, |simd| simd.enter(
                #[inline(always)]
                || simd.passes().narrow_lcps(recs, short)
            ));
            if has_long {
                let lengths = (at..).zip(recs.iter().map(|rec| code::lcp(rec.code())));
                lock(&long).extend(lengths.filter(|&(_, length)| length >= usize::from(LONG)));
            }
        };
        (ArraySink::new(&mut self.short, 1, write), &mut self.chars)
    }

    /// The cached characters of all keys, and how many a key has.
    pub(super) fn all_chars(&self) -> (&[u8], usize) {
        (&self.chars, self.width)
    }

    /// How many bytes key `index` shares with the one before; 0 for the first key.
    ///
    /// # Panics
    /// If there is no key `index`.
    #[inline]
    pub fn length(&self, index: usize) -> usize {
        match self.short[index] {
            LONG => self.long_length(index),
            length => length.into(),
        }
    }

    #[cold]
    fn long_length(&self, index: usize) -> usize {
        self.long[&index]
    }

    /// The [`length`](Self::length) of each key's LCP, in order.
    pub fn lengths(&self) -> impl DoubleEndedIterator<Item = usize> + ExactSizeIterator + Clone {
        (0..self.short.len()).map(|index| self.length(index))
    }

    /// The [`cache_chars`](crate::Builder::cache_chars) bytes of key `index` that follow its LCP,
    /// with zeros past the key's end. Empty without [`return_chars`](crate::Builder::return_chars).
    ///
    /// # Panics
    /// If there is no key `index`.
    pub fn cached_chars(&self, index: usize) -> &[u8] {
        assert!(index < self.short.len(), "there is no key {index}");
        &self.chars[index * self.width..][..self.width]
    }
}

impl PartialEq for Lcps {
    fn eq(&self, other: &Self) -> bool {
        self.lengths().eq(other.lengths()) && self.chars == other.chars
    }
}

impl Eq for Lcps {}

impl fmt::Debug for Lcps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lengths: Vec<usize> = self.lengths().collect();
        f.debug_struct("Lcps").field("lengths", &lengths).field("chars", &self.chars).finish()
    }
}

/// The lengths of some LCPs, in either form.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Lengths<'a> {
    Packed(&'a Lcps),
    Plain(&'a [usize]),
}

impl Lengths<'_> {
    pub fn len(self) -> usize {
        match self {
            Self::Packed(lcps) => lcps.short.len(),
            Self::Plain(lengths) => lengths.len(),
        }
    }

    #[inline(always)]
    pub fn get(self, index: usize) -> usize {
        match self {
            Self::Packed(lcps) => lcps.length(index),
            Self::Plain(lengths) => lengths[index],
        }
    }
}
