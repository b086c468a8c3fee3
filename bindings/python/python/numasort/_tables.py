"""Sorting a table's rows by some of its columns."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from ._common import Order, check_limit, library, runtime, speaks_arrow

Table = TypeVar("Table")


def column_names(value: Any) -> list[Any] | None:
    """The names of a table of a known library, or None for anything else."""
    source = library(value)
    if source == "pyarrow":
        return list(value.schema.names) if hasattr(value, "schema") else None
    return list(value.columns) if source and hasattr(type(value), "columns") else None


def sort_keys(
    by: Hashable | Sequence[Hashable], flags: bool | Sequence[bool]
) -> tuple[list[Any], list[bool]]:
    """The names of the key columns, and one flag for each."""
    names = list(by) if isinstance(by, list | tuple) else [by]
    each = [bool(flag) for flag in flags] if isinstance(flags, Sequence) else [bool(flags)] * len(names)
    if not names or len(each) != len(names):
        raise ValueError(f"cannot sort by {len(names)} columns in {len(each)} directions")
    # A column that comes again changes nothing.
    first = [at for at, name in enumerate(names) if name not in names[:at]]
    return [names[at] for at in first], [each[at] for at in first]


def pandas_keys(frame: Any, names: list[Any]) -> Any:
    """The key columns, numbered, in a form whose Arrow order is their order in pandas."""
    import pandas as pd

    def comparable(column: Any) -> Any:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.codes.where(column.notna())
        # Adding zero turns -0.0 into 0.0.
        return column + 0.0 if column.dtype.kind == "f" else column

    return pd.DataFrame(
        {str(at): comparable(frame[name]).reset_index(drop=True) for at, name in enumerate(names)}
    )


def argsort_keys(
    keys: Any, descending: list[bool], nulls_first: bool, limit: int | None = None, threads: int | None = None
) -> Order:
    """The order of the rows of a table whose first columns are the keys."""
    return np.asarray(runtime(threads).argsort_table(keys, descending, nulls_first, limit))


def sort_table(
    table: Table,
    by: Hashable | Sequence[Hashable],
    *,
    descending: bool | Sequence[bool] = False,
    nulls_first: bool = False,
    limit: int | None = None,
    threads: int | None = None,
) -> Table:
    """The rows of `table` in the stable order of the columns `by`, which may be of any type.

    A table of pyarrow, Polars, pandas or DuckDB comes back as the same kind. Any other object with
    the Arrow PyCapsule interface comes back as a pyarrow table.
    """
    check_limit(limit)
    if not speaks_arrow(table):
        raise TypeError(f"cannot sort {type(table).__name__} as a table")
    names, directions = sort_keys(by, descending)
    source, rows = library(table), cast(Any, table)
    # A stream can be read only once.
    streams = source not in {"pandas", "polars"} and not (source == "pyarrow" and hasattr(rows, "take"))
    if streams:
        import pyarrow as pa

        rows = pa.table(rows)
    present = column_names(rows)
    if present is None:
        raise TypeError(f"cannot sort {type(table).__name__} as a table")
    if missing := [name for name in names if name not in present]:
        raise KeyError(f"the table has no column {missing[0]!r}")

    keys = (
        pandas_keys(rows, names)
        if source == "pandas"
        else rows[names]
        if source == "polars"
        else rows.select(names)
    )
    order = argsort_keys(keys, directions, nulls_first, limit, threads)
    rows = rows[order] if source == "polars" else rows.take(order)
    if source == "duckdb":
        import duckdb

        rows = duckdb.from_arrow(rows)
    return cast(Table, rows.to_reader() if streams and source == "pyarrow" else rows)
