"""`lexsort` and `unique`, which take a column of any library as a key."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from . import _numbers, _numpy, _pandas, _polars
from ._columns import chunks_like, take
from ._common import Options, Order, library, runtime, sort_keys, speaks_arrow
from ._native import KeyColumn
from ._tables import column_names


def _key_columns(x: Any, options: Options) -> list[KeyColumn]:
    """Most columns are one key, but some need several."""
    if column_names(x) is not None:
        raise TypeError("cannot take a table where a column is wanted; pass a column, as pa.table(t)[0] is")
    if library(x) == "pandas":
        return _pandas.key_columns(x, options)
    if library(x) == "polars":
        return _polars.key_columns(x)
    return [KeyColumn.of_arrow(x) if speaks_arrow(x) else _numpy.key_column(x, options)]


def _whose_order(columns: list[Any]) -> str:
    return "polars" if all(library(column) == "polars" for column in columns) else "numpy"


def lexsort(
    keys: Iterable[Any],
    *,
    descending: bool | Iterable[bool] = False,
    nulls_first: bool | Iterable[bool] = False,
    limit: int | None = None,
    threads: int | None = None,
) -> Order:
    """The stable order of the rows of some columns. As in NumPy, the last of the `keys` decides first.

    A key is any column that `argsort` takes, but no table, or a row of a two-dimensional array.
    `descending` and `nulls_first` may have a value for each key. NaNs lie between the numbers and the
    nulls, unless all keys are Polars series, which have their own order.
    """
    if column_names(keys) is not None:
        raise TypeError("cannot take a table as keys; pass its columns, or use sort_table")
    options, given = Options(limit, threads), list(keys)
    if not given or any(isinstance(column, np.generic | int | float | str | bytes) for column in given):
        raise (TypeError if given else ValueError)("the keys must be one or more columns, such as [a, b]")
    parts = [
        (column, key)
        for key in reversed(sort_keys(range(len(given)), descending, nulls_first, ""))
        for column in _key_columns(given[key.column], options)
    ]
    by = [(at, key.descending, key.nulls_first) for at, (_, key) in enumerate(parts)]
    columns = [column for column, _ in parts]
    return np.asarray(runtime(threads).argsort_columns(columns, by, limit, _whose_order(given)))


def unique(
    x: Any, *, return_inverse: bool = False, return_counts: bool = False, threads: int | None = None
) -> Any:
    """The different values of the column `x`, in ascending order and as the same kind of column.

    Of equal values the first is kept. NaNs are one value and nulls another, and they come last; among
    Python objects, a NaN is a null. As in NumPy, a tuple comes back if more is asked for: the *inverse*
    has each row's position among the values, and the *counts* say how often each value comes.
    """
    options, native = Options(threads=threads), runtime(threads)
    inverse: object = None
    counts: object
    if isinstance(x, np.ndarray) and x.ndim == 1:
        x = _numbers.with_one_true(x)
    elif library(x) == "pandas" and not getattr(getattr(x, "dtype", None), "isnative", True):
        # pandas cannot take values from such a column.
        x = x.astype(x.dtype.newbyteorder("="))
    if _numbers.takes(x) and not return_inverse:
        values, counts = _numbers.count(x, options)
    elif speaks_arrow(x) and library(x) not in ("pandas", "polars") and column_names(x) is None:
        _, counts, inverse, chunks = native.distinct_arrow(x, bool(return_inverse))
        values = chunks_like(x, chunks)
    else:
        keys = _key_columns(x, options)
        firsts, counts, inverse, _ = native.distinct_columns(keys, bool(return_inverse), _whose_order([x]))
        values = take(x, np.asarray(firsts))
    more = [
        np.asarray(part) for part, wanted in [(inverse, return_inverse), (counts, return_counts)] if wanted
    ]
    return (values, *more) if more else values
