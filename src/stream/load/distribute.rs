//! The one pass that puts a load's records into buckets.
//!
//! Each node's share is cut into stripes that fit the cache, and each stripe is [ordered by bucket](super::scatter) in
//! its place. So a bucket is one fragment of each stripe, in input order, and the pass needs no memory but a
//! [table](FragmentTable) of the fragments.

use std::ops::Range;

use super::distribution::{Distribution, Stripe};
use super::sample::{Sample, weight};
use super::scatter::{Framing, Scatterer};
use super::tally::{self, Tally};
use super::texts::{Load, Share, Text};
use super::workspace::Workspaces;
use crate::memory::Buffer;
use crate::runtime::{Call, PerWorker, Worker, share};
use crate::sort::fragments::FragmentTable;
use crate::sort::in_cache::grow;
use crate::sort::ps5::{Bucket, Classifier};
use crate::tuning::PARTS_PER_WORKER;
use crate::tuning::stream::RUN_GROWTH;
use crate::{Result, Runtime};

/// Distributes each node's share of `load`. With a `limit`, only that many of the least rows need buckets of a good size.
/// If the shares' runs are to stay in memory, but would pass the `room` there, the shares are pooled into one.
pub(crate) fn distribute(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    load: &mut Load,
    limit: Option<usize>,
    room: Option<usize>,
) -> Result<Vec<Distribution>> {
    let pass = Pass { runtime, call, workspaces, limit, load_bytes: load.bytes() };
    let shares = load.share_out(call, workspaces.plan.granule())?;
    let shares = pass.pool_if_short(load, shares, room)?;
    let samples = pass.draw_samples(load, &shares)?;
    let (mut distributions, guides) = pass.lay_out(load, shares, &samples)?;
    let lone_buckets = pass.find_lone_buckets(load, &distributions, &guides)?;
    let mut notes = pass.scatter_stripes(load, &mut distributions, &guides, lone_buckets)?;
    load.format.end_first_reading();
    pass.list_counted_lines(&mut distributions, &guides, &mut notes)?;
    pass.add_up(&mut distributions, guides, &notes)?;
    Ok(distributions)
}

/// What all steps share.
struct Pass<'a> {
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
    /// The size of the tables that count its lines, if any do.
    tally_slots: Option<usize>,
}

/// The work on one stripe.
struct StripeTask<'a> {
    /// The index of its share.
    share: usize,
    stripe: &'a Stripe,
    /// For a lone stripe, its record's bucket.
    lone_bucket: Option<usize>,
    /// Its row of the share's table.
    row: &'a mut [u32],
}

/// What one worker has found.
#[derive(Default)]
struct Notes {
    /// For each share, each bucket's bytes and records.
    totals: Vec<Vec<[usize; 2]>>,
    /// The table in which it counts lines, and the index of the one share that it counts them for.
    tally: Option<(Tally, usize)>,
}

fn add(total: &mut [usize; 2], [bytes, rows]: [usize; 2]) {
    *total = [total[0] + bytes, total[1] + rows];
}

