//! The one pass that puts a load's records into buckets.
//!
//! Each node's share is cut into stripes that fit the cache, and each stripe is [ordered by bucket](super::scatter) in
//! its place. So a bucket is one fragment of each stripe, in input order, and the pass needs no memory but a
//! [table](crate::sort::fragments::FragmentTable) of the fragments.

use std::ops::Range;

use super::distribution::{Distribution, Stripe, TableRow};
use super::sample::{Sample, footprint};
use super::scatter::{Framing, Scatterer};
use super::tally::{self, Tally};
use super::texts::{Load, Share};
use super::totals::Totals;
use super::workspace::Workspaces;
use crate::runtime::{Call, PerWorker, Worker, share as proportion};
use crate::sort::in_cache::grow;
use crate::sort::ps5::{Bucket, Classifier};
use crate::tuning::PARTS_PER_WORKER;
use crate::tuning::stream::{LIMIT_EXTRA_KEYS, LIMIT_MARGIN, RUN_GROWTH};
use crate::{Result, Runtime};

/// Divides `load` into shares, and distributes each.
///
/// With a `limit`, only that many of the least rows need buckets of a good size. `room` is the bytes that the shares'
/// runs may take, if they are to stay in memory. If they would take more, the shares are pooled into one.
pub(crate) fn distribute(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    load: &mut Load,
    limit: Option<usize>,
    room: Option<usize>,
) -> Result<Vec<Distribution>> {
    let distributor = Distributor { runtime, call, workspaces, limit, load_bytes: load.bytes() };
    let shares = load.share_out(call, workspaces.plan.granule())?;
    let shares = distributor.pool_if_short(load, shares, room)?;
    let samples = distributor.draw_samples(load, &shares)?;
    let (mut distributions, guides) = distributor.lay_out(load, shares, &samples)?;
    let lone_buckets = distributor.find_lone_buckets(load, &distributions, &guides)?;
    let mut notes = distributor.scatter_stripes(load, &mut distributions, &guides, lone_buckets)?;
    load.format.end_first_reading();
    distributor.list_counted_lines(&mut distributions, &guides, &mut notes)?;
    distributor.add_up(&mut distributions, guides, &notes)?;
    Ok(distributions)
}

/// What each stage of [`distribute`] needs.
struct Distributor<'a> {
    runtime: &'a Runtime,
    call: &'a Call<'a>,
    workspaces: &'a Workspaces,
    limit: Option<usize>,
    load_bytes: usize,
}

/// How one share's records find their buckets.
struct Guide<'s> {
    /// None if there is one bucket.
    classifier: Option<Classifier<'s>>,
    /// The slots in each worker's tally, if the share's lines are worth counting.
    tally_slots: Option<usize>,
}

/// The work on one stripe.
struct StripeTask<'a> {
    /// The index of the stripe's share.
    share: usize,
    /// For a lone stripe, its record's bucket.
    lone_bucket: Option<usize>,
    table_row: TableRow<'a>,
}

/// What one worker has found in its stripes.
#[derive(Default)]
struct Notes {
    /// By share, and then by bucket.
    totals: Vec<Vec<Totals>>,
    counting: Option<Counting>,
}

/// A worker's tally, which counts the lines of one share only.
struct Counting {
    /// The index of that share.
    share: usize,
    tally: Tally,
}

