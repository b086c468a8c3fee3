//! Whether the files of a table have the same columns, and ways through nested ones.

use std::ops::Range;

use arrow_array::{Array, ArrayRef, make_array};
use arrow_schema::{ArrowError, DataType, Field, FieldRef, Fields, Schema};
use serde_json::Value;

use super::inputs::{TableFile, TableFiles};
use crate::cli::exit::warn;
use crate::cli::options::PROGRAM;
use crate::{Error, Result};

/// What must be equal in all files, for one column.
#[derive(PartialEq)]
pub(super) struct ColumnType {
    pub name: String,
    /// In words for the user.
    pub kind: String,
}

/// What is compared of one file. `M` is its metadata, without what [is about the schema](is_about_schema).
pub(super) struct Outline<'f, M> {
    pub file: &'f TableFile,
    pub fields: &'f [FieldRef],
    pub metadata: M,
}

/// The one of `sources` whose schema and metadata the output takes. Fails unless the rows of all can be mixed.
pub(super) fn model<'s, S, M: PartialEq>(
    sources: &'s [S],
    column_types: impl Fn(&S) -> Vec<ColumnType>,
    outline: impl Fn(&'s S) -> Outline<'s, M>,
) -> Result<&'s S> {
    let with_meanings = |source| {
        let Outline { file, fields, .. } = outline(source);
        let mut columns = column_types(source);
        columns.iter_mut().zip(fields).for_each(|(column, field)| add_meaning(field, &mut column.kind));
        (file, columns)
    };
    check_agreement(sources.iter().map(with_meanings))?;
    let fields: Vec<_> = sources.iter().map(&outline).map(|own| (own.file, own.fields)).collect();
    let model = &sources[most_nullable(&fields)?];
    let Outline { file, metadata, .. } = outline(model);
    if let Some(other) = sources.iter().map(outline).find(|other| other.metadata != metadata) {
        let cause = format!("has other metadata than {}; the output takes that file's", file.path.display());
        warn(PROGRAM, &other.file.path, &cause);
    }
    Ok(model)
}

/// Appends to a type in `words` the metadata that says what the values of `field` stand for, at any depth.
fn add_meaning(field: &Field, words: &mut String) {
    // Parquet has types of its own for these two, so some writers leave them out.
    let is_plain = matches!(field.extension_type_name(), Some("arrow.json" | "arrow.uuid"));
    let is_telling =
        |key: &str| key.starts_with("ARROW:extension:") && !is_plain || key.starts_with("_PL_ENUM");
    let mut entries: Vec<_> =
        field.metadata().iter().filter(|(key, value)| is_telling(key) && !value.is_empty()).collect();
    entries.sort();
    entries.into_iter().for_each(|(key, value)| *words += &format!(" with {key} {value:?}"));
    children(field.data_type()).into_iter().for_each(|child| add_meaning(child, words));
}

/// Fails unless each file has the `columns` of the first.
fn check_agreement<'f>(mut files: impl Iterator<Item = (&'f TableFile, Vec<ColumnType>)>) -> Result<()> {
    let Some((first, expected)) = files.next() else { return Ok(()) };
    for (file, found) in files {
        let differs = |&at: &usize| expected.get(at) != found.get(at);
        let Some(at) = (0..expected.len().max(found.len())).find(differs) else { continue };
        let [one, other] = [first, file].map(|file| file.path.display());
        let lacks = |columns: &[ColumnType], name: &String| columns.iter().all(|column| column.name != *name);
        let difference = match (expected.get(at), found.get(at)) {
            (Some(own), Some(theirs)) if own.name == theirs.name => {
                format!("column '{}' is {} in {one}, but {} in {other}", own.name, own.kind, theirs.kind)
            }
            (Some(own), _) if lacks(&found, &own.name) => {
                format!("column '{}' is in {one}, but not in {other}", own.name)
            }
            (_, Some(theirs)) if lacks(&expected, &theirs.name) => {
                format!("column '{}' is in {other}, but not in {one}", theirs.name)
            }
            (own, theirs) => {
                let name = own.or(theirs).map_or("", |column| &column.name);
                format!("column '{name}' has another place in {one} than in {other}")
            }
        };
        return Err(Error::Input(format!("the schemas differ: {difference}")));
    }
    Ok(())
}

