//! From the pages of one chunk to arrays of its leaf's form.

use std::sync::Arc;

use arrow_array::{ArrayRef, UInt32Array};
use arrow_buffer::{NullBuffer, NullBufferBuilder};
use parquet::basic::{Encoding, Type};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::AsBytes;
use parquet::errors::Result;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor, Type as SchemaType};

use super::form::{Held, LeafForm, Levels, Physical, value_len, with_physical};
use super::levels::{LevelCheck, SharedLists};
use super::pages::{Pages, has_only_nulls};
use super::source::contradiction;
use crate::cli::table::inputs::OpenFile;
use crate::leb128;
use crate::tuning::tables::{STEP_BYTES, STEP_ROWS, UNEVEN_STEP_ROWS};

/// What a decoder is asked for.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub rows: usize,
    pub expected_bytes: usize,
    /// The decoder stops early, after one row at least, once the rows have this many bytes.
    pub most_bytes: usize,
}

/// Gives one column of a row group, piece by piece.
pub(super) trait Decoder: Send {
    fn decode(&mut self, wanted: Wanted) -> Result<ArrayRef>;

    /// Fails if there is more, after all rows that the footer claims.
    fn finish(&mut self) -> Result<SharedLists>;
}

/// A decoder for the leaf with this `index` in a row `group`.
pub(super) fn decoder(
    file: &OpenFile,
    group: &RowGroupMetaData,
    index: usize,
    form: &LeafForm,
) -> Result<Box<dyn Decoder>> {
    let chunk = group.column(index);
    let leaf = chunk.column_descr();
    let is_delta = |encoding| matches!(encoding, Encoding::DELTA_BINARY_PACKED | Encoding::RLE);
    let (read_as, recoding) = match form {
        LeafForm::Coded(dictionary) => (Type::INT32, Some(Arc::clone(dictionary))),
        // DuckDB writes these with up to 33 bits, which a decoder of 32 refuses. The low bits are the same either way.
        _ if leaf.physical_type() == Type::INT32 && chunk.encodings().all(is_delta) => (Type::INT64, None),
        _ => (leaf.physical_type(), None),
    };
    let descriptor =
        if read_as == leaf.physical_type() { chunk.column_descr_ptr() } else { retyped(leaf, read_as)? };
    let pages = Pages::new(file, chunk, recoding)?;
    let check = LevelCheck::new(group.schema_descr(), index);
    Ok(with_physical!(read_as, typed(chunk, descriptor, pages, form, check)))
}

/// A leaf with the same levels, and values of another `kind`.
fn retyped(leaf: &ColumnDescriptor, kind: Type) -> Result<ColumnDescPtr> {
    let kind = Arc::new(SchemaType::primitive_type_builder(leaf.name(), kind).build()?);
    Ok(Arc::new(ColumnDescriptor::new(kind, leaf.max_def_level(), leaf.max_rep_level(), leaf.path().clone())))
}

fn typed<P: Physical>(
    chunk: &ColumnChunkMetaData,
    read_as: ColumnDescPtr,
    pages: Pages,
    form: &LeafForm,
    check: LevelCheck,
) -> Box<dyn Decoder> {
    Box::new(LeafDecoder::<P> {
        reader: ColumnReaderImpl::new(read_as, Box::new(pages)),
        form: form.clone(),
        levels: Levels::of(chunk.column_descr()),
        check,
        value_len: value_len(chunk.column_descr()),
        refuses_values: matches!(form, LeafForm::Coded(_)) && has_only_nulls(chunk),
        step_rows: if form.data_type().is_primitive() { STEP_ROWS } else { 1 },
        defined: Vec::new(),
        repeated: Vec::new(),
        values: Vec::new(),
    })
}

struct LeafDecoder<P: Physical> {
    reader: ColumnReaderImpl<P>,
    form: LeafForm,
    levels: Levels,
    check: LevelCheck,
    /// The bytes of one value in the file, unless that varies. An integer that is read wider than that is cut back.
    value_len: Option<usize>,
    /// The footer says that all are null, and so values need not be in the leaf's dictionary.
    refuses_values: bool,
    /// The rows that are read at once. If their sizes vary, that follows the sizes.
    step_rows: usize,
    /// The definition levels, repetition levels and values of one step.
    defined: Vec<i16>,
    repeated: Vec<i16>,
    values: Vec<P::T>,
}

