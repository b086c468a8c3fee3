//! Collects sorted batches into row groups, and encodes the groups into the output. All workers encode, and all write.

use arrow_array::RecordBatch;

use super::format::{EncodedPart, Placed, Table, in_parallel};
use crate::arrow::own_bytes;
use crate::cli::output::destination::Destination;
use crate::cli::progress;
use crate::tuning::tables::ENCODING_TASKS_PER_WORKER;
use crate::{Error, Result, Runtime};

/// How large row groups are, and how many are encoded at once.
#[derive(Clone, Copy)]
pub(super) struct GroupSizes {
    /// The rows that the user wants in each row group. By default a group ends early if it reaches `usual_rows` or
    /// `usual_bytes`.
    pub rows: Option<usize>,
    pub usual_rows: usize,
    pub usual_bytes: usize,
    /// A group with more bytes is refused.
    pub most_bytes: usize,
    /// The groups that are encoded at once have about this many bytes at most.
    pub wave_bytes: usize,
}

#[derive(Default)]
struct RowGroup {
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

pub(super) struct Writer<'w, T: Table> {
    table: &'w T,
    runtime: &'w Runtime,
    destination: &'w Destination,
    sizes: GroupSizes,
    /// The group that is being filled, and the full ones that wait to be encoded.
    open: RowGroup,
    full: Vec<RowGroup>,
    placed: Vec<Placed<T::Notes>>,
    /// The bytes of output so far.
    end: u64,
}

impl<'w, T: Table> Writer<'w, T> {
    pub fn new(table: &'w T, runtime: &'w Runtime, destination: &'w Destination, sizes: GroupSizes) -> Self {
        Self {
            table,
            runtime,
            destination,
            sizes,
            open: RowGroup::default(),
            full: Vec::new(),
            placed: Vec::new(),
            end: 0,
        }
    }

    pub fn push(&mut self, mut batch: RecordBatch) -> Result<()> {
        let row_bytes = own_bytes(&batch).div_ceil(batch.num_rows().max(1)).max(1);
        while batch.num_rows() > 0 {
            let fitting = self.sizes.usual_bytes.saturating_sub(self.open.bytes).div_ceil(row_bytes);
            let room = match self.sizes.rows {
                Some(rows) => rows - self.open.rows,
                None => (self.sizes.usual_rows - self.open.rows).min(fitting),
            };
            let rows = room.min(batch.num_rows());
            self.open.batches.push(batch.slice(0, rows));
            self.open.rows += rows;
            self.open.bytes += rows * row_bytes;
            batch = batch.slice(rows, batch.num_rows() - rows);
            if let Some(wanted) =
                self.sizes.rows.filter(|_| self.open.bytes > self.sizes.most_bytes && self.open.rows > 1)
            {
                return Err(Error::Input(format!(
                    "a row group of {wanted} rows does not fit the memory budget; raise -S, or give \
                     --row-group-rows about {} or less",
                    (self.sizes.most_bytes / (self.open.bytes / self.open.rows + 1)).max(1)
                )));
            }
            if rows == room {
                self.close_group()?;
            }
        }
        Ok(())
    }

    fn close_group(&mut self) -> Result<()> {
        let next_bytes = self.open.bytes;
        self.full.push(std::mem::take(&mut self.open));
        let has_enough =
            self.full.len() * self.table.parts() >= ENCODING_TASKS_PER_WORKER * self.runtime.threads();
        if has_enough || self.full_bytes() + next_bytes > self.sizes.wave_bytes {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn full_bytes(&self) -> usize {
        self.full.iter().map(|group| group.bytes).sum()
    }

    /// Encodes and writes the full groups.
    fn flush(&mut self) -> Result<()> {
        let bytes = self.full_bytes();
        let groups = std::mem::take(&mut self.full);
        let count = self.table.parts();
        let tasks = groups.iter().flat_map(|group| (0..count).map(move |part| (group, part))).collect();
        let table = self.table;
        let parts = in_parallel(self.runtime, "encode", bytes, tasks, |(group, part)| {
            table.encode(&group.batches, part)
        })?;
        progress::note_written(groups.iter().map(|group| group.rows).sum());
        drop(groups);
        let mut pieces = Vec::new();
        if self.end == 0 {
            self.append(self.table.header()?, &mut pieces);
        }
        let mut parts = parts.into_iter().peekable();
        while parts.peek().is_some() {
            self.place(parts.by_ref().take(count), &mut pieces);
        }
        self.write(pieces)
    }

    /// Gives `bytes` the next place in the output, and adds them to the `pieces` that are to be written.
    fn append(&mut self, bytes: Vec<u8>, pieces: &mut Vec<(u64, Vec<u8>)>) -> std::ops::Range<u64> {
        let start = self.end;
        self.end += bytes.len() as u64;
        pieces.extend((!bytes.is_empty()).then_some((start, bytes)));
        start..self.end
    }

    /// Appends the `parts` of one group, and then their trailers.
    fn place(
        &mut self,
        parts: impl Iterator<Item = EncodedPart<T::Notes>>,
        pieces: &mut Vec<(u64, Vec<u8>)>,
    ) {
        let bodies: Vec<_> =
            parts.map(|part| (self.append(part.bytes, pieces), part.trailer, part.notes)).collect();
        for (bytes, trailer, notes) in bodies {
            let trailer = self.append(trailer, pieces);
            self.placed.push(Placed { bytes, trailer, notes });
        }
    }

    fn write(&self, pieces: Vec<(u64, Vec<u8>)>) -> Result<()> {
        let destination = self.destination;
        if !destination.has_offsets() {
            return pieces.iter().try_for_each(|(_, bytes)| destination.write(bytes));
        }
        let len = pieces.iter().map(|(_, bytes)| bytes.len()).sum();
        destination.claim(len as u64);
        in_parallel(self.runtime, "write", len, pieces, |(offset, bytes)| {
            destination.write_at(offset, &bytes, None)
        })
        .map(drop)
    }

    pub fn finish(mut self) -> Result<()> {
        self.full.extend((self.open.rows > 0).then(|| std::mem::take(&mut self.open)));
        self.flush()?;
        self.destination.write(&self.table.footer(self.placed, self.end)?)
    }
}
