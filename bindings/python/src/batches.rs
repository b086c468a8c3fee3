//! A sort of a stream: batches are pushed one by one, and then come out one by one.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, Schema, SchemaRef};
use numasort::arrow::{BatchSorter, SortedBatches};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::capsules::{Chunk, Imported, arrow_exception};
use crate::signals::Signals;
use crate::{Key, Runtime, convention, exception, sort_options};

/// The most rows in a batch of the result, as in a pyarrow file.
const BATCH_ROWS: usize = 1 << 16;

enum Stage {
    Taking(Box<BatchSorter>),
    Giving(Box<SortedBatches>),
    Ended,
}

#[pyclass(frozen)]
pub struct StreamSort {
    schema: SchemaRef,
    stage: Mutex<Stage>,
    signals: Signals,
}

/// The library's own errors keep their kinds of exception.
fn failure(error: ArrowError) -> PyErr {
    match error {
        ArrowError::ExternalError(inner) => match inner.downcast() {
            Ok(own) => exception(*own),
            Err(other) => PyValueError::new_err(other.to_string()),
        },
        ArrowError::InvalidArgumentError(message) => exception(numasort::Error::Input(message)),
        other => arrow_exception(other),
    }
}

impl StreamSort {
    /// Runs `step` without the GIL. A failure ends the sort, and frees its memory and files.
    fn advance<R: Send>(
        &self,
        py: Python<'_>,
        step: impl FnOnce(Stage) -> Result<(Stage, R), ArrowError> + Send,
    ) -> PyResult<R> {
        let outcome = py.detach(|| {
            let mut stage = self.stage.lock().unwrap_or_else(PoisonError::into_inner);
            let result;
            (*stage, result) = step(std::mem::replace(&mut *stage, Stage::Ended))?;
            Ok(result)
        });
        self.signals.check().and(outcome.map_err(failure))
    }
}

fn out_of_turn() -> ArrowError {
    ArrowError::ComputeError("the sort has ended".into())
}

#[pymethods]
impl StreamSort {
    /// `sample` is a table with the columns that the batches will have.
    #[new]
    fn new(
        runtime: &Runtime,
        sample: &Bound<'_, PyAny>,
        by: Vec<Key>,
        limit: Option<usize>,
        memory_limit: Option<usize>,
        temp_dir: Option<PathBuf>,
        library: &str,
    ) -> PyResult<Self> {
        // A producer need not keep its word on nulls.
        let fields = Imported::table(sample)?.fields.into_iter();
        let fields = fields.map(|field| Arc::unwrap_or_clone(field).with_nullable(true));
        let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
        let (runtime, signals) = Signals::watch(&runtime.0);
        let sorter = BatchSorter::builder(&runtime, Arc::clone(&schema), &sort_options(&by))
            .convention(convention(library))
            .batch_rows(BATCH_ROWS)
            .limit(limit.unwrap_or(usize::MAX))
            .memory_limit(memory_limit.unwrap_or(usize::MAX))
            .temp_dir(temp_dir.unwrap_or_else(std::env::temp_dir));
        let stage = Stage::Taking(Box::new(sorter.build().map_err(failure)?));
        Ok(Self { schema, stage: Mutex::new(stage), signals })
    }

    /// Adds the rows of a table.
    fn push(&self, table: &Bound<'_, PyAny>) -> PyResult<()> {
        let columns = Imported::table(table)?.columns;
        self.advance(table.py(), move |stage| {
            let Stage::Taking(mut sorter) = stage else { return Err(out_of_turn()) };
            for chunk in 0..columns.first().map_or(0, Vec::len) {
                let arrays = columns.iter().map(|column| Arc::clone(&column[chunk])).collect();
                sorter.push(RecordBatch::try_new(Arc::clone(&self.schema), arrays)?)?;
            }
            Ok((Stage::Taking(sorter), ()))
        })
    }

    fn finish(&self, py: Python<'_>) -> PyResult<()> {
        self.advance(py, |stage| match stage {
            Stage::Taking(sorter) => Ok((Stage::Giving(Box::new(sorter.finish()?)), ())),
            _ => Err(out_of_turn()),
        })
    }

    /// The columns of the next batch, or None at the end.
    fn next_batch(&self, py: Python<'_>) -> PyResult<Option<Vec<Chunk>>> {
        let batch = self.advance(py, |stage| match stage {
            Stage::Giving(mut sorted) => {
                sorted.next().transpose().map(|batch| (Stage::Giving(sorted), batch))
            }
            _ => Err(out_of_turn()),
        })?;
        let export = |(array, field)| Chunk::new(array, field);
        Ok(batch
            .map(|batch| batch.into_parts().1.into_iter().zip(self.schema.fields()).map(export).collect()))
    }

    /// Frees its memory and files now.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.advance(py, |_| Ok((Stage::Ended, ())))
    }
}
