//! Pieces of output that are made in parallel and written in order.
//!
//! Each worker draws the next piece's number, makes it in a buffer of its own, and waits for its
//! turn. Whoever it waits for drew earlier and so is running: the wait ends.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::runtime::{Call, lock};
use crate::{Error, Result};

struct State<'s, S> {
    /// The piece whose turn it is, or `None` after a failure.
    turn: Option<usize>,
    sink: &'s mut S,
}

struct Queue<'s, S> {
    state: Mutex<State<'s, S>>,
    bell: Condvar,
}

/// The right to write one piece, once its turn comes.
pub(crate) struct Turn<'q, 's, S> {
    queue: &'q Queue<'s, S>,
    piece: usize,
    finished: bool,
}

impl<'s, S> Turn<'_, 's, S> {
    fn wait(&self) -> Result<MutexGuard<'_, State<'s, S>>> {
        let waiting = |state: &mut State<'s, S>| state.turn.is_some_and(|turn| turn != self.piece);
        let state = self
            .queue
            .bell
            .wait_while(lock(&self.queue.state), waiting)
            .unwrap_or_else(PoisonError::into_inner);
        if state.turn.is_some() { Ok(state) } else { Err(Error::Cancelled) }
    }

    /// Waits for the turn, and keeps it.
    pub fn write(&self, write: impl FnOnce(&mut S) -> Result<()>) -> Result<()> {
        write(self.wait()?.sink)
    }
}

impl<S> Drop for Turn<'_, '_, S> {
    fn drop(&mut self) {
        if !self.finished {
            lock(&self.queue.state).turn = None;
        } else if let Ok(mut state) = self.wait() {
            state.turn = Some(self.piece + 1);
        }
        self.queue.bell.notify_all();
    }
}

/// Calls `make` for each piece of `keys`, sized so that its keys take about `piece_bytes`.
pub(crate) fn write_pieces<S: Send>(
    call: &Call<'_>,
    phase: &'static str,
    keys: &[&[u8]],
    piece_bytes: usize,
    sink: &mut S,
    make: impl Fn(Range<usize>, &mut Vec<u8>, &Turn<'_, '_, S>) -> Result<()> + Sync,
) -> Result<()> {
    let sample = keys.iter().step_by(keys.len() / 256 + 1);
    let mean = sample.clone().map(|key| key.len() + 2).sum::<usize>() / sample.count().max(1);
    let piece_keys = (piece_bytes / mean.max(1)).max(1);
    let pieces = keys.len().div_ceil(piece_keys);
    let (queue, drawn) = (
        Queue { state: Mutex::new(State { turn: Some(0), sink }), bell: Condvar::new() },
        AtomicUsize::new(0),
    );
    let groups = (0..call.workers().min(pieces)).map(|worker| (call.layout.group_of(worker), ()));
    let outcomes = call.map(phase, keys.len(), groups, |worker, ()| {
        let mut buffer = Vec::new();
        let mut work = || loop {
            let piece = drawn.fetch_add(1, Relaxed);
            if piece >= pieces {
                return Ok(());
            }
            let mut turn = Turn { queue: &queue, piece, finished: false };
            let range = piece * piece_keys..keys.len().min((piece + 1) * piece_keys);
            worker.check()?;
            worker.advance(range.len());
            buffer.clear();
            make(range, &mut buffer, &turn)?;
            turn.finished = true;
        };
        Ok(work())
    })?;
    // The cause of a failure, rather than the workers that it stopped.
    outcomes
        .into_iter()
        .filter_map(Result::err)
        .min_by_key(|error| matches!(error, Error::Cancelled))
        .map_or(Ok(()), Err)
}
