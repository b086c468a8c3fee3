//! `numasort._native`: takes keys in a few forms, and sorts them without the GIL. The Python half
//! decides which form an object has, and what to give back.

mod batches;
mod buffers;
mod capsules;
mod columns;
mod signals;

use arrow_array::ArrayRef;
use arrow_schema::{DataType, SortOptions};
use numasort::arrow::Convention;
use numasort::bindings::{AnyBits, Coding, Kind, Numbers, Table, copy_into};
use numasort::{Error, Keys};
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::{PyMemoryError, PyOSError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use buffers::{Indices, bytes_of, mutable_bytes_of};
use capsules::{Chunk, Imported};
use columns::{KeyColumn, strings_of};
use signals::Signals;

fn exception(error: Error) -> PyErr {
    match error {
        Error::OutOfMemory { .. } => PyMemoryError::new_err(error.to_string()),
        Error::Input(message) if message.starts_with("cannot sort") => PyTypeError::new_err(message),
        Error::Input(message) | Error::Config(message) => PyValueError::new_err(message),
        other => PyOSError::new_err(other.to_string()),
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

fn convention(library: &str) -> Convention {
    match library {
        "numpy" | "pandas" | "pyarrow" => Convention::Pyarrow,
        "duckdb" | "polars" => Convention::Polars,
        _ => Convention::ArrowRs,
    }
}

fn sort_options(by: &[Key]) -> Vec<(usize, SortOptions)> {
    by.iter()
        .map(|&(column, descending, nulls_first)| (column, SortOptions { descending, nulls_first }))
        .collect()
}

/// Columns to be sorted as `library` would sort them.
fn table(columns: Vec<Vec<ArrayRef>>, by: &[Key], limit: Option<usize>, library: &str) -> Table {
    Table { columns, by: sort_options(by), convention: convention(library), limit }
}

/// Numbers in this machine's byte order: their bytes, and the `kind` and `itemsize` of NumPy's type.
#[derive(FromPyObject)]
struct Array(PyBuffer<u8>, char, usize);

impl Array {
    /// NaN and NaT go where nulls do.
    fn numbers(&mut self, descending: bool, nulls_first: bool) -> PyResult<Numbers<'_>> {
        let (kind, missing_first) = match self.1 {
            'f' => (Kind::Float, Some(nulls_first)),
            'm' | 'M' => (Kind::Signed, Some(nulls_first)),
            'i' => (Kind::Signed, None),
            _ => (Kind::Unsigned, None),
        };
        let bits = AnyBits::of_bytes(mutable_bytes_of(&mut self.0)?, self.2).map_err(exception)?;
        Ok(Numbers { bits, coding: Coding { kind, descending, missing_first } })
    }
}

/// Each different value's first row, its count, each row's value, and the values as Arrow data.
type Distinct = (Indices, Indices, Indices, Vec<Chunk>);

#[pyclass(frozen)]
struct Runtime(numasort::Runtime);

impl Runtime {
    /// Runs `body` without the GIL, cancelling it if a signal handler raises.
    fn detached<R: Send>(
        &self,
        py: Python<'_>,
        body: impl FnOnce(&numasort::Runtime) -> numasort::Result<R> + Send,
    ) -> PyResult<R> {
        let (runtime, signals) = Signals::watch(&self.0);
        let result = py.detach(|| body(&runtime));
        signals.check().and(result.map_err(exception))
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
        Ok(Chunk::columns(columns, &source.fields))
    }

    /// The different rows of all columns of `source`, with the first column's values if it has a field.
    fn distinct(
        &self,
        py: Python<'_>,
        source: Imported,
        has_inverse: bool,
        library: &str,
    ) -> PyResult<Distinct> {
        let by: Vec<Key> = (0..source.columns.len()).map(|column| (column, false, false)).collect();
        let table = table(source.columns, &by, None, library);
        let kept = source.fields.len();
        let found = self.detached(py, |runtime| table.distinct(runtime, kept, has_inverse))?;
        let values = Chunk::columns(found.columns, &source.fields).pop().unwrap_or_default();
        Ok((found.firsts.into(), found.counts.into(), Indices(found.inverse), values))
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

    fn argsort_items(&self, items: &Bound<'_, PyTuple>, descending: bool) -> PyResult<Indices> {
        let mut keys = strings_of(items)?;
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

    fn copy(&self, py: Python<'_>, source: PyBuffer<u8>, mut target: PyBuffer<u8>) -> PyResult<()> {
        let source = bytes_of(&source)?;
        let target = mutable_bytes_of(&mut target)?;
        self.detached(py, |runtime| copy_into(runtime, source, target))
    }

    /// Sorts in place; numbers past `limit` may be lost. `order`, of 64-bit integers, gets each number's former position.
    fn sort_numbers(
        &self,
        py: Python<'_>,
        mut array: Array,
        key: Key,
        limit: Option<usize>,
        mut order: Option<PyBuffer<u8>>,
    ) -> PyResult<()> {
        let numbers = array.numbers(key.1, key.2)?;
        let order = order.as_mut().map(mutable_bytes_of).transpose()?;
        let limit = limit.unwrap_or(usize::MAX);
        self.detached(py, |runtime| match order {
            Some(order) => numbers.sort_with_order(runtime, order, limit),
            None => numbers.sort(runtime, None, limit),
        })
    }

    /// Sorts in place. Returns where each different number then first comes, and how often.
    fn group_numbers(&self, py: Python<'_>, mut array: Array) -> PyResult<[Indices; 2]> {
        let numbers = array.numbers(false, false)?;
        Ok(self.detached(py, |runtime| numbers.sort_into_groups(runtime))?.map(Indices::from))
    }

    /// The order of the rows of some columns, each with its key.
    fn argsort_columns(
        &self,
        py: Python<'_>,
        columns: Vec<PyRef<'_, KeyColumn>>,
        by: Vec<Key>,
        limit: Option<usize>,
        library: &str,
    ) -> PyResult<Indices> {
        self.order(py, &table(columns.iter().map(|column| column.0.clone()).collect(), &by, limit, library))
    }

    /// The same for one `buffer` of numbers. The package has no use for it, but a release's stubs declare it.
    fn argsort_numbers(
        &self,
        py: Python<'_>,
        buffer: PyBuffer<u8>,
        kind: &str,
        key: Key,
        limit: Option<usize>,
    ) -> PyResult<Indices> {
        let width = kind.parse::<DataType>().ok().and_then(|kind| kind.primitive_width());
        let len = buffer.len_bytes() / width.ok_or_else(|| PyTypeError::new_err("not a number"))?;
        let column = KeyColumn::of_buffer(buffer, kind, len, None)?;
        self.order(py, &table(vec![column.0], &[key], limit, "numpy"))
    }

    fn distinct_columns(
        &self,
        py: Python<'_>,
        columns: Vec<PyRef<'_, KeyColumn>>,
        has_inverse: bool,
        library: &str,
    ) -> PyResult<Distinct> {
        let columns = columns.iter().map(|column| column.0.clone()).collect();
        self.distinct(py, Imported { fields: Vec::new(), columns }, has_inverse, library)
    }

    fn distinct_arrow(&self, source: &Bound<'_, PyAny>, has_inverse: bool) -> PyResult<Distinct> {
        self.distinct(source.py(), Imported::column(source)?, has_inverse, "pyarrow")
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
    module.add_class::<batches::StreamSort>()?;
    module.add_class::<Indices>()?;
    module.add_class::<KeyColumn>()?;
    module.add_class::<Chunk>()
}
