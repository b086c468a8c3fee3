//! A *wave* reads some open inputs into a load's space at once: regular files and BGZF by all workers, and other streams
//! by one each.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use super::open::{Lines, Open, Survey, may_hold_crlf};
use super::paging;
use super::recognise::Body;
use crate::cli::codec::bgzf::Inflaters;
use crate::cli::progress;
use crate::load::{At, claim, give_back, read_fully};
use crate::runtime::{self, Call, Segment, Worker, group_at, lock};
use crate::stream::Space;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::tuning::stream::{CLAIM_PARTS, FIRST_SPACES};
use crate::{Error, Result, os};

/// What a wave has read.
pub(super) struct ReadWave {
    /// The texts that it has read. Those of one input are in order.
    pub lines: Vec<Lines>,
    /// The wave stopped for lack of room.
    pub full: bool,
}

/// Reads as many of the first `inputs` as can be read at once, into `space` after `used`. With `drops_pages`,
/// what it reads of regular files leaves the page cache.
pub(super) fn read(
    call: &Call<'_>,
    inputs: &mut [Open],
    space: &mut Space,
    used: usize,
    drops_pages: bool,
) -> Result<ReadWave> {
    match inputs[0].body {
        Body::File(..) | Body::Ended => read_files(call, inputs, space, used, drops_pages),
        Body::Blocks(_) => read_blocks(call, &mut inputs[0], space, used),
        Body::Pipe(_) | Body::Stream(_) => read_streams(call, inputs, space, used),
    }
}

fn read_files(
    call: &Call<'_>,
    inputs: &mut [Open],
    space: &mut Space,
    used: usize,
    drops_pages: bool,
) -> Result<ReadWave> {
    let (homes, mut full) = (space.homes().to_vec(), false);
    // For each input: its place in the space, what it carried, and its offset in the file.
    let (mut regions, mut tasks) = (Vec::new(), Vec::new());
    let (mut free, mut at) = (&mut space[used..], used);
    for (index, open) in
        inputs.iter().take_while(|open| matches!(open.body, Body::File(..) | Body::Ended)).enumerate()
    {
        let (carried, left) =
            (open.carried.len(), if let Body::File(_, left) = open.body { left } else { 0 });
        let wanted = usize::try_from(left).map_or(usize::MAX, |left| left.saturating_add(carried));
        full = wanted > free.len();
        if full && carried >= free.len() {
            break;
        }
        let region = free.split_off_mut(..wanted.min(free.len())).expect("room");
        let (len, (start, mut fresh)) = (region.len(), region.split_at_mut(carried));
        start.copy_from_slice(&open.carried);
        let mut offset = 0;
        if let Body::File(file, _) = &open.body {
            offset = claim(file, fresh.len()).map_err(open.failed())?;
            // Tasks end on borders of huge pages, so that no two wait for the same one.
            let mut next = at + carried;
            while let Some(piece) = fresh
                .split_off_mut(..fresh.len().min(READ_BYTES_PER_TASK - next % READ_BYTES_PER_TASK))
                .filter(|piece| !piece.is_empty())
            {
                let source = At(file, offset + (next - at - carried) as u64);
                next += piece.len();
                tasks.push((
                    group_at(&homes, next - piece.len().div_ceil(2)),
                    (index, &*open.path, open.knows_crlf(), source, piece),
                ));
            }
        }
        regions.push((at..at + len, carried, offset));
        at += len;
        if full {
            break;
        }
    }
    let reads =
        call.map("read", at - used, tasks, |worker, (input, path, knows_crlf, mut source, piece)| {
            worker.advance(piece.len());
            let len = read_fully(&mut source, piece).map_err(Error::file("read", path))?;
            progress::note_read(len);
            if drops_pages {
                // Pieces do not end where the cache's pages do, so this takes in the end of the piece before.
                let start = source.1.saturating_sub((len + READ_BYTES_PER_TASK) as u64);
                os::advise(source.0, start..source.1, os::Advice::NotNeeded);
            }
            Ok(PieceRead {
                input,
                len,
                is_short: len < piece.len(),
                crlf: knows_crlf && may_hold_crlf(&piece[..len]),
            })
        })?;

    // For each input: its text in the space, whether it has ended, and whether it may hold a CRLF.
    let (mut texts, mut reads) = (Vec::new(), &reads[..]);
    for (index, (open, (region, carried, offset))) in inputs.iter_mut().zip(regions).enumerate() {
        let own = reads
            .split_off(..reads.partition_point(|read| read.input == index))
            .expect("a part of the reads");
        // If the file shrank, it ends at the first short piece.
        let short = own.iter().position(|read| read.is_short);
        let read: usize = own[..short.map_or(own.len(), |at| at + 1)].iter().map(|read| read.len).sum();
        let mut ended = true;
        if let Body::File(file, left) = std::mem::replace(&mut open.body, Body::Ended) {
            let (left, end) = (left - read as u64, offset + read as u64);
            let more = give_back(&file, region.len() - carried - read)
                .and_then(|()| Ok(left > 0 || file.read_at(&mut [0], end)? > 0));
            ended = short.is_some() || !more.map_err(open.failed())?;
            paging::hint_next(&file, offset..end, left);
            // A file that has grown goes on as a stream.
            open.body = if left > 0 { Body::File(file, left) } else { Body::Pipe(file) };
        }
        let crlf = own.iter().any(|read| read.crlf) || open.knows_crlf() && may_hold_crlf(&open.carried);
        texts.push((region.start..region.start + carried + read, ended, crlf));
    }
    Ok(ReadWave { lines: absorb_all(call, inputs, space, texts)?, full })
}

