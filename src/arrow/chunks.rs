//! A column as a list of arrays, whose rows are numbered through.

use std::ops::Range;

use arrow_array::{Array, ArrayRef};
use arrow_buffer::{ArrowNativeType, NullBuffer, ScalarBuffer};
use arrow_schema::{ArrowError, DataType};

use crate::{Error, Result};

pub(super) fn invalid(error: ArrowError) -> Error {
    Error::Input(error.to_string())
}

pub(super) fn borrowed(arrays: &[ArrayRef]) -> Vec<&dyn Array> {
    arrays.iter().map(|array| &**array).collect()
}

#[derive(Clone)]
pub(super) struct Chunks<'a> {
    /// All of one type.
    pub arrays: Vec<&'a dyn Array>,
    /// Each one's first row, and then the end.
    pub starts: Vec<usize>,
    /// Each one's nulls, if it has any. A dictionary's row is null if its key or its value is.
    pub nulls: Vec<Option<NullBuffer>>,
    pub has_nulls: bool,
}

/// Some rows of one chunk.
pub(super) struct Slice {
    pub chunk: usize,
    /// Within the chunk.
    pub rows: Range<usize>,
    /// Within the rows that were asked for.
    pub places: Range<usize>,
}

impl<'a> Chunks<'a> {
    pub fn new(arrays: &[&'a dyn Array]) -> Result<Self> {
        if let Some(other) = arrays.iter().find(|array| array.data_type() != arrays[0].data_type()) {
            return Err(Error::Input(format!(
                "a column has chunks of both {} and {}",
                arrays[0].data_type(),
                other.data_type()
            )));
        }
        let mut starts = vec![0];
        arrays.iter().for_each(|array| starts.push(starts[starts.len() - 1] + array.len()));
        let nulls: Vec<_> =
            arrays.iter().map(|array| array.logical_nulls().filter(|nulls| nulls.null_count() > 0)).collect();
        Ok(Self { arrays: arrays.to_vec(), starts, has_nulls: nulls.iter().any(Option::is_some), nulls })
    }

    pub fn len(&self) -> usize {
        self.starts[self.arrays.len()]
    }

    pub fn data_type(&self) -> &'a DataType {
        self.arrays.first().map_or(&DataType::Null, |array| array.data_type())
    }

    /// Each chunk's values if the type is primitive, or its keys if it is a dictionary. `T` has their layout.
    pub fn first_buffers<T: ArrowNativeType>(&self) -> Vec<ScalarBuffer<T>> {
        let data = self.arrays.iter().map(|array| array.to_data());
        data.map(|data| ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())).collect()
    }

    /// A row's chunk, and its number in that.
    #[inline]
    pub fn locate(&self, row: usize) -> (usize, usize) {
        let chunk =
            if self.arrays.len() == 1 { 0 } else { self.starts.partition_point(|&start| start <= row) - 1 };
        (chunk, row - self.starts[chunk])
    }

    #[inline]
    pub fn is_valid(&self, row: usize) -> bool {
        let (chunk, row) = self.locate(row);
        self.nulls[chunk].as_ref().is_none_or(|nulls| nulls.is_valid(row))
    }

    /// The slices that make up `rows`.
    #[inline]
    pub fn slices(&self, rows: Range<usize>) -> impl Iterator<Item = Slice> {
        let chunks = self.locate(rows.start).0..self.arrays.len();
        chunks.take_while(move |&chunk| self.starts[chunk] < rows.end).map(move |chunk| {
            let first = self.starts[chunk];
            let (start, end) = (rows.start.max(first), rows.end.min(self.starts[chunk + 1]));
            Slice { chunk, rows: start - first..end - first, places: start - rows.start..end - rows.start }
        })
    }

    /// Changes the entry of `values` for each of `rows` that is null to `null`.
    #[inline(always)]
    pub fn fill_nulls<T: Copy>(&self, rows: Range<usize>, values: &mut [T], null: T) {
        if !self.has_nulls {
            return;
        }
        for Slice { chunk, rows, places } in self.slices(rows) {
            let Some(nulls) = &self.nulls[chunk] else { continue };
            let words = arrow_buffer::bit_chunk_iterator::BitChunks::new(
                nulls.validity(),
                nulls.offset() + rows.start,
                rows.len(),
            );
            for (values, valid) in values[places].chunks_mut(64).zip(words.iter_padded()) {
                for (bit, value) in values.iter_mut().enumerate() {
                    *value = if valid >> bit & 1 == 1 { *value } else { null };
                }
            }
        }
    }
}
