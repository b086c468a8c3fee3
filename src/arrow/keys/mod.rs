//! From key columns to as few bits as their values need.
//!
//! Each column becomes some *parts*, which compare in turn. Most are [fields](field): a null bit, a number less
//! the column's least, or the rank of a string among a few. If all are, and they fit a record, the
//! [numeric sort](crate::sort::numbers::packed) takes them. Otherwise each row's parts are [joined](encode) into one
//! string for the sort.
//!
//! ```text
//! (flag, date, price)  =  ("N", 1996-03-13, 21168.23)  ─▶  01 | 010111111101 | 000111101110110011000011
//!                                         rank among A, N, R  days after the least    cents above the least
//! ```

pub(super) mod encode;
mod few;
pub(super) mod field;
pub(super) mod nested;
pub(super) mod numbers;

use arrow_schema::{DataType, SortOptions};

use super::Sorter;
use super::chunks::{Chunks, borrowed};
use super::column::Column;
use super::dictionary::Dictionaries;
use crate::Result;
use crate::keys::simd::Backend;
use crate::runtime::Call;
use crate::sort::numbers::packed::{FixedKeys, MOST_BITS};
use field::{Field, PackedFields};
use nested::Nested;

/// Whose order to follow where libraries disagree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Convention {
    /// Floats are in IEEE 754's total order, and nulls inside a value go where null values do.
    #[default]
    ArrowRs,
    /// Zeros are equal. NaNs are equal, and lie between the numbers and the nulls in either direction.
    Pyarrow,
    /// Zeros are equal. NaNs are equal, and greater than all numbers. A null inside a value is less than all else.
    Polars,
    /// The same, but a null inside a value is greater than all else.
    DuckDb,
}

pub(super) enum Component<'a> {
    Field(Field<'a>),
    /// Strings, and whether they descend.
    Text(Column<'a>, bool),
    Nested(Nested<'a>),
}

/// A column to sort by.
pub(super) type Key<'a> = (Chunks<'a>, SortOptions);

/// The `parts` as one key for the numeric sort, if they are all fields, and few enough.
pub(super) fn packed<'p, 'a>(parts: &'p [Component<'a>], backend: Backend) -> Option<PackedFields<'p, 'a>> {
    let fields = parts.iter().map(|part| if let Component::Field(field) = part { Some(field) } else { None });
    Some(PackedFields { fields: fields.collect::<Option<_>>()?, backend })
        .filter(|keys| keys.bits() <= MOST_BITS)
}

impl Sorter<'_> {
    /// The parts of some key columns, which are equally long.
    pub(super) fn parts<'a>(&self, call: &Call<'_>, keys: &[Key<'a>]) -> Result<Vec<Component<'a>>> {
        let mut parts = Vec::new();
        for (chunks, options) in keys {
            let mut fields =
                Vec::from_iter(chunks.has_nulls.then(|| Field::validity(chunks, options.nulls_first)));
            let mut last = None;
            match chunks.data_type() {
                DataType::Null => {}
                DataType::Dictionary(..) => fields.push(self.dictionary_ranks(call, chunks, *options)?),
                kind if kind.is_primitive() || *kind == DataType::Boolean => {
                    fields.extend(numbers::fields(
                        call,
                        self.runtime.settings.backend,
                        chunks,
                        *options,
                        self.convention,
                    )?);
                }
                _ => match Column::new(chunks) {
                    Some(column) => match few::ranks(self.runtime, call, &column, options.descending)? {
                        Some(ranks) => fields.push(ranks),
                        None => last = Some(Component::Text(column, options.descending)),
                    },
                    None => last = Some(Component::Nested(Nested::new(chunks, *options, self.convention)?)),
                },
            }
            parts.extend(fields.into_iter().filter(|field| field.bits > 0).map(Component::Field).chain(last));
        }
        Ok(parts)
    }

    /// The rank of each row's value among the dictionaries' values.
    fn dictionary_ranks<'a>(
        &self,
        call: &Call<'_>,
        chunks: &Chunks<'a>,
        options: SortOptions,
    ) -> Result<Field<'a>> {
        let dictionaries = Dictionaries::new(chunks);
        let (ranks, count) = self.ranks(call, &(Chunks::new(&borrowed(&dictionaries.values))?, options))?;
        Ok(Field::new(chunks, count.saturating_sub(1) as u64, move |rows, out| {
            dictionaries.codes(rows, &ranks, out)
        }))
    }
}
