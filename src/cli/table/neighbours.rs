//! Compares each row with the one before it, for `-c`, `-m` and `-u`.

use std::cmp::Ordering;
use std::path::PathBuf;

use arrow_array::{BooleanArray, RecordBatch};
use arrow_buffer::BooleanBuffer;
use arrow_schema::ArrowError;

use super::format::{from_arrow, in_parallel};
use super::inputs::TableFile;
use crate::arrow::{RowOrder, Trimmer, own_bytes};
use crate::tuning::tables::MOVED_ROWS;
use crate::{Result, Runtime};

/// Follows one sequence of rows through its batches.
pub(super) struct Neighbours {
    runtime: Runtime,
    order: RowOrder,
    /// The last row so far.
    last: Option<RecordBatch>,
}

impl Neighbours {
    pub fn new(runtime: &Runtime, order: &RowOrder) -> Self {
        Self { runtime: runtime.clone(), order: order.clone(), last: None }
    }

    /// Cuts the next `batches` into pieces, and gives each to `then` with a bit for each row: whether its order against
    /// the row before `passes`. The very first row passes.
    fn judge<R: Send>(
        &mut self,
        batches: &[RecordBatch],
        passes: impl Fn(Ordering) -> bool + Sync,
        then: impl Fn(&RecordBatch, BooleanBuffer) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let mut tasks = Vec::new();
        for batch in batches {
            for start in (0..batch.num_rows()).step_by(MOVED_ROWS) {
                let piece = batch.slice(start, MOVED_ROWS.min(batch.num_rows() - start));
                tasks.push((self.last.replace(piece.slice(piece.num_rows() - 1, 1)), piece));
            }
        }
        let bytes = batches.iter().map(own_bytes).sum();
        in_parallel(&self.runtime, "compare", bytes, tasks, |(before, piece)| {
            let first = before.map(|before| self.order.compare((&piece, 0), (&before, 0))).transpose()?;
            let compare = self.order.between(&piece, &piece)?;
            let bit =
                |row: usize| if row == 0 { first.is_none_or(&passes) } else { passes(compare(row, row - 1)) };
            then(&piece, BooleanBuffer::collect_bool(piece.num_rows(), bit))
        })
    }

    /// The first row of the next `batches` that is out of order. If the order `is_strict`, so is one with an equal key.
    fn first_disorder(&mut self, batches: &[RecordBatch], is_strict: bool) -> Result<Option<usize>> {
        let passes = |order: Ordering| order.is_gt() || order.is_eq() && !is_strict;
        let pieces =
            self.judge(batches, passes, |_, bits| Ok((bits.len(), (!&bits).set_indices().next())))?;
        let mut before = 0;
        for (len, disorder) in pieces {
            if let Some(row) = disorder {
                return Ok(Some(before + row));
            }
            before += len;
        }
        Ok(None)
    }

    /// The rows of the next `batches` whose keys differ from the row before.
    pub fn without_repeats(&mut self, batches: &[RecordBatch]) -> Result<Vec<RecordBatch>> {
        self.judge(batches, Ordering::is_ne, |piece, bits| copy_rows(piece, bits).map_err(from_arrow))
    }
}

/// The `wanted` rows of `batch`, with values of their own. They wait until a row group is full, and meanwhile their
/// views must not keep the bytes of all other rows alive.
fn copy_rows(batch: &RecordBatch, wanted: BooleanBuffer) -> Result<RecordBatch, ArrowError> {
    let rows = arrow_select::filter::filter_record_batch(batch, &BooleanArray::new(wanted, None))?;
    let mut trimmer = Trimmer::for_file(false);
    let columns = rows.columns().iter().map(|column| trimmer.trim(column));
    RecordBatch::try_new(rows.schema(), columns.collect::<Result<_, _>>()?)
}

/// Finds the first row of some files that is out of order.
pub(super) struct Checker {
    neighbours: Neighbours,
    files: Vec<TableFile>,
    is_strict: bool,
    /// The position of the file at hand, and its rows so far.
    file: usize,
    rows: usize,
}

impl Checker {
    pub fn new(runtime: &Runtime, order: &RowOrder, files: &[TableFile], is_strict: bool) -> Self {
        let neighbours = Neighbours::new(runtime, order);
        Self { neighbours, files: files.to_vec(), is_strict, file: 0, rows: 0 }
    }

    /// The file and the row of the first disorder in `wave`, if any. If files are `apart`, a file's first row is not
    /// compared with the previous file's last.
    pub fn first_disorder(
        &mut self,
        wave: &[(usize, RecordBatch)],
        apart: bool,
    ) -> Result<Option<(PathBuf, usize)>> {
        for of_one_file in wave.chunk_by(|one, other| one.0 == other.0) {
            if std::mem::replace(&mut self.file, of_one_file[0].0) != self.file {
                self.rows = 0;
                if apart {
                    self.neighbours.last = None;
                }
            }
            let batches: Vec<_> = of_one_file.iter().map(|(_, batch)| batch.clone()).collect();
            if let Some(row) = self.neighbours.first_disorder(&batches, self.is_strict)? {
                return Ok(Some((self.files[self.file].path.to_path_buf(), self.rows + row)));
            }
            self.rows += batches.iter().map(RecordBatch::num_rows).sum::<usize>();
        }
        Ok(None)
    }
}
