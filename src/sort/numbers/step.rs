//! One round of distribution in place, by all workers or by one: sample, distribute the stripes, and move their blocks.
//!
//! A bucket is its fragment of each stripe in turn, so its rows keep their order. A fragment's blocks move to the slots
//! that lie wholly among its own final rows. All fit but at most one, which is set aside. So each fragment can then be
//! *assembled* without regard to any other.
//!
//! ```text
//! slots:        |        |        |        |        |
//! a fragment:        [   | first  | second |      ]       the third block is set aside, and the rest is in its buffer
//! ```

#![allow(unsafe_code)]

use std::ops::Range;

use super::RowSort;
use super::classifier::Classifier;
use super::crew::Crew;
use super::key::Key;
use super::ranking::Ranker;
use super::rows::Part;
use super::stripe::{RowStripe, Shape};
use crate::random::Random;
use crate::runtime::{Reservation, Scratch, Segment, Worker, cut, group_at, share};
use crate::sort::chains::{self, Chains, Slots};
use crate::tuning::numbers::SHARED_BUCKETS_PER_WORKER;
use crate::tuning::numbers::*;
use crate::tuning::{RELOCATED_SLOTS_PER_TASK, SUMMED_BUCKETS_PER_TASK};

/// An assembled bucket, or some fragments of a bucket of equal keys.
pub(super) struct Bucket<'s, const N: usize> {
    pub part: Part<'s, N>,
    /// All its keys are equal.
    pub is_equal: bool,
}

/// Does a first step with all workers. Each bucket is assembled on the node that holds its rows, and `finish` gets it
/// while it is in cache. False if the call was interrupted before any bucket was made.
///
/// The `homes` say which group's memory holds which rows. They lie end to end, and cover the part.
pub(super) fn in_parallel<'s, const N: usize>(
    part: Part<'s, N>,
    homes: &[Segment],
    finish: impl Fn(&Worker<'_, '_>, Bucket<'s, N>) + Sync,
) -> bool {
    let sort = part.sort();
    let call = sort.call;
    let rows = part.rows();
    let covered = homes.iter().try_fold(0, |end, Segment { range, .. }| {
        (range.start == end && end <= range.end).then_some(range.end)
    });
    assert!(covered.is_some_and(|end| end >= rows.end), "each row has one home");
    let input = Input { rows, homes, depth: 0 };
    // SAFETY: the part is consumed, and the tasks below assemble every fragment.
    let Some(step) = (unsafe { Step::run(sort, Crew::All(call), &input) }) else { return false };
    call.report(|stats| stats.counters.parallel_steps += 1);

    let buckets = step.is_equal.len();
    let stripes = step.stripes.len();
    // A frequent key may have most of the rows, so all workers share such a bucket.
    let large = input.rows.len() / (SHARED_BUCKETS_PER_WORKER * call.workers());
    let is_shared = |bucket: usize| step.is_equal[bucket] && step.rows_of(bucket, 0..stripes).len() > large;
    let shared = (0..buckets).filter(|&bucket| is_shared(bucket));
    let tasks = shared
        .flat_map(|bucket| (0..stripes).map(move |stripe| (bucket, stripe..stripe + 1)))
        .chain((0..buckets).filter(|&bucket| !is_shared(bucket)).map(|bucket| (bucket, 0..stripes)))
        .filter_map(|(bucket, stripes)| {
            let rows = step.rows_of(bucket, stripes.clone());
            (!rows.is_empty()).then(|| (group_at(homes, rows.start.midpoint(rows.end)), (bucket, stripes)))
        });
    let finished = call.map("sort", input.rows.len(), tasks, |worker, (bucket, stripes)| {
        worker.advance(step.rows_of(bucket, stripes.clone()).len());
        // SAFETY: each fragment is in one task.
        finish(worker, unsafe { step.assemble(bucket, stripes) });
        Ok(())
    });
    finished.expect("a committed call runs every task");
    step.release(Crew::All(call), homes);
    true
}

/// Does a further step on the calling worker, which is of `group`. The part has been through `depth` steps. `finish`
/// gets each bucket as it is assembled. False if the call was interrupted before any bucket was made.
pub(super) fn alone<'s, const N: usize>(
    part: Part<'s, N>,
    group: usize,
    depth: usize,
    mut finish: impl FnMut(Bucket<'s, N>),
) -> bool {
    let homes = [Segment { range: part.rows(), group }];
    let input = Input { rows: part.rows(), homes: &homes, depth };
    // SAFETY: the part is consumed, and the loop below assembles every fragment. Unwinding would abort the process.
    let Some(step) = (unsafe { Step::run(part.sort(), Crew::One, &input) }) else { return false };
    for bucket in 0..step.is_equal.len() {
        // SAFETY: this is the one time for each bucket.
        finish(unsafe { step.assemble(bucket, 0..step.stripes.len()) });
    }
    true
}