/// The position of the first file that allows nulls wherever any file does. The output takes its schema.
fn most_nullable(files: &[(&TableFile, &[FieldRef])]) -> Result<usize> {
    let count = |fields: &[FieldRef]| fields.iter().filter(|field| field.is_nullable()).count();
    let best = (0..files.len()).rev().max_by_key(|&at| count(files[at].1)).unwrap_or(0);
    for (file, fields) in files {
        let mut pairs = files[best].1.iter().zip(*fields);
        if let Some((field, _)) = pairs.find(|(own, theirs)| theirs.is_nullable() && !own.is_nullable()) {
            return Err(Error::Input(format!(
                "the schemas differ: column '{}' may be null in {}, but not in {}",
                field.name(),
                file.path.display(),
                files[best].0.path.display()
            )));
        }
    }
    Ok(best)
}

/// Whether the metadata under `key` only repeats the schema, or counts a file's rows.
pub(super) fn is_about_schema(key: &str) -> bool {
    key == "ARROW:schema" || key == "pandas"
}

/// Fails if a folder such as `year=2024` stands for a column that the files lack, and that would be lost.
pub(super) fn check_partitions(inputs: &TableFiles, schema: &Schema) -> Result<()> {
    match inputs.partitions.iter().find(|(column, _)| schema.column_with_name(column).is_none()) {
        Some((column, folder)) => Err(Error::Input(format!(
            "column '{column}' is only in the names of folders such as {}, and would be lost; sort each of those \
             folders on its own, or name the files",
            folder.display()
        ))),
        None => Ok(()),
    }
}

/// pandas stores an index that is a range as three numbers in the metadata, so that it cannot move with its rows. That is
/// an error if the index has a name, and worth a warning if it is not the default one.
pub(super) fn check_pandas_index(file: &TableFile, schema: &Schema) -> Result<()> {
    let about = schema.metadata().get("pandas").and_then(|text| serde_json::from_str::<Value>(text).ok());
    let index = about.as_ref().map_or(&Value::Null, |about| &about["index_columns"][0]);
    let advice = "write the file with to_parquet(index=True), or after reset_index()";
    if let Some(name) = index["name"].as_str() {
        return Err(Error::Input(format!(
            "{}: its pandas index '{name}' is only a range in the metadata, and would stay behind; {advice}",
            file.path.display()
        )));
    } else if index["kind"] == "range" && (index["start"] != 0 || index["step"] != 1) {
        warn(
            PROGRAM,
            &file.path,
            &format!("has a pandas index that will not move with its rows; if it matters, {advice}"),
        );
    }
    Ok(())
}

/// Numbers the leaves, or the dictionaries, of all `fields`, depth first; `count` says how many a field has. Returns
/// the numbers that belong to the field at `path`, which leads through structs.
pub(super) fn range_at(fields: &Fields, path: &[usize], count: &impl Fn(&Field) -> usize) -> Range<usize> {
    let field = &fields[path[0]];
    let before: usize = fields[..path[0]].iter().map(|field| count(field)).sum();
    let within = match field.data_type() {
        DataType::Struct(inner) if path.len() > 1 => range_at(inner, &path[1..], count),
        _ => 0..count(field),
    };
    before + within.start..before + within.end
}

/// An `array` as another `kind`, which differs at most in the names and the metadata of its fields.
pub(super) fn with_type(array: &ArrayRef, kind: &DataType) -> Result<ArrayRef, ArrowError> {
    if array.data_type() == kind {
        return Ok(array.clone());
    }
    let data = array.to_data();
    let inner = data.child_data().iter().zip(children(kind));
    let inner =
        inner.map(|(child, field)| Ok(with_type(&make_array(child.clone()), field.data_type())?.to_data()));
    let inner = inner.collect::<Result<_, ArrowError>>()?;
    data.into_builder().data_type(kind.clone()).child_data(inner).build().map(make_array)
}

/// The fields that a nested type holds.
pub(super) fn children(kind: &DataType) -> Vec<&Field> {
    match kind {
        DataType::Struct(fields) => fields.iter().map(|field| &**field).collect(),
        DataType::Union(fields, _) => fields.iter().map(|(_, field)| &**field).collect(),
        DataType::RunEndEncoded(ends, values) => vec![ends, values],
        DataType::List(field)
        | DataType::LargeList(field)
        | DataType::ListView(field)
        | DataType::LargeListView(field)
        | DataType::FixedSizeList(field, _)
        | DataType::Map(field, _) => vec![field],
        _ => Vec::new(),
    }
}
