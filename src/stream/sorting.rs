//! From one load to its runs, or straight to the sorted sequence.
//!
//! A load that is the whole input needs no run if its parts are in order already. If they are not, as on several nodes,
//! each share's runs stay in an *arena* on the share's node, as far as the budget allows. All other runs go to disk.

use std::sync::{Arc, Mutex};

use super::engine::Engine;
use super::load::buckets::Buckets;
use super::load::distribution::Distribution;
use super::load::parts::{LoadPart, Wanted};
use super::load::texts::Load;
use super::options::Strategy;
use super::rows::bytes::PADDING;
use super::runs::format::{BlockShape, Coding};
use super::runs::run::StoredRun;
use super::runs::storage::{Block, BlockHome};
use super::runs::stored::RunOrder;
use super::sequence::{Arena, Sequence, Wave};
use crate::memory::Buffer;
use crate::runtime::{Call, lock, share as proportion};
use crate::{Result, Runtime};

/// What a part's blocks became.
enum Kept {
    /// The blocks lie end to end in their share's arena, from this byte on.
    InMemory(usize, Vec<BlockShape>),
    OnDisk(Vec<Block>),
}

/// An arena that workers are filling.
struct Filling<'a> {
    used: usize,
    free: &'a mut [u8],
}

/// Copies `bytes` into an arena, if they and the padding fit, and returns where they start.
fn keep_in(arena: &Mutex<Filling<'_>>, bytes: &[u8]) -> Option<usize> {
    let mut filling = lock(arena);
    if bytes.len() + PADDING > filling.free.len() {
        return None;
    }
    let start = filling.used;
    filling.used += bytes.len();
    let home = filling.free.split_off_mut(..bytes.len())?;
    drop(filling);
    home.copy_from_slice(bytes);
    Some(start)
}

/// The memory for each share's arena, on the share's node: at most `room` bytes in all.
fn make_arenas(call: &Call<'_>, buckets: &Buckets, room: usize) -> Result<Vec<Buffer<u8>>> {
    let total = buckets.load.bytes();
    let mut arenas = Vec::new();
    for Distribution { share, growth, .. } in &buckets.distributions {
        // Far more than the blocks can take: three times the records or their frames, and 1 MiB. Pages that the blocks
        // leave untouched cost nothing.
        let bound = (share.bytes() as f64 * 3.0 * growth.max(1.0)) as usize + (1 << 20);
        let arena = Buffer::<u8>::new(bound.min(proportion(room, share.bytes(), total)) + PADDING)?;
        call.place(&arena, 0..arena.len(), share.group);
        arenas.push(arena);
    }
    Ok(arenas)
}

/// The run that some `parts` of one share make, from what each became. `arena` is that share's.
fn join(group: usize, parts: impl Iterator<Item = Kept>, arena: &Arc<Buffer<u8>>) -> StoredRun {
    let mut run = StoredRun { group, ..StoredRun::default() };
    for kept in parts {
        match kept {
            Kept::OnDisk(blocks) => run.blocks.extend(blocks),
            Kept::InMemory(mut start, shapes) => {
                for shape in shapes {
                    run.blocks.push_back(Block { shape, home: BlockHome::Node(Arc::clone(arena), start) });
                    start += shape.len;
                }
            }
        }
    }
    run.blocks.shrink_to_fit();
    run
}

impl Engine {
    /// Sorts a load that is the whole input. If that takes runs, they stay in memory as far as they fit.
    pub(super) fn sort_alone(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        load: Load,
        wanted: Wanted,
    ) -> Result<Sequence> {
        let spare = self.plan.load.saturating_sub(load.extent());
        let room = spare.min(self.plan.beside_round);
        let buckets = Buckets::new(runtime, call, &self.workspaces, load, wanted, Some(room))?;
        if buckets.is_one_run() {
            let mut sequence = Sequence::new(Wave::Buckets(buckets), Vec::new());
            sequence.spare = spare;
            return Ok(sequence);
        }
        let arenas = self.make_runs(runtime, call, &buckets, 0, Coding::FrontCoded, room)?;
        buckets.into_load(call).release(call);
        let mut sequence = self.merge(Strategy::Sorted, runtime, call)?;
        let held: usize = arenas.iter().map(|arena| arena.used).sum();
        sequence.spare = sequence.spare.saturating_sub(held);
        sequence.arenas = arenas;
        Ok(sequence)
    }

