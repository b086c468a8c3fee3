//! Seeded inputs. A line depends only on the seed and its number, so any number of workers makes
//! the same file.

use std::io::Write;

use crate::cli::output::destination::Destination;
use crate::random::{Random, mix};
use crate::{Error, Result, Runtime};

/// About what one task generates.
const PIECE_BYTES: usize = 1 << 20;
/// How many different words there are.
const VOCABULARY: usize = 1 << 20;
const SYLLABLES: [&str; 32] = [
    "a", "an", "ar", "be", "ca", "con", "de", "e", "en", "er", "fo", "ge", "i", "in", "ing", "la", "li",
    "ma", "ne", "o", "on", "pro", "re", "ri", "se", "st", "ta", "te", "th", "tion", "u", "ve",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DataKind {
    /// Printable bytes; lengths up to --length [19]
    Random,
    /// Reads of --length [100] bases from one random genome
    Dna,
    /// Links with long shared prefixes
    Urls,
    /// Lines of words with natural frequencies
    Text,
    /// Single words with natural frequencies, so most repeat
    Duplicates,
    /// Sort Benchmark records: 100 bytes with a 10-byte key
    Records,
    /// Keys of --length [100] bytes, of which --ratio are needed to tell them apart
    Prefix,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Recipe {
    pub kind: DataKind,
    pub seed: u64,
    pub length: Option<usize>,
    pub ratio: f64,
}

/// A rank below `bound`, with Zipf's frequencies.
fn zipf(random: &mut Random, bound: usize) -> u64 {
    (bound as f64).powf(random.below(1 << 53) as f64 / (1u64 << 53) as f64) as u64
}

/// Appends the word of this `rank`. Frequent words are short: a word has one more syllable for each factor of 16 in
/// rank.
fn push_word(out: &mut Vec<u8>, rank: u64, salt: u64) {
    let bits = mix(rank ^ mix(salt));
    (0..=(rank + 1).ilog2() / 4)
        .for_each(|place| out.extend(SYLLABLES[(bits >> (5 * place)) as usize % 32].bytes()));
}

fn push_printable(out: &mut Vec<u8>, random: &mut Random, len: usize) {
    out.extend((0..len).map(|_| b'!' + random.below(94) as u8));
}

impl Recipe {
    /// Appends line `number` of a file of about `count` lines.
    fn push_line(&self, out: &mut Vec<u8>, number: u64, count: u64) {
        let random = &mut Random::new(mix(self.seed) ^ number);
        match self.kind {
            DataKind::Random => {
                let len = random.below(self.length.unwrap_or(19) + 1);
                push_printable(out, random, len);
            }
            DataKind::Dna => {
                let start = random.below(1 << 24) as u64;
                let base =
                    |at: u64| b"ACGT"[(mix(mix(self.seed) ^ (at / 32)) >> (2 * (at % 32))) as usize % 4];
                out.extend((start..).take(self.length.unwrap_or(100)).map(base));
            }
            DataKind::Urls => {
                let mut parent = zipf(random, 10_000);
                out.extend(b"https://www.");
                push_word(out, parent, self.seed);
                out.extend(b".example");
                for _ in 0..2 + random.below(4) {
                    let rank = zipf(random, 2000);
                    out.push(b'/');
                    push_word(out, rank, parent);
                    parent = mix(parent) ^ rank;
                }
                out.extend(b".html");
            }
            DataKind::Text | DataKind::Duplicates => {
                for word in 0..if self.kind == DataKind::Text { random.below(14) } else { 1 } {
                    out.extend((word > 0).then_some(b' '));
                    push_word(out, zipf(random, VOCABULARY), self.seed);
                }
            }
            DataKind::Records => {
                push_printable(out, random, 10);
                let _ = write!(out, "  {number:032X}  ");
                (0..13).for_each(|_| out.extend([b"0123456789ABCDEF"[random.below(16)]; 4]));
                out.push(b' ');
            }
            DataKind::Prefix => {
                // A shared start, then just enough random letters, then filling.
                let length = self.length.unwrap_or(100);
                let shared = ((self.ratio * length as f64).round() as usize)
                    .saturating_sub((count as f64).log(26.0).round() as usize + 1)
                    .min(length);
                out.extend(
                    std::iter::repeat_n(b'a', shared)
                        .chain((shared..length).map(|_| b'a' + random.below(26) as u8)),
                );
            }
        }
        out.push(b'\n');
    }

    /// Writes `count` lines, or whole lines until there are at least `bytes`, whichever is first.
    pub fn write(
        &self,
        runtime: &Runtime,
        count: Option<u64>,
        bytes: Option<usize>,
        destination: &Destination,
    ) -> Result<()> {
        if !(0.0..=1.0).contains(&self.ratio) || self.length.is_some_and(|length| length > 1 << 30) {
            return Err(Error::Config("the ratio is between 0 and 1, and the length at most 2^30".into()));
        }
        let line_bytes = self.length.unwrap_or(100) + 1;
        let expected = count.or(bytes.map(|bytes| (bytes / line_bytes) as u64)).unwrap_or(0);
        let count = count.unwrap_or(u64::MAX);
        let mut left = bytes.unwrap_or(usize::MAX);
        let call = runtime.call(true)?;
        let piece_lines = PIECE_BYTES.div_ceil(line_bytes);
        let mut starts = (0..count).step_by(piece_lines).peekable();
        while left > 0 && starts.peek().is_some() {
            let wave = starts
                .by_ref()
                .take(4 * call.workers())
                .enumerate()
                .map(|(index, start)| (call.layout.group_of(index / 4), start));
            let texts = call.map("generate", 0, wave, |_, start| {
                let mut text = Vec::new();
                (start..count)
                    .take(piece_lines)
                    .for_each(|number| self.push_line(&mut text, number, expected));
                Ok(text)
            })?;
            for text in &texts {
                // Up to the end of the line in which the last wanted byte lies.
                let wanted = text
                    .get(left.saturating_sub(1)..)
                    .and_then(|rest| memchr::memchr(b'\n', rest))
                    .map_or(text.len(), |more| left + more);
                if left > 0 {
                    destination.write(&text[..wanted])?;
                }
                left = left.saturating_sub(wanted);
            }
        }
        Ok(())
    }
}
