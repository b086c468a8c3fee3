"""pandas keys that Arrow cannot hold, and labels of all kinds, through every entry point.

The oracle is pandas's stable `sort_values`, and for lists `sorted`.
"""

import datetime as dt
import ipaddress
import itertools
import math
import random
import uuid
import zoneinfo
from decimal import Decimal
from fractions import Fraction
from http import HTTPStatus
from pathlib import PurePosixPath

import dask
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import numasort
import numasort.dask

BOTH = list(itertools.product([False, True], repeat=2))
ROWS = 60


def zone(hours):
    return dt.timezone(dt.timedelta(hours=hours))


OBJECTS = {
    "nanoseconds": [pd.Timestamp(3), pd.Timestamp(1), pd.Timestamp(2), dt.datetime(1970, 1, 1)],
    "nanoseconds in zones": [
        pd.Timestamp(3, tz=zone(-5)),
        pd.Timestamp(1, tz=zone(9)),
        pd.Timestamp(2, tz="UTC"),
    ],
    "timedeltas": [pd.Timedelta(3), pd.Timedelta(1), dt.timedelta(0), dt.timedelta(days=-1)],
    "long timedeltas": [dt.timedelta.max, dt.timedelta.min, dt.timedelta(microseconds=1)],
    "datetimes": [dt.datetime.max, dt.datetime.min, dt.datetime(2024, 1, 1, microsecond=1)],
    "datetimes in zones": [dt.datetime(2024, 1, 1, hour, tzinfo=zone(2 * hour)) for hour in range(4)],
    "times": [dt.time(0, 0, 0, 1), dt.time(0), dt.time(23)],
    "times in zones": [dt.time(12, tzinfo=zone(5)), dt.time(8, tzinfo=zone(0)), dt.time(7, tzinfo=zone(0))],
    "dates": [dt.date(2024, 1, 1), dt.date.min, dt.date.max],
    "periods": [pd.Period("2024-03", "M"), pd.Period("1960-01", "M")],
    "intervals": [pd.Interval(0, 2), pd.Interval(0, 1), pd.Interval(0, 1, "both")],
    "tuples": [(1, "b"), (1, "a"), (1,), (), (0, "z", 3)],
    "lists": [[1, "b"], [1, "a"], [1], []],
    "paths": [PurePosixPath(path) for path in ["a/b", "a-b", "a", "a.b/c"]],
    "addresses": [ipaddress.ip_address(address) for address in ["10.0.0.1", "9.0.0.1", "192.168.0.1"]],
    "uuids": [uuid.UUID(int=number) for number in [2**127, 1, 256]],
    "enums": [HTTPStatus.NOT_FOUND, HTTPStatus.OK],
    "unsigned": [2**63, 2**63 + 1, 2**64 - 1, 0],
    "long integers": [2**64 + 1, 2**64, -(2**70), -1, 2**63],
    "integers and floats": [2**53 + 1, float(2**53), 2**53, 0.5, -math.inf, 10**400],
    "integers and booleans": [True, 1, 0, False, 2, -1],
    "decimals": [Decimal(text) for text in ["1.10", "1.1", "-0", "0", "1E+30", "-1E-30"]],
    "wide decimals": [Decimal(text) for text in ["1E+50", "1E-50", "Infinity", "-Infinity", "0"]],
    "mixed numbers": [Decimal("0.1"), 0.1, 1, Decimal(1), -2.5],
    "fractions": [Fraction(1, 3), 1 / 3, Fraction(1, 2), 0.5],
    "numpy integers": [np.int64(2**62 + 1), np.int64(2**62), np.int64(-1)],
    "numpy floats": [np.float32(0.1), np.float32(-0.0), np.float32(0), np.float32(-3)],
    "numpy booleans": [np.True_, np.False_],
    "mixed numpy numbers": [np.uint64(2**63 + 1), np.uint64(2**63), np.int8(-1), np.int64(7), 8],
    "long doubles": [np.longdouble(1) + np.finfo(np.longdouble).eps, np.longdouble(1)],
    "numpy times": [np.datetime64(3, "ns"), np.datetime64(1, "ns")],
    "mixed numpy times": [np.datetime64(1, "s"), np.datetime64(3, "ns"), np.datetime64(1000, "ms")],
    "strings": ["b", "", "é", "a"],
    "surrogates": ["\ue000", "\udce9", "a", "a\0b", "a\0a", "\ud7ff"],
    "bytes": [b"\xff", b"", b"a\0", b"a"],
}
MISSING = [None, math.nan, pd.NA, pd.NaT, np.float32("nan"), np.datetime64("NaT", "s"), Decimal("NaN")]


