//! Reads streams: pipes, and decoders that only one thread can run.
//!
//! Each stream is a chain of tasks, and several chains run at once. A stream's length is unknown, so each task *claims*
//! some room at the end of what is in use, and reads into that.

use std::sync::Mutex;

use super::filled::Filled;
use crate::cli::input::open::Open;
use crate::runtime::{self, Call, Segment, Worker, group_at, lock};
use crate::stream::Space;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::tuning::stream::{CLAIM_PARTS, FIRST_SPACES};
use crate::{Result, os};

/// The part of a space that streams have not taken yet.
struct Room<'s> {
    free: &'s mut [u8],
    /// Where `free` starts in the space.
    at: usize,
    filled: Filled,
}

struct Streams<'s> {
    room: Mutex<Room<'s>>,
    homes: Vec<Segment>,
    /// A stream that is alone can take all the room while it reads, and leave no gap behind its lines.
    alone: bool,
    /// The bytes that each of several streams reads before it claims any room.
    first_bytes: usize,
}

/// Reads all of `inputs` that are streams until they end or the space is full, each in a chain of tasks.
pub(super) fn read(call: &Call<'_>, inputs: &mut [Open], space: &mut Space, used: usize) -> Result<Filled> {
    let mut streams: Vec<&mut Open> = inputs.iter_mut().filter(|open| open.is_stream()).collect();
    let alone = streams.len() == 1;
    let total = space.len() - used;
    let first_bytes = FIRST_SPACES[0].min(total / (4 * streams.len())).max(1);
    if !alone {
        // A claim of room that is not filled is lost. So short streams are read whole first, and then placed as files
        // are.
        let new = streams.iter_mut().filter(|open| open.yielded == 0 && open.carried.len() < first_bytes);
        let tasks = new.map(|open| (group_at(space.homes(), used), open));
        call.map("read", 0, tasks, |_, open| open.read_more(first_bytes - open.carried.len()))?;
        if streams[0].has_ended() {
            return Ok(Filled { lines: Vec::new(), full: false });
        }
        streams.retain(|open| open.is_stream());
    }
    let homes = space.homes().to_vec();
    let room = Room { free: &mut space[used..], at: used, filled: Filled { lines: Vec::new(), full: false } };
    let reading = Streams { room: Mutex::new(room), homes, alone, first_bytes };
    call.phase("read", total, |caller| {
        streams.into_iter().for_each(|open| reading.spawn(caller, open, used))
    })?;
    Ok(runtime::unwrap(reading.room).filled)
}

impl<'s> Streams<'s> {
    /// The bytes of room that `open` claims next, at `at` of the space. They are more than `open` carries.
    fn next_claim(&self, open: &Open, at: usize) -> usize {
        let carried = open.carried.len();
        if self.alone {
            return READ_BYTES_PER_TASK.max(2 * carried + 1);
        }
        // Streams take turns at claiming room. The claims grow with the space, so that binding them to nodes makes a
        // bounded number of kernel mappings.
        let most = READ_BYTES_PER_TASK.max(at / 1024);
        let fresh = open.yielded.max(self.first_bytes).div_ceil(CLAIM_PARTS).min(most);
        // If more than `first_bytes` is carried, that is the start of a long line, whose room doubles. Less may just be
        // the stream's first lines.
        carried + if carried > self.first_bytes { fresh.max(carried) } else { fresh }
    }

    /// Queues the next read of `open`, on the node that holds the space at `at`.
    fn spawn<'env>(&'env self, worker: &Worker<'_, 'env>, open: &'env mut Open, at: usize) {
        worker.spawn(group_at(&self.homes, at), move |worker| {
            let mut room = lock(&self.room);
            let start = room.at;
            let len = self.next_claim(open, start).min(room.free.len());
            if len <= open.carried.len() {
                room.filled.full = true;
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
            room.filled.lines.push(lines);
            room.filled.full |= is_last && open.is_stream();
            let next = room.at;
            drop(room);
            if open.is_stream() && !is_last && !is_awaited {
                self.spawn(worker, open, next);
            }
            Ok(())
        });
    }
}