/// What one task read of a regular file.
struct PieceRead {
    input: usize,
    len: usize,
    is_short: bool,
    crlf: bool,
}

/// Hands the first `inputs` their `texts`, after all workers have looked for CSV records in those.
fn absorb_all(
    call: &Call<'_>,
    inputs: &mut [Open],
    space: &Space,
    texts: Vec<(Range<usize>, bool, bool)>,
) -> Result<Vec<Lines>> {
    let ranges = texts.iter().map(|(range, ..)| range.clone());
    let found = inputs[0].scanner.map(|scanner| scanner.find_all(call, space, ranges));
    let mut found = found.transpose()?.into_iter().flatten();
    let absorb = |(open, (range, ended, crlf)): (&mut Open, (Range<usize>, bool, bool))| {
        open.absorb(&space[range.clone()], range.start, ended, Survey { crlf, records: found.next() })
    };
    inputs.iter_mut().zip(texts).map(absorb).collect()
}

fn read_blocks(call: &Call<'_>, open: &mut Open, space: &mut Space, used: usize) -> Result<ReadWave> {
    let (homes, position) = (space.homes().to_vec(), used + open.carried.len());
    let failed = open.failed();
    let Some((Body::Blocks(blocks), room)) =
        (position < space.len()).then(|| (&mut open.body, &mut space[used..]))
    else {
        return Ok(ReadWave { lines: Vec::new(), full: true });
    };
    let (carried, fresh) = room.split_at_mut(open.carried.len());
    carried.copy_from_slice(&open.carried);
    let end =
        position + blocks.fill(Some(Inflaters { call, homes: &homes, position }), fresh).map_err(failed)?;
    let pieces = (used..end).step_by(READ_BYTES_PER_TASK).filter(|_| open.knows_crlf());
    let tasks = pieces.map(|at| (group_at(&homes, at), &space[at..end.min(at + READ_BYTES_PER_TASK)]));
    let crlf = call.map("read", 0, tasks, |_, piece| Ok(may_hold_crlf(piece)))?.contains(&true);
    let full = end == space.len();
    let lines = absorb_all(call, std::slice::from_mut(open), space, vec![(used..end, !full, crlf)])?;
    Ok(ReadWave { lines, full })
}

/// The part of a space that streams have not taken yet.
struct Room<'s> {
    free: &'s mut [u8],
    at: usize,
    wave: ReadWave,
}

struct Streams<'s> {
    room: Mutex<Room<'s>>,
    homes: Vec<Segment>,
    /// A stream that is alone can take all the room while it reads, and leave no gap behind its lines.
    alone: bool,
    /// What a stream that is not alone reads before it claims any room.
    first_bytes: usize,
}

