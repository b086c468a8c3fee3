//! Against arrow-rs, for every type and option. Its sorts are unstable, so a last column of row
//! numbers turns its order into the stable one.

mod sharing;
mod spills;

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::*;
use arrow_buffer::{IntervalDayTime, IntervalMonthDayNano, NullBuffer, i256};
use arrow_ord::sort::{self as theirs, SortColumn};
use arrow_schema::{DataType, SortOptions};
use arrow_select::{concat::concat, take::take};
use numasort::arrow::{self as ours, BatchSorter, Sorter};
use numasort::{Control, Error, Runtime, Topology};

fn draw(row: usize, bound: usize) -> usize {
    ((row as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29).wrapping_mul(0xBF58_476D_1CE4_E5B9)
        >> 33) as usize
        % bound
}

/// Slices, so that they have offsets.
fn arrays(len: usize, with_nulls: bool) -> Vec<ArrayRef> {
    let stems = ["", "\0", "é", "a prefix too long for a view "];
    let owned: Vec<_> = (0..len + 3)
        .map(|row| {
            (!with_nulls || draw(row, 9) > 0).then(|| {
                format!("{}{}", stems[draw(row, 4)], &"12345"[..draw(row, 3)].repeat(draw(row + 1, 5)))
                    + &draw(row, len / 9 + 1).to_string()
            })
        })
        .collect();
    let text = || owned.iter().map(Option::as_deref);
    let bytes = || text().map(|value| value.map(str::as_bytes));
    let fixed = bytes().map(|value| value.map(|value| [value[0], value[value.len() - 1]]));
    let few: StringArray = text().take(100).collect();
    let keys = text().enumerate().map(|(row, value)| value.map(|_| draw(row, few.len()) as i8)).collect();
    let all: [ArrayRef; 9] = [
        Arc::new(text().collect::<StringArray>()),
        Arc::new(text().collect::<LargeStringArray>()),
        Arc::new(text().collect::<StringViewArray>()),
        Arc::new(bytes().collect::<BinaryArray>()),
        Arc::new(bytes().collect::<LargeBinaryArray>()),
        Arc::new(bytes().collect::<BinaryViewArray>()),
        Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(fixed, 2).unwrap()),
        Arc::new(text().collect::<DictionaryArray<UInt32Type>>()),
        Arc::new(DictionaryArray::<Int8Type>::new(keys, Arc::new(few))),
    ];
    all.iter().chain(&other_types(len + 3, with_nulls)).map(|array| array.slice(2, len)).collect()
}

/// The types that are no strings. Their values are few, or close together, or spread over all bits.
fn other_types(len: usize, with_nulls: bool) -> Vec<ArrayRef> {
    let nulls = with_nulls.then(|| (0..len).map(|row| draw(row, 7) > 0).collect::<NullBuffer>());
    let few = |row: usize| draw(row + 2, 5) as i32 - 2;
    let wide =
        |row: usize| ((draw(row, 1 << 31) << 33 | draw(row + 5, 1 << 31)) as i64) >> (draw(row, 3) * 20);
    let float = |row: usize| {
        [0.0, -0.0, f64::NAN, -f64::NAN, f64::INFINITY, wide(row) as f64 / 7.0][draw(row + 3, 6)]
    };
    macro_rules! of {
        ($kind:ty, $value:expr) => {
            Arc::new(PrimitiveArray::<$kind>::new((0..len).map($value).collect(), nulls.clone()))
        };
    }
    let list = |row: usize| {
        (!with_nulls || draw(row, 7) > 0)
            .then(|| (0..draw(row, 3)).map(move |at| Some(few(row + at)).filter(|&value| value != 0)))
    };
    let runs = Int32Array::from_iter_values((1..=len.div_ceil(3) as i32).map(|run| 3 * run));
    let run_values: Int32Array =
        (0..runs.len()).map(|run| Some(few(run)).filter(|&value| !with_nulls || value != 0)).collect();
    let keys = Int8Array::new((0..len).map(|row| draw(row, 3) as i8).collect(), nulls.clone());
    vec![
        of!(Int8Type, |row| wide(row) as i8),
        of!(UInt16Type, |row| wide(row) as u16),
        of!(Date32Type, |row| few(row) * 64),
        of!(Int64Type, wide),
        of!(UInt64Type, |row| wide(row) as u64),
        of!(TimestampSecondType, |row| row as i64 / 2),
        of!(Float16Type, |row| <Float16Type as ArrowPrimitiveType>::Native::from_f64(float(row))),
        of!(Float32Type, |row| float(row) as f32),
        of!(Float64Type, float),
        of!(Decimal32Type, |_| 7),
        of!(Decimal128Type, |row| few(row).into()),
        of!(Decimal128Type, |row| i128::from(few(row)) << 70 | i128::from(wide(row) as u64)),
        of!(Decimal256Type, |row| i256::from(few(row))),
        of!(Decimal256Type, |row| i256::from_parts(wide(row) as u128, i128::from(wide(row / 2)) << 60)),
        of!(IntervalDayTimeType, |row| IntervalDayTime::new(few(row), wide(row) as i32)),
        of!(IntervalMonthDayNanoType, |row| IntervalMonthDayNano::new(few(row), few(row + 1), wide(row))),
        Arc::new(BooleanArray::new((0..len).map(|row| few(row) > 0).collect(), nulls.clone())),
        Arc::new(DictionaryArray::new(keys, Arc::new(Float32Array::from(vec![2.0, -1.0, 2.0])))),
        Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>((0..len).map(list))),
        Arc::new(RunArray::<Int32Type>::try_new(&runs, &run_values).unwrap()),
    ]
}

