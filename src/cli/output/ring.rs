//! Pieces that are made at once and handed on in order, with no worker ever waiting.
//!
//! Only a window of pieces is under way. A piece that has been made is put in its slot. Whoever fills the oldest slot
//! gives all pieces that are ready their *turn*, one after another. Each piece that is done with starts one more. The
//! window is narrower where pieces need more memory than a worker's workspace.

use std::collections::VecDeque;
use std::sync::Mutex;

use crate::Result;
use crate::runtime::{Call, Worker, lock};
use crate::stream::{RowPiece, fits};
use crate::tuning::stream::{MOST_PIECES_PER_WORKER, PIECES_PER_WORKER};

/// What is done with the pieces.
pub(super) trait Stages: Sync {
    type Made: Send;

    fn make(&self, worker: &Worker<'_, '_>, piece: usize) -> Result<Self::Made>;

    /// Runs for one piece at a time, in order. Says whether [`finish`](Self::finish) still has to run.
    fn in_turn(&self, made: &mut Self::Made) -> Result<bool>;

    /// Runs for any number of pieces at once.
    fn finish(&self, made: &mut Self::Made) -> Result<()>;

    /// Takes a piece that is done with, and says whether more are wanted.
    fn retire(&self, made: Self::Made) -> bool;
}

struct State<M> {
    /// One for each started piece that has not had its turn. A piece that has been made is there with its maker's
    /// group.
    slots: VecDeque<Option<(usize, M)>>,
    /// The number of the piece that the first slot is for.
    oldest: usize,
    /// Some worker is handing pieces on.
    busy: bool,
    /// The pieces that have started and are not done with, and the sum of their excess memory.
    under_way: usize,
    excess: usize,
}

struct Ring<'a, S: Stages> {
    stages: &'a S,
    pieces: &'a [RowPiece],
    /// The limits of `State::under_way` and `State::excess`.
    window: usize,
    overdraft: usize,
    state: Mutex<State<S::Made>>,
}

/// Takes `pieces` through their stages. The pieces that wait for their turn take at most about `waiting` bytes for each
/// worker. The excess memory of all pieces under way stays within `overdraft` bytes, unless one alone has more.
pub(super) fn run<S: Stages>(
    call: &Call<'_>,
    phase: &'static str,
    pieces: &[RowPiece],
    waiting: usize,
    overdraft: usize,
    stages: &S,
) -> Result<()> {
    let state = State { slots: VecDeque::new(), oldest: 0, busy: false, under_way: 0, excess: 0 };
    let largest = pieces.iter().map(|piece| piece.weight as usize).fold(1, usize::max);
    let per_worker = (waiting / largest).clamp(PIECES_PER_WORKER, MOST_PIECES_PER_WORKER);
    let window = if call.workers() > 1 { per_worker * call.workers() } else { 1 };
    let ring = Ring { stages, pieces, window, overdraft, state: Mutex::new(state) };
    let total = pieces.iter().map(|piece| piece.weight as usize).sum();
    call.phase(phase, total, |caller| while ring.launch(caller) {})
}

impl<S: Stages> Ring<'_, S> {
    /// Starts the next piece, and says whether there was one, and room for it.
    fn launch<'env>(&'env self, worker: &Worker<'_, 'env>) -> bool {
        let mut state = lock(&self.state);
        let number = state.oldest + state.slots.len();
        let has_room = |piece: &&RowPiece| {
            state.under_way < self.window && fits(piece.excess, state.excess, self.overdraft)
        };
        let Some(piece) = self.pieces.get(number).filter(has_room) else { return false };
        state.slots.push_back(None);
        state.under_way += 1;
        state.excess += piece.excess;
        drop(state);
        worker.spawn_last(piece.group, move |worker| {
            self.deliver(worker, number, self.stages.make(worker, number)?)
        });
        true
    }

    /// Puts a piece in its slot. Unless another worker is at it, gives the pieces that are ready their turns.
    fn deliver<'env>(&'env self, worker: &Worker<'_, 'env>, piece: usize, made: S::Made) -> Result<()> {
        let mut state = lock(&self.state);
        let slot = piece - state.oldest;
        state.slots[slot] = Some((worker.group, made));
        if std::mem::replace(&mut state.busy, true) {
            return Ok(());
        }
        while let Some((group, mut made)) = state.slots.front_mut().and_then(Option::take) {
            let piece = state.oldest;
            state.slots.pop_front();
            state.oldest += 1;
            drop(state);
            if self.stages.in_turn(&mut made)? {
                worker.spawn(group, move |worker| {
                    self.stages.finish(&mut made).map(|()| self.retire(worker, piece, made))
                });
            } else {
                self.retire(worker, piece, made);
            }
            state = lock(&self.state);
        }
        state.busy = false;
        Ok(())
    }

    /// Gives up a piece's share of the window, and starts the pieces that now fit.
    fn retire<'env>(&'env self, worker: &Worker<'_, 'env>, piece: usize, made: S::Made) {
        if self.stages.retire(made) {
            let mut state = lock(&self.state);
            state.under_way -= 1;
            state.excess -= self.pieces[piece].excess;
            drop(state);
            while self.launch(worker) {}
        }
    }
}
