//! One merge job: the LCP loser tree, straight on front-coded entries.
//!
//! The runs' keys are never put together. A run's *head*, its next row, shares at least its stored LCP with the row
//! that went out last, since the head's predecessor went out no later. So the tree reads a head's key only from that
//! LCP on, which is the stored suffix. The winner is made whole from the row that went out before it.
//!
//! Rows are totally ordered by key, then run, then position. A job lies between two *borders*. A border
//! is a cut that is exact to the row: it lies just before the first row of some section, and may fall
//! inside a section of any other run.
//!
//! All this relies on the invariants of the [format](crate::stream::runs::format).

use super::window::{Section, SectionHome, Window, entry};
use crate::Result;
use crate::keys::simd::{Portable, Simd};
use crate::keys::{code, prefetch_far};
use crate::merge::loser_tree::{Player, Tournament};
use crate::runtime::Worker;
use crate::stream::rows::row::{OwnedRow, Row, RowSink};
use crate::stream::runs::format::StoredRow;
use crate::tuning::stream::MERGED_BYTES_AHEAD;

/// The first entry of a run that does not lie before a border.
#[derive(Clone, Copy, Default)]
struct RunPosition {
    /// The number of the entry's section in its window.
    section: usize,
    /// The byte of the section's block at which the entry starts; 0 if the window has no such section.
    at: usize,
    /// The LCP of the entry's key with the border's key.
    lcp: usize,
}

/// Where a border falls in one run.
struct Crossing {
    position: RunPosition,
    /// The weight of the window's rows before that position.
    weight_before: u64,
}

pub(crate) struct Border {
    /// The run in which the border's row starts a section, or `None` for the border after all rows.
    owner: Option<usize>,
    /// One for each run.
    positions: Vec<RunPosition>,
    /// The weight of all rows in the windows that lie before the border.
    pub weight: u64,
}

impl Border {
    /// The border before which `cut[run]` sections of each run start. Its row is the least of the first rows of the
    /// sections that follow.
    pub fn new(windows: &[Window], cut: &[usize]) -> Self {
        let unfinished = (0..windows.len()).filter(|&run| cut[run] < windows[run].sections());
        let least = unfinished.map(|run| (windows[run].key(cut[run]), run)).min();
        let mut weight = 0;
        let position = |(run, (window, &section)): (usize, (&Window, &usize))| {
            // In any run but the owner, the section before the cut may go on past the border.
            let inside = least
                .filter(|&(_, owner)| owner != run && section > 0)
                .and_then(|(key, owner)| search(window, section - 1, key, run < owner));
            let crossing = inside.unwrap_or_else(|| at_start(window, section, least.map(|(key, _)| key)));
            weight += crossing.weight_before;
            crossing.position
        };
        let positions = windows.iter().zip(cut).enumerate().map(position).collect();
        Self { owner: least.map(|(_, owner)| owner), positions, weight }
    }
}

/// The crossing at the start of a section, which may be one past the window's last. `key` is the
/// border's, if it has one.
fn at_start(window: &Window, section: usize, key: Option<&[u8]>) -> Crossing {
    let at = window.section(section).map(|section| section.range.start);
    let lcp = at.and(key).map_or(0, |key| Portable.compare(key, window.key(section)).0);
    let position = RunPosition { section, at: at.unwrap_or(0), lcp };
    Crossing { position, weight_before: window.weight_before(section) }
}

/// The crossing at the first entry of a section that is above `key`, or equal to it unless `past_equal`.
///
/// `shared` is the LCP of `key` with the entry before, which is not above `key`. An entry whose stored LCP is longer
/// than `shared` is on the same side of `key`, and one whose LCP is shorter is above `key`. Only the rest are compared.
fn search(window: &Window, section: usize, key: &[u8], past_equal: bool) -> Option<Crossing> {
    let Section { block, mut range, mut weight_before } = window.section(section)?;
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
            return Some(Crossing {
                position: RunPosition { section, at: range.start, lcp: shared },
                weight_before,
            });
        }
        range.start = entry.end();
        weight_before += row.count * row.weight() as u64;
    }
    None
}

