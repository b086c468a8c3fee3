//! Where a parallel step keeps its slots.

use super::distribute::Step;
use super::distribution::{Distribution, Part};
use super::relocate::Relocation;
use crate::Result;
use crate::context::{Context, Sink};
use crate::keys::Rec;
use crate::runtime::{Scratch, Segment, group_at};

pub(super) enum Home<'c> {
    /// The segment's range of the final output, which is free until the runs are merged. Nothing
    /// has to move.
    Output,
    /// The sink that the buckets are sorted into. Each bucket's blocks first move to its own range.
    Sink(Relocation<'c>),
    /// Fresh memory, whose address does not change.
    Arena(Scratch<'c, Rec>),
}

/// One segment of a sort, and where its records go.
pub(super) struct Way<'c> {
    pub segment: &'c Segment,
    pub sink: &'c dyn Sink,
    /// What the sinks of all segments will be merged into, if there are several.
    pub merged: Option<&'c dyn Sink>,
    /// If the segment is all of the input and lies on one node: which groups take which of its positions.
    pub relief: Option<&'c [Segment]>,
}

impl Way<'_> {
    /// The group that works on `part`.
    pub fn group_of(&self, part: &Part) -> usize {
        self.relief.map_or(self.segment.group, |homes| group_at(homes, part.at))
    }
}

impl<'c> Home<'c> {
    /// The home for the slots of `part`, and those slots.
    pub fn choose(
        context: &Context<'c>,
        way: &Way<'_>,
        part: &Part,
        step: &Step<'_>,
    ) -> Result<(Self, *mut [Rec])> {
        let call = context.call;
        let Segment { range, group } = way.segment;
        if let Some(homes) = way.relief.filter(|_| part.origin.is_none()) {
            return Ok(Self::in_arena(call.spread_scratch(homes, 1)?));
        }
        // The sinks and the output are free only during a segment's first step.
        let storage = |sink: &dyn Sink| sink.storage().filter(|_| part.origin.is_none());
        if let Some(output) = way.merged.and_then(storage) {
            let start = output.cast::<Rec>().wrapping_add(range.start);
            if call.is_near(start.addr()..start.wrapping_add(range.len()).addr(), *group) {
                return Ok((Self::Output, std::ptr::slice_from_raw_parts_mut(start, range.len())));
            }
        }
        if let Some(slots) = storage(way.sink) {
            let buckets = step.classifier.buckets().len();
            let parts = Distribution::parts_bound(buckets, part.len, context.tuning.local_keys);
            return Ok((Self::Sink(Relocation::new(call, *group, part.len, step.block, parts)?), slots));
        }
        Ok(Self::in_arena(call.scratch(part.len, way.group_of(part))?))
    }

    fn in_arena(mut arena: Scratch<'c, Rec>) -> (Self, *mut [Rec]) {
        let slots = std::ptr::from_mut(&mut *arena);
        (Self::Arena(arena), slots)
    }

    /// The sink whose memory the slots are.
    pub fn overwritten<'w>(&self, way: &Way<'w>) -> Option<&'w dyn Sink> {
        match self {
            Self::Output => way.merged,
            Self::Sink(_) => Some(way.sink),
            Self::Arena(_) => None,
        }
    }

    pub fn relocation(&self) -> Option<&Relocation<'c>> {
        if let Self::Sink(relocation) = self { Some(relocation) } else { None }
    }

    pub fn relocation_mut(&mut self) -> Option<&mut Relocation<'c>> {
        if let Self::Sink(relocation) = self { Some(relocation) } else { None }
    }
}
