//! From arrays of a leaf's form to one chunk, by the `parquet` crate's writer.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use parquet::basic::Encoding;
use parquet::column::writer::{ColumnCloseResult, ColumnWriterImpl};
use parquet::errors::Result;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};

use super::form::{LeafForm, Levels, Physical, binary_parts, value_len, with_physical, without_nulls};
use super::leaf::Leaf;
use crate::arrow::own_array_bytes;
use crate::leb128;
use crate::tuning::tables::{BLOOM_FALSE_POSITIVES, DICTIONARY_PROBES, PAGE_ROWS, STEP_BYTES, STEP_ROWS};

/// A chunk's bytes, and its metadata with offsets from its own start.
pub(super) type Chunk = (Vec<u8>, ColumnCloseResult);

pub(super) fn encode(leaf: &Leaf, arrays: &[ArrayRef]) -> Result<Chunk> {
    with_physical!(leaf.descriptor.physical_type(), typed(leaf, arrays))
}

fn properties(leaf: &Leaf, arrays: &[ArrayRef], bytes: usize) -> WriterProperties {
    let rows = arrays.iter().map(|array| array.len()).sum();
    let is_nested = matches!(leaf.form, LeafForm::Nested);
    let has_dictionary = match is_nested || leaf.is_categorical {
        true => leaf.has_dictionaries,
        false => (leaf.has_dictionaries || leaf.encoding == Encoding::PLAIN) && repeats_itself(arrays, rows),
    };
    let mut builder = WriterProperties::builder()
        .set_compression(leaf.compression)
        .set_encoding(leaf.encoding)
        .set_dictionary_enabled(has_dictionary)
        .set_data_page_row_count_limit(PAGE_ROWS)
        .set_write_batch_size(STEP_ROWS);
    if leaf.has_bloom_filters {
        // An upper bound will do: the filter is folded to the size that its values need.
        let most_values = if is_nested { rows.max(bytes / 4) } else { rows };
        builder =
            builder.set_bloom_filter_fpp(BLOOM_FALSE_POSITIVES).set_bloom_filter_max_ndv(most_values as u64);
    }
    builder.build()
}

/// Whether values seem to occur four times or more, so that a dictionary pays. A sample tells: equal values either
/// follow each other, or meet in the sample as often as the birthday problem predicts.
fn repeats_itself(arrays: &[ArrayRef], rows: usize) -> bool {
    let datas: Vec<_> = arrays.iter().map(|array| array.to_data()).collect();
    let value = |at: usize, row: usize| match datas[at].data_type().primitive_width() {
        Some(width) => &datas[at].buffers()[0][(datas[at].offset() + row) * width..][..width],
        None => arrays[at].as_binary::<i64>().value(row),
    };
    let mut seen = HashSet::new();
    let mut probes = 0;
    let mut runs = 0;
    for (at, array) in arrays.iter().enumerate() {
        for row in
            (1..array.len()).step_by(rows.div_ceil(DICTIONARY_PROBES)).filter(|&row| array.is_valid(row))
        {
            probes += 1;
            runs += usize::from(value(at, row) == value(at, row - 1));
            seen.insert(value(at, row));
        }
    }
    let values = rows - arrays.iter().map(|array| array.null_count()).sum::<usize>();
    let meetings = probes - seen.len();
    probes > 0 && (4 * runs >= 3 * probes || meetings > (2 * probes * probes / values).min(probes * 3 / 4))
}

fn typed<P: Physical>(leaf: &Leaf, arrays: &[ArrayRef]) -> Result<Chunk> {
    let bytes = arrays.iter().map(own_array_bytes).sum();
    let mut sink = TrackedWrite::new(Vec::new());
    let pages = Box::new(SerializedPageWriter::new(&mut sink));
    let mut writer =
        ColumnWriterImpl::<P>::new(leaf.descriptor.clone(), Arc::new(properties(leaf, arrays, bytes)), pages);
    let levels = Levels::of(&leaf.descriptor);
    let mut step = StepBuffers::<P> { defined: Vec::new(), repeated: Vec::new(), values: Vec::new() };
    for array in arrays {
        let step_rows = (STEP_BYTES * array.len() / (own_array_bytes(array) + 1)).clamp(1, STEP_ROWS);
        for start in (0..array.len()).step_by(step_rows) {
            step.fill(leaf, &array.slice(start, step_rows.min(array.len() - start)))?;
            let defined = (levels.most_defined > 0).then_some(&step.defined[..]);
            writer.write_batch(
                &step.values,
                defined,
                (levels.most_repeated > 0).then_some(&step.repeated[..]),
            )?;
        }
    }
    let notes = writer.close()?;
    Ok((sink.into_inner()?, notes))
}

/// Some rows, as the writer takes them.
struct StepBuffers<P: Physical> {
    defined: Vec<i16>,
    repeated: Vec<i16>,
    values: Vec<P::T>,
}

impl<P: Physical> StepBuffers<P> {
    fn fill(&mut self, leaf: &Leaf, array: &ArrayRef) -> Result<()> {
        self.defined.clear();
        self.repeated.clear();
        self.values.clear();
        match (&leaf.form, array.nulls()) {
            (LeafForm::Nested, _) => {
                self.fill_nested(leaf, array);
                return Ok(());
            }
            (_, Some(nulls)) => self.defined.extend(nulls.iter().map(i16::from)),
            (_, None) => self.defined.resize(array.len(), 1),
        }
        P::release(&without_nulls(array)?, &leaf.form, &mut self.values);
        Ok(())
    }

    /// See [`LeafForm::Nested`]. What writes it is in `decode.rs`.
    fn fill_nested(&mut self, leaf: &Leaf, array: &ArrayRef) {
        let levels = Levels::of(&leaf.descriptor);
        let fixed_len = value_len(&leaf.descriptor);
        let (bytes, rows) = binary_parts(array);
        let all = rows.reduce(|all, row| all.start..row.end).unwrap_or_default();
        let mut rest = &bytes[all.clone()];
        while let Some(both) = leb128::take(&mut rest) {
            let (defined, repeated) = levels.split(both);
            self.defined.push(defined);
            self.repeated.push(repeated);
            if defined == levels.most_defined {
                let len = fixed_len.unwrap_or_else(|| leb128::take(&mut rest).unwrap_or(0) as usize);
                let start = all.end - rest.len();
                self.values.push(P::from_bytes(&bytes, start..start + len));
                rest = &rest[len..];
            }
        }
    }
}
