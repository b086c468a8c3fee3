//! What results share with their input, the buffers of views and the values of dictionaries, must not multiply.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_array::builder::StringViewBuilder;
use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::*;
use arrow_buffer::OffsetBuffer;
use arrow_data::{ArrayData, ByteView};
use arrow_ord::sort::SortColumn;
use arrow_schema::{DataType, Field, SortOptions, UnionFields};
use arrow_select::take::take;
use numasort::Runtime;
use numasort::arrow::{self as ours, BatchSorter, Sorter};

use super::{draw, stable_order};

/// Views with a buffer for about every ten rows. Some are null, and some short enough to need no buffer.
pub fn views(len: usize) -> StringViewArray {
    let mut builder = StringViewBuilder::new().with_fixed_block_size(256);
    for row in 0..len {
        match draw(row, 10) {
            0 => builder.append_null(),
            1 => builder.append_value(row.to_string()),
            _ => builder.append_value(format!("{:09} is too long for a view", draw(row + 1, len))),
        }
    }
    builder.finish()
}

/// `values` in each type that has children, one value to a row.
pub fn containers(values: &ArrayRef) -> Vec<ArrayRef> {
    let len = values.len();
    let field = Arc::new(Field::new("item", values.data_type().clone(), true));
    let counting = || (0..len as i32).collect::<Vec<_>>();
    let ones = || std::iter::repeat_n(1, len);
    let key = Arc::new(Field::new("key", DataType::Int32, false));
    let entries = StructArray::from(vec![
        (key, Arc::new(Int32Array::from(counting())) as ArrayRef),
        (field.clone(), values.clone()),
    ]);
    let entry = Arc::new(Field::new("entries", entries.data_type().clone(), false));
    let union = |offsets| {
        let members = UnionFields::from_iter([(0, field.clone())]);
        UnionArray::try_new(members, vec![0; len].into(), offsets, vec![values.clone()]).unwrap()
    };
    let sizes = vec![1; len].into();
    vec![
        Arc::new(StructArray::from(vec![(field.clone(), values.clone())])),
        Arc::new(ListArray::new(field.clone(), OffsetBuffer::from_lengths(ones()), values.clone(), None)),
        Arc::new(LargeListArray::new(
            field.clone(),
            OffsetBuffer::from_lengths(ones()),
            values.clone(),
            None,
        )),
        Arc::new(FixedSizeListArray::new(field.clone(), 1, values.clone(), None)),
        Arc::new(ListViewArray::new(field.clone(), counting().into(), sizes, values.clone(), None)),
        Arc::new(MapArray::new(entry, OffsetBuffer::from_lengths(ones()), entries, None, false)),
        Arc::new(union(None)),
        Arc::new(union(Some(counting().into()))),
        Arc::new(RunArray::<Int32Type>::try_new(&(1..=len as i32).collect(), values).unwrap()),
    ]
}

/// A dictionary that has an entry for each row.
pub fn dictionary(values: &ArrayRef) -> ArrayRef {
    Arc::new(DictionaryArray::new(Int32Array::from_iter_values(0..values.len() as i32), values.clone()))
}

/// Two columns of keys that differ, and `payload`.
pub fn keyed(payload: &ArrayRef) -> RecordBatch {
    let key = |seed: usize| -> ArrayRef {
        Arc::new(Int32Array::from_iter_values((0..payload.len()).map(|row| draw(row + seed, 1 << 30) as i32)))
    };
    RecordBatch::try_from_iter([("a", key(0)), ("b", key(77)), ("payload", payload.clone())]).unwrap()
}

/// Counts the buffers of the views at any depth, and checks that each is used and listed once.
#[track_caller]
fn count_buffers(data: &ArrayData) -> usize {
    if !matches!(data.data_type(), DataType::Utf8View | DataType::BinaryView) {
        return data.child_data().iter().map(count_buffers).sum();
    }
    let buffers = &data.buffers()[1..];
    let views = (0..data.len()).filter(|&row| data.is_valid(row)).map(|row| data.buffer::<u128>(0)[row]);
    let long = views.map(ByteView::from).filter(|view| view.length > 12);
    let used: HashSet<_> = long.map(|view| buffers[view.buffer_index as usize].as_ptr()).collect();
    assert_eq!(buffers.len(), used.len(), "the buffers that are listed, and the different ones in use");
    buffers.len()
}