impl Distributor<'_> {
    /// The number of workers that a share can count on.
    fn workers_of(&self, share: &Share) -> usize {
        proportion(self.call.workers(), share.bytes(), self.load_bytes).max(1)
    }

    /// Pools the shares if their runs would pass `room` bytes. A pooled share needs no runs: its buckets are collected
    /// from all nodes, and are the output's pieces.
    fn pool_if_short(&self, load: &Load, shares: Vec<Share>, room: Option<usize>) -> Result<Vec<Share>> {
        let Some(room) = room.filter(|_| shares.len() > 1 && self.runtime.settings.algorithm.distributes())
        else {
            return Ok(shares);
        };
        let tasks = shares.iter().map(|share| (share.group, share));
        let run_bytes = self.call.map("sample", 0, tasks, |_, share| {
            Ok(share.bytes() as f64 * RUN_GROWTH * Sample::of_size(load, share, 1)?.growth.max(1.0))
        })?;
        Ok(if run_bytes.iter().sum::<f64>() > room as f64 { vec![Share::pool(shares)] } else { shares })
    }

    fn draw_samples(&self, load: &Load, shares: &[Share]) -> Result<Vec<Sample>> {
        let settings = &self.runtime.settings;
        let plan = &self.workspaces.plan;
        let most_buckets = if settings.algorithm.distributes() { usize::MAX } else { 1 };
        self.call.map("sample", 0, shares.iter().map(|share| (share.group, share)), |_, share| {
            Sample::draw(load, share, plan, &settings.tuning, self.workers_of(share), most_buckets)
        })
    }

    /// Gives each share its buckets, its stripes, an empty table and its guide.
    fn lay_out<'s>(
        &self,
        load: &Load,
        shares: Vec<Share>,
        samples: &'s [Sample],
    ) -> Result<(Vec<Distribution>, Vec<Guide<'s>>)> {
        let tasks = shares.into_iter().zip(samples).map(|(share, sample)| (share.group, (share, sample)));
        let laid_out = self.call.map("sample", 0, tasks, |worker, (share, sample)| {
            let guide = self.guide(load, &share, sample);
            worker.count(|counters| counters.parallel_steps += u64::from(guide.classifier.is_some()));
            let stripes = self.cut_stripes(load, &share, sample);
            let buckets = match &guide.classifier {
                Some(classifier) => classifier.buckets().to_vec(),
                None => vec![Bucket::default()],
            };
            Ok((Distribution::new(self.call, share, stripes, buckets, sample.growth)?, guide))
        })?;
        Ok(laid_out.into_iter().unzip())
    }

    fn guide<'s>(&self, load: &Load, share: &Share, sample: &'s Sample) -> Guide<'s> {
        let mut keys = if sample.aim > 1 { sample.sorted(self.runtime.settings.backend) } else { Vec::new() };
        let sampled = keys.len();
        let rows = sample.rows_per_byte * share.bytes() as f64;
        let rows_per_worker = rows as usize / self.workers_of(share);
        let tally_slots = load
            .bare_end()
            .and_then(|_| tally::slots_for(&keys, rows_per_worker, self.workspaces.plan.workspace));
        // Under a limit, only the least sampled keys are kept. All greater keys then fall into the last bucket, which
        // the classifier finds quickly, and which is not sorted unless the sample has misled.
        let wanted = self
            .limit
            .map_or(sampled, |limit| (LIMIT_MARGIN * limit as f64 / rows * sampled as f64) as usize);
        keys.truncate(wanted.saturating_add(LIMIT_EXTRA_KEYS));
        let classifier = (!keys.is_empty())
            .then(|| Classifier::new(&keys, 0, (sample.aim * keys.len()).div_ceil(sampled).max(2)));
        Guide { classifier, tally_slots }
    }

    fn cut_stripes(&self, load: &Load, share: &Share, sample: &Sample) -> Vec<Stripe> {
        let mut bytes = sample.stripe_bytes;
        if !self.runtime.settings.algorithm.distributes() {
            // The only bucket will be cut into parts between stripes, so each worker needs several stripes.
            bytes = bytes.min(share.bytes().div_ceil(self.workers_of(share) * PARTS_PER_WORKER));
        }
        let mut stripes = Vec::new();
        for (number, text) in share.texts.iter().enumerate() {
            let group = share.holder(number);
            let stripe = |(range, lone)| Stripe { range, group, crlf: text.crlf, lone };
            stripes.extend(load.stripes(text, bytes).map(stripe));
        }
        stripes
    }

    /// The bucket of each lone stripe's record, in the stripes' order.
    fn find_lone_buckets(
        &self,
        load: &Load,
        distributions: &[Distribution],
        guides: &[Guide<'_>],
    ) -> Result<Vec<usize>> {
        let Workspaces { plan, each, overdraft } = self.workspaces;
        let is_bare = load.bare_end().is_some();
        let tasks = distributions.iter().zip(guides).flat_map(|(distribution, guide)| {
            let lone = distribution.stripes().iter().filter(|stripe| stripe.lone);
            lone.map(move |stripe| (stripe.group, (stripe, guide, distribution.growth)))
        });
        self.call.map("distribute", 0, tasks, |worker, (Stripe { range, crlf, .. }, guide, growth)| {
            let bucket_of = |key: &[u8]| {
                guide.classifier.as_ref().map_or(0, |classifier| classifier.bucket_of(key).into())
            };
            if is_bare {
                return Ok(bucket_of(&load.space[range.start..range.end - 1]));
            }
            let _excess = overdraft.take(plan.excess(footprint(range.len(), 1.0, growth)));
            let first_at = Some(range.start);
            each.of(worker)
                .with_row(plan, load, range.clone(), *crlf, first_at, |row| Ok(bucket_of(row.key())))
        })
    }

    /// Orders every stripe by bucket, and fills the tables. Returns each worker's notes.
    fn scatter_stripes(
        &self,
        load: &mut Load,
        distributions: &mut [Distribution],
        guides: &[Guide<'_>],
        lone_buckets: Vec<usize>,
    ) -> Result<Vec<Notes>> {
        let mut lone_buckets = lone_buckets.into_iter();
        let mut tasks = Vec::new();
        for (share, distribution) in distributions.iter_mut().enumerate() {
            for table_row in distribution.table_rows() {
                let lone_bucket = if table_row.stripe().lone { lone_buckets.next() } else { None };
                tasks.push(StripeTask { share, lone_bucket, table_row });
            }
        }
        // Each task's bytes are split off the front of the space, where the texts need not lie in their order.
        tasks.sort_by_key(|task| task.table_row.stripe().range.start);
        let backend = self.runtime.settings.backend;
        let scatterer = Scatterer { format: &*load.format, bare_end: load.bare_end(), backend };
        let mut rest = &mut load.space[..];
        let mut rest_start = 0;
        let tasks = tasks.into_iter().filter_map(|task| {
            let stripe = task.table_row.stripe();
            let Range { start, end } = stripe.range;
            let gap = start - std::mem::replace(&mut rest_start, end);
            let text = &mut rest.split_off_mut(..gap + end - start)?[gap..];
            Some((stripe.group, (task, text)))
        });
        let notes = PerWorker::<Notes>::new(self.call.workers());
        let phase = if self.limit.is_some() { "select" } else { "distribute" };
        self.call.map(phase, self.load_bytes, tasks, |worker, (task, text)| {
            worker.advance(text.len());
            self.scatter_stripe(worker, &scatterer, &guides[task.share], task, text, &mut notes.of(worker))
        })?;
        Ok(notes.all().map(|mut notes| std::mem::take(&mut *notes)).collect())
    }

    /// Orders one stripe, whose bytes are `text`, and adds what it holds to the worker's `notes`.
    fn scatter_stripe(
        &self,
        worker: &Worker<'_, '_>,
        scatterer: &Scatterer<'_>,
        guide: &Guide<'_>,
        StripeTask { share, lone_bucket, table_row }: StripeTask<'_>,
        text: &mut [u8],
        notes: &mut Notes,
    ) -> Result<()> {
        let stripe = table_row.stripe();
        grow(&mut notes.totals, share + 1);
        let totals = &mut notes.totals[share];
        grow(totals, table_row.buckets());
        if let Some(bucket) = lone_bucket {
            totals[bucket] += Totals { bytes: text.len(), rows: 1 };
            return table_row.fill(|starts| {
                starts[bucket + 1..].fill(1);
                Ok(())
            });
        }
        // A worker makes one tally at most, and only for a stripe of its own node.
        if let Some(slots) = guide.tally_slots
            && stripe.group == worker.group
            && notes.counting.is_none()
        {
            notes.counting = Some(Counting { share, tally: Tally::new(slots)? });
        }
        let counting = notes.counting.as_mut().filter(|counting| counting.share == share);
        let tally = counting.map(|counting| &mut counting.tally);
        let workspace = &mut *self.workspaces.each.of(worker);
        let framing = Framing { crlf: stripe.crlf, first_at: Some(stripe.range.start) };
        let classifier = guide.classifier.as_ref();
        table_row.fill(|starts| scatterer.scatter(workspace, classifier, tally, text, framing, starts))?;
        workspace.add_counts_to(totals);
        Ok(())
    }

    /// Turns each worker's tally into a list by bucket, and gives the list to its share's distribution.
    fn list_counted_lines(
        &self,
        distributions: &mut [Distribution],
        guides: &[Guide<'_>],
        notes: &mut [Notes],
    ) -> Result<()> {
        let tasks = notes.iter_mut().filter_map(|Notes { totals, counting }| {
            let Counting { share, tally } = counting.take()?;
            Some((distributions[share].share.group, (share, tally, &mut totals[share])))
        });
        let lists = self.call.map("count", 0, tasks, |worker, (share, tally, totals)| {
            let classifier = guides[share].classifier.as_ref().expect("a sample");
            let list = tally.finish(self.runtime.settings.backend, classifier, totals);
            worker.count(|counters| counters.repeats += list.repeats);
            Ok((share, list))
        })?;
        lists.into_iter().for_each(|(share, list)| distributions[share].tallied.push(list));
        Ok(())
    }

    /// Adds up all workers' totals for each share. The same task drops the share's guide, on the node that made it.
    fn add_up(
        &self,
        distributions: &mut [Distribution],
        guides: Vec<Guide<'_>>,
        notes: &[Notes],
    ) -> Result<()> {
        let numbered = distributions.iter_mut().zip(guides).enumerate();
        let tasks = numbered
            .map(|(share, (distribution, guide))| (distribution.share.group, (share, distribution, guide)));
        let added = self.call.map("count", 0, tasks, |_, (share, distribution, _guide)| {
            distribution.totals = vec![Totals::default(); distribution.buckets().len()];
            for of_worker in notes.iter().filter_map(|notes| notes.totals.get(share)) {
                distribution.totals.iter_mut().zip(of_worker).for_each(|(totals, &more)| *totals += more);
            }
            Ok(())
        });
        added.map(drop)
    }
}
