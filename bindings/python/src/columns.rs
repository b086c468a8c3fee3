//! Columns of keys, from any of the forms that Python has them in.

use std::panic::AssertUnwindSafe;
use std::ptr::NonNull;
use std::sync::Arc;

use arrow_array::{ArrayRef, LargeBinaryArray, make_array};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow_schema::DataType;
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::{PyMemoryError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString, PyTuple};

use crate::buffers::bytes_of;
use crate::capsules::{Imported, arrow_exception};

/// The bytes of items that are all `str` or all `bytes`. The tuple keeps them alive, and they cannot change.
pub fn strings_of<'a>(items: &'a Bound<'_, PyTuple>) -> PyResult<Vec<&'a [u8]>> {
    let text = items.get_item(0).is_ok_and(|first| first.is_instance_of::<PyString>());
    let mut keys: Vec<&[u8]> = Vec::new();
    keys.try_reserve_exact(items.len()).map_err(|error| PyMemoryError::new_err(error.to_string()))?;
    for (index, item) in items.iter_borrowed().enumerate() {
        if index % (1 << 16) == 0 {
            items.py().check_signals()?;
        }
        keys.push(match (text, item.is_instance_of::<PyString>(), item.is_instance_of::<PyBytes>()) {
            (true, true, _) => item.extract::<&str>()?.as_bytes(),
            (false, _, true) => item.extract::<&[u8]>()?,
            _ => {
                return Err(PyTypeError::new_err(format!(
                    "the items must be all str, all bytes or all numbers, but item {index} is {}",
                    item.get_type().name()?
                )));
            }
        });
    }
    Ok(keys)
}

/// One key, in Arrow's layout.
#[pyclass(frozen)]
pub struct KeyColumn(pub Vec<ArrayRef>);

#[pymethods]
impl KeyColumn {
    /// `buffer` holds `len` values of the Arrow type that `kind` names, and is not copied. `valid` has a bit for each.
    #[staticmethod]
    pub fn of_buffer(
        buffer: PyBuffer<u8>,
        kind: &str,
        len: usize,
        valid: Option<PyBuffer<u8>>,
    ) -> PyResult<Self> {
        let kind = kind.parse::<DataType>().map_err(arrow_exception)?;
        let data = arrow_data::ArrayData::builder(kind).len(len).add_buffer(shared(buffer)?);
        let data = data.nulls(nulls(valid, len)?).align_buffers(true).build();
        Ok(Self(vec![make_array(data.map_err(arrow_exception)?)]))
    }

    /// A copy of items that are all `str` or all `bytes`.
    #[staticmethod]
    fn of_strings(items: &Bound<'_, PyTuple>, valid: Option<PyBuffer<u8>>) -> PyResult<Self> {
        let strings = strings_of(items)?;
        let mut bytes = Vec::new();
        let size = strings.iter().map(|string| string.len()).sum();
        bytes.try_reserve_exact(size).map_err(|error| PyMemoryError::new_err(error.to_string()))?;
        strings.iter().for_each(|string| bytes.extend_from_slice(string));
        let offsets = arrow_buffer::OffsetBuffer::from_lengths(strings.iter().map(|string| string.len()));
        Ok(Self(vec![Arc::new(LargeBinaryArray::new(offsets, bytes.into(), nulls(valid, strings.len())?))]))
    }

    /// The columns of an Arrow table.
    #[staticmethod]
    fn of_table(source: &Bound<'_, PyAny>) -> PyResult<Vec<Self>> {
        Ok(Imported::table(source)?.columns.into_iter().map(Self).collect())
    }

    #[staticmethod]
    fn of_arrow(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        Ok(Self(Imported::column(source)?.columns.swap_remove(0)))
    }
}

fn nulls(valid: Option<PyBuffer<u8>>, len: usize) -> PyResult<Option<NullBuffer>> {
    valid.map(|valid| Ok(BooleanBuffer::new(shared(valid)?, 0, len).into())).transpose()
}

/// An Arrow buffer that keeps Python's alive.
fn shared(buffer: PyBuffer<u8>) -> PyResult<Buffer> {
    let bytes = NonNull::from(bytes_of(&buffer)?);
    // SAFETY: the bytes stay exported for as long as their owner lives.
    Ok(unsafe {
        Buffer::from_custom_allocation(bytes.cast(), bytes.len(), Arc::new(AssertUnwindSafe(buffer)))
    })
}
