//! Rows that come one at a time, from one thread.

use super::format::Encoder;
use super::row::{OwnedRow, Row, RowSink};
use super::run::RunReader;
use super::storage::Block;
use super::window::Supply;
use crate::keys::simd::{Portable, Simd};
use crate::runtime::Call;
use crate::{Result, Runtime};

pub(crate) trait Cursor: Send {
    /// Moves to the next row, and says whether there is one.
    fn advance(&mut self) -> Result<bool>;

    fn row(&self) -> Row<'_>;

    /// The order of the two current rows.
    #[inline]
    fn compare(&self, other: &Self) -> std::cmp::Ordering {
        self.row().key().cmp(other.row().key())
    }
}

impl Cursor for RunReader {
    #[inline]
    fn advance(&mut self) -> Result<bool> {
        RunReader::advance(self)
    }

    #[inline]
    fn row(&self) -> Row<'_> {
        RunReader::row(self)
    }
}

/// A cursor's rows as the only run of a merge, so that the workers make the output from them.
pub(super) struct Encoded<C> {
    pub cursor: Option<C>,
    pub encoder: Encoder,
    pub previous: OwnedRow,
}

impl<C: Cursor> Supply for Encoded<C> {
    fn more(&mut self, _: &Runtime, call: &Call<'_>, bytes: usize) -> Result<Vec<Block>> {
        call.check()?;
        let mut blocks = Vec::new();
        let mut taken = 0;
        while let Some(cursor) = self.cursor.as_mut().filter(|_| taken <= bytes) {
            if cursor.advance()? {
                let row = cursor.row();
                let lcp = Portable.compare(self.previous.row().key(), row.key()).0;
                self.encoder.push(lcp, row)?;
                self.previous.follow(lcp, row)?;
            } else {
                self.cursor = None;
            }
            // In steps, so that the rows are not held twice.
            if self.cursor.is_none() || self.encoder.len() > bytes / 8 {
                taken += self.encoder.len();
                blocks.extend(self.encoder.drain(Block::copies)?);
            }
        }
        Ok(blocks)
    }

    fn is_exhausted(&self) -> bool {
        self.cursor.is_none()
    }
}
