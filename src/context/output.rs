//! Where sorted records go. Tasks write separate pieces, and the code at the start of each piece
//! is mended once its neighbour is known.

#![allow(unsafe_code)]

use super::Context;
use crate::Result;
use crate::keys::{Handle, Rec, code};
use crate::memory::Shared;
use crate::tuning::BORDERS_PER_TASK;

/// Records that stay in the first-level cache from one sink of a [`Tee`] to the next.
const TEE_BATCH: usize = 1024;

/// The receiver of one sorted sequence. Whoever fills it takes it by `&mut`, and shares it only among its own tasks.
///
/// # Safety
/// What `storage` returns is valid, and is used by nothing but `put`, while the sink is borrowed.
pub(crate) unsafe trait Sink: Sync {
    /// The most cached characters that it has a use for, if it looks at codes at all. Sorters may
    /// leave out the rest.
    fn code_width(&self) -> Option<usize> {
        None
    }

    /// Whether writing destroys the caller's input until the last record is in.
    fn overwrites_input(&self) -> bool {
        false
    }

    /// Its memory, if that can hold one record a position until the position is put.
    fn storage(&self) -> Option<*mut [Rec]> {
        None
    }

    /// Stores `recs` from position `at`, replacing whatever was put there before.
    ///
    /// # Safety
    /// Calls that run at the same time cover disjoint positions.
    unsafe fn put(&self, at: usize, recs: &[Rec]);
}

/// Keeps the records, as a run to merge.
pub(crate) struct RunSink<'a>(Shared<'a, Rec>);

impl<'a> RunSink<'a> {
    pub fn new(run: &'a mut [Rec]) -> Self {
        Self(Shared::new(run))
    }
}

// SAFETY: the storage is the borrowed run.
unsafe impl Sink for RunSink<'_> {
    fn code_width(&self) -> Option<usize> {
        Some(code::MAX_CHARS)
    }

    fn storage(&self) -> Option<*mut [Rec]> {
        Some(self.0.as_ptr())
    }

    unsafe fn put(&self, at: usize, recs: &[Rec]) {
        // SAFETY: the caller keeps the positions disjoint.
        unsafe { self.0.part(at..at + recs.len()) }.copy_from_slice(recs);
    }
}

/// Turns each record into `width` values of an array.
pub(crate) struct ArraySink<'a, T, F> {
    values: Shared<'a, T>,
    width: usize,
    write: F,
}

impl<'a, T: Send, F: Fn(usize, &[Rec], &mut [T]) + Sync> ArraySink<'a, T, F> {
    /// `write` gets the position of some records, the records, and the place for their values.
    pub fn new(values: &'a mut [T], width: usize, write: F) -> Self {
        Self { values: Shared::new(values), width, write }
    }
}

// SAFETY: it lends no storage.
unsafe impl<T: Send, F: Fn(usize, &[Rec], &mut [T]) + Sync> Sink for ArraySink<'_, T, F> {
    unsafe fn put(&self, at: usize, recs: &[Rec]) {
        // SAFETY: the caller keeps the positions disjoint, and each position has its own values.
        let values = unsafe { self.values.part(at * self.width..(at + recs.len()) * self.width) };
        (self.write)(at, recs, values);
    }
}

/// Passes each record on to a `main` sink, and to two `others` that read its code.
pub(crate) struct Tee<'a> {
    pub main: &'a mut dyn Sink,
    pub others: [&'a mut dyn Sink; 2],
    pub code_width: usize,
}

// SAFETY: the storage is the main sink's.
unsafe impl Sink for Tee<'_> {
    fn code_width(&self) -> Option<usize> {
        Some(self.code_width)
    }

    fn overwrites_input(&self) -> bool {
        self.main.overwrites_input()
    }

    fn storage(&self) -> Option<*mut [Rec]> {
        self.main.storage()
    }

    unsafe fn put(&self, at: usize, recs: &[Rec]) {
        for (at, recs) in (at..).step_by(TEE_BATCH).zip(recs.chunks(TEE_BATCH)) {
            // SAFETY: the caller keeps the positions disjoint, and nothing else can reach these sinks.
            unsafe {
                self.main.put(at, recs);
                self.others.iter().for_each(|other| other.put(at, recs));
            }
        }
    }
}

/// Consecutive output positions that one task owns and fills from the front.
pub(crate) struct Piece<'s> {
    sink: &'s dyn Sink,
    start: usize,
    next: usize,
    end: usize,
    /// The first and the last key so far.
    ends: Option<(Handle, Handle)>,
}

impl<'s> Piece<'s> {
    /// All `len` positions of a sink.
    pub fn whole(sink: &'s mut dyn Sink, len: usize) -> Self {
        // SAFETY: the borrow is exclusive, so there is no other piece.
        unsafe { Self::new(sink, 0, len) }
    }

    /// # Safety
    /// No other piece of `sink` that is in use overlaps the `len` positions from `start`.
    pub unsafe fn new(sink: &'s dyn Sink, start: usize, len: usize) -> Self {
        Self { sink, start, next: start, end: start + len, ends: None }
    }

    pub fn code_width(&self) -> Option<usize> {
        self.sink.code_width()
    }

    /// The next position to fill.
    pub fn position(&self) -> usize {
        self.next
    }

    /// How many positions are still to fill.
    pub fn room(&self) -> usize {
        self.end - self.next
    }

    pub fn last(&self) -> Option<Handle> {
        self.ends.map(|(_, last)| last)
    }

    /// Gives up the last `len` unfilled positions, as a piece of their own.
    pub fn split_off(&mut self, len: usize) -> Self {
        assert!(len <= self.room());
        self.end -= len;
        Self { sink: self.sink, start: self.end, next: self.end, end: self.end + len, ends: None }
    }

    /// Appends records whose codes continue the piece.
    pub fn push(&mut self, recs: &[Rec]) {
        let (Some(first), Some(last)) = (recs.first(), recs.last()) else { return };
        assert!(recs.len() <= self.room());
        // SAFETY: the piece owns these positions.
        unsafe { self.sink.put(self.next, recs) };
        self.next += recs.len();
        self.ends = Some((self.ends.map_or(first.handle, |(first, _)| first), last.handle));
    }
}

impl Context<'_> {
    /// Gives the first record of each piece its code. `pieces` are all of their sinks' pieces,
    /// sink by sink, each sink's in order.
    pub fn mend_borders(&self, phase: &'static str, mut pieces: Vec<Piece<'_>>) -> Result<()> {
        pieces.retain(|piece| piece.ends.is_some() && piece.code_width().is_some());
        let groups = self.call.layout.groups.len();
        let starts =
            (0..pieces.len()).step_by(BORDERS_PER_TASK).map(|start| (start * groups / pieces.len(), start));
        let mend = |start: usize| {
            for (index, piece) in pieces.iter().enumerate().skip(start).take(BORDERS_PER_TASK) {
                let previous = (piece.start > 0).then(|| pieces[index - 1].last()).flatten();
                if let Some((handle, _)) = piece.ends {
                    // SAFETY: the piece owns this position, and only this task mends the piece.
                    unsafe {
                        piece.sink.put(piece.start, &[Rec::coded(self.code_after(previous, handle), handle)])
                    };
                }
            }
        };
        let task = |_: &crate::runtime::Worker<'_, '_>, start| {
            mend(start);
            Ok(())
        };
        self.call.map(phase, 0, starts, task).map(drop)
    }
}
