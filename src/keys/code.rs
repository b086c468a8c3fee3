//! Codes: a key's LCP and cached characters in one integer (an offset-value code).
//!
//! Of two keys coded against the same smaller key, the one with the smaller code is the smaller
//! whenever [`decisive`] holds, and the other's code stays right against the new winner.
//!
//! ```text
//! short:  1 | !LCP (18 bits) | 5 characters | open | blind | count (3 bits)
//! long:   0 | !LCP (58 bits)                | 1    | 1     | 0
//! ```
//!
//! `count` characters are cached; it may be fewer than the key has. `open` means that the key
//! goes on after them, and `blind` that it goes on and none is cached. A long code says nothing
//! about its key but the LCP.
//!
//! ```text
//! after "pea":     LCP  characters  open  count
//! "pea"             3   -            0     0      a repeat, which has the least code
//! "peach tree"      3   "ch tr"      1     5
//! "pear"            3   "r"          0     1      the same LCP, so the characters decide
//! "plum"            1   "lum"        0     3      a shorter LCP is a greater code, since it is inverted
//! ```
//!
//! A change of the layout must be matched in `simd/passes/avx2.rs`, whose `codes` writes these bits and whose
//! `narrow_lcps` reads them. [`MAX_CHARS`] is also the public limit of [`cache_chars`](crate::Builder::cache_chars).

use std::hint::select_unpredictable;

use super::simd::Simd;
use super::word::{self, Form, Plain};

/// The most characters that a code caches.
pub(crate) const MAX_CHARS: usize = 5;
/// Loses to every key: the code of a run that has ended.
pub(crate) const EXHAUSTED: u64 = u64::MAX;

const COUNT: u64 = 7;
pub(super) const BLIND: u64 = 8;
pub(super) const OPEN: u64 = 16;
const FLAG_BITS: u32 = 5;
pub(super) const LCP_SHIFT: u32 = FLAG_BITS + 8 * MAX_CHARS as u32;
pub(super) const LCP_BITS: u32 = 64 - LCP_SHIFT;
pub(super) const SHORT_LCPS: usize = 1 << (LCP_BITS - 1);

/// The code of a key with `count` known characters, at the top of `chars`.
#[inline(always)]
const fn pack(lcp: usize, chars: u64, count: usize, open: bool) -> u64 {
    debug_assert!(count <= MAX_CHARS);
    if lcp >= SHORT_LCPS {
        return !(lcp as u64) << (FLAG_BITS + 1) >> 1 | OPEN | BLIND;
    }
    let chars = chars & !(u64::MAX >> (8 * count));
    let flags = open as u64 * OPEN + (open & (count == 0)) as u64 * BLIND;
    !(lcp as u64) << LCP_SHIFT | chars >> LCP_BITS | flags | count as u64
}

/// The code of a key that has `remaining` bytes after its LCP, the first of them atop `chars`.
#[inline(always)]
pub(crate) const fn from_chars(lcp: usize, chars: u64, remaining: usize, width: usize) -> u64 {
    pack(lcp, chars, if remaining < width { remaining } else { width }, remaining > width)
}

/// The code of `key`, caching up to `width` characters.
#[inline(always)]
pub(crate) fn read(simd: impl Simd, key: &[u8], lcp: usize, width: usize) -> u64 {
    from_chars(lcp, simd.eight_at(key, lcp), key.len().saturating_sub(lcp), width)
}

/// `code` for another key that shares its LCP and more.
#[inline(always)]
pub(crate) fn reread(simd: impl Simd, key: &[u8], code: u64, width: usize) -> u64 {
    read(simd, key, lcp(code), width)
}

/// The code of the same key behind a prefix of `more` bytes, which the other key gets too.
#[inline(always)]
pub(crate) fn deepen(code: u64, more: usize) -> u64 {
    let lcp = lcp(code) + more;
    if lcp < SHORT_LCPS { code - ((more as u64) << LCP_SHIFT) } else { pack(lcp, 0, 0, true) }
}

/// By width, shared bytes and tag: the code at depth 0 of a plain word of zeros, and where its
/// characters go.
static OF_PLAIN: [[[[u64; 2]; 16]; 8]; MAX_CHARS + 1] = {
    let mut table = [[[[0; 2]; 16]; 8]; MAX_CHARS + 1];
    let mut entry = 0;
    while entry < 16 * 8 * table.len() {
        let (width, shared, tag) = (entry / 128, entry / 16 % 8, entry % 16);
        let zeros = from_word(0, 0, shared, tag, width);
        table[width][shared][tag] = [zeros, zeros ^ from_word(u64::MAX, 0, shared, tag, width)];
        entry += 1;
    }
    table
};

const fn from_word(word: u64, depth: usize, shared: usize, tag: usize, width: usize) -> u64 {
    let width = if width < Plain::CHARS - shared { width } else { Plain::CHARS - shared };
    from_chars(depth + shared, word << (8 * shared), tag.saturating_sub(shared), width)
}

/// The code that two neighbouring plain words at `depth` give, without reading a key. `Avx2::codes` must give the
/// same.
#[inline(always)]
pub(crate) fn from_words(previous: u64, word: u64, depth: usize, width: usize) -> u64 {
    let shared = Plain::shared(previous, word) % 8;
    let tag = word::tag(word);
    if depth + Plain::CHARS >= SHORT_LCPS {
        return from_word(word, depth, shared, tag, width);
    }
    let [zeros, chars] = OF_PLAIN[width][shared][tag];
    (zeros - ((depth as u64) << LCP_SHIFT)) | word << (8 * shared) >> LCP_BITS & chars
}

