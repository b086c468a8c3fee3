//! Rows that come one at a time, and how they are gathered into batches.

#![allow(unsafe_code)]

use super::rows::{Batch, Frames, Layout, Row, framed_keys};
use super::spill::Batches;
use crate::api::Lengths;
use crate::keys::simd::{Portable, Simd};
use crate::runtime::Call;
use crate::{Result, Runtime};

pub(crate) trait Cursor: Send {
    /// Moves to the next row, and says whether there is one.
    fn advance(&mut self) -> Result<bool>;

    fn row(&self) -> Row<'_>;
}

/// The last key of the batch before.
#[derive(Default)]
pub(super) struct Border {
    last: Option<Vec<u8>>,
    pub continues: bool,
}

impl Border {
    /// Moves on to the batch of `keys`, and returns its first LCP.
    pub fn cross(&mut self, keys: &[&[u8]]) -> usize {
        let lcp = self.last.as_ref().map_or(0, |last| Portable.compare(last, keys[0]).0);
        self.continues = self.last.as_deref() == Some(keys[0]);
        keys[keys.len() - 1].clone_into(self.last.get_or_insert_default());
        lcp
    }
}

struct Gathered<C> {
    cursor: Option<C>,
    bytes: usize,
    frames: Frames,
    /// They point into `frames`.
    keys: Vec<&'static [u8]>,
    lcps: Vec<usize>,
    border: Border,
}

/// The rows of `cursor` in batches that take about `bytes`, at most a few megabytes.
pub(crate) fn batches(cursor: impl Cursor + 'static, bytes: usize) -> Box<dyn Batches> {
    Box::new(Gathered {
        cursor: Some(cursor),
        bytes: bytes.min(4 << 20),
        frames: Frames::default(),
        keys: Vec::new(),
        lcps: Vec::new(),
        border: Border::default(),
    })
}

impl<C: Cursor> Batches for Gathered<C> {
    fn advance(&mut self, _: &Runtime, call: &Call<'_>) -> Result<bool> {
        call.check()?;
        self.keys.clear();
        self.frames.clear();
        while let Some(cursor) =
            self.cursor.as_mut().filter(|_| self.frames.bytes.len() + 24 * self.frames.count < self.bytes)
        {
            if cursor.advance()? { self.frames.push(cursor.row())? } else { self.cursor = None }
        }
        // SAFETY: the keys are cleared before the frames change, and lent out no longer than `self`.
        self.keys.extend(framed_keys(&self.frames.bytes).map(|key| unsafe { &*std::ptr::from_ref(key) }));
        if self.keys.is_empty() {
            return Ok(false);
        }
        self.lcps.clear();
        self.lcps.push(self.border.cross(&self.keys));
        self.lcps.extend(self.keys.windows(2).map(|pair| Portable.compare(pair[0], pair[1]).0));
        Ok(true)
    }

    fn batch(&self) -> Batch<'_> {
        // SAFETY: the keys are framed.
        unsafe { Batch::new(&self.keys, Lengths::Plain(&self.lcps), self.border.continues, Layout::Framed) }
    }
}
