"""Seeded tables of all types. Their values repeat, so that stability shows."""

import datetime as dt
import math
import random
import uuid
from decimal import Decimal

import polars as pl
import pyarrow as pa

ROWS = 3000
# A budget under which these tables spill.
TINY = ("-S", "1M")


def column(kind, draw, seed, rows=ROWS, distinct=None):
    rng = random.Random(seed)
    values = [draw(rng) for _ in range(distinct or rng.choice([3, 300, rows]))]
    share_of_nulls = rng.choice([0, 0.1])
    return pa.array(
        [None if rng.random() < share_of_nulls else rng.choice(values) for _ in range(rows)], kind
    )


def integer(bits, is_signed=True):
    low = -(2 ** (bits - 1)) * is_signed
    return lambda rng: rng.choice([low, low + 2**bits - 1, 0, *[low + rng.getrandbits(bits)] * 9])


def real(rng):
    return rng.choice([0.0, -0.0, math.inf, -math.inf, math.nan, *[rng.randrange(-999, 999) / 8] * 20])


def decimal(digits):
    return lambda rng: Decimal(f"{rng.randrange(-(10**digits) + 1, 10**digits) >> rng.randrange(digits)}e-2")


def text(rng):
    return (
        rng.choice(["", "\0", "é", "a prefix too long for a view "])
        + "x" * rng.randrange(3)
        + str(rng.random())
    )


def moment(rng):
    return dt.datetime(1970, 1, 1) + dt.timedelta(milliseconds=rng.randrange(-(10**12), 10**12))


def maybe(draw):
    return lambda rng: draw(rng) if rng.random() < 0.8 else None


def several(draw):
    return lambda rng: [maybe(draw)(rng) for _ in range(rng.randrange(4))]


def small(rng):
    return rng.randrange(-2, 3)


def record(rng):
    return {"a": maybe(small)(rng), "b": maybe(text)(rng)}


RECORD = pa.struct({"a": pa.int32(), "b": pa.string()})
FLAT = {
    "bool": (pa.bool_(), lambda rng: rng.random() < 0.5),
    **{f"i{bits}": (getattr(pa, f"int{bits}")(), integer(bits)) for bits in (8, 16, 32, 64)},
    **{f"u{bits}": (getattr(pa, f"uint{bits}")(), integer(bits, False)) for bits in (8, 16, 32, 64)},
    "f32": (pa.float32(), real),
    "f64": (pa.float64(), real),
    "positive_or_negative": (pa.float64(), lambda rng: rng.randrange(-999, 999) + 0.5),
    **{f"decimal{digits}": (pa.decimal128(digits, 2), decimal(digits)) for digits in (4, 15, 20, 38)},
    "date": (pa.date32(), lambda rng: moment(rng).date()),
    "time": (pa.time64("us"), lambda rng: moment(rng).time()),
    "moment": (pa.timestamp("ms"), moment),
    "zoned": (pa.timestamp("ns", "Europe/Oslo"), moment),
    "duration": (pa.duration("us"), integer(40)),
    "text": (pa.string(), text),
    "large_text": (pa.large_string(), text),
    "bytes": (pa.binary(), lambda rng: rng.randbytes(rng.randrange(3))),
}
NESTED = {
    "list": (pa.list_(pa.int32()), several(small)),
    "lists": (pa.large_list(pa.list_(pa.string())), several(several(text))),
    "flags": (pa.list_(pa.bool_()), several(lambda rng: rng.random() < 0.5)),
    "record": (RECORD, record),
    "records": (pa.list_(RECORD), several(record)),
}
ONLY_ARROW = {
    "f16": (pa.float16(), real),
    "decimal70": (pa.decimal256(70, 2), decimal(70)),
    **{f"bytes{n}": (pa.binary(n), lambda rng, n=n: rng.randbytes(n)) for n in (1, 8, 9, 16, 17)},
    "uuid": (pa.uuid(), lambda rng: uuid.UUID(int=rng.getrandbits(128)).bytes),
    "view": (pa.string_view(), text),
    "category": (pa.dictionary(pa.int32(), pa.string()), text),
    "categories": (pa.list_(pa.dictionary(pa.int32(), pa.string())), several(text)),
    "map": (
        pa.map_(pa.string(), pa.float64()),
        lambda rng: [(str(n), maybe(real)(rng)) for n in range(small(rng))],
    ),
    "nothing": (pa.null(), lambda rng: None),
    "no_numbers": (pa.int64(), lambda rng: None),
}


def table(types, seed, rows=ROWS):
    columns = {name: column(kind, draw, f"{seed} {name}", rows) for name, (kind, draw) in types.items()}
    return pa.table({"row": pa.array(range(rows), pa.int64()), **columns})


def frame(seed):
    words = pl.col("i8").cast(pl.String)
    return pl.DataFrame(table(FLAT | NESTED, seed)).with_columns(
        category=words.cast(pl.Categorical),
        choice=words.cast(pl.Enum([str(number) for number in range(127, -129, -1)])),
        pair=pl.concat_arr("i8", "i8").arr.eval(pl.element().fill_null(0)),
        full_list=pl.col("list").list.drop_nulls(),
        full_record=pl.struct(pl.col("f64").fill_null(0), words.fill_null("")),
    )


def narrow(rows, seed=0):
    """Few keys, the rows' numbers, and some text."""
    rng = random.Random(seed)
    keys = [rng.randrange(50) for _ in range(rows)]
    return pa.table({"key": keys, "row": range(rows), "text": [f"{rng.random()}" for _ in range(rows)]})


def assert_same(found, expected):
    """As `equals`, but NaN equals NaN, and the zeros differ."""
    assert found.schema.equals(expected.schema, check_metadata=True)
    for name, ours, theirs in zip(found.column_names, found.columns, expected.columns, strict=True):
        has_floats = "float" in str(ours.type) or "double" in str(ours.type)
        is_same = not has_floats and ours.equals(theirs) or repr(ours.to_pylist()) == repr(theirs.to_pylist())
        assert is_same, name
