"""DuckDB: its relations go through Arrow, which has no exact form for several of its types.

Such values travel as text, or a union as a struct, and are restored afterwards. Such keys travel as
DuckDB's own sort keys. Below, `value` is an SQL expression and `kind` is its type.
"""

from collections.abc import Callable, Container, Iterator
from typing import Any

from . import _pyarrow
from ._common import Key, Options, Order, order_by

# Types that Arrow keeps as they are, with their order.
_EXACT = {
    *("boolean", "tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger", "ubigint"),
    *("float", "double", "decimal", "varchar", "blob", "date", "time", "time_ns", "timestamp", "timestamp_s"),
    *("timestamp_ms", "timestamp_ns", "timestamp with time zone", "timestamptz_ns"),
}
# The functions that ORDER BY applies before it makes a sort key. `create_sort_key` alone would compare
# the stored bits, and put 36 hours before one day.
_NORMALISERS = {
    "bit": "bitstring_byte_comparable",
    "interval": "normalized_interval",
    "time with time zone": "timetz_byte_comparable",
    "variant": "variant_comparator",
}
# ORDER BY applies those functions, and collations, inside lists and records, but not inside maps and unions.
_LISTS = {"array", "list"}
_RECORDS = {"struct", "tuple"}


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _members(kind: Any) -> list[tuple[str, Any]]:
    """The names and types of what a nested type holds. Other types hold nothing."""
    if kind.id in _LISTS:
        return [kind.children[0]]
    if kind.id == "union":
        # The first child is the tag.
        return list(kind.children[1:])
    return list(kind.children) if kind.id in {*_RECORDS, "map"} else []


def _holds(kind: Any, ids: Container[str]) -> bool:
    """Whether the type, or one at any depth inside it, is among `ids`."""
    return kind.id in ids or any(_holds(member, ids) for _, member in _members(kind))


def _is_movable(kind: Any) -> bool:
    """TYPE and VARIANT come back neither from Arrow nor from text, and no cast can name an empty tuple."""
    members = [member for _, member in _members(kind)]
    return all(map(_is_movable, members)) if members else kind.id not in {"tuple", "type", "variant"}


def _with_text(kind: Any, is_text: Callable[[Any], bool]) -> str:
    """A type of the same shape as `kind`, with VARCHAR for each innermost type that `is_text` picks."""
    members = _members(kind)
    if not members:
        return "VARCHAR" if is_text(kind) else str(kind)
    types = [_with_text(member, is_text) for _, member in members]
    if kind.id in _LISTS:
        return f"{types[0]}[]"
    if kind.id in {"struct", "union"}:
        types = [f"{_quoted(name)} {member}" for (name, _), member in zip(members, types, strict=True)]
    return f"{kind.id}({', '.join(types)})"


def _map_members(value: str, kind: Any, change: Callable[[str, Any], str]) -> str:
    """A list, map or record like `value`, with each member's expression passed through `change`."""
    members = _members(kind)
    if kind.id in _LISTS:
        return f"list_transform({value}, lambda item: {change('item', members[0][1])})"
    changed = [
        change(f"struct_extract_at({'entry' if kind.id == 'map' else value}, {at})", member)
        for at, (_, member) in enumerate(members, 1)
    ]
    if kind.id == "map":
        entries = f"list_transform(map_entries({value}), lambda entry: row({', '.join(changed)}))"
        return f"map_from_entries({entries})"
    return f"CASE WHEN {value} IS NOT NULL THEN row({', '.join(changed)}) END"


def _packed(value: str, kind: Any) -> str:
    """The value in a form that Arrow keeps, and that `_unpacked` restores."""
    if kind.id in _EXACT:
        return value
    if not _holds(kind, {"union"}):
        return f"{value}::{_with_text(kind, lambda inner: inner.id not in _EXACT)}"
    if kind.id != "union":
        return _map_members(value, kind, _packed)
    # An Arrow union cannot tell a null member from a null union. So this is its tag, and then all members.
    members = [_packed(f"({value}).{_quoted(name)}", member) for name, member in _members(kind)]
    return f"row(enum_code(union_tag({value})), {', '.join(members)})"


def _unpacked(value: str, kind: Any) -> str:
    if not _holds(kind, {"union"}):
        return f"{value}::{kind}"
    if kind.id != "union":
        return f"({_map_members(value, kind, _unpacked)})::{kind}"
    cases = []
    for tag, (name, member) in enumerate(_members(kind)):
        restored = _unpacked(f"struct_extract_at({value}, {tag + 2})", member)
        cases.append(f"WHEN {tag} THEN union_value({_quoted(name)} := {restored})::{kind}")
    return f"CASE struct_extract_at({value}, 1) {' '.join(cases)} END"


