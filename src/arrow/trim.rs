//! Makes an array let go of what its rows do not use, at any depth: buffers of views, and entries of dictionaries.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{BinaryViewType, ByteViewType, StringViewType};
use arrow_array::{
    Array, ArrayRef, FixedSizeListArray, GenericListArray, MapArray, OffsetSizeTrait, StructArray, make_array,
};
use arrow_buffer::{Buffer, OffsetBuffer};
use arrow_schema::{ArrowError, DataType, FieldRef};
use arrow_select::dictionary::garbage_collect_any_dictionary;

use super::chunks::borrowed;
use super::rebuffer::Relister;

type Result<T> = std::result::Result<T, ArrowError>;

/// The default trims only the lists of views' buffers, and leaves dictionaries as they are.
#[derive(Default)]
pub(crate) struct Trimmer {
    /// A dictionary with more entries than rows keeps only those in use.
    shrinks_dictionaries: bool,
    /// Values that lie among other rows' are copied out, since a file would get all of those with every batch.
    copies: bool,
    relister: Relister,
}

/// The arrays as one.
pub(super) fn concatenate(arrays: &[ArrayRef]) -> Result<ArrayRef> {
    match arrays {
        [only] => Ok(only.clone()),
        _ => Trimmer::after_joining().trim(&arrow_select::concat::concat(&borrowed(arrays))?),
    }
}

impl Trimmer {
    /// For what arrow-rs has made of several arrays. It puts their dictionaries end to end, even if they are the same.
    pub fn after_joining() -> Self {
        Self { shrinks_dictionaries: true, ..Self::default() }
    }

    /// For what is about to be written to a file.
    pub fn for_file(shrinks_dictionaries: bool) -> Self {
        Self { shrinks_dictionaries, copies: true, ..Self::default() }
    }

    /// Whether an array of this type may have something to trim.
    pub fn applies_to(&self, kind: &DataType) -> bool {
        let applies_within = |field: &FieldRef| self.applies_to(field.data_type());
        match kind {
            DataType::Utf8View | DataType::BinaryView => true,
            DataType::Dictionary(..) => self.shrinks_dictionaries,
            DataType::Struct(fields) => fields.iter().any(applies_within),
            DataType::List(field)
            | DataType::LargeList(field)
            | DataType::FixedSizeList(field, _)
            | DataType::Map(field, _)
            | DataType::RunEndEncoded(_, field) => applies_within(field),
            DataType::ListView(field) | DataType::LargeListView(field) => {
                self.copies || applies_within(field)
            }
            DataType::Union(fields, _) => {
                self.copies || fields.iter().any(|(_, field)| applies_within(field))
            }
            _ => false,
        }
    }

    /// An array with the same values.
    pub fn trim(&mut self, array: &ArrayRef) -> Result<ArrayRef> {
        if !self.applies_to(array.data_type()) {
            return Ok(array.clone());
        }
        let len = array.len();
        let nulls = array.nulls().cloned();
        Ok(match array.data_type() {
            DataType::Utf8View => self.views::<StringViewType>(array),
            DataType::BinaryView => self.views::<BinaryViewType>(array),
            DataType::Dictionary(..) => self.dictionary(array)?,
            DataType::Struct(fields) => {
                let columns = array.as_struct().columns().iter().map(|column| self.trim(column));
                Arc::new(StructArray::try_new(fields.clone(), columns.collect::<Result<_>>()?, nulls)?)
            }
            DataType::List(field) => self.list::<i32>(array.as_list(), field)?,
            DataType::LargeList(field) => self.list::<i64>(array.as_list(), field)?,
            DataType::FixedSizeList(field, size) => {
                let values = self.trim(array.as_fixed_size_list().values())?;
                Arc::new(FixedSizeListArray::try_new_with_length(field.clone(), *size, values, nulls, len)?)
            }
            DataType::Map(field, is_sorted) => {
                let (offsets, entries) = self.elements(array.as_map().offsets(), array.as_map().entries())?;
                Arc::new(MapArray::try_new(
                    field.clone(),
                    offsets,
                    entries.as_struct().clone(),
                    nulls,
                    *is_sorted,
                )?)
            }
            _ => self.scattered(array)?,
        })
    }

    fn views<T: ByteViewType>(&mut self, array: &ArrayRef) -> ArrayRef {
        let views = array.as_byte_view::<T>();
        // Rows may share their bytes, and then a copy for each row can be the larger.
        if self.copies
            && views.total_buffer_bytes_used() < views.data_buffers().iter().map(Buffer::len).sum::<usize>()
        {
            return Arc::new(views.gc());
        }
        self.relister.relisted(views).map_or_else(|| array.clone(), |relisted| Arc::new(relisted))
    }

    fn dictionary(&mut self, array: &ArrayRef) -> Result<ArrayRef> {
        let whole = array.as_any_dictionary();
        let shrunk = if whole.values().len() > array.len() {
            garbage_collect_any_dictionary(whole)?
        } else {
            array.clone()
        };
        let shrunk = shrunk.as_any_dictionary();
        Ok(shrunk.with_values(self.trim(shrunk.values())?))
    }

    fn list<O: OffsetSizeTrait>(&mut self, list: &GenericListArray<O>, field: &FieldRef) -> Result<ArrayRef> {
        let (offsets, values) = self.elements(list.offsets(), list.values())?;
        Ok(Arc::new(GenericListArray::try_new(field.clone(), offsets, values, list.nulls().cloned())?))
    }

    /// The part of `values` that `offsets` span, trimmed, and the offsets into that part.
    fn elements<O: OffsetSizeTrait>(
        &mut self,
        offsets: &OffsetBuffer<O>,
        values: &dyn Array,
    ) -> Result<(OffsetBuffer<O>, ArrayRef)> {
        let (start, end) = (offsets[0].as_usize(), offsets[offsets.len() - 1].as_usize());
        Ok((OffsetBuffer::from_lengths(offsets.lengths()), self.trim(&values.slice(start, end - start))?))
    }

    /// For unions, list views and runs, whose slices have the children of all rows. A copy has only its own.
    fn scattered(&mut self, array: &ArrayRef) -> Result<ArrayRef> {
        let rows: Vec<_> = (0..array.len()).map(|row| (0, row)).collect();
        let copy = arrow_select::interleave::interleave(&[array], &rows)?.to_data();
        let children =
            copy.child_data().iter().map(|child| Ok(self.trim(&make_array(child.clone()))?.to_data()));
        let children = children.collect::<Result<_>>()?;
        Ok(make_array(copy.into_builder().child_data(children).build()?))
    }
}
