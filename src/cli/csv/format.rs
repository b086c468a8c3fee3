//! A load of CSV records, as the sort sees it.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::split::{self, Records};
use crate::cli::order::framing::Order;
use crate::stream::{Format, Frames};
use crate::tuning::stream::FRAMED_BYTES;
use crate::{Error, Result};

/// Records of one input, end to end in the load's space.
struct RecordChunk {
    range: Range<usize>,
    path: Arc<Path>,
    first_line: u64,
}

/// Where a load's records start, and which lines of which inputs they are.
#[derive(Default)]
pub(crate) struct Landmarks {
    pieces: Vec<RecordChunk>,
    /// The starts of some records. A record's end can be found only from a start.
    starts: Vec<usize>,
    /// If not, every line is a record, and the starts are not needed.
    multiline: bool,
}

impl Landmarks {
    pub fn add(&mut self, range: Range<usize>, path: Arc<Path>, first_line: u64, records: Records) {
        self.starts.extend([0].iter().chain(&records.starts).map(|start| range.start + start));
        self.multiline |= records.multiline;
        self.pieces.push(RecordChunk { range, path, first_line });
    }
}

pub(crate) struct CsvLoad {
    order: Arc<Order>,
    delimiter: u8,
    landmarks: Landmarks,
}

impl CsvLoad {
    pub fn new(order: Arc<Order>, delimiter: u8, mut landmarks: Landmarks) -> Self {
        if !landmarks.starts.is_sorted() {
            landmarks.starts.sort_unstable();
        }
        Self { order, delimiter, landmarks }
    }

    /// The first record of `piece` that cannot be framed, as an error that names its line.
    ///
    /// Stripes that the sort has rearranged have no such record, and hold as many lines as before.
    fn first_fault(&self, space: &[u8], piece: &RecordChunk) -> Option<Error> {
        let (mut rest, mut frames) = (piece.range.clone(), Frames::default());
        let mut frame = |range: Range<usize>| {
            frames.clear();
            self.frame(&space[range.start..], 0..range.len(), true, &mut frames)
        };
        while let Some(Ok(len)) = (!rest.is_empty()).then(|| frame(rest.clone())) {
            rest.start += len;
        }
        while let Some(len) = split::first_len(&space[rest.clone()], self.delimiter) {
            if let Err(error) = frame(rest.start..rest.start + len) {
                let line = piece.first_line
                    + memchr::memchr_iter(b'\n', &space[piece.range.start..rest.start]).count() as u64;
                return Some(Error::Input(format!("{}: line {line}: {error}", piece.path.display())));
            }
            rest.start += len;
        }
        None
    }
}

impl Format for CsvLoad {
    fn bare_end(&self) -> Option<u8> {
        None
    }

    fn record_at(&self, space: &[u8], from: usize, position: usize) -> Range<usize> {
        let Landmarks { starts, multiline: true, .. } = &self.landmarks else {
            return self.order.record_at(space, from, position);
        };
        let from = from.max(starts[starts.partition_point(|&start| start <= position) - 1]);
        let record = split::record_at(self.order.backend, &space[from..], self.delimiter, position - from)
            .expect("whole records");
        from + record.start..from + record.end
    }

    fn frame(&self, text: &[u8], range: Range<usize>, crlf: bool, frames: &mut Frames) -> Result<usize> {
        if !self.landmarks.multiline {
            return self.order.frame(text, range, crlf, frames);
        }
        let first = frames.records.len();
        let end = split::spans(
            self.order.backend,
            text,
            range.clone(),
            self.delimiter,
            FRAMED_BYTES,
            &mut frames.records,
        );
        self.order.frame_found(text, range.start..end, first, crlf, frames).map(|()| end)
    }

    fn locate(&self, space: &[u8], error: Error) -> Error {
        let mut pieces = self.landmarks.pieces.iter().filter(|_| matches!(error, Error::Input(_)));
        pieces.find_map(|piece| self.first_fault(space, piece)).unwrap_or(error)
    }
}
