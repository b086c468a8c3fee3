"""`numasort-dask`: sorts Parquet or text files into ordered parts on a Dask cluster."""

import argparse
import contextlib
import logging
import os
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ._common import runtime

_COMPRESSED = (b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd")
_UTF16 = (b"\xff\xfe", b"\xfe\xff")
_UTF8_MARK = b"\xef\xbb\xbf"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="numasort-dask",
        description="Sort Parquet or text files into ordered parts. "
        "Every worker must see the inputs and the output folder under the same paths.",
    )
    parser.add_argument("inputs", nargs="+", type=Path, metavar="FILE", help="all Parquet, or all text")
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="DIR", help="a new or empty folder"
    )
    parser.add_argument(
        "--by", action="append", metavar="COLUMN", help="a key column of Parquet input; may repeat"
    )
    parser.add_argument("--descending", action="store_true", help="reverse the order")
    parser.add_argument("--nulls-first", action="store_true", help="put nulls first, not last")
    parser.add_argument(
        "--parts", type=int, metavar="N", help="aim at N parts [default: one per input block]"
    )
    parser.add_argument("--block-size", type=int, default=64 << 20, metavar="BYTES", help="input per task")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="[default: a local cluster, one worker per NUMA node]"
    )
    return parser


def _read_block(block: tuple[Path, int, int, bool]) -> Any:
    """The lines that start within a stretch of a file. `rest` is the CR of a CRLF line end."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc

    path, start, end, crlf = block
    with path.open("rb") as file:
        if start:
            file.seek(start - 1)
            file.readline()
        elif file.read(len(_UTF8_MARK)) != _UTF8_MARK:
            file.seek(0)
        text = file.read(max(0, end - file.tell()))
        if text and not text.endswith(b"\n"):
            text += file.readline()
    if text and not text.endswith(b"\n"):
        text += b"\r\n" if crlf else b"\n"
    lines = pc.split_pattern(pa.array([text], pa.large_binary()), b"\n").values[:-1]
    has_cr = pc.and_(pc.ends_with(lines, b"\r"), crlf)
    if crlf:
        lines = pc.if_else(has_cr, pc.binary_slice(lines, 0, -1), lines)
    return pd.DataFrame(
        {"line": pd.arrays.ArrowExtensionArray(lines), "rest": has_cr.to_numpy(zero_copy_only=False)}
    )


def _text_frame(paths: Sequence[Path], block_size: int) -> Any:
    import dask.dataframe as dd

    blocks = []
    for path in paths:
        with path.open("rb") as file:
            first = file.readline()
        if first.startswith(_COMPRESSED + _UTF16):
            raise ValueError(
                f"{path} is compressed or UTF-16, so it cannot be read in blocks; convert it first"
            )
        starts = range(0, max(1, path.stat().st_size), block_size)
        blocks += [(path, start, start + block_size, first.endswith(b"\r\n")) for start in starts]
    return dd.from_map(_read_block, blocks, meta=_read_block((paths[0], 0, 0, False)))


def _write_part(part: Any, folder: Path, schema: Any, partition_info: dict[str, int]) -> Any:
    """Writes under another name first, so that a task may die or run twice."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    draft = folder / f".draft-{uuid.uuid4().hex}"
    if schema is not None:
        pq.write_table(pa.Table.from_pandas(part, schema, preserve_index=False), draft)
    else:
        binary = pa.large_binary()
        ends = pc.if_else(pa.array(part["rest"]), pa.scalar(b"\r\n", binary), pa.scalar(b"\n", binary))
        lines = pc.binary_join_element_wise(
            pa.chunked_array(part["line"]), ends, pa.scalar(b"", binary)
        ).combine_chunks()
        size = pc.sum(pc.binary_length(lines)).as_py()
        draft.write_bytes(lines.buffers()[2][:size] if size else b"")
    draft.replace(folder / f"part-{partition_info['number']:06}.{'txt' if schema is None else 'parquet'}")
    return pd.Series([len(part)])