#[inline(always)]
pub(crate) fn lcp(code: u64) -> usize {
    if code >> 63 == 1 { (!code >> LCP_SHIFT) as usize } else { (!code << 1 >> (FLAG_BITS + 1)) as usize }
}

/// The cached characters, at the top and padded with zeros, if `width` of them or all that the
/// key has are there.
#[inline(always)]
pub(crate) fn complete_chars(code: u64, width: usize) -> Option<u64> {
    (code & OPEN == 0 || count(code) >= width).then_some(chars(code))
}

pub(crate) fn cached_chars(code: u64) -> impl Iterator<Item = u8> {
    chars(code).to_be_bytes().into_iter().take(count(code))
}

#[inline(always)]
fn chars(code: u64) -> u64 {
    code >> FLAG_BITS << (FLAG_BITS + LCP_BITS)
}

#[inline(always)]
fn count(code: u64) -> usize {
    (code & COUNT) as usize
}

/// Whether the code shows that its key equals the one before.
#[inline(always)]
pub(crate) fn is_repeat(code: u64) -> bool {
    code & (OPEN | BLIND | COUNT) == 0
}

/// Whether the LCPs or the first cached characters differ.
#[inline(always)]
pub(crate) fn decisive(a: u64, b: u64) -> bool {
    (a ^ b) >> (u64::from(LCP_SHIFT) - 8 + ((a | b) & BLIND)) != 0
}

/// For a match that is not [`decisive`]: the code of the larger against the smaller, if a later
/// cached character of both decides it.
#[inline(always)]
pub(crate) fn by_later_chars(smaller: u64, larger: u64) -> Option<u64> {
    const CHARS: u64 = (1 << LCP_SHIFT) - (1 << FLAG_BITS);
    let same = u64::from(((smaller ^ larger) << LCP_BITS | 1).leading_zeros() / 8);
    let moved = larger << (8 * same) & CHARS & CHARS << (8 * same);
    let code = ((larger & !CHARS) | moved).wrapping_sub(same << LCP_SHIFT | same);
    (same < smaller & COUNT && same < larger & COUNT && code >> 63 == 1).then_some(code)
}

/// Whether the key goes on after its cached characters. If not, a match seldom reads it.
#[inline(always)]
pub(crate) fn is_open(code: u64) -> bool {
    code & OPEN != 0
}

/// The outcome of a match between two keys.
pub(crate) struct Verdict {
    /// The first key is at most the second.
    pub first_wins: bool,
    /// The loser's code against the winner.
    pub loser: u64,
}

/// Plays a match that is not [`decisive`]. Calls `keys` only if the cached characters run out, and then
/// adds the characters that it compared to `compared`.
#[inline(always)]
pub(crate) fn settle<'k>(
    simd: impl Simd,
    a: u64,
    b: u64,
    width: usize,
    compared: &mut u64,
    keys: impl FnOnce() -> (&'k [u8], &'k [u8]),
) -> Verdict {
    let shared = lcp(a);
    if a == EXHAUSTED || b == EXHAUSTED || shared != lcp(b) {
        return Verdict { first_wins: a <= b, loser: a.max(b) };
    }
    let known = count(a).min(count(b));
    let same = (((chars(a) ^ chars(b)).leading_zeros() / 8) as usize).min(known);
    let ends_here = |code: u64| code & (OPEN | COUNT) == same as u64;
    if (same < known) | ends_here(a) | ends_here(b) {
        let first_wins = select_unpredictable(same < known, a < b, ends_here(a));
        let loser = select_unpredictable(first_wins, b, a);
        let loser = pack(shared + same, chars(loser) << (8 * same), count(loser) - same, loser & OPEN != 0);
        return Verdict { first_wins, loser };
    }
    let (a, b) = keys();
    let depth = shared + same;
    let (more, above) = simd.compare_at(a, b, depth);
    *compared += more as u64 + 1;
    Verdict { first_wins: !above, loser: read(simd, select_unpredictable(above, a, b), depth + more, width) }
}

#[cfg(test)]
#[test]
fn later_characters_give_the_code_that_a_full_match_does() {
    use super::simd::Portable;
    let random = &mut crate::random::Random::new(1);
    let mut decided = 0;
    for _ in 0..50_000 {
        let lcp = [0, 7, SHORT_LCPS - 3, SHORT_LCPS - 1, SHORT_LCPS][random.below(5)];
        let mut code = || {
            let chars = u64::from_be_bytes([0; 8].map(|_| [0, 0xFF][random.below(2)]));
            from_chars(lcp, chars, random.below(8), random.below(MAX_CHARS + 1))
        };
        let (a, b) = (code(), code());
        if let Some(loser) = (!decisive(a, b)).then(|| by_later_chars(a.min(b), a.max(b))).flatten() {
            let verdict =
                settle(Portable, a, b, MAX_CHARS, &mut 0, || panic!("{a:x} and {b:x} need their keys"));
            assert_eq!((a < b, loser), (verdict.first_wins, verdict.loser), "{a:x} {b:x}");
            decided += 1;
        }
    }
    assert!(decided > 1000, "{decided}");
}
