//! NumPy's memory, in and out.

use arrow_array::UInt64Array;
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// Positions that NumPy can view without a copy.
#[pyclass(frozen)]
pub struct Indices(pub Vec<u64>);

impl Indices {
    pub fn of(array: UInt64Array) -> Self {
        Self(array.into_parts().1.into())
    }

    /// If `descending`, `order` is that of the keys taken backwards. Reading it backwards then
    /// keeps equal keys in their order.
    pub fn of_order(mut order: Vec<usize>, descending: bool) -> Self {
        if descending {
            let last = order.len().wrapping_sub(1);
            order.reverse();
            order.iter_mut().for_each(|position| *position = last - *position);
        }
        order.into()
    }
}

impl From<Vec<usize>> for Indices {
    fn from(positions: Vec<usize>) -> Self {
        Self(positions.into_iter().map(|position| position as u64).collect())
    }
}

#[pymethods]
impl Indices {
    #[getter]
    fn __array_interface__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let interface = PyDict::new(py);
        interface.set_item("version", 3)?;
        interface.set_item("shape", (self.0.len(),))?;
        interface.set_item("typestr", if cfg!(target_endian = "little") { "<i8" } else { ">i8" })?;
        // Rust never reads the positions again, so NumPy may write to them.
        interface.set_item("data", (self.0.as_ptr().expose_provenance(), false))?;
        Ok(interface)
    }
}

pub fn bytes_of(buffer: &PyBuffer<u8>) -> PyResult<&[u8]> {
    match buffer.len_bytes() {
        _ if !buffer.is_c_contiguous() => Err(PyValueError::new_err("the buffer is not contiguous")),
        0 => Ok(&[]),
        // SAFETY: the buffer is contiguous and stays exported. As with any NumPy call that
        // releases the GIL, other threads must leave the array alone.
        len => Ok(unsafe { std::slice::from_raw_parts(buffer.buf_ptr().cast(), len) }),
    }
}

pub fn mutable_bytes_of(buffer: &mut PyBuffer<u8>) -> PyResult<&mut [u8]> {
    match bytes_of(buffer)?.len() {
        _ if buffer.readonly() => Err(PyValueError::new_err("the array is read-only")),
        0 => Ok(&mut []),
        // SAFETY: as in `bytes_of`. The Python half passes no two buffers that overlap.
        len => Ok(unsafe { std::slice::from_raw_parts_mut(buffer.buf_ptr().cast(), len) }),
    }
}
