//! Pieces that are made at once and handed on in order, with no worker ever waiting.
//!
//! Only a window of pieces is under way. A finished piece is put in its slot. Whoever fills the oldest slot
//! hands on all that are ready, one after another, and each piece that is done with starts one more.

use std::collections::VecDeque;
use std::sync::Mutex;

use crate::Result;
use crate::runtime::{Call, Worker, lock};
use crate::tuning::external::PIECES_PER_WORKER;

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
    /// From the oldest piece that has not had its turn, with its worker's group.
    slots: VecDeque<Option<(usize, M)>>,
    oldest: usize,
    /// Some worker is handing pieces on.
    busy: bool,
}

struct Ring<'a, S: Stages> {
    stages: &'a S,
    groups: &'a [usize],
    state: Mutex<State<S::Made>>,
}

/// Takes pieces through their stages. `groups` has each one's group.
pub(super) fn run<S: Stages>(
    call: &Call<'_>,
    phase: &'static str,
    total: usize,
    groups: &[usize],
    stages: &S,
) -> Result<()> {
    let ring =
        Ring { stages, groups, state: Mutex::new(State { slots: VecDeque::new(), oldest: 0, busy: false }) };
    let window = if call.workers() > 1 { PIECES_PER_WORKER * call.workers() } else { 1 };
    call.phase(phase, total, |caller| (0..window).for_each(|_| ring.launch(caller)))
}

impl<S: Stages> Ring<'_, S> {
    fn launch<'env>(&'env self, worker: &Worker<'_, 'env>) {
        let mut state = lock(&self.state);
        let piece = state.oldest + state.slots.len();
        let Some(&group) = self.groups.get(piece) else { return };
        state.slots.push_back(None);
        drop(state);
        worker.spawn_last(group, move |worker| self.deliver(worker, piece, self.stages.make(worker, piece)?));
    }

    fn deliver<'env>(&'env self, worker: &Worker<'_, 'env>, piece: usize, made: S::Made) -> Result<()> {
        let mut state = lock(&self.state);
        let slot = piece - state.oldest;
        state.slots[slot] = Some((worker.group, made));
        if std::mem::replace(&mut state.busy, true) {
            return Ok(());
        }
        while let Some((group, mut made)) = state.slots.front_mut().and_then(Option::take) {
            state.slots.pop_front();
            state.oldest += 1;
            drop(state);
            if self.stages.in_turn(&mut made)? {
                worker.spawn(group, move |worker| {
                    self.stages.finish(&mut made).map(|()| self.retire(worker, made))
                });
            } else {
                self.retire(worker, made);
            }
            state = lock(&self.state);
        }
        state.busy = false;
        Ok(())
    }

    fn retire<'env>(&'env self, worker: &Worker<'_, 'env>, made: S::Made) {
        if self.stages.retire(made) {
            self.launch(worker);
        }
    }
}
