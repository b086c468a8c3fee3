"""Tables of all types come back equal to the stable sort of the library that wrote them."""

import datetime as dt
import itertools
import random

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import samples
from polars.testing import assert_frame_equal
from pyarrow import feather
from samples import FLAT, NESTED, ONLY_ARROW, TINY, assert_same

budgets = pytest.mark.parametrize("budget", [(), TINY], ids=["in memory", "spilling"])


def sort(numasort, budget, *arguments):
    stats = numasort(*budget, *arguments)
    assert (stats["spill"]["runs"] > 1) == bool(budget)


def write_ipc(table, path, **options):
    with pa.ipc.new_file(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=700)


def read_ipc(path):
    table = pa.ipc.open_file(pa.OSFile(str(path))).read_all()
    table.validate(full=True)
    return table


def arrow_order(table, name, is_reversed):
    """pyarrow's order, on a type that it can sort. NaN is the greatest number here, in both directions."""
    key = table[name]
    plain = {"f16": pa.float64(), "view": pa.string(), "category": pa.string(), "uuid": pa.binary(16)}
    key = key.cast(plain.get(name, key.type))
    keys = {"is_nan": pc.is_nan(key), "key": key} if pa.types.is_floating(key.type) else {"key": key}
    return pc.sort_indices(
        pa.table(keys), [(key, "descending" if is_reversed else "ascending") for key in keys]
    )


def taken(table, order):
    """pyarrow cannot take from views."""
    plain = pa.schema(
        field.with_type(pa.string()) if field.name == "view" else field for field in table.schema
    )
    return table.cast(plain).take(order).cast(table.schema)


@budgets
@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "use_dictionary": False,
            "data_page_version": "2.0",
            "compression": "zstd",
            "write_page_checksum": True,
        },
        {"store_decimal_as_integer": True, "data_page_size": 500, "dictionary_pagesize_limit": 2000},
        "ipc",
    ],
    ids=["default", "version 2", "small pages", "ipc"],
)
def test_pyarrow(numasort, budget, options):
    table = samples.table(FLAT | NESTED | ONLY_ARROW, f"{budget} {options}")
    schema = table.schema.set(0, table.schema.field(0).with_metadata({"unit": "row"}).with_nullable(False))
    table = table.cast(schema.with_metadata({"origin": "a test"}))
    if options == "ipc":
        write_ipc(table, "in", compression="lz4")
    else:
        pq.write_table(table, "in", row_group_size=700, write_batch_size=64, **options)
    read = read_ipc if options == "ipc" else pq.read_table
    table = read("in")
    names = [name for name in FLAT | ONLY_ARROW if name not in ("categories", "map")]
    for number, name in enumerate(names):
        is_reversed = random.Random(name + str(budget)).random() < 0.5
        sort(numasort, budget, "--by", name + ":r" * is_reversed, "in", "-o", "out")
        order, found = arrow_order(table, name, is_reversed), read("out")
        assert found["row"].to_pylist() == order.to_pylist(), name
        if number % 10 == 0:
            assert_same(found, taken(table, order))


@budgets
@pytest.mark.parametrize("form", ["parquet", "ipc"])
def test_polars(numasort, budget, form):
    frame = samples.frame(f"{budget} {form}")
    getattr(frame, f"write_{form}")("in")
    # The libraries disagree on nulls inside a key, and there DuckDB is followed.
    for number, name in enumerate(frame.drop(NESTED).columns):
        is_reversed = number % 2 == bool(budget)
        sort(numasort, budget, "--by", name + ":r" * is_reversed, "--by", "bool", "in", "-o", "out")
        # Categories are ordered by value, as a footer's `sorting_columns` promise.
        key = pl.col(name).cast(pl.String) if name == "choice" else pl.col(name)
        expected = frame.sort(
            key, "bool", descending=[is_reversed, False], nulls_last=True, maintain_order=True
        )
        assert_frame_equal(getattr(pl, f"read_{form}")("out"), expected, check_exact=True)


