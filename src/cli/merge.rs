//! `-m`: merges inputs that should be sorted.
//!
//! Regular files are checked first, and if they are in order they become the runs of the parallel merge. All else is
//! merged line by line, through a heap: a pipe cannot be read twice, and on unsorted inputs only a heap gives the
//! output of `sort`.

use std::cmp::Ordering;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::census::Census;
use super::check::check;
use super::input::reader::{Inputs, file_size, text_size};
use super::input::recognise::{Reading, decoder_bytes, open_file};
use super::invocation::{Invocation, format_of};
use super::order::framing::Order;
use super::output::destination::Destination;
use super::progress;
use crate::runtime::Call;
use crate::stream::{
    Bytes, Cursor, Frames, HeapMerge, Load, Row, Sequence, SortedLoads, Space, Strategy, Text, budget,
};
use crate::tuning::stream::{MERGED_FILE_COPIES, PARALLEL_BYTES};
use crate::{Error, Result, Runtime};

/// An input, and its current load.
struct MergeInput {
    path: PathBuf,
    inputs: Inputs,
    load: Load,
    order: Arc<Order>,
    census: Arc<Census>,
}

impl MergeInput {
    /// Reads an input's first `bytes` or so. `top` stands for all inputs together: it collects the lines of plain
    /// `--header`, which may span inputs, numbers the inputs, and keeps the first one's encoding.
    fn open(
        invocation: &Invocation<'_>,
        path: &Path,
        file: File,
        top: &mut Inputs,
        bytes: usize,
    ) -> Result<Self> {
        let mut inputs = Inputs::new([path.into()], invocation.reading, &invocation.headers);
        inputs.header_lines = top.header_lines;
        inputs.opened_early = Some(file);
        inputs.first_number = top.first_number;
        top.first_number += 1;
        let load = invocation.load(&mut inputs, Space::new(bytes)?)?;
        top.header.append(&mut inputs.header);
        top.header_lines = inputs.header_lines;
        top.first = top.first.or(inputs.first);
        Ok(Self {
            path: path.into(),
            inputs,
            load,
            order: invocation.order(),
            census: Arc::clone(&invocation.census),
        })
    }
}

impl SortedLoads for MergeInput {
    fn load(&self) -> &Load {
        &self.load
    }

    fn path(&self) -> &Path {
        &self.path
    }

    fn refill(&mut self, call: &Call<'_>) -> Result<()> {
        self.load.texts = self.inputs.fill(call, &mut self.load.space)?;
        self.load.format = format_of(Arc::clone(&self.order), &mut self.inputs, &self.census);
        Ok(())
    }
}

/// Merges `paths` into `destination`. If they cannot all be open at once, each batch of them becomes a run first.
pub(super) fn merge(invocation: &Invocation<'_>, paths: &[PathBuf], destination: &Destination) -> Result<()> {
    let Invocation { runtime, call, engine, .. } = *invocation;
    // Two readers of standard input would each get halves of some lines.
    let mut stdins = 0;
    let is_wanted = |path: &&PathBuf| {
        stdins += usize::from(path.as_os_str() == "-");
        stdins <= 1 || path.as_os_str() != "-"
    };
    let paths: Vec<PathBuf> = paths.iter().filter(is_wanted).cloned().collect();
    let collates = invocation.asked.rules.collation().is_some();
    let longest_rows = if collates { None } else { check_files(invocation, &paths)? };
    let in_parallel = longest_rows
        .as_ref()
        .is_some_and(|longest| longest.iter().all(|&row| row <= engine.plan.round / MERGED_FILE_COPIES));
    let batches = batches(invocation, &paths, longest_rows.as_deref());
    if collates && batches.len() > 1 {
        // Runs are merged by their keys' bytes, which is not quite a locale's order. Sorting gives the same lines.
        return invocation.sort(paths.clone(), destination);
    }

    let invocation =
        &invocation.anew(invocation.asked.for_comparing(), Reading { prompt: true, ..invocation.reading });
    let mut top = Inputs::new([], invocation.reading, &invocation.headers);
    let write = |top: &Inputs, sequence| {
        invocation
            .emit(destination, top, sequence)
            .and_then(|()| invocation.conclude(invocation.style.limit.is_none()))
    };
    for batch in &batches {
        let sequence = merge_batch(invocation, batch, &mut top, in_parallel)?;
        if batches.len() == 1 {
            return write(&top, sequence);
        }
        engine.keep(runtime, call, sequence)?;
    }
    let strategy = if in_parallel { Strategy::Sorted } else { Strategy::StringMerging };
    write(&top, engine.merge(strategy, runtime, call)?)
}

/// Divides `paths` into batches that fit the free descriptors and the memory. `longest_rows` has the bytes of each
/// file's longest row, if the files have been checked.
fn batches<'p>(
    invocation: &Invocation<'_>,
    paths: &'p [PathBuf],
    longest_rows: Option<&[usize]>,
) -> Vec<&'p [PathBuf]> {
    let Invocation { engine, .. } = *invocation;
    // Only a regular file can be looked into beforehand.
    let memory = |(number, path): (usize, &PathBuf)| {
        let is_decoded = !invocation.reading.raw && paths.len() > 1 && file_size(path).is_some();
        let decoder = if is_decoded { decoder_bytes(path, invocation.reading) } else { 0 };
        decoder.saturating_add(
            longest_rows.map_or(0, |longest| longest[number].saturating_mul(MERGED_FILE_COPIES)),
        )
    };
    let memories: Vec<usize> = paths.iter().enumerate().map(memory).collect();
    let divide = |descriptors: usize| {
        let most = descriptors.min(engine.batch_size()).min(engine.plan.inputs());
        let mut batches = Vec::new();
        let mut start = 0;
        let mut held = 0usize;
        for (number, &memory) in memories.iter().enumerate() {
            held = held.saturating_add(memory);
            if number > start && (number - start >= most || memory > 0 && held > engine.plan.beside_round) {
                batches.push(&paths[start..number]);
                start = number;
                held = memory;
            }
        }
        batches.push(&paths[start..]);
        batches
    };
    let descriptors = budget::free_descriptors();
    let batches = divide(descriptors);
    // Several batches need temporary files, which take descriptors too.
    if batches.len() == 1 { batches } else { divide(descriptors.saturating_sub(engine.descriptors())) }
}

