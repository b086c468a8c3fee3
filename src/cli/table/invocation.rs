//! One invocation of the command on a table: a sort, a merge or a check, within the memory budget.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use arrow_array::RecordBatch;
use arrow_schema::ArrowError;

use super::format::{ReaderRoom, Table, WaveReader, from_arrow};
use super::inputs::{TableFile, TableFiles, TableKind};
use super::ipc::IpcTable;
use super::neighbours::{Checker, Neighbours};
use super::parquet::ParquetTable;
use super::writer::{GroupSizes, Writer};
use crate::arrow::{BatchSorter, BatchSorterBuilder, BatchStream, SortedBatches, own_bytes};
use crate::cli::options::Options;
use crate::cli::output::destination::Destination;
use crate::cli::{process, progress};
use crate::runtime::lock;
use crate::stream::{SpillStats, budget};
use crate::temp::TempFiles;
use crate::tuning::tables::{
    BUDGET_PER_WORKER, COLUMN_READER_BYTES, LARGE_FAN_IN, REUSED_BUFFER_BYTES, ROW_GROUP_BYTES,
    ROW_GROUP_ROWS, SORTED_BATCH_ROWS, WAVE_BYTES_PER_WORKER,
};
use crate::{Error, Result, Runtime};

/// The most workers that a `budget` has room for.
pub(in crate::cli) fn most_workers(budget: usize) -> usize {
    (budget / BUDGET_PER_WORKER).max(2)
}

/// Temporary files in `folders` for so many `workers`, which take a quarter of the free descriptors at most.
fn temp_files(folders: &[PathBuf], workers: usize) -> Arc<TempFiles> {
    let sets = workers.min(budget::free_descriptors() / 4 / folders.len()).max(1);
    Arc::new(TempFiles::new(folders, sets))
}

pub(in crate::cli) struct TableInvocation<'i> {
    pub options: &'i Options,
    pub runtime: Runtime,
    pub budget: usize,
    pub temp_folders: Vec<PathBuf>,
}

/// What an invocation did.
#[derive(Default)]
pub(in crate::cli) struct Report {
    pub rows: usize,
    pub spill: SpillStats,
    /// For a check: the first row that is out of order, counted from 0, and its file.
    pub disorder: Option<(PathBuf, usize)>,
}

