//! A *run maker* takes the rows of one load after another, and decides by itself when a run ends.

use crate::runtime::Call;
use crate::stream::load::texts::Load;
use crate::stream::runs::stored::StoredRuns;
use crate::{Result, Runtime};

pub(crate) trait RunMaker: Send {
    /// Takes the rows of the next load.
    fn take(&mut self, runtime: &Runtime, call: &Call<'_>, runs: &StoredRuns, load: &Load) -> Result<()>;

    /// Writes out all rows that the maker holds, and ends the run.
    fn flush(&mut self, call: &Call<'_>, runs: &StoredRuns) -> Result<()>;
}
