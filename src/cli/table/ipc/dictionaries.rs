//! A file has one dictionary for a field, so the output has the union of the inputs', in the order of first mention.
//!
//! A column with a dictionary is stored exactly as a column of its keys is. So batches are read, sorted and written as
//! keys, which are only renumbered on the way in. To sort by such a column, each key gives way to its value's rank.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, UInt64Array, make_array, new_empty_array};
use arrow_buffer::MutableBuffer;
use arrow_data::ArrayData;
use arrow_schema::{ArrowError, DataType, Field, FieldRef, Fields, Schema};
use arrow_select::take::{TakeOptions, take};

use super::source::IpcFile;
use crate::arrow::{Convention, Sorter};
use crate::cli::table::format::from_arrow;
use crate::cli::table::keys::{SchemaColumn, TableKey};
use crate::cli::table::schemas::{children, range_at};
use crate::{Error, Result, Runtime};

/// A type with keys in place of its dictionaries, at any depth.
pub(super) fn without_dictionaries(kind: &DataType) -> DataType {
    let within = |field: &FieldRef| {
        Arc::new((**field).clone().with_data_type(without_dictionaries(field.data_type())))
    };
    match kind {
        DataType::Dictionary(keys, _) => (**keys).clone(),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(within).collect()),
        DataType::Union(fields, mode) => {
            DataType::Union(fields.iter().map(|(id, field)| (id, within(field))).collect(), *mode)
        }
        DataType::RunEndEncoded(ends, values) => DataType::RunEndEncoded(ends.clone(), within(values)),
        DataType::List(field) => DataType::List(within(field)),
        DataType::LargeList(field) => DataType::LargeList(within(field)),
        DataType::ListView(field) => DataType::ListView(within(field)),
        DataType::LargeListView(field) => DataType::LargeListView(within(field)),
        DataType::FixedSizeList(field, len) => DataType::FixedSizeList(within(field), *len),
        DataType::Map(field, is_sorted) => DataType::Map(within(field), *is_sorted),
        other => other.clone(),
    }
}

/// The types of the keys and of the values of each dictionary in a `field`, depth first.
fn dictionaries_in(field: &Field) -> Vec<(&DataType, &DataType)> {
    match field.data_type() {
        DataType::Dictionary(keys, values) => vec![(keys, values)],
        other => children(other).into_iter().flat_map(dictionaries_in).collect(),
    }
}

/// Which of all dictionaries are in the field that `path` leads to, through structs.
fn numbers_at(fields: &Fields, path: &[usize]) -> Range<usize> {
    range_at(fields, path, &|field| dictionaries_in(field).len())
}

struct United {
    values: ArrayRef,
    /// For each file: the key in the united dictionary for each key of the file's own dictionary.
    renumberings: Vec<ArrayRef>,
    /// The rank of each value, if the dictionary is in a sort key.
    ranks: Option<ArrayRef>,
}

/// All dictionaries of the schema, depth first.
pub(super) struct Dictionaries(Vec<United>);

impl Dictionaries {
    pub fn unite(runtime: &Runtime, schema: &Schema, sources: &[IpcFile], keys: &[TableKey]) -> Result<Self> {
        let mut all = Vec::new();
        for field in schema.fields() {
            for (key_type, value_type) in dictionaries_in(field) {
                let number = all.len();
                let of_source = |source: &IpcFile| source.dictionaries.get(number).cloned().flatten();
                let owns: Vec<_> = sources
                    .iter()
                    .map(|source| of_source(source).unwrap_or_else(|| new_empty_array(value_type)))
                    .collect();
                let as_keys = |numbers: &UInt64Array| {
                    narrow(numbers, key_type).ok_or_else(|| {
                        Error::Input(format!(
                            "the files have more values in column '{}' than keys of {key_type} can count",
                            field.name()
                        ))
                    })
                };
                let (values, renumberings) = unite(runtime, &owns)?;
                let is_in_key =
                    keys.iter().any(|key| numbers_at(schema.fields(), &key.column.path).contains(&number));
                let ranks = is_in_key.then(|| {
                    as_keys(&Sorter::following(runtime, Convention::DuckDb).dense_ranks(&[&values])?)
                });
                all.push(United {
                    renumberings: renumberings.iter().map(as_keys).collect::<Result<_>>()?,
                    ranks: ranks.transpose()?,
                    values,
                });
            }
        }
        Ok(Self(all))
    }

    /// The `columns` of a batch of one `file`, with the keys of the united dictionaries.
    pub fn renumber(
        &self,
        file: usize,
        schema: &Schema,
        columns: &[ArrayRef],
    ) -> Result<Vec<ArrayRef>, ArrowError> {
        let mut tables = self.0.iter().map(|united| &united.renumberings[file]);
        columns
            .iter()
            .zip(schema.fields())
            .map(|(column, field)| look_up(column, field, &mut tables))
            .collect()
    }

