//! The binary LCP merge of Ng and Kakehi, on codes.

use std::hint::select_unpredictable;

use super::head_code;
use crate::keys::simd::Simd;
use crate::keys::{Rec, Store, code, prefetch};
use crate::tuning::RECS_AHEAD;

pub(crate) struct BinaryMerge<'a> {
    pub(super) runs: [&'a [Rec]; 2],
    /// The codes of the two heads, against the last record written.
    codes: [u64; 2],
    /// Matches that read their two keys.
    pub(super) reads: u64,
    /// Characters that those compared.
    pub(super) compared: u64,
}

impl<'a> BinaryMerge<'a> {
    #[inline(always)]
    pub fn new(runs: [&'a [Rec]; 2], codes: [u64; 2]) -> Self {
        Self { runs, codes, reads: 0, compared: 0 }
    }

    /// Fills `out` with the next records; there must be that many.
    ///
    /// Both heads are coded against the last record written, so the smaller code wins, and the loser's code stays
    /// right. [`merge_by_codes`] does that for as long as it can. The loop here takes what is left: keys that repeat
    /// the last one, matches that must read their keys, and the ends of the runs.
    #[inline(always)]
    pub fn fill(&mut self, keys: &impl Store, simd: impl Simd, width: usize, out: &mut [Rec]) {
        let ([a, b], [mut code_a, mut code_b]) = (self.runs, self.codes);
        let (mut i, mut j) = (0, 0);
        loop {
            let taken = merge_by_codes([&a[i..], &b[j..]], [&mut code_a, &mut code_b], &mut out[i + j..]);
            (i, j) = (i + taken[0], j + taken[1]);
            if i == a.len() || j == b.len() || i + j == out.len() {
                break;
            }
            if code::is_repeat(code_a) {
                i += copy_repeats(&a[i..], &mut code_a, &mut out[i + j..]);
                j += copy_repeats(&b[j..], &mut code_b, &mut out[i + j..]);
                continue;
            }
            let (head_a, head_b) = (a[i].handle, b[j].handle);
            let (next_a, next_b) = (head_code(&a[i + 1..]), head_code(&b[j + 1..]));
            let mut first = code_a <= code_b;
            if !code::decisive(code_a, code_b) {
                let verdict = code::settle(
                    simd,
                    code_a,
                    code_b,
                    width,
                    &mut self.compared,
                    #[inline(always)]
                    || {
                        self.reads += 1;
                        (keys.key(head_a), keys.key(head_b))
                    },
                );
                first = verdict.first_wins;
                (code_a, code_b) = (
                    select_unpredictable(first, code_a, verdict.loser),
                    select_unpredictable(first, verdict.loser, code_b),
                );
            }
            out[i + j] = Rec::coded(
                select_unpredictable(first, code_a, code_b),
                select_unpredictable(first, head_a, head_b),
            );
            (code_a, code_b) =
                (select_unpredictable(first, next_a, code_a), select_unpredictable(first, code_b, next_b));
            i += usize::from(first);
            j += usize::from(!first);
        }
        (self.runs, self.codes) = ([&a[i..], &b[j..]], [code_a, code_b]);

        let rest = &mut out[i + j..];
        if !rest.is_empty() {
            let side = usize::from(i == a.len());
            let (copied, left) = self.runs[side].split_at(rest.len());
            rest.copy_from_slice(copied);
            rest[0].set_code(self.codes[side]);
            (self.runs[side], self.codes[side]) = (left, head_code(left));
        }
    }
}

/// Copies the records at the head of `run` that repeat the last one written, and returns their number.
#[inline(always)]
fn copy_repeats(run: &[Rec], code: &mut u64, out: &mut [Rec]) -> usize {
    let mut copied = 0;
    while copied < out.len() && code::is_repeat(*code) {
        out[copied] = Rec::coded(*code, run[copied].handle);
        prefetch(run.as_ptr().wrapping_add(copied + RECS_AHEAD));
        copied += 1;
        *code = head_code(&run[copied..]);
    }
    copied
}

/// Merges for as long as the codes alone tell the keys apart and no run is at its last record.
/// Returns how many records each run gave.
#[inline(always)]
fn merge_by_codes(runs: [&[Rec]; 2], [code_a, code_b]: [&mut u64; 2], out: &mut [Rec]) -> [usize; 2] {
    // An iterator moves on by one pointer. A slice or an index would take more registers than the loop has.
    let (mut a, mut b) = (runs[0].iter(), runs[1].iter());
    for slot in out {
        let (mut rest_a, mut rest_b) = (a.clone(), b.clone());
        let Some(head_a) = rest_a.next() else { break };
        let Some(head_b) = rest_b.next() else { break };
        let Some(next_a) = rest_a.clone().next() else { break };
        let Some(next_b) = rest_b.clone().next() else { break };
        // Each branch has a step of its own: with a shared one the loop takes a quarter longer.
        if !code::decisive(*code_a, *code_b) {
            let second = *code_b < *code_a;
            let (smaller, larger) = (
                select_unpredictable(second, *code_b, *code_a),
                select_unpredictable(second, *code_a, *code_b),
            );
            let Some(loser) = code::by_later_chars(smaller, larger) else { break };
            *slot = Rec::coded(smaller, select_unpredictable(second, head_b, head_a).handle);
            let next = select_unpredictable(second, next_b, next_a).code();
            (*code_a, *code_b) =
                (select_unpredictable(second, loser, next), select_unpredictable(second, next, loser));
            (a, b) = (select_unpredictable(second, a, rest_a), select_unpredictable(second, rest_b, b));
            continue;
        }
        let second = *code_b < *code_a;
        let winner = select_unpredictable(second, head_b, head_a);
        *slot = Rec::coded(select_unpredictable(second, *code_b, *code_a), winner.handle);
        // Both are loaded, so that no load waits for the match.
        let (next_a, next_b) = (next_a.code(), next_b.code());
        (*code_a, *code_b) =
            (select_unpredictable(second, *code_a, next_a), select_unpredictable(second, next_b, *code_b));
        (a, b) = (select_unpredictable(second, a, rest_a), select_unpredictable(second, rest_b, b));
        prefetch(std::ptr::from_ref(winner).wrapping_add(RECS_AHEAD));
    }
    [runs[0].len() - a.len(), runs[1].len() - b.len()]
}