/// The rows that a step distributes.
struct Input<'a> {
    rows: Range<usize>,
    /// Which group's memory holds which of all rows.
    homes: &'a [Segment],
    /// The steps that these rows have been through.
    depth: usize,
}

/// A step whose blocks have moved. The rows are whole again once each fragment has been assembled.
struct Step<'a, const N: usize> {
    sort: &'a RowSort<'a, N>,
    rows: Range<usize>,
    shape: Shape<'a>,
    is_equal: Vec<bool>,
    stripes: Vec<RowStripe>,
    /// For each bucket and stripe: the first row of the fragment. Then the end of the last.
    starts: Vec<usize>,
    _memory: Reservation<'a>,
}

impl<'a, const N: usize> Step<'a, N> {
    /// None if the call was interrupted. The rows are then whole.
    ///
    /// # Safety
    /// The rows are the crew's, in an [interruptible](crate::runtime::Call::interruptible) call. The caller assembles
    /// each fragment once.
    unsafe fn run(sort: &'a RowSort<'a, N>, crew: Crew<'_>, input: &Input<'_>) -> Option<Self> {
        let call = sort.call;
        let len = input.rows.len();
        let workers = crew.workers().min(len / sort.tuning.stripe_rows).max(1);
        let (buckets, block) = sort.fan_out(len, workers);
        // SAFETY: the caller's promise.
        let classifier = Classifier::new(&unsafe { sample(sort, crew, input, buckets * OVERSAMPLING) }?);
        let is_equal = classifier.is_equal.clone();
        let shape = Shape { columns: sort.rows.columns(), block, buckets: is_equal.len() };

        let stripe_slots = stripes_of(input, block, workers);
        let (memory, mut states) = call.attempt(|| {
            let tables = is_equal.len() * size_of::<[usize; 3]>();
            Ok((
                call.reserve(stripe_slots.len() * (shape.stripe_bytes() + tables))?,
                call.spread_scratch(&stripe_slots, 1)?,
            ))
        })?;
        // SAFETY: the caller's promise.
        let stripes =
            unsafe { distribute(sort, crew, input, (shape, &classifier), &stripe_slots, &mut states) }?;
        let rows = input.rows.clone();
        let mut step = Self { sort, rows, shape, is_equal, stripes, starts: Vec::new(), _memory: memory };
        step.place_fragments(crew);
        step.move_blocks(crew, &stripe_slots, states);
        Some(step)
    }

    /// The final rows of a bucket's fragments of some `stripes`.
    fn rows_of(&self, bucket: usize, stripes: Range<usize>) -> Range<usize> {
        let starts = &self.starts[bucket * self.stripes.len()..];
        starts[stripes.start]..starts[stripes.end]
    }

    /// The slots that lie wholly among a fragment's final rows.
    fn slots_of(&self, bucket: usize, stripe: usize) -> Range<usize> {
        let rows = self.rows_of(bucket, stripe..stripe + 1);
        (rows.start - self.rows.start).div_ceil(self.shape.block)
            ..(rows.end - self.rows.start) / self.shape.block
    }

    /// A bucket that starts past the limit neither moves nor is assembled.
    fn is_wanted(&self, bucket: usize) -> bool {
        self.sort.rows.liberties().limit >= self.rows.end
            || self.rows_of(bucket, 0..0).start < self.sort.rows.liberties().limit
    }

    /// A bucket of identical rows does not move either: its fragments are written anew, from one row each.
    fn is_uniform(&self, bucket: usize) -> bool {
        self.sort.rows.liberties().are_keys && self.is_equal[bucket]
    }

    fn row_at(&self, slot: usize) -> usize {
        self.rows.start + slot * self.shape.block
    }

