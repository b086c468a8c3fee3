//! Reads regular files. Their sizes are known, so each gets its *region* of the space beforehand, and all workers read
//! *chunks* of the regions at once. A file may have shrunk or grown since it was opened, which shows afterwards.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::filled::{Filled, RawText, absorb_all};
use crate::cli::input::body::Body;
use crate::cli::input::open::{Open, may_hold_crlf};
use crate::cli::input::paging;
use crate::cli::progress;
use crate::load::{At, claim, give_back, read_fully};
use crate::runtime::{Call, group_at};
use crate::stream::Space;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::{Error, Result, os};

/// One input's place in the space.
struct Region {
    range: Range<usize>,
    /// The bytes at the start of `range` that the input had carried.
    carried: usize,
    /// Where in the file the rest of `range` comes from.
    offset: u64,
}

/// What one task is to read.
struct Chunk<'a> {
    /// The index of its input, and of its region.
    input: usize,
    path: &'a Path,
    knows_crlf: bool,
    source: At<'a>,
    room: &'a mut [u8],
}

/// What one task has read.
struct ChunkRead {
    input: usize,
    len: usize,
    /// The file ended inside the chunk.
    is_short: bool,
    crlf: bool,
}

#[derive(Default)]
struct Plan<'a> {
    regions: Vec<Region>,
    /// Each with the group that is to read it.
    chunks: Vec<(usize, Chunk<'a>)>,
    /// Some input does not fit.
    full: bool,
}

/// Reads the first `inputs`, as long as they are regular files or have ended, and as far as they fit `space`.
pub(super) fn read(
    call: &Call<'_>,
    inputs: &mut [Open],
    space: &mut Space,
    used: usize,
    drops_pages: bool,
) -> Result<Filled> {
    let Plan { regions, chunks, full } = plan(inputs, space, used)?;
    let total = regions.iter().map(|region| region.range.len()).sum();
    let reads = call.map("read", total, chunks, |worker, chunk| {
        worker.advance(chunk.room.len());
        chunk.read(drops_pages)
    })?;
    let mut reads = &reads[..];
    let mut texts = Vec::new();
    for (index, (open, region)) in inputs.iter_mut().zip(regions).enumerate() {
        let count = reads.partition_point(|read| read.input == index);
        texts.push(settle(open, region, reads.split_off(..count).expect("a part of the reads"))?);
    }
    Ok(Filled { lines: absorb_all(call, inputs, space, texts)?, full })
}

/// Gives the inputs their regions, copies there what they carried, and divides the rest into chunks.
fn plan<'a>(inputs: &'a [Open], space: &'a mut Space, used: usize) -> Result<Plan<'a>> {
    let homes = space.homes().to_vec();
    let mut plan = Plan::default();
    let mut free = &mut space[used..];
    let mut at = used;
    let files = inputs.iter().take_while(|open| matches!(open.body, Body::File(..) | Body::Ended));
    for (input, open) in files.enumerate() {
        let carried = open.carried.len();
        let left = if let Body::File(_, left) = open.body { left } else { 0 };
        let wanted = usize::try_from(left).map_or(usize::MAX, |left| left.saturating_add(carried));
        plan.full = wanted > free.len();
        if plan.full && carried >= free.len() {
            break;
        }
        let len = wanted.min(free.len());
        let (start, mut fresh) = free.split_off_mut(..len).expect("room").split_at_mut(carried);
        start.copy_from_slice(&open.carried);
        let mut offset = 0;
        if let Body::File(file, _) = &open.body {
            offset = claim(file, fresh.len()).map_err(open.failed())?;
            // Chunks end on borders of huge pages, so that no two tasks wait for the same page.
            let mut next = at + carried;
            while let Some(room) = fresh
                .split_off_mut(..fresh.len().min(READ_BYTES_PER_TASK - next % READ_BYTES_PER_TASK))
                .filter(|room| !room.is_empty())
            {
                let source = At(file, offset + (next - at - carried) as u64);
                next += room.len();
                let group = group_at(&homes, next - room.len().div_ceil(2));
                let chunk = Chunk { input, path: &open.path, knows_crlf: open.knows_crlf(), source, room };
                plan.chunks.push((group, chunk));
            }
        }
        plan.regions.push(Region { range: at..at + len, carried, offset });
        at += len;
        if plan.full {
            break;
        }
    }
    Ok(plan)
}

impl Chunk<'_> {
    fn read(self, drops_pages: bool) -> Result<ChunkRead> {
        let Self { input, path, knows_crlf, mut source, room } = self;
        let len = read_fully(&mut source, room).map_err(Error::file("read", path))?;
        progress::note_read(len);
        if drops_pages {
            // Chunks do not end where the cache's pages do, so this takes in the end of the chunk before.
            let At(file, end) = source;
            let start = end.saturating_sub((len + READ_BYTES_PER_TASK) as u64);
            os::advise(file, start..end, os::Advice::NotNeeded);
        }
        let crlf = knows_crlf && may_hold_crlf(&room[..len]);
        Ok(ChunkRead { input, len, is_short: len < room.len(), crlf })
    }
}

/// Works out from the `reads` of its chunks how much of its `region` an input has filled, and what is left of the input.
fn settle(open: &mut Open, region: Region, reads: &[ChunkRead]) -> Result<RawText> {
    let Region { range, carried, offset } = region;
    // If the file shrank, it ends at the first short chunk.
    let short = reads.iter().position(|read| read.is_short);
    let read: usize = reads[..short.map_or(reads.len(), |at| at + 1)].iter().map(|read| read.len).sum();
    let mut ended = true;
    if let Body::File(file, left) = std::mem::replace(&mut open.body, Body::Ended) {
        let left = left - read as u64;
        let end = offset + read as u64;
        let more = give_back(&file, range.len() - carried - read)
            .and_then(|()| Ok(left > 0 || file.read_at(&mut [0], end)? > 0));
        ended = short.is_some() || !more.map_err(open.failed())?;
        paging::hint_next(&file, offset..end, left);
        // A file that has grown goes on as a stream.
        open.body = if left > 0 { Body::File(file, left) } else { Body::Pipe(file) };
    }
    let crlf = reads.iter().any(|read| read.crlf) || open.knows_crlf() && may_hold_crlf(&open.carried);
    Ok(RawText { range: range.start..range.start + carried + read, ended, crlf })
}
