//! Reads the blocks of a merge's runs from disk: for the round at hand, or ahead for the next.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::runtime::Call;
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::rows::bytes::Bytes;
use crate::stream::runs::storage::{Block, Storage};
use crate::{Error, Result, Runtime, os};

/// Consecutive blocks of one run.
pub(super) struct RunBlocks<B> {
    /// The group that is to hold the blocks.
    pub group: usize,
    pub blocks: B,
}

/// Reads each block of `runs` that is on disk, into the `spare` buffers while they last. A task reads one block, or all
/// of a run's blocks if they must be read in order. Returns for each task whether it had to wait for the disk.
pub(super) fn fetch<'b>(
    call: &Call<'_>,
    storage: &Storage,
    plan: &MemoryPlan,
    runs: impl Iterator<Item = RunBlocks<&'b mut [Block]>>,
    mut spare: Vec<Bytes>,
) -> Result<Vec<bool>> {
    let mut tasks: Vec<(usize, Vec<(&mut Block, Bytes)>)> = Vec::new();
    for RunBlocks { group, blocks } in runs {
        for (index, block) in blocks.iter_mut().filter(|block| block.is_on_disk()).enumerate() {
            let mut buffer = spare.pop().unwrap_or_default();
            // A buffer that is far too large is freed. Otherwise each would in time have the size of the longest row.
            buffer.recycle(2 * plan.block + block.shape.len + block.shape.len / 4);
            match tasks.last_mut().filter(|_| index > 0 && storage.is_sequential()) {
                Some((_, reads)) => reads.push((block, buffer)),
                None => tasks.push((group, vec![(block, buffer)])),
            }
        }
    }
    drop(spare);
    call.map("unspill", 0, tasks, |_, mut reads| {
        // Allocate before watching: an allocation may wait for a lock, which says nothing about the disk.
        reads.iter_mut().try_for_each(|(block, buffer)| {
            buffer.clear();
            buffer.room(block.shape.len).map(drop)
        })?;
        let read_all = || reads.into_iter().try_for_each(|(block, buffer)| storage.fetch(block, buffer));
        let (outcome, has_waited) = os::watch_for_sleep(read_all);
        outcome.map(|()| has_waited)
    })
}

type NextBlocks = Vec<RunBlocks<Vec<Block>>>;

/// The readers' work on the next blocks of each run.
#[derive(Default)]
pub(super) struct ReadAhead(Option<JoinHandle<Result<NextBlocks>>>);

impl ReadAhead {
    pub fn start(
        readers: &Runtime,
        storage: &Arc<Storage>,
        plan: MemoryPlan,
        mut runs: NextBlocks,
        spare: Vec<Bytes>,
    ) -> Result<Self> {
        let readers = readers.clone();
        let storage = Arc::clone(storage);
        let read = move || {
            let blocks =
                runs.iter_mut().map(|run| RunBlocks { group: run.group, blocks: &mut run.blocks[..] });
            fetch(&readers.call(true)?, &storage, &plan, blocks, spare)?;
            Ok(runs)
        };
        thread::Builder::new().spawn(read).map(|thread| Self(Some(thread))).map_err(Error::Thread)
    }

    /// Waits for the blocks, and returns them run by run. Returns no runs if no reading was started.
    pub fn finish(&mut self) -> Result<NextBlocks> {
        let Some(thread) = self.0.take() else { return Ok(Vec::new()) };
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        // The blocks are no longer wanted, so how reading them went does not matter.
        let _ = self.0.take().map(JoinHandle::join);
    }
}
