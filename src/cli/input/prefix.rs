//! Looks for lines with the header's prefix further down, where they are sorted as data.

use std::collections::HashMap;

use memchr::memmem::Finder;

use super::open::Lines;
use crate::Result;
use crate::runtime::{Call, group_at};
use crate::stream::Space;
use crate::tuning::READ_BYTES_PER_TASK;

pub(super) struct PrefixWatch {
    /// Finds the prefix after a line's end.
    finder: Finder<'static>,
    /// For each input, the number of its next line.
    next_lines: HashMap<usize, u64>,
}

impl PrefixWatch {
    pub fn new(prefix: &[u8], terminator: u8) -> Self {
        Self {
            finder: Finder::new(&[&[terminator], prefix].concat()).into_owned(),
            next_lines: HashMap::new(),
        }
    }

    /// The first of `texts` that has a line with the prefix, and that line's number. The texts of each input must come
    /// in order, also from call to call, since their lines are counted on the way.
    pub fn find<'l>(
        &mut self,
        call: &Call<'_>,
        space: &Space,
        texts: &'l [Lines],
    ) -> Result<Option<(&'l Lines, u64)>> {
        let finder = &self.finder;
        let (&terminator, prefix) = finder.needle().split_first().expect("a terminator");
        let chunks = texts.iter().flat_map(|text| {
            text.range
                .clone()
                .step_by(READ_BYTES_PER_TASK)
                .map(move |at| (group_at(space.homes(), at), (text, at)))
        });
        // For each chunk: its text, whether it has such a line, and its number of line ends before that line, or in
        // all.
        let found = call.map("read", 0, chunks, |_, (text, at)| {
            let rest = &space[at..text.range.end];
            let len = rest.len().min(READ_BYTES_PER_TASK);
            let start = match at == text.range.start && rest.starts_with(prefix) {
                true => Some(0),
                false => finder.find(&rest[..rest.len().min(len + prefix.len())]).map(|end| end + 1),
            };
            Ok((
                text,
                start.is_some(),
                memchr::memchr_iter(terminator, &rest[..start.unwrap_or(len)]).count() as u64,
            ))
        })?;
        Ok(found.into_iter().find_map(|(text, is_found, lines)| {
            let line = self.next_lines.entry(text.input).or_insert(text.first_line);
            *line += lines;
            is_found.then_some((text, *line))
        }))
    }
}
