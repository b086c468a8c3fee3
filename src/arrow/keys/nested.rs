//! Lists, structs and the other nested types, which `arrow-row` encodes.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float16Type, Float32Type, Float64Type};
use arrow_array::{Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, make_array};
use arrow_row::{RowConverter, Rows, SortField};
use arrow_schema::{DataType, SortOptions};

use super::Convention;
use crate::arrow::chunks::{Chunks, Slice, invalid};
use crate::{Error, Result};

pub(in crate::arrow) struct Nested<'a> {
    chunks: Chunks<'a>,
    converter: RowConverter,
    convention: Convention,
}

impl<'a> Nested<'a> {
    /// Whether keys of this type are encoded here.
    pub fn takes(kind: &DataType) -> bool {
        kind.is_nested() || matches!(kind, DataType::RunEndEncoded(..))
    }

    pub fn new(chunks: &Chunks<'a>, mut options: SortOptions, convention: Convention) -> Result<Self> {
        // Null values have a bit of their own, so this decides only about nulls inside values.
        options.nulls_first = match convention {
            Convention::Polars => !options.descending,
            Convention::DuckDb => options.descending,
            Convention::ArrowRs | Convention::Pyarrow => options.nulls_first,
        };
        let converter =
            RowConverter::new(vec![SortField::new_with_options(chunks.data_type().clone(), options)]);
        let converter =
            converter.map_err(|_| Error::Input(format!("cannot sort by {}", chunks.data_type())))?;
        Ok(Self { chunks: chunks.clone(), converter, convention })
    }

    pub fn encode(&self, rows: Range<usize>) -> Result<Rows> {
        let mut encoded = self.converter.empty_rows(rows.len(), 0);
        for Slice { chunk, rows, .. } in self.chunks.slices(rows) {
            let mut slice = self.chunks.arrays[chunk].slice(rows.start, rows.len());
            if self.convention != Convention::ArrowRs {
                // A slice of a list has all its children, and a copy only its own.
                let all = arrow_array::UInt64Array::from_iter_values(0..rows.len() as u64);
                slice =
                    with_plain_floats(arrow_select::take::take(&slice, &all, None).map_err(invalid)?, false)?;
            }
            self.converter.append(&mut encoded, &[slice]).map_err(invalid)?;
        }
        Ok(encoded)
    }
}

/// The array with one zero and one NaN, at any depth. That NaN is above all numbers unless it `is_least`.
pub(in crate::arrow) fn with_plain_floats(array: ArrayRef, is_least: bool) -> Result<ArrayRef> {
    fn plain<T: ArrowPrimitiveType>(array: &dyn Array, is_least: bool) -> ArrayRef {
        // Both ends of the total order are NaNs, and -0 + 0 is 0.
        let change = |value: T::Native| match value.partial_cmp(&value) {
            None if is_least => T::Native::MIN_TOTAL_ORDER,
            None => T::Native::MAX_TOTAL_ORDER,
            Some(_) => value.add_wrapping(T::Native::ZERO),
        };
        Arc::new(array.as_primitive::<T>().unary::<_, T>(change))
    }
    Ok(match array.data_type() {
        DataType::Float16 => plain::<Float16Type>(&array, is_least),
        DataType::Float32 => plain::<Float32Type>(&array, is_least),
        DataType::Float64 => plain::<Float64Type>(&array, is_least),
        kind if kind.is_nested() => {
            let data = array.to_data();
            let children = data
                .child_data()
                .iter()
                .map(|child| Ok(with_plain_floats(make_array(child.clone()), is_least)?.to_data()));
            let children = children.collect::<Result<_>>()?;
            make_array(data.into_builder().child_data(children).build().map_err(invalid)?)
        }
        _ => array,
    })
}
