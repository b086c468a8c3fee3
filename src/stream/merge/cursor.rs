//! Rows that come one at a time, from one thread.

use crate::Result;
use crate::stream::rows::row::Row;
use crate::stream::runs::run::RunReader;

/// A cursor starts before its first row.
pub(crate) trait Cursor: Send {
    /// Moves to the next row, and says whether there is one.
    fn advance(&mut self) -> Result<bool>;

    /// The current row. The last call of [`advance`](Self::advance) must have found one.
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
