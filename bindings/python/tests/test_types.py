"""All types of each library, as keys and as payload. The oracle is the library's own stable sort."""

import datetime as dt
import decimal
import itertools
import math
import random
import struct

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import numasort

BOTH = list(itertools.product([False, True], repeat=2))
MINUS_NAN = struct.unpack("<d", b"\0\0\0\0\0\0\xf8\xff")[0]
FLOATS = [0.0, -0.0, 1.5, -1.5, math.inf, -math.inf, math.nan, MINUS_NAN]
TEXTS = ["", "a", "B", "a\0", "é", "a text too long for a view"]
DECIMALS = [decimal.Decimal(text) for text in ["-99.99", "0", "0.01", "12.50"]]
STRUCTS = [{"a": a, "b": b} for a in [None, -0.0, 0.0, MINUS_NAN] for b in [None, "x", "y"]]
LISTS = [[], [None], [1], [1, None], [1, 2], [2]]


def drawn(values, rows=200):
    return random.Random(rows).choices([*values, None], k=rows)


class Unregistered(pa.ExtensionType):
    def __init__(self):
        super().__init__(pa.int16(), "numasort.test")

    def __arrow_ext_serialize__(self):
        return b""

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, serialized):
        return cls()


SIGNED = [
    pa.int8(),
    pa.int16(),
    pa.int32(),
    pa.int64(),
    pa.date32(),
    pa.timestamp("ns", "UTC"),
    pa.duration("s"),
]
ARROW_KEYS = [
    *[(kind, [-128, -1, 0, 127]) for kind in SIGNED],
    *[
        (kind, [0, 1, 255])
        for kind in [pa.uint8(), pa.uint16(), pa.uint32(), pa.time32("s"), pa.time64("us")]
    ],
    (pa.uint64(), [0, 2**63, 2**64 - 1]),
    (pa.bool_(), [False, True]),
    (pa.null(), []),
    *[(kind, FLOATS) for kind in [pa.float32(), pa.float64()]],
    (pa.decimal128(9, 2), DECIMALS),
    (pa.decimal256(70, 0), [decimal.Decimal(value) for value in [-(10**69), -1, 0, 2**64, 10**69]]),
    *[(kind, TEXTS) for kind in [pa.string(), pa.large_string(), pa.binary(), pa.large_binary()]],
    (pa.binary(2), [b"a\0", b"\xff\0", b"ab"]),
    (pa.struct({"a": pa.float64(), "b": pa.string()}), STRUCTS),
]
# Types that pyarrow does not sort.
ARROW_PAYLOADS = [
    (pa.decimal32(9, 2), DECIMALS),
    (pa.decimal64(9, 2), DECIMALS),
    (pa.string_view(), TEXTS),
    (pa.dictionary(pa.int8(), pa.string(), ordered=True), TEXTS),
    (pa.list_(pa.int8()), LISTS),
    (pa.large_list_view(pa.int8()), LISTS),
    (pa.list_(pa.string_view(), 1), [[text] for text in TEXTS]),
    (pa.map_(pa.string(), pa.int8()), [[], [("a", 1), ("b", None)]]),
    (pa.month_day_nano_interval(), [(1, 2, 3), (-1, 0, 5)]),
    (pa.run_end_encoded(pa.int32(), pa.string()), TEXTS),
    (pa.uuid(), [bytes(16), b"x" * 16]),
    (pa.json_(), ["1", "{}"]),
    (Unregistered(), [1, 2]),
]


def chunked(kind, values, rows=200):
    values = drawn(values, rows)
    return pa.chunked_array(
        [pa.array(values[:70], kind)[3:], pa.array([], kind), pa.array(values[67:], kind)]
    )


@pytest.mark.parametrize(("kind", "values"), ARROW_KEYS, ids=lambda value: str(value)[:20])
def test_pyarrow_keys(kind, values):
    table = pa.table({"key": chunked(kind, values), "few": drawn([1, 2]), "row": range(200)})
    for descending, nulls_first in BOTH:
        key = ("key", "descending" if descending else "ascending", "at_start" if nulls_first else "at_end")
        expected = table.sort_by([key, ("few", "ascending", "at_start")])
        found = numasort.sort_table(
            table, ["key", "few"], descending=[descending, False], nulls_first=[nulls_first, True]
        )
        assert found["row"].equals(expected["row"]) and found.schema == table.schema
        order = numasort.argsort(table["key"], descending=descending, nulls_first=nulls_first)
        assert order.tolist() == table.sort_by([key])["row"].to_pylist()


