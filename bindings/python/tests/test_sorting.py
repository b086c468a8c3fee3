import itertools
import os
import random
import signal
import sys
import threading
import time

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import numasort


def words(count, nulls=False):
    rng = random.Random(count)
    stems = ["", "a\0", "é", "\U0001f600", "\uffff", "a prefix too long for a view "]
    return [
        None if nulls and rng.random() < 0.1 else rng.choice(stems) + str(rng.randrange(count // 5 + 1))
        for _ in range(count)
    ]


@pytest.mark.parametrize("count", [0, 1, 500, 50_000])
@pytest.mark.parametrize("descending", [False, True])
def test_lists_and_numpy(count, descending):
    text = words(count)
    raw = [word.encode() for word in text]
    expected = sorted(range(count), key=text.__getitem__, reverse=descending)
    arrays = [np.array(text, dtype=dtype) for dtype in (str, object, np.dtypes.StringDType())]
    for x in [text, tuple(raw), *arrays, np.repeat(np.array(raw, dtype=bytes), 2)[::2]]:
        assert numasort.argsort(x, descending=descending).tolist() == expected
        found = numasort.sort(x, descending=descending, limit=7)
        assert type(found) is type(x) and list(found) == [x[at] for at in expected[:7]]


def test_lone_surrogates():
    names = ["\ue000", "\udce9", "a", "\ud7ff"]
    assert numasort.sort(names) == sorted(names)


TYPES = [pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()]


@pytest.mark.parametrize(
    "kind", [*TYPES, pa.binary(2), pa.dictionary(pa.int32(), pa.string(), ordered=True)], ids=str
)
@pytest.mark.parametrize("count", [0, 300, 40_000])
def test_against_pyarrow(kind, count):
    values = [
        word and (word.encode() + b"..")[:2] if kind == pa.binary(2) else word
        for word in words(count + 2, nulls=True)
    ]
    array, plain = pa.array(values, kind)[2:], pa.array(values[2:], pa.binary())
    chunked = pa.chunked_array([array[: count // 3], array[:0], array[count // 3 :]])
    for x, descending, nulls_first, limit in itertools.product(
        [array, chunked], [False, True], [False, True], [None, 20]
    ):
        expected = pc.array_sort_indices(
            plain,
            order="descending" if descending else "ascending",
            null_placement="at_start" if nulls_first else "at_end",
        )[:limit]
        options = {"descending": descending, "nulls_first": nulls_first, "limit": limit}
        assert np.array_equal(numasort.argsort(x, **options), expected)
        found = numasort.sort(x, **options)
        found.validate(full=True)
        assert type(found) is type(x) and found.type == kind
        assert found.cast(pa.binary()).to_pylist() == plain.take(expected).to_pylist()


def test_arrow_data_is_not_copied():
    views = pa.array(words(1000), pa.string_view())
    assert numasort.sort(views).buffers()[2].address == views.buffers()[2].address


def test_each_library_gets_its_own_kind_back():
    values = words(1000, nulls=True)
    expected = sorted(word for word in values if word is not None) + [None] * values.count(None)
    for dtype in (pl.String, pl.Categorical):
        found = numasort.sort(pl.Series("name", values, dtype))
        assert (found.name, found.dtype, found.to_list()) == ("name", dtype, expected)
    for dtype in ("str", object):
        series = pd.Series(values, index=range(5, 1005), name="name", dtype=dtype)
        pd.testing.assert_series_equal(numasort.sort(series), series.sort_values(kind="stable"))
    assert numasort.sort(pd.Index(["b", "a"])).tolist() == ["a", "b"]
    assert numasort.sort(pd.Series([], dtype=object)).empty
    relation = duckdb.from_arrow(pa.table({"name": values}))
    assert [row[0] for row in numasort.sort(relation).fetchall()] == expected
    order = numasort.argsort(relation)
    assert pa.array(values).take(order).to_pylist() == pl.Series(values).gather(order).to_list() == expected


def test_tables():
    rng = np.random.default_rng(0)
    table = pa.table(
        {"row": range(70_000), "name": words(70_000, nulls=True), "number": rng.integers(4, size=70_000)}
    )
    expected = table.sort_by([("number", "descending"), ("name", "ascending")])["row"].to_pylist()
    for x in [
        table,
        table.to_batches()[0],
        table.to_reader(),
        table.to_pandas(),
        pl.from_arrow(table),
        duckdb.from_arrow(table),
    ]:
        found = numasort.sort_table(x, ["number", "name"], descending=[True, False])
        assert type(found) is type(x) and pa.table(found)["row"].to_pylist() == expected
    frame = pd.DataFrame(
        {0: pd.Categorical(["a", None, "b"] * 2, ["b", "a"]), 1: [0.0, 1, np.nan, -0.0, 0, 2]}
    )
    pd.testing.assert_frame_equal(numasort.sort_table(frame, [0, 1]), frame.sort_values([0, 1]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: numasort.sort(["a", b"b"]), TypeError, "item 1 is bytes"),
        (lambda: numasort.sort([None, 1, "a"]), TypeError, "item 2 is str"),
        (lambda: numasort.sort("text"), TypeError, "cannot sort str"),
        (lambda: numasort.sort(np.array([1j])), TypeError, "complex128"),
        (lambda: numasort.sort(pa.table({"a": [1], "b": [2]})), TypeError, "sort_table"),
        (lambda: numasort.sort([], threads=0), ValueError, "threads"),
        (lambda: numasort.sort([], limit=-1), ValueError, "limit"),
        (lambda: numasort.sort_table(pa.table({"a": [1]}), "b"), KeyError, "no column 'b'"),
        (lambda: numasort.sort_table(pa.table({"a": [1]}), "a", descending=[]), ValueError, "directions"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_gil_is_free():
    text = words(100_000)
    may_run = threading.Event()
    has_run = threading.Event()
    thread = threading.Thread(target=lambda: may_run.wait() and has_run.set())
    # The runtime starts here, so that the loop does nothing but sort.
    numasort.argsort(text)
    usual_interval = sys.getswitchinterval()
    # Python will not take the GIL from this thread, so the other runs only if a sort gives it up.
    sys.setswitchinterval(3600)
    try:
        thread.start()
        may_run.set()
        # The other thread may miss any one sort, so sorts go on until it has run.
        deadline = time.monotonic() + 120
        while not has_run.is_set():
            assert time.monotonic() < deadline
            numasort.argsort(text)
    finally:
        sys.setswitchinterval(usual_interval)
        thread.join()


def test_a_signal_handler_that_raises_stops_the_sort():
    # The same chunk many times over: a sort that would take far longer than it gets.
    column = pa.chunked_array([pa.array(words(500_000))] * 20)
    # With one thread the caller sorts, and the signal comes by processor time. So no schedule matters.
    started = time.thread_time()
    numasort.argsort(column, threads=1)
    whole = time.thread_time() - started
    usual_handler = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            started = time.thread_time()
            signal.setitimer(signal.ITIMER_PROF, whole / 10)
            numasort.argsort(column, threads=1)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, usual_handler)
    assert time.thread_time() - started < whole * 0.8


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_sorts():
    text = words(100_000)
    expected = numasort.sort(text, threads=2)
    child = os.fork()
    if child == 0:
        signal.alarm(60)
        os._exit(int(numasort.sort(text, threads=2) != expected or len(os.listdir("/proc/self/task")) < 3))
    assert os.waitpid(child, 0)[1] == 0
