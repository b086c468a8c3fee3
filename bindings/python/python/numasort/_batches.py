"""Sorting a stream of batches that may be larger than memory."""

import itertools
import os
import re
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

from . import _duckdb, _native, _pandas, _polars, _pyarrow
from ._common import Key, Options, is_expression, library, runtime, sort_keys, speaks_arrow
from ._tables import positions

# The rows that a source is asked for at once.
_SOURCE_ROWS = 1 << 16


class _Stream(NamedTuple):
    """A source's rows. Any keys that had to be computed follow its own columns."""

    schema: Any
    """Of the source's own columns."""
    tables: Iterator[Any]
    """pyarrow tables, of which the first is empty."""
    keys: list[Key]
    """They give their columns by position."""


def _bytes(size: int | str | None) -> int | None:
    """A number of bytes, from that or from a text such as "1.5 GB" or "512MiB"."""
    if isinstance(size, str):
        parts = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?\s*", size, re.IGNORECASE)
        if not parts:
            raise ValueError(f"memory_limit must be a number of bytes or a size such as '2GB', not {size!r}")
        power = " kmgt".index((parts[2] or " ").lower())
        size = int(float(parts[1]) * (1024 if parts[3] else 1000) ** power)
    if size is not None and size < 1:
        raise ValueError(f"memory_limit must be at least 1, not {size}")
    return None if size is None else int(size)


def _tables_of(reader: Any) -> Iterator[Any]:
    import pyarrow as pa

    yield pa.Table.from_batches([], reader.schema)
    for batch in reader:
        yield pa.Table.from_batches([batch])


def _open(source: Any, keys: list[Key], options: Options) -> _Stream:
    import pyarrow as pa

    origin = library(source)
    if origin == "polars" and hasattr(source, "lazy"):
        frame = source.lazy()
        schema = frame.collect_schema()
        _polars.refuse_types_beyond_arrow(schema)
        positions(schema.names(), [key for key in keys if not is_expression(key.column)])
        frame, keys = _polars.with_keys(frame, keys)
        empty = frame.clear().collect().to_arrow()
        parts = (part.to_arrow() for part in frame.collect_batches(chunk_size=_SOURCE_ROWS))
        return _Stream(empty.select(range(len(schema))).schema, itertools.chain([empty], parts), keys)
    if origin == "duckdb" and hasattr(source, "columns"):
        keyed, keys = _duckdb.with_keys(source, positions(source.columns, keys), options)
        schema = source.limit(0).to_arrow_table().schema
        return _Stream(schema, _tables_of(keyed.to_arrow_reader(_SOURCE_ROWS)), keys)
    if origin == "pandas" and hasattr(type(source), "columns"):
        # A range would stay behind in the metadata, so an index that says anything becomes columns.
        is_default = source.index.names == [None] and source.index.equals(source.reset_index(drop=True).index)
        source = pa.Table.from_pandas(source, preserve_index=not is_default)
        keys = [key._replace(column=str(key.column)) for key in keys]
    # A pyarrow dataset gives a scanner, and that a reader.
    for step in ("scanner", "to_reader"):
        if origin == "pyarrow" and not speaks_arrow(source) and hasattr(source, step):
            source = getattr(source, step)()
    if not speaks_arrow(source):
        raise TypeError(f"cannot sort {type(source).__name__} as a stream of batches")
    if not isinstance(source, pa.RecordBatchReader):
        is_stream = hasattr(source, "__arrow_c_stream__")
        source = pa.RecordBatchReader.from_stream(source if is_stream else pa.table(source))
    return _Stream(source.schema, _tables_of(source), positions(source.schema.names, keys))


def _sorted_batches(sort: _native.StreamSort, schema: Any) -> Iterator[Any]:
    import pyarrow as pa

    try:
        while (columns := sort.next_batch()) is not None:
            arrays = list(map(_pyarrow.typed, columns, schema.types))
            yield pa.RecordBatch.from_arrays(arrays, schema=schema)
    finally:
        sort.close()


def sort_batches(
    source: Any,
    by: Hashable | Iterable[Hashable],
    *,
    memory_limit: int | str | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
    descending: bool | Iterable[bool] = False,
    nulls_first: bool | Iterable[bool] = False,
    limit: int | None = None,
    threads: int | None = None,
    declared_order: bool = False,
) -> Any:
    """The rows of `source` in the stable order of the columns `by`, as a `pyarrow.RecordBatchReader`.

    `source` is any Arrow stream or table, a pyarrow dataset, a DuckDB relation or a Polars LazyFrame. It
    is read to its end before this returns. Rows beyond `memory_limit`, which is a number of bytes or a
    size such as "2GB", wait in nameless files in `temp_dir`. By default nothing is spilled. The memory
    and the files are freed when the reader ends or is dropped.

    The other arguments are those of `sort_table`, and the order is that of the source's library.
    """
    import pyarrow as pa

    origin = library(source) or "pyarrow"
    options = Options(limit, threads, declared_order or origin == "pandas")
    memory_bytes = _bytes(memory_limit)
    if origin == "pandas" and hasattr(type(source), "columns"):
        by = _pandas.labels(source, by)
    elif origin == "polars":
        by = _polars.with_expressions(by)
    stream = _open(source, sort_keys(by, descending, nulls_first, origin), options)
    tables = _pyarrow.with_stream_keys(stream.tables, stream.keys, options, origin)
    empty, keys = next(tables)
    sort = _native.StreamSort(runtime(threads), empty, [*keys], limit, memory_bytes, temp_dir, origin)
    try:
        for table, _ in tables:
            sort.push(table)
        sort.finish()
    except BaseException:
        # A traceback that is kept, as in a notebook, would keep the rows too.
        sort.close()
        raise
    return pa.RecordBatchReader.from_batches(stream.schema, _sorted_batches(sort, stream.schema))
