//! The one pass that puts a load's records into buckets.
//!
//! Each node's share is cut into *stripes* that fit the cache. A task copies a stripe aside, finds each
//! record's bucket, and writes the records back over the stripe, bucket by bucket. So a bucket is one
//! *fragment* of each stripe, in input order, and the pass needs no memory but a table of the fragments.

use std::ops::Range;
use std::sync::OnceLock;

use super::bench::{Bench, Workspaces};
use super::bytes::Bytes;
use super::load::{Load, Share};
use super::records::{Format, Frames, find_lines, gather};
use super::sample::{Sample, weight};
use super::tally::{self, CountedLine, Tallied, Tally};
use crate::keys::Span;
use crate::keys::simd::Backend;
use crate::memory::Buffer;
use crate::runtime::{Call, PerWorker, share};
use crate::sort::in_cache::grow;
use crate::sort::ps5::{Bucket, Classifier};
use crate::tuning::PARTS_PER_WORKER;

use crate::{Result, Runtime};

pub(super) struct Stripe {
    pub range: Range<usize>,
    pub crlf: bool,
    /// It is one record, of any length, and does not move.
    pub lone: bool,
}

/// One node's share of a load, in buckets.
pub(super) struct Distribution {
    pub share: Share,
    pub stripes: Vec<Stripe>,
    pub buckets: Vec<Bucket>,
    /// For each stripe, where in it each bucket's fragment starts, and its end. In a lone stripe the unit
    /// is the record. It is empty if there is one bucket.
    table: Buffer<u32>,
    /// The size of the tables that count its lines, if any do, and the lines that they took from the stripes.
    slots: Option<usize>,
    pub tallied: Vec<Tallied>,
    /// Each bucket's bytes and records.
    pub totals: Vec<[usize; 2]>,
    /// See [`Sample`].
    pub growth: f64,
}

impl Distribution {
    #[inline(always)]
    pub fn fragment(&self, stripe: usize, bucket: usize) -> Range<usize> {
        let Stripe { range, lone, .. } = &self.stripes[stripe];
        let Some(&[start, end]) = self.entries(stripe, bucket).first_chunk() else { return range.clone() };
        let unit = if *lone { range.len() } else { 1 };
        range.start + start as usize * unit..range.start + end as usize * unit
    }

    pub fn counted(&self, bucket: usize) -> impl Iterator<Item = &CountedLine> {
        self.tallied.iter().flat_map(move |tallied| tallied.of(bucket))
    }

    /// The table from a fragment's start on.
    #[inline(always)]
    pub fn entries(&self, stripe: usize, bucket: usize) -> &[u32] {
        self.table.get(stripe * (self.buckets.len() + 1) + bucket..).unwrap_or_default()
    }
}

/// What one worker has found in a pass.
#[derive(Default)]
struct Notes {
    /// For each distribution, each bucket's bytes and records.
    totals: Vec<Vec<[usize; 2]>>,
    /// With the distribution that it counts for, and that one's group.
    tally: Option<(usize, usize, Tally)>,
}

/// What the tasks of one pass share.
struct Pass<'a> {
    format: &'a dyn Format,
    bare_end: Option<u8>,
    backend: Backend,
}

