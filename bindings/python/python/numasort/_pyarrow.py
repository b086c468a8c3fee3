"""pyarrow: tables whose rows numasort moves itself."""

from collections.abc import Iterable, Iterator
from typing import Any

from ._common import Key, Options, Order, order_by, runtime


def _with_indices(kind: Any) -> Any:
    """The type with each ordered dictionary, at any depth, replaced by the type of its indices."""
    import pyarrow as pa

    if pa.types.is_dictionary(kind):
        return kind.index_type if kind.ordered else kind
    fields = [kind.field(at).with_type(_with_indices(kind.field(at).type)) for at in range(kind.num_fields)]
    if all(field.type == kind.field(at).type for at, field in enumerate(fields)):
        return kind
    if pa.types.is_struct(kind):
        return pa.struct(fields)
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(fields[0], kind.list_size)
    # A map is stored as a list of its entries.
    lists = {
        pa.ListType: pa.list_,
        pa.MapType: pa.list_,
        pa.LargeListType: pa.large_list,
        pa.ListViewType: pa.list_view,
        pa.LargeListViewType: pa.large_list_view,
    }
    if type(kind) not in lists:
        raise TypeError(f"cannot sort by the declared order of a dictionary inside {kind}")
    return lists[type(kind)](fields[0])


def _comparable(column: Any, declared_order: bool, source: str) -> list[Any]:
    """Columns that together have the order of `column`, which may be that one alone."""
    import pyarrow as pa

    if source == "pyarrow" and pa.types.is_struct(column.type) and column.type.num_fields:
        # pyarrow sorts by the fields, and cannot tell a null struct from one of nulls.
        return [part for field in column.flatten() for part in _comparable(field, declared_order, source)]
    if declared_order and (indices := _with_indices(column.type)) != column.type:
        chunks = column.unify_dictionaries().chunks
        return [pa.chunked_array([chunk.view(indices) for chunk in chunks], indices)]
    return [column]


def _with_keys(table: Any, keys: list[Key], options: Options, source: str) -> tuple[Any, list[Key]]:
    """The table, with any columns added that it takes to sort it, and the keys by position."""
    found = []
    for key in keys:
        position = key.column
        column = table.column(position)
        for part in _comparable(column, options.declared_order, source):
            if part is not column:
                position, table = table.num_columns, table.append_column("", part)
            found.append(key._replace(column=position))
    return table, found


def with_stream_keys(
    tables: Iterable[Any], keys: list[Key], options: Options, source: str
) -> Iterator[tuple[Any, list[Key]]]:
    """`_with_keys` for each of `tables`. A declared order runs through the dictionaries of all of them."""
    import pyarrow as pa

    # For each key with a declared order, no rows but all entries so far.
    seen: dict[int, Any] = {}
    for table in tables:
        for position in {key.column for key in keys if options.declared_order and table.num_rows}:
            column = table.column(position)
            if _with_indices(column.type) != column.type:
                earlier = [seen[position]] if position in seen else []
                chunks = pa.chunked_array([*earlier, *column.chunks]).unify_dictionaries().chunks
                seen[position] = chunks[-1].take(pa.array([], pa.int32()))
                column = pa.chunked_array(chunks[len(earlier) :])
                table = table.set_column(position, table.field(position), column)
        yield _with_keys(table, keys, options, source)


def typed(chunk: Any, kind: Any) -> Any:
    """A sorted chunk as a pyarrow array. An unregistered extension type comes back as its storage."""
    import pyarrow as pa

    array = pa.array(chunk)
    return array if array.type == kind else array.view(kind)


def order(table: Any, keys: list[Key], options: Options, source: str = "pyarrow") -> Order:
    """The keys give their columns by position. The order is that of the library `source`."""
    table, keys = _with_keys(table, keys, options, source)
    return order_by(table.select([key.column for key in keys]), keys, options, source)


def sort(table: Any, keys: list[Key], options: Options, source: str = "pyarrow") -> Any:
    """The keys give their columns by position. The order is that of the library `source`."""
    import pyarrow as pa

    keyed, keys = _with_keys(table, keys, options, source)
    columns = runtime(options.threads).sort_table(keyed, [*keys], table.num_columns, options.limit, source)
    chunked = [
        pa.chunked_array([typed(chunk, kind) for chunk in chunks], kind)
        for chunks, kind in zip(columns, table.schema.types, strict=True)
    ]
    return pa.Table.from_arrays(chunked, schema=table.schema)
