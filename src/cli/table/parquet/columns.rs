//! Reads the columns of one row group, piece by piece.
//!
//! A column that is partly read keeps a page in memory. Where the pages of all columns are too large together, the
//! group is first *parked*: a few columns at a time are decoded whole into temporary files, and read from there.

use std::ops::Range;

use arrow_array::ArrayRef;
use parquet::file::metadata::RowGroupMetaData;

use super::decode::{Decoder, Wanted, decoder};
use super::key::KeyColumn;
use super::leaf::Leaf;
use super::levels::SharedLists;
use super::source::{ParquetFile, contradiction};
use crate::arrow::{ParkedColumn, own_array_bytes};
use crate::cli::table::format::{BatchLayout, ReaderRoom, from_arrow, in_parallel};
use crate::cli::table::inputs::OpenFile;
use crate::tuning::tables::PARKED_PIECE_BYTES;
use crate::{Result, Runtime};

/// A row group: its file's position, and its own in that file.
pub(super) type GroupId = (usize, usize);

/// A row group that is being read.
pub(super) struct OpenGroup {
    pub id: GroupId,
    pub file: OpenFile,
    pub rows: usize,
}

/// How far one column of a row group has been read.
#[derive(Default)]
pub(super) struct ColumnProgress {
    /// It lives only while its chunk is partly read.
    decoder: Option<Box<dyn Decoder>>,
    /// If the group is parked, the rows come from here instead.
    parked: Option<ParkedColumn>,
    pub decoded: usize,
    /// The hashes of the leaf's list lengths, known once the chunk has been decoded to its end.
    shared_lists: SharedLists,
    /// Decoded rows that are in no batch yet.
    pub ready: Option<ArrayRef>,
}

/// The files, and what is read from them.
pub(super) struct Columns {
    pub runtime: Runtime,
    pub sources: Vec<ParquetFile>,
    /// The columns of a batch are these leaves, and then these keys.
    pub leaves: Vec<Leaf>,
    pub key_columns: Vec<KeyColumn>,
    pub layout: BatchLayout,
}

impl Columns {
    pub fn row_group(&self, (file, group): GroupId) -> &RowGroupMetaData {
        self.sources[file].metadata.row_group(group)
    }

    /// The leaves that a `column` of a batch is read from.
    fn leaves_of(&self, column: usize) -> Range<usize> {
        match self.leaves.get(column) {
            Some(leaf) => leaf.index..leaf.index + 1,
            None => self.key_columns[column - self.leaves.len()].leaves.clone(),
        }
    }

    /// About the memory that a `column` of a batch takes while it is partly read.
    fn page_bytes(&self, (file, group): GroupId, column: usize) -> usize {
        self.sources[file].page_bytes[group][self.leaves_of(column)].iter().sum()
    }

    /// The bytes of a row in a `column` of a batch, by the footer.
    pub fn claimed_row_bytes(&self, group: &RowGroupMetaData, column: usize) -> usize {
        let chunks = group.columns()[self.leaves_of(column)].iter();
        let sizes = chunks
            .map(|chunk| chunk.uncompressed_size().max(chunk.unencoded_byte_array_data_bytes().unwrap_or(0)));
        let of_values =
            sizes.map(|bytes| (bytes / group.num_rows()).min(u32::MAX.into()) as usize).sum::<usize>();
        self.layout.schema.field(column).data_type().primitive_width().unwrap_or(of_values + size_of::<i64>())
    }

    /// Decodes the next piece of one column.
    pub fn advance(
        &self,
        OpenGroup { id, file, .. }: &OpenGroup,
        position: usize,
        column: &mut ColumnProgress,
        wanted: Wanted,
    ) -> Result<()> {
        if let Some(parked) = &mut column.parked {
            let piece = parked.take(wanted.rows, wanted.most_bytes).map_err(from_arrow)?;
            column.decoded += column.ready.insert(piece).len();
            return Ok(());
        }
        let source = &self.sources[id.0];
        let group = self.row_group(*id);
        source.file.decode(|| {
            let mut decoder = match (column.decoder.take(), self.leaves.get(position)) {
                (Some(decoder), _) => decoder,
                (None, Some(leaf)) => decoder(file, group, leaf.index, &leaf.form)?,
                (None, None) => {
                    self.key_columns[position - self.leaves.len()].decoder(file, &source.metadata, id.1)?
                }
            };
            column.decoded += column.ready.insert(decoder.decode(wanted)?).len();
            match column.decoded.cmp(&(group.num_rows() as usize)) {
                std::cmp::Ordering::Less => column.decoder = Some(decoder),
                std::cmp::Ordering::Equal => column.shared_lists = decoder.finish()?,
                std::cmp::Ordering::Greater => {
                    return Err(contradiction("a column has more rows than the footer says"));
                }
            }
            Ok(())
        })
    }

