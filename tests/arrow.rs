//! Against arrow-rs, for every type and option. Its sorts are unstable, so a last column of row
//! numbers turns its order into the stable one.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Int8Type, UInt32Type};
use arrow_array::*;
use arrow_ord::sort::{self as theirs, SortColumn};
use arrow_schema::SortOptions;
use arrow_select::{concat::concat, take::take};
use numasort::arrow::{self as ours, Sorter};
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
    all.iter().map(|array| array.slice(2, len)).collect()
}

fn all_options() -> impl Iterator<Item = SortOptions> {
    [(false, false), (false, true), (true, false), (true, true)]
        .into_iter()
        .map(|(descending, nulls_first)| SortOptions { descending, nulls_first })
}

/// Dictionaries become plain arrays, in which a null value and a null key are the same.
fn plain(array: &dyn Array) -> ArrayRef {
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
            let (pieces, expected) =
                (thirds(array), stable_order(&[SortColumn { values: array.clone(), options }], None));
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

            let runs: Vec<ArrayRef> =
                chunks.iter().map(|&chunk| ours::sort(chunk, options).unwrap()).collect();
            let runs: Vec<&dyn Array> = runs.iter().map(|run| &**run).collect();
            let joined = concat(&runs).unwrap();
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
fn several_columns() {
    let (runtime, len) = (Runtime::new().unwrap(), 70_000);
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

#[test]
fn groups_and_ranks() {
    let runtime = Runtime::new().unwrap();
    for array in [arrays(0, false), arrays(500, false), arrays(140_000, true)].concat() {
        let (pieces, options) = (thirds(&array), Some(SortOptions { descending: false, nulls_first: false }));
        let chunks: Vec<&dyn Array> = pieces.iter().map(|piece| &**piece).collect();
        let (groups, ranks) = (
            Sorter::new(&runtime).groups(&chunks).unwrap(),
            Sorter::new(&runtime).dense_ranks(&chunks).unwrap(),
        );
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
    let (runtime, strings, numbers) =
        (Runtime::new().unwrap(), StringArray::from(vec!["b", "a"]), Int32Array::from(vec![1]));
    let sorter = Sorter::new(&runtime);
    assert!(ours::sort(&numbers, None).unwrap_err().to_string().contains("cannot sort Int32"));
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
