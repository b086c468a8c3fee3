"""What the output has beside its rows: codecs, metadata, and the indexes that queries skip rows by."""

import subprocess

import datafusion
import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import samples


def chunks(path, column):
    metadata = pq.read_metadata(path)
    return [metadata.row_group(group).column(column) for group in range(metadata.num_row_groups)]


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
def test_each_column_keeps_its_codec(numasort, codec):
    table = samples.narrow(5000)
    codecs = {"key": codec, "row": codec, "text": "snappy"}
    pq.write_table(table, "in", compression=codecs, use_dictionary=["key"])
    numasort("--by", "key", "in", "-o", "out")
    for column in range(3):
        assert chunks("out", column)[0].compression == chunks("in", column)[0].compression
    expected = table.sort_by("key")
    assert pq.read_table("out") == expected
    assert pl.read_parquet("out").equals(pl.DataFrame(expected))
    assert duckdb.read_parquet("out").to_arrow_table() == expected


def test_chosen_encodings_stay(numasort):
    encodings = {"key": "BYTE_STREAM_SPLIT", "row": "DELTA_BINARY_PACKED", "text": "DELTA_BYTE_ARRAY"}
    pq.write_table(samples.narrow(5000), "in", use_dictionary=False, column_encoding=encodings)
    numasort("--by", "key", "in", "-o", "out")
    assert all(encoding in chunks("out", at)[0].encodings for at, encoding in enumerate(encodings.values()))
    assert pq.read_table("out") == pq.read_table("in").sort_by("key")


@pytest.mark.parametrize("codec", [None, "lz4", "zstd"])
def test_an_ipc_file_keeps_its_codec_and_its_metadata(numasort, codec):
    table = pa.table({"key": [1, 0] * 50_000}, metadata={"of": "the schema"})
    options = pa.ipc.IpcWriteOptions(compression=codec)
    with pa.ipc.new_file("in", table.schema, options=options, metadata={"of": "the file"}) as writer:
        writer.write(table)
    output = numasort.run("--by", "key", "in", "--row-group-rows", 40_000).stdout
    reader = pa.ipc.open_file(output)
    assert (reader.metadata, reader.num_record_batches) == ({b"of": b"the file"}, 3)
    assert reader.read_all().equals(table.sort_by("key"), check_metadata=True)
    marks = {"lz4": b"\x04\x22\x4d\x18", "zstd": b"\x28\xb5\x2f\xfd"}
    assert [name for name, mark in marks.items() if mark in output] == [codec] * bool(codec)


@pytest.mark.parametrize("has_dictionaries", [True, False])
def test_statistics_bound_each_row_group(numasort, has_dictionaries):
    names = ["i8", "u32", "i64", "u64", "decimal20", "text", "date"]
    table = samples.table({name: samples.FLAT[name] for name in names}, 5)
    pq.write_table(table, "in", use_dictionary=has_dictionaries)
    numasort("--by", "u32:r", "--by", "text", "in", "-o", "out", "--row-group-rows", 700)
    file = pq.ParquetFile("out")
    groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
    assert [group.num_rows for group in groups] == [700] * 4 + [200]
    for number, group in enumerate(groups):
        assert group.sorting_columns == (pq.SortingColumn(2, descending=True), pq.SortingColumn(6))
        for at, values in enumerate(file.read_row_group(number).columns):
            chunk, bounds = group.column(at), pc.min_max(values).as_py()
            assert chunk.has_column_index and chunk.has_offset_index
            assert chunk.statistics.null_count == values.null_count
            assert {"min": chunk.statistics.min, "max": chunk.statistics.max} == bounds


@pytest.mark.parametrize("has_dictionaries", [True, False])
def test_queries_that_skip_pages_find_all_rows(numasort, has_dictionaries):
    rows = 150_000
    keys = [None if row % 3 == 0 else row * 7919 % 2003 - 1000 for row in range(rows)]
    table = pa.table({"key": keys, "half": pc.divide(keys, 2.0), "name": pa.array(keys).cast(pa.string())})
    pq.write_table(table, "in", use_dictionary=has_dictionaries)
    numasort("--by", "key", "in", "-o", "out.parquet", "--row-group-rows", rows)
    context = datafusion.SessionContext()
    context.register_parquet("t", "out.parquet")
    for condition in ["key = -1000", "key > 990", "key IS NULL", "half = -0.5", "half > 3", "name = '77'"]:
        [(count,)] = duckdb.sql(f"SELECT count(*) FROM read_parquet('in') WHERE {condition}").fetchall()
        assert len(context.sql(f"SELECT * FROM t WHERE {condition}").to_arrow_table()) == count > 0
        assert len(duckdb.read_parquet("out.parquet").filter(condition)) == count
        assert len(pl.scan_parquet("out.parquet").filter(pl.sql_expr(condition)).collect()) == count
    analysis = context.sql("EXPLAIN ANALYZE SELECT * FROM t WHERE key = -1000").to_pydict()["plan"][0]
    assert "page_index_pages_pruned=5 total → 1 matched" in analysis