impl TableInvocation<'_> {
    /// Sorts or merges `inputs` into `destination`. Without one, it checks their order.
    pub fn run(&self, inputs: &TableFiles, destination: Option<&Destination>) -> Result<Report> {
        let reused = REUSED_BUFFER_BYTES.min(self.budget / 64);
        process::reuse_buffers_below(reused, 2 * reused);
        progress::expect_reading(Some(inputs.bytes() as u64));
        let Self { options, runtime, .. } = self;
        match inputs.kind {
            TableKind::Parquet => {
                let table = ParquetTable::open(runtime, inputs, options, self.budget, destination.is_none())?;
                self.run_on(Arc::new(table), &inputs.files, destination)
            }
            TableKind::Ipc => {
                self.run_on(Arc::new(IpcTable::open(runtime, inputs, options)?), &inputs.files, destination)
            }
        }
    }

    fn run_on<T: Table>(
        &self,
        table: Arc<T>,
        files: &[TableFile],
        destination: Option<&Destination>,
    ) -> Result<Report> {
        let room = ReaderRoom {
            wave_bytes: self.wave_bytes(),
            most_open: self.most_open(),
            page_bytes: COLUMN_READER_BYTES.max(self.budget / 2),
            temp_files: temp_files(&self.temp_folders, self.runtime.threads()),
        };
        let Some(destination) = destination else { return self.check(table, files, room) };
        let temp_files = Arc::clone(&room.temp_files);
        let readers = (0..files.len()).map(|file| table.least_reader_bytes(file));
        let (sorted, rows) = if self.can_merge(files.len(), readers.clone().sum()) {
            let builder = self.builder(&*table, &room, readers.sum());
            (self.merge(&table, files, builder, room)?, None)
        } else {
            let builder = self.builder(&*table, &room, readers.max().unwrap_or(0));
            self.sort(&table, files, builder, room).map(|(sorted, rows)| (sorted, Some(rows)))?
        };
        let (runs, merges) = sorted.runs_and_merges;
        let written = self.write(&*table, sorted, destination)?;
        let spill = SpillStats {
            runs: runs as u64,
            merge_passes: merges as u64,
            bytes_written: temp_files.bytes_written(),
            bytes_read: temp_files.bytes_read(),
        };
        Ok(Report { rows: rows.unwrap_or(written), spill, disorder: None })
    }

    /// The bytes that are decoded at once. Up to four such waves are alive, with their pages.
    fn wave_bytes(&self) -> usize {
        (self.budget / 32).min(WAVE_BYTES_PER_WORKER * self.runtime.threads())
    }

    /// The most input files that are open at once.
    fn most_open(&self) -> usize {
        (budget::free_descriptors() / 4).max(1)
    }

    /// The rows that the sorter need not go beyond. With `-u`, the limit counts only after repeats have gone.
    fn sorter_limit(&self) -> usize {
        self.options.limit.filter(|_| !self.options.unique).unwrap_or(usize::MAX)
    }

    /// The settings of a sort or a merge, beside which the files' readers take `reader_bytes`.
    fn builder(&self, table: &impl Table, room: &ReaderRoom, reader_bytes: usize) -> BatchSorterBuilder {
        let layout = table.layout();
        // The rest is for decoding, for encoding and for the workers.
        let most_memory = self.budget / 4 * 3 - reader_bytes.min(self.budget / 2);
        BatchSorter::builder(&self.runtime, layout.schema.clone(), &layout.order.by)
            .convention(layout.order.convention)
            .batch_rows(SORTED_BATCH_ROWS)
            .limit(self.sorter_limit())
            .memory_limit(most_memory)
            .fan_in(self.options.batch_size.unwrap_or(usize::MAX))
            .for_files(Arc::clone(&room.temp_files))
    }

    fn waves<T: Table>(
        &self,
        table: &Arc<T>,
        files: &[TableFile],
        range: Range<usize>,
        room: ReaderRoom,
    ) -> Waves<impl WaveReader + use<T>> {
        Waves {
            reader: Arc::clone(table).reader(range, room),
            checker: self
                .options
                .merge
                .then(|| Checker::new(&self.runtime, &table.layout().order, files, false)),
        }
    }

    /// Also returns the number of rows.
    fn sort<T: Table>(
        &self,
        table: &Arc<T>,
        files: &[TableFile],
        builder: BatchSorterBuilder,
        room: ReaderRoom,
    ) -> Result<(SortedBatches, usize)> {
        let mut sorter = builder.build().map_err(from_arrow)?;
        let mut rows = 0;
        self.ahead(self.waves(table, files, 0..files.len(), room), |wave| {
            for batch in wave? {
                rows += batch.num_rows();
                if !sorter.try_push(&batch).map_err(from_arrow)? {
                    sorter.push(batch).map_err(from_arrow)?;
                    // The allocator would keep the run's batches, and the next run may not fit their places.
                    process::return_free_memory();
                }
            }
            Ok(true)
        })?;
        progress::note_rows(rows.min(self.options.limit.unwrap_or(usize::MAX)));
        let sorted = sorter.finish().map_err(from_arrow)?;
        if !sorted.is_ready() {
            process::return_free_memory();
        }
        Ok((sorted, rows))
    }

    /// Whether `-m` can read so many `files` at once, with their readers' bytes. If not, sorting gives the same rows.
    fn can_merge(&self, files: usize, reader_bytes: usize) -> bool {
        let most_files = self.options.batch_size.unwrap_or(LARGE_FAN_IN).min(2 * self.most_open());
        self.options.merge && files <= most_files && reader_bytes <= self.budget / 4
    }

    fn merge<T: Table>(
        &self,
        table: &Arc<T>,
        files: &[TableFile],
        builder: BatchSorterBuilder,
        room: ReaderRoom,
    ) -> Result<SortedBatches> {
        let room = ReaderRoom { wave_bytes: room.wave_bytes.min(self.budget / 16 / files.len()), ..room };
        let stream = |file: usize| -> BatchStream {
            Box::new(self.waves(table, files, file..file + 1, room.clone()).flat_map(|wave| match wave {
                Ok(batches) => batches.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(ArrowError::from(error))],
            }))
        };
        builder.merge_checked((0..files.len()).map(stream).collect()).map_err(from_arrow)
    }

    fn check<T: Table>(&self, table: Arc<T>, files: &[TableFile], room: ReaderRoom) -> Result<Report> {
        let mut checker = Checker::new(&self.runtime, &table.layout().order, files, self.options.unique);
        let mut reader = table.reader(0..files.len(), room);
        let mut report = Report::default();
        while report.disorder.is_none()
            && let Some(wave) = reader.next_wave()?
        {
            report.rows += wave.iter().map(|(_, batch)| batch.num_rows()).sum::<usize>();
            report.disorder = checker.first_disorder(&wave, false)?;
        }
        Ok(report)
    }

    /// Writes the `sorted` rows that are wanted, and returns their number.
    fn write(
        &self,
        table: &impl Table,
        mut sorted: SortedBatches,
        destination: &Destination,
    ) -> Result<usize> {
        let sizes = GroupSizes {
            rows: self.options.row_group_rows.map(usize::from),
            usual_rows: ROW_GROUP_ROWS.min(table.layout().most_rows()),
            usual_bytes: ROW_GROUP_BYTES.min(self.budget / 8),
            most_bytes: self.budget / 4,
            wave_bytes: self.budget / 8,
        };
        let mut writer = Writer::new(table, &self.runtime, destination, sizes);
        let mut repeats = self.options.unique.then(|| Neighbours::new(&self.runtime, &table.layout().order));
        let wave_bytes = self.wave_bytes();
        let waves = std::iter::from_fn(|| {
            let wave = take_wave(&mut sorted, wave_bytes).transpose()?;
            Some(wave.and_then(|wave| {
                repeats.as_mut().map_or(Ok(wave.clone()), |repeats| repeats.without_repeats(&wave))
            }))
        });
        let limit = self.options.limit.unwrap_or(usize::MAX);
        let mut rows = 0;
        self.ahead(waves, |wave| {
            let wave = wave?;
            progress::note_writing();
            for batch in wave {
                let wanted = batch.num_rows().min(limit - rows);
                writer.push(batch.slice(0, wanted))?;
                rows += wanted;
            }
            Ok(rows < limit)
        })?;
        writer.finish().map(|()| rows)
    }

    /// Gives the `items` to `consume` for as long as it wants more. Meanwhile another thread makes the next item, so
    /// that the workers have the tasks of both steps to choose from.
    fn ahead<I: Iterator<Item: Send> + Send>(
        &self,
        items: I,
        mut consume: impl FnMut(I::Item) -> Result<bool>,
    ) -> Result<()> {
        let items = &Mutex::new(items);
        let mut consume_all = |items: &mut dyn Iterator<Item = I::Item>| {
            items.map(&mut consume).find(|wants_more| !matches!(wants_more, Ok(true))).transpose().map(drop)
        };
        thread::scope(|scope| {
            let (sender, receiver) = mpsc::sync_channel(0);
            let produce = move || lock(items).try_for_each(|item| sender.send(item).ok());
            if self.runtime.may_start_threads() && thread::Builder::new().spawn_scoped(scope, produce).is_ok()
            {
                consume_all(&mut receiver.into_iter())
            } else {
                consume_all(&mut *lock(items))
            }
        })
    }
}

/// The next batches, of about so many `bytes`, or nothing at the end.
fn take_wave(sorted: &mut SortedBatches, bytes: usize) -> Result<Option<Vec<RecordBatch>>> {
    let mut wave = Vec::new();
    let mut taken = 0;
    while taken <= bytes
        && let Some(batch) = sorted.next().transpose().map_err(from_arrow)?
    {
        taken += own_bytes(&batch);
        wave.push(batch);
    }
    Ok((!wave.is_empty()).then_some(wave))
}

/// A reader's waves. For `-m`, each file's order is checked on the way.
struct Waves<R> {
    reader: R,
    checker: Option<Checker>,
}

impl<R: WaveReader> Waves<R> {
    fn advance(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        let Some(wave) = self.reader.next_wave()? else { return Ok(None) };
        if let Some(checker) = &mut self.checker
            && let Some((path, row)) = checker.first_disorder(&wave, true)?
        {
            let message =
                format!("{} is not sorted, at row {}; leave out -m to sort it", path.display(), row + 1);
            return Err(Error::Input(message));
        }
        Ok(Some(wave.into_iter().map(|(_, batch)| batch).collect()))
    }
}

impl<R: WaveReader> Iterator for Waves<R> {
    type Item = Result<Vec<RecordBatch>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}
