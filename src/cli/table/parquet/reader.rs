//! Decodes row groups in waves. Each column of each group is one task.
//!
//! A wave takes whole groups while they fit, or else a *slice* of one. Sizes come from the footer, and then from what
//! has been decoded. They may be far too low, since a dictionary hides how long a chunk's values are. So a column that
//! outgrows its share stops early, and the other columns' rows wait for it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};

use super::columns::{ColumnProgress, Columns, GroupId, OpenGroup, mean_row_bytes};
use super::decode::Wanted;
use crate::Result;
use crate::cli::progress;
use crate::cli::table::format::{ReaderRoom, WaveReader, from_arrow, in_parallel};
use crate::tuning::tables::DECODING_TASKS_PER_WORKER;

struct Group {
    open: OpenGroup,
    /// The rows that are not yet in a batch, but are being decoded.
    slice: Range<usize>,
    /// About the bytes of a row in each column.
    row_bytes: Vec<usize>,
    columns: Vec<ColumnProgress>,
}

pub(super) struct ParquetReader {
    table: Arc<Columns>,
    waiting: VecDeque<GroupId>,
    /// The row groups that are being decoded. Only the last may have rows beyond its slice.
    active: VecDeque<Group>,
    room: ReaderRoom,
    /// The bytes of a row in each column's last piece.
    seen_row_bytes: Vec<Option<usize>>,
}

impl ParquetReader {
    pub fn new(table: Arc<Columns>, files: Range<usize>, room: ReaderRoom) -> Self {
        let groups = files.flat_map(|file| {
            (0..table.sources[file].metadata.num_row_groups()).map(move |group| (file, group))
        });
        let waiting = groups.filter(|&id| table.row_group(id).num_rows() > 0).collect();
        let seen_row_bytes = vec![None; table.layout.schema.fields().len()];
        Self { table, waiting, active: VecDeque::new(), room, seen_row_bytes }
    }

    fn row_bytes(&self, id: GroupId) -> Vec<usize> {
        let claimed = |column| self.table.claimed_row_bytes(self.table.row_group(id), column);
        let seen = self.seen_row_bytes.iter().enumerate();
        seen.map(|(column, seen)| seen.unwrap_or_else(|| claimed(column))).collect()
    }

    /// Chooses the rows of the next wave, unless some of the last one's still wait.
    fn plan(&mut self) -> Result<()> {
        if let Some(id) =
            self.active.front().filter(|group| group.slice.is_empty()).map(|group| group.open.id)
        {
            let row_bytes = self.row_bytes(id);
            self.active[0].next_slice(row_bytes, self.room.wave_bytes);
        }
        let mut free_bytes =
            self.room.wave_bytes.saturating_sub(self.active.iter().map(Group::slice_bytes).sum());
        let mut open_files = self.active.len().min(1);
        let most_groups =
            (DECODING_TASKS_PER_WORKER * self.table.runtime.threads()).div_ceil(self.seen_row_bytes.len());
        while let Some(&id) = self.waiting.front() {
            let rows = self.table.row_group(id).num_rows() as usize;
            let row_bytes = self.row_bytes(id);
            let fits =
                rows.saturating_mul(row_bytes.iter().sum()) <= free_bytes && self.active.len() < most_groups;
            let file = match self.active.back() {
                Some(last) if !fits || last.slice.end < last.open.rows => break,
                Some(last) if last.open.id.0 == id.0 => last.open.file.clone(),
                Some(_) if open_files >= self.room.most_open => break,
                _ => {
                    open_files += 1;
                    self.table.sources[id.0].file.open()?
                }
            };
            let columns = row_bytes.iter().map(|_| ColumnProgress::default()).collect();
            let mut group =
                Group { open: OpenGroup { id, file, rows }, slice: 0..0, row_bytes: Vec::new(), columns };
            group.next_slice(row_bytes, free_bytes);
            free_bytes = free_bytes.saturating_sub(group.slice_bytes());
            if group.slice.end < group.open.rows && self.table.must_park(id, &self.room) {
                group.columns = self.table.park_all(&group.open, &group.row_bytes, &self.room)?;
            }
            self.active.push_back(group);
            self.waiting.pop_front();
        }
        Ok(())
    }

    fn decode(&mut self) -> Result<()> {
        let bytes = self.active.iter().map(Group::slice_bytes).sum();
        let spare_bytes = self.room.wave_bytes / (self.active.len() * self.seen_row_bytes.len());
        let mut tasks = Vec::new();
        for Group { open, slice, row_bytes, columns, .. } in &mut self.active {
            for (position, column) in
                columns.iter_mut().enumerate().filter(|(_, column)| column.ready.is_none())
            {
                let rows = slice.end - column.decoded;
                let expected_bytes = (rows * row_bytes[position]).min(self.room.wave_bytes);
                let wanted = Wanted {
                    rows,
                    expected_bytes,
                    most_bytes: expected_bytes + expected_bytes / 2 + spare_bytes,
                };
                tasks.push((&*open, position, column, wanted));
            }
        }
        let table = &*self.table;
        let sizes =
            in_parallel(&table.runtime, "decode", bytes, tasks, |(open, position, column, wanted)| {
                table.advance(open, position, column, wanted)?;
                Ok((position, column.ready.as_ref().map(mean_row_bytes)))
            })?;
        sizes.into_iter().for_each(|(position, row_bytes)| self.seen_row_bytes[position] = row_bytes);
        Ok(())
    }

    /// The rows that all columns have, up to the first group that is not finished.
    fn take_batches(&mut self) -> Result<Vec<(usize, RecordBatch)>> {
        let mut batches = Vec::new();
        while let Some(group) = self.active.front_mut() {
            let batch = RecordBatch::try_new(self.table.layout.schema.clone(), group.take_rows())
                .map_err(from_arrow)?;
            let stored_bytes = self.table.row_group(group.open.id).compressed_size() as u128;
            progress::note_read((stored_bytes * batch.num_rows() as u128 / group.open.rows as u128) as usize);
            batches.push((group.open.id.0, batch));
            if group.slice.start < group.open.rows {
                break;
            }
            self.table.check_shared_lists(group.open.id, &group.columns)?;
            self.active.pop_front();
        }
        Ok(batches)
    }
}

impl Group {
    fn slice_bytes(&self) -> usize {
        self.slice.len() * self.row_bytes.iter().sum::<usize>()
    }

    fn next_slice(&mut self, row_bytes: Vec<usize>, bytes: usize) {
        let rows = (bytes / row_bytes.iter().sum::<usize>()).clamp(1, u32::MAX as usize);
        self.slice.end = self.open.rows.min(self.slice.start + rows);
        self.row_bytes = row_bytes;
    }

    /// The next rows of each column, as far as all have them.
    fn take_rows(&mut self) -> Vec<ArrayRef> {
        let pieces: Vec<ArrayRef> =
            self.columns.iter_mut().filter_map(|column| column.ready.take()).collect();
        let rows = pieces.iter().map(|piece| piece.len()).fold(self.slice.len(), usize::min);
        for (column, piece) in self.columns.iter_mut().zip(&pieces) {
            column.ready = (piece.len() > rows).then(|| piece.slice(rows, piece.len() - rows));
        }
        self.slice.start += rows;
        pieces.iter().map(|piece| piece.slice(0, rows)).collect()
    }
}

impl WaveReader for ParquetReader {
    fn next_wave(&mut self) -> Result<Option<Vec<(usize, RecordBatch)>>> {
        self.plan()?;
        if self.active.is_empty() {
            return Ok(None);
        }
        self.decode()?;
        self.take_batches().map(Some)
    }
}
