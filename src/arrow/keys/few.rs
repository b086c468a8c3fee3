//! A column of few different strings becomes their ranks.
//!
//! Each worker numbers the values that it meets in a hash table of its own. Only those tables are sorted.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::field::Field;
use crate::arrow::column::Column;
use crate::memory::zeroed_vec;
use crate::random::{MULTIPLIER, Random};
use crate::runtime::{Call, PerWorker, cut, group_at};
use crate::tuning::tables::{MOVED_ROWS, PROBED_ROWS};
use crate::{Keys, Result, Runtime};

/// The most values in one table. Their numbers have 16 bits.
const MOST_VALUES: usize = 1 << 15;
/// A value's first bytes, which a slot holds.
const HEAD: usize = 24;
/// The [`HEAD`] bytes from `HEAD - n` on have `n` ones.
const MASKS: [[u8; HEAD]; 2] = [[0xFF; HEAD], [0; HEAD]];

#[derive(Clone, Copy)]
struct ValueEntry {
    head: [u64; HEAD / 8],
    /// No value has the length of a free slot.
    len: u32,
    number: u16,
}

const FREE: ValueEntry = ValueEntry { head: [0; _], len: u32::MAX, number: 0 };

#[derive(Default)]
struct ValueTable<'a> {
    /// A power of two, at most a quarter full.
    slots: Vec<ValueEntry>,
    values: Vec<&'a [u8]>,
    is_full: bool,
}

/// The first bytes of the value that takes `len` bytes of `rest`, padded with zeros.
#[inline(always)]
fn head(rest: &[u8], len: usize) -> [u64; HEAD / 8] {
    let padded = || std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
    let bytes: [u8; HEAD] = rest.first_chunk().copied().unwrap_or_else(padded);
    let mask = MASKS.as_flattened()[HEAD - len.min(HEAD)..].as_chunks().0;
    std::array::from_fn(|word| u64::from_ne_bytes(bytes.as_chunks().0[word]) & u64::from_ne_bytes(mask[word]))
}

impl<'a> ValueTable<'a> {
    /// The number of the value that takes `len` bytes of `rest`.
    #[inline(always)]
    fn number(&mut self, rest: &'a [u8], len: usize) -> u16 {
        let head = head(rest, len);
        let mut hash = head[0] ^ head[1].rotate_left(21) ^ head[2].rotate_left(42) ^ len as u64;
        if len > HEAD {
            let mix = |hash: u64, eight: &[u8]| {
                hash.wrapping_mul(MULTIPLIER).rotate_left(29)
                    ^ u64::from_ne_bytes(eight.try_into().expect("eight bytes"))
            };
            hash = rest[HEAD - 7..len].rchunks_exact(8).fold(hash, mix);
        }
        let mut at = ((hash ^ hash >> 32).wrapping_mul(MULTIPLIER) >> 40) as usize;
        loop {
            at &= self.slots.len() - 1;
            let slot = &self.slots[at];
            let differs = (0..HEAD / 8)
                .fold(u64::from(slot.len) ^ len as u64, |bits, word| bits | slot.head[word] ^ head[word]);
            if differs == 0 && (len <= HEAD || self.values[usize::from(slot.number)] == &rest[..len]) {
                return slot.number;
            } else if slot.len == FREE.len {
                return self.add(at, head, &rest[..len]);
            }
            at += 1;
        }
    }

    #[cold]
    fn add(&mut self, at: usize, head: [u64; HEAD / 8], value: &'a [u8]) -> u16 {
        self.is_full |= self.values.len() == MOST_VALUES || value.len() >= FREE.len as usize;
        if self.is_full {
            return 0;
        }
        let number = self.values.len() as u16;
        self.slots[at] = ValueEntry { head, len: value.len() as u32, number };
        self.values.push(value);
        if 4 * self.values.len() > self.slots.len() {
            self.slots = vec![FREE; 4 * self.slots.len()];
            std::mem::take(&mut self.values)
                .into_iter()
                .for_each(|value| _ = self.number(value, value.len()));
        }
        number
    }
}

/// Whether a sample of the column repeats itself often.
fn seems_few(column: &Column<'_>) -> bool {
    let mut random = Random::new(column.len() as u64);
    let rows =
        cut(0..column.len(), PROBED_ROWS).map(|interval| interval.start + random.below(interval.len()));
    let values: Vec<_> =
        rows.filter(|&row| column.chunks.is_valid(row)).map(|row| column.value(row)).collect();
    // A start is enough to tell most long values apart.
    let starts: HashSet<_> = values.iter().map(|value| &value[..value.len().min(256)]).collect();
    4 * starts.len() <= 3 * values.len()
}

/// The ranks of a column's strings, or None if it has too many different ones.
pub(super) fn ranks<'a>(
    runtime: &Runtime,
    call: &Call<'_>,
    column: &Column<'a>,
    descending: bool,
) -> Result<Option<Field<'a>>> {
    if column.len() < 4 * PROBED_ROWS || !seems_few(column) {
        return Ok(None);
    }
    let mut numbers = zeroed_vec::<u16>(column.len())?;
    let homes = call.spread(column.len());
    let tables = PerWorker::<ValueTable<'a>>::new(call.workers());
    let too_many = AtomicBool::new(false);
    let tasks = (0..)
        .step_by(MOVED_ROWS)
        .zip(numbers.chunks_mut(MOVED_ROWS))
        .map(|task| (group_at(&homes, task.0), task));
    let owners = call.map("rank", column.len(), tasks, |worker, (first, numbers)| {
        if !too_many.load(Relaxed) {
            let table = &mut *tables.of(worker);
            table.slots.resize(table.slots.len().max(256), FREE);
            let rows = first..first + numbers.len();
            let mut next = 0;
            column.each(
                rows,
                #[inline(always)]
                |rest, len| (numbers[next], next) = (table.number(rest, len), next + 1),
            );
            if table.is_full {
                too_many.store(true, Relaxed);
            }
        }
        worker.advance(numbers.len());
        Ok(worker.id)
    })?;
    column.check()?;
    if too_many.into_inner() {
        return Ok(None);
    }

    let mut values = Vec::new();
    let mut firsts = Vec::new();
    for table in tables.all() {
        firsts.push(values.len());
        values.extend_from_slice(&table.values);
    }
    let (ranks, most) = rank_values(runtime, call, &values, descending)?;
    Ok(Some(Field::new(&column.chunks, most.into(), move |mut rows, mut out| {
        while !rows.is_empty() {
            let own = &ranks[firsts[owners[rows.start / MOVED_ROWS]]..];
            let part = out
                .split_off_mut(..rows.len().min(MOVED_ROWS - rows.start % MOVED_ROWS))
                .expect("a number for each row");
            part.iter_mut()
                .zip(&numbers[rows.start..])
                .for_each(|(out, &number)| *out = own[usize::from(number)].into());
            rows.start += part.len();
        }
    })))
}

/// The rank of each value among the different `values`, and the greatest rank.
fn rank_values(
    runtime: &Runtime,
    call: &Call<'_>,
    values: &[&[u8]],
    descending: bool,
) -> Result<(Vec<u32>, u32)> {
    let order: Vec<usize> = runtime.indices(call, &Keys::from(values), None)?;
    let mut ranks = vec![0; values.len()];
    let mut most = 0;
    for pair in order.windows(2) {
        most += u32::from(values[pair[0]] != values[pair[1]]);
        ranks[pair[1]] = most;
    }
    if descending {
        ranks.iter_mut().for_each(|rank| *rank = most - *rank);
    }
    Ok((ranks, most))
}
