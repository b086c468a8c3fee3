//! `numasort._native`: takes keys in three forms, and sorts them without the GIL. The Python half
//! decides which form an object has, and what to give back.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi, to_ffi};
use arrow_array::ffi_stream::{ArrayStreamReader, FFI_ArrowArrayStream};
use arrow_array::{Array, ArrayReader, ArrayRef, RecordBatch, UInt64Array, make_array, new_empty_array};
use arrow_schema::{ArrowError, SortOptions};
use numasort::arrow::Sorter;
use numasort::{Control, Error, Keys};
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::{PyMemoryError, PyOSError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyCapsule, PyDict, PyString, PyTuple};

/// How often a sort looks for Ctrl-C. Each look takes the GIL.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(15);

fn exception(error: Error) -> PyErr {
    match error {
        Error::OutOfMemory { .. } => PyMemoryError::new_err(error.to_string()),
        Error::Input(message) if message.starts_with("cannot sort") => PyTypeError::new_err(message),
        Error::Input(message) | Error::Config(message) => PyValueError::new_err(message),
        other => PyOSError::new_err(other.to_string()),
    }
}

fn arrow_exception(error: ArrowError) -> PyErr {
    PyValueError::new_err(error.to_string())
}

/// Positions that NumPy can view without a copy.
#[pyclass(frozen)]
struct Indices(Vec<u64>);

impl Indices {
    fn of(array: UInt64Array) -> Self {
        Self(array.into_parts().1.into())
    }