    /// The renumbered `values` of a key `column`, with ranks in place of keys.
    pub fn ranks(
        &self,
        schema: &Schema,
        column: &SchemaColumn,
        values: &ArrayRef,
    ) -> Result<ArrayRef, ArrowError> {
        let own = &self.0[numbers_at(schema.fields(), &column.path)];
        look_up(values, &column.field, &mut own.iter().filter_map(|united| united.ranks.as_ref()))
    }

    /// A column without rows for each field of the `schema`, with the united dictionaries.
    pub fn empty_columns(&self, schema: &Schema) -> Result<Vec<ArrayRef>, ArrowError> {
        let mut values = self.0.iter().map(|united| united.values.to_data());
        schema.fields().iter().map(|field| empty(field.data_type(), &mut values).map(make_array)).collect()
    }
}

fn empty(kind: &DataType, values: &mut impl Iterator<Item = ArrayData>) -> Result<ArrayData, ArrowError> {
    let inner = match kind {
        DataType::Dictionary(..) => values.next().into_iter().collect(),
        _ => children(kind).iter().map(|field| empty(field.data_type(), values)).collect::<Result<_, _>>()?,
    };
    ArrayData::new_empty(kind).into_builder().child_data(inner).build()
}

/// The different values of the files' `own` dictionaries, and for each file where its values are among those.
fn unite(runtime: &Runtime, owns: &[ArrayRef]) -> Result<(ArrayRef, Vec<UInt64Array>)> {
    if owns.iter().all(|own| own == &owns[0]) {
        return Ok((
            owns[0].clone(),
            vec![UInt64Array::from_iter_values(0..owns[0].len() as u64); owns.len()],
        ));
    }
    let all =
        arrow_select::concat::concat(&Vec::from_iter(owns.iter().map(|own| &**own))).map_err(from_arrow)?;
    let groups = Sorter::new(runtime).groups(&[&all])?;
    let borders = groups.borders.values().windows(2);
    let mut groups: Vec<&[u64]> =
        borders.map(|ends| &groups.indices.values()[ends[0] as usize..ends[1] as usize]).collect();
    groups.sort_by_key(|rows| rows[0]);
    let mut numbers = vec![0; all.len()];
    for (number, rows) in (0..).zip(&groups) {
        rows.iter().for_each(|&row| numbers[row as usize] = number);
    }
    let values = take(&all, &UInt64Array::from_iter_values(groups.iter().map(|rows| rows[0])), None)
        .map_err(from_arrow)?;
    let mut numbers = numbers.into_iter();
    Ok((
        values,
        owns.iter().map(|own| UInt64Array::from_iter_values(numbers.by_ref().take(own.len()))).collect(),
    ))
}

/// The `numbers` as integers of another `kind`, if all fit.
fn narrow(numbers: &UInt64Array, kind: &DataType) -> Option<ArrayRef> {
    let width = kind.primitive_width()?;
    let most = u64::MAX >> (64 - 8 * width + usize::from(kind.is_signed_integer()));
    if numbers.iter().flatten().any(|number| number > most) {
        return None;
    }
    let mut bytes = MutableBuffer::new(width * numbers.len());
    for &number in numbers.values() {
        match width {
            1 => bytes.push(number as u8),
            2 => bytes.push(number as u16),
            4 => bytes.push(number as u32),
            _ => bytes.push(number),
        }
    }
    let data = ArrayData::builder(kind.clone())
        .len(numbers.len())
        .add_buffer(bytes.into())
        .nulls(numbers.nulls().cloned());
    data.build().ok().map(make_array)
}

/// Wherever the `field` has a dictionary, looks up the keys of `array` in the next of the `tables`.
fn look_up<'t>(
    array: &ArrayRef,
    field: &Field,
    tables: &mut impl Iterator<Item = &'t ArrayRef>,
) -> Result<ArrayRef, ArrowError> {
    if dictionaries_in(field).is_empty() {
        return Ok(array.clone());
    }
    if let DataType::Dictionary(..) = field.data_type() {
        let table = tables.next().expect("each dictionary has a table");
        return take(table, array, Some(TakeOptions { check_bounds: true }));
    }
    let data = array.to_data();
    let inner = data.child_data().iter().zip(children(field.data_type()));
    let inner = inner.map(|(child, field)| Ok(look_up(&make_array(child.clone()), field, tables)?.to_data()));
    let inner = inner.collect::<Result<_, ArrowError>>()?;
    data.into_builder().child_data(inner).build().map(make_array)
}