/// Distributes each node's share of `load`. With a `limit`, only that many of the least rows need
/// buckets of a good size.
pub(super) fn distribute(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    load: &mut Load,
    limit: Option<usize>,
) -> Result<Vec<Distribution>> {
    let settings = &runtime.settings;
    let Workspaces { plan, benches, .. } = workspaces;
    let (total, shares) = (load.bytes(), load.share_out(call, plan.granule())?);
    let most = if settings.algorithm.distributes() { usize::MAX } else { 1 };
    let samples: Vec<OnceLock<Sample>> = shares.iter().map(|_| OnceLock::new()).collect();
    let tasks = shares.into_iter().zip(&samples).map(|(share, sample)| (share.group, (share, sample)));
    let planned = call.map("sample", 0, tasks, |worker, (own, sample)| {
        let workers = share(call.workers(), own.bytes(), total).max(1);
        let drawn = Sample::draw(load, &own, plan, &settings.tuning, workers, most)?;
        let sample = sample.get_or_init(|| drawn);
        let mut keys = if sample.aim > 1 { sample.sorted(settings.backend) } else { Vec::new() };
        let (all, rows) = (keys.len(), sample.rows_per_byte * own.bytes() as f64);

        let slots =
            load.bare_end().and_then(|_| tally::slots_for(&keys, rows as usize / workers, plan.workspace));
        // Keys past the sample's end share its last bucket, and reach that in one step.
        keys.truncate(
            limit.map_or(all, |limit| (4.0 * limit as f64 / rows * all as f64) as usize).saturating_add(32),
        );
        let classifier = (!keys.is_empty())
            .then(|| Classifier::new(&keys, 0, (sample.aim * keys.len()).div_ceil(all).max(2)));
        worker.count(|counters| counters.parallel_steps += u64::from(classifier.is_some()));

        let stripe_bytes = if most == 1 {
            sample.stripe_bytes.min(own.bytes().div_ceil(workers * PARTS_PER_WORKER))
        } else {
            sample.stripe_bytes
        };
        let cut = |text: &super::load::Text| {
            let crlf = text.crlf;
            load.stripes(text, stripe_bytes)
                .map(move |(range, lone)| Stripe { range, crlf, lone })
                .collect::<Vec<_>>()
        };
        let stripes: Vec<Stripe> = own.texts.iter().flat_map(cut).collect();
        let buckets =
            classifier.as_ref().map_or(vec![Bucket::default()], |classifier| classifier.buckets().to_vec());
        let table = Buffer::new(if classifier.is_some() { stripes.len() * (buckets.len() + 1) } else { 0 })?;
        call.place(&table, 0..table.len(), own.group);
        Ok((
            Distribution {
                share: own,
                stripes,
                buckets,
                table,
                slots,
                tallied: Vec::new(),
                totals: Vec::new(),
                growth: sample.growth,
            },
            classifier,
        ))
    })?;
    let (mut distributions, classifiers): (Vec<_>, Vec<_>) = planned.into_iter().unzip();

    let lone_buckets = find_lone_buckets(call, workspaces, load, &distributions, &classifiers)?;
    let mut lone_buckets = lone_buckets.into_iter();
    let pass = Pass { format: &*load.format, bare_end: load.bare_end(), backend: settings.backend };
    let mut tasks = Vec::new();
    for (number, (Distribution { share, stripes, buckets, table, slots, .. }, classifier)) in
        distributions.iter_mut().zip(&classifiers).enumerate()
    {
        let mut rows = table.chunks_mut(buckets.len() + 1);
        tasks.extend(stripes.iter().map(|stripe| {
            (
                share.group,
                (
                    number,
                    classifier.as_ref(),
                    stripe,
                    stripe.lone.then(|| lone_buckets.next().expect("a bucket for each lone stripe")),
                    rows.next().unwrap_or_default(),
                    slots.map(|slots| (share.group, slots)),
                ),
            )
        }));
    }
    // Texts need not lie in the space in their order.
    tasks.sort_by_key(|(_, task)| task.2.range.start);
    let (mut free, mut at) = (&mut load.space[..], 0);
    let tasks = tasks.into_iter().filter_map(|(group, task)| {
        let Range { start, end } = task.2.range;
        let gap = start - std::mem::replace(&mut at, end);
        Some((group, (task, &mut free.split_off_mut(..gap + end - start)?[gap..])))
    });
    let notes = PerWorker::<Notes>::new(call.workers());
    let phase = if limit.is_some() { "select" } else { "distribute" };
    call.map(
        phase,
        total,
        tasks,
        |worker, ((number, classifier, stripe, lone_bucket, table, slots), text)| {
            let (bench, Notes { totals, tally }) = (&mut *benches.of(worker), &mut *notes.of(worker));
            grow(totals, number + 1);
            grow(&mut totals[number], table.len().max(2) - 1);
            if let Some(bucket) = lone_bucket {
                table.iter_mut().skip(bucket + 1).for_each(|end| *end = 1);
                add(&mut totals[number][bucket], [text.len(), 1]);
            } else {
                if let Some((group, slots)) = slots
                    && group == worker.group
                    && tally.is_none()
                {
                    *tally = Some((number, group, Tally::new(slots)?));
                }
                let tally = tally.as_mut().filter(|tally| tally.0 == number).map(|tally| &mut tally.2);
                pass.scatter(bench, classifier, tally, text, stripe.crlf, table)?;
                totals[number]
                    .iter_mut()
                    .zip(&bench.counts)
                    .for_each(|(total, count)| add(total, count.map(|count| count as usize)));
            }
            worker.advance(text.len());
            Ok(())
        },
    )?;
    let mut notes: Vec<Notes> = notes.all().map(|mut notes| std::mem::take(&mut *notes)).collect();
    let tallies = notes.iter_mut().filter_map(|Notes { totals, tally }| {
        tally.take().map(|(number, group, tally)| (group, (number, tally, &mut totals[number])))
    });
    let tallied = call.map("count", 0, tallies, |worker, (number, tally, totals)| {
        let tallied = tally.finish(settings.backend, classifiers[number].as_ref().expect("a sample"), totals);
        worker.count(|counters| counters.repeats += tallied.repeats);
        Ok((number, tallied))
    })?;
    tallied.into_iter().for_each(|(number, tallied)| distributions[number].tallied.push(tallied));
    let tasks = distributions
        .iter_mut()
        .zip(classifiers)
        .enumerate()
        .map(|(number, task)| (task.0.share.group, (number, task)));
    call.map("count", 0, tasks, |_, (number, (distribution, _classifier))| {
        distribution.totals = vec![[0; 2]; distribution.buckets.len()];
        for own in notes.iter().filter_map(|notes| notes.totals.get(number)) {
            distribution.totals.iter_mut().zip(own).for_each(|(total, &count)| add(total, count));
        }
        Ok(())
    })?;
    Ok(distributions)
}

