"""Sorting a table's rows by some of its columns."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, TypeVar, cast

from . import _duckdb, _pandas, _polars, _pyarrow
from ._common import Key, Options, Order, is_expression, library, sort_keys, speaks_arrow

Table = TypeVar("Table")


def column_names(value: Any) -> list[Any] | None:
    """The names of a table of a known library, or None for anything else."""
    source = library(value)
    if source == "pyarrow":
        return list(value.schema.names) if hasattr(value, "schema") else None
    return list(value.columns) if source and hasattr(type(value), "columns") else None


def positions(names: list[Any], keys: list[Key]) -> list[Key]:
    """The keys with the positions of their columns in place of their names."""
    for key in keys:
        if (count := names.count(key.column)) != 1:
            raise KeyError(f"the table has {'several columns' if count else 'no column'} {key.column!r}")
    return [key._replace(column=names.index(key.column)) for key in keys]


def _as_pyarrow(table: Any) -> Any:
    import pyarrow as pa

    return table if isinstance(table, pa.Table) else pa.table(table)


def order_rows(table: Any, keys: list[Key], options: Options) -> Order:
    """The order of the rows of a table of a known library."""
    source = library(table)
    if source == "pandas":
        columns = [_pandas.key_column(table, key.column) for key in keys]
        return _pandas.order(columns, keys, replace(options, declared_order=True))
    placed = positions(column_names(table) or [], [key for key in keys if not is_expression(key.column)])
    if source == "polars":
        return _polars.order(table, keys, options)
    if source == "duckdb":
        return _duckdb.order(table, placed, options)
    return _pyarrow.order(_as_pyarrow(table), placed, options)


def sort_rows(table: Any, keys: list[Key], options: Options) -> Any:
    source, names = library(table), column_names(table)
    if not speaks_arrow(table) or (names is None and source):
        raise TypeError(f"cannot sort {type(table).__name__} as a table")
    if source == "pandas":
        return table.take(order_rows(table, keys, options))
    if source == "polars":
        return table[order_rows(table, keys, options)]
    if source == "duckdb":
        return _duckdb.sort(table, positions(table.columns, keys), options)

    import pyarrow as pa

    rows = _as_pyarrow(table)
    rows = _pyarrow.sort(rows, positions(rows.column_names, keys), options)
    if isinstance(table, pa.RecordBatch):
        return pa.RecordBatch.from_arrays(
            [column.combine_chunks() for column in rows.columns], schema=rows.schema
        )
    return rows.to_reader() if isinstance(table, pa.RecordBatchReader) else rows


def sort_table(
    table: Table,
    by: Hashable | Iterable[Hashable],
    *,
    descending: bool | Iterable[bool] = False,
    nulls_first: bool | Iterable[bool] = False,
    limit: int | None = None,
    threads: int | None = None,
    declared_order: bool = False,
) -> Table:
    """The rows of `table` in the stable order of the columns `by`, which may be of any type.

    `by` may name the index levels of a pandas table, and hold expressions and series for a Polars table.
    `descending` and `nulls_first` are one flag, or one for each key. A pandas categorical has the order
    of its categories; for other libraries' see `declared_order` of `argsort`.

    A table of pyarrow, Polars, pandas or DuckDB comes back as the same kind. Any other object with
    the Arrow PyCapsule interface comes back as a pyarrow table.
    """
    options = Options(limit, threads, declared_order)
    source = library(table)
    if source == "pandas" and column_names(table) is not None:
        by = _pandas.labels(table, by)
    elif source == "polars":
        by = _polars.with_expressions(by)
    return cast(Table, sort_rows(table, sort_keys(by, descending, nulls_first, source), options))
