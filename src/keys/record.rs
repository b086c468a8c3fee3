//! Records: what the sort moves in place of keys.

use super::Span;
use super::word::{LINK_TAG, tag};

/// Names one key of a [`Store`](super::Store). Outside this folder, safe code cannot make one.
///
/// A handle whose low [`LOOKUP_BITS`] are all ones holds a number, which every store checks before it
/// uses it. The default handle is an empty key or a checked number in every store, so zeroed records are
/// harmless. All other handles hold an address, and come from a store that is unsafe to make.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Handle(pub(super) u64);

impl Handle {
    /// For arrays that hold handles among other bytes. Only a `transmute` turns these bytes back.
    #[inline(always)]
    pub fn to_bytes(self) -> [u8; 8] {
        self.0.to_ne_bytes()
    }
}

pub(super) const LOOKUP_BITS: u32 = 16;
pub(super) const LOOKUP: u64 = (1 << LOOKUP_BITS) - 1;

/// What rides beside the word in a record: a key's handle, its span, or a plain number.
///
/// Vector code copies a rider as an integer, so each must be eight bytes without padding. The trait is sealed, and
/// the layouts are checked below.
pub(crate) trait Rider: sealed::Sealed + Copy + Default + Send + Sync {}

mod sealed {
    pub(crate) trait Sealed {}
}

impl sealed::Sealed for Handle {}
impl Rider for Handle {}
impl sealed::Sealed for u64 {}
impl Rider for u64 {}
impl sealed::Sealed for Span {}
impl Rider for Span {}

// These compile only while the fields are integers that fill the eight bytes.
const _: fn(Handle) -> u64 = |Handle(bits)| bits;
const _: fn(Span) -> [u32; 2] = |Span { start, len }| [start, len];
const _: () = assert!(size_of::<Handle>() == 8 && size_of::<Span>() == 8);

/// One key on its way through the sort.
///
/// While the key is sorted, `word` is its [word](super::word). At other times the same bits hold something
/// else, and each such use has its own accessors below.
///
/// A change of the layout must be matched in `simd/avx512.rs` and `simd/avx2.rs`, which load records as integers.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Rec<H = Handle> {
    pub word: u64,
    pub handle: H,
}

/// A link's distance lies above its tag.
const LINK_SHIFT: u32 = 4;

impl<H: Rider> Rec<H> {
    /// A record of a sorted run.
    #[inline(always)]
    pub fn coded(code: u64, handle: H) -> Self {
        Self { word: code, handle }
    }

    /// In a sorted run: the key's [code](super::code) against the key before.
    #[inline(always)]
    pub fn code(&self) -> u64 {
        self.word
    }

    #[inline(always)]
    pub fn set_code(&mut self, code: u64) {
        self.word = code;
    }

    /// A record whose key is still to be read, from `depth` on.
    #[inline(always)]
    pub fn at_depth(depth: usize, handle: H) -> Self {
        Self { word: depth as u64, handle }
    }

    /// Where the key is to be read next. The classic sorters leave each key's LCP here.
    #[inline(always)]
    pub fn depth(&self) -> usize {
        self.word as usize
    }

    #[inline(always)]
    pub fn set_depth(&mut self, depth: usize) {
        self.word = depth as u64;
    }

    /// A position in an array of the sorter's own, such as the key's node in a tree.
    #[inline(always)]
    pub fn index(&self) -> usize {
        self.word as usize
    }

    #[inline(always)]
    pub fn set_index(&mut self, index: usize) {
        self.word = index as u64;
    }

    /// In a bucket of pS5: whether the key repeats an earlier one, and holds a link in place of a word.
    #[inline(always)]
    pub fn is_link(&self) -> bool {
        tag(self.word) == LINK_TAG as usize
    }

    /// For a link: how many originals back in the bucket the same key is.
    #[inline(always)]
    pub fn link_distance(&self) -> u32 {
        (self.word >> LINK_SHIFT) as u32
    }
}

impl Rec {
    /// What a repeat holds in place of a word. It is never 0.
    #[inline(always)]
    pub fn link(distance: u32) -> u64 {
        u64::from(distance) << LINK_SHIFT | LINK_TAG
    }
}
