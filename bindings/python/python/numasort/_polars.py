"""Polars: its columns as Arrow keys. Polars moves the rows."""

from typing import Any

from ._common import Key, Options, Order, order_by


def _is_beyond_arrow(dtype: Any) -> bool:
    """Whether Polars exports the type, or one inside it, in a way of its own."""
    import polars as pl

    inner = [field.dtype for field in dtype.fields] if dtype == pl.Struct else []
    inner += [getattr(dtype, part) for part in ("inner", "key", "value") if hasattr(dtype, part)]
    return str(dtype) in {"Null", "Int128", "UInt128"} or any(map(_is_beyond_arrow, inner))


def _comparable(column: Any, declared_order: bool) -> list[Any]:
    """Columns that Arrow knows, and that together have the order of `column`."""
    import polars as pl

    if column.dtype == pl.Object:
        raise TypeError("cannot sort by Object")
    if column.dtype == pl.Enum and declared_order:
        return [column.to_physical()]
    if not _is_beyond_arrow(column.dtype):
        return [column]
    if column.dtype == pl.Null:
        return [column.cast(pl.Boolean)]
    if column.dtype.is_nested():
        return [column.rank("dense")]
    half = pl.Series([2**64], dtype=column.dtype)
    high = (column // half).cast(pl.Int64 if column.dtype.is_signed_integer() else pl.UInt64)
    return [high, (column % half).cast(pl.UInt64)]


def order(frame: Any, keys: list[Key], options: Options) -> Order:
    import polars as pl

    parts = [(part, key) for key in keys for part in _comparable(frame[key.column], options.declared_order)]
    columns = pl.DataFrame([part.alias(str(at)) for at, (part, _) in enumerate(parts)])
    return order_by(columns, [key for _, key in parts], options, "polars")
