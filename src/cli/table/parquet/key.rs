//! Which columns of a batch the keys are.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, UInt64Type};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Schema, SortOptions};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels, parquet_to_arrow_schema_by_columns};
use parquet::basic::{ConvertedType, SortOrder, Type};
use parquet::column::page::{PageIterator, PageReader};
use parquet::errors::Result;
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData, SortingColumn};

use super::decode::{Decoder, Wanted, decoder};
use super::form::{LeafForm, first, is_decimal, unpack};
use super::leaf::Leaf;
use super::levels::SharedLists;
use super::pages::Pages;
use super::schema::leaves_at;
use super::source::{ParquetFile, contradiction};
use crate::cli::table::format::BatchLayout;
use crate::cli::table::inputs::OpenFile;
use crate::cli::table::keys::{TableKey, descend};
use crate::cli::table::schemas::{children, with_type};
use crate::tuning::tables::UNEVEN_STEP_ROWS;

/// Where a key's values come from.
pub(super) enum Found {
    /// The leaf with this index is held in the key's order.
    Leaf(usize),
    Own(KeyColumn),
}

impl Found {
    pub fn leaf(&self) -> Option<usize> {
        if let Self::Leaf(index) = self { Some(*index) } else { None }
    }
}

/// A key that is decoded a second time, as a column of its own.
pub(super) struct KeyColumn {
    pub leaves: Range<usize>,
    kind: DataType,
    /// How many structs the key lies within. None for an interval, which is not read as Arrow values.
    depth: Option<usize>,
}

pub(super) fn find(key: &TableKey, model: &ParquetFile, leaves: &[Leaf]) -> Result<Found, String> {
    let column = &key.column;
    let range = leaves_at(model.schema.fields(), &column.path);
    let refusal = |cause: &str| format!("cannot sort by '{}': {cause}", column.name);
    let own = leaves.get(range.clone()).ok_or_else(|| refusal("its type is not supported"))?;
    let is_interval = |leaf: &Leaf| leaf.descriptor.converted_type() == ConvertedType::INTERVAL;
    // Polars stores its 128-bit integers so, and they would be taken for bytes.
    if model.has_unknown_types && own.iter().any(is_unexplained) {
        return Err(refusal("its bytes stand for a type that Parquet and Arrow do not have"));
    }
    if let ([leaf], []) = (own, &children(column.field.data_type())[..]) {
        match leaf.form {
            LeafForm::Nested => {}
            LeafForm::Bytes if is_decimal(&leaf.descriptor) => {}
            _ if is_interval(leaf) => {
                return Ok(Found::Own(KeyColumn { leaves: range, kind: DataType::UInt64, depth: None }));
            }
            _ => return Ok(Found::Leaf(leaf.index)),
        }
    }
    // Arrow's reader drops the months of intervals, and wraps the far dates of INT96.
    if own.iter().any(|leaf| is_interval(leaf) || leaf.descriptor.physical_type() == Type::INT96) {
        return Err(refusal("intervals and INT96 timestamps can be keys only outside lists and structs"));
    }
    let schema = model.metadata.file_metadata().schema_descr();
    let alone =
        parquet_to_arrow_schema_by_columns(schema, ProjectionMask::leaves(schema, range.clone()), None);
    let alone = alone.map_err(|error| refusal(&error.to_string()))?;
    let depth = column.path.len() - 1;
    let kind = (0..depth).fold(alone.field(0), |field, _| children(field.data_type())[0]).data_type().clone();
    Ok(Found::Own(KeyColumn { leaves: range, kind, depth: Some(depth) }))
}

/// Whether a leaf has bytes of a fixed length, and no word on what they mean.
fn is_unexplained(leaf: &Leaf) -> bool {
    let descriptor = &leaf.descriptor;
    descriptor.physical_type() == Type::FIXED_LEN_BYTE_ARRAY
        && descriptor.logical_type_ref().is_none()
        && descriptor.converted_type() == ConvertedType::NONE
}

/// Batches of the `leaves`, and then of those `keys` that need columns of their own.
pub(super) fn lay_out(
    leaves: &[Leaf],
    keys: impl Iterator<Item = (SortOptions, Found)>,
) -> (BatchLayout, Vec<KeyColumn>) {
    let mut own = Vec::new();
    let mut by = Vec::new();
    for (options, found) in keys {
        let position = match found {
            Found::Leaf(index) => leaves.partition_point(|leaf| leaf.index < index),
            Found::Own(column) => {
                own.push(column);
                leaves.len() + own.len() - 1
            }
        };
        by.push((position, options));
    }
    let types =
        leaves.iter().map(|leaf| leaf.form.data_type()).chain(own.iter().map(|column| column.kind.clone()));
    (BatchLayout::new(types.collect(), by), own)
}

