import gc
import os
import signal
import threading

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import numasort

ROWS = 20_000
limits = pytest.mark.parametrize("memory_limit", [None, "100kB"])


def table():
    rng = np.random.default_rng(0)
    floats = rng.choice([0.0, -0.0, np.nan, -np.nan, 1.5, -np.inf], ROWS)
    words = pa.array(rng.integers(300, size=ROWS), mask=rng.random(ROWS) < 0.1).cast(pa.string())
    lists = [[row % 3, None][: row % 4] if row % 5 else None for row in range(ROWS)]
    columns = {"float": pa.array(floats, mask=rng.random(ROWS) < 0.1), "word": words, "list": lists}
    return pa.table({**columns, "row": range(ROWS)}, metadata={"origin": "a test"})


def open_files(folder):
    links = [f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd")]
    return [link for link in links if os.path.realpath(link).startswith(f"{folder}/")]


@limits
@pytest.mark.parametrize("descending", [False, True])
@pytest.mark.parametrize("nulls_first", [False, True])
def test_each_source_has_the_order_of_sort_table(memory_limit, descending, nulls_first, tmp_path):
    rows, options = table(), {"descending": descending, "nulls_first": nulls_first}
    frame, relation = pl.DataFrame(rows), duckdb.from_arrow(rows)
    for source, whole, by in [
        (rows.to_reader(999), rows, ["float", "word"]),
        (frame.lazy(), frame, ["list", "float"]),
        (frame.lazy(), frame, [pl.col("row") % 7, "word"]),
        (relation, relation, ["float", "list"]),
    ]:
        expected = pa.table(numasort.sort_table(whole, by, **options))
        reader = numasort.sort_batches(source, by, memory_limit=memory_limit, temp_dir=tmp_path, **options)
        assert isinstance(reader, pa.RecordBatchReader)
        assert bool(open_files(tmp_path)) == bool(memory_limit)
        found = reader.read_all()
        assert found.column_names == rows.column_names and found["row"] == expected["row"]
        assert found["word"].to_pylist() == expected["word"].to_pylist()
        assert not open_files(tmp_path)


@limits
def test_a_dataset_with_a_limit(memory_limit, tmp_path):
    rows = table().drop_columns("float")
    pq.write_table(rows, tmp_path / "part", row_group_size=3000)
    dataset = ds.dataset(tmp_path / "part")
    for source, limit in [(dataset, 0), (dataset.scanner(), 5), (dataset.scanner().to_reader(), 15_000)]:
        found = numasort.sort_batches(source, "word", limit=limit, memory_limit=memory_limit).read_all()
        assert found.equals(dataset.to_table().sort_by("word").slice(0, limit), check_metadata=True)


@limits
def test_declared_order(memory_limit):
    sizes = pl.Enum(["small", "large"])
    frame = pl.DataFrame({"size": pl.Series(["large", "small"] * 9000, dtype=sizes)}).with_row_index()
    for source, is_declared in [(frame.lazy(), True), (frame.lazy(), False), (frame.to_arrow(), True)]:
        options = {"declared_order": is_declared, "memory_limit": memory_limit}
        found = pl.DataFrame(numasort.sort_batches(source, "size", **options).read_all())
        assert found.equals(numasort.sort_table(frame, "size", declared_order=is_declared))


def test_dropping_the_reader_frees_its_files(tmp_path):
    for batches_read in (0, 1):
        reader = numasort.sort_batches(table(), "word", memory_limit=100_000, temp_dir=tmp_path)
        for _ in range(batches_read):
            reader.read_next_batch()
        assert open_files(tmp_path)
        del reader
        gc.collect()
        assert not open_files(tmp_path)


def test_an_interrupt_or_a_failing_source_ends_the_sort(tmp_path, request):
    rows = table()
    # A job in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def long():
        yield from rows.to_batches()
        threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]).start()
        for _ in range(500):
            yield from rows.to_batches()

    def failing():
        yield from rows.to_batches()
        raise LookupError("the source has failed")

    for batches, error in [(long, KeyboardInterrupt), (failing, LookupError)]:
        source = pa.RecordBatchReader.from_batches(rows.schema, batches())
        with pytest.raises(error):
            numasort.sort_batches(source, "word", memory_limit=100_000, temp_dir=tmp_path)
        assert not open_files(tmp_path)


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(KeyError, match="absent"):
        numasort.sort_batches(table(), "absent")
    with pytest.raises(ValueError, match="memory_limit"):
        numasort.sort_batches(table(), "row", memory_limit="much")
    with pytest.raises(TypeError, match="list"):
        numasort.sort_batches([1], "row")
    with pytest.raises(OSError, match="absent"):
        numasort.sort_batches(table(), "row", memory_limit=1, temp_dir=tmp_path / "absent")


def test_keys_and_labels_are_those_of_sort_table():
    frame = pl.DataFrame({"k": [2, 1, 3]})
    for by in (-frame["k"], [-frame["k"]]):
        assert numasort.sort_batches(frame, by).read_all()["k"].to_pylist() == [3, 2, 1]
    with pytest.raises(TypeError, match="'wide' of Int128"):
        numasort.sort_batches(frame.with_columns(wide=pl.col("k").cast(pl.Int128)), "k")
    frame = pd.DataFrame({0: [3, 1, 2]}, index=pd.RangeIndex(10, 13, name="id"))
    assert list(numasort.sort_batches(frame, 0).read_pandas().index) == [11, 12, 10]
    assert list(numasort.sort_batches(frame, "id", descending=True).read_pandas().index) == [12, 11, 10]