    /// Fills `starts`.
    fn place_fragments(&mut self, crew: Crew<'_>) {
        let shape = self.shape;
        let stripes = &self.stripes;
        let buckets = self.is_equal.len();
        let lens = move |bucket| stripes.iter().map(move |stripe| stripe.len(shape, bucket));
        let pieces = || self.sort.call.pieces(buckets, SUMMED_BUCKETS_PER_TASK);
        let sums = crew.map("count", 0, pieces(), |_, piece| piece.flat_map(lens).sum::<usize>());

        let mut starts = vec![0; buckets * stripes.len() + 1];
        starts[buckets * stripes.len()] = self.rows.end;
        let mut free = &mut starts[..];
        let mut end = self.rows.start;
        let tasks = pieces().zip(sums).filter_map(|((group, piece), sum)| {
            end += sum;
            Some((group, (free.split_off_mut(..piece.len() * stripes.len())?, piece, end - sum)))
        });
        crew.map("count", 0, tasks, |_, (starts, piece, mut row)| {
            for (start, len) in starts.iter_mut().zip(piece.flat_map(lens)) {
                (*start, row) = (row, row + len);
            }
        });
        self.starts = starts;
    }

    /// Takes each block to a slot of its fragment. `states` holds the bucket of each.
    fn move_blocks(&self, crew: Crew<'_>, stripe_slots: &[Segment], mut states: Scratch<'_, usize>) {
        let tasks = split(&mut states, stripe_slots)
            .enumerate()
            .map(|(number, (owned, states))| (owned.group, (number, owned, states)));
        crew.map("relocate", 0, tasks, |_, (number, owned, states)| {
            let stripe = &self.stripes[number];
            let mut targets: Vec<_> =
                (0..self.is_equal.len()).map(|bucket| self.slots_of(bucket, number)).collect();
            for (state, slot) in states[..stripe.written].iter_mut().zip(owned.range.clone()) {
                let moves = self.is_wanted(*state) && !self.is_uniform(*state);
                let target = targets[*state].next().filter(|_| moves);
                if target.is_none() && moves {
                    // SAFETY: the slot and the spare block are this stripe's.
                    unsafe { stripe.set_aside(self.shape, *state, self.row_at(slot)) };
                }
                *state = chains::state(target.filter(|&target| target != slot));
            }
        });

        let array = |column: &super::Column<'_>| Slots {
            start: column.at(self.rows.start),
            bytes: self.shape.block * column.width(),
        };
        let chains = Chains::new(self.sort.rows.columns().iter().map(array).collect(), &mut states);
        let pieces = stripe_slots.iter().zip(&self.stripes).flat_map(|(owned, stripe)| {
            let written = owned.range.start..owned.range.start + stripe.written;
            cut(written, stripe.written.div_ceil(RELOCATED_SLOTS_PER_TASK)).map(|slots| (owned.group, slots))
        });
        crew.map("relocate", self.rows.len() / self.shape.block, pieces, |report, slots| {
            report(slots.len());
            // SAFETY: the slots are the crew's, and each target is one block's, since no two fragments share a slot.
            unsafe { chains.empty(slots) };
        });
    }

    /// Assembles a bucket's fragments of some `stripes`.
    ///
    /// # Safety
    /// None of them has been assembled, or is being.
    unsafe fn assemble(&self, bucket: usize, stripes: Range<usize>) -> Bucket<'a, N> {
        for stripe in stripes.clone().filter(|_| self.is_wanted(bucket)) {
            let rows = self.rows_of(bucket, stripe..stripe + 1);
            let slots = self.slots_of(bucket, stripe);
            let slots = self.row_at(slots.start)..self.row_at(slots.end);
            // SAFETY: the caller's promise, and `move_blocks` has run. Rows that are their keys are plain numbers.
            unsafe {
                match self.is_uniform(bucket) {
                    true => self.stripes[stripe].fill(self.shape, bucket, rows),
                    false => self.stripes[stripe].assemble(self.shape, bucket, rows.start, slots),
                }
            }
        }
        // SAFETY: the rows are whole now, and no other fragment has any of them. Unwanted rows are plain numbers, which
        // need not be assembled to be whole.
        let part = unsafe { Part::new(self.sort, self.rows_of(bucket, stripes)) };
        Bucket { part, is_equal: self.is_equal[bucket] }
    }

    /// Frees the stripes' memory, each on its node.
    fn release(self, crew: Crew<'_>, homes: &[Segment]) {
        let tasks = self.stripes.into_iter().map(|stripe| (group_at(homes, stripe.rows.start), stripe));
        crew.map("release", 0, tasks, |_, stripe| drop(stripe));
    }
}

