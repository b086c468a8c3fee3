"""pyarrow: tables whose rows numasort moves itself."""

from typing import Any

from ._common import Key, Options, Order, order_by, runtime


def _comparable(column: Any, declared_order: bool) -> list[Any]:
    """Columns that together have the order of `column`, which may be that one alone."""
    import pyarrow as pa

    if pa.types.is_struct(column.type) and column.type.num_fields:
        # pyarrow sorts by the fields, and cannot tell a null struct from one of nulls.
        return [part for field in column.flatten() for part in _comparable(field, declared_order)]
    if declared_order and pa.types.is_dictionary(column.type) and column.type.ordered:
        return [
            pa.chunked_array(
                [chunk.indices for chunk in column.unify_dictionaries().chunks], column.type.index_type
            )
        ]
    return [column]


def _with_keys(table: Any, keys: list[Key], options: Options) -> tuple[Any, list[Key]]:
    """The table, with any columns added that it takes to sort it, and the keys by position."""
    found = []
    for key in keys:
        position = key.column
        column = table.column(position)
        for part in _comparable(column, options.declared_order):
            if part is not column:
                position, table = table.num_columns, table.append_column("", part)
            found.append(key._replace(column=position))
    return table, found


def order(table: Any, keys: list[Key], options: Options) -> Order:
    """The keys give their columns by position."""
    table, keys = _with_keys(table, keys, options)
    return order_by(table.select([key.column for key in keys]), keys, options, "pyarrow")


def sort(table: Any, keys: list[Key], options: Options, source: str = "pyarrow") -> Any:
    """The keys give their columns by position. The order is that of the library `source`."""
    import pyarrow as pa

    keyed, keys = _with_keys(table, keys, options) if source == "pyarrow" else (table, keys)
    columns = runtime(options.threads).sort_table(keyed, [*keys], table.num_columns, options.limit, source)

    def typed(chunks: list[Any], kind: Any) -> Any:
        # An extension type that is not registered comes back as its storage.
        arrays = [array if array.type == kind else array.view(kind) for array in map(pa.array, chunks)]
        return pa.chunked_array(arrays, kind)

    return pa.Table.from_arrays(list(map(typed, columns, table.schema.types)), schema=table.schema)
