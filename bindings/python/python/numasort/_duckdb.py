"""DuckDB: its relations go through Arrow, which has no exact form for several of its types.

Such values travel as text, and are cast back. Such keys travel as DuckDB's own sort keys.
"""

from typing import Any

from . import _pyarrow
from ._common import Key, Options, Order, order_by

# Types that Arrow keeps as they are, with their order.
_EXACT = {
    *("boolean", "tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger", "ubigint"),
    *("float", "double", "decimal", "varchar", "blob", "date", "time", "time_ns", "timestamp", "timestamp_s"),
    *("timestamp_ms", "timestamp_ns", "timestamp with time zone"),
}


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _carrier(kind: Any) -> str:
    """A type of the same shape that Arrow keeps, and that can be cast back to `kind`."""
    if kind.id in _EXACT:
        return str(kind)
    if kind.id == "variant":
        raise TypeError("cannot move values of VARIANT without changing them")
    if kind.id not in {"array", "list", "map", "struct", "union"}:
        return "VARCHAR"
    children = kind.children
    if kind.id in {"array", "list"}:
        return f"{_carrier(children[0][1])}[]"
    if kind.id == "map":
        return f"MAP({_carrier(children[0][1])}, {_carrier(children[1][1])})"
    # A union's first child is its tag.
    members = [f"{_quoted(name)} {_carrier(member)}" for name, member in children[kind.id == "union" :]]
    return f"{kind.id}({', '.join(members)})" if members else "VARCHAR"


def _refuse_collation(relation: Any, position: int) -> None:
    """A type does not show its collation, so the column is asked about a few pairs of texts."""
    pairs = [
        ("'a'", "<=", "'B'"),
        ("'A'", ">=", "'a'"),
        ("chr(233)", "<=", "'f'"),
        ("chr(233)", "=", "'e' || chr(769)"),
    ]
    questions = " OR ".join(
        f"coalesce(first(#{position + 1}), {a}) {compared} {b}" for a, compared, b in pairs
    )
    if relation.limit(0).aggregate(questions).fetchall()[0][0]:
        raise TypeError(f"cannot sort by {relation.columns[position]!r}, which has a collation")


def _key(relation: Any, position: int, declared_order: bool) -> str:
    kind, column = relation.types[position], f"#{position + 1}"
    if str(kind) == "VARCHAR":
        _refuse_collation(relation, position)
    if kind.id == "enum":
        return f"enum_code({column})" if declared_order else f"{column}::VARCHAR"
    if kind.id in _EXACT:
        return column
    return f"CASE WHEN {column} IS NOT NULL THEN create_sort_key({column}, 'ASC NULLS LAST') END"


def _export(relation: Any, expressions: list[str]) -> Any:
    return relation.project(", ".join(f"{expression} AS c{at}" for at, expression in enumerate(expressions)))


def order(relation: Any, keys: list[Key], options: Options) -> Order:
    """The keys give their columns by position."""
    columns = _export(relation, [_key(relation, key.column, options.declared_order) for key in keys])
    return order_by(columns, keys, options, "duckdb")


def sort(relation: Any, keys: list[Key], options: Options) -> Any:
    """The keys give their columns by position."""
    import duckdb
    import pyarrow as pa

    expressions = [
        f"#{at + 1}" if kind.id in _EXACT else f"#{at + 1}::{_carrier(kind)}"
        for at, kind in enumerate(relation.types)
    ]
    placed = []
    for key in keys:
        expression = _key(relation, key.column, options.declared_order)
        if expression not in expressions:
            expressions.append(expression)
        placed.append(key._replace(column=expressions.index(expression)))
    rows = _pyarrow.sort(pa.table(_export(relation, expressions)), placed, options, "duckdb")
    restored = (
        f"c{at}::{kind} AS {_quoted(name)}"
        for at, (name, kind) in enumerate(zip(relation.columns, relation.types, strict=True))
    )
    return duckdb.from_arrow(rows).project(", ".join(restored))