def drawn(values):
    return random.Random(len(values)).choices(values, k=ROWS)


def objects(name):
    values = OBJECTS[name]
    return pd.Series(drawn(values * (20 // len(values)) + MISSING), dtype=object)


def floats_with_nan_and_na(kind):
    values = np.array(drawn([math.nan, -math.nan, 1, -1, math.inf, -math.inf, 7]), kind)
    return values, values == 7


TINY = np.finfo(np.longdouble).eps
COLUMNS = {
    **{name: objects(name) for name in OBJECTS},
    "decimals and None": pd.Series(drawn([*OBJECTS["decimals"], Decimal("NaN"), None]), dtype=object),
    "numbers and None": pd.Series(drawn([1, 0.5, -2, math.nan, None]), dtype=object),
    "only missing": pd.Series(drawn(MISSING), dtype=object),
    "Float64": pd.Series(pd.arrays.FloatingArray(*floats_with_nan_and_na("f8"))),
    "Float32": pd.Series(pd.arrays.FloatingArray(*floats_with_nan_and_na("f4"))),
    "double[pyarrow]": pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(drawn([math.nan, 1.0, None, -1.0, math.inf])))
    ),
    "longdouble": pd.Series(np.array(drawn([1 + TINY, 1, math.nan, -1]), np.longdouble)),
    "complex": pd.Series(drawn([1 + 2j, 1 + 1j, -1 + 5j, math.nan])),
    "string[python]": pd.Series(drawn([*OBJECTS["surrogates"], None]), dtype="string[python]"),
    "sparse objects": objects("paths").astype(pd.SparseDtype(object)),
    "categories of tuples": pd.Series(
        pd.Categorical.from_codes(drawn([-1, 0, 1, 2]), pd.Index([(2,), (1, "a"), ()], tupleize_cols=False))
    ),
    "zone without a name": pd.Series(pd.to_datetime(drawn([3, 1, None]), utc=True)).dt.tz_convert(
        dt.timezone(dt.timedelta(seconds=3723))
    ),
}
# Among several keys, pandas hashes the values, which fails or loses a part of them for these.
ONLY_ALONE = {"lists", "surrogates", "string[python]", "longdouble", "long doubles"}


def pandas_options(descending, nulls_first):
    return {"ascending": not descending, "na_position": "first" if nulls_first else "last"}


def assert_same(found, expected):
    """`repr` tells apart what `==` does not: zones, NaN from NA, and 1 from 1.0."""

    def exactly(frame):
        columns = [frame.iloc[:, at] for at in range(frame.shape[1])]
        values = [(str(column.dtype), repr(list(column))) for column in [*columns, frame.index]]
        return values, list(frame.columns), frame.columns.names, frame.index.names

    assert exactly(found) == exactly(expected)


@pytest.fixture(scope="module")
def cluster():
    """Its default shuffle goes through Arrow."""
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"dataframe.convert-string": False}),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
    ):
        yield


def lazy(frame):
    return dd.from_map(lambda start: frame.iloc[start : start + 20], range(0, len(frame), 20), meta=frame[:0])


def test_the_smallest_cases():
    assert numasort.argsort(pd.Series([pd.Timestamp(3), pd.Timestamp(1)], dtype=object)).tolist() == [1, 0]
    floats = pd.arrays.FloatingArray(np.array([math.nan, 1, 0, -1, math.nan]), np.arange(5) == 2)
    assert numasort.argsort(pd.Series(floats), nulls_first=True).tolist() == [2, 3, 1, 0, 4]


@pytest.mark.parametrize("name", COLUMNS)
def test_one_key(name):
    frame = COLUMNS[name].to_frame("key")
    for descending, nulls_first in BOTH:
        options = {"descending": descending, "nulls_first": nulls_first, "declared_order": True}
        expected = frame.sort_values("key", kind="stable", **pandas_options(descending, nulls_first))
        for column in [frame, frame.key, pd.Index(frame.key, tupleize_cols=False), frame.key.array]:
            assert numasort.argsort(column, **options).tolist() == expected.index.tolist(), type(column)
        assert_same(numasort.sort(frame.key, **options).to_frame(), expected)
        assert_same(numasort.sort_table(frame, "key", limit=9, **options), expected[:9])


