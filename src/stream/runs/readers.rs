//! Threads that wait for slow storage while the workers sort or merge.
//!
//! A read from the page cache is a copy, which the workers do best themselves. So the *readers* start only once some
//! reads have had to wait, and they end with the sort.

use std::sync::OnceLock;

use crate::Runtime;
use crate::tuning::stream::READS_PER_WAIT;

#[derive(Default)]
pub(crate) struct Readers(OnceLock<Option<Runtime>>);

impl Readers {
    /// The readers, if they have started.
    pub fn running(&self) -> Option<&Runtime> {
        self.0.get()?.as_ref()
    }

    /// Starts them beside the workers of `runtime`, if enough of some reads have `waited`.
    pub fn start_if_slow(&self, runtime: &Runtime, waited: &[bool]) {
        let waits = waited.iter().filter(|&&waited| waited).count();
        if waits > 0 && waits * READS_PER_WAIT >= waited.len() {
            self.0.get_or_init(|| runtime.start_readers());
        }
    }
}
