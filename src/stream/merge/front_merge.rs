//! One merge job: the LCP loser tree, straight on front-coded entries.
//!
//! No run's keys are put together. A run's head shares at least its stored LCP with the row that went out
//! last, since its predecessor went out no later. Matches read a key only from there on, which is its stored
//! suffix. The winner is made whole from the row before it.
//!
//! Rows are totally ordered by key, then run, then position. A job lies between two *borders*, each of which
//! is the first row of some section.

use super::window::{Section, Window, entry};
use crate::Result;
use crate::keys::simd::{Portable, Simd};
use crate::keys::{code, prefetch_far};
use crate::merge::loser_tree::{Player, Tournament};
use crate::runtime::Worker;
use crate::stream::rows::row::{OwnedRow, Row, RowSink};
use crate::stream::runs::format::StoredRow;

/// The first entry of a run that does not lie before a border.
#[derive(Clone, Copy, Default)]
struct RunPosition {
    section: usize,
    /// Where in the section's block; 0 if there is no such section.
    at: usize,
    /// The LCP of the entry's key with the border's key.
    lcp: usize,
}

pub(crate) struct Border {
    /// The run in which the border's row starts a section, or `None` for the border after all rows.
    owner: Option<usize>,
    positions: Vec<RunPosition>,
    /// The output bytes of all rows in the windows that lie before the border.
    pub weight: u64,
}

impl Border {
    /// The border before which lie the first rows of `cut[run]` sections of each run.
    pub fn new(windows: &[Window], cut: &[usize]) -> Self {
        let next = (0..windows.len()).filter(|&run| cut[run] < windows[run].sections());
        let least = next.map(|run| (windows[run].key(cut[run]), run)).min();
        let mut weight = 0;
        let position = |(run, (window, &section)): (usize, (&Window, &usize))| {
            let inside = least
                .filter(|&(_, owner)| owner != run && section > 0)
                .and_then(|(key, owner)| search(window, section - 1, key, run < owner));
            let (position, before) = inside.unwrap_or_else(|| {
                let at = window.section(section).map(|section| section.range.start);
                let lcp =
                    at.zip(least).map_or(0, |(_, (key, _))| Portable.compare(key, window.key(section)).0);
                (RunPosition { section, at: at.unwrap_or(0), lcp }, window.weight_before(section))
            });
            weight += before;
            position
        };
        let positions = windows.iter().zip(cut).enumerate().map(position).collect();
        Self { owner: least.map(|(_, owner)| owner), positions, weight }
    }
}

/// The first entry of a section that is above `key`, or equal unless `past_equal`, and the weight before it.
///
/// `shared` is what the last entry shares with `key`. An entry that shares more with that one is below `key`
/// too, and one that shares less is above it. Only the others are compared.
fn search(window: &Window, section: usize, key: &[u8], past_equal: bool) -> Option<(RunPosition, u64)> {
    let Section { block, mut range, weight_before: mut weight } = window.section(section)?;
    let mut shared = 0;
    while !range.is_empty() {
        let entry = entry(block, range.start);
        let row = entry.row(block);
        let mut stops = entry.lcp < shared;
        if entry.lcp == shared {
            let (more, above) = Portable.compare_at(row.key(), key, shared);
            shared += more;
            stops = above || !past_equal && shared == key.len();
        } else if stops {
            shared = entry.lcp;
        }
        if stops {
            return Some((RunPosition { section, at: range.start, lcp: shared }, weight));
        }
        (range.start, weight) = (entry.end(), weight + row.count * row.weight() as u64);
    }
    None
}

/// A run's next row in a job.
struct Head<'w> {
    window: &'w Window,
    row: Row<'w>,
    bytes: &'w [u8],
    /// Where in `bytes` the next entry starts, and where the job's part of the section ends.
    next: usize,
    end: usize,
    /// The section: its number in the window, its block, and its number there.
    section: usize,
    block: usize,
    number: usize,
    stop: RunPosition,
    reads: u64,
}

impl<'w> Head<'w> {
    fn new(window: &'w Window, start: RunPosition, stop: RunPosition) -> Self {
        let (block, first) = window.block_of(start.section);
        let row = Row::bare(&[], 0);
        let mut head = Self {
            window,
            row,
            bytes: &[],
            next: 0,
            end: 0,
            section: start.section,
            block,
            number: start.section - first,
            stop,
            reads: 0,
        };
        head.open_section();
        head.next = start.at;
        head.step();
        head
    }