@pytest.mark.parametrize("name", [name for name in COLUMNS if name not in ONLY_ALONE])
def test_the_first_of_two_keys(name):
    frame = pd.DataFrame({"key": COLUMNS[name], "few": drawn([1, 2, 3])})
    for descending, nulls_first in BOTH:
        expected = frame.sort_values(["key", "few"], **pandas_options(descending, nulls_first))
        found = numasort.sort_table(frame, ["key", "few"], descending=descending, nulls_first=nulls_first)
        assert found.index.tolist() == expected.index.tolist()


@pytest.mark.parametrize("name", COLUMNS)
def test_on_dask(cluster, name):
    frame = COLUMNS[name].to_frame("key")
    options = pandas_options(descending=True, nulls_first=False)
    found = numasort.dask.sort_values(lazy(frame), "key", **options)
    assert_same(found.compute(), frame.sort_values("key", kind="stable", **options))


def test_several_keys_and_an_index_of_objects_on_dask(cluster):
    frame = pd.DataFrame({"key": COLUMNS["double[pyarrow]"], "mixed": drawn([2, "a", 1])})
    frame.index = pd.Index(objects("nanoseconds"), name="time")
    found = numasort.dask.sort_values(lazy(frame), ["key", "mixed"], ascending=False)
    assert_same(found.compute(), frame.sort_values(["key", "mixed"], ascending=False))


@pytest.mark.parametrize("name", ["nanoseconds", "times in zones", "tuples", "long integers", "paths"])
def test_categories_and_levels_of_objects(name):
    column = objects(name)
    expected = column.sort_values(kind="stable").index.tolist()
    codes, values = pd.factorize(column)
    categories = pd.Categorical.from_codes(codes, values)
    assert numasort.argsort(pd.Series(categories), limit=30).tolist() == expected[:30]
    assert numasort.argsort(pd.MultiIndex([[0], values], [[0] * ROWS, codes])).tolist() == expected


@pytest.mark.parametrize(
    "values",
    [
        [1, "a"],
        [dt.date(2024, 1, 1), dt.datetime(2024, 1, 1, 12)],
        [dt.datetime(2024, 1, 1), dt.datetime(2024, 1, 1, tzinfo=dt.UTC)],
    ],
    ids=str,
)
def test_values_that_do_not_compare(values):
    for column in [values, pd.Series(values, dtype=object)]:
        with pytest.raises(TypeError, match="not supported between|compare"):
            numasort.argsort(column)


@pytest.mark.parametrize(
    "values",
    [
        [[2, 1], [1, 2], [1, 1], []],
        [[2.0], [None], [1.0], [0.0]],
        [["b", None], ["b", "a"], None, ["a"]],
        [{"a": 2, "b": "x"}, {"a": 1, "b": None}, {"a": 1, "b": "y"}],
        [[{"a": [2]}], [{"a": [1, 3]}], [{"a": [1]}]],
    ],
    ids=str,
)
def test_objects_from_arrows_lists_and_structs(values):
    table = pa.table({"same": [0] * len(values), "key": values})
    expected = numasort.argsort(table["key"]).tolist()
    assert expected != sorted(expected)
    for column in [table.to_pandas()["key"], pd.Series(values)]:
        assert numasort.argsort(column).tolist() == expected
        frame = pd.DataFrame({"same": 0, "key": column})
        assert numasort.sort_table(frame, ["same", "key"]).index.tolist() == expected


def test_arrays_of_no_dimensions():
    column = pd.Series([None, None], dtype=object)
    column.array[0], column.array[1] = np.array(2, object), np.array(1, object)
    assert numasort.argsort(column).tolist() == [1, 0]


def test_text_among_bytes():
    assert numasort.argsort(pd.Series(["c", b"b", "a"])).tolist() == [2, 1, 0]


@pytest.mark.parametrize("name", OBJECTS)
def test_lists_and_numpy_objects(name):
    column = objects(name)
    present = np.flatnonzero(column.notna()).tolist()
    missing = np.flatnonzero(column.isna()).tolist()
    items = column.tolist()
    for descending, nulls_first in BOTH:
        ordered = sorted(present, key=items.__getitem__, reverse=descending)
        expected = missing + ordered if nulls_first else ordered + missing
        for x in [items, tuple(items), column.to_numpy()]:
            assert numasort.argsort(x, descending=descending, nulls_first=nulls_first).tolist() == expected
    assert repr(numasort.sort(OBJECTS[name], limit=3)) == repr(sorted(OBJECTS[name])[:3])


