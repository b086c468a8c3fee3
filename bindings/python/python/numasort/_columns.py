"""Sorting one column."""

from importlib.util import find_spec
from typing import Any, TypeVar, cast

import numpy as np

from . import _numbers, _numpy, _pandas, _polars, _pyarrow
from ._common import Key, Options, Order, library, runtime, speaks_arrow
from ._native import Chunk
from ._tables import column_names, order_rows, sort_rows

Column = TypeVar("Column")
# Types that come back from Arrow as they were, in one chunk. Polars moves the others itself.
_MOVED_FOR_POLARS = {"String", "Binary", "Float32", "Float64"} | {
    f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)
}


def argsort(
    x: Any,
    *,
    descending: bool = False,
    nulls_first: bool = False,
    limit: int | None = None,
    threads: int | None = None,
    declared_order: bool = False,
) -> Order:
    """The positions of the values of `x` in stable sorted order, as a NumPy array.

    `x` is a list or tuple of values that Python can compare, a NumPy array, or an object with the
    Arrow PyCapsule interface, whose data is not copied. `limit` keeps the first positions only.
    `threads` defaults to all usable CPUs. Categoricals and enums are sorted by their values, or with
    `declared_order` in the order of their categories.
    """
    return _order(x, Key(0, bool(descending), bool(nulls_first)), Options(limit, threads, declared_order))


def sort(
    x: Column,
    *,
    descending: bool = False,
    nulls_first: bool = False,
    limit: int | None = None,
    threads: int | None = None,
    declared_order: bool = False,
) -> Column:
    """A sorted copy of `x`, of the same kind. The arguments are those of `argsort`."""
    key = Key(0, bool(descending), bool(nulls_first))
    return cast(Column, _sort(x, key, Options(limit, threads, declared_order)))


def sort_in_place(
    x: np.ndarray[Any, Any],
    *,
    descending: bool = False,
    nulls_first: bool = False,
    threads: int | None = None,
) -> None:
    """Gives a one-dimensional NumPy array the contents of `sort(x)`.

    Numbers and times that lie end to end, aligned and in this machine's byte order, need no copy. Other
    arrays go through one. After Ctrl-C or an error, all values are still there, in some order.
    """
    if not isinstance(x, np.ndarray) or np.ma.isMaskedArray(x):
        raise TypeError(f"cannot sort a {type(x).__name__} in place; pass a NumPy array without a mask")
    if not x.flags.writeable:
        raise ValueError("cannot sort a read-only array in place")
    key, options = Key(0, bool(descending), bool(nulls_first)), Options(threads=threads)
    values = np.asarray(x)
    if _numbers.takes(values) and _numbers.is_plain(values):
        _numbers.sort_plain(values, key, options)
    elif values.ndim == 1 and len(values) > 1 and abs(values.strides[0]) < values.itemsize:
        raise ValueError("cannot sort a strided array in place whose elements overlap")
    else:
        values[...] = _sort(values, key, options)


def _only_column(table: Any, key: Key) -> list[Key] | None:
    """The key for a table of one column, or None if it is no table."""
    names = column_names(table)
    if names is not None and len(names) != 1:
        raise TypeError(f"the table has {len(names)} columns; use sort_table")
    return None if names is None else [key._replace(column=names[0])]


def _as_table(column: Any) -> Any:
    import pyarrow as pa

    if not library(column):
        column = pa.array(column) if hasattr(column, "__arrow_c_array__") else pa.chunked_array(column)
    return pa.Table.from_arrays([column], [""])


def _goes_through_pyarrow(source: str, options: Options) -> bool:
    """A column of an unknown library does if its declared order is wanted, which only pyarrow can read."""
    return source == "pyarrow" or (not source and options.declared_order and find_spec("pyarrow") is not None)


def _order(x: Any, key: Key, options: Options) -> Order:
    source, keys = library(x), _only_column(x, key)
    if source == "pandas":
        import pandas as pd

        if isinstance(x, pd.MultiIndex):
            columns = _pandas.index_columns(x)
        else:
            columns = [x.iloc[:, 0] if keys else pd.Series(x, copy=False)]
        return _pandas.order(columns, [key] * len(columns), options)
    if keys:
        return order_rows(x, keys, options)
    if not speaks_arrow(x):
        return _numpy.order(x, key, options)
    if source == "polars":
        return _polars.order(x.to_frame("key"), [key._replace(column="key")], options)
    if _goes_through_pyarrow(source, options):
        return _pyarrow.order(_as_table(x), [key], options, source)
    return np.asarray(
        runtime(options.threads).argsort_arrow(x, key.descending, key.nulls_first, options.limit)
    )


def _sort(x: Any, key: Key, options: Options) -> Any:
    source = library(x)
    if keys := _only_column(x, key):
        return sort_rows(x, keys, options)
    if _numbers.takes(x):
        return _numbers.sort(x, key, options)
    if source == "pandas" and (numbers := _pandas.sort_numbers(x, key, options)) is not None:
        return numbers
    is_moved_by_polars = source == "polars" and str(x.dtype) not in _MOVED_FOR_POLARS
    if source == "pandas" or is_moved_by_polars or isinstance(x, list | tuple) or not speaks_arrow(x):
        return take(x, _order(x, key, options))
    if _goes_through_pyarrow(source, options):
        return _pyarrow_like(x, _pyarrow.sort(_as_table(x), [key], options, source).column(0))
    chunks = runtime(options.threads).sort_arrow(x, key.descending, key.nulls_first, options.limit, source)
    return chunks_like(x, chunks)


def take(x: Any, positions: Order) -> Any:
    """Some values of a column that its own library moves."""
    if isinstance(x, list | tuple):
        items = [x[position] for position in positions.tolist()]
        return items if isinstance(x, list) else tuple(items)
    return x.gather(positions) if library(x) == "polars" else x.take(positions)


def _pyarrow_like(x: Any, column: Any) -> Any:
    """A chunked array, as one array if `x` is one."""
    import pyarrow as pa

    if isinstance(x, pa.Array) or (not library(x) and column.num_chunks == 1):
        return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)
    return column


def chunks_like(x: Any, chunks: list[Chunk]) -> Any:
    """Chunks from the engine, as the kind of column that `x` is."""
    if library(x) == "polars":
        import polars as pl

        return pl.Series(chunks[0]).alias(x.name)
    if library(x) != "pyarrow" and len(chunks) == 1:
        return chunks[0]
    import pyarrow as pa

    return _pyarrow_like(x, pa.chunked_array(map(pa.array, chunks)))
