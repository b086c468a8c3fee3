//! The settings of a sort or a merge of batches.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, SchemaRef, SortOptions};

use super::Result;
use super::merge::{Merge, MergeSizes};
use super::resources::{BatchStream, FileResources, Provider, Resources};
use super::size::Amount;
use super::sorted::SortedBatches;
use super::sorter::BatchSorter;
use super::spec::SortSpec;
use super::window::BatchSource;
use crate::Runtime;
use crate::arrow::Convention;
use crate::arrow::compare::RowOrder;
use crate::arrow::order::Chunked;
use crate::temp::TempFiles;
use crate::tuning::tables::{FULL_BATCH_BYTES, MERGED_ROWS};

/// The settings of a [`BatchSorter`], or of a merge.
#[must_use]
pub struct BatchSorterBuilder {
    spec: SortSpec,
    memory_limit: usize,
    temp_files: Option<Arc<TempFiles>>,
    fan_in: usize,
    provider: Option<Provider>,
}

impl BatchSorter {
    /// Starts configuring a sort of batches with `schema`, `by` some columns, each given by its index.
    pub fn builder(runtime: &Runtime, schema: SchemaRef, by: &[(usize, SortOptions)]) -> BatchSorterBuilder {
        let spec = SortSpec {
            runtime: runtime.clone(),
            schema,
            order: RowOrder { by: by.to_vec(), convention: Convention::ArrowRs },
            limit: usize::MAX,
            batch_rows: 8192,
            is_tight: true,
        };
        BatchSorterBuilder {
            spec,
            memory_limit: usize::MAX,
            temp_files: None,
            fan_in: usize::MAX,
            provider: None,
        }
    }
}

impl BatchSorterBuilder {
    /// The most rows in a batch of the result. The default is 8,192.
    pub fn batch_rows(mut self, rows: usize) -> Self {
        self.spec.batch_rows = rows.max(1);
        self
    }

    /// Gives only the first `rows` rows.
    pub fn limit(mut self, rows: usize) -> Self {
        self.spec.limit = rows;
        self
    }

    /// Spills to disk so as to hold at most `bytes`, the batches included. By default nothing is spilled.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.memory_limit = bytes;
        self
    }

    /// The folder to spill to. The default is the system's for temporary files.
    pub fn temp_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.temp_files = Some(self.files_in(folder.into()));
        self
    }

    fn files_in(&self, folder: PathBuf) -> Arc<TempFiles> {
        Arc::new(TempFiles::new(&[folder], self.spec.runtime.threads()))
    }

    /// Takes memory and spill files from `resources`, in place of the two settings above.
    pub fn resources(mut self, resources: impl Resources + 'static) -> Self {
        self.provider = Some(Provider::Streams(Box::new(resources)));
        self
    }

    /// The same, for the DataFusion crate. It may change in any release.
    #[doc(hidden)]
    pub fn file_resources(mut self, resources: impl FileResources + 'static) -> Self {
        self.provider = Some(Provider::Files(Box::new(resources)));
        self
    }

    /// Whose order to follow, for the Python binding. It may change in any release.
    #[doc(hidden)]
    pub fn convention(mut self, convention: Convention) -> Self {
        self.spec.order.convention = convention;
        self
    }

    /// Lets one merge read no more than so many spilled `runs`, or two. A query engine's [`Resources`] then keep fewer
    /// files open, and rows are written more often.
    pub fn fan_in(mut self, runs: usize) -> Self {
        self.fan_in = runs.max(2);
        self
    }

    /// For the command: spills to these `files`, and gives batches that are mere slices of the sorted columns.
    #[cfg(feature = "parquet")]
    pub(crate) fn for_files(mut self, files: Arc<TempFiles>) -> Self {
        self.temp_files = Some(files);
        self.spec.is_tight = false;
        self
    }

    fn check(&self) -> Result<()> {
        let SortSpec { schema, order, .. } = &self.spec;
        match order.by.iter().find(|&&(column, _)| column >= schema.fields().len()) {
            Some((column, _)) => {
                Err(ArrowError::InvalidArgumentError(format!("there is no column {column} to sort by")))
            }
            None if order.by.is_empty() => {
                Err(ArrowError::InvalidArgumentError("sorting needs at least one column".into()))
            }
            None => Ok(()),
        }
    }

    /// Makes the sorter.
    ///
    /// # Errors
    /// If there is no key column, or one is not in the schema.
    pub fn build(mut self) -> Result<BatchSorter> {
        self.check()?;
        let provider = self.provider.take().unwrap_or_else(|| {
            let files = self.temp_files.take().unwrap_or_else(|| self.files_in(std::env::temp_dir()));
            Provider::Own { limit: self.memory_limit, files }
        });
        Ok(BatchSorter::new(self.spec, provider, self.fan_in))
    }

    /// Merges `streams` that are each sorted. Equal rows come in the order of their streams.
    ///
    /// It holds about 65,536 rows for each worker, and a batch of each stream at least. It never spills.
    ///
    /// # Errors
    /// As [`build`](Self::build). A stream's error, or one for a stream that is not sorted, comes from the result.
    pub fn merge<S>(self, streams: impl IntoIterator<Item = S>) -> Result<SortedBatches>
    where
        S: IntoIterator<Item = Result<RecordBatch>, IntoIter: Send + 'static>,
    {
        let streams = streams.into_iter().map(|stream| Box::new(stream.into_iter()) as _).collect();
        self.merge_within(streams, usize::MAX, Chunked::ClaimedSorted)
    }

    /// For the command: merges `streams` whose order has been checked, within the memory limit.
    #[cfg(feature = "parquet")]
    pub(crate) fn merge_checked(self, streams: Vec<BatchStream>) -> Result<SortedBatches> {
        // A window may hold twice its aim, and a round takes up to three times its rows.
        let bytes = self.memory_limit / 6;
        self.merge_within(streams, bytes, Chunked::Sorted)
    }

    /// A merge whose windows together aim at no more than `bytes`.
    fn merge_within(self, streams: Vec<BatchStream>, bytes: usize, chunks: Chunked) -> Result<SortedBatches> {
        self.check()?;
        let count = streams.len().max(1);
        let window = Amount { rows: MERGED_ROWS * self.spec.runtime.threads() / count, bytes: bytes / count };
        let sizes = MergeSizes { window, batch_bytes: FULL_BATCH_BYTES.min(bytes) };
        let sources = streams.into_iter().map(BatchSource::Stream).collect();
        let schema = self.spec.schema.clone();
        Ok(SortedBatches::new(&schema, None, Some(Merge::new(self.spec, sources, sizes, chunks))))
    }
}

impl fmt::Debug for BatchSorterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchSorterBuilder").field("by", &self.spec.order.by).finish_non_exhaustive()
    }
}