def labelled_frames():
    plain = pd.DataFrame({"g": drawn(range(30)), "h": drawn(list("xyz")), "v": drawn(range(7))})
    grouped = plain.groupby("g").agg({"v": ["sum", "max"]})
    tuples = plain.set_axis(pd.Index([("a", 1), "a", 1], tupleize_cols=False), axis="columns")
    return {
        "index name": (plain.set_index("g"), "g"),
        "level and column": (plain.set_index(["h", "g"]), ["v", "g"]),
        "levels named by numbers": (plain.set_index(["h", "g"]).rename_axis(index=[1, 0]), 0),
        "level named by a tuple": (plain.set_index("g").rename_axis(index=[("g", 1)]), ("g", 1)),
        "tuple": (grouped, ("v", "sum")),
        "tuples": (grouped, [("v", "max"), ("v", "sum")]),
        "tuple and level": (grouped, [("v", "max"), "g"]),
        "start of a tuple": (grouped.reset_index(), "g"),
        "tuple in a flat index": (tuples.drop(columns=1), ("a", 1)),
        "tuple in a list": (tuples, [("a", 1)]),
        "numbers": (plain.set_axis([2, 1, 0], axis="columns"), [np.int64(0), 2]),
        "other labels recur": (plain.assign(h=0).set_axis(["g", "v", "v"], axis="columns"), "g"),
    }


LABELLED = labelled_frames()


@pytest.mark.parametrize("name", LABELLED)
def test_labels(name):
    frame, by = LABELLED[name]
    expected = frame.sort_values(by, ascending=False, kind="stable")
    assert_same(numasort.sort_table(frame, by, descending=True), expected)


@pytest.mark.parametrize("name", LABELLED)
def test_labels_on_dask(cluster, name):
    frame, by = LABELLED[name]
    for ignore_index in [False, True]:
        found = numasort.dask.sort_values(
            lazy(frame), by, ascending=False, ignore_index=ignore_index
        ).compute()
        expected = frame.sort_values(by, ascending=False, kind="stable")
        if ignore_index:
            found, expected = found.reset_index(drop=True), expected.reset_index(drop=True)
        assert_same(found, expected)


def test_a_partition_with_other_columns_than_its_frame(cluster):
    frame = pd.DataFrame({"a": [2, 1], "b": [3, 4]})
    swapped = dd.from_map(lambda _: frame[["b", "a"]], [0], meta=frame[:0], enforce_metadata=False)
    with pytest.raises(ValueError, match="a partition has the columns"):
        numasort.dask.sort_values(swapped, "a")


def test_a_tuple_of_labels_is_several_keys():
    frame, _ = LABELLED["tuple in a list"]
    assert_same(numasort.sort_table(frame, ("a", 1)), frame.sort_values(["a", 1]))


def test_a_column_goes_before_a_level_of_its_name():
    frame = pd.DataFrame({"g": [2, 1]}, pd.Index([1, 2], name="g"))
    assert numasort.sort_table(frame, "g").g.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("by", "error", "message"),
    [
        ("v", KeyError, "several columns 'v'"),
        ("absent", KeyError, "no column 'absent'"),
        (None, KeyError, "no column None"),
        (pd.col("g"), TypeError, "expression"),
        ([pd.col("g")], TypeError, "expression"),
    ],
    ids=str,
)
def test_labels_that_name_no_key(by, error, message):
    frame, _ = LABELLED["start of a tuple"]
    with pytest.raises(error, match=message):
        numasort.sort_table(frame, by)
    with pytest.raises(error, match=message):
        numasort.dask.sort_values(lazy(frame), by)


def test_moments_in_a_repeated_hour():
    zone = zoneinfo.ZoneInfo("America/New_York")
    moments = [
        dt.datetime(2020, 11, 1, 1, 30, fold=1, tzinfo=zone),
        None,
        dt.datetime(2020, 11, 1, 1, 45, tzinfo=zone),
    ]
    frame = pd.DataFrame({"at": pd.Series(moments, dtype=object), "same": 0})
    for by in (["at"], ["same", "at"]):
        assert list(numasort.sort_table(frame, by).index) == list(frame.sort_values(by, kind="stable").index)


def test_a_label_that_has_items():
    frame = pd.DataFrame({frozenset("a"): [2, 1], "a": [1, 2]})
    assert list(numasort.sort_table(frame, frozenset("a")).index) == [1, 0]
