//! Leaves with few values are sorted as codes of one or two bytes.
//!
//! If every chunk of a leaf has all of its values in its dictionary page, those pages are united before the sort. The
//! values are then never decoded, moved or hashed again.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use parquet::basic::{SortOrder, Type};
use parquet::column::page::{Page, PageReader};
use parquet::errors::Result as ParquetResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::schema::types::ColumnDescriptor;

use super::dictionary::{Dictionary, split};
use super::form::{LeafForm, first, is_decimal, value_len};
use super::leaf::Leaf;
use super::pages::{Pages, footer_says_coded, has_only_nulls, headers_say_coded};
use super::source::ParquetFile;
use crate::cli::table::format::in_parallel;
use crate::cli::table::inputs::OpenFile;
use crate::tuning::tables::{CODED_BYTES, CODED_ENTRY_BYTES};
use crate::{Result, Runtime};

const MOST_ENTRIES: usize = 1 << u16::BITS;
/// About the memory of an entry, beside its bytes.
const ENTRY_OVERHEAD: usize = 96;

/// Whether a leaf's values have an order in which no two different ones are equal.
fn can_be_coded(leaf: &Leaf) -> bool {
    let descriptor = &leaf.descriptor;
    descriptor.sort_order() != SortOrder::UNDEFINED
        && match (&leaf.form, descriptor.physical_type()) {
            (LeafForm::Number(_), kind) => {
                matches!(kind, Type::INT32 | Type::INT64 | Type::FLOAT | Type::DOUBLE)
            }
            (LeafForm::Packed { .. }, _) => true,
            (LeafForm::Bytes, _) => !is_decimal(descriptor),
            (LeafForm::Nested | LeafForm::Coded(_), _) => false,
        }
}

/// Whether an `entry` keeps its leaf from being coded: NaN and -0 are equal to other floats, and long values would
/// have to be cut for the statistics.
fn is_awkward(leaf: &ColumnDescriptor, entry: &[u8]) -> bool {
    let float = match leaf.physical_type() {
        Type::FLOAT => f32::from_le_bytes(first(entry)).into(),
        Type::DOUBLE => f64::from_le_bytes(first(entry)),
        _ => return entry.len() > CODED_ENTRY_BYTES,
    };
    float.is_nan() || float == 0.0 && float.is_sign_negative()
}

/// Bytes that are ordered as the value of an `entry` is.
fn sortable(leaf: &ColumnDescriptor, entry: &[u8]) -> Vec<u8> {
    let mut bytes = entry.to_vec();
    if !matches!(leaf.physical_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY) {
        bytes.reverse();
    }
    if matches!(leaf.physical_type(), Type::FLOAT | Type::DOUBLE) && bytes[0] >= 0x80 {
        bytes.iter_mut().for_each(|byte| *byte = !*byte);
    } else if leaf.sort_order() != SortOrder::UNSIGNED {
        bytes[0] ^= 0x80;
    }
    bytes
}

/// The number of a row group among those of all files, and a position in its dictionary page.
type FirstMention = (usize, usize);

/// The entries of one leaf so far, each with the first place that lists it.
#[derive(Default)]
struct Found {
    entries: HashMap<Arc<[u8]>, FirstMention>,
    bytes: usize,
}

/// Unites the dictionaries of one leaf. Workers take turns only to add something new.
struct Union<'l> {
    leaf: &'l Leaf,
    /// Nothing, once the leaf has turned out not to be coded.
    found: RwLock<Option<Found>>,
    most_bytes: usize,
}