def _collatable_texts(value: str, kind: Any) -> Iterator[str]:
    """An expression for each text in `value` to which ORDER BY would apply a collation."""
    if kind.id == "varchar":
        # JSON has no collation of its own, but follows the connection's default.
        yield value if str(kind) == "VARCHAR" else f"{value}::VARCHAR"
    elif kind.id in _LISTS:
        yield from _collatable_texts(f"{value}[1]", _members(kind)[0][1])
    elif kind.id in _RECORDS:
        for at, (_, member) in enumerate(_members(kind), 1):
            yield from _collatable_texts(f"struct_extract_at({value}, {at})", member)


def _refuse_collation(relation: Any, position: int) -> None:
    """A type does not show its collation, so the column is asked about a few pairs of texts."""
    pairs = [
        ("'a'", "<=", "'B'"),
        ("'A'", ">=", "'a'"),
        ("chr(233)", "<=", "'f'"),
        ("chr(233)", "=", "'e' || chr(769)"),
    ]
    questions = [
        f"coalesce({text}, {a}) {compared} {b}"
        for text in _collatable_texts(f"first(#{position + 1})", relation.types[position])
        for a, compared, b in pairs
    ]
    if questions and any(relation.limit(0).aggregate(", ".join(questions)).fetchall()[0]):
        raise TypeError(f"cannot sort by {relation.columns[position]!r}, which has a collation")


def _normalised(value: str, kind: Any) -> str:
    """What ORDER BY compares in place of `value`."""
    if kind.id in _NORMALISERS:
        return f"{_NORMALISERS[kind.id]}({value})"
    if kind.id in _LISTS | _RECORDS and _holds(kind, _NORMALISERS):
        return _map_members(value, kind, _normalised)
    return value


def _key(relation: Any, position: int, declared_order: bool) -> str:
    """An expression whose order in Arrow is the column's order in DuckDB."""
    kind = relation.types[position]
    column = f"#{position + 1}"
    _refuse_collation(relation, position)
    if kind.id == "enum":
        return f"enum_code({column})" if declared_order else f"{column}::VARCHAR"
    if kind.id in _EXACT:
        return column
    compared = column
    if not declared_order and _holds(kind, {"enum"}):
        compared = f"{column}::{_with_text(kind, lambda inner: inner.id == 'enum')}"
    sort_key = f"create_sort_key({_normalised(compared, kind)}, 'ASC NULLS LAST')"
    return f"CASE WHEN {column} IS NOT NULL THEN {sort_key} END"


def _export(relation: Any, expressions: list[str]) -> Any:
    return relation.project(", ".join(f"{expression} AS c{at}" for at, expression in enumerate(expressions)))


def order(relation: Any, keys: list[Key], options: Options) -> Order:
    """The keys give their columns by position."""
    columns = _export(relation, [_key(relation, key.column, options.declared_order) for key in keys])
    return order_by(columns, keys, options, "duckdb")


def _place_keys(relation: Any, keys: list[Key], options: Options, expressions: list[str]) -> list[Key]:
    """The keys by their positions among `expressions`, to which any that are missing are added."""
    placed = []
    for key in keys:
        expression = _key(relation, key.column, options.declared_order)
        if expression not in expressions:
            expressions.append(expression)
        placed.append(key._replace(column=expressions.index(expression)))
    return placed


def with_keys(relation: Any, keys: list[Key], options: Options) -> tuple[Any, list[Key]]:
    """The relation with any columns added that it takes to sort it, and the keys by position."""
    expressions = [f"#{at + 1}" for at in range(len(relation.columns))]
    placed = _place_keys(relation, keys, options, expressions)
    return _export(relation, expressions), placed


def sort(relation: Any, keys: list[Key], options: Options) -> Any:
    """The keys give their columns by position."""
    import duckdb
    import pyarrow as pa

    columns = list(zip(relation.columns, relation.types, strict=True))
    for name, kind in columns:
        if not _is_movable(kind):
            raise TypeError(f"cannot move the column {name!r} of {kind} without changing its values")
    expressions = [_packed(f"#{at}", kind) for at, (_, kind) in enumerate(columns, 1)]
    placed = _place_keys(relation, keys, options, expressions)
    rows = _pyarrow.sort(pa.table(_export(relation, expressions)), placed, options, "duckdb")
    restored = (f"{_unpacked(f'c{at}', kind)} AS {_quoted(name)}" for at, (name, kind) in enumerate(columns))
    return duckdb.from_arrow(rows).project(", ".join(restored))
