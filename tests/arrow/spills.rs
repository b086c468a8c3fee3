//! The files of spilled runs. They have no names, so the tests reach them through Linux's `/proc`.

#![cfg(target_os = "linux")]

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch, UInt32Array};
use arrow_schema::{ArrowError, Field, Schema, SortOptions};
use numasort::Runtime;
use numasort::arrow::{BatchSorter, BatchSorterBuilder, BatchStream, Resources};

use super::sharing::{containers, dictionary, keyed, views};

/// The files in `folder` that this process has open.
fn open_files(folder: &Path) -> Vec<PathBuf> {
    let folder = folder.canonicalize().unwrap();
    let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
    descriptors.filter(|link| link.read_link().is_ok_and(|file| file.starts_with(&folder))).collect()
}

/// A sort by the first column that spills every 1,024 rows or so.
fn spilling(table: &RecordBatch, folder: &Path) -> BatchSorterBuilder {
    let runtime = Runtime::builder().threads(2).build().unwrap();
    BatchSorter::builder(&runtime, table.schema(), &[(0, SortOptions::default())])
        .memory_limit(1)
        .temp_dir(folder)
}

/// The keys count up, and each payload is its key plus this.
const MARK: i64 = 0x5A5A_5A5A_0000_0000;

fn marked(len: i64) -> RecordBatch {
    let from = |first: i64| Arc::new(Int64Array::from_iter_values(first..first + len)) as ArrayRef;
    RecordBatch::try_from_iter([("key", from(0)), ("payload", from(MARK))]).unwrap()
}

#[test]
fn no_row_of_a_damaged_batch_goes_out() {
    let table = marked(2048);
    let flip = |bytes: &mut Vec<u8>, at: usize| bytes[at] ^= 1;
    let cut = |bytes: &mut Vec<u8>, at: usize| bytes.truncate(at);
    let damages = [(flip as fn(&mut Vec<u8>, usize), "checksum"), (cut, "cut short")];
    // With the limit, the run's end is never read.
    for ((damage, cause), limit) in damages.into_iter().flat_map(|damage| [(damage, 2048), (damage, 800)]) {
        let folder = tempfile::tempdir().unwrap();
        let mut sorter = spilling(&table, folder.path()).limit(limit).build().unwrap();
        sorter.push(table.clone()).unwrap();
        let sorted = sorter.finish().unwrap();
        let mut damaged = 0;
        for file in open_files(folder.path()) {
            let mut bytes = std::fs::read(&file).unwrap();
            if let Some(at) = bytes.windows(8).position(|value| value == (MARK + 500).to_ne_bytes()) {
                damage(&mut bytes, at);
                std::fs::write(&file, bytes).unwrap();
                damaged += 1;
            }
        }
        assert_eq!(damaged, 1);

        let mut results: Vec<_> = sorted.collect();
        let last = results.pop().unwrap();
        let batches: Vec<_> = results.into_iter().map(Result::unwrap).collect();
        let payloads = batches.iter().flat_map(|batch| batch.column(1).as_primitive::<Int64Type>().values());
        assert!(payloads.zip(MARK..).all(|(&found, expected)| found == expected), "a wrong row went out");
        let message = last.unwrap_err().to_string();
        assert!(message.contains(cause) && message.contains(folder.path().to_str().unwrap()), "{message}");
    }
}

#[test]
fn a_run_stores_only_the_values_of_its_rows() {
    let strings: ArrayRef = Arc::new(views(8192));
    // All rows of this column share one long value, which must not be stored for each.
    let long = arrow_array::StringViewArray::from(vec!["x".repeat(500)]);
    let repeated = arrow_select::take::take(&long, &UInt32Array::from(vec![0; 8192]), None).unwrap();
    for column in [vec![strings.clone(), repeated, dictionary(&strings)], containers(&strings)].concat() {
        let table = keyed(&column);
        let folder = tempfile::tempdir().unwrap();
        let mut sorter = spilling(&table, folder.path()).build().unwrap();
        sorter.push(table).unwrap();
        let bytes: u64 = open_files(folder.path()).iter().map(|file| file.metadata().unwrap().len()).sum();
        // A row has about 60 bytes, and its share of a batch's header and padding as many again.
        assert!((40..200).contains(&(bytes / 8192)), "{bytes} bytes for {}", column.data_type());
    }
}

#[test]
fn runs_of_any_number_merge_into_full_batches() {
    let table = marked(40 * 1024 + 5);
    // A fan-in of 0 means 2.
    for (fan_in, batch_rows) in [(0, 1000), (4, 8192), (16, 1), (16, 30_000)] {
        let folder = tempfile::tempdir().unwrap();
        let mut sorter =
            spilling(&table, folder.path()).fan_in(fan_in).batch_rows(batch_rows).build().unwrap();
        for start in (0..table.num_rows()).step_by(1024).rev() {
            sorter.push(table.slice(start, 1024.min(table.num_rows() - start))).unwrap();
        }
        assert!((1..=2).contains(&open_files(folder.path()).len()), "one file for each worker at most");
        let sorted: Vec<_> = sorter.finish().unwrap().map(Result::unwrap).collect();
        assert!(
            sorted[..sorted.len() - 1].iter().all(|batch| batch.num_rows() == batch_rows),
            "{batch_rows}"
        );
        assert!(arrow_select::concat::concat_batches(&table.schema(), &sorted).unwrap() == table);
    }
}