fn all_options() -> impl Iterator<Item = SortOptions> {
    [(false, false), (false, true), (true, false), (true, true)]
        .into_iter()
        .map(|(descending, nulls_first)| SortOptions { descending, nulls_first })
}

/// Dictionaries and runs become plain arrays, in which a null value and a null key are the same.
fn plain(array: &dyn Array) -> ArrayRef {
    if let Some(runs) = array.as_run_opt::<Int32Type>() {
        return Arc::new(runs.downcast::<Int32Array>().unwrap().into_iter().collect::<Int32Array>());
    }
    array.as_any_dictionary_opt().map_or_else(
        || array.slice(0, array.len()),
        |dictionary| take(dictionary.values(), dictionary.keys(), None).unwrap(),
    )
}

fn stable_order(columns: &[SortColumn], limit: Option<usize>) -> UInt32Array {
    let rows = SortColumn {
        values: Arc::new(UInt32Array::from_iter_values(0..columns[0].values.len() as u32)),
        options: None,
    };
    let columns: Vec<_> = columns
        .iter()
        .map(|column| SortColumn { values: plain(&column.values), ..*column })
        .chain([rows])
        .collect();
    theirs::lexsort_to_indices(&columns, limit).unwrap()
}

fn same(wide: &UInt64Array, narrow: &UInt32Array) -> bool {
    wide.values().iter().copied().eq(narrow.values().iter().map(|&row| u64::from(row)))
}

fn thirds(array: &ArrayRef) -> [ArrayRef; 4] {
    let third = array.len() / 3;
    [
        array.slice(0, third),
        array.slice(0, 0),
        array.slice(third, third),
        array.slice(2 * third, array.len() - 2 * third),
    ]
}

#[test]
fn every_type_and_option() {
    let runtime = Runtime::builder().topology(Topology::emulated(&[1, 2]).unwrap()).build().unwrap();
    let sorter = Sorter::new(&runtime);
    for (len, with_nulls) in [(0, false), (1, true), (700, false), (700, true), (40_000, true)] {
        for (array, options) in arrays(len, with_nulls).iter().flat_map(|array| {
            all_options().skip(3 * usize::from(len > 700)).map(move |options| (array, Some(options)))
        }) {
            let case = format!("{len} of {} with {options:?}", array.data_type());
            let pieces = thirds(array);
            let expected = stable_order(&[SortColumn { values: array.clone(), options }], None);
            let chunks: Vec<&dyn Array> = pieces.iter().map(|piece| &**piece).collect();
            for limit in [None, Some(0), Some(5), Some(len / 10), Some(len + 1)] {
                let expected = expected.slice(0, limit.unwrap_or(len).min(len));
                assert!(
                    ours::sort_to_indices(array, options, limit).unwrap() == expected,
                    "{case}, limit {limit:?}"
                );
                assert!(
                    same(&sorter.sort_to_indices(&chunks, options, limit).unwrap(), &expected),
                    "{case}, limit {limit:?}"
                );
            }
            let sorted = theirs::sort(&plain(array), options).unwrap();
            for found in
                [ours::sort(array, options).unwrap(), sorter.sort(&chunks, options, None).unwrap().remove(0)]
            {
                found.to_data().validate_full().unwrap();
                assert!(found.data_type() == array.data_type() && *plain(&found) == *sorted, "{case}");
            }

            for limit in [3, len / 3] {
                let first = ours::sort_limit(array, options, Some(limit)).unwrap();
                assert!(*plain(&first) == *sorted.slice(0, len.min(limit)), "{case}, limit {limit}");
            }

            let runs: Vec<ArrayRef> =
                chunks.iter().map(|&chunk| ours::sort(chunk, options).unwrap()).collect();
            let runs: Vec<&dyn Array> = runs.iter().map(|run| &**run).collect();
            let plain_runs: Vec<_> = runs.iter().map(|&run| plain(run)).collect();
            let joined = concat(&plain_runs.iter().map(|run| &**run).collect::<Vec<_>>()).unwrap();
            assert!(
                same(
                    &sorter.merge_to_indices(&runs, options).unwrap(),
                    &stable_order(&[SortColumn { values: joined, options }], None)
                ),
                "{case}"
            );
        }
    }
}

