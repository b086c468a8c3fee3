//! `numasort._native`: takes keys in four forms, and sorts them without the GIL. The Python half
//! decides which form an object has, and what to give back.

mod capsules;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arrow_array::{ArrayRef, UInt64Array, make_array};
use arrow_schema::{DataType, SortOptions};
use numasort::arrow::Convention;
use numasort::bindings::Table;
use numasort::{Control, Error, Keys};
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::{PyMemoryError, PyOSError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString, PyTuple};

use capsules::{Chunk, Imported, arrow_exception};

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

fn bytes_of(buffer: &PyBuffer<u8>) -> PyResult<&[u8]> {
    match buffer.len_bytes() {
        _ if !buffer.is_c_contiguous() => Err(PyValueError::new_err("the buffer is not contiguous")),
        0 => Ok(&[]),
        // SAFETY: the buffer is contiguous and stays exported. As with any NumPy call that
        // releases the GIL, other threads must leave the array alone.
        len => Ok(unsafe { std::slice::from_raw_parts(buffer.buf_ptr().cast(), len) }),
    }
}

/// One flag for all keys, or one for each.
#[derive(FromPyObject)]
enum Flags {
    All(bool),
    Each(Vec<bool>),
}

/// A key: its column, whether it descends, and whether nulls come first.
type Key = (usize, bool, bool);

/// Columns to be sorted as `library` would sort them.
fn table(columns: Vec<Vec<ArrayRef>>, by: &[Key], limit: Option<usize>, library: &str) -> Table {
    let convention = match library {
        "numpy" | "pandas" | "pyarrow" => Convention::Pyarrow,
        "duckdb" | "polars" => Convention::Polars,
        _ => Convention::ArrowRs,
    };
    let by =
        by.iter().map(|&(column, descending, nulls_first)| (column, SortOptions { descending, nulls_first }));
    Table { columns, by: by.collect(), convention, limit }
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

    fn order(&self, py: Python<'_>, table: &Table) -> PyResult<Indices> {
        self.detached(py, |runtime| table.order(runtime).map(Indices::of))
    }

    /// The first `kept` columns of `source`, sorted.
    fn sorted(
        &self,
        py: Python<'_>,
        source: Imported,
        by: &[Key],
        kept: usize,
        limit: Option<usize>,
        library: &str,
    ) -> PyResult<Vec<Vec<Chunk>>> {
        let table = table(source.columns, by, limit, library);
        let columns = self.detached(py, |runtime| table.sort(runtime, kept))?;
        let export = |(arrays, field): (Vec<ArrayRef>, _)| {
            arrays.into_iter().map(|array| Chunk::new(array, field)).collect()
        };
        Ok(columns.into_iter().zip(&source.fields).map(export).collect())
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
                        "the items must be all str, all bytes or all numbers, but item {index} is {}",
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
        let bytes = bytes_of(&buffer)?;
        let width = bytes.len() / count.max(1);
        let key =
            |index: usize| &bytes[if descending { count - 1 - index } else { index } * width..][..width];
        self.detached(py, |runtime| {
            Ok(Indices::of_order(runtime.argsort(Keys::from_fn(count, key))?.0, descending))
        })
    }

    /// `buffer` holds numbers in this machine's byte order, of the Arrow type that `kind` names.
    fn argsort_numbers(
        &self,
        py: Python<'_>,
        buffer: PyBuffer<u8>,
        kind: &str,
        key: Key,
        limit: Option<usize>,
    ) -> PyResult<Indices> {
        let (bytes, kind) = (bytes_of(&buffer)?, kind.parse::<DataType>().map_err(arrow_exception)?);
        let len = bytes.len() / kind.primitive_width().ok_or_else(|| PyTypeError::new_err("not a number"))?;
        // SAFETY: the array is dropped in this call, before the buffer is released.
        let values = unsafe {
            arrow_buffer::Buffer::from_custom_allocation(
                std::ptr::NonNull::from(bytes).cast(),
                bytes.len(),
                Arc::new(()),
            )
        };
        let data =
            arrow_data::ArrayData::builder(kind).len(len).add_buffer(values).align_buffers(true).build();
        self.order(py, &table(vec![vec![make_array(data.map_err(arrow_exception)?)]], &[key], limit, "numpy"))
    }

    #[pyo3(signature = (source, descending, nulls_first, limit, library = ""))]
    fn argsort_arrow(
        &self,
        source: &Bound<'_, PyAny>,
        descending: bool,
        nulls_first: bool,
        limit: Option<usize>,
        library: &str,
    ) -> PyResult<Indices> {
        self.order(
            source.py(),
            &table(Imported::column(source)?.columns, &[(0, descending, nulls_first)], limit, library),
        )
    }

    #[pyo3(signature = (source, descending, nulls_first, limit, library = ""))]
    fn sort_arrow(
        &self,
        source: &Bound<'_, PyAny>,
        descending: bool,
        nulls_first: bool,
        limit: Option<usize>,
        library: &str,
    ) -> PyResult<Vec<Chunk>> {
        Ok(self
            .sorted(
                source.py(),
                Imported::column(source)?,
                &[(0, descending, nulls_first)],
                1,
                limit,
                library,
            )?
            .swap_remove(0))
    }

    /// Sorts by the table's first columns, one for each of `descending`.
    #[pyo3(signature = (source, descending, nulls_first, limit, library = ""))]
    fn argsort_table(
        &self,
        source: &Bound<'_, PyAny>,
        descending: Vec<bool>,
        nulls_first: Flags,
        limit: Option<usize>,
        library: &str,
    ) -> PyResult<Indices> {
        let nulls_first = match nulls_first {
            Flags::All(flag) => vec![flag; descending.len()],
            Flags::Each(flags) => flags,
        };
        let by: Vec<Key> = (0..)
            .zip(descending)
            .zip(nulls_first)
            .map(|((column, descending), first)| (column, descending, first))
            .collect();
        self.order(source.py(), &table(Imported::table(source)?.columns, &by, limit, library))
    }

    /// The chunks of each of the table's first `kept` columns, sorted.
    fn sort_table(
        &self,
        source: &Bound<'_, PyAny>,
        by: Vec<Key>,
        kept: usize,
        limit: Option<usize>,
        library: &str,
    ) -> PyResult<Vec<Vec<Chunk>>> {
        self.sorted(source.py(), Imported::table(source)?, &by, kept, limit, library)
    }
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Runtime>()?;
    module.add_class::<Indices>()?;
    module.add_class::<Chunk>()
}