    /// Whether the pages of a group's columns are too large for the `room` together. One column alone gains nothing.
    pub fn must_park(&self, id: GroupId, room: &ReaderRoom) -> bool {
        let columns = self.layout.schema.fields().len();
        columns > 1 && (0..columns).map(|column| self.page_bytes(id, column)).sum::<usize>() > room.page_bytes
    }

    /// Parks all columns of a `group`, whose rows have about `row_bytes` in each.
    pub fn park_all(
        &self,
        group: &OpenGroup,
        row_bytes: &[usize],
        room: &ReaderRoom,
    ) -> Result<Vec<ColumnProgress>> {
        // A decoder may hold its last page while it reads the next, which it has both packed and unpacked.
        let most_bytes = room.page_bytes / 3;
        let mut columns = Vec::new();
        while columns.len() < row_bytes.len() {
            let mut positions = Vec::new();
            let mut bytes = 0;
            for position in columns.len()..row_bytes.len() {
                bytes += self.page_bytes(group.id, position);
                if bytes > most_bytes && !positions.is_empty() {
                    break;
                }
                positions.push(position);
            }
            let park = |position: usize| self.park(group, position, row_bytes[position], room);
            columns.extend(in_parallel(&self.runtime, "decode", bytes, positions, park)?);
        }
        Ok(columns)
    }

    fn park(
        &self,
        group: &OpenGroup,
        position: usize,
        mut row_bytes: usize,
        room: &ReaderRoom,
    ) -> Result<ColumnProgress> {
        // While the parked group is read, each column holds one piece.
        let share = room.page_bytes / 2 / self.layout.schema.fields().len();
        let piece_bytes = share.clamp(PARKED_PIECE_BYTES.start, PARKED_PIECE_BYTES.end);
        let mut parked = ParkedColumn::new(&self.layout.schema.fields()[position]).map_err(from_arrow)?;
        let mut column = ColumnProgress::default();
        while column.decoded < group.rows {
            let rows = piece_bytes.div_ceil(row_bytes).min(group.rows - column.decoded);
            let wanted = Wanted { rows, expected_bytes: piece_bytes, most_bytes: piece_bytes };
            self.advance(group, position, &mut column, wanted)?;
            let piece = column.ready.take().expect("a decoded piece");
            row_bytes = mean_row_bytes(&piece);
            parked.push(piece, &room.temp_files, position).map_err(from_arrow)?;
        }
        Ok(ColumnProgress { parked: Some(parked), decoded: 0, ..column })
    }

    /// Fails if neighbouring leaves of a group disagree on the lists that hold them both. Its `columns` are all read.
    pub fn check_shared_lists(&self, (file, _): GroupId, columns: &[ColumnProgress]) -> Result<()> {
        let disagree = |(leaves, columns): &(&[Leaf], &[ColumnProgress])| {
            leaves[0].index + 1 == leaves[1].index
                && columns[0].shared_lists.after != columns[1].shared_lists.before
        };
        let Some((leaves, _)) = self.leaves.windows(2).zip(columns.windows(2)).find(disagree) else {
            return Ok(());
        };
        let [one, other] = [0, 1].map(|at| leaves[at].descriptor.path().string());
        Err(self.sources[file]
            .file
            .damaged(format!("the lists of '{one}' and of '{other}' differ in length")))
    }
}

pub(super) fn mean_row_bytes(piece: &ArrayRef) -> usize {
    own_array_bytes(piece).div_ceil(piece.len()).max(1)
}
