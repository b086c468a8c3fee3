//! Turning sorted records into what callers asked for.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ptr;

use super::lcps::{LcpWriter, Lcps};
use crate::context::{Context, Sink, specialised};
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Indexed, Packed, Rec, Store, code, prefetch_keys};
use crate::memory::{Shared, Zeroable};

/// Records that stay in the first-level cache from one output to the next.
const PUT_BATCH: usize = 1024;
/// Records whose missing characters are prefetched together.
const CHARS_BATCH: usize = 128;

/// Writes the positions of the keys of an indexed store.
pub(super) struct IndexSink<'a, P>(pub Shared<'a, P>, pub &'a Indexed<'a>);

/// An integer that a call's positions fit into.
pub(crate) trait Position: Zeroable {
    fn narrow(position: usize) -> Self;
}

impl Position for usize {
    #[inline(always)]
    fn narrow(position: usize) -> Self {
        position
    }
}

#[cfg(feature = "arrow")]
impl Position for u32 {
    #[inline(always)]
    fn narrow(position: usize) -> Self {
        position as u32
    }
}

// SAFETY: it lends no storage.
unsafe impl<P: Position> Sink for IndexSink<'_, P> {
    unsafe fn put(&self, at: usize, recs: &[Rec]) {
        // SAFETY: the caller keeps the positions disjoint.
        let out = unsafe { self.0.part(at..at + recs.len()) };
        out.iter_mut().zip(recs).for_each(|(slot, rec)| *slot = P::narrow(self.1.position(rec.handle)));
    }
}

/// Writes slices over those that a packed store reads. In between, they may hold records.
pub(super) struct SliceSink<'a> {
    out: Shared<'a, MaybeUninit<&'a [u8]>>,
    pub store: Packed,
    backend: Backend,
}

impl<'a> SliceSink<'a> {
    /// # Safety
    /// Only the engine uses the store, to sort into this sink, and it does so inside `Call::guard_elements`.
    pub unsafe fn new(slices: &'a mut [&[u8]], backend: Backend) -> Self {
        let slices = ptr::from_mut(slices);
        // SAFETY: the keys outlive the sink, and the engine reads a position before it writes it.
        // Even after an error, it leaves a slice in each position.
        unsafe { Self { out: Shared::from_raw(slices as *mut [_]), store: Packed::new(slices), backend } }
    }
}

// SAFETY: the storage is the borrowed slices, which the store reads only before they are overwritten.
unsafe impl Sink for SliceSink<'_> {
    fn overwrites_input(&self) -> bool {
        true
    }

    fn storage(&self) -> Option<*mut [Rec]> {
        (Layout::new::<Rec>() == Layout::new::<&[u8]>()).then(|| self.out.as_ptr() as *mut [Rec])
    }

    unsafe fn put(&self, at: usize, recs: &[Rec]) {
        // SAFETY: the caller keeps the positions disjoint.
        let out = unsafe { self.out.part(at..at + recs.len()) };
        with_simd!(self.backend, |simd| simd.enter(
            #[inline(always)]
            || self.store.unpack(recs, out)
        ));
    }
}

/// Runs `body` with `sink`, or with a sink that also fills `lcps`.
pub(super) fn with_lcps<R>(
    context: &Context<'_>,
    sink: &dyn Sink,
    lcps: Option<&mut Lcps>,
    body: impl FnOnce(&dyn Sink) -> R,
) -> R {
    match lcps {
        None => body(sink),
        Some(lcps) => body(&LcpSink { inner: sink, context, out: lcps.writer() }),
    }
}

struct LcpSink<'a> {
    inner: &'a dyn Sink,
    context: &'a Context<'a>,
    out: LcpWriter<'a>,
}

impl LcpSink<'_> {
    /// A code may hold fewer characters than its key has; those keys are read.
    #[inline(always)]
    fn write_chars(&self, keys: &impl Store, simd: impl Simd, recs: &[Rec], out: &mut [u8]) {
        let width = self.out.width;
        for (recs, out) in recs.chunks(CHARS_BATCH).zip(out.chunks_mut(CHARS_BATCH * width)) {
            let (mut chars, mut missing, mut count) = ([0; CHARS_BATCH], [0u8; CHARS_BATCH], 0);
            for (index, rec) in recs.iter().enumerate() {
                let known = code::complete_chars(rec.code(), width);
                (chars[index], missing[count]) = (known.unwrap_or(0), index as u8);
                count += usize::from(known.is_none());
            }
            let missing = missing[..count].iter().map(|&index| usize::from(index));
            prefetch_keys(
                keys,
                simd,
                missing.clone().map(|index| (recs[index].handle, code::lcp(recs[index].code()))),
            );
            for index in missing {
                chars[index] = simd.eight_at(keys.key(recs[index].handle), code::lcp(recs[index].code()));
            }
            // Each store of eight bytes is partly overwritten by the next.
            let mut packed = [0; CHARS_BATCH * code::MAX_CHARS + 8];
            for (index, chars) in chars[..recs.len()].iter().enumerate() {
                packed[index * width..][..8].copy_from_slice(&chars.to_be_bytes());
            }
            out.copy_from_slice(&packed[..out.len()]);
        }
    }
}

// SAFETY: the storage is the inner sink's.
unsafe impl Sink for LcpSink<'_> {
    fn code_width(&self) -> Option<usize> {
        Some(self.out.width)
    }

    fn overwrites_input(&self) -> bool {
        self.inner.overwrites_input()
    }

    fn storage(&self) -> Option<*mut [Rec]> {
        self.inner.storage()
    }

    unsafe fn put(&self, at: usize, recs: &[Rec]) {
        let width = self.out.width;
        specialised!(self.context, |keys, simd| {
            for (at, recs) in (at..).step_by(PUT_BATCH).zip(recs.chunks(PUT_BATCH)) {
                // SAFETY: the caller keeps the positions disjoint.
                let chars = unsafe {
                    self.inner.put(at, recs);
                    self.out.put_lengths(simd, at, recs);
                    self.out.chars.part(at * width..(at + recs.len()) * width)
                };
                if width > 0 {
                    self.write_chars(keys, simd, recs, chars);
                }
            }
        });
    }
}