impl Union<'_> {
    fn add_chunk(&self, file: &OpenFile, chunk: &ColumnChunkMetaData, group: usize) -> ParquetResult<()> {
        if self.found.read().unwrap_or_else(PoisonError::into_inner).is_none() {
            return Ok(());
        }
        let is_coded = footer_says_coded(chunk).map_or_else(|| headers_say_coded(file, chunk), Ok)?;
        let page = is_coded.then(|| Pages::new(file, chunk, None)?.get_next_page()).transpose()?.flatten();
        let goes_on = match page {
            Some(Page::DictionaryPage { buf, num_values, .. }) => {
                num_values as usize <= MOST_ENTRIES.min(self.most_bytes / ENTRY_OVERHEAD)
                    && self.add_entries(
                        &split(value_len(&self.leaf.descriptor), &buf, num_values as usize)?,
                        group,
                    )
            }
            _ => is_coded && has_only_nulls(chunk),
        };
        if !goes_on {
            *self.found.write().unwrap_or_else(PoisonError::into_inner) = None;
        }
        Ok(())
    }

    /// Says whether the leaf can still be coded.
    fn add_entries(&self, entries: &[&[u8]], group: usize) -> bool {
        let news: Vec<(usize, &[u8])> = match &*self.found.read().unwrap_or_else(PoisonError::into_inner) {
            Some(found) => {
                let is_new = |entry| found.entries.get(entry).is_none_or(|&(known, _)| known > group);
                entries.iter().copied().enumerate().filter(|&(_, entry)| is_new(entry)).collect()
            }
            None => return false,
        };
        if news.is_empty() || news.iter().any(|(_, entry)| is_awkward(&self.leaf.descriptor, entry)) {
            return news.is_empty();
        }
        let Some(found) = &mut *self.found.write().unwrap_or_else(PoisonError::into_inner) else {
            return false;
        };
        for (position, entry) in news {
            let place = found.entries.entry(entry.into()).or_insert_with(|| {
                found.bytes += entry.len() + ENTRY_OVERHEAD;
                (group, position)
            });
            *place = (group, position).min(*place);
        }
        found.entries.len() <= MOST_ENTRIES && found.bytes <= self.most_bytes
    }

    fn finish(self) -> Option<Dictionary> {
        let descriptor = self.leaf.descriptor.clone();
        let mut found =
            Vec::from_iter(self.found.into_inner().unwrap_or_else(PoisonError::into_inner)?.entries);
        found.sort_by_cached_key(|(entry, _)| sortable(&descriptor, entry));
        let mut declared: Vec<u16> = (0..=u16::MAX).take(found.len()).collect();
        declared.sort_by_key(|&code| found[usize::from(code)].1);
        Some(Dictionary::new(
            value_len(&descriptor),
            found.into_iter().map(|(entry, _)| entry).collect(),
            declared,
        ))
    }
}

/// Gives the form [`LeafForm::Coded`] to each of the `leaves` that can have it, within a sixteenth of the `budget`.
pub(super) fn code_leaves(
    runtime: &Runtime,
    sources: &[ParquetFile],
    leaves: &mut [Leaf],
    budget: usize,
) -> Result<()> {
    let may_be_coded = |leaf: &&Leaf| {
        let mut chunks = sources.iter().flat_map(|source| source.chunks(leaf.index));
        leaf.has_dictionaries
            && can_be_coded(leaf)
            && chunks.all(|chunk| footer_says_coded(chunk) != Some(false))
    };
    let candidates: Vec<&Leaf> = leaves.iter().filter(may_be_coded).collect();
    let Some(most_bytes) = (budget / 16).checked_div(candidates.len()) else { return Ok(()) };
    let union = |leaf| Union {
        leaf,
        found: RwLock::new(Some(Found::default())),
        most_bytes: most_bytes.min(CODED_BYTES),
    };
    let unions: Vec<Union<'_>> = candidates.into_iter().map(union).collect();

    let groups = sources
        .iter()
        .flat_map(|source| source.metadata.row_groups().iter().map(move |group| (source, group)));
    let groups = groups.filter(|(_, group)| group.num_rows() > 0).enumerate().collect();
    let bytes = sources.iter().map(|source| source.file.len as usize).sum();
    in_parallel(runtime, "dictionaries", bytes, groups, |(number, (source, group))| {
        let file = source.file.open()?;
        let add = |union: &Union<'_>| union.add_chunk(&file, group.column(union.leaf.index), number);
        source.file.decode(|| unions.iter().try_for_each(add))
    })?;
    let finish = |union: Union<'_>| Ok((union.leaf.index, union.finish()));
    for (index, dictionary) in in_parallel(runtime, "dictionaries", bytes, unions, finish)? {
        if let Some(dictionary) = dictionary {
            leaves[index].form = LeafForm::Coded(Arc::new(dictionary));
        }
    }
    Ok(())
}
