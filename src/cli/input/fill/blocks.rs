//! Reads a BGZF input, whose blocks all workers inflate at once.

use super::filled::{Filled, RawText, absorb_all};
use crate::Result;
use crate::cli::codec::bgzf::Inflaters;
use crate::cli::input::body::Body;
use crate::cli::input::open::{Open, may_hold_crlf};
use crate::runtime::{Call, group_at};
use crate::stream::Space;
use crate::tuning::READ_BYTES_PER_TASK;

/// Reads `open` until it ends or `space` is full.
pub(super) fn read(call: &Call<'_>, open: &mut Open, space: &mut Space, used: usize) -> Result<Filled> {
    let homes = space.homes().to_vec();
    let position = used + open.carried.len();
    let failed = open.failed();
    let Some((Body::Blocks(blocks), room)) =
        (position < space.len()).then(|| (&mut open.body, &mut space[used..]))
    else {
        return Ok(Filled { lines: Vec::new(), full: true });
    };
    let (carried, fresh) = room.split_at_mut(open.carried.len());
    carried.copy_from_slice(&open.carried);
    let end =
        position + blocks.fill(Some(Inflaters { call, homes: &homes, position }), fresh).map_err(failed)?;
    let starts = (used..end).step_by(READ_BYTES_PER_TASK).filter(|_| open.knows_crlf());
    let tasks = starts.map(|at| (group_at(&homes, at), &space[at..end.min(at + READ_BYTES_PER_TASK)]));
    let crlf = call.map("read", 0, tasks, |_, chunk| Ok(may_hold_crlf(chunk)))?.contains(&true);
    let full = end == space.len();
    let text = RawText { range: used..end, ended: !full, crlf };
    let lines = absorb_all(call, std::slice::from_mut(open), space, vec![text])?;
    Ok(Filled { lines, full })
}