    fn open_section(&mut self) {
        (self.next, self.end) = (0, 0);
        if let Some(Section { block, range, .. }) =
            self.window.section_in(self.block, self.number).filter(|_| self.section <= self.stop.section)
        {
            (self.bytes, self.next) = (block, range.start);
            self.end = if self.section == self.stop.section { self.stop.at } else { range.end };
        }
    }

    /// Takes the next entry of the section, and returns its stored LCP.
    #[inline(always)]
    fn step(&mut self) -> usize {
        let found: StoredRow = entry(self.bytes, self.next);
        prefetch_far(self.bytes.as_ptr().wrapping_add(self.next + 512));
        (self.row, self.next) = (found.row(self.bytes), found.end());
        found.lcp
    }

    /// Takes the first entry of the next section, if the job has it, and returns its LCP with `previous`.
    #[inline(never)]
    fn next_section(&mut self, previous: &[u8]) -> Option<usize> {
        (self.section, self.number) = (self.section + 1, self.number + 1);
        if self.number == self.window.blocks[self.block].shape.sections {
            (self.block, self.number) = (self.block + 1, 0);
        }
        self.open_section();
        (self.next < self.end).then(|| {
            self.step();
            Portable.compare(previous, self.row.key()).0
        })
    }

    #[inline(always)]
    fn code(&self, lcp: usize, width: usize) -> u64 {
        let chars = u64::from_be_bytes(*self.row.bytes[lcp..].first_chunk().expect("padding"));
        code::from_chars(lcp, chars, self.row.key_len - lcp, width)
    }
}

#[inline(always)]
fn keys<'w>(heads: &mut [Head<'w>], a: usize, b: usize) -> (&'w [u8], &'w [u8]) {
    heads[a].reads += 1;
    heads[b].reads += 1;
    (heads[a].row.key(), heads[b].row.key())
}

/// Merges the rows between two borders into `sink`. Codes cache `width` characters.
#[inline(always)]
pub(crate) fn merge(
    simd: impl Simd,
    worker: &Worker<'_, '_>,
    windows: &[Window],
    [from, to]: [&Border; 2],
    width: usize,
    sink: &mut impl RowSink,
) -> Result<()> {
    let Some(owner) = from.owner else { return Ok(()) };
    let (mut last, first) = (OwnedRow::default(), windows[owner].key(from.positions[owner].section));
    last.follow(0, Row::bare(first, first.len()))?;
    let (mut heads, mut codes) = (Vec::new(), Vec::new());
    for (window, (&start, &stop)) in windows.iter().zip(from.positions.iter().zip(&to.positions)) {
        if (start.section, start.at) < (stop.section, stop.at) {
            let head = Head::new(window, start, stop);
            codes.push(head.code(start.lcp, width));
            heads.push(head);
        }
    }
    let mut tree = Tournament::new(Portable, width, codes.into_iter(), |a, b| keys(&mut heads, a, b));
    while tree.winner().code != code::EXHAUSTED {
        let Player { code: won, run } = tree.winner();
        let (head, lcp) = (&mut heads[run], code::lcp(won));
        last.follow(lcp, head.row)?;
        let next = if head.next < head.end { Some(head.step()) } else { head.next_section(last.row().key()) };
        let next = next.map_or(code::EXHAUSTED, |lcp| head.code(lcp, width));
        tree.replay(
            simd,
            next,
            #[inline(always)]
            |a, b| keys(&mut heads, a, b),
        );
        // The row goes out after the matches. By then the stores to `last` have landed, and reading it does not stall.
        sink.push(lcp, last.row())?;
    }
    worker.count(|counters| {
        *match heads.len() {
            1 => &mut counters.copy_jobs,
            2 => &mut counters.binary_jobs,
            _ => &mut counters.multiway_jobs,
        } += 1;
        for head in &heads {
            *(if head.window.group == worker.group {
                &mut counters.local_key_reads
            } else {
                &mut counters.remote_key_reads
            }) += head.reads;
        }
    });
    Ok(())
}
