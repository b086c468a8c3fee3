//! Threads that wait for slow storage while the workers sort or merge.
//!
//! A read from the page cache is a copy, which the workers do best themselves. So the *readers* start only once some
//! reads have had to wait, and they end with the sort.

use std::sync::OnceLock;
use std::thread;

use crate::Runtime;
use crate::stream::memory::budget;
use crate::tuning::stream::{READERS_PER_GROUP, READS_PER_WAIT};

#[derive(Default)]
pub(crate) struct Readers(OnceLock<Option<Runtime>>);

impl Readers {
    /// The readers, if they have started.
    pub fn running(&self) -> Option<&Runtime> {
        self.0.get()?.as_ref()
    }

    /// Starts the readers beside the workers of `runtime`, if enough reads have had to wait. `waited` tells that for
    /// each of some recent reads.
    pub fn start_if_slow(&self, runtime: &Runtime, waited: &[bool]) {
        let waits = waited.iter().filter(|&&waited| waited).count();
        if waits > 0 && waits * READS_PER_WAIT >= waited.len() {
            self.0.get_or_init(|| start(runtime));
        }
    }
}

/// None if the process's limits are too tight. The sort then goes on without readers.
fn start(runtime: &Runtime) -> Option<Runtime> {
    // A group of one worker has the most readers for each worker: the least number for a group.
    if !budget::has_addresses_for(READERS_PER_GROUP[0] * runtime.threads()) {
        return None;
    }
    let readers = runtime.start_readers()?;
    // Reading ahead takes one more thread, which gives the readers or the workers their tasks. See that one can start.
    thread::Builder::new().spawn(|| ()).ok()?.join().ok()?;
    Some(readers)
}