def _pin(nodes: list[list[int]], dask_worker: Any) -> None:
    for thread in os.listdir("/proc/self/task"):
        # Refused, or the thread has ended: the sort works unpinned too.
        with contextlib.suppress(OSError):
            os.sched_setaffinity(int(thread), nodes[dask_worker.name])


@contextlib.contextmanager
def _client(scheduler: str | None) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    if scheduler:
        with Client(scheduler) as client:
            yield client
        return
    nodes = runtime(None).nodes()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=len(nodes), threads_per_worker=min(map(len, nodes)), **options) as cluster,
        Client(cluster) as client,
    ):
        if len(nodes) > 1:
            client.register_worker_callbacks(lambda dask_worker: _pin(nodes, dask_worker))
        yield client


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        starts = file.read(4) == b"PAR1"
        file.seek(max(0, path.stat().st_size - 4))
        return starts and file.read() == b"PAR1"


def _sort(options: argparse.Namespace) -> None:
    import dask.dataframe as dd
    import pyarrow.parquet as pq

    from .dask import sort_values

    paths, folder = [path.resolve() for path in options.inputs], options.output.resolve()
    kinds = {_is_parquet(path) for path in paths}
    if len(kinds) > 1 or kinds != {bool(options.by)}:
        raise ValueError("the inputs must be all Parquet, with --by, or all text, without it")
    if options.block_size < 1 or (options.parts is not None and options.parts < 1):
        raise ValueError("--block-size and --parts must be at least 1")
    if options.by:
        schema = pq.read_schema(paths[0]).remove_metadata()
        if other := [path for path in paths if not pq.read_schema(path).equals(schema)]:
            raise ValueError(f"{other[0]} has other columns than {paths[0]}")
        if missing := set(options.by) - set(schema.names):
            raise ValueError(f"the input has no column {missing.pop()!r}")
        frame = dd.from_map(
            _read_groups, _parquet_blocks(paths, options.block_size), meta=_read_groups((paths[0], []))
        )
    else:
        frame, schema = _text_frame(paths, options.block_size), None
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty")

    with _client(options.scheduler):
        ordered = sort_values(
            frame,
            options.by or "line",
            ascending=not options.descending,
            na_position="first" if options.nulls_first else "last",
            npartitions=options.parts,
        )
        ordered.map_partitions(_write_part, folder, schema, meta=(None, "int64")).compute()
    for draft in folder.glob(".draft-*"):
        draft.unlink()
    (folder / "_SUCCESS").touch()


def _parquet_blocks(paths: Sequence[Path], block_size: int) -> list[tuple[Path, list[int]]]:
    """Each file's row groups, gathered up to about `block_size` uncompressed bytes."""
    import pyarrow.parquet as pq

    blocks: list[tuple[Path, list[int]]] = []
    for path in paths:
        metadata, size = pq.read_metadata(path), 0
        blocks.append((path, []))
        for group in range(metadata.num_row_groups):
            if size >= block_size:
                blocks.append((path, []))
                size = 0
            blocks[-1][1].append(group)
            size += metadata.row_group(group).total_byte_size
    return blocks


def _read_groups(block: tuple[Path, list[int]]) -> Any:
    """Every column keeps its Arrow type, so that no value changes on the way through pandas."""
    import pandas as pd
    import pyarrow.parquet as pq

    with pq.ParquetFile(block[0]) as file:
        return file.read_row_groups(block[1]).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status: 0, or 2 on trouble."""
    try:
        _sort(_parser().parse_args(arguments))
    except ImportError as error:
        print(f"numasort-dask: {error}; install numasort with its extra, [dask]", file=sys.stderr)
    except (OSError, TypeError, ValueError) as error:
        print(f"numasort-dask: {error}", file=sys.stderr)
    else:
        return 0
    return 2