#[test]
fn numbers_are_sorted_without_indices() {
    const LEN: usize = 3 << 20;
    let array: Int16Array =
        (0..LEN).map(|row| (draw(row, 7) > 0).then(|| draw(row, 1 << 16) as i16)).collect();
    // Beside their indices, these keys would take 8 bytes a row.
    let spread: Int64Array = (0..LEN).map(|row| (draw(row, 1 << 31) << 33 | draw(row, 999)) as i64).collect();
    let runtime = Runtime::builder().threads(2).build().unwrap();
    let runtime = runtime.with_control(Control::new().memory_limit(6 * LEN));
    for array in [&array as &dyn Array, &spread] {
        let sorted = Sorter::new(&runtime).sort(&[array], None, None).unwrap();
        assert!(*sorted[0] == *theirs::sort(array, None).unwrap());
    }
    let refusal = Sorter::new(&runtime).sort_to_indices(&[&spread], None, None);
    assert!(matches!(refusal, Err(Error::MemoryLimit { .. })));
}

#[test]
fn several_columns() {
    let runtime = Runtime::new().unwrap();
    let len = 70_000;
    let numbers: ArrayRef = Arc::new(
        (0..len)
            .map(|row| [None, Some(-0.5), Some(f64::NAN), Some(2.0)][draw(row + 7, 4)])
            .collect::<Float64Array>(),
    );
    for (strings, options) in
        arrays(len, true).into_iter().zip(all_options().collect::<Vec<_>>().into_iter().cycle())
    {
        let columns = [
            SortColumn { values: numbers.clone(), options: Some(!options) },
            SortColumn { values: strings.clone(), options: Some(options) },
        ];
        let expected = stable_order(&columns, None);
        assert!(ours::lexsort_to_indices(&columns, None).unwrap() == expected, "{}", strings.data_type());
        let table = RecordBatch::try_from_iter([("s", strings), ("n", numbers.clone())]).unwrap();
        let found = Sorter::new(&runtime).lexsort_to_indices(
            &[table.slice(0, 9), table.slice(9, len - 9)],
            &[(1, !options), (0, options)],
            Some(50),
        );
        assert!(same(&found.unwrap(), &expected.slice(0, 50)));
    }
    let alone = [SortColumn { values: numbers, options: None }];
    assert!(ours::lexsort_to_indices(&alone, None).unwrap() == stable_order(&alone, None));
}

/// One column of each type, and the rows' numbers.
fn table(len: usize) -> RecordBatch {
    let rows: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..len as u32));
    let columns = [rows].into_iter().chain(arrays(len, true)).enumerate();
    RecordBatch::try_from_iter_with_nullable(columns.map(|(index, array)| (index.to_string(), array, true)))
        .unwrap()
}

/// Up to five keys of any types.
fn keys(table: &RecordBatch, seed: usize) -> (Vec<(usize, SortOptions)>, Vec<SortColumn>) {
    let key = |at| {
        (1 + draw(10 * seed + at, table.num_columns() - 1), all_options().nth(draw(seed + at, 4)).unwrap())
    };
    let by: Vec<_> = (0..=seed % 5).map(key).collect();
    let columns = by
        .iter()
        .map(|&(index, options)| SortColumn { values: table.column(index).clone(), options: Some(options) });
    (by.clone(), columns.collect())
}

