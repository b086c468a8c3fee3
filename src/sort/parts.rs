//! Makes any sequential sorter parallel: it sorts parts of each segment, and the parallel merge
//! joins them. There are several parts a worker, so that a slow one holds nobody up.

use crate::context::{Context, Sink};
use crate::keys::{Rec, Store};
use crate::merge::{AnySplitter, CodedRun, Merge, merge};
use crate::runtime::{Segment, Worker, lock};
use crate::{Error, Result};

/// Sorts the handles in its first slice, stably, and gives each but the first its code. The
/// second slice is spare and as long.
pub(crate) type PartSorter<'a> = dyn Fn(&Worker<'_, '_>, &mut [Rec], &mut [Rec]) -> Result<()> + Sync + 'a;

pub(super) fn sort(
    context: &Context<'_>,
    segments: &[Segment],
    sorter: &PartSorter<'_>,
    part_keys: usize,
    splitter: AnySplitter<'_>,
    sinks: Vec<&mut dyn Sink>,
) -> Result<()> {
    let call = context.call;
    let keys = context.keys;
    if part_keys > context.tuning.position_limit {
        return Err(Error::Input(format!(
            "this algorithm sorts at most {} keys per part, and {} parts",
            context.tuning.position_limit,
            keys.len().div_ceil(part_keys)
        )));
    }
    let mut buffers = super::run_buffers(context, segments)?;
    let mut spares = call.workspaces::<Rec>(part_keys)?;
    let spare_of = spares.per_worker();

    let tasks = segments.iter().zip(&mut buffers).flat_map(|(segment, buffer)| {
        buffer
            .chunks_mut(part_keys)
            .zip(segment.range.clone().step_by(part_keys))
            .map(|part| (segment.group, part))
    });
    call.map("sort", keys.len(), tasks, |worker, (recs, first)| {
        for (index, rec) in (first..).zip(&mut *recs) {
            rec.handle = keys.handle(index);
        }
        sorter(worker, recs, &mut lock(&spare_of[worker.id])[..recs.len()])?;
        worker.advance(recs.len());
        Ok(())
    })?;
    drop(spare_of);
    drop(spares);

    let merges = buffers.iter().zip(sinks).map(|(buffer, sink)| Merge {
        runs: buffer.chunks(part_keys).map(|recs| CodedRun { recs, group: buffer.group }).collect(),
        sink,
        group: (segments.len() > 1).then_some(buffer.group),
    });
    merge(context, splitter, merges.collect())?;
    call.release(buffers);
    Ok(())
}
