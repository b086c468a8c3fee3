"""Parquet files as a Dask frame, and its parts as Parquet with the same schema.

In the frame, columns are numbered and keep their Arrow types, so that no value changes on the way through
pandas. Only dictionaries and extension types travel in another form, which `_Column` undoes.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        starts = file.read(4) == b"PAR1"
        file.seek(max(0, path.stat().st_size - 4))
        return starts and file.read() == b"PAR1"


def parquet_files_in(folder: Path) -> list[Path]:
    """A dataset's files. Names that start with a dot or an underscore are no data, by custom."""
    files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    files = [
        path
        for path in files
        if not any(part.startswith((".", "_")) for part in path.relative_to(folder).parts)
    ]
    if not files or not all(map(is_parquet, files)):
        raise ValueError(f"{folder} is a folder, but not one of Parquet files")
    return files


def _hive_columns(paths: Sequence[Path], stored: Sequence[str]) -> dict[str, Any]:
    """The columns that folders such as `year=2024` stand for, with a value for each file."""
    import pyarrow as pa

    folders = [[part.partition("=") for part in path.parent.parts] for path in paths]
    found = [{unquote(name): unquote(value) for name, equals, value in own if equals} for own in folders]
    columns = {}
    for name in dict.fromkeys(name for own in found for name in own if name not in stored):
        values = [None if own.get(name, _HIVE_NULL) == _HIVE_NULL else own[name] for own in found]
        # As pyarrow does, but "007" stays text.
        are_numbers = all(value is None or re.fullmatch(r"0|-?[1-9]\d{0,8}", value) for value in values)
        columns[name] = pa.array(values, pa.string()).cast(pa.int32() if are_numbers else pa.string())
    return columns


@dataclass(frozen=True)
class _Column:
    """How a column travels."""

    kind: Any
    # Of an ordered dictionary, which travels as positions among these.
    categories: Any = None

    def pack(self, column: Any) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        if isinstance(self.kind, pa.BaseExtensionType):
            return column.cast(self.kind.storage_type)
        # pandas cannot take rows of views.
        if pa.types.is_string_view(self.kind) or pa.types.is_binary_view(self.kind):
            return column.cast(pa.large_binary())
        if not pa.types.is_dictionary(self.kind):
            return column
        values = column.cast(self.kind.value_type)
        if self.categories is None:
            return values
        positions = pc.index_in(values, self.categories)
        if positions.null_count > values.null_count:
            raise ValueError("an ordered column has categories that its file's first rows do not declare")
        return positions

    def unpack(self, column: Any) -> Any:
        import pyarrow as pa

        if self.categories is not None:
            positions = column.cast(self.kind.index_type).combine_chunks()
            return pa.DictionaryArray.from_arrays(positions, self.categories, ordered=True)
        return (column.dictionary_encode() if pa.types.is_dictionary(self.kind) else column).cast(self.kind)


def _categories(paths: Sequence[Path], field: Any) -> Any:
    """An ordered dictionary's values: the longest list that a file declares, if the others keep its order."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    lists: list[list[Any]] = [[]]
    for path in paths:
        with pq.ParquetFile(path) as file:
            first = next(file.iter_batches(1, columns=[field.name]), None)
        lists += [first.column(0).dictionary.to_pylist()] if first else []
    longest = max(lists, key=len)
    for own in lists:
        known = set(own)
        if [value for value in longest if value in known] != own:
            raise ValueError(f"the files order the categories of {field.name!r} in different ways")
    return pa.array(longest, field.type.value_type)


def _without_row_numbers(schema: Any) -> Any:
    """pandas notes a range index in the schema alone. It would not fit a part."""
    metadata = dict(schema.metadata or {})
    if b"pandas" in metadata:
        notes = json.loads(metadata[b"pandas"])
        notes["index_columns"] = [index for index in notes["index_columns"] if isinstance(index, str)]
        metadata[b"pandas"] = json.dumps(notes)
    return schema.with_metadata(metadata)


class ParquetFiles:
    suffix = ".parquet"

    def __init__(self, paths: Sequence[Path], by: Sequence[str]) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        schema = pq.read_schema(paths[0])
        if other := [path for path in paths if not pq.read_schema(path).equals(schema)]:
            raise ValueError(f"{other[0]} has other columns than {paths[0]}")
        self._paths, self._hive = [path.resolve() for path in paths], _hive_columns(paths, schema.names)
        for name, values in self._hive.items():
            schema = schema.append(pa.field(name, values.type))
        if missing := [name for name in by if name not in schema.names]:
            raise ValueError(f"the input has no column {missing[0]!r}")
        self._schema = _without_row_numbers(schema)
        self._columns = [
            _Column(field.type, _categories(paths, field) if getattr(field.type, "ordered", False) else None)
            for field in schema
        ]
        self.keys = tuple(str(schema.names.index(name)) for name in by)

    def frame(self, block_size: int) -> Any:
        """A partition is some row groups of one file, up to about `block_size` uncompressed bytes."""
        import dask.dataframe as dd
        import pyarrow.parquet as pq

        blocks: list[tuple[int, list[int]]] = []
        for number, path in enumerate(self._paths):
            metadata, size = pq.read_metadata(path), 0
            blocks.append((number, []))
            for group in range(metadata.num_row_groups):
                if size >= block_size:
                    blocks.append((number, []))
                    size = 0
                blocks[-1][1].append(group)
                size += metadata.row_group(group).total_byte_size
        return dd.from_map(self._read, blocks, meta=self._read((0, [])))

    def _read(self, block: tuple[int, list[int]]) -> Any:
        import pandas as pd
        import pyarrow as pa
        import pyarrow.parquet as pq

        number, groups = block
        with pq.ParquetFile(self._paths[number]) as file:
            table = file.read_row_groups(groups)
        columns = table.columns + [pa.repeat(values[number], len(table)) for values in self._hive.values()]
        packed = map(_Column.pack, self._columns, columns)
        return pd.DataFrame(
            {str(at): pd.arrays.ArrowExtensionArray(column) for at, column in enumerate(packed)}
        )

    def write(self, part: Any, path: Path) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        columns = [column.unpack(pa.chunked_array(part[str(at)])) for at, column in enumerate(self._columns)]
        pq.write_table(pa.Table.from_arrays(columns, schema=self._schema), path)
