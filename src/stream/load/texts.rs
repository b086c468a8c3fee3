//! A load: the records that are sorted at once, and their division into shares.
//!
//! Invariants: texts hold whole records and do not overlap. The texts of a load, and of a share, are listed in input
//! order, wherever they lie in the space.

use std::ops::Range;
use std::sync::Arc;

use super::space::{Space, segments};
use crate::runtime::Call;
use crate::stream::rows::records::{Format, Frames};
use crate::stream::rows::row::Row;
use crate::{Error, Result};

/// Whole records that lie end to end in a load's space.
#[derive(Clone, Debug)]
pub(crate) struct Text {
    pub range: Range<usize>,
    /// See [`Format::frame`].
    pub crlf: bool,
    /// The number of an input, by which runs are put back in input order. Consecutive texts have the same origin, that
    /// of the first of them, unless records of another load come between them.
    pub origin: usize,
}

pub(crate) struct Load {
    pub space: Space,
    /// In input order. None is empty.
    pub texts: Vec<Text>,
    pub format: Arc<dyn Format>,
}

/// Consecutive texts of a load, of one origin, that one node distributes and sorts. They usually become one run.
pub(crate) struct Share {
    /// The group that sorts the texts. For a pooled share, the group that takes its few tasks that cannot be spread.
    pub group: usize,
    pub texts: Vec<Text>,
    /// For a *pooled* share, which is the whole load and is sorted by all groups: the group that holds each text.
    pub pooled: Option<Vec<usize>>,
}

impl Share {
    /// Makes one pooled share of all `shares`. The texts stay where they are.
    pub fn pool(shares: Vec<Self>) -> Self {
        let group = shares[0].group;
        let held = |Self { group, texts, .. }| texts.into_iter().map(move |text| (text, group));
        let (texts, holders) = shares.into_iter().flat_map(held).unzip();
        Self { group, texts, pooled: Some(holders) }
    }

    /// The group that holds text `number`.
    pub fn holder(&self, number: usize) -> usize {
        self.pooled.as_ref().map_or(self.group, |holders| holders[number])
    }

    /// The group for task `number` of a series. A pooled share's tasks go to all groups in turn.
    pub fn group_for(&self, call: &Call<'_>, number: usize) -> usize {
        if self.pooled.is_some() { call.layout.group_of(number % call.workers()) } else { self.group }
    }

    pub fn bytes(&self) -> usize {
        self.texts.iter().map(|text| text.range.len()).sum()
    }
}

impl Load {
    pub fn bytes(&self) -> usize {
        self.texts.iter().map(|text| text.range.len()).sum()
    }

    /// The bytes of the space up to the end of the last record, with any gaps between texts.
    pub fn extent(&self) -> usize {
        self.texts.iter().map(|text| text.range.end).max().unwrap_or(0)
    }

    /// Frees the space with all workers.
    pub fn release(self, call: &Call<'_>) {
        let used = self.extent();
        self.space.release(call, used);
    }

    /// A space of `limit` bytes for the next load: this load's space, if that will do.
    pub fn into_space(self, call: &Call<'_>, limit: usize) -> Result<Space> {
        if self.space.suits(limit) {
            return Ok(self.space.freeze());
        }
        self.release(call);
        Space::new(limit)
    }

    /// The byte that ends each record, if all records are [bare](Format::bare_end). A line that ends in CRLF is not.
    pub fn bare_end(&self) -> Option<u8> {
        self.format.bare_end().filter(|_| self.texts.iter().all(|text| !text.crlf))
    }

    /// See [`Format::locate`].
    pub fn locate(&self, error: Error) -> Error {
        self.format.locate(self.space.padded(), error)
    }

    /// Divides the records into shares: one for each node, or more where the origin changes. Pages that lie on another
    /// node than their share's move there, `granule` bytes at a time.
    pub fn share_out(&mut self, call: &Call<'_>, granule: usize) -> Result<Vec<Share>> {
        let mut shares: Vec<Share> = Vec::new();
        // The bytes in all shares so far.
        let mut dealt = 0;
        let mut texts = self.texts.iter().cloned();
        let mut next = texts.next();
        let homes = segments(call, self.bytes());
        for home in &homes {
            let first_of_node = shares.len();
            while dealt < home.range.end
                && let Some(mut text) = next.take()
            {
                // The node takes the text up to the end of the record that holds its segment's last byte.
                let last = text.range.start + (home.range.end - dealt).min(text.range.len()) - 1;
                let end = self.format.record_at(&self.space, text.range.start, last).end;
                next = if end < text.range.end {
                    Some(Text { range: end..text.range.end, ..text })
                } else {
                    texts.next()
                };
                text.range.end = end;
                dealt += text.range.len();
                match shares[first_of_node..].last_mut().filter(|share| share.texts[0].origin == text.origin)
                {
                    Some(share) => share.texts.push(text),
                    None => shares.push(Share { group: home.group, texts: vec![text], pooled: None }),
                }
            }
        }
        if homes.len() > 1 {
            let wanted = shares
                .iter()
                .flat_map(|share| share.texts.iter().map(|text| (text.range.clone(), share.group)));
            self.space.move_pages(call, wanted, granule)?;
        }
        Ok(shares)
    }

    /// Cuts `text` into stripes of about `bytes`. Yields each stripe's range, and whether the stripe is *lone*: a
    /// single record of more than `bytes`.
    pub fn stripes(&self, text: &Text, bytes: usize) -> impl Iterator<Item = (Range<usize>, bool)> {
        let mut rest = text.range.clone();
        // A long record that ended the stripe before, and is the next stripe.
        let mut long = None;
        std::iter::from_fn(move || {
            if let Some(record) = long.take() {
                return Some((record, true));
            }
            let start = (!rest.is_empty()).then_some(rest.start)?;
            let last = self.format.record_at(&self.space, start, start + bytes.min(rest.len()) - 1);
            rest.start = last.end;
            if last.len() <= bytes {
                Some((start..last.end, false))
            } else if last.start == start {
                Some((last, true))
            } else {
                Some((start..long.insert(last).start, false))
            }
        })
    }

    /// Calls `body` with the row of each record in `range`, in order, until `body` returns false. This is the records'
    /// [first reading](Format::frame_first).
    pub fn each_row(
        &self,
        mut range: Range<usize>,
        crlf: bool,
        frames: &mut Frames,
        mut body: impl FnMut(Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        while !range.is_empty() {
            frames.clear();
            range.start += self
                .format
                .frame_first(range.start, &self.space.padded()[range.start..], 0..range.len(), crlf, frames)
                .map_err(|error| self.locate(error))?;
            for &key in &frames.keys {
                if !body(frames.row(key))? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
