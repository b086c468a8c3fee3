"""The sorts of values, `lexsort` and `unique`. The oracles are NumPy, and the rows that `argsort` names."""

import itertools
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import numasort

INTEGERS = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]
FLOATS = ["f2", "f4", "f8"]
TIMES = ["M8[ns]", "m8[s]"]
ORDERS = [
    {"descending": down, "nulls_first": first} for down, first in itertools.product([False, True], repeat=2)
]


def arrays(dtype, count):
    """Any bits, few values, and for floats each mixture of zeros and NaNs."""
    rng, dtype = np.random.default_rng(count), np.dtype(dtype)
    spread = rng.integers(0, 2 if dtype.kind == "b" else 256, count * dtype.itemsize, np.uint8).view(dtype)
    yield spread
    yield rng.integers(0, 5, count).astype(dtype)
    specials = {
        "f": [[0.0, np.nan], [-0.0, -np.nan], [0.0, -0.0], [np.nan, -np.nan, np.inf, -np.inf]],
        "M": [["NaT"]],
        "m": [["NaT"]],
    }
    for special in specials.get(dtype.kind, []):
        plain = (rng.normal(size=count) * 999).astype(dtype if dtype.kind == "f" else int).astype(dtype)
        yield np.where(
            (rng.random(count) < 0.2) | (plain.view(f"u{dtype.itemsize}") << 1 == 0),
            rng.choice(np.array(special, dtype), count),
            plain,
        )


def same(found, expected):
    return found.dtype == expected.dtype and found.tobytes() == expected.tobytes()