@pytest.mark.parametrize("rows", [200, 40_000])
def test_pyarrow_payloads(rows):
    columns = {str(at): chunked(*column, rows) for at, column in enumerate(ARROW_KEYS + ARROW_PAYLOADS)}
    keys = random.Random(0).sample(range(rows), rows)
    table = pa.table({"key": keys, **columns}, metadata={"note": "kept"})
    found = numasort.sort_table(table, "key")
    found.validate(full=True)
    assert found.schema.equals(table.schema, check_metadata=True)
    order = np.argsort(keys)[:: rows // 200].tolist()
    for name, column in columns.items():
        assert repr(found[name].to_pylist()[:: rows // 200]) == repr([column[row].as_py() for row in order])


def test_pyarrow_columns_keep_their_types():
    for kind, values in ARROW_PAYLOADS:
        column = chunked(kind, values)
        assert numasort.sort(column).type == numasort.sort(column.chunk(2)).type == kind
    assert numasort.sort(pa.array([{"a": "z"}, {"a": "y"}])).to_pylist() == [{"a": "y"}, {"a": "z"}]
    halves = [[f"{letter}{number}" for number in range(100)] * 3 for letter in "ba"]
    narrow = pa.chunked_array(halves, pa.dictionary(pa.int8(), pa.string()))
    found = numasort.sort(narrow)
    found.validate(full=True)
    assert found.type == narrow.type and found.to_pylist() == sorted(halves[0] + halves[1])
    views = pa.table(pl.DataFrame({"k": ["b", "a"], "v": ["x" * 20, "y"]}))
    assert numasort.sort_table(views, "k")["v"].to_pylist() == ["y", "x" * 20]


POLARS = [
    *[
        (dtype, [-128, -1, 0, 127])
        for dtype in [pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Date, pl.Datetime("ms"), pl.Duration]
    ],
    *[(dtype, [0, 1, 255]) for dtype in [pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64, pl.Time]],
    (pl.Int128, [-(2**127), -(2**64), -1, 0, 2**63, 2**64, 2**127 - 1]),
    (pl.UInt128, [0, 2**64 - 1, 2**64, 2**128 - 1]),
    *[(dtype, FLOATS) for dtype in [pl.Float16, pl.Float32, pl.Float64]],
    *[(dtype, TEXTS) for dtype in [pl.String, pl.Categorical, pl.Enum(TEXTS[::-1])]],
    (pl.Binary, [b"", b"\xff"]),
    (pl.Boolean, [False, True]),
    (pl.Null, []),
    (pl.Decimal(20, 2), DECIMALS),
    (pl.List(pl.Int8), LISTS),
    (pl.List(pl.Int128), LISTS),
    (pl.List(pl.Null), [[], [None]]),
    (pl.Array(pl.Float64, 1), [[value] for value in FLOATS]),
    (pl.Struct({"a": pl.Float64, "b": pl.String}), STRUCTS),
]


@pytest.mark.parametrize(("dtype", "values"), POLARS, ids=lambda value: str(value)[:20])
def test_polars(dtype, values):
    frame = pl.DataFrame({"key": pl.Series(drawn(values), dtype=dtype), "row": range(200)})
    for descending, nulls_first in BOTH:
        options = {"descending": descending, "nulls_first": nulls_first, "declared_order": True}
        expected = frame.sort(["key", "row"], descending=[descending, False], nulls_last=not nulls_first)
        assert numasort.sort_table(frame, "key", **options).equals(expected)
        found = numasort.sort(frame["key"], **options)
        assert found.dtype == frame["key"].dtype and repr(found.to_list()) == repr(expected["key"].to_list())


BACKWARDS = pl.Enum(["z", "m", "a"])
# For an element type: a type that holds it, and how to make a value from two elements.
POLARS_NESTINGS = {
    "list": (pl.List, lambda x, y: [x, y] if y else [x]),
    "array": (lambda kind: pl.Array(kind, 2), lambda x, y: [x, y]),
    "struct": (lambda kind: pl.Struct({"x": kind, "y": pl.String}), lambda x, y: {"x": x, "y": y}),
    "after a categorical": (
        lambda kind: pl.Struct({"x": pl.Categorical, "y": kind}),
        lambda x, y: {"x": x, "y": y},
    ),
    "beside 128 bits": (
        lambda kind: pl.Struct({"x": kind, "y": pl.Int128}),
        lambda x, y: {"x": x, "y": y and ord(y)},
    ),
    "deep": (
        lambda kind: pl.List(pl.Struct({"x": pl.List(kind)})),
        lambda x, y: [{"x": [x]}, y and {"x": [y]}],
    ),
    "map": (lambda kind: pl.Map(kind, pl.Int128), lambda x, y: {x: y and ord(y)} if x else {}),
}


@pytest.mark.parametrize("declared_order", [False, True])
@pytest.mark.parametrize("nesting", POLARS_NESTINGS)
def test_polars_enums_inside_other_types(nesting, declared_order):
    nest, make = POLARS_NESTINGS[nesting]
    values = drawn([make(x, y) for x, y in itertools.product(["m", "z", "a", None], repeat=2)])
    frame = pl.DataFrame({"key": pl.Series(values, dtype=nest(BACKWARDS)), "row": range(200)})
    oracle = frame if declared_order else frame.with_columns(key=pl.Series(values, dtype=nest(pl.String)))
    for descending, nulls_first in BOTH:
        options = {"descending": descending, "nulls_first": nulls_first, "declared_order": declared_order}
        rows = oracle.sort(["key", "row"], descending=[descending, False], nulls_last=not nulls_first)["row"]
        assert numasort.argsort(frame["key"], **options).tolist() == rows.to_list()
        assert numasort.sort(frame["key"], **options).to_list() == frame["key"][rows].to_list()
        assert numasort.sort_table(frame, "key", **options)["row"].equals(rows)


@pytest.mark.parametrize(
    "storage", [pl.Series(["a", "z"], dtype=BACKWARDS), pl.Series([2, 1], dtype=pl.Int128)]
)
def test_polars_extensions(storage):
    column = storage.ext.to(pl.Extension("numasort.test", storage.dtype))
    assert numasort.argsort(column, declared_order=True).tolist() == column.arg_sort().to_list() == [1, 0]


@pytest.mark.parametrize(
    "by",
    [
        pl.col("a"),
        -pl.col("a"),
        pl.col("a", "b"),
        pl.selectors.string(),
        ["b", pl.col("a") % 2, "a"],
        (pl.col("a") % 2, pl.col("a")),
    ],
    ids=str,
)
def test_polars_expressions(by):
    frame = pl.DataFrame({"a": drawn(range(9)), "b": drawn(TEXTS)[::-1], "row": range(200)})
    expected = frame.sort(by, descending=True, nulls_last=True, maintain_order=True)
    assert numasort.sort_table(frame, by, descending=True).equals(expected)


def test_expressions_that_are_no_keys():
    frame = pl.DataFrame({"a": [2, 1]})
    with pytest.raises(ValueError, match="a value for each row"):
        numasort.sort_table(frame, pl.col("a").max())
    table = frame.to_arrow()
    for rows, by in [
        (table, pl.col("a")),
        (table, pc.field("a")),
        (frame, pc.field("a")),
        (frame.to_pandas(), pl.col("a")),
        (duckdb.from_arrow(table), duckdb.ColumnExpression("a")),
    ]:
        with pytest.raises(TypeError, match="give the name of a column"):
            numasort.sort_table(rows, by)


def test_a_nan_that_polars_computes_comes_last():
    keys = pl.Series([2.0, 0.0, 1.0]) / pl.Series([1.0, 0.0, 1.0])
    assert repr(numasort.sort(keys).to_list()) == "[1.0, 2.0, nan]"


PANDAS = [
    *[
        (dtype, [0, 1, 127])
        for dtype in ["Int8", "UInt64", "float32", "Float64", "int64[pyarrow]", "Sparse[float]", object]
    ],
    *[(dtype, FLOATS) for dtype in ["float64", "Float64"]],
    *[(dtype, ["", "a", "B", "é"]) for dtype in ["str", "string[python]", object, "category"]],
    (pd.CategoricalDtype(["z", "a", "m"], ordered=True), ["a", "m", "z"]),
    ("boolean", [False, True]),
    *[
        (dtype, ["2024-03-01", "1960-01-01"])
        for dtype in ["datetime64[s]", "datetime64[ns, UTC]", "period[D]"]
    ],
    ("timedelta64[ms]", [-5, 7]),
    ("interval[float64]", [pd.Interval(0.0, 2.0), pd.Interval(0.0, 1.0)]),
    (object, [dt.date(2024, 1, 1), dt.date(1, 1, 1)]),
    (object, DECIMALS),
]


@pytest.mark.parametrize(("dtype", "values"), PANDAS, ids=lambda value: str(value)[:20])
def test_pandas(dtype, values):
    frame = pd.DataFrame({"key": pd.Series(drawn(values), dtype=dtype), "row": range(200)})
    for descending, nulls_first in BOTH:
        position = "first" if nulls_first else "last"
        expected = frame.sort_values("key", ascending=not descending, na_position=position, kind="stable")
        found = numasort.sort_table(
            frame, frame.columns, descending=[descending, False], nulls_first=nulls_first
        )
        pd.testing.assert_frame_equal(found, expected)
        found = numasort.sort(frame.key, descending=descending, nulls_first=nulls_first, declared_order=True)
        pd.testing.assert_series_equal(found, expected.key)


def test_categories_go_by_value_unless_their_order_is_asked_for():
    columns = [
        pl.Series(["a", "z"], dtype=pl.Enum(["z", "a"])),
        pd.Series(pd.Categorical(["a", "z"], ["z", "a"], ordered=True)),
        pa.DictionaryArray.from_arrays([1, 0], ["z", "a"], ordered=True),
        duckdb.sql("SELECT unnest(['a', 'z'])::ENUM('z', 'a')"),
    ]
    for column in columns:
        assert numasort.argsort(column).tolist() == [0, 1]
        assert numasort.argsort(column, declared_order=True).tolist() == [1, 0]


@pytest.mark.parametrize(
    "nest",
    [
        lambda items: pa.ListArray.from_arrays(range(5), items),
        lambda items: pa.LargeListArray.from_arrays(range(5), items),
        lambda items: pa.ListViewArray.from_arrays(range(4), [1] * 4, items),
        lambda items: pa.FixedSizeListArray.from_arrays(items, 1),
        lambda items: pa.MapArray.from_arrays(range(5), [0] * 4, items),
        lambda items: pa.ListArray.from_arrays(range(5), pa.StructArray.from_arrays([items], ["x"])),
    ],
    ids=["list", "large list", "list view", "fixed list", "map", "list of structs"],
)
def test_pyarrow_dictionaries_inside_other_types(nest):
    array = nest(pa.DictionaryArray.from_arrays([0, 2, 0, 1], ["z", "a", "m"], ordered=True))
    column = pa.chunked_array([array[1:3], array[3:]])
    assert numasort.argsort(column).tolist() == [2, 0, 1]
    assert numasort.argsort(column, declared_order=True).tolist() == [1, 2, 0]
    found = numasort.sort(column, declared_order=True)
    assert found.type == column.type and found.to_pylist() == [column[at].as_py() for at in [1, 2, 0]]


@pytest.mark.parametrize("dtype", ["?", "i1", ">i4", "i8", "u8", "f2", "f4", "f8", "M8[s]", "m8[ns]"])
@pytest.mark.parametrize("count", [0, 100_000])
def test_numpy(dtype, count):
    width = np.dtype(dtype).itemsize
    x = (
        np.random.default_rng(0)
        .integers(2 if dtype == "?" else 256, size=2 * count * width, dtype=np.uint8)
        .view(dtype)[::2]
    )
    x[:2] = {"f": [0.0, -0.0], "M": "NaT", "m": "NaT"}.get(x.dtype.kind, 0) if count else 0
    assert np.array_equal(numasort.argsort(x), np.argsort(x, kind="stable"))
    assert numasort.sort(x, limit=9).tobytes() == np.sort(x, kind="stable")[:9].tobytes()


def test_missing_values():
    assert numasort.sort(["b", None, "a"]) == ["a", "b", None]
    assert numasort.sort((None, 2, 1.5, 3), descending=True, nulls_first=True) == (None, 3, 2, 1.5)
    for missing in [None, np.nan, pd.NA]:
        x = np.array(["b", missing, "a"], dtype=np.dtypes.StringDType(na_object=missing))
        assert numasort.argsort(x).tolist() == [2, 0, 1] and numasort.sort(x).dtype == x.dtype
    assert numasort.argsort(np.ma.array([3, 1, 2], mask=[0, 1, 0]), limit=2).tolist() == [2, 0]


class Capsules:
    """A column of an unknown library, which hands out the same capsules each time."""

    def __init__(self, array):
        self.capsules = array.__arrow_c_array__()

    def __arrow_c_array__(self, requested_schema=None):
        return self.capsules


def test_capsules():
    column = Capsules(pa.array(["b", None, "a"]))
    found = Capsules(numasort.sort(column))
    with pytest.raises(ValueError, match="consumed"):
        numasort.sort(column)

    class Schema:
        def __arrow_c_schema__(self):
            return found.capsules[0]

    assert pa.field(Schema()).nullable
    with pytest.raises(ValueError, match="consumed"):
        numasort.argsort(found)


def test_the_declared_order_of_an_unknown_library():
    array = pa.DictionaryArray.from_arrays([1, 0], ["z", "a"], ordered=True)

    class Stream:
        __arrow_c_stream__ = pa.chunked_array([array]).__arrow_c_stream__

    for column in [lambda: Capsules(array), Stream]:
        assert numasort.argsort(column()).tolist() == [0, 1]
        assert numasort.argsort(column(), declared_order=True).tolist() == [1, 0]
        assert pa.array(numasort.sort(column(), declared_order=True)).to_pylist() == ["z", "a"]


def test_a_polars_series_is_a_key():
    frame, key = pl.DataFrame({"a": [2, 1, 0], "b": [0, 0, 1]}), pl.Series([5, 3, 4])
    for by in (key, [key], ["b", key]):
        assert numasort.sort_table(frame, by).equals(frame.sort(by))
