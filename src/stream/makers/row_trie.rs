//! Rows in a Patricia trie, where shared prefixes and duplicates take memory once.
//!
//! Each key has a value of 32 bits in the trie. While its rows are bare, the value counts them. Otherwise the value
//! leads to a list of the rows' payloads, in input order.

use crate::sort::patricia::Patricia;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::row::Row;
use crate::stream::runs::run::RunWriter;
use crate::tuning::TRIE_BATCH;
use crate::{Error, Result};

/// A value below this counts bare rows. Any other value, less this, is the index of the last element of a circular list
/// of [`Copies`], whose `next` is the first.
const LIST: u32 = 1 << 31;

/// Consecutive rows of one key that have the same payload.
#[derive(Clone, Copy)]
struct Copies {
    count: u32,
    /// Where in [`Lists::payloads`] the payload starts. It ends where the payload of the array's next element starts.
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

    /// Adds `count` copies of `row` to the list that ends in `last`, or starts a list. Returns the key's new value.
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

    /// The new value of a key that had `value`, and gets one more row.
    #[inline(always)]
    fn add(&mut self, value: u32, row: Row<'_>) -> Result<u32> {
        let Some(last) = value.checked_sub(LIST) else {
            if value + 1 < LIST && row.len == row.key_len && row.line_start == 0 {
                return Ok(value + 1);
            }
            // The bare rows so far become the list's first element.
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

    /// Adds the row that `row_of` makes of each of `items`, as one copy. If `unique`, only a key's first row is kept.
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

    /// Writes the rows in order, by walking the trie in pre-order. A key's LCP is the depth at which it branches off.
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