DUCKDB_TYPES = """
    to_months(abs(i8 % 3)::INT) + to_days(abs(i16 % 70)::INT) + to_hours(u8 % 50) AS span,
    md5(i16::VARCHAR)::UUID AS id, (i8 % 3)::VARCHAR::ENUM('-2', '-1', '0', '1', '2') AS choice,
    MAP {coalesce(i8, 0): text} AS map, to_json(record) AS json, {'inner': record, 'x': f64} AS deep
"""


@budgets
@pytest.mark.parametrize("version", ["V1", "V2"])
def test_duckdb(numasort, budget, version):
    duck = duckdb.connect()
    duck.register("t", samples.table(FLAT | NESTED, f"{budget} {version}").drop_columns("duration"))
    duck.sql(f"COPY (SELECT *, {DUCKDB_TYPES} FROM t) TO 'in' (FORMAT parquet, PARQUET_VERSION {version})")
    names = [*duck.read_parquet("in").columns, "record.b", "deep.inner", "deep.inner.a", "deep.x"]
    for number, name in enumerate(names):
        is_reversed = number % 2 == bool(budget)
        sort(numasort, budget, "--by", name + ":r" * is_reversed, "in", "-o", "out")
        key = ".".join(f'"{part}"' for part in name.split("."))
        expected = duck.read_parquet("in").order(f"{key} {'DESC' * is_reversed} NULLS LAST, row")
        found = duck.read_parquet("out")
        assert found.select("row").fetchall() == expected.select("row").fetchall(), name
        if number % 10 == 0:
            assert found.types == expected.types
            assert_same(found.to_arrow_table(), expected.to_arrow_table())


def test_old_timestamps_keep_their_range(numasort):
    moments = [dt.datetime(9999, 12, 31, 23), None, dt.datetime(1, 1, 1), dt.datetime(1969, 12, 31, 1)]
    table = pa.table({"at": moments, "all": [[moment] for moment in moments]})
    pq.write_table(table, "in", use_deprecated_int96_timestamps=True)
    numasort("--by", "at:t", "in", "-o", "out")
    assert (
        pq.read_table("out", coerce_int96_timestamp_unit="us").to_pylist() == table.sort_by("at").to_pylist()
    )
    numasort.fails("--by all in -o out", "'all'", "INT96")


def test_wide_integers_of_polars_survive_but_are_no_keys(numasort):
    frame = pl.DataFrame({"key": [2, 1], "wide": pl.Series([-(2**100), 5], dtype=pl.Int128)})
    frame.write_parquet("in")
    numasort("--by", "key", "in", "-o", "out")
    assert_frame_equal(pl.read_parquet("out"), frame.sort("key"))
    numasort.fails("--by wide in -o out", "'wide'")


def test_pandas_keeps_its_index_and_its_categories(numasort):
    sizes = pd.Categorical(["small", "large", None] * 9, ["small", "unused", "large"], ordered=True)
    frame = pd.DataFrame({"size": sizes, "key": range(27, 0, -1)}, index=[f"row {n}" for n in range(27)])
    frame.to_parquet("in")
    numasort("--by", "key", "in", "-o", "out", "--row-group-rows", 2)
    pd.testing.assert_frame_equal(pd.read_parquet("out"), frame.sort_values("key"))


def test_a_range_of_pandas_is_not_given_to_other_rows(numasort):
    frame = pd.DataFrame({"key": [3, 1, 2]}, index=pd.RangeIndex(10, 13, name="id"))
    frame.to_parquet("in")
    numasort.fails("--by key in -o out", "index 'id'", "index=True")
    frame.rename_axis(None).to_parquet("in")
    assert b"will not move" in numasort.run("--by", "key", "in", "-o", "out").stderr


def test_categories_of_several_files_may_outnumber_their_keys(numasort):
    names = [[f"{file} {row}" for row in range(100)] for file in "ab"]
    for file, own in zip("ab", names, strict=True):
        pd.DataFrame({"key": range(100), "name": pd.Categorical(own)}).to_parquet(file)
    numasort("--by", "name", "a", "b", "-o", "out")
    assert list(pd.read_parquet("out")["name"]) == sorted(names[0] + names[1])


