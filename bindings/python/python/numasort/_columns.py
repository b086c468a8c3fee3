"""Sorting one column of strings."""

from typing import Any, TypeVar, cast

import numpy as np

from ._common import Order, check_limit, library, runtime, speaks_arrow
from ._tables import column_names, sort_table

Column = TypeVar("Column")


def argsort(
    x: Any,
    *,
    descending: bool = False,
    nulls_first: bool = False,
    limit: int | None = None,
    threads: int | None = None,
) -> Order:
    """The positions of the values of `x` in stable sorted order, as a NumPy array.

    `x` is a list or tuple of `str` or of `bytes`, a NumPy array of strings, or an object with the
    Arrow PyCapsule interface, whose data is not copied. Only the last kind may have nulls.
    `limit` keeps the first positions only. `threads` defaults to all usable CPUs.
    """
    check_limit(limit)
    native = runtime(threads)
    if library(x) == "pandas" and x.ndim == 1:
        import pandas as pd

        x = pd.Series(x, dtype="str" if x.dtype == object and x.isna().all() else None)
    if speaks_arrow(x):
        return np.asarray(native.argsort_arrow(x, descending, nulls_first, limit))
    if isinstance(x, np.ndarray):
        if x.ndim != 1 or x.dtype.kind not in "SUOT":
            raise TypeError(f"cannot sort a {x.ndim}-dimensional array of {x.dtype} as strings")
        if x.dtype.kind in "SU" and x.dtype.itemsize > 0:
            # Big-endian UTF-32 is ordered as its bytes are, and zero padding sorts first.
            flat = np.ascontiguousarray(x, dtype=x.dtype.newbyteorder(">")).view(np.uint8)
            return np.asarray(native.argsort_fixed(flat, len(x), descending))[:limit]
        x = x.tolist()
    if not isinstance(x, list | tuple):
        raise TypeError(f"cannot sort {type(x).__name__}; pass a list, a NumPy array or Arrow data")
    try:
        order = native.argsort_items(tuple(x), descending)
    except UnicodeEncodeError:
        # Lone surrogates, as in file names that are not UTF-8.
        order = native.argsort_items(
            tuple(str.encode(item, "utf-8", "surrogatepass") for item in x), descending
        )
    return np.asarray(order)[:limit]


def sort(
    x: Column,
    *,
    descending: bool = False,
    nulls_first: bool = False,
    limit: int | None = None,
    threads: int | None = None,
) -> Column:
    """A sorted copy of `x`, of the same kind. The arguments are those of `argsort`."""
    check_limit(limit)
    options: dict[str, Any] = {
        "descending": descending,
        "nulls_first": nulls_first,
        "limit": limit,
        "threads": threads,
    }
    return cast(Column, _sort(x, options))


def _sort(x: Any, options: dict[str, Any]) -> Any:
    source, names = library(x), column_names(x)
    if names is not None:
        if len(names) != 1:
            raise TypeError(f"the table has {len(names)} columns; use sort_table")
        return sort_table(x, names, **options)
    if source == "pandas" or not speaks_arrow(x):
        order = argsort(x, **options)
        if isinstance(x, list | tuple):
            items = [x[position] for position in order.tolist()]
            return items if isinstance(x, list) else tuple(items)
        return x.take(order)

    chunks = runtime(options["threads"]).sort_arrow(
        x, options["descending"], options["nulls_first"], options["limit"]
    )
    if source == "polars":
        import polars as pl

        return pl.concat([pl.Series(chunk) for chunk in chunks], rechunk=False).cast(x.dtype).alias(x.name)
    if source != "pyarrow" and len(chunks) == 1:
        return chunks[0]
    import pyarrow as pa

    arrays = [pa.array(chunk) for chunk in chunks]
    if pa.types.is_dictionary(arrays[0].type) and source == "pyarrow":
        arrays = [
            pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=x.type.ordered)
            for array in arrays
        ]
    return arrays[0] if isinstance(x, pa.Array) else pa.chunked_array(arrays)