/// Sorts `table` three times over in batches of 100 rows, and checks each batch's values. Gives all their payloads.
fn sorted_thrice(mut table: RecordBatch, memory: usize) -> Vec<ArrayRef> {
    let runtime = Runtime::builder().threads(2).build().unwrap();
    let mut batches = vec![table.clone()];
    let mut payloads = Vec::new();
    for key in [0, 1, 0] {
        let builder = BatchSorter::builder(&runtime, table.schema(), &[(key, SortOptions::default())]);
        let mut sorter = builder.batch_rows(100).memory_limit(memory).build().unwrap();
        batches.into_iter().for_each(|batch| sorter.push(batch).unwrap());
        batches = sorter.finish().unwrap().map(Result::unwrap).collect();

        let order = stable_order(&[SortColumn { values: table.column(key).clone(), options: None }], None);
        table = arrow_select::take::take_record_batch(&table, &order).unwrap();
        let mut start = 0;
        for payload in batches.iter().map(|batch| batch.column(2)) {
            payload.to_data().validate_full().unwrap();
            let expected = table.column(2).slice(start, payload.len());
            let compare =
                arrow_ord::ord::make_comparator(payload, &expected, SortOptions::default()).unwrap();
            assert!((0..payload.len()).all(|row| compare(row, row).is_eq()), "{}", payload.data_type());
            start += payload.len();
            payloads.push(payload.clone());
        }
        assert_eq!(start, table.num_rows());
    }
    payloads
}

#[test]
fn a_batch_holds_each_buffer_that_it_uses_once_and_no_others() {
    let strings: ArrayRef = Arc::new(views(2000));
    let bytes: ArrayRef = Arc::new(views(2000).to_binary_view());
    let deep = containers(&containers(&strings)[1]).remove(0);
    for column in [vec![bytes, deep, strings.clone()], containers(&strings)].concat() {
        for memory in [usize::MAX, 1] {
            for payload in sorted_thrice(keyed(&column), memory) {
                assert!(count_buffers(&payload.to_data()) <= payload.len(), "{}", column.data_type());
            }
        }
    }
}

#[test]
fn a_sorted_column_holds_each_buffer_that_it_uses_once_and_no_others() {
    let runtime = Runtime::builder().threads(2).build().unwrap();
    let strings: ArrayRef = Arc::new(views(40_000));
    let all = strings.as_string_view().data_buffers().len();
    // Each chunk gets a list of its own with all buffers, as it does through the C interface.
    let chunks_of =
        |column: &ArrayRef| [0, 20_000].map(|start| make_array(column.slice(start, 20_000).to_data()));
    for column in [strings.clone(), containers(&strings).remove(1), dictionary(&strings)] {
        let chunks = chunks_of(&column);
        let whole = Sorter::new(&runtime).sort(&[&chunks[0], &chunks[1]], None, None).unwrap();
        assert_eq!(count_buffers(&whole[0].to_data()), all, "{}", column.data_type());
        let expected = take(&column, &ours::sort_to_indices(&column, None, None).unwrap(), None).unwrap();
        assert!(*whole[0] == *expected);
        assert_eq!(count_buffers(&ours::sort(&column, None).unwrap().to_data()), all);
    }
    // With few rows they are read directly, and with many they are routed.
    for limit in [7, 5000] {
        let last = Some(SortOptions { descending: true, nulls_first: false });
        let found = ours::sort_limit(&strings, last, Some(limit)).unwrap();
        assert!(count_buffers(&found.to_data()) < all);
        assert!(*found == *arrow_ord::sort::sort_limit(&strings, last, Some(limit)).unwrap());
    }
}

#[test]
fn dictionaries_of_views_hold_each_buffer_that_they_use_once_and_no_others() {
    let strings: ArrayRef = Arc::new(views(2000));
    let narrow =
        |start: usize| DictionaryArray::new(Int8Array::from_iter_values(0..100), strings.slice(start, 100));
    let first = narrow(0);
    let second = narrow(100);
    // One dictionary stays. These two have too many values for their keys, so each array gets its own.
    for chunks in [&[&first as &dyn Array][..], &[&first, &second]] {
        let sorted = Sorter::new(&Runtime::new().unwrap()).sort(chunks, None, None).unwrap();
        assert_eq!(sorted.len(), chunks.len());
        assert!(sorted.iter().all(|array| count_buffers(&array.to_data()) > 0));
    }
}

#[test]
fn nested_dictionaries_do_not_grow_with_each_sort() {
    let strings: ArrayRef = Arc::new(views(1000));
    for payload in sorted_thrice(keyed(&containers(&dictionary(&strings))[0]), usize::MAX) {
        let entries = payload.as_struct().column(0).as_any_dictionary().values();
        assert!(entries.len() <= strings.len(), "{} entries", entries.len());
        count_buffers(&entries.to_data());
    }
}

/// Whoever counts memory, as the next sort does, knows a dictionary by its address.
#[test]
fn batches_share_one_dictionary() {
    let strings: ArrayRef = Arc::new(views(1000));
    let payloads = sorted_thrice(keyed(&dictionary(&strings)), usize::MAX);
    let entries = |payload: &ArrayRef| payload.as_any_dictionary().values().clone();
    for batches in payloads.chunks(10) {
        assert!(batches.iter().all(|batch| Arc::ptr_eq(&entries(batch), &entries(&batches[0]))));
    }
}