def test_types_that_differ_in_their_metadata_are_not_mixed(numasort):
    for file, unit in [("a", "D"), ("b", "M")]:
        pd.DataFrame({"key": [1], "when": pd.period_range("2020-01", periods=1, freq=unit)}).to_parquet(file)
        pl.DataFrame({"key": [1], "kind": pl.Series([file], dtype=pl.Enum([file]))}).write_ipc(
            f"{file}.arrow"
        )
    numasort.fails("--by key a b -o out", "schemas differ", "'when'")
    numasort.fails("--by key a.arrow b.arrow -o out", "schemas differ", "'kind'")


def test_pyarrow_skips_row_groups_by_floats(numasort):
    prices = [float(row * 7 % 4000) for row in range(4000)]
    rates = [float(row % 3) for row in range(4000)]
    pq.write_table(pa.table({"odd": [float("nan"), *prices[1:]], "price": prices, "rate": rates}), "in")
    numasort("--by", "price", "--row-group-rows", 1000, "in", "-o", "out")
    first = pq.read_metadata("out").row_group(0)
    assert (first.column(1).statistics.max, first.column(2).statistics.max) == (999, 2)


def test_short_run_ends_bound_a_batch(numasort):
    runs = pa.RunEndEncodedArray.from_arrays(pa.array([20_000], pa.int16()), [1])
    feather.write_feather(pa.table({"key": range(20_000), "runs": runs}), "in")
    numasort("--by", "key", "in", "in", "-o", "out")
    assert feather.read_table("out")["runs"].to_pylist() == [1] * 40_000


@budgets
def test_what_only_ipc_can_hold(numasort, budget):
    base = samples.table({name: FLAT[name] for name in ("i8", "text")} | NESTED, 1, rows=12_000)
    numbers, texts = base["i8"].combine_chunks(), base["text"].combine_chunks()
    choices = pa.array([row % 2 for row in range(len(base))], pa.int8())
    halves = pa.array([row // 2 for row in range(len(base))], pa.int32())
    more = {
        "sparse": pa.UnionArray.from_sparse(choices, [numbers, texts.dictionary_encode()]),
        "dense": pa.UnionArray.from_dense(choices, halves, [numbers, texts]),
        "runs": pc.run_end_encode(numbers),
        "views": pa.array(base["list"].to_pylist(), pa.list_view(pa.int32())),
        "span": pa.array([(row, -1, 2) for row in range(len(base))], pa.month_day_nano_interval()),
    }
    table = pa.table(dict(zip(base.column_names, base.columns, strict=True)) | more)
    write_ipc(table, "in", compression="zstd")
    sort(numasort, budget, "--by", "runs", "in", "-o", "out")
    rows, found = table.to_pylist(), read_ipc("out")
    assert found.schema == table.schema
    assert found.to_pylist() == [rows[row] for row in pc.sort_indices(numbers).to_pylist()]
    numasort(*budget, "-u", "--by", "runs", "in", "-o", "out")
    groups = itertools.groupby(found.to_pylist(), key=lambda row: row["runs"])
    assert read_ipc("out").to_pylist() == [next(group) for _, group in groups]


def test_the_dictionaries_of_ipc_files_are_united(numasort):
    def write(path, words):
        keys = pa.array(range(len(words)), pa.int8())
        column = pa.DictionaryArray.from_arrays(keys, words)
        write_ipc(pa.table({"word": column, "within": pa.StructArray.from_arrays([column], ["word"])}), path)

    write("a", ["pear", None, "fig"])
    write("b", ["fig", "apple"])
    for key in ("word", "within", "within.word"):
        numasort("--by", key, "a", "b", "-o", "out")
        found = read_ipc("out")
        assert found["word"].to_pylist() == ["apple", "fig", "fig", "pear", None]
        assert found["word"].chunk(0).dictionary.to_pylist() == ["pear", None, "fig", "apple"]
    write("c", [str(number) for number in range(127)])
    numasort.fails("--by word a c -o out", "'word'", "Int8")
