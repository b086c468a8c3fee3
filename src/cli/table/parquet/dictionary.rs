//! All values of one leaf, sorted, so that their codes compare as they do.

use std::collections::HashMap;
use std::sync::Arc;

use parquet::errors::Result;

use super::source::contradiction;

pub(super) struct Dictionary {
    /// The bytes of each entry, unless they vary.
    value_len: Option<usize>,
    /// Each value as a page has it, but without its length. An entry's position is its code.
    pub entries: Vec<Arc<[u8]>>,
    codes: HashMap<Arc<[u8]>, u16>,
    /// The codes in the order in which the inputs first list their entries.
    pub declared: Vec<u16>,
}

impl Dictionary {
    pub fn new(value_len: Option<usize>, entries: Vec<Arc<[u8]>>, declared: Vec<u16>) -> Self {
        let codes = entries.iter().cloned().zip(0..=u16::MAX).collect();
        Self { value_len, entries, codes, declared }
    }

    pub fn fits_a_byte(&self) -> bool {
        self.entries.len() <= 1 << u8::BITS
    }

    /// A dictionary page of INT32 codes, for a `page` of so many values.
    pub fn codes(&self, page: &[u8], count: usize) -> Result<Vec<u8>> {
        let mut codes = Vec::with_capacity(count * size_of::<i32>());
        for entry in split(self.value_len, page, count)? {
            let code = self.codes.get(entry).ok_or_else(|| contradiction("a dictionary has changed"))?;
            codes.extend(i32::from(*code).to_le_bytes());
        }
        Ok(codes)
    }
}

/// The entries of a dictionary `page`.
pub(super) fn split(value_len: Option<usize>, mut page: &[u8], count: usize) -> Result<Vec<&[u8]>> {
    let mut next = || {
        let len =
            value_len.or_else(|| Some(u32::from_le_bytes(*page.split_off(..4)?.first_chunk()?) as usize))?;
        page.split_off(..len)
    };
    (0..count).map(|_| next().ok_or_else(|| contradiction("a dictionary ends early"))).collect()
}
