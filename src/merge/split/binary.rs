//! Binary splitting: one cut, at the weighted median of the runs' middle keys. At least a quarter
//! of the records lie on each side. The halves split again in parallel.

use super::search::cuts_at_samples;
use super::{Cut, Split};
use crate::context::Context;
use crate::merge::Run;

pub(in crate::merge) struct Binary;

impl Split for Binary {
    fn cuts(&self, context: &Context<'_>, runs: &[Run<'_>], _parts: usize) -> Vec<Cut> {
        cuts_at_samples(context, runs, 2, |_| 1)
    }
}
