//! `-c`: finds the first line that is out of order.
//!
//! The workers check a stripe each. The calling thread then compares each stripe's first row with the last row of the
//! stripe before.

use std::ops::Range;
use std::path::PathBuf;

use super::input::reader::Inputs;
use super::invocation::Invocation;
use super::order::framing::Order;
use super::order::syntax::Syntax;
use crate::Result;
use crate::keys::simd::{Portable, Simd};
use crate::runtime::{PerWorker, group_at};
use crate::stream::{Frames, Load, OwnedRow, Row, Space};
use crate::tuning::stream::{FIRST_SPACES, STREAM_BYTES};

/// A line that is out of order.
pub(super) struct Disorder {
    /// The lines before it: in its input, or in its stripe as long as it is part of a [`Checked`].
    pub lines_before: u64,
    /// Without its end.
    pub line: Vec<u8>,
}

/// What some lines showed, up to the first that is out of order.
#[derive(Default)]
pub(super) struct Verdict {
    pub disorder: Option<Disorder>,
    /// The bytes of the longest line with its keys.
    pub longest: usize,
}

/// What a stripe's lines showed.
#[derive(Default)]
struct Checked {
    /// None if the stripe is one long record, which is then only in `last`.
    first: Option<OwnedRow>,
    last: OwnedRow,
    lines: u64,
    verdict: Verdict,
}

fn line(row: Row<'_>, crlf: bool) -> Vec<u8> {
    let line = &row.bytes[row.line_start..row.len];
    line.strip_suffix(b"\r").filter(|_| crlf).unwrap_or(line).to_vec()
}

/// Whether `row` may follow `previous`, and the LCP of their keys, which is given as 0 under a collation.
#[inline(always)]
fn follows(order: &Order, previous: Row<'_>, row: Row<'_>, strict: bool) -> (bool, usize) {
    if order.rules.sections {
        let found = order.compare(previous.key(), row.key());
        return (found.is_lt() || found.is_eq() && !strict, 0);
    }
    let (lcp, above) = Portable.compare(previous.key(), row.key());
    (!(above || strict && row.repeats(lcp, previous.key_len)), lcp)
}

/// A CSV record may span several lines.
#[inline(always)]
fn lines_in(order: &Order, row: Row<'_>) -> u64 {
    match order.syntax {
        Syntax::Csv(dialect) => 1 + dialect.count_lines(&row.bytes[row.line_start..row.len]),
        _ => 1,
    }
}

/// Looks at a stripe that is one long record, of which it makes only one copy.
fn check_lone(order: &Order, load: &Load, record: Range<usize>, crlf: bool) -> Result<Checked> {
    let mut frames = Frames::default();
    let text = &load.space.padded()[record.start..];
    let row = frames
        .of_record(&*load.format, (text, record.len()), crlf, Some(record.start))
        .map_err(|error| load.locate(error))?;
    let verdict = Verdict { disorder: None, longest: row.len };
    Ok(Checked { first: None, lines: lines_in(order, row), verdict, last: frames.into_row() })
}

fn check_stripe(
    order: &Order,
    load: &Load,
    stripe: Range<usize>,
    crlf: bool,
    strict: bool,
    frames: &mut Frames,
) -> Result<Checked> {
    let mut checked = Checked::default();
    load.each_row(stripe, crlf, frames, |row| {
        let (in_order, lcp) = follows(order, checked.last.row(), row, strict);
        checked.verdict.longest = checked.verdict.longest.max(row.len);
        if checked.lines == 0 {
            checked.first.insert(OwnedRow::default()).follow(0, row)?;
        } else if !in_order {
            checked.verdict.disorder = Some(Disorder { lines_before: checked.lines, line: line(row, crlf) });
            return Ok(false);
        }
        checked.lines += lines_in(order, row);
        checked.last.follow(lcp, row).map(|()| true)
    })?;
    Ok(checked)
}

/// Finds the first disorder after the header. If the order is `strict`, equal keys are a disorder too. Plain `--header`
/// takes its lines only from an input that `has_header`.
pub(super) fn check(
    invocation: &Invocation<'_>,
    path: PathBuf,
    has_header: bool,
    strict: bool,
) -> Result<Verdict> {
    let call = invocation.call;
    let workers = call.workers();
    let plan = &invocation.engine.plan;
    let mut inputs = Inputs::new([path], invocation.reading, &invocation.headers);
    inputs.header_lines *= usize::from(has_header);
    let frames = PerWorker::<Frames>::new(workers);
    let mut last = OwnedRow::default();
    let mut lines = 0;
    let mut longest = 0;
    // A stripe is held up to seven times: once as read, and with keys that may double it as frames, as a first row and
    // as a last row. So loads and stripes get only a part of their memory.
    let most = plan.window(1, workers).min(plan.round / 2);
    let stripe_bytes = STREAM_BYTES.min(plan.workspace / 4);
    // Loads start small, since disorder often comes early.
    let mut size = (FIRST_SPACES[0] / 4).min(most);
    let mut space = Space::new(size)?;
    while !inputs.are_exhausted() {
        let load = invocation.load(&mut inputs, space)?;
        let order = &*invocation.order();
        let stripes = load
            .texts
            .iter()
            .flat_map(|text| load.stripes(text, stripe_bytes).map(|(range, lone)| (range, lone, text.crlf)));
        let tasks = stripes.map(|stripe| (group_at(load.space.homes(), stripe.0.start), stripe));
        let found = call.map("check", load.bytes(), tasks, |worker, (range, lone, crlf)| {
            worker.advance(range.len());
            let checked = match lone {
                true => check_lone(order, &load, range, crlf),
                false => check_stripe(order, &load, range, crlf, strict, &mut frames.of(worker)),
            };
            Ok((checked?, crlf))
        })?;
        for (checked, crlf) in found {
            let first = checked.first.as_ref().unwrap_or(&checked.last).row();
            let disorder = match lines > 0 && !follows(order, last.row(), first, strict).0 {
                true => Some(Disorder { lines_before: 0, line: line(first, crlf) }),
                false => checked.verdict.disorder,
            };
            longest = longest.max(checked.verdict.longest);
            if let Some(mut disorder) = disorder {
                disorder.lines_before += inputs.lines_skipped + lines;
                return Ok(Verdict { disorder: Some(disorder), longest });
            }
            last = checked.last;
            lines += checked.lines;
        }
        size = (4 * size).min(most);
        space = load.into_space(call, size)?;
    }
    Ok(Verdict { disorder: None, longest })
}
