"""Polars: its columns as Arrow keys. Polars moves the rows."""

from collections.abc import Container
from typing import Any

from ._common import Key, Options, Order, is_expression, order_by
from ._native import KeyColumn

# Types that Polars exports in a way of its own.
_BEYOND_ARROW = {"Null", "Int128", "UInt128"}


def _holds(dtype: Any, names: Container[str]) -> bool:
    """Whether the type, or one at any depth inside it, has one of the names."""
    inner = [field.dtype for field in getattr(dtype, "fields", [])]
    inner += [getattr(dtype, part) for part in ("inner", "key", "value") if hasattr(dtype, part)]
    inner += [dtype.ext_storage()] if hasattr(dtype, "ext_storage") else []
    return dtype.base_type().__name__ in names or any(_holds(member, names) for member in inner)


def _without_enums(dtype: Any) -> Any:
    """A type of the same order, but with strings in place of enums."""
    import polars as pl

    if not _holds(dtype, {"Enum"}):
        return dtype
    if dtype == pl.Struct:
        return pl.Struct({field.name: _without_enums(field.dtype) for field in dtype.fields})
    if hasattr(dtype, "inner"):
        return pl.List(_without_enums(dtype.inner))
    if hasattr(dtype, "key"):
        # Polars casts the keys of a map only once it is a list of entries.
        return _without_enums(pl.List(pl.Struct({"key": dtype.key, "value": dtype.value})))
    return pl.String


def _comparable(column: Any, declared_order: bool) -> list[Any]:
    """Columns that Arrow knows, and that together have the order of `column`."""
    import polars as pl

    if column.dtype == pl.Object:
        raise TypeError("cannot sort by Object")
    if hasattr(column.dtype, "ext_storage"):
        column = column.ext.storage()
    if declared_order and _holds(column.dtype, {"Enum"}):
        return [column.to_physical() if column.dtype == pl.Enum else column.rank("dense")]
    if not _holds(column.dtype, _BEYOND_ARROW):
        return [column]
    if column.dtype == pl.Null:
        return [column.cast(pl.Boolean)]
    if column.dtype.is_nested():
        return [column.cast(_without_enums(column.dtype)).rank("dense")]
    half = pl.Series([2**64], dtype=column.dtype)
    high = (column // half).cast(pl.Int64 if column.dtype.is_signed_integer() else pl.UInt64)
    return [high, (column % half).cast(pl.UInt64)]


def with_expressions(by: Any) -> Any:
    """`by`, with an expression in place of each series."""
    import polars as pl

    if isinstance(by, pl.Series):
        return pl.lit(by)
    return list(map(with_expressions, by)) if isinstance(by, list | tuple) else by


def _key_columns(frame: Any, by: Any) -> list[Any]:
    """The column of a name, or the columns of an expression."""
    if not is_expression(by):
        return [frame[by]]
    columns = frame.select(by)
    if not columns.width or columns.height != frame.height:
        raise ValueError(f"cannot sort by {by}, which does not give a value for each row")
    return list(columns.get_columns())


def key_columns(column: Any) -> list[KeyColumn]:
    """The keys that give the order of a series."""
    return KeyColumn.of_table(_frame_of(_comparable(column, declared_order=False)))


def _frame_of(columns: list[Any]) -> Any:
    import polars as pl

    return pl.DataFrame([column.alias(str(at)) for at, column in enumerate(columns)])


def order(frame: Any, keys: list[Key], options: Options) -> Order:
    parts = [
        (part, key)
        for key in keys
        for column in _key_columns(frame, key.column)
        for part in _comparable(column, options.declared_order)
    ]
    return order_by(_frame_of([part for part, _ in parts]), [key for _, key in parts], options, "polars")


def refuse_types_beyond_arrow(schema: Any) -> None:
    for name, kind in schema.items():
        if _holds(kind, {"Int128", "UInt128"}):
            raise TypeError(f"cannot sort a stream with column {name!r} of {kind}, which Arrow does not have")


def with_keys(frame: Any, keys: list[Key]) -> tuple[Any, list[Key]]:
    """A lazy frame with any columns added that it takes to sort it in Arrow, and the keys by position."""
    import polars as pl

    placed = []
    for key in keys:
        names = frame.collect_schema().names()
        added = [key.column]
        if is_expression(key.column):
            # An expression may give several columns. Its own names could replace those of the frame.
            prefix = f"{max(names, key=len)} key "
            frame = frame.with_columns(pl.struct(key.column).name.prefix_fields(prefix).struct.unnest())
            added = frame.collect_schema().names()[len(names) :]
        schema = frame.collect_schema()
        for name in added:
            if _holds(schema[name], {"Object", "Int128", "UInt128"}):
                raise TypeError(f"cannot sort a stream by {schema[name]}, which Arrow does not have")
            placed.append(key._replace(column=schema.names().index(name)))
    return frame, placed
