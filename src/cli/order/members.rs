//! Finds the raw JSON values of a batch of lines, once for all keys.

use crate::cli::json::pattern::LineReader;
use crate::cli::json::search::Paths;
use crate::keys::Span;
use crate::tuning::stream::FRAMED_ROWS;
use crate::{Error, Result};

/// Which of its readings a record is in. The sort frames each record more than once.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pass {
    /// The one reading in which it is counted, and in which [guesses](Paths::guess) are checked.
    First,
    Other,
    /// All guesses in its load were right, so JSON need not be parsed again.
    Guessed,
}

/// Where each path's value lies in each line of a batch. Null and missing values are empty.
#[derive(Default)]
pub(super) struct Members {
    /// For each path and each line.
    pub places: Vec<[Span; FRAMED_ROWS]>,
    /// For each path, how many of the lines have it.
    pub present: Vec<u64>,
    /// In a first reading: some guess differed from what the parser found.
    pub has_wrong_guess: bool,
    reader: LineReader,
}

impl Members {
    #[inline(never)]
    pub fn find(&mut self, paths: &Paths, text: &[u8], lines: &[Span], pass: Pass) -> Result<()> {
        let mut found = vec![&[][..]; paths.all.len()];
        self.places.resize(found.len(), [Span::default(); _]);
        self.present.clear();
        self.present.resize(found.len(), 0);
        self.has_wrong_guess = false;
        for (row, line) in lines.iter().enumerate() {
            let line = &text[line.range()];
            if pass == Pass::Guessed {
                found.iter_mut().enumerate().for_each(|(path, raw)| *raw = paths.guess(path, line));
            } else {
                self.reader.find(paths, line, &mut found).map_err(Error::Input)?;
            }
            for (path, &raw) in found.iter().enumerate() {
                self.has_wrong_guess =
                    self.has_wrong_guess || pass == Pass::First && paths.guess(path, line) != raw;
                self.present[path] += u64::from(!raw.is_empty());
                self.places[path][row] = match raw {
                    b"" | b"null" => Span::default(),
                    _ => Span {
                        start: (raw.as_ptr().addr() - text.as_ptr().addr()) as u32,
                        len: raw.len() as u32,
                    },
                };
            }
        }
        Ok(())
    }
}
