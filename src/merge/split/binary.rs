//! Binary splitting: one cut, at the weighted median of the runs' middle keys. At least a quarter
//! of the records lie on each side. The halves split again in parallel.

use super::{Cut, Runs, Split};

pub(super) struct Binary;

impl Split for Binary {
    fn cuts(&self, runs: &Runs<'_>, _jobs: usize) -> Vec<Cut> {
        runs.cuts_at_samples(2, |_| 1)
    }
}