/// The bucket of each lone stripe's record, in the stripes' order.
fn find_lone_buckets(
    call: &Call<'_>,
    Workspaces { plan, benches, overdraft }: &Workspaces,
    load: &Load,
    distributions: &[Distribution],
    classifiers: &[Option<Classifier<'_>>],
) -> Result<Vec<usize>> {
    let is_bare = load.bare_end().is_some();
    let tasks = distributions.iter().zip(classifiers).flat_map(|(distribution, classifier)| {
        let lone = distribution.stripes.iter().filter(|stripe| stripe.lone);
        lone.map(move |stripe| (distribution.share.group, (stripe, classifier, distribution.growth)))
    });
    call.map("distribute", 0, tasks, |worker, (Stripe { range, crlf, .. }, classifier, growth)| {
        let bucket_of =
            |key: &[u8]| classifier.as_ref().map_or(0, |classifier| classifier.bucket_of(key).into());
        let text = &load.space.padded()[range.start..];
        if is_bare {
            return Ok(bucket_of(&text[..range.len() - 1]));
        }
        let _excess = overdraft.take(plan.excess(weight(range.len(), 1.0, growth)));
        benches
            .of(worker)
            .with_row(plan, &*load.format, (text, range.len()), *crlf, |row| Ok(bucket_of(row.key())))
    })
}

fn add(total: &mut [usize; 2], [bytes, rows]: [usize; 2]) {
    *total = [total[0] + bytes, total[1] + rows];
}

impl Distribution {
    /// The workspace that a bucket takes.
    pub fn weight(&self, bucket: usize) -> usize {
        let [bytes, rows] = self.totals[bucket];
        weight(bytes, rows as f64, self.growth)
    }
}

impl Pass<'_> {
    /// The number of a stripe's records. They are framed, so that a bad one is found before anything is written.
    fn count(&self, stripe: &[u8], crlf: bool, text: &mut Bytes, frames: &mut Frames) -> Result<usize> {
        if let Some(end) = self.bare_end {
            return Ok(memchr::memchr_iter(end, stripe).count());
        }
        text.clear();
        text.push(stripe)?;
        let (mut at, mut count) = (0, 0);
        while at < text.len() {
            frames.clear();
            at = self.format.frame(text.padded(), at..text.len(), crlf, frames)?;
            count += frames.keys.len();
        }
        Ok(count)
    }

    /// Orders a stripe's records by bucket, stably, but for those that `tally` takes.
    /// Fills its row of the table, and the bench's counts.
    fn scatter(
        &self,
        bench: &mut Bench,
        classifier: Option<&Classifier<'_>>,
        tally: Option<&mut Tally>,
        stripe: &mut [u8],
        crlf: bool,
        table: &mut [u32],
    ) -> Result<()> {
        let Bench { text, records, frames, buckets, ordered, counts, .. } = bench;
        counts.clear();
        let Some(classifier) = classifier else {
            counts.push([stripe.len() as u32, self.count(stripe, crlf, text, frames)? as u32]);
            return Ok(());
        };
        text.clear();
        text.push(stripe)?;
        records.clear();
        buckets.clear();
        if let Some(end) = self.bare_end {
            find_lines(self.backend, text, 0..text.len(), end, records);
            if let Some(tally) = tally {
                tally.absorb(self.backend, text.padded(), records);
            }
            classifier.classify_spans(self.backend, text.padded(), records, buckets);
        } else {
            let mut at = 0;
            while at < text.len() {
                frames.clear();
                at = self.format.frame(text.padded(), at..text.len(), crlf, frames)?;
                classifier.classify_spans(self.backend, frames.bytes.padded(), &frames.keys, buckets);
                records.extend_from_slice(&frames.records);
            }
        }

        // A counting sort of the spans. Copying the records in that order then writes one stream.
        counts.resize(table.len() - 1, [0; 2]);
        for (&bucket, record) in buckets.iter().zip(&*records) {
            let [bytes, rows] = &mut counts[usize::from(bucket)];
            (*bytes, *rows) = (*bytes + record.len + 1, *rows + 1);
        }
        let mut first = 0;
        for (next, &[_, rows]) in table.iter_mut().zip(&*counts) {
            (*next, first) = (first, first + rows);
        }
        grow(ordered, records.len());
        for (&bucket, &record) in buckets.iter().zip(&*records) {
            let next = &mut table[usize::from(bucket)];
            ordered[std::mem::replace(next, *next + 1) as usize] = record;
        }
        table[0] = 0;
        (0..counts.len()).for_each(|bucket| table[bucket + 1] = table[bucket] + counts[bucket][0]);
        let ordered: &[Span] = &ordered[..records.len()];
        gather(self.backend, text.padded(), ordered.iter().copied(), stripe, table[counts.len()] as usize);
        Ok(())
    }
}
