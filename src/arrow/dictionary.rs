//! The dictionaries of a column's chunks, as one list of entries.

use std::collections::HashMap;
use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, downcast_dictionary_array};
use arrow_buffer::ArrowNativeType;

use super::chunks::{Chunks, Slice};

pub(super) struct Dictionaries<'a> {
    chunks: Chunks<'a>,
    /// The dictionaries, each once. Entries are numbered through them.
    pub values: Vec<ArrayRef>,
    /// For each chunk, its dictionary's entries.
    entries: Vec<Range<usize>>,
}

impl<'a> Dictionaries<'a> {
    /// `chunks` are of a dictionary type.
    pub fn new(chunks: &Chunks<'a>) -> Self {
        let mut values = Vec::<ArrayRef>::new();
        let mut entries = Vec::new();
        let mut len = 0;
        let mut known = HashMap::new();
        for array in &chunks.arrays {
            let own = array.as_any_dictionary().values();
            let data = own.to_data();
            // Slices of one array share its dictionary, though not always the same handle of it.
            let addresses: Vec<_> = data.buffers().iter().map(|buffer| buffer.as_ptr()).collect();
            let alike: &mut Vec<(usize, Range<usize>)> = known.entry((addresses, data.len())).or_default();
            let same = alike
                .last()
                .filter(|(index, _)| values[*index].to_data().ptr_eq(&data))
                .map(|(_, range)| range.clone());
            entries.push(same.unwrap_or_else(|| {
                alike.push((values.len(), len..len + own.len()));
                values.push(own.clone());
                len += own.len();
                len - own.len()..len
            }));
        }
        Self { chunks: chunks.clone(), values, entries }
    }

    /// Writes the code of each row's entry; `codes` has one for every entry. A key outside its dictionary, as a null
    /// may have, gives the default.
    #[inline(always)]
    pub fn codes<T: Copy + Default>(&self, rows: Range<usize>, codes: &[T], out: &mut [T]) {
        for Slice { chunk, rows, places } in self.chunks.slices(rows) {
            let array = self.chunks.arrays[chunk];
            let codes = &codes[self.entries[chunk].clone()];
            downcast_dictionary_array!(
                array => {
                    for (out, key) in out[places].iter_mut().zip(&array.keys().values()[rows]) {
                        *out = codes.get(key.as_usize()).copied().unwrap_or_default();
                    }
                },
                other => unreachable!("{other} is no dictionary"),
            );
        }
    }
}