/// The sorted keys of `count` rows, one from each of as many equal intervals.
///
/// # Safety
/// The rows are whole, and the crew's.
unsafe fn sample<const N: usize>(
    sort: &RowSort<'_, N>,
    crew: Crew<'_>,
    input: &Input<'_>,
    count: usize,
) -> Option<Vec<Key<N>>> {
    use std::hash::{BuildHasher, RandomState};

    // Only rows that were made to defeat a fixed seed come so deep. The result is the same with any.
    let seed = if input.depth < SEEDED_STEPS { input.depth as u64 } else { RandomState::new().hash_one(()) };
    let (first, len) = (input.rows.start, input.rows.len());
    let count = count.min(len);
    let border = |interval: usize| first + share(len, interval, count);
    let pieces = cut(0..count, count.div_ceil(SAMPLED_PER_TASK))
        .map(|piece| (group_at(input.homes, border(piece.start)), piece));
    let drawn = crew.map("sample", 0, pieces, |_, piece| {
        let mut random = Random::new(seed ^ (border(piece.start) as u64) << 8);
        let rows: Vec<usize> = piece
            .map(|interval| border(interval) + random.below(border(interval + 1) - border(interval)))
            .collect();
        let mut keys = vec![[0; N]; rows.len()];
        for (index, key) in keys.chunks_mut(1).enumerate() {
            rows.get(index + SAMPLED_AHEAD).inspect(|&&row| sort.prefetch(row..row + 1));
            // SAFETY: the rows are whole, and the intervals are this task's.
            unsafe { sort.rows.attempt_keys(sort.call, rows[index], key, input.depth == 0) }?;
        }
        Some(keys)
    });
    let keys = drawn.into_iter().collect::<Option<Vec<_>>>()?.concat();
    sort.call.attempt(|| {
        Ok(Ranker::default().order(sort.backend, &keys)?.iter().map(|&at| keys[at as usize]).collect())
    })
}

/// The slots of each stripe, with the group that holds them. There is about one stripe for each of the `workers`. The
/// last slot may be short.
fn stripes_of(input: &Input<'_>, block: usize, workers: usize) -> Vec<Segment> {
    let Input { rows, homes, .. } = input;
    let mut stripes = Vec::new();
    for home in *homes {
        let [start, end] =
            [home.range.start, home.range.end].map(|row| row.clamp(rows.start, rows.end) - rows.start);
        let staff = |row: usize| share(2 * workers, row, rows.len()).div_ceil(2);
        let slots = cut(start.div_ceil(block)..end.div_ceil(block), staff(end) - staff(start));
        stripes.extend(slots.map(|range| Segment { range, group: home.group }));
    }
    stripes
}

/// Each stripe's slots, with their `states`.
fn split<'s>(
    mut states: &'s mut [usize],
    stripe_slots: &'s [Segment],
) -> impl Iterator<Item = (&'s Segment, &'s mut [usize])> {
    stripe_slots.iter().filter_map(move |owned| Some((owned, states.split_off_mut(..owned.range.len())?)))
}

/// Distributes the stripes, which lie in the `stripe_slots`. None if the call was interrupted; the rows are then whole.
///
/// # Safety
/// As for [`Step::run`].
unsafe fn distribute<const N: usize>(
    sort: &RowSort<'_, N>,
    crew: Crew<'_>,
    input: &Input<'_>,
    (shape, classifier): (Shape<'_>, &Classifier<N>),
    stripe_slots: &[Segment],
    states: &mut [usize],
) -> Option<Vec<RowStripe>> {
    let row_at = |slot: usize| input.rows.end.min(input.rows.start + slot * shape.block);
    let tasks = split(states, stripe_slots).map(|task| (task.0.group, task));
    let stripes = crew.map("distribute", input.rows.len(), tasks, |report, (owned, labels)| {
        // The worker that fills the buffers touches them first, so they lie on its node.
        let mut stripe = sort
            .call
            .attempt(|| RowStripe::new(shape, row_at(owned.range.start)..row_at(owned.range.end)))?;
        // SAFETY: the stripes are disjoint, and each is undone or becomes part of the step.
        unsafe { stripe.distribute(sort, (shape, classifier), input.depth == 0, labels, report) };
        Some(stripe)
    });
    if sort.call.is_interrupted() {
        let tasks = stripes
            .iter()
            .zip(stripe_slots)
            .filter_map(|(stripe, owned)| Some((owned.group, stripe.as_ref()?)));
        // SAFETY: no block has moved.
        crew.map("distribute", 0, tasks, |_, stripe| unsafe { stripe.undo(shape) });
        return None;
    }
    stripes.into_iter().collect()
}
