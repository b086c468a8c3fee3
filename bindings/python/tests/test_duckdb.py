"""Every DuckDB type, alone and nested, as key and as payload. The oracle is ORDER BY."""

import itertools
import math
import random

import duckdb
import pyarrow as pa
import pytest

import numasort

BOTH = list(itertools.product([False, True], repeat=2))


def texts(kind, *values):
    """SQL for some values of a type, from their texts."""
    return ["'" + str(value).replace("'", "''") + f"'::{kind}" for value in values]


def integers(kind, bits):
    """The ends of the range, and values that differ in their signs, low bytes and high bytes."""
    least = 0 if kind.startswith("U") else -(2 ** (bits - 1))
    return texts(kind, least, least + 1, 0, 1, 9, 10, 2 ** (bits // 2), least + 2**bits - 1)


MOMENTS = ["-infinity", "1700-01-01 00:00:01", "1969-12-31 23:59:59", "2024-03-01 00:00:00", "infinity"]
FRACTIONS = ["1969-12-31 23:59:59.999999999", "2024-03-01 00:00:00.000000001", "2024-03-01 00:00:00.001"]
ZONED = ["2024-03-01 00:30:00+01", "2024-02-29 23:30:00+00", "2024-02-29 23:00:00-05"]
FLOATS = ["-inf", "-1.5", "-0.0", "0.0", "1e-40", "0.1", "9", "10", "inf", "nan", "-nan"]
UNION = 'UNION(number INTEGER, "it\'s ""text""" VARCHAR, span INTERVAL)'
VALUES = {
    "boolean": ["false", "true"],
    **{
        sign + name: integers((sign + name).upper(), bits)
        for name, bits in {"tinyint": 8, "smallint": 16, "integer": 32, "bigint": 64, "hugeint": 128}.items()
        for sign in ["", "u"]
    },
    "bignum": texts("BIGNUM", -(10**50), -256, -255, -1, 0, 9, 10, 255, 256, 10**50),
    "float": texts("FLOAT", *FLOATS),
    "double": texts("DOUBLE", *FLOATS, "5e-324", "0.30000000000000004"),
    **{
        f"decimal({digits})": texts(f"DECIMAL({digits}, 1)", "-" + "9" * (digits - 1), -0.1, 0, 9, 10.5)
        for digits in [4, 9, 18, 38]
    },
    "varchar": [*texts("VARCHAR", "", "a", "B", "é", "NULL", " [a, 'b'] ", "too long for a view"), "chr(0)"],
    "varchar(json)": texts("JSON", "10", "9", "null", '{"a": 1}', '{"a":1}', '"B"', '"a"'),
    "blob": texts("BLOB", "", r"\x00", r"\x00\x00", r"\x01", r"\x02", "a", r"\xFF"),
    "bit": texts("BIT", "0", "1", "00", "01", "10", "011", "00000000", "11111111", "000000001", "100000000"),
    "uuid": texts("UUID", *(first + "0" * 30 + last for first in "078f" for last in "0f")),
    "enum": texts("ENUM('z', 'it''s', 'a', 'NULL')", "a", "it's", "z", "NULL"),
    "date": texts("DATE", "-infinity", "0044-03-15 (BC)", "1969-12-31", "9999-01-01", "10000-01-01"),
    "time": texts("TIME", "00:00:00", "00:00:00.000001", "09:00:00", "24:00:00"),
    "time_ns": texts("TIME_NS", "00:00:00", "00:00:00.000000001", "09:00:00", "24:00:00"),
    "time with time zone": texts(
        "TIMETZ",
        "12:00:00+05",
        "08:00:00+00",
        "07:00:00+00",
        "01:00:00-12",
        "24:00:00-15:59:59",
        "00:00:00+15",
    ),
    **{
        kind: texts(kind, *MOMENTS, *FRACTIONS)
        for kind in ["timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"]
    },
    **{
        kind: texts(kind, *MOMENTS, *FRACTIONS, *ZONED)
        for kind in ["timestamp with time zone", "timestamptz_ns"]
    },
    "interval": [
        *texts("INTERVAL", "36 hours", "1 day", "24 hours", "1 month", "30 days", "31 days", "-1 hour"),
        *texts("INTERVAL", "1 month -40 days", "1 day -1 microsecond"),
        "to_microseconds(9223372036854775807)",
    ],
    "geometry": texts(
        "GEOMETRY",
        "POINT (1 2)",
        "POINT (-1 0.30000000000000004)",
        "POINT EMPTY",
        "LINESTRING Z (0 0 1, 1 1 2)",
    ),
    "geometry(crs)": texts("GEOMETRY('OGC:CRS84')", "POINT (1 2)", "POINT (-1 3)"),
    "null": [],
    "list": texts("INTEGER[]", "[]", "[NULL]", "[-1]", "[1]", "[1, NULL]", "[1, 2]"),
    "array": texts("INTEGER[2]", "[NULL, NULL]", "[NULL, 1]", "[1, NULL]", "[1, 2]", "[-1, 3]"),
    "struct": texts("STRUCT(b INTEGER, a VARCHAR)", "{b: 1, a: y}", "{b: 2, a: x}", "{b: NULL, a: NULL}"),
    "struct()": ["{}"],
    "tuple": [f"row({a}::DOUBLE, {b}::VARCHAR)" for a in ["NULL", "'-nan'", "1"] for b in ["NULL", "'NULL'"]],
    "map": texts("MAP(VARCHAR, INTEGER)", "{}", "{a=1}", "{a=NULL}", "{b=0, a=1}", "{a=1, b=0}"),
    "union": [
        f"union_value({name} := {value})::{UNION}"
        for name, values in {
            "number": ["NULL::INTEGER", "9", "10"],
            '"it\'s ""text"""': ["NULL::VARCHAR", "'9'", "'NULL'"],
            "span": ["NULL::INTERVAL", "INTERVAL 36 HOUR", "INTERVAL 1 DAY"],
        }.items()
        for value in values
    ],
}
# Types that can be keys of `argsort`, but whose values cannot be moved.
IMMOVABLE = {
    "variant": [f"{value}::VARIANT" for value in ["9", "10", "9.5", "'a'", "[1]", "true", "{a: 1}"]],
    "type": [f"get_type({value})" for value in ["1", "'a'", "true"]],
}
# Each nests the values x and y, which may be null. `ab` has the type of a union of both.
SHAPES = {
    "alone": "x",
    "list": "[x, y][:row % 3]",
    "array": "array_value(x, y)",
    "struct": "{'b': x, 'a \"quoted\" name': y}",
    "tuple": "row(x, y)",
    "map key": "CASE WHEN x IS NOT NULL THEN map([x], [row % 2]) END",
    "map value": "map([row % 2], [x])",
    "union": "if(row % 3, cast_to_type(union_value(a := x), ab), cast_to_type(union_value(b := y), ab))",
    "deep": "[{'item': [row(x, 1)], 'entry': map([1], [union_value(x := array_value(y))])}, NULL][:row % 3]",
}


@pytest.fixture
def connection():
    with duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1}) as connection:
        connection.execute("SET TimeZone = 'America/St_Johns'")
        yield connection