/// The first keys, as far as a footer can name them: it knows only single leaves, in the order of their type.
pub(super) fn sorting_columns(keys: &[TableKey], schema: &Schema, leaves: &[Leaf]) -> Vec<SortingColumn> {
    let column = |key: &TableKey| {
        let leaf = leaves.get(leaves_at(schema.fields(), &key.column.path).start)?;
        let is_single = children(key.column.field.data_type()).is_empty();
        (is_single && leaf.descriptor.sort_order() != SortOrder::UNDEFINED).then_some(SortingColumn {
            column_idx: leaf.index as i32,
            descending: key.options.descending,
            nulls_first: key.options.nulls_first,
        })
    };
    keys.iter().map_while(column).collect()
}

impl KeyColumn {
    pub fn decoder(
        &self,
        file: &OpenFile,
        metadata: &ParquetMetaData,
        group: usize,
    ) -> Result<Box<dyn Decoder>> {
        let Some(depth) = self.depth else {
            let group = metadata.row_group(group);
            let form = LeafForm::of(group.column(self.leaves.start).column_descr());
            return Ok(Box::new(Intervals(decoder(file, group, self.leaves.start, &form)?)));
        };
        let schema = metadata.file_metadata().schema_descr();
        let levels =
            parquet_to_arrow_field_levels(schema, ProjectionMask::leaves(schema, self.leaves.clone()), None)?;
        let group = OneGroup { file, metadata, group: metadata.row_group(group) };
        let reader =
            ParquetRecordBatchReader::try_new_with_row_groups(&levels, &group, UNEVEN_STEP_ROWS, None)?;
        Ok(Box::new(ArrowValues { reader, path: vec![0; depth], kind: self.kind.clone() }))
    }
}

/// Gives intervals as milliseconds, with 30 days to a month, which is how DuckDB orders them.
struct Intervals(Box<dyn Decoder>);

impl Decoder for Intervals {
    fn decode(&mut self, wanted: Wanted) -> Result<ArrayRef> {
        let mut bytes = Vec::new();
        let packed = self.0.decode(wanted)?;
        let packed = packed.as_primitive::<Decimal128Type>();
        let milliseconds = packed.values().iter().map(|&interval| {
            bytes.clear();
            unpack(interval, 12, 0x80, &mut bytes);
            let [months, days, milliseconds] =
                [0, 4, 8].map(|at| u64::from(u32::from_le_bytes(first(&bytes[at..]))));
            (months * 30 + days) * 86_400_000 + milliseconds
        });
        let nulls = arrow_array::Array::nulls(packed).cloned();
        Ok(Arc::new(arrow_array::PrimitiveArray::<UInt64Type>::new(milliseconds.collect(), nulls)))
    }

    fn finish(&mut self) -> Result<SharedLists> {
        self.0.finish()
    }
}

/// Gives a field as Arrow's reader puts it together. That may be a few more rows than are wanted.
struct ArrowValues {
    reader: ParquetRecordBatchReader,
    path: Vec<usize>,
    /// The type in the model file, whose lists may name their elements otherwise.
    kind: DataType,
}

impl Decoder for ArrowValues {
    fn decode(&mut self, wanted: Wanted) -> Result<ArrayRef> {
        let mut steps: Vec<RecordBatch> = Vec::new();
        let mut rows = 0;
        let mut bytes = 0;
        while rows < wanted.rows && bytes <= wanted.most_bytes {
            let step = self
                .reader
                .next()
                .ok_or_else(|| contradiction("a column has fewer rows than the footer says"))??;
            rows += step.num_rows();
            bytes += crate::arrow::own_bytes(&step);
            steps.push(step);
        }
        let joined =
            arrow_select::concat::concat(&Vec::from_iter(steps.iter().map(|step| &**step.column(0))))?;
        Ok(with_type(&descend(&joined, &self.path)?, &self.kind)?)
    }

    fn finish(&mut self) -> Result<SharedLists> {
        self.reader.next().map_or(Ok(SharedLists::default()), |_| {
            Err(contradiction("a column has more rows than the footer says"))
        })
    }
}

/// A row group, for Arrow's reader.
struct OneGroup<'g> {
    file: &'g OpenFile,
    metadata: &'g ParquetMetaData,
    group: &'g RowGroupMetaData,
}

struct OneChunk(Option<Pages>);

impl Iterator for OneChunk {
    type Item = Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(Ok(Box::new(self.0.take()?)))
    }
}

impl PageIterator for OneChunk {}

impl RowGroups for OneGroup<'_> {
    fn num_rows(&self) -> usize {
        self.group.num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>> {
        Ok(Box::new(OneChunk(Some(Pages::new(self.file, self.group.column(leaf), None)?))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::once(self.group))
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.metadata
    }
}
