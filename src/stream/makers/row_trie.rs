//! Rows in a Patricia trie, where shared prefixes and duplicates take memory once.

use crate::sort::patricia::Patricia;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::row::Row;
use crate::stream::runs::run::RunWriter;
use crate::tuning::TRIE_BATCH;
use crate::{Error, Result};

/// A node's value below this is a count of rows that are nothing but their key. From here on, it names the last of
/// a circular list of [`Copies`].
const LIST: u32 = 1 << 31;

/// Consecutive rows of one key that have the same payload.
#[derive(Clone, Copy)]
struct Copies {
    count: u32,
    /// Where the payload starts. It ends where that of the next element of the array starts.
    payload: u32,
    line_start: u32,
    next: u32,
}

#[derive(Default)]
struct Lists {
    copies: Vec<Copies>,
    payloads: Bytes,
}

impl Lists {
    fn payload(&self, index: usize) -> &[u8] {
        let end = self.copies.get(index + 1).map_or(self.payloads.len(), |next| next.payload as usize);
        &self.payloads[self.copies[index].payload as usize..end]
    }

    /// Adds `count` times `row` to the list that ends in `last`, or starts a list. Returns the node's new value.
    fn append(&mut self, last: Option<u32>, row: Row<'_>, count: u32) -> Result<u32> {
        self.copies.try_reserve(1).map_err(|_| Error::OutOfMemory { bytes: size_of_val(&*self.copies) })?;
        let new = self.copies.len() as u32;
        let next = last.map_or(new, |last| std::mem::replace(&mut self.copies[last as usize].next, new));
        self.copies.push(Copies {
            count,
            payload: self.payloads.len() as u32,
            line_start: row.line_start as u32,
            next,
        });
        self.payloads.push(row.payload()).map(|()| LIST + new)
    }

    /// The value of a node that had `value` and gets one more row.
    #[inline(always)]
    fn add(&mut self, value: u32, row: Row<'_>) -> Result<u32> {
        let Some(last) = value.checked_sub(LIST) else {
            if value + 1 < LIST && row.len == row.key_len && row.line_start == 0 {
                return Ok(value + 1);
            }
            let counted = (value > 0)
                .then(|| self.append(None, Row::bare(row.bytes, row.key_len), value))
                .transpose()?;
            return self.append(counted.map(|value| value - LIST), row, 1);
        };
        if self.copies[last as usize].count < u32::MAX && row.carries(self.payload(last as usize)) {
            self.copies[last as usize].count += 1;
            return Ok(value);
        }
        self.append(Some(last), row, 1)
    }
}

pub(crate) struct RowTrie {
    keys: Patricia,
    lists: Lists,
}

impl RowTrie {
    pub fn new() -> Self {
        Self { keys: Patricia::new(), lists: Lists::default() }
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + size_of_val(&*self.lists.copies) + self.lists.payloads.len()
    }

    /// Adds the single rows that `row_of` makes of `items`. If `unique`, only a key's first row is kept.
    #[inline(always)]
    pub fn insert<'r, T: Copy>(
        &mut self,
        items: &[T],
        unique: bool,
        row_of: impl Fn(T) -> Row<'r>,
    ) -> Result<()> {
        let mut keys = [&[][..]; TRIE_BATCH];
        for batch in items.chunks(TRIE_BATCH) {
            keys.iter_mut().zip(batch).for_each(|(key, &item)| *key = row_of(item).key());
            self.keys.insert(&keys[..batch.len()], |index, value| {
                if unique && value != 0 { Ok(value) } else { self.lists.add(value, row_of(batch[index])) }
            })?;
        }
        Ok(())
    }

    /// Writes the rows in order. That is the trie in pre-order: each key is the depth at which it branches off, and
    /// the labels from there on.
    pub fn write_to(&self, writer: &mut RunWriter) -> Result<()> {
        self.keys.walk(|mut lcp, bytes, value| {
            let key_len = bytes.len();
            let Some(last) = value.checked_sub(LIST) else {
                return writer.push_after(lcp, Row { count: value.into(), ..Row::bare(bytes, key_len) });
            };
            let next = |index: u32| self.lists.copies[index as usize].next;
            for index in
                std::iter::successors(Some(next(last)), |&index| (index != last).then(|| next(index)))
            {
                let Copies { count, line_start, .. } = self.lists.copies[index as usize];
                bytes.truncate(key_len);
                bytes.extend_from_slice(self.lists.payload(index as usize));
                let row = Row {
                    bytes,
                    key_len,
                    line_start: line_start as usize,
                    len: bytes.len(),
                    count: count.into(),
                };
                writer.push_after(std::mem::replace(&mut lcp, key_len), row)?;
            }
            Ok(())
        })
    }
}