#[track_caller]
fn assert_rows(
    found: impl Iterator<Item = Result<RecordBatch, arrow_schema::ArrowError>>,
    table: &RecordBatch,
    rows: &UInt32Array,
) {
    let columns: Vec<_> = table.columns().iter().map(|column| plain(column)).collect();
    let mut start = 0;
    for batch in found.map(Result::unwrap) {
        assert!(batch.schema() == table.schema() && (1..=5000).contains(&batch.num_rows()));
        for (found, column) in batch.columns().iter().zip(&columns) {
            assert!(
                *plain(found) == *take(column, &rows.slice(start, found.len()), None).unwrap(),
                "{}",
                found.data_type()
            );
        }
        start += batch.num_rows();
    }
    assert_eq!(start, rows.len());
}

#[test]
fn any_columns_together() {
    let table = table(20_000);
    for seed in 0..60 {
        let (_, columns) = keys(&table, seed);
        let expected = stable_order(&columns, None);
        assert!(ours::lexsort_to_indices(&columns, None).unwrap() == expected, "seed {seed}");
        for (found, column) in ours::lexsort(&columns, Some(9)).unwrap().iter().zip(&columns) {
            assert!(
                *plain(found) == *take(&plain(&column.values), &expected.slice(0, 9), None).unwrap(),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn many_rows_with_lopsided_keys() {
    let runtime = Runtime::builder().topology(Topology::emulated(&[2, 3]).unwrap()).build().unwrap();
    let shapes: [fn(usize) -> i64; 4] = [
        |row| row as i64,
        |row| -(row as i64) / 1000,
        |row| if row % 50_000 == 0 { i64::MIN + row as i64 } else { draw(row, 9) as i64 },
        |row| (draw(row, 1 << 30) as i64) << draw(row + 1, 33),
    ];
    for shape in shapes {
        let mut expected: Vec<u64> = (0..300_000).collect();
        expected.sort_by_key(|&row| shape(row as usize));
        let array = Int64Array::from_iter_values((0..expected.len()).map(shape));
        assert!(
            Sorter::new(&runtime).sort_to_indices(&[&array], None, None).unwrap().values()[..] == expected
        );
    }
}

#[test]
fn batches_in_memory_and_spilled() {
    let runtime = Runtime::new().unwrap();
    let table = table(40_000);
    let folder = tempfile::tempdir().unwrap();
    for (seed, memory, limit) in
        [(1, usize::MAX, 40_000), (7, 8 << 20, 40_000), (13, 1, 40_000), (4, 8 << 20, 17_777)]
    {
        let (by, columns) = keys(&table, seed);
        let sorter = |folder| {
            BatchSorter::builder(&runtime, table.schema(), &by)
                .batch_rows(5000)
                .limit(limit)
                .memory_limit(memory)
                .temp_dir(folder)
                .build()
                .unwrap()
        };
        let mut working = sorter(folder.path().to_owned());
        let mut failing = sorter(folder.path().join("missing"));
        for rows in [0..0, 0..3, 3..30_000, 30_000..40_000] {
            working.push(table.slice(rows.start, rows.len())).unwrap();
        }
        assert_rows(working.finish().unwrap(), &table, &stable_order(&columns, Some(limit)));
        // That shows which of the cases spill, and that a failure loses no rows in silence.
        let failure = failing.push(table.clone()).err().map(|error| error.to_string());
        assert_eq!(failure.is_some_and(|message| message.contains("missing")), memory < usize::MAX);
        assert_eq!(failing.finish().is_err(), memory < usize::MAX);
    }
}

#[test]
fn a_batch_reports_only_its_own_memory() {
    let runtime = Runtime::new().unwrap();
    let table = table(40_000).project(&[0, 1, 13]).unwrap();
    let mut sorter = BatchSorter::builder(&runtime, table.schema(), &[(2, SortOptions::default())])
        .batch_rows(100)
        .build()
        .unwrap();
    sorter.push(table).unwrap();
    assert!(sorter.finish().unwrap().all(|batch| batch.unwrap().get_array_memory_size() < 10_000));
}

#[test]
fn sorted_streams_merge() {
    let runtime = Runtime::builder().threads(1).build().unwrap();
    let table = table(100_000);
    for seed in [0, 6, 12] {
        let (by, columns) = keys(&table, seed);
        let builder = || BatchSorter::builder(&runtime, table.schema(), &by).batch_rows(5000);
        let stream = |rows: std::ops::Range<usize>| {
            let mut sorter = builder().build().unwrap();
            sorter.push(table.slice(rows.start, rows.len())).unwrap();
            sorter.finish().unwrap()
        };
        let merged =
            builder().merge([0..60_000, 60_000..60_000, 60_000..60_001, 60_001..100_000].map(stream));
        assert_rows(merged.unwrap(), &table, &stable_order(&columns, None));
        let twice = stream(0..9000).chain(stream(0..9000));
        assert!(
            builder()
                .merge([twice])
                .unwrap()
                .any(|batch| batch.is_err_and(|error| error.to_string().contains("not sorted")))
        );
    }
}

#[test]
fn dictionaries_that_differ() {
    let chunk = |first: usize| (0..300).map(|row| (first + row % 100).to_string()).collect::<Vec<_>>();
    for (second, fits) in [(10, true), (90, false)] {
        let texts = [chunk(0), chunk(second)];
        let chunks = texts
            .each_ref()
            .map(|texts| texts.iter().map(String::as_str).collect::<DictionaryArray<Int8Type>>());
        let sorted =
            Sorter::new(&Runtime::new().unwrap()).sort(&[&chunks[0], &chunks[1]], None, None).unwrap();
        let mut expected = texts.concat();
        expected.sort();
        let found = sorted
            .iter()
            .inspect(|chunk| chunk.to_data().validate_full().unwrap())
            .map(|chunk| plain(chunk))
            .collect::<Vec<_>>();
        assert!(found.iter().flat_map(|chunk| chunk.as_string::<i32>().iter().flatten()).eq(&expected));
        assert!(matches!(sorted[0].data_type(), DataType::Dictionary(..)) && (sorted.len() == 1) == fits);
    }
}

#[test]
fn groups_and_ranks() {
    let runtime = Runtime::new().unwrap();
    for array in [arrays(0, false), arrays(500, false), arrays(140_000, true)[..12].to_vec()].concat() {
        let pieces = thirds(&array);
        let options = Some(SortOptions { descending: false, nulls_first: false });
        let chunks: Vec<&dyn Array> = pieces.iter().map(|piece| &**piece).collect();
        let groups = Sorter::new(&runtime).groups(&chunks).unwrap();
        let ranks = Sorter::new(&runtime).dense_ranks(&chunks).unwrap();
        let order = stable_order(&[SortColumn { values: array.clone(), options }], None);
        let ranges =
            arrow_ord::partition::partition(&[take(&plain(&array), &order, None).unwrap()]).unwrap().ranges();
        assert!(
            same(&groups.indices, &order)
                && groups
                    .borders
                    .values()
                    .windows(2)
                    .map(|pair| pair[0] as usize..pair[1] as usize)
                    .eq(ranges.clone())
        );
        assert_eq!(ranks.nulls().map_or(0, |nulls| nulls.null_count()), array.logical_null_count());
        for (rank, range) in (0..).zip(ranges) {
            assert!(
                order.values()[range]
                    .iter()
                    .all(|&row| ranks.is_null(row as usize) || ranks.value(row as usize) == rank)
            );
        }
    }
}

#[test]
fn chunks_that_pass_2_gib_together() {
    let chunk = BinaryArray::from_iter_values((0..64u8).rev().map(|first| vec![first; 1 << 20]));
    let sorted = Sorter::new(&Runtime::new().unwrap()).sort(&[&chunk as &dyn Array; 33], None, None).unwrap();
    let values = sorted.iter().flat_map(|chunk| chunk.as_binary::<i32>().iter().flatten());
    assert!(
        sorted.len() > 1
            && values
                .map(|value| (value[0], value.len()))
                .eq((0..64 * 33).map(|row| ((row / 33) as u8, 1 << 20)))
    );
}

#[test]
fn mistakes_are_named() {
    let runtime = Runtime::new().unwrap();
    let strings = StringArray::from(vec!["b", "a"]);
    let numbers = Int32Array::from(vec![1]);
    let sorter = Sorter::new(&runtime);
    assert!(sorter.groups(&[&strings, &numbers]).unwrap_err().to_string().contains("both Utf8 and Int32"));
    assert!(sorter.merge_to_indices(&[&strings], None).unwrap_err().to_string().contains("not sorted"));
    let columns = [Arc::new(strings.clone()) as ArrayRef, Arc::new(numbers)]
        .map(|values| SortColumn { values, options: None });
    assert!(
        ours::lexsort_to_indices(&columns, None).is_err() && ours::lexsort_to_indices(&[], None).is_err()
    );
    let limited = runtime.with_control(Control::new().memory_limit(10));
    assert!(matches!(Sorter::new(&limited).dense_ranks(&[&strings]), Err(Error::MemoryLimit { .. })));
}
