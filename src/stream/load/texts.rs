//! A load: the records that are sorted at once, and their division among the nodes.

use std::ops::Range;
use std::sync::Arc;

use super::space::{Space, shares};
use crate::runtime::Call;
use crate::stream::rows::records::{Format, Frames};
use crate::stream::rows::row::Row;
use crate::{Error, Result};

/// Orders runs as their rows were in the input: an input's number, a load's, and a run's within the load.
pub(crate) type Place = [usize; 3];

/// Whole records that lie end to end in a load's space.
#[derive(Clone, Debug)]
pub(crate) struct Text {
    pub range: Range<usize>,
    /// See [`Format::frame`].
    pub crlf: bool,
    /// Texts have the same number if no record of another load comes between them. It is that of the input
    /// in which the first of them lies.
    pub origin: usize,
}

pub(crate) struct Load {
    pub space: Space,
    /// In input order. None is empty.
    pub texts: Vec<Text>,
    pub format: Arc<dyn Format>,
}

/// The texts that become one run.
pub(crate) struct Share {
    /// The group that sorts them, or that does what is done once for a pooled share.
    pub group: usize,
    pub texts: Vec<Text>,
    /// If all groups sort them together: the group that holds each text.
    pub pooled: Option<Vec<usize>>,
}

impl Share {
    /// One share of all `shares`. Its texts stay where they are.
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

    /// How much of the space is in use.
    pub fn extent(&self) -> usize {
        self.texts.iter().map(|text| text.range.end).max().unwrap_or(0)
    }

    /// Frees the space with all workers.
    pub fn release(self, call: &Call<'_>) {
        let used = self.extent();
        self.space.release(call, used);
    }

    /// A space of `limit` bytes for the next load: its own, if that will do.
    pub fn into_space(self, call: &Call<'_>, limit: usize) -> Result<Space> {
        if self.space.suits(limit) {
            return Ok(self.space.freeze());
        }
        self.release(call);
        Space::new(limit)
    }

    /// The byte that ends each record, if the rest of it is the key and there is nothing else.
    pub fn bare_end(&self) -> Option<u8> {
        self.format.bare_end().filter(|_| self.texts.iter().all(|text| !text.crlf))
    }

    /// See [`Format::locate`].
    pub fn locate(&self, error: Error) -> Error {
        self.format.locate(self.space.padded(), error)
    }

    /// Gives each node consecutive records, and moves their pages there if they lie elsewhere.
    pub fn share_out(&mut self, call: &Call<'_>, granule: usize) -> Result<Vec<Share>> {
        let (mut found, mut dealt): (Vec<Share>, _) = (Vec::new(), 0);
        let mut texts = self.texts.iter().cloned();
        let mut next = texts.next();
        let homes = shares(call, self.bytes());
        for home in &homes {
            let first = found.len();
            while dealt < home.range.end
                && let Some(mut text) = next.take()
            {
                let last = text.range.start + (home.range.end - dealt).min(text.range.len()) - 1;
                let end = self.format.record_at(&self.space, text.range.start, last).end;
                next = if end < text.range.end {
                    Some(Text { range: end..text.range.end, ..text })
                } else {
                    texts.next()
                };
                text.range.end = end;
                dealt += text.range.len();
                match found[first..].last_mut().filter(|share| share.texts[0].origin == text.origin) {
                    Some(share) => share.texts.push(text),
                    None => found.push(Share { group: home.group, texts: vec![text], pooled: None }),
                }
            }
        }
        if homes.len() > 1 {
            let wanted = found
                .iter()
                .flat_map(|share| share.texts.iter().map(|text| (text.range.clone(), share.group)));
            self.space.settle(call, wanted, granule)?;
        }
        Ok(found)
    }

    /// Cuts `text` into stripes of about `bytes`. A longer record is a stripe by itself, and is marked so.
    pub fn stripes(&self, text: &Text, bytes: usize) -> impl Iterator<Item = (Range<usize>, bool)> {
        let (mut rest, mut long) = (text.range.clone(), None);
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

    /// Calls `body` with the row of each record in `range`, in order, until it returns false. It is their first reading.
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