def table_of(connection, values, shapes=SHAPES, copies=2):
    """A column for each shape, over all pairs of the values in a random order, and the row numbers."""
    pairs = list(itertools.product(range(len(values) + 1), repeat=2)) * copies
    random.Random(0).shuffle(pairs)
    picks = pa.table({"row": range(len(pairs)), "i": [i for i, _ in pairs], "j": [j for _, j in pairs]})
    connection.register("picks", picks)
    choices = f"[{', '.join([*values, 'NULL'])}]"
    kind = connection.sql(f"SELECT {choices}[1]").types[0]
    columns = [f'CASE WHEN row % 11 > 0 THEN {SHAPES[shape]} END AS "{shape}"' for shape in shapes]
    picked = f"{choices}[i + 1] AS x, {choices}[j + 1] AS y, NULL::UNION(a {kind}, b {kind}) AS ab"
    query = f"SELECT {', '.join(columns)}, row FROM (SELECT row, {picked} FROM picks)"
    # A table is quicker to read, but cannot hold a TYPE.
    connection.execute(f"CREATE {'VIEW' if kind.id == 'type' else 'TABLE'} t AS {query}")
    return connection.sql("FROM t")


def rows_of(relation):
    return [row for (row,) in relation.project("row").fetchall()]


def expected_rows(table, shape, descending=False, nulls_first=False):
    direction = f"{'DESC' if descending else 'ASC'} NULLS {'FIRST' if nulls_first else 'LAST'}"
    return rows_of(table.order(f'"{shape}" {direction}, row'))


def contents(relation):
    """The names, types and values. Text shows the signs of zeros, and a sort key the tags of unions."""
    values = relation.project("COLUMNS(*)::VARCHAR, create_sort_key(COLUMNS(*), 'ASC NULLS LAST')")
    return relation.columns, list(map(str, relation.types)), values.fetchall()


def assert_keeps_values(connection, table):
    found = numasort.sort_table(table, "row", descending=True)
    # The result belongs to the default connection, whose zone is another.
    zone = duckdb.sql("SELECT current_setting('TimeZone')").fetchall()[0][0]
    found = contents(found)
    connection.execute("SET TimeZone = ?", [zone])
    assert found == contents(table.order("row DESC"))


def test_no_type_is_left_out(connection):
    listed = connection.sql("SELECT lower(logical_type) FROM duckdb_types()").fetchall()
    assert {name for (name,) in listed} == {name.partition("(")[0] for name in VALUES | IMMOVABLE}


