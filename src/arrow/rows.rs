//! Sorting by several columns: `arrow-row` encodes each row's keys as one byte string.

#![allow(unsafe_code)]

use arrow_array::{Array, ArrayRef};
use arrow_row::{RowConverter, SortField};
use arrow_schema::SortOptions;

use super::column::Values;
use super::order::{Order, Request, Split};
use super::{Sorter, invalid};
use crate::runtime::{Call, cut};
use crate::tuning::COPIED_KEYS_PER_TASK;
use crate::{Error, Keys, Result};

impl Sorter<'_> {
    /// Each of `batches` has one array for each of `options`.
    pub(super) fn lexsort(
        &self,
        call: &Call<'_>,
        batches: &[Vec<ArrayRef>],
        options: &[SortOptions],
        limit: Option<usize>,
    ) -> Result<Order> {
        if options.is_empty() {
            return Err(Error::Input("sorting needs at least one column".into()));
        } else if batches.iter().any(|arrays| arrays.iter().any(|array| array.len() != arrays[0].len())) {
            return Err(Error::Input("the columns differ in length".into()));
        } else if batches.first().is_none_or(|arrays| arrays.len() == 1 && Values::new(&arrays[0]).is_some())
        {
            let chunks: Vec<&dyn Array> = batches.iter().map(|arrays| &*arrays[0]).collect();
            return self.order(call, &chunks, Request::sort(Some(options[0]), limit));
        }
        let fields = batches[0]
            .iter()
            .zip(options)
            .map(|(array, &options)| SortField::new_with_options(array.data_type().clone(), options));
        let converter = RowConverter::new(fields.collect()).map_err(invalid)?;
        let pieces: Vec<_> = batches
            .iter()
            .flat_map(|arrays| {
                cut(0..arrays[0].len(), arrays[0].len().div_ceil(COPIED_KEYS_PER_TASK))
                    .map(move |rows| (arrays, rows))
            })
            .collect();
        let (len, groups) = (pieces.iter().map(|(_, rows)| rows.len()).sum(), call.layout.groups.len());
        let tasks = pieces.iter().enumerate().map(|(index, piece)| (index * groups / pieces.len(), piece));
        let encoded = call.map("encode", len, tasks, |worker, (arrays, rows)| {
            let slices: Vec<ArrayRef> =
                arrays.iter().map(|array| array.slice(rows.start, rows.len())).collect();
            let encoded = converter.convert_columns(&slices).map_err(invalid)?;
            worker.advance(rows.len());
            let counted = call.reserve(encoded.size() + rows.len() * size_of::<&[u8]>())?;
            Ok((worker.home, rows.len(), (encoded, counted)))
        })?;
        // SAFETY: a piece has as many slots as rows.
        let keys = unsafe {
            call.concatenate("index", &encoded, |(rows, _), slots| {
                slots.iter_mut().enumerate().for_each(|(row, slot)| _ = slot.write(rows.row(row).data()))
            })
        }?;
        let request = Request::sort(None, limit);
        Ok(Order {
            sorted: self.sort_keys(call, &Keys::from(&keys), request)?,
            split: Split::default(),
            request,
        })
    }
}
