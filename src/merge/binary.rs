//! The binary LCP merge of Ng and Kakehi, on codes.

use std::hint::select_unpredictable;

use super::{RECS_AHEAD, head_code};
use crate::keys::simd::Simd;
use crate::keys::{Rec, Store, code, prefetch};

pub(crate) struct BinaryMerge<'a> {
    pub(super) runs: [&'a [Rec]; 2],
    /// The codes of the two heads, against the last record written.
    codes: [u64; 2],
    /// Matches that read their two keys.
    pub(super) reads: u64,
}

impl<'a> BinaryMerge<'a> {
    #[inline(always)]
    pub fn new(runs: [&'a [Rec]; 2], codes: [u64; 2]) -> Self {
        Self { runs, codes, reads: 0 }
    }

    /// Fills `out` with the next records; there must be that many.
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
            let (head_a, head_b) = (a[i].handle, b[j].handle);
            let (next_a, next_b) = (head_code(&a[i + 1..]), head_code(&b[j + 1..]));
            let mut first = code_a <= code_b;
            if !code::decisive(code_a, code_b) && !code::is_repeat(code_a) {
                let verdict = code::settle(
                    simd,
                    code_a,
                    code_b,
                    width,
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
            out[i + j] = Rec {
                word: select_unpredictable(first, code_a, code_b),
                handle: select_unpredictable(first, head_a, head_b),
            };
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
            rest[0].word = self.codes[side];
            (self.runs[side], self.codes[side]) = (left, head_code(left));
        }
    }
}

/// Merges for as long as the codes alone decide and no run is at its last record. Returns how many
/// records each run gave.
#[inline(always)]
fn merge_by_codes(runs: [&[Rec]; 2], [code_a, code_b]: [&mut u64; 2], out: &mut [Rec]) -> [usize; 2] {
    let [(mut a, last_a), (mut b, last_b)] =
        runs.map(|run| (run.as_ptr(), run[run.len().saturating_sub(1)..].as_ptr()));
    for slot in out {
        if a == last_a || b == last_b || !(code::decisive(*code_a, *code_b) | code::is_repeat(*code_a)) {
            break;
        }
        let first = *code_a <= *code_b;
        let winner = select_unpredictable(first, a, b);
        // SAFETY: both point into their runs, before the last record.
        unsafe {
            *slot = Rec { word: select_unpredictable(first, *code_a, *code_b), handle: (*winner).handle };
            // Both are loaded, so that no load waits for the match.
            let (next_a, next_b) = ((*a.add(1)).word, (*b.add(1)).word);
            (*code_a, *code_b) =
                (select_unpredictable(first, next_a, *code_a), select_unpredictable(first, *code_b, next_b));
            (a, b) = (select_unpredictable(first, a.add(1), a), select_unpredictable(first, b, b.add(1)));
        }
        prefetch(winner.wrapping_add(RECS_AHEAD));
    }
    [(a, runs[0]), (b, runs[1])].map(|(next, run)| (next.addr() - run.as_ptr().addr()) / size_of::<Rec>())
}
