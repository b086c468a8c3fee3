//! Merges cursors on one thread, by comparing whole keys in a heap. That needs no LCPs, and so it also gives the
//! customary result of `sort -m` for inputs that are not sorted. Among equal keys, the earlier cursor goes first.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::cursor::Cursor;
use crate::Result;
use crate::stream::rows::row::Row;
use crate::stream::runs::run::RunWriter;

/// A cursor at its current row. The order is reversed, since a `BinaryHeap` gives up its greatest element first.
struct Head<C> {
    cursor: Box<C>,
    index: usize,
}

impl<C: Cursor> Ord for Head<C> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.cursor.compare(&self.cursor).then(other.index.cmp(&self.index))
    }
}

impl<C: Cursor> PartialOrd for Head<C> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<C: Cursor> PartialEq for Head<C> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<C: Cursor> Eq for Head<C> {}

pub(crate) struct HeapMerge<C> {
    heads: BinaryHeap<Head<C>>,
    started: bool,
}

impl<C: Cursor> HeapMerge<C> {
    pub fn new(cursors: Vec<C>) -> Result<Self> {
        let mut heads = BinaryHeap::new();
        for (index, mut cursor) in cursors.into_iter().enumerate() {
            if cursor.advance()? {
                heads.push(Head { cursor: Box::new(cursor), index });
            }
        }
        Ok(Self { heads, started: false })
    }

    /// Writes all rows.
    pub fn write_to(mut self, writer: &mut RunWriter) -> Result<()> {
        while self.advance()? {
            writer.push(self.row())?;
        }
        Ok(())
    }
}

impl<C: Cursor> Cursor for HeapMerge<C> {
    fn advance(&mut self) -> Result<bool> {
        if std::mem::replace(&mut self.started, true)
            && let Some(mut first) = self.heads.peek_mut()
            && !first.cursor.advance()?
        {
            PeekMut::pop(first);
        }
        Ok(!self.heads.is_empty())
    }

    fn row(&self) -> Row<'_> {
        self.heads.peek().expect("a current row").cursor.row()
    }
}