def test_bloom_filters_are_where_the_input_had_them(numasort):
    table = samples.narrow(3000)
    filters = {"key": {"ndv": 50}, "text": {"ndv": 3000}}
    pq.write_table(table, "in", use_dictionary=["key"], bloom_filter_options=filters)
    numasort("--by", "row:r", "in", "-o", "out")
    listed = "SELECT path_in_schema FROM parquet_metadata('out') WHERE bloom_filter_offset IS NOT NULL"
    assert duckdb.sql(listed).fetchall() == [("key",), ("text",)]

    def is_excluded(column, value):
        probe = "SELECT bloom_filter_excludes FROM parquet_bloom_probe('out', ?, ?)"
        return duckdb.execute(probe, [column, value]).fetchone()[0]

    for column, absent in [("key", range(50, 100)), ("text", map(str, range(50)))]:
        assert not any(is_excluded(column, value) for value in table[column][:50].to_pylist())
        assert sum(is_excluded(column, value) for value in absent) > 45


def test_the_bytes_are_the_same_for_any_workers_and_any_output(numasort):
    pq.write_table(samples.narrow(300_000), "in", row_group_size=20_000)
    numasort("--by", "key", "in", "-o", "out", "--threads", 1)
    numasort("--by", "key", "in", "-o", "many", "--threads", 8, "--emulate-nodes", 4)
    sort = f"{numasort.path} --by key"
    script = f"{sort} in | cmp - out && {sort} <in >shared && cmp shared out && cmp many out"
    subprocess.run(f"{script} && {sort} in -o in && cmp in out", shell=True, check=True)


def test_narrow_keys_of_nested_categories_become_wide(numasort):
    for name in "ab":
        words = pa.DictionaryArray.from_arrays(
            pa.array(range(100), pa.int8()), [f"{name}{n}" for n in range(100)]
        )
        pq.write_table(
            pa.table({"key": range(100), "within": pa.StructArray.from_arrays([words], ["word"])}), name
        )
    numasort("--by", "key", "a", "b", "-o", "out")
    found = [row["word"] for row in pq.read_table("out")["within"].to_pylist()]
    assert found == [f"{name}{n}" for n in range(100) for name in "ab"]


@pytest.mark.parametrize("shape", ["flat", "long", "nested"])
def test_narrow_keys_become_wide_for_the_categories_of_all_row_groups(numasort, shape):
    def group(name):
        categories = [f"{name}{n}".ljust(2000 if shape == "long" else 0) for n in range(100)]
        words = pa.DictionaryArray.from_arrays(pa.array(range(100), pa.int8()), categories)
        column = pa.StructArray.from_arrays([words], ["within"]) if shape == "nested" else words
        return pa.table({"key": range(100), "word": column})

    with pq.ParquetWriter("in", group("a").schema) as writer:
        writer.write_table(group("a"))
        writer.write_table(group("b"))
    numasort("--by", "key", "in", "-o", "out")
    pairs = zip(group("a").to_pylist(), group("b").to_pylist(), strict=True)
    assert pq.read_table("out").to_pylist() == [row for pair in pairs for row in pair]


@pytest.mark.parametrize("categories", [2, 300])
def test_polars_reads_its_nested_enums_back(numasort, categories):
    enum = pl.Enum([f"c{n}" for n in range(categories)])
    frame = pl.DataFrame(
        {
            "key": [2, 1],
            "list": pl.Series([["c0"], ["c1", "c0"]], dtype=pl.List(enum)),
            "array": pl.Series([["c0"], ["c1"]], dtype=pl.Array(enum, 1)),
            "struct": pl.Series([{"word": "c0"}, {"word": "c1"}], dtype=pl.Struct({"word": enum})),
        }
    )
    frame.write_parquet("in", row_group_size=1)
    numasort("--by", "key", "in", "-o", "out")
    found = pl.read_parquet("out")
    assert found.schema == frame.schema and found.rows() == frame.rows()[::-1]
