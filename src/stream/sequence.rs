//! A sorted sequence as its consumers see it: waves of pieces, which workers make at once and in any order.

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
    /// What they take as lines, each with a one-byte end.
    #[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only lines are written at offsets"))]
    pub weight: u64,
    /// The memory that making them takes beyond a workspace, which comes from the overdraft.
    pub excess: usize,
}

/// One wave of pieces.
pub(crate) enum Wave {
    /// A load whose buckets are all there is.
    Buckets(Buckets),
    Merge(Rounds),
    Relay(Relay),
}

/// A group, memory of its node that holds runs, and how much of that they use.
pub(super) type Arena = (usize, Arc<Buffer<u8>>, usize);

pub(crate) struct Sequence {
    wave: Wave,
    /// For a merge: its runs, and the memory that holds some of those.
    supplies: Vec<Box<dyn Supply>>,
    pub(super) arenas: Vec<Arena>,
    /// The part of the memory budget that is known to be unused.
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

    /// Frees its memory with all workers.
    #[cfg(feature = "cli")]
    pub fn release(self, call: &Call<'_>) {
        let Self { wave, supplies, mut arenas, .. } = self;
        drop(supplies);
        match wave {
            Wave::Buckets(buckets) => buckets.into_load(call).release(call),
            merge => drop(merge),
        }
        call.free_pages(
            arenas
                .iter_mut()
                .filter_map(|(group, arena, used)| Some((*group, &mut Arc::get_mut(arena)?[..*used])))
                .collect(),
        );
    }
}

impl Wave {
    /// The name of the phase that makes its pieces.
    pub fn phase(&self) -> &'static str {
        match self {
            Self::Buckets(_) => "write",
            Self::Merge(_) | Self::Relay(_) => "merge",
        }
    }

    /// Its pieces. If they will be made `in_turn`, neighbours go to different nodes.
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

/// Pieces of these `weights` that any node can make.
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
