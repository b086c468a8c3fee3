//! The groups of equal numbers in a sorted array.

use super::arrays::with_slice;
use super::{AnyBits, Bits, Coding};
use crate::Result;
use crate::runtime::Call;
use crate::tuning::VALUES_PER_TASK;

impl AnyBits<'_> {
    pub(crate) fn len(&self) -> usize {
        with_slice!(self, |slice| slice.len())
    }

    pub(crate) fn reborrow(&mut self) -> AnyBits<'_> {
        with_slice!(self, |slice| Bits::as_any(slice))
    }
}

/// Where each group of equal numbers starts among `sorted` ones.
pub(crate) fn group_starts(call: &Call<'_>, coding: Coding, sorted: AnyBits<'_>) -> Result<Vec<usize>> {
    fn starts<B: Bits>(call: &Call<'_>, coding: Coding, sorted: &[B]) -> Result<Vec<usize>> {
        let is_start =
            |at: usize| at == 0 || coding.canonical(sorted[at - 1]) != coding.canonical(sorted[at]);
        call.filter("scan", sorted.len(), VALUES_PER_TASK, is_start)
    }
    with_slice!(sorted, |sorted| starts(call, coding, sorted))
}

/// The sizes of the groups that have these `starts` among `len` rows.
pub(crate) fn group_sizes(call: &Call<'_>, starts: &[usize], len: usize) -> Result<Vec<usize>> {
    call.tabulate("scan", starts.len(), |group| starts.get(group + 1).unwrap_or(&len) - starts[group])
}
