//! Reading some open inputs into a space at once: regular files by all workers, and streams by one each.

use std::io::{Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use super::open::Open;
use super::recognise::Body;
use crate::external::space::Space;
use crate::load::{At, read_fully};
use crate::runtime::{self, Call, Segment, Worker, group_at, lock};
use crate::tuning::READ_BYTES_PER_TASK;
use crate::tuning::external::FIRST_SPACES;
use crate::{Error, Result, os};

/// Whole lines of one input, in the space.
pub(super) struct Lines {
    pub input: usize,
    pub range: Range<usize>,
    pub crlf: bool,
}

impl Lines {
    fn of(open: &Open, start: usize, len: usize) -> Self {
        Self { input: open.number, range: start..start + len, crlf: open.is_crlf() }
    }
}

/// What a wave has read.
pub(super) struct Wave {
    /// Each input's are in order.
    pub lines: Vec<Lines>,
    /// It stopped for lack of room.
    pub full: bool,
}

/// Reads the first of `inputs` that are no streams, into `space` after `used`.
pub(super) fn read_files(
    call: &Call<'_>,
    inputs: &mut [Open],
    space: &mut Space,
    used: usize,
) -> Result<Wave> {
    let (homes, mut full) = (space.homes().to_vec(), false);
    // For each input: its place in the space, what it carried, and its offset in the file.
    let (mut regions, mut tasks) = (Vec::new(), Vec::new());
    let (mut free, mut at) = (&mut space[used..], used);
    for (index, open) in inputs.iter().take_while(|open| !open.is_stream()).enumerate() {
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
            offset = (&*file).stream_position().map_err(Error::file("read", &open.path))?;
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
                    (index, &open.path, source, piece),
                ));
            }
        }
        regions.push((at..at + len, carried, offset));
        at += len;
        if full {
            break;
        }
    }
    let reads = call.map("read", at - used, tasks, |worker, (index, path, mut source, piece)| {
        worker.advance(piece.len());
        let read = read_fully(&mut source, piece).map_err(Error::file("read", path))?;
        Ok((index, read, read < piece.len()))
    })?;

    let (mut lines, mut reads) = (Vec::new(), &reads[..]);
    for (index, (open, (region, carried, offset))) in inputs.iter_mut().zip(regions).enumerate() {
        let own =
            reads.split_off(..reads.partition_point(|read| read.0 == index)).expect("a part of the reads");
        // If the file shrank, it ends at the first short piece.
        let short = own.iter().position(|&(_, _, short)| short);
        let read: usize = own[..short.map_or(own.len(), |at| at + 1)].iter().map(|&(_, read, _)| read).sum();
        let whole = match std::mem::replace(&mut open.body, Body::Ended) {
            Body::File(mut file, left) => {
                let (left, end) = (left - read as u64, offset + read as u64);
                let more = file
                    .seek(SeekFrom::Start(end))
                    .and_then(|_| Ok(left > 0 || file.read_at(&mut [0], end)? > 0));
                let ended = short.is_some() || !more.map_err(Error::file("read", &open.path))?;
                // A file that has grown goes on as a stream.
                open.body = if left > 0 { Body::File(file, left) } else { Body::Pipe(file) };
                open.absorb(&space[region.start..][..carried + read], ended)?
            }
            _ => std::mem::take(&mut open.carried).len(),
        };
        lines.push(Lines::of(open, region.start, whole));
    }
    Ok(Wave { lines, full })
}

/// The part of a space that streams have not taken yet.
struct Room<'s> {
    free: &'s mut [u8],
    at: usize,
    wave: Wave,
}

struct Streams<'s> {
    room: Mutex<Room<'s>>,
    homes: Vec<Segment>,
    /// A stream that is alone can take all the room while it reads, and leave no gap behind its lines.
    alone: bool,
}

/// Reads all of `inputs` that are streams until they end or the space is full, each in a chain of tasks.
pub(super) fn read_streams(
    call: &Call<'_>,
    inputs: &mut [Open],
    space: &mut Space,
    used: usize,
) -> Result<Wave> {
    let inputs: Vec<&mut Open> = inputs.iter_mut().filter(|open| open.is_stream()).collect();
    let (homes, total) = (space.homes().to_vec(), space.len() - used);
    let room = Room { free: &mut space[used..], at: used, wave: Wave { lines: Vec::new(), full: false } };
    let streams = Streams { room: Mutex::new(room), homes, alone: inputs.len() == 1 };
    let first =
        if streams.alone { READ_BYTES_PER_TASK } else { FIRST_SPACES[0].min(total / (4 * inputs.len())) };
    call.phase("read", total, |caller| {
        inputs.into_iter().for_each(|open| streams.spawn(caller, open, used, first))
    })?;
    Ok(runtime::unwrap(streams.room).wave)
}

impl<'s> Streams<'s> {
    /// Queues the reading of about `size` more bytes, on the node that holds the space at `at`.
    fn spawn<'env>(&'env self, worker: &Worker<'_, 'env>, open: &'env mut Open, at: usize, size: usize) {
        worker.spawn(group_at(&self.homes, at), move |worker| {
            let mut room = lock(&self.room);
            let (start, len) = (room.at, size.max(2 * open.carried.len() + 1).min(room.free.len()));
            if len <= open.carried.len() {
                room.wave.full = true;
                return Ok(());
            }
            let is_last = len == room.free.len();
            let whole = if self.alone {
                // Another worker clears the next pages meanwhile.
                let ahead = room.free[len..].as_ptr_range();
                let ahead =
                    ahead.start.addr()..ahead.end.addr().min(ahead.start.addr() + READ_BYTES_PER_TASK);
                worker.spawn(group_at(&self.homes, start + len), move |_| {
                    os::populate(ahead);
                    Ok(())
                });
                let whole = open.read_into(&mut room.free[..len])?;
                _ = room.free.split_off_mut(..whole);
                room.at += whole;
                whole
            } else {
                let own = room.free.split_off_mut(..len).expect("room");
                room.at += len;
                drop(room);
                let whole = open.read_into(own)?;
                room = lock(&self.room);
                whole
            };
            worker.advance(whole);
            room.wave.lines.push(Lines::of(open, start, whole));
            room.wave.full |= is_last && open.is_stream();
            let next = room.at;
            drop(room);
            if open.is_stream() && !is_last {
                // Streams take turns in the space. Turns grow with it, which bounds the number of its mappings.
                self.spawn(
                    worker,
                    open,
                    next,
                    if self.alone { size } else { (2 * size).min(READ_BYTES_PER_TASK.max(next / 1024)) },
                );
            }
            Ok(())
        });
    }
}