/// Reads all of `inputs` that are streams until they end or the space is full, each in a chain of tasks.
fn read_streams(call: &Call<'_>, inputs: &mut [Open], space: &mut Space, used: usize) -> Result<ReadWave> {
    let mut streams: Vec<&mut Open> = inputs.iter_mut().filter(|open| open.is_stream()).collect();
    let alone = streams.len() == 1;
    let total = space.len() - used;
    let first_bytes = FIRST_SPACES[0].min(total / (4 * streams.len())).max(1);
    if !alone {
        // A claim of room that is not filled is lost. So short streams are read whole first, and then placed as files are.
        let new = streams.iter_mut().filter(|open| open.yielded == 0 && open.carried.len() < first_bytes);
        let tasks = new.map(|open| (group_at(space.homes(), used), open));
        call.map("read", 0, tasks, |_, open| open.read_more(first_bytes - open.carried.len()))?;
        if streams[0].has_ended() {
            return Ok(ReadWave { lines: Vec::new(), full: false });
        }
        streams.retain(|open| open.is_stream());
    }
    let homes = space.homes().to_vec();
    let room = Room { free: &mut space[used..], at: used, wave: ReadWave { lines: Vec::new(), full: false } };
    let reading = Streams { room: Mutex::new(room), homes, alone, first_bytes };
    call.phase("read", total, |caller| {
        streams.into_iter().for_each(|open| reading.spawn(caller, open, used))
    })?;
    Ok(runtime::unwrap(reading.room).wave)
}

impl<'s> Streams<'s> {
    /// The room that `open` claims next, at `at` of the space. It is more than what `open` carries.
    fn next_claim(&self, open: &Open, at: usize) -> usize {
        let carried = open.carried.len();
        if self.alone {
            return READ_BYTES_PER_TASK.max(2 * carried + 1);
        }
        // Streams take turns at claiming room. The claims grow with the space, so that binding them to nodes makes a
        // bounded number of kernel mappings.
        let most = READ_BYTES_PER_TASK.max(at / 1024);
        let fresh = open.yielded.max(self.first_bytes).div_ceil(CLAIM_PARTS).min(most);
        // The start of a long line doubles, but a stream's first bytes are lines already.
        carried + if carried > self.first_bytes { fresh.max(carried) } else { fresh }
    }

    /// Queues the next read of `open`, on the node that holds the space at `at`.
    fn spawn<'env>(&'env self, worker: &Worker<'_, 'env>, open: &'env mut Open, at: usize) {
        worker.spawn(group_at(&self.homes, at), move |worker| {
            let mut room = lock(&self.room);
            let start = room.at;
            let len = self.next_claim(open, start).min(room.free.len());
            if len <= open.carried.len() {
                room.wave.full = true;
                return Ok(());
            }
            let is_last = len == room.free.len();
            let lines = if self.alone {
                // Meanwhile another worker touches the next pages, so that this reader does not wait for their faults.
                let ahead = room.free[len..].as_ptr_range();
                let ahead =
                    ahead.start.addr()..ahead.end.addr().min(ahead.start.addr() + READ_BYTES_PER_TASK);
                worker.spawn(group_at(&self.homes, start + len), move |_| {
                    os::populate(ahead);
                    Ok(())
                });
                let lines = open.read_into(&mut room.free[..len], start)?;
                _ = room.free.split_off_mut(..lines.range.len());
                room.at = lines.range.end;
                lines
            } else {
                let own = room.free.split_off_mut(..len).expect("room");
                room.at += len;
                drop(room);
                let lines = open.read_into(own, start)?;
                room = lock(&self.room);
                lines
            };
            worker.advance(lines.range.len());
            let is_awaited = open.prompt_end.is_some() && !lines.range.is_empty();
            room.wave.lines.push(lines);
            room.wave.full |= is_last && open.is_stream();
            let next = room.at;
            drop(room);
            if open.is_stream() && !is_last && !is_awaited {
                self.spawn(worker, open, next);
            }
            Ok(())
        });
    }
}
