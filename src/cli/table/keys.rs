//! From `--by` to the columns of a table. A key has its column's own type, and nulls go last.

use std::os::unix::ffi::OsStrExt;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_schema::{ArrowError, DataType, FieldRef, Schema, SortOptions};

use super::inputs::TableFiles;
use crate::cli::by::{Columns, Named};
use crate::cli::exit::warn;
use crate::cli::options::{Options, PROGRAM};

/// A column, or a field of a struct at any depth.
#[derive(Clone)]
pub(super) struct SchemaColumn {
    /// With dots between the names of structs and their fields.
    pub name: String,
    /// The column's position, and then each field's.
    pub path: Vec<usize>,
    pub field: FieldRef,
}

pub(super) struct TableKey {
    pub column: SchemaColumn,
    pub options: SortOptions,
}

/// The columns of `schema`, and then all fields of its structs.
fn columns(schema: &Schema) -> Vec<SchemaColumn> {
    let top = schema.fields().iter().enumerate();
    let mut columns: Vec<_> = top
        .map(|(at, field)| SchemaColumn { name: field.name().clone(), path: vec![at], field: field.clone() })
        .collect();
    let mut next = 0;
    while let Some(parent) = columns.get(next).cloned() {
        if let DataType::Struct(fields) = parent.field.data_type() {
            columns.extend(fields.iter().enumerate().map(|(at, field)| SchemaColumn {
                name: format!("{}.{}", parent.name, field.name()),
                path: [&parent.path[..], &[at]].concat(),
                field: field.clone(),
            }));
        }
        next += 1;
    }
    columns
}

/// The keys that `options` ask for. A column that comes again changes nothing, and is left out.
pub(super) fn resolve(
    options: &Options,
    schema: &Schema,
    inputs: &TableFiles,
) -> crate::Result<Vec<TableKey>> {
    find(options, schema, |cause| warn(PROGRAM, &inputs.files[0].path, cause))
        .map_err(|cause| inputs.refusal(cause))
}

fn find(options: &Options, schema: &Schema, warn: impl Fn(&str)) -> Result<Vec<TableKey>, String> {
    let columns = columns(schema);
    let names: Vec<Vec<u8>> = columns.iter().map(|column| column.name.clone().into_bytes()).collect();
    let global =
        [(options.numeric_sort, b'n'), (options.general_numeric_sort, b'g'), (options.reverse, b'r')];
    let global: Vec<u8> =
        global.into_iter().filter_map(|(is_given, letter)| is_given.then_some(letter)).collect();
    let mut keys: Vec<TableKey> = Vec::new();
    let table = Columns { header: Some(&names), width: schema.fields().len() };
    let named =
        options.by.iter().map(|wanted| table.find(wanted.as_bytes())).collect::<Result<Vec<_>, _>>()?;
    for Named { column, name, letters, .. } in named.concat() {
        letters.ignoring_reverse(name).filter(|_| options.reverse).inspect(|cause| warn(cause));
        let column = columns[column].clone();
        let own = if letters.own.is_empty() { &global } else { letters.own };
        own.iter().try_for_each(|&letter| check_letter(letter, &column))?;
        let descending = letters.descends.unwrap_or(own.contains(&b'r'));
        if keys.iter().all(|key| key.column.path != column.path) {
            keys.push(TableKey { column, options: SortOptions { descending, nulls_first: false } });
        }
    }
    Ok(keys)
}

fn check_letter(letter: u8, column: &SchemaColumn) -> Result<(), String> {
    let kind = match column.field.data_type() {
        DataType::Dictionary(_, values) => values,
        kind => kind,
    };
    let (fits, wanted) = match letter {
        b'r' => return Ok(()),
        b'n' | b'g' => (kind.is_numeric(), "numbers"),
        b't' => (kind.is_temporal(), "dates or times"),
        _ => {
            let letter = letter.escape_ascii();
            return Err(format!(
                "the letter '{letter}' cannot be used on a typed column; --by takes r, n and t here"
            ));
        }
    };
    match fits {
        true => Ok(()),
        false => Err(format!(
            "the letter '{}' is for {wanted}, but '{}' holds {kind}",
            letter as char, column.name
        )),
    }
}

/// The field that `path` leads to from the struct `array`. It is null wherever a struct above it is.
pub(super) fn descend(array: &ArrayRef, path: &[usize]) -> Result<ArrayRef, ArrowError> {
    path.iter().try_fold(array.clone(), |array, &at| {
        let field = array.as_struct().column(at);
        match array.nulls() {
            Some(nulls) if *field.data_type() != DataType::Null => {
                arrow_select::nullif::nullif(field, &arrow_array::BooleanArray::new(!nulls.inner(), None))
            }
            _ => Ok(field.clone()),
        }
    })
}