@pytest.mark.parametrize("dtype", INTEGERS + FLOATS + TIMES)
@pytest.mark.parametrize("count", [0, 1, 700, 140_000])
def test_numpy_bit_for_bit(dtype, count):
    for x in arrays(dtype, count):
        given = x.copy()
        assert same(numasort.sort(x), x[np.argsort(x, kind="stable")])
        for order in ORDERS:
            expected, changed = x[numasort.argsort(x, **order)], x.copy()
            assert numasort.sort_in_place(changed, **order) is None and same(changed, expected)
            assert same(numasort.sort(x, **order), expected)
            assert same(numasort.sort(x, limit=count // 7, **order), expected[: count // 7])
        assert same(x, given)


@pytest.mark.parametrize("dtype", INTEGERS[1:] + FLOATS[1:])
@pytest.mark.parametrize("count", [0, 700, 70_000])
def test_other_libraries_bit_for_bit(dtype, count):
    for x, order in itertools.product(arrays(dtype, count), ORDERS):
        column = pa.array(x, mask=np.arange(count) % 9 == 4)
        for given in (column, pa.chunked_array([column[:5], column[5:]]), pl.Series("x", column)):
            expected, found = column.take(numasort.argsort(given, **order)), numasort.sort(given, **order)
            assert type(found) is type(given)
            found = pa.chunked_array(found if type(found) is not type(column) else [found]).combine_chunks()
            assert found.is_null().equals(expected.is_null())
            assert same(found.drop_null().to_numpy(), expected.drop_null().to_numpy())
        series = pd.Series(x, np.arange(count) * 2, name="x")
        series.attrs["unit"] = "m"
        for limit in (None, count // 3):
            expected = series.take(numasort.argsort(series, limit=limit, **order))
            found = numasort.sort(series, limit=limit, **order)
            assert same(found.to_numpy(), expected.to_numpy()) and found.index.equals(expected.index)
            assert (found.name, found.attrs) == ("x", {"unit": "m"})
        index = numasort.sort(pd.Index(series), **order)
        assert index.name == "x" and same(index.to_numpy(), x[numasort.argsort(series, **order)])


def test_unusual_layouts(tmp_path):
    values = np.random.default_rng(1).normal(size=999)
    whole = np.repeat(values, 2)
    unaligned = np.zeros(8 * len(values) + 1, np.uint8)[1:].view("f8")
    mapped = np.memmap(tmp_path / "numbers", "f8", "w+", shape=values.shape)
    for x in (whole[::2], values.copy()[::-1], values.astype(">f8"), unaligned, mapped):
        x[...] = values
        found = numasort.sort(x)
        assert type(found) is type(x) and found.dtype == x.dtype and (found == np.sort(values)).all()
        assert all(type(numasort.sort(x, limit=limit)) is type(x) for limit in (0, 3))
        numasort.sort_in_place(x)
        assert (x == np.sort(values)).all()
    assert (whole[1::2] == values).all()
    words = np.array(["pear", "fig"])
    numasort.sort_in_place(words)
    assert words.tolist() == ["fig", "pear"]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: numasort.sort_in_place(np.frombuffer(b"ba", np.uint8)), ValueError, "read-only"),
        (lambda: numasort.sort_in_place([2, 1]), TypeError, "list"),
        (lambda: numasort.sort_in_place(np.ma.array([2, 1])), TypeError, "MaskedArray"),
        (lambda: numasort.sort_in_place(np.zeros((2, 2))), TypeError, "2-dimensional"),
        (lambda: numasort.sort_in_place(np.zeros(2, complex)), TypeError, "complex"),
        (lambda: numasort.sort_in_place(np.ndarray(3, "i4", bytearray(9), 0, 2)), ValueError, "overlap"),
        (lambda: numasort.lexsort([[1, 2], [1]]), ValueError, "differ in length"),
        (lambda: numasort.lexsort([]), ValueError, "one or more columns"),
        (lambda: numasort.lexsort(np.array([3, 1])), TypeError, "one or more columns"),
        (lambda: numasort.lexsort(pa.table({"a": [1]})), TypeError, "table"),
        (lambda: numasort.unique(pa.table({"a": [1]})), TypeError, "table"),
        (lambda: numasort.unique([1, "a"]), TypeError, "cannot compare"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_in_place_takes_no_copy():
    script = """
import numasort, numpy, resource
x = numpy.random.default_rng(1).random(20_000_000)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
numasort.sort_in_place(x, threads=2)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / x.nbytes)"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) < 0.2


def test_an_interrupted_sort_in_place_keeps_all_values():
    x = np.random.default_rng(1).random(20_000_000)
    expected, started = x.copy(), time.thread_time()
    numasort.sort_in_place(expected, threads=1)
    usual_handler = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_PROF, (time.thread_time() - started) / 4)
            numasort.sort_in_place(x, threads=1)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, usual_handler)
    assert not same(x, expected) and same(np.sort(x), expected)


@pytest.mark.parametrize("count", [0, 300, 70_000])
def test_lexsort_is_numpys(count):
    rng = np.random.default_rng(count)
    small = rng.integers(0, 4, (3, count))
    floats = rng.choice([0.0, -0.0, np.nan, 1.5, -np.inf], count)
    times = rng.choice(np.array(["NaT", "2026-01-01", "1900-01-01"], "M8[D]"), count)
    words = rng.choice(["", "é", "a", "a longer word"], count)
    assert (numasort.lexsort(small) == np.lexsort(small)).all()
    expected = np.lexsort([small[0], floats, times, words])
    for kind in (np.asarray, np.ndarray.tolist, pa.array, pl.Series, pd.Series):
        assert (numasort.lexsort(map(kind, [small[0], floats, times, words])) == expected).all(), kind
    found = numasort.lexsort([floats, small[0]], descending=[False, True], limit=9)
    assert (found == np.lexsort([floats, -small[0]])[:9]).all()


@pytest.mark.parametrize("dtype", [*INTEGERS, *FLOATS, *TIMES, ">i4", "U3", "S3"])
@pytest.mark.parametrize("count", [0, 700, 140_000])
def test_unique_is_numpys(dtype, count):
    strings = [np.random.default_rng(1).integers(0, 999, count).astype(dtype)] if dtype[0] in "US" else []
    for x in strings or arrays(dtype, count):
        _, firsts, inverse, counts = np.unique(x, return_index=True, return_inverse=True, return_counts=True)
        found = numasort.unique(x, return_inverse=True, return_counts=True)
        assert all(map(same, found, (x[firsts], inverse, counts)))
        assert all(map(same, numasort.unique(x, return_counts=True), (x[firsts], counts)))
        assert same(numasort.unique(x), x[firsts])


@pytest.mark.parametrize(
    "distinct", [["", "a", "é"], [b"", b"\0"], [-1, 7], [-(2**70), 0.5, 2**70], ["\udce9"]]
)
def test_unique_in_each_library(distinct):
    expected = [*distinct, None]
    inverse = np.random.default_rng(1).permutation(np.arange(60) % len(expected))
    items = [expected[at] for at in inverse]
    columns = [items, tuple(items), np.array(items, object), pd.Series(items, dtype=object)]
    if distinct[0] in ("", b"", -1):
        columns += [pa.array(items), pa.chunked_array([items[:30], items[30:]]), pl.Series(items)]
    for x in columns:
        values, found, counts = numasort.unique(x, return_inverse=True, return_counts=True)
        assert type(values) is type(x)
        assert (values.to_pylist() if hasattr(values, "to_pylist") else list(values)) == expected
        assert (found == inverse).all() and (counts == np.bincount(inverse)).all()


def test_polars_keys_keep_their_own_order():
    nested, floats = pl.Series([[1], [None]]), pl.Series([1.0, np.nan, 2.0])
    assert numasort.unique(nested).to_list() == nested.sort().to_list()
    assert numasort.lexsort([nested]).tolist() == nested.arg_sort().to_list()
    assert numasort.lexsort([floats], descending=True).tolist() == floats.arg_sort(descending=True).to_list()


def test_the_released_native_argsort_still_works():
    buffer = np.array([2, -1, 7], np.int32).view(np.uint8)
    order = numasort._native.Runtime(1).argsort_numbers(buffer, "Int32", (0, True, False), 2)
    assert np.asarray(order).tolist() == [2, 0]


def test_any_byte_but_zero_is_one_true():
    flags = np.array([2, 0, 1, 255], "u1").view("?")
    for more in [{}, {"return_inverse": True}]:
        values, *_, counts = numasort.unique(flags, return_counts=True, **more)
        assert (values.tolist(), counts.tolist()) == ([False, True], [1, 3])
    assert numasort.sort(pd.Series(flags)).index.tolist() == [1, 0, 2, 3]


def test_unique_of_a_byte_swapped_series():
    assert numasort.unique(pd.Series(np.array([3, 1, 3], ">i8"))).tolist() == [1, 3]


def test_arguments_are_checked_as_for_other_columns():
    numbers = np.array([3, 1, 2])
    assert numasort.sort(numbers, limit=True).tolist() == [1]
    with pytest.raises(TypeError):
        numasort.sort(numbers, limit=0.0)
    with pytest.raises(ValueError, match="thread"):
        numasort.sort(numbers, limit=0, threads=0)
