//! `-c`: finds the first line that is out of order. All workers check a stripe each.

use std::path::PathBuf;

use super::input::reader::Inputs;
use super::job::Invocation;
use super::order::framing::Order;
use crate::Result;
use crate::external::load::Load;
use crate::external::records::Frames;
use crate::external::row::{OwnedRow, Row};
use crate::external::space::Space;
use crate::keys::simd::{Portable, Simd};
use crate::runtime::{PerWorker, group_at};
use crate::tuning::external::{FIRST_SPACES, STREAM_BYTES};

/// A line that is out of order: how many come before it in its input, and its bytes.
pub(super) type Disorder = (u64, Vec<u8>);

/// What a stripe's lines showed.
#[derive(Default)]
struct Checked {
    first: OwnedRow,
    last: OwnedRow,
    lines: u64,
    disorder: Option<Disorder>,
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

fn check_stripe(
    order: &Order,
    load: &Load,
    stripe: std::ops::Range<usize>,
    crlf: bool,
    strict: bool,
    frames: &mut Frames,
) -> Result<Checked> {
    let mut checked = Checked::default();
    load.each_row(stripe, crlf, frames, |row| {
        let (in_order, lcp) = follows(order, checked.last.row(), row, strict);
        if checked.lines == 0 {
            checked.first.follow(0, row)?;
        } else if !in_order {
            checked.disorder = Some((checked.lines, line(row, crlf)));
            return Ok(false);
        }
        let inner_ends =
            order.is_csv.then(|| memchr::memchr_iter(b'\n', &row.bytes[row.line_start..row.len]).count());
        checked.lines += 1 + inner_ends.unwrap_or(0) as u64;
        checked.last.follow(lcp, row).map(|()| true)
    })?;
    Ok(checked)
}

/// The first disorder after the header. Equal keys are one if the order is `strict`. Only the first input `has_header`
/// if the inputs have one together.
pub(super) fn check(
    job: &Invocation<'_>,
    path: PathBuf,
    has_header: bool,
    strict: bool,
) -> Result<Option<Disorder>> {
    let (call, mut inputs) = (job.call, Inputs::new([path], job.reading, &job.headers));
    inputs.header_lines *= usize::from(has_header);
    let (frames, mut last, mut lines) = (PerWorker::<Frames>::new(call.workers()), OwnedRow::default(), 0);
    // Loads start small, since disorder often comes early.
    let (mut space, mut size) = (Space::new(0)?, FIRST_SPACES[0] / 16);
    while !inputs.are_exhausted() {
        size = (4 * size).min(job.spill.plan.window(1, call.workers()));
        let load = job.load(&mut inputs, space.renew(size)?)?;
        let order = &*job.order();
        let stripes = load
            .texts
            .iter()
            .flat_map(|text| load.stripes(text, STREAM_BYTES).map(|(stripe, _)| (stripe, text.crlf)));
        let tasks =
            stripes.map(|(stripe, crlf)| (group_at(load.space.homes(), stripe.start), (stripe, crlf)));
        let found = call.map("check", load.bytes(), tasks, |worker, (stripe, crlf)| {
            worker.advance(stripe.len());
            Ok((check_stripe(order, &load, stripe, crlf, strict, &mut frames.of(worker))?, crlf))
        })?;
        for (checked, crlf) in found {
            if lines > 0 && !follows(order, last.row(), checked.first.row(), strict).0 {
                return Ok(Some((inputs.lines_skipped + lines, line(checked.first.row(), crlf))));
            } else if let Some((before, line)) = checked.disorder {
                return Ok(Some((inputs.lines_skipped + lines + before, line)));
            }
            (last, lines) = (checked.last, lines + checked.lines);
        }
        space = load.space;
    }
    Ok(None)
}