    /// Sorts load number `number` of several into runs on disk. Returns the load, whose space can be used again.
    pub(super) fn spill(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        load: Load,
        number: usize,
        wanted: Wanted,
    ) -> Result<Load> {
        let buckets = Buckets::new(runtime, call, &self.workspaces, load, wanted, None)?;
        self.make_runs(runtime, call, &buckets, number, Coding::of(self.options.strategy), 0)?;
        Ok(buckets.into_load(call))
    }

    /// Makes the runs of load number `load`. Up to `room` bytes of them stay on their nodes, in the arenas that it
    /// returns.
    fn make_runs(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        buckets: &Buckets,
        load: usize,
        coding: Coding,
        room: usize,
    ) -> Result<Vec<Arena>> {
        let mut parts: Vec<&LoadPart> = buckets.parts.iter().collect();
        parts.sort_by_key(|part| (part.share, part.run));
        let runs: Vec<&[&LoadPart]> = parts.chunk_by(|a, b| (a.share, a.run) == (b.share, b.run)).collect();

        let mut arenas = make_arenas(call, buckets, room)?;
        let filling: Vec<_> = arenas.iter_mut().map(|free| Mutex::new(Filling { used: 0, free })).collect();
        let mut kept = self.sort_parts(runtime, call, buckets, &runs, coding, &filling)?.into_iter();
        let used: Vec<usize> = filling.into_iter().map(|filling| lock(&filling).used).collect();

        let arenas: Vec<_> = arenas.into_iter().map(Arc::new).collect();
        for (number, parts) in runs.into_iter().enumerate() {
            let share = &buckets.distributions[parts[0].share].share;
            let run = join(share.group, kept.by_ref().take(parts.len()), &arenas[parts[0].share]);
            self.runs.insert(RunOrder { origin: share.texts[0].origin, load, run: number }, run);
        }
        let groups = buckets.distributions.iter().map(|distribution| distribution.share.group);
        let arena = |((group, memory), used)| Arena { group, memory, used };
        Ok(groups.zip(arenas).zip(used).map(arena).collect())
    }

    /// Sorts the parts of all `runs` into blocks. A part's blocks go to its share's arena if they fit, or else to disk.
    fn sort_parts(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        buckets: &Buckets,
        runs: &[&[&LoadPart]],
        coding: Coding,
        arenas: &[Mutex<Filling<'_>>],
    ) -> Result<Vec<Kept>> {
        let storage = &self.runs.storage;
        let tasks = runs.iter().flat_map(|parts| {
            let chunks = parts.chunks(storage.pieces_per_writer(parts.len(), call.workers()));
            chunks.map(move |parts| (parts[0].group, parts))
        });
        let kept = call.map("sort", buckets.load.bytes(), tasks, |worker, parts| {
            let _admitted = storage.admit_writer();
            let mut writer = storage.writer(worker.id);
            let mut kept = Vec::with_capacity(parts.len());
            for part in parts {
                worker.check()?;
                let _excess = self.overdraft().take(buckets.excess(part));
                let keep = |shapes: &[BlockShape], bytes: &[u8]| match keep_in(&arenas[part.share], bytes) {
                    Some(start) => Ok(Kept::InMemory(start, shapes.to_vec())),
                    None => writer.write(shapes, bytes).map(Kept::OnDisk),
                };
                kept.push(self.encode(
                    worker,
                    coding,
                    |encoder| buckets.produce(runtime, worker, part, encoder),
                    keep,
                )?);
                worker.advance(part.bytes);
            }
            writer.finish().map(|()| kept)
        })?;
        Ok(kept.into_iter().flatten().collect())
    }
}
