//! `-c`: finds the first line that is out of order. All workers check a stripe each.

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

/// A line that is out of order: how many come before it in its input, and its bytes.
pub(super) type Disorder = (u64, Vec<u8>);

/// What some lines showed, up to the first that is out of order.
#[derive(Default)]
pub(super) struct Findings {
    pub disorder: Option<Disorder>,
    /// The bytes of the longest line with its keys.
    pub longest: usize,
}

/// What a stripe's lines showed.
#[derive(Default)]
struct Checked {
    /// Unless that is the last.
    first: Option<OwnedRow>,
    last: OwnedRow,
    lines: u64,
    findings: Findings,
}

fn line(row: Row<'_>, crlf: bool) -> Vec<u8> {
    let line = &row.bytes[row.line_start..row.len];
    line.strip_suffix(b"\r").filter(|_| crlf).unwrap_or(line).to_vec()
}

/// Whether `row` may follow `previous`, and what the two share.
#[inline(always)]
fn follows(order: &Order, previous: Row<'_>, row: Row<'_>, strict: bool) -> (bool, usize) {
    if order.rules.segments {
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
    let findings = Findings { disorder: None, longest: row.len };
    Ok(Checked { first: None, lines: lines_in(order, row), findings, last: frames.into_row() })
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
        checked.findings.longest = checked.findings.longest.max(row.len);
        if checked.lines == 0 {
            checked.first.insert(OwnedRow::default()).follow(0, row)?;
        } else if !in_order {
            checked.findings.disorder = Some((checked.lines, line(row, crlf)));
            return Ok(false);
        }
        checked.lines += lines_in(order, row);
        checked.last.follow(lcp, row).map(|()| true)
    })?;
    Ok(checked)
}

/// Finds the first disorder after the header. Equal keys are one if the order is `strict`. Only the first input `has_header`
/// if the inputs have one together.
pub(super) fn check(job: &Invocation<'_>, path: PathBuf, has_header: bool, strict: bool) -> Result<Findings> {
    let (call, mut inputs) = (job.call, Inputs::new([path], job.reading, &job.headers));
    inputs.header_lines *= usize::from(has_header);
    let (frames, mut last, mut lines) = (PerWorker::<Frames>::new(call.workers()), OwnedRow::default(), 0);
    let mut longest = 0;
    let workers = call.workers();
    // A stripe is held up to seven times: as read, and with its keys as frames, as a first row and as a last.
    let most = job.engine.plan.window(1, workers).min(job.engine.plan.round / 2);
    let stripe_bytes = STREAM_BYTES.min(job.engine.plan.workspace / 4);
    // Loads start small, since disorder often comes early.
    let mut size = (FIRST_SPACES[0] / 4).min(most);
    let mut space = Space::new(size)?;
    while !inputs.are_exhausted() {
        let load = job.load(&mut inputs, space)?;
        let order = &*job.order();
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
                true => Some((0, line(first, crlf))),
                false => checked.findings.disorder,
            };
            longest = longest.max(checked.findings.longest);
            if let Some((before, line)) = disorder {
                return Ok(Findings {
                    disorder: Some((inputs.lines_skipped + lines + before, line)),
                    longest,
                });
            }
            (last, lines) = (checked.last, lines + checked.lines);
        }
        size = (4 * size).min(most);
        space = load.into_space(call, size)?;
    }
    Ok(Findings { disorder: None, longest })
}
