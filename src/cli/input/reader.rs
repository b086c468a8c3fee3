//! The inputs, one after another, as loads of whole lines.
//!
//! Several regular files may be open and read at once, so a load may hold lines of an input before all earlier inputs
//! have ended. The texts are then marked, so that a stable sort can still restore the order of the inputs.

use std::collections::VecDeque;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::body::Body;
use super::fill::{self, Filled};
use super::header::{Headers, Once};
use super::open::{Lines, Open};
use super::paging::Unread;
use super::prefix::PrefixWatch;
use super::recognise::Reading;
use crate::Result;
use crate::cli::census::Excerpt;
use crate::cli::codec::compression::Compression;
use crate::cli::codec::encoding::Encoding;
use crate::cli::records::Landmarks;
use crate::runtime::Call;
use crate::stream::{Decoders, Space, Text, budget};
use crate::tuning::stream::{MOST_RUNS, STREAM_BYTES};

/// The size of a regular file.
pub(crate) fn file_size(path: &Path) -> Option<u64> {
    std::fs::metadata(path)
        .ok()
        .filter(|file| path.as_os_str() != "-" && file.is_file())
        .map(|file| file.len())
}

/// The size of an input's text, if it is a regular file whose name does not say that it is compressed.
pub(crate) fn text_size(path: &Path) -> Option<u64> {
    file_size(path).filter(|_| Compression::by_extension(path).is_none())
}

/// How an input was saved, as far as the output imitates that.
#[derive(Clone, Copy, Default)]
pub(crate) struct Storage {
    pub encoding: Encoding,
    pub is_bgzf: bool,
}

pub(crate) struct Inputs {
    /// The inputs that have not been opened.
    waiting: VecDeque<PathBuf>,
    /// The file of the first waiting input, if it had to be opened early.
    pub opened_early: Option<File>,
    /// The inputs that have been opened and not finished, in order. Only regular files are opened before their
    /// turn: opening a named pipe waits for its writer.
    open: VecDeque<Open>,
    /// How many inputs have been opened so far.
    opened: usize,
    reading: Reading,
    /// The most inputs that are open at once.
    pub most_open: usize,
    /// The most decoders that are open at once, and the most memory for them.
    pub most_decoders: Decoders,
    /// The bytes of memory of the largest decoder so far.
    largest_decoder: usize,
    /// The most bytes of memory that all decoders have held at once.
    pub decoder_bytes: usize,
    /// What has been read of regular files is dropped from the page cache.
    pub drops_pages: bool,
    /// Equal keys may have different lines, so runs must keep the input's order.
    pub stable: bool,
    /// The inputs, after the first unfinished one, from which earlier loads have already taken lines.
    read_ahead: Vec<usize>,
    /// How the first input was saved, once it is open.
    pub first: Option<Storage>,
    headers: Arc<Headers>,
    /// The lines that plain `--header` has set aside, with their ends.
    pub header: Vec<u8>,
    /// How many more lines `--header` is to set aside.
    pub header_lines: usize,
    /// The number of header lines that were set aside, by `--header` or as each input's own.
    pub lines_skipped: u64,
    /// For CSV and JSON Lines: where the last load's records and lines start.
    pub landmarks: Landmarks,
    /// The position on the command line of the first of these inputs.
    pub first_number: usize,
    watch: Option<PrefixWatch>,
}

impl Inputs {
    pub fn new(paths: impl IntoIterator<Item = PathBuf>, reading: Reading, headers: &Arc<Headers>) -> Self {
        let waiting: VecDeque<PathBuf> = paths.into_iter().collect();
        Self {
            // Three quarters of the descriptors are left for temporary files and compress programs.
            most_open: if waiting.len() > 1 { (budget::free_descriptors() / 4).min(MOST_RUNS) } else { 1 },
            waiting,
            open: VecDeque::new(),
            opened: 0,
            reading,
            most_decoders: Decoders { count: 1, bytes: usize::MAX },
            largest_decoder: 0,
            decoder_bytes: 0,
            drops_pages: false,
            stable: true,
            read_ahead: Vec::new(),
            opened_early: None,
            first: None,
            headers: Arc::clone(headers),
            header: Vec::new(),
            header_lines: headers.joint_lines(),
            lines_skipped: 0,
            landmarks: Landmarks::default(),
            first_number: 0,
            watch: None,
        }
    }