@pytest.mark.parametrize("name", VALUES)
def test_as_key(connection, name):
    table = table_of(connection, VALUES[name])
    for shape, (descending, nulls_first) in itertools.product(SHAPES, BOTH):
        options = {"descending": descending, "nulls_first": nulls_first, "declared_order": True}
        expected = expected_rows(table, shape, descending, nulls_first)
        if descending == nulls_first:
            found = numasort.argsort(table.project(f'"{shape}"'), **options).tolist()
        else:
            found = rows_of(numasort.sort_table(table.project(f'"{shape}", row'), shape, **options))
        assert found == expected, (shape, options)


@pytest.mark.parametrize("name", VALUES)
def test_as_payload(connection, name):
    assert_keeps_values(connection, table_of(connection, VALUES[name]))


@pytest.mark.parametrize("name", ["interval", "time with time zone", "bit", "union"])
def test_as_the_only_column(connection, name):
    table = table_of(connection, VALUES[name])
    for shape in SHAPES:
        expected = table.order(f'"{shape}", row').project(f'"{shape}"')
        assert contents(numasort.sort(table.project(f'"{shape}"'))) == contents(expected), shape


@pytest.mark.parametrize(
    "settings",
    [
        "SET arrow_lossless_conversion = true",
        "SET arrow_output_version = '1.5'; SET produce_arrow_string_view = true",
        "SET arrow_output_version = '1.5'; SET arrow_output_list_view = true",
        "SET arrow_large_buffer_size = true; SET default_order = 'DESC'",
    ],
)
@pytest.mark.parametrize("name", ["boolean", "varchar(json)", "decimal(4)", "union"])
def test_other_settings(connection, settings, name):
    table = table_of(connection, VALUES[name])
    expected = {shape: expected_rows(table, shape) for shape in SHAPES}
    connection.execute(settings)
    assert {shape: rows_of(numasort.sort_table(table, shape)) for shape in SHAPES} == expected
    assert_keeps_values(connection, table)


def test_more_rows_than_a_vector_holds(connection):
    table = table_of(connection, VALUES["union"], copies=50)
    assert rows_of(numasort.sort_table(table, "deep")) == expected_rows(table, "deep")
    assert_keeps_values(connection, table)


def test_the_extremes_of_all_types(connection):
    connection.execute("CREATE TABLE t AS SELECT *, row_number() OVER () AS row FROM test_all_types()")
    table = connection.table("t")
    for name in table.columns[:-1]:
        found = numasort.argsort(table.project(f'"{name}"'), declared_order=True) + 1
        assert found.tolist() == expected_rows(table, name), name
    assert_keeps_values(connection, table)


def test_floats_from_arrow(connection):
    keys = [math.nan, 0.0, None, -math.nan, -0.0, math.inf, 0.0]
    table = connection.from_arrow(pa.table({"key": keys, "row": range(len(keys))}))
    assert rows_of(numasort.sort_table(table, "key")) == expected_rows(table, "key")


@pytest.mark.parametrize("name", IMMOVABLE)
def test_types_that_cannot_be_moved(connection, name):
    table = table_of(connection, IMMOVABLE[name])
    for shape in SHAPES:
        assert numasort.argsort(table.project(f'"{shape}"')).tolist() == expected_rows(table, shape), shape
        with pytest.raises(TypeError, match=f"cannot move the column '{shape}'"):
            numasort.sort_table(table.project(f'"{shape}", row'), "row")


def test_an_empty_tuple_cannot_be_moved(connection):
    with pytest.raises(TypeError, match="cannot move the column 'empty'"):
        numasort.sort_table(connection.sql("SELECT 1 AS key, [row()] AS empty"), "key")


def test_enums_go_by_value_at_any_depth(connection):
    table = table_of(connection, [f"{value}::VARCHAR" for value in VALUES["enum"]])
    expected = {shape: expected_rows(table, shape) for shape in SHAPES}
    connection.execute("DROP TABLE t")
    table = table_of(connection, VALUES["enum"])
    assert {shape: rows_of(numasort.sort_table(table, shape)) for shape in SHAPES} == expected


@pytest.mark.parametrize("collation", ["nocase", "noaccent", "nfc", "de", "nocase.noaccent"])
@pytest.mark.parametrize("is_default", [False, True])
def test_a_collation_is_refused_wherever_it_counts(connection, collation, is_default):
    values = texts("VARCHAR", "a", "A", "B", "é", "e\u0301", "f")
    if is_default:
        connection.execute(f"SET default_collation = '{collation}'")
    else:
        values = [f"({value} COLLATE {collation})" for value in values]
    table = table_of(connection, values)
    for shape in SHAPES:
        column = table.project(f'"{shape}"')
        if shape in {"map key", "map value", "union"}:
            assert numasort.argsort(column).tolist() == expected_rows(table, shape), shape
            continue
        for call in [
            numasort.argsort,
            numasort.sort,
            lambda column: numasort.sort_table(column, column.columns),
        ]:
            with pytest.raises(TypeError, match="collation"):
                call(column)


def test_the_default_collation_counts_for_json(connection):
    connection.execute("SET default_collation = nocase")
    with pytest.raises(TypeError, match="collation"):
        numasort.argsort(table_of(connection, VALUES["varchar(json)"], ["alone"]).project("alone"))
