//! How much a bucket holds.

use std::ops::AddAssign;

/// The size of a bucket, or of some of one. Counted lines add all their copies.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    /// The bytes of the records, with their ends.
    pub bytes: usize,
    /// The number of records.
    pub rows: usize,
}

impl AddAssign for Totals {
    #[inline]
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.rows += more.rows;
    }
}