    /// If `descending`, `order` is that of the keys taken backwards. Reading it backwards then
    /// keeps equal keys in their order.
    fn of_order(mut order: Vec<usize>, descending: bool) -> Self {
        if descending {
            let last = order.len().wrapping_sub(1);
            order.reverse();
            order.iter_mut().for_each(|position| *position = last - *position);
        }
        Self(order.into_iter().map(|position| position as u64).collect())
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

/// One array, for export by the Arrow PyCapsule interface.
#[pyclass(frozen)]
struct Chunk(ArrayRef);

#[pymethods]
impl Chunk {
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_array__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<(Bound<'py, PyCapsule>, Bound<'py, PyCapsule>)> {
        // The interface lets a producer ignore the request.
        drop(requested_schema);
        let (array, schema) = to_ffi(&self.0.to_data()).map_err(arrow_exception)?;
        Ok((
            PyCapsule::new_with_value(py, schema, c"arrow_schema")?,
            PyCapsule::new_with_value(py, array, c"arrow_array")?,
        ))
    }
}

/// The chunks of an object with the Arrow PyCapsule interface; at least one. Nothing is copied.
fn import(source: &Bound<'_, PyAny>) -> PyResult<Vec<ArrayRef>> {
    if source.hasattr("__arrow_c_array__")? {
        let (schema, array): (Bound<'_, PyCapsule>, Bound<'_, PyCapsule>) =
            source.call_method0("__arrow_c_array__")?.extract()?;
        let (schema, array) =
            (schema.pointer_checked(Some(c"arrow_schema"))?, array.pointer_checked(Some(c"arrow_array"))?);
        // SAFETY: capsules of these names hold these structures, and the array is ours to move out.
        let data = unsafe {
            from_ffi(
                FFI_ArrowArray::from_raw(array.as_ptr().cast()),
                schema.cast::<FFI_ArrowSchema>().as_ref(),
            )
        };
        return Ok(vec![make_array(data.map_err(arrow_exception)?)]);
    }
    let capsule: Bound<'_, PyCapsule> = source.call_method0("__arrow_c_stream__")?.extract()?;
    // SAFETY: a capsule of this name holds a stream, which is ours to move out.
    let stream = unsafe {
        FFI_ArrowArrayStream::from_raw(capsule.pointer_checked(Some(c"arrow_array_stream"))?.as_ptr().cast())
    };
    // A producer may run threads that need the GIL.
    let read = source.py().detach(|| {
        let reader = ArrayStreamReader::try_new(stream)?;
        let empty = new_empty_array(reader.field().data_type());
        reader
            .collect::<Result<Vec<_>, _>>()
            .map(|chunks| if chunks.is_empty() { vec![empty] } else { chunks })
    });
    read.map_err(arrow_exception)
}

/// A column's chunks. A table of one column counts as that column.
fn column(chunks: &[ArrayRef]) -> Vec<&dyn Array> {
    chunks
        .iter()
        .map(|chunk| {
            chunk
                .as_struct_opt()
                .filter(|table| table.num_columns() == 1 && table.null_count() == 0)
                .map_or(&**chunk, |table| &**table.column(0))
        })
        .collect()
}

#[pyclass(frozen)]
struct Runtime(numasort::Runtime);

impl Runtime {
    /// Runs `body` without the GIL, cancelling it if a signal handler raises.
    fn detached<R: Send>(
        &self,
        py: Python<'_>,
        body: impl FnOnce(&numasort::Runtime) -> numasort::Result<R> + Send,
    ) -> PyResult<R> {
        let (control, state) = (Control::new(), Arc::new(Mutex::new((Instant::now(), None))));
        let (handle, shared) = (control.clone(), Arc::clone(&state));
        let runtime = self.0.with_control(control.on_progress(move |_| {
            let (looked, raised) = &mut *shared.lock().unwrap_or_else(PoisonError::into_inner);
            if raised.is_none() && looked.elapsed() >= SIGNAL_INTERVAL {
                *raised = Python::attach(|py| py.check_signals()).inspect_err(|_| handle.cancel()).err();
                *looked = Instant::now();
            }
        }));
        let result = py.detach(|| body(&runtime));
        let raised = state.lock().unwrap_or_else(PoisonError::into_inner).1.take();
        raised.map_or_else(|| result.map_err(exception), Err)
    }
}

#[pymethods]
impl Runtime {
    #[new]
    fn new(threads: Option<usize>) -> PyResult<Self> {
        let builder = numasort::Runtime::builder();
        threads
            .map_or(builder.clone(), |threads| builder.threads(threads))
            .build()
            .map(Self)
            .map_err(exception)
    }

    /// The allowed CPUs of each NUMA node that has any.
    fn nodes(&self) -> Vec<Vec<usize>> {
        self.0
            .topology()
            .nodes()
            .iter()
            .map(|node| node.allowed_cpus.clone())
            .filter(|cpus| !cpus.is_empty())
            .collect()
    }

    /// The tuple keeps its items, which cannot change, alive while the GIL is released.
    fn argsort_items(&self, items: &Bound<'_, PyTuple>, descending: bool) -> PyResult<Indices> {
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
                        "the items must be all str or all bytes, but item {index} is {}",
                        item.get_type().name()?
                    )));
                }
            });
        }
        self.detached(items.py(), |runtime| {
            if descending {
                keys.reverse();
            }
            Ok(Indices::of_order(runtime.argsort(&keys)?.0, descending))
        })
    }

    /// `buffer` holds `count` keys of equal length.
    fn argsort_fixed(
        &self,
        py: Python<'_>,
        buffer: PyBuffer<u8>,
        count: usize,
        descending: bool,
    ) -> PyResult<Indices> {
        if !buffer.is_c_contiguous() {
            return Err(PyValueError::new_err("the buffer is not contiguous"));
        }
        let bytes: &[u8] = match buffer.len_bytes() {
            0 => &[],
            // SAFETY: the buffer is contiguous and stays exported. As with any NumPy call that
            // releases the GIL, other threads must leave the array alone.
            len => unsafe { std::slice::from_raw_parts(buffer.buf_ptr().cast(), len) },
        };
        let width = bytes.len() / count.max(1);
        let key =
            |index: usize| &bytes[if descending { count - 1 - index } else { index } * width..][..width];
        self.detached(py, |runtime| {
            Ok(Indices::of_order(runtime.argsort(Keys::from_fn(count, key))?.0, descending))
        })
    }

    fn argsort_arrow(
        &self,
        source: &Bound<'_, PyAny>,
        descending: bool,
        nulls_first: bool,
        limit: Option<usize>,
    ) -> PyResult<Indices> {
        let (chunks, options) = (import(source)?, Some(SortOptions { descending, nulls_first }));
        self.detached(source.py(), |runtime| {
            Sorter::new(runtime).sort_to_indices(&column(&chunks), options, limit).map(Indices::of)
        })
    }

    fn sort_arrow(
        &self,
        source: &Bound<'_, PyAny>,
        descending: bool,
        nulls_first: bool,
        limit: Option<usize>,
    ) -> PyResult<Vec<Chunk>> {
        let (chunks, options) = (import(source)?, Some(SortOptions { descending, nulls_first }));
        self.detached(source.py(), |runtime| {
            Ok(Sorter::new(runtime).sort(&column(&chunks), options, limit)?.into_iter().map(Chunk).collect())
        })
    }

    /// Sorts by the table's first columns, one for each of `descending`.
    fn argsort_table(
        &self,
        source: &Bound<'_, PyAny>,
        descending: Vec<bool>,
        nulls_first: bool,
        limit: Option<usize>,
    ) -> PyResult<Indices> {
        let batch = |chunk: ArrayRef| {
            chunk.as_struct_opt().filter(|table| table.null_count() == 0).map(RecordBatch::from)
        };
        let batches: Vec<_> = import(source)?
            .into_iter()
            .map(batch)
            .collect::<Option<_>>()
            .ok_or_else(|| PyTypeError::new_err("not a table"))?;
        let by: Vec<_> = descending
            .into_iter()
            .map(|descending| SortOptions { descending, nulls_first })
            .enumerate()
            .collect();
        self.detached(source.py(), |runtime| {
            Sorter::new(runtime).lexsort_to_indices(&batches, &by, limit).map(Indices::of)
        })
    }
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Runtime>()?;
    module.add_class::<Indices>()?;
    module.add_class::<Chunk>()
}