/// Opens the inputs of one batch, and starts to merge them. For `top`, see [`MergeInput::open`].
fn merge_batch(
    invocation: &Invocation<'_>,
    paths: &[PathBuf],
    top: &mut Inputs,
    in_parallel: bool,
) -> Result<Sequence> {
    let Invocation { runtime, call, engine, .. } = *invocation;
    let bytes = if in_parallel {
        engine.plan.window(4 * paths.len(), call.workers())
    } else {
        engine.plan.stream(paths.len())
    };
    // All are opened before any is read, since one writer may open several named pipes before it writes to any.
    let files = paths.iter().map(|path| open_file(path).map_err(Error::file("read", path)));
    let files = files.collect::<Result<Vec<_>>>()?;
    let inputs =
        paths.iter().zip(files).map(|(path, file)| MergeInput::open(invocation, path, file, top, bytes));
    let inputs = inputs.collect::<Result<Vec<_>>>()?.into_iter();
    if in_parallel {
        return Ok(engine.merge_loads(inputs));
    }
    let stream = |input| LineStream { input, runtime: runtime.clone(), frames: Frames::default(), next: 0 };
    let cursor = HeapMerge::new(inputs.map(stream).collect())?;
    Ok(match invocation.asked.rules.collation() {
        Some(_) => {
            engine.relay(SameKeys { cursor, order: invocation.order(), row: Bytes::default(), key_len: 0 })
        }
        None => engine.relay(cursor),
    })
}

/// The length of each input's longest row, if all are regular files, large enough for the workers, and in order.
fn check_files(invocation: &Invocation<'_>, paths: &[PathBuf]) -> Result<Option<Vec<usize>>> {
    let bytes: Option<u64> = paths.iter().map(|path| text_size(path)).sum();
    if invocation.call.workers() == 1 || bytes.is_none_or(|bytes| bytes < PARALLEL_BYTES) {
        return Ok(None);
    }
    // Only the first input is checked with a header. If the header goes on in the second, that may look unsorted, which
    // costs only speed.
    let quietly =
        invocation.anew(invocation.asked.clone(), Reading { warn: |_, _| {}, ..invocation.reading });
    // Each file is read twice: to check it, and to merge it.
    progress::expect_reading(bytes.map(|bytes| 2 * bytes));
    let longest_row = |(number, path): (usize, &PathBuf)| {
        let verdict = check(&quietly, path.clone(), number == 0, false)?;
        Ok(verdict.disorder.is_none().then_some(verdict.longest))
    };
    let longest_rows = paths.iter().enumerate().map(longest_row).collect();
    progress::expect_reading(bytes);
    longest_rows
}

/// One input, line by line, in constant memory.
struct LineStream {
    input: MergeInput,
    runtime: Runtime,
    /// The next few lines.
    frames: Frames,
    /// The index in `frames` of the line after the current one.
    next: usize,
}

impl Cursor for LineStream {
    fn advance(&mut self) -> Result<bool> {
        if self.next == self.frames.keys.len() {
            self.input.load.texts.retain(|text| !text.range.is_empty());
            if self.input.load.texts.is_empty() {
                self.input.refill(&self.runtime.call(false)?)?;
            }
            let Load { space, texts, format } = &mut self.input.load;
            let Some(Text { range, crlf, .. }) = texts.first_mut() else { return Ok(false) };
            self.frames.clear();
            self.next = 0;
            let framed = format.frame_first(
                range.start,
                &space.padded()[range.start..],
                0..range.len(),
                *crlf,
                &mut self.frames,
            );
            range.start += framed.map_err(|error| format.locate(space.padded(), error))?;
        }
        self.next += 1;
        Ok(true)
    }

    #[inline]
    fn row(&self) -> Row<'_> {
        self.frames.row(self.frames.keys[self.next - 1])
    }

    #[inline]
    fn compare(&self, other: &Self) -> Ordering {
        self.input.order.compare(self.row().key(), other.row().key())
    }
}

/// Gives neighbours that a locale finds equal the same key, since `-u` looks at the keys' bytes.
struct SameKeys<C> {
    cursor: C,
    order: Arc<Order>,
    /// The key of the first of the equal neighbours, and then the current line.
    row: Bytes,
    key_len: usize,
}

impl<C: Cursor> Cursor for SameKeys<C> {
    fn advance(&mut self) -> Result<bool> {
        if !self.cursor.advance()? {
            return Ok(false);
        }
        let next = self.cursor.row();
        if self.key_len == 0 || self.order.compare(&self.row[..self.key_len], next.key()).is_ne() {
            self.row.clear();
            self.row.push(next.key())?;
            self.key_len = next.key_len;
        }
        self.row.set_len(self.key_len);
        self.row.push(next.payload()).map(|()| true)
    }

    fn row(&self) -> Row<'_> {
        Row {
            bytes: self.row.padded(),
            key_len: self.key_len,
            line_start: self.key_len,
            len: self.row.len(),
            count: 1,
        }
    }
}