    pub fn are_exhausted(&self) -> bool {
        self.open.is_empty() && self.waiting.is_empty()
    }

    /// Whether the next lines come from an input that only one thread can read.
    pub fn is_streaming(&self) -> bool {
        self.open.front().is_some_and(Open::is_stream)
    }

    /// The file that the next lines come from, if it is a regular one that needs no decoder.
    pub fn next_file(&self) -> Option<Unread<'_>> {
        self.open.iter().find(|open| !open.has_ended()).and_then(|open| match &open.body {
            Body::File(file, left) => Some(Unread { file, left: *left }),
            _ => None,
        })
    }

    /// Fills `space` with the next lines: at least one, if any is left.
    pub fn fill(&mut self, call: &Call<'_>, space: &mut Space) -> Result<Vec<Text>> {
        let mut lines: Vec<Lines> = Vec::new();
        let mut used = 0;
        let mut full = space.is_empty();
        while self.open_more()? {
            let expected = || space.is_empty().then(|| self.bytes_left()).flatten();
            let mut readable = self.open.len();
            if full && !space.grow(call, used, expected())? {
                if !lines.is_empty() {
                    break;
                }
                self.fit_long_record(call, space)?;
                readable = 1;
            }
            let is_prompt = self.open[0].prompt_end.is_some();
            let Filled { lines: mut found, full: is_full_now } = fill::read(
                call,
                &mut self.open.make_contiguous()[..readable],
                space,
                used,
                self.drops_pages,
            )?;
            found.iter_mut().for_each(|found| self.take_header(space, found));
            lines.extend(found.into_iter().filter(|found| !found.range.is_empty()));
            used = lines.iter().map(|lines| lines.range.end).max().unwrap_or(0);
            full = is_full_now;
            if is_prompt && !lines.is_empty() {
                self.open.retain(|open| !open.is_finished());
                break;
            }
        }
        lines.sort_by_key(|lines| lines.input);
        self.warn_of_prefix(call, space, &lines)?;
        self.take_records(&mut lines);
        Ok(self.texts(lines))
    }

    fn warn_of_prefix(&mut self, call: &Call<'_>, space: &Space, lines: &[Lines]) -> Result<()> {
        let Some(prefix) = self.headers.watched_prefix().filter(|_| !lines.is_empty()) else { return Ok(()) };
        let terminator =
            self.headers.sheet().map_or(self.reading.terminator, |sheet| sheet.scanner.dialect.line_end);
        let watch = self.watch.get_or_insert_with(|| PrefixWatch::new(prefix, terminator));
        if let Some((text, line)) = watch.find(call, space, lines)? {
            let cause = format!(
                "has the header's prefix again in line {line}; that line and all after it are sorted as data"
            );
            self.headers.warn_once(Once::LaterPrefix, self.reading, &text.path, &cause);
        }
        Ok(())
    }

    /// Moves the records that were found in `lines` to the landmarks, and warns of the first doubtful one.
    fn take_records(&mut self, lines: &mut [Lines]) {
        self.landmarks = Landmarks::default();
        for Lines { input, range, path, first_line, records, .. } in lines {
            let Some(records) = records.take() else { continue };
            if let Some((doubt, before)) = records.doubt {
                self.headers.warn_once(
                    Once::DoubtedRecord,
                    self.reading,
                    path,
                    &doubt.explain(*first_line + before),
                );
            }
            let excerpt = Excerpt {
                range: range.clone(),
                input: self.first_number + *input,
                path: Arc::clone(path),
                first_line: *first_line,
                lines: records.lines,
            };
            self.landmarks.add(excerpt, records);
        }
    }

    /// Gives `space`, which is at its limit and holds no whole record, room for the first input's next one.
    fn fit_long_record(&mut self, call: &Call<'_>, space: &mut Space) -> Result<()> {
        space.resize(call, 0, 0)?;
        let open = &mut self.open[0];
        open.read_line_end((space.limit() / 2).clamp(1, STREAM_BYTES))?;
        space.resize(call, space.limit().max(open.carried.len() + 1), 0)
    }

    /// Drops the finished inputs, and opens as many as can be read at once. Says whether any is open.
    pub fn open_more(&mut self) -> Result<bool> {
        self.open.retain(|open| !open.is_finished());
        while let Some(path) = self.waiting.front() {
            // The header may go on in the next input, which must then be read after this one.
            let ahead = self.header_lines == 0
                && self.open.len() < self.most_open
                && self.open.back().is_some_and(|last| file_size(&last.path).is_some())
                && self.has_room_for_decoder();
            if !(self.open.is_empty() || ahead && file_size(path).is_some()) {
                break;
            }
            let path = self.waiting.pop_front().expect("a path");
            let mut open = Open::new(self.opened, path, self.opened_early.take(), self.reading)?;
            self.opened += 1;
            if open.decoder_bytes > 0 {
                self.largest_decoder = self.largest_decoder.max(open.decoder_bytes);
                self.decoder_bytes =
                    self.decoder_bytes.max(self.decoders().bytes.saturating_add(open.decoder_bytes));
            }
            self.first.get_or_insert(Storage { encoding: open.encoding, is_bgzf: open.is_bgzf });
            self.headers.take(&mut open)?;
            self.lines_skipped += open.lines_read;
            self.open.extend(Some(open).filter(|open| !open.is_finished()));
        }
        Ok(!self.open.is_empty())
    }

    /// The decoders that are open. Their memory includes the text that inputs hold outside the load.
    fn decoders(&self) -> Decoders {
        let mut all = Decoders { count: 0, bytes: 0 };
        for open in &self.open {
            let is_decoding = !matches!(open.body, Body::File(..) | Body::Ended);
            all.count += usize::from(is_decoding);
            all.bytes = all.bytes.saturating_add(open.carried.len() + open.decoder_bytes);
        }
        all
    }

    /// Whether one more input may be opened, which may be as costly to decode as any before.
    fn has_room_for_decoder(&self) -> bool {
        let Decoders { count, bytes } = self.decoders();
        count < self.most_decoders.count
            && bytes.saturating_add(self.largest_decoder) <= self.most_decoders.bytes
    }

    /// About the bytes of text that are still to come, if that can be known. Each input counts two more, for a CRLF
    /// that it may gain, and the sum has a margin of a 256th.
    pub fn bytes_left(&self) -> Option<usize> {
        let open = self.open.iter().map(|open| match open.body {
            Body::File(_, left) => Some(left + open.carried.len() as u64),
            Body::Ended => Some(open.carried.len() as u64),
            _ => None,
        });
        let bytes: u64 = open
            .chain(self.waiting.iter().map(|path| text_size(path)))
            .map(|bytes| Some(bytes? + 2))
            .sum::<Option<_>>()?;
        usize::try_from(bytes + bytes / 256).ok()
    }

    /// Moves the lines that plain `--header` still wants from the start of `lines` to the header.
    fn take_header(&mut self, space: &[u8], lines: &mut Lines) {
        while self.header_lines > 0
            && let Some(end) = memchr::memchr(self.reading.terminator, &space[lines.range.clone()])
        {
            self.header.extend_from_slice(&space[lines.range.start..][..=end]);
            lines.range.start += end + 1;
            self.header_lines -= 1;
            self.lines_skipped += 1;
        }
    }

    /// Makes the load's texts of `lines`, which are sorted by input. Neighbours that lie end to end become one text. A
    /// text gets a new [origin](Text::origin) where lines of another load belong before it.
    fn texts(&mut self, lines: Vec<Lines>) -> Vec<Text> {
        // Lines with equal keys may differ even in byte order, if only some end in CRLF.
        let stable = self.stable || self.reading.knows_crlf();
        let mut texts: Vec<Text> = Vec::new();
        let mut previous = 0;
        for &Lines { input, ref range, crlf, .. } in &lines {
            // An input in between has lines left for a later load, or has given some to an earlier load.
            let interrupted = || {
                self.open.iter().any(|open| (previous..input).contains(&open.number))
                    || self.read_ahead.iter().any(|number| (previous + 1..=input).contains(number))
            };
            let origin =
                texts.last().filter(|_| !(stable && interrupted())).map_or(input, |last| last.origin);
            match texts
                .last_mut()
                .filter(|last| (last.range.end, last.crlf, last.origin) == (range.start, crlf, origin))
            {
                Some(last) => last.range.end = range.end,
                None => texts.push(Text { range: range.clone(), crlf, origin }),
            }
            previous = input;
        }
        let first = self.open.front().map_or(usize::MAX, |open| open.number);
        self.read_ahead.extend(lines.iter().map(|lines| lines.input));
        self.read_ahead.retain(|&number| number > first);
        self.read_ahead.sort_unstable();
        self.read_ahead.dedup();
        texts
    }
}