impl Pass<'_> {
    /// The workers that a share can count on.
    fn workers_of(&self, own: &Share) -> usize {
        share(self.call.workers(), own.bytes(), self.load_bytes).max(1)
    }

    /// A pooled share needs no runs: its buckets are collected from all nodes, and are the output's pieces.
    fn pool_if_short(&self, load: &Load, shares: Vec<Share>, room: Option<usize>) -> Result<Vec<Share>> {
        let Some(room) = room.filter(|_| shares.len() > 1 && self.runtime.settings.algorithm.distributes())
        else {
            return Ok(shares);
        };
        let runs = self.call.map("sample", 0, shares.iter().map(|own| (own.group, own)), |_, own| {
            Ok(own.bytes() as f64 * RUN_GROWTH * Sample::of_size(load, own, 1)?.growth.max(1.0))
        })?;
        Ok(if runs.iter().sum::<f64>() > room as f64 { vec![Share::pool(shares)] } else { shares })
    }

    fn draw_samples(&self, load: &Load, shares: &[Share]) -> Result<Vec<Sample>> {
        let settings = &self.runtime.settings;
        let most_buckets = if settings.algorithm.distributes() { usize::MAX } else { 1 };
        self.call.map("sample", 0, shares.iter().map(|own| (own.group, own)), |_, own| {
            Sample::draw(
                load,
                own,
                &self.workspaces.plan,
                &settings.tuning,
                self.workers_of(own),
                most_buckets,
            )
        })
    }

    /// Gives each share its buckets, its stripes and an empty table.
    fn lay_out<'s>(
        &self,
        load: &Load,
        shares: Vec<Share>,
        samples: &'s [Sample],
    ) -> Result<(Vec<Distribution>, Vec<Guide<'s>>)> {
        let tasks = shares.into_iter().zip(samples).map(|task| (task.0.group, task));
        let laid_out = self.call.map("sample", 0, tasks, |worker, (own, sample)| {
            let guide = self.guide(load, &own, sample);
            worker.count(|counters| counters.parallel_steps += u64::from(guide.classifier.is_some()));
            let stripes = self.cut_stripes(load, &own, sample);
            let buckets =
                guide.classifier.as_ref().map_or(vec![Bucket::default()], |found| found.buckets().to_vec());
            let starts = Buffer::new(stripes.len() * (buckets.len() + 1))?;
            let mut placed = 0;
            for same in stripes.chunk_by(|a, b| a.group == b.group) {
                let rows = placed..placed + same.len() * (buckets.len() + 1);
                placed = rows.end;
                self.call.place(&starts, rows, same[0].group);
            }
            let distribution = Distribution {
                share: own,
                stripes,
                table: FragmentTable::new(starts, buckets.len()),
                buckets,
                tallied: Vec::new(),
                totals: Vec::new(),
                growth: sample.growth,
            };
            Ok((distribution, guide))
        })?;
        Ok(laid_out.into_iter().unzip())
    }

    fn guide<'s>(&self, load: &Load, own: &Share, sample: &'s Sample) -> Guide<'s> {
        let mut keys = if sample.aim > 1 { sample.sorted(self.runtime.settings.backend) } else { Vec::new() };
        let sampled = keys.len();
        let rows = sample.rows_per_byte * own.bytes() as f64;
        let rows_per_worker = rows as usize / self.workers_of(own);
        let tally_slots = load
            .bare_end()
            .and_then(|_| tally::slots_for(&keys, rows_per_worker, self.workspaces.plan.workspace));
        // Keys past the sample's end share its last bucket, and reach that in one step.
        let wanted =
            self.limit.map_or(sampled, |limit| (4.0 * limit as f64 / rows * sampled as f64) as usize);
        keys.truncate(wanted.saturating_add(32));
        let classifier = (!keys.is_empty())
            .then(|| Classifier::new(&keys, 0, (sample.aim * keys.len()).div_ceil(sampled).max(2)));
        Guide { classifier, tally_slots }
    }

    fn cut_stripes(&self, load: &Load, own: &Share, sample: &Sample) -> Vec<Stripe> {
        let mut bytes = sample.stripe_bytes;
        if !self.runtime.settings.algorithm.distributes() {
            // The one bucket is shared out by stripes.
            bytes = bytes.min(own.bytes().div_ceil(self.workers_of(own) * PARTS_PER_WORKER));
        }
        let mut stripes = Vec::new();
        for (number, text @ &Text { crlf, .. }) in own.texts.iter().enumerate() {
            let group = own.holder(number);
            stripes.extend(load.stripes(text, bytes).map(|(range, lone)| Stripe {
                range,
                group,
                crlf,
                lone,
            }));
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
            let lone = distribution.stripes.iter().filter(|stripe| stripe.lone);
            lone.map(move |stripe| (stripe.group, (stripe, guide, distribution.growth)))
        });
        self.call.map("distribute", 0, tasks, |worker, (Stripe { range, crlf, .. }, guide, growth)| {
            let bucket_of =
                |key: &[u8]| guide.classifier.as_ref().map_or(0, |found| found.bucket_of(key).into());
            let text = &load.space.padded()[range.start..];
            if is_bare {
                return Ok(bucket_of(&text[..range.len() - 1]));
            }
            let _excess = overdraft.take(plan.excess(weight(range.len(), 1.0, growth)));
            each.of(worker).with_row(
                plan,
                &*load.format,
                (text, range.len()),
                *crlf,
                Some(range.start),
                |row| Ok(bucket_of(row.key())),
            )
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
        for (index, Distribution { stripes, table, .. }) in distributions.iter_mut().enumerate() {
            for (stripe, row) in stripes.iter().zip(table.rows_mut()) {
                let lone_bucket = if stripe.lone { lone_buckets.next() } else { None };
                tasks.push(StripeTask { share: index, stripe, lone_bucket, row });
            }
        }
        // Texts need not lie in the space in their order.
        tasks.sort_by_key(|task| task.stripe.range.start);
        let backend = self.runtime.settings.backend;
        let scatterer = Scatterer { format: &*load.format, bare_end: load.bare_end(), backend };
        let mut free = &mut load.space[..];
        let mut at = 0;
        let tasks = tasks.into_iter().filter_map(|task| {
            let Range { start, end } = task.stripe.range;
            let gap = start - std::mem::replace(&mut at, end);
            Some((task.stripe.group, (task, &mut free.split_off_mut(..gap + end - start)?[gap..])))
        });
        let notes = PerWorker::<Notes>::new(self.call.workers());
        let phase = if self.limit.is_some() { "select" } else { "distribute" };
        self.call.map(phase, self.load_bytes, tasks, |worker, (task, text)| {
            worker.advance(text.len());
            self.scatter_stripe(worker, &scatterer, &guides[task.share], task, text, &mut notes.of(worker))
        })?;
        Ok(notes.all().map(|mut notes| std::mem::take(&mut *notes)).collect())
    }

    fn scatter_stripe(
        &self,
        worker: &Worker<'_, '_>,
        scatterer: &Scatterer<'_>,
        guide: &Guide<'_>,
        task: StripeTask<'_>,
        text: &mut [u8],
        notes: &mut Notes,
    ) -> Result<()> {
        grow(&mut notes.totals, task.share + 1);
        let totals = &mut notes.totals[task.share];
        grow(totals, task.row.len() - 1);
        if let Some(bucket) = task.lone_bucket {
            task.row[bucket + 1..].fill(1);
            add(&mut totals[bucket], [text.len(), 1]);
            return Ok(());
        }
        if let Some(slots) =
            guide.tally_slots.filter(|_| task.stripe.group == worker.group && notes.tally.is_none())
        {
            notes.tally = Some((Tally::new(slots)?, task.share));
        }
        let tally = notes.tally.as_mut().filter(|(_, share)| *share == task.share).map(|(tally, _)| tally);
        let workspace = &mut *self.workspaces.each.of(worker);
        let framing = Framing { crlf: task.stripe.crlf, first_at: Some(task.stripe.range.start) };
        scatterer.scatter(workspace, guide.classifier.as_ref(), tally, text, framing, task.row)?;
        workspace.add_counts_to(totals);
        Ok(())
    }

    /// Turns each worker's table of counted lines into a list by bucket, which its share gets.
    fn list_counted_lines(
        &self,
        distributions: &mut [Distribution],
        guides: &[Guide<'_>],
        notes: &mut [Notes],
    ) -> Result<()> {
        let tasks = notes.iter_mut().filter_map(|Notes { totals, tally }| {
            let (tally, share) = tally.take()?;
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

    /// Gives each share the totals of all workers. Its guide is freed on its node.
    fn add_up(
        &self,
        distributions: &mut [Distribution],
        guides: Vec<Guide<'_>>,
        notes: &[Notes],
    ) -> Result<()> {
        let shares = distributions.iter_mut().zip(guides).enumerate();
        let tasks = shares
            .map(|(index, (distribution, guide))| (distribution.share.group, (index, distribution, guide)));
        let added = self.call.map("count", 0, tasks, |_, (index, distribution, _guide)| {
            distribution.totals = vec![[0; 2]; distribution.buckets.len()];
            for own in notes.iter().filter_map(|notes| notes.totals.get(index)) {
                distribution.totals.iter_mut().zip(own).for_each(|(total, &count)| add(total, count));
            }
            Ok(())
        });
        added.map(drop)
    }
}