/// A run's next row in a job.
struct Head<'w> {
    window: &'w Window,
    /// Right only from its stored LCP on: see [`StoredRow::row`].
    row: Row<'w>,
    /// The padded block that holds the row.
    bytes: &'w [u8],
    /// Where in `bytes` the next entry starts, and where the job's entries of the section end.
    next: usize,
    end: usize,
    /// The number of the row's section in the window.
    section: usize,
    /// The number of that section's block in the window, and of the section in the block.
    block: usize,
    section_in_block: usize,
    /// Where the job ends in this run.
    stop: RunPosition,
    /// How often the tree has read this run's keys, for the counters.
    reads: u64,
}

impl<'w> Head<'w> {
    fn new(window: &'w Window, start: RunPosition, stop: RunPosition) -> Self {
        let SectionHome { block, first_section } = window.home_of(start.section);
        let row = Row::bare(&[], 0);
        let mut head = Self {
            window,
            row,
            bytes: &[],
            next: 0,
            end: 0,
            section: start.section,
            block,
            section_in_block: start.section - first_section,
            stop,
            reads: 0,
        };
        head.open_section();
        head.next = start.at;
        head.step();
        head
    }

    /// Sets `next` and `end` to the job's entries of the current section. If it has none, they are equal.
    fn open_section(&mut self) {
        (self.next, self.end) = (0, 0);
        if let Some(Section { block, range, .. }) = self
            .window
            .section_in(self.block, self.section_in_block)
            .filter(|_| self.section <= self.stop.section)
        {
            self.bytes = block;
            self.next = range.start;
            self.end = if self.section == self.stop.section { self.stop.at } else { range.end };
        }
    }

    /// Takes the next entry of the section, and returns its stored LCP.
    #[inline(always)]
    fn step(&mut self) -> usize {
        let found: StoredRow = entry(self.bytes, self.next);
        prefetch_far(self.bytes.as_ptr().wrapping_add(self.next + MERGED_BYTES_AHEAD));
        self.row = found.row(self.bytes);
        self.next = found.end();
        found.lcp
    }

    /// Takes the first entry of the next section, if the job has that entry, and returns its LCP with
    /// the key `previous`.
    #[inline(never)]
    fn next_section(&mut self, previous: &[u8]) -> Option<usize> {
        self.section += 1;
        self.section_in_block += 1;
        if self.section_in_block == self.window.blocks[self.block].shape.sections {
            self.block += 1;
            self.section_in_block = 0;
        }
        self.open_section();
        (self.next < self.end).then(|| {
            self.step();
            Portable.compare(previous, self.row.key()).0
        })
    }

    /// The row's code against a key with which it shares `lcp` bytes, with `width` cached characters.
    #[inline(always)]
    fn code(&self, lcp: usize, width: usize) -> u64 {
        let chars = u64::from_be_bytes(*self.row.bytes[lcp..].first_chunk().expect("padding"));
        code::from_chars(lcp, chars, self.row.key_len - lcp, width)
    }
}

/// The keys of heads `a` and `b`, for a match that their codes cannot decide.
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
    // The first heads are coded against the border's key, as if that had just gone out.
    let border_key = windows[owner].key(from.positions[owner].section);
    let mut last = OwnedRow::default();
    last.follow(0, Row::bare(border_key, border_key.len()))?;
    let mut heads = Vec::new();
    let mut codes = Vec::new();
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
        let head = &mut heads[run];
        let lcp = code::lcp(won);
        last.follow(lcp, head.row)?;
        let next_lcp =
            if head.next < head.end { Some(head.step()) } else { head.next_section(last.row().key()) };
        let next = next_lcp.map_or(code::EXHAUSTED, |lcp| head.code(lcp, width));
        tree.replay(
            simd,
            next,
            #[inline(always)]
            |a, b| keys(&mut heads, a, b),
        );
        // The row goes out after the matches. By then the stores to `last` have landed, and reading it does not stall.
        sink.push(lcp, last.row())?;
    }
    count_job(worker, &heads);
    Ok(())
}

/// Adds a finished job, and the keys that it has read, to the worker's counters.
fn count_job(worker: &Worker<'_, '_>, heads: &[Head<'_>]) {
    worker.count(|counters| {
        match heads.len() {
            1 => counters.copy_jobs += 1,
            2 => counters.binary_jobs += 1,
            _ => counters.multiway_jobs += 1,
        }
        for head in heads {
            if head.window.group == worker.group {
                counters.local_key_reads += head.reads;
            } else {
                counters.remote_key_reads += head.reads;
            }
        }
    });
}