#[test]
fn a_small_limit_spills_nothing() {
    let table = marked(50_000);
    let folder = tempfile::tempdir().unwrap();
    let mut sorter = spilling(&table, &folder.path().join("missing")).limit(100).build().unwrap();
    (0..50).rev().for_each(|part| sorter.push(table.slice(1000 * part, 1000)).unwrap());
    assert_eq!(Vec::from_iter(sorter.finish().unwrap().map(Result::unwrap)), [table.slice(0, 100)]);
}

/// A pool that grants up to some bytes, has no disk, and notes each amount that it has granted.
struct Pool(usize, Arc<Mutex<Vec<usize>>>);

impl Resources for Pool {
    fn resize(&mut self, bytes: usize) -> bool {
        self.1.lock().unwrap().extend((bytes <= self.0).then_some(bytes));
        bytes <= self.0
    }

    fn spill(&mut self, _: BatchStream) -> Result<BatchStream, ArrowError> {
        Err(ArrowError::ComputeError("no disk".into()))
    }
}

/// Sorts so many `copies` of `batch` in a pool of `bytes`. Returns the rows, and the most and the last bytes granted.
fn sort_in_pool(batch: &RecordBatch, copies: usize, limit: usize, bytes: usize) -> [usize; 3] {
    let granted = Arc::new(Mutex::new(Vec::new()));
    let builder =
        spilling(batch, Path::new("missing")).limit(limit).resources(Pool(bytes, Arc::clone(&granted)));
    let mut sorter = builder.build().unwrap();
    (0..copies).for_each(|_| sorter.push(batch.clone()).unwrap());
    let sorted = sorter.finish().unwrap();
    let granted = granted.lock().unwrap().clone();
    let rows = sorted.map(|batch| batch.unwrap().num_rows()).sum();
    [rows, *granted.iter().max().unwrap(), granted[granted.len() - 1]]
}

#[test]
fn a_limit_holds_neither_its_whole_input_nor_needs_a_disk() {
    let [rows, most, last] = sort_in_pool(&marked(8192), 160, 1000, usize::MAX);
    assert!(rows == 1000 && most < 33 << 20 && last < 20_000, "{rows} {most} {last}");
    // A row takes 54 bytes, so the pool holds twice the limit, but not the limit and a batch.
    assert_eq!(sort_in_pool(&marked(8192), 10, 5000, 540_000)[0], 5000);
}

#[test]
fn a_string_that_many_views_share_counts_once() {
    let long = arrow_array::StringViewArray::from(vec!["x".repeat(200_000)]);
    let repeated = arrow_select::take::take(&long, &UInt32Array::from(vec![0; 500]), None).unwrap();
    assert_eq!(sort_in_pool(&keyed(&repeated), 6, usize::MAX, 2 << 20)[0], 3000);
}

#[test]
fn a_merge_that_is_refused_memory_gives_short_batches() {
    let wide = arrow_array::StringArray::from_iter_values((0..6000).map(|row| format!("{row:1000}")));
    let table = keyed(&(Arc::new(wide) as ArrayRef));
    let folder = tempfile::tempdir().unwrap();
    let mut sorter = spilling(&table, folder.path()).batch_rows(8192).build().unwrap();
    sorter.push(table).unwrap();
    let longest = sorter.finish().unwrap().map(|batch| batch.unwrap().num_rows()).max().unwrap();
    assert!((1000..2000).contains(&longest), "{longest}");
}

#[test]
fn narrow_rows_take_what_their_keys_need() {
    let table = marked(20_000).project(&[0]).unwrap();
    let folder = tempfile::tempdir().unwrap();
    for (row_bytes, fits) in [(38, true), (37, false)] {
        let sorter = spilling(&table, folder.path()).memory_limit(row_bytes * table.num_rows());
        assert_eq!(sorter.build().unwrap().try_push(&table).unwrap(), fits);
    }
}

#[test]
fn an_ordered_dictionary_stays_whole() {
    let entries: ArrayRef = Arc::new(Int64Array::from_iter_values((0..2048).rev()));
    let column = dictionary(&entries);
    let field = Field::new("rank", column.data_type().clone(), false).with_dict_is_ordered(true);
    let table = RecordBatch::try_new(Arc::new(Schema::new(vec![field])), vec![column]).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let mut sorter = spilling(&table, folder.path()).limit(1000).build().unwrap();
    sorter.push(table).unwrap();
    assert!(!open_files(folder.path()).is_empty());
    let first = sorter.finish().unwrap().next().unwrap().unwrap();
    assert!(**first.column(0).as_any_dictionary().values() == *entries);
}
