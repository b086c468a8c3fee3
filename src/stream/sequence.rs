//! A sorted sequence as its consumers see it: one wave of pieces after another.
//!
//! Workers make the pieces of a wave at once, and in any order. Only one wave's rows are held, so all its pieces must
//! have been made before the sequence advances.

use std::sync::Arc;

use super::load::buckets::Buckets;
use super::load::parts::LoadPart;
use super::memory::plan::MemoryPlan;
use super::merge::relay::Relay;
use super::merge::rounds::Rounds;
use super::merge::window::Supply;
use super::rows::row::RowSink;
use crate::memory::Buffer;
use crate::runtime::{Call, Worker, group_at};
use crate::tuning::stream::MERGED_COPIES;
use crate::{Result, Runtime};

/// Consecutive rows that one task makes.
#[derive(Clone, Copy)]
pub(crate) struct RowPiece {
    pub group: usize,
    /// The bytes that the rows take as lines, each with a one-byte end.
    #[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only lines are written at offsets"))]
    pub weight: u64,
    /// The bytes of memory that making the rows takes beyond a workspace. They come from the overdraft.
    pub excess: usize,
}

/// What the current wave's pieces are made from.
pub(crate) enum Wave {
    /// The whole input as one load. Its parts are the pieces of the only wave.
    Buckets(Buckets),
    /// Each round is a wave, and each job a piece.
    Merge(Rounds),
    Relay(Relay),
}

/// Memory on one node that holds the runs of one share.
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only the command frees arenas with all workers"))]
pub(super) struct Arena {
    pub group: usize,
    pub memory: Arc<Buffer<u8>>,
    /// The bytes that the runs take, from the start.
    pub used: usize,
}

pub(crate) struct Sequence {
    wave: Wave,
    /// For a merge in rounds: the runs.
    supplies: Vec<Box<dyn Supply>>,
    /// The memory of the runs that are not on disk.
    pub(super) arenas: Vec<Arena>,
    /// The bytes of the memory budget that are known to be unused.
    pub spare: usize,
    started: bool,
}

impl Sequence {
    pub(super) fn new(wave: Wave, supplies: Vec<Box<dyn Supply>>) -> Self {
        Self { wave, supplies, arenas: Vec::new(), spare: 0, started: false }
    }

    /// Moves to the next wave, and says whether there is one.
    pub fn advance(&mut self, runtime: &Runtime, call: &Call<'_>) -> Result<bool> {
        match &mut self.wave {
            Wave::Buckets(_) => Ok(!std::mem::replace(&mut self.started, true)),
            Wave::Merge(rounds) => rounds.advance(runtime, call, &mut self.supplies),
            Wave::Relay(relay) => relay.advance(call),
        }
    }

    pub fn wave(&self) -> &Wave {
        &self.wave
    }

    /// Frees the sequence's memory with all workers.
    #[cfg(feature = "cli")]
    pub fn release(self, call: &Call<'_>) {
        let Self { wave, supplies, mut arenas, .. } = self;
        drop(supplies);
        match wave {
            Wave::Buckets(buckets) => buckets.into_load(call).release(call),
            merge => drop(merge),
        }
        let unshared = arenas
            .iter_mut()
            .filter_map(|Arena { group, memory, used }| Some((*group, &mut Arc::get_mut(memory)?[..*used])));
        call.free_pages(unshared.collect());
    }
}

impl Wave {
    /// The name of the phase that makes the wave's pieces.
    pub fn phase(&self) -> &'static str {
        match self {
            Self::Buckets(_) => "write",
            Self::Merge(_) | Self::Relay(_) => "merge",
        }
    }

    /// The wave's pieces, in order. If they will be made `in_turn`, a few at a time, a merge spreads every few
    /// neighbours over all nodes. Otherwise each node gets one stretch of them.
    pub fn pieces(&self, call: &Call<'_>, in_turn: bool) -> Vec<RowPiece> {
        match self {
            Self::Buckets(buckets) => {
                let piece = |part: &LoadPart| RowPiece {
                    group: part.group,
                    weight: part.bytes as u64,
                    excess: buckets.excess(part),
                };
                buckets.parts.iter().map(piece).collect()
            }
            Self::Merge(rounds) => merged_pieces(call, &rounds.plan, rounds.weights(), in_turn),
            Self::Relay(relay) => merged_pieces(call, &relay.plan, relay.weights(), in_turn),
        }
    }

    /// Hands the rows of a piece to `sink`.
    pub fn produce(
        &self,
        runtime: &Runtime,
        worker: &Worker<'_, '_>,
        piece: usize,
        sink: &mut impl RowSink,
    ) -> Result<()> {
        match self {
            Self::Buckets(buckets) => buckets.produce(runtime, worker, &buckets.parts[piece], sink),
            Self::Merge(rounds) => rounds.produce(runtime, worker, piece, sink),
            Self::Relay(relay) => relay.produce(piece, sink),
        }
    }
}

/// Pieces of these `weights`, which any node can make. See [`Wave::pieces`] for `in_turn`.
fn merged_pieces(call: &Call<'_>, plan: &MemoryPlan, weights: Vec<u64>, in_turn: bool) -> Vec<RowPiece> {
    let period = if in_turn { call.workers() } else { weights.len() };
    let homes = call.spread(period);
    let piece = |(number, weight): (usize, u64)| {
        // Only a long row makes a piece much heavier than planned.
        let long_row = (weight as usize).saturating_sub(plan.largest_piece());
        RowPiece {
            group: group_at(&homes, number % period),
            weight,
            excess: plan.excess(MERGED_COPIES * long_row),
        }
    };
    weights.into_iter().enumerate().map(piece).collect()
}