impl<P: Physical> LeafDecoder<P> {
    /// Reads up to so many `rows`. Returns their number, and the number of their entries.
    fn step(&mut self, rows: usize) -> Result<(usize, usize)> {
        self.defined.clear();
        self.repeated.clear();
        self.values.clear();
        let (rows, _, entries) = self.reader.read_records(
            rows,
            Some(&mut self.defined),
            Some(&mut self.repeated),
            &mut self.values,
        )?;
        Ok((rows, entries))
    }

    /// See [`LeafForm::Nested`]. What reads it is in `encode.rs`.
    fn hold_nested(&self, held: &mut Held) {
        let put = |held: &mut Held, number| match u8::try_from(number) {
            Ok(byte @ ..0x80) => held.bytes.push(byte),
            _ => {
                let mut digits = [0; 10];
                let len = leb128::write(&mut digits, number);
                held.bytes.extend_from_slice(&digits[..len]);
            }
        };
        let mut values = self.values.iter();
        for (at, &defined) in self.defined.iter().enumerate() {
            put(held, self.levels.join(defined, self.repeated.get(at).copied().unwrap_or(0)));
            if defined == self.levels.most_defined
                && let Some(value) = values.next()
            {
                let bytes = value.as_bytes();
                let len = self.value_len.unwrap_or_else(|| {
                    put(held, bytes.len() as u64);
                    bytes.len()
                });
                let skipped = if cfg!(target_endian = "big") { bytes.len() - len } else { 0 };
                held.bytes.extend_from_slice(&bytes[skipped..][..len]);
            }
            if self.repeated.get(at + 1).is_none_or(|&next| next == 0) {
                held.end_value();
            }
        }
    }
}

impl<P: Physical> Decoder for LeafDecoder<P> {
    fn decode(&mut self, wanted: Wanted) -> Result<ArrayRef> {
        let kind = self.form.data_type();
        let mut held = Held::new(&kind, wanted.rows, wanted.expected_bytes);
        let mut nulls = NullBufferBuilder::new(wanted.rows);
        while nulls.len() < wanted.rows && held.bytes.len() <= wanted.most_bytes {
            let asked = self.step_rows.min(wanted.rows - nulls.len());
            if self.step(asked)?.0 != asked {
                return Err(contradiction("a column has fewer rows than the footer says"));
            }
            self.check.take(&self.defined, &self.repeated)?;
            if self.refuses_values && !self.values.is_empty() {
                return Err(contradiction("a column has values, though the footer says that all are null"));
            }
            let before = held.bytes.len();
            match self.form {
                LeafForm::Nested => self.hold_nested(&mut held),
                _ => P::hold(&self.values, &self.form, &mut held),
            }
            if self.values.len() == asked || matches!(self.form, LeafForm::Nested) {
                nulls.append_n_non_nulls(asked);
            } else {
                self.defined.iter().for_each(|&level| nulls.append(level != 0));
            }
            if !kind.is_primitive() {
                let fitting = STEP_BYTES * asked / (held.bytes.len() - before + 1);
                self.step_rows = fitting.clamp(1, UNEVEN_STEP_ROWS.min(2 * self.step_rows));
            }
        }
        // They keep their pages alive.
        self.values.clear();
        let values = held.finish(kind)?;
        nulls.finish().map_or(Ok(values.clone()), |nulls| spread(&values, nulls))
    }

    fn finish(&mut self) -> Result<SharedLists> {
        match self.step(1)? {
            (0, 0) => Ok(self.check.shared_lists()),
            _ => Err(contradiction("a column has more rows than the footer says")),
        }
    }
}

/// An array with `nulls`, and the `values` in its other rows.
fn spread(values: &ArrayRef, nulls: NullBuffer) -> Result<ArrayRef> {
    if values.is_empty() {
        return Ok(arrow_array::new_null_array(values.data_type(), nulls.len()));
    }
    let mut positions = vec![0; nulls.len()];
    nulls.valid_indices().zip(0..).for_each(|(row, position)| positions[row] = position);
    Ok(arrow_select::take::take(values, &UInt32Array::new(positions.into(), Some(nulls)), None)?)
}
