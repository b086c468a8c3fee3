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
from ._parquet import ParquetFiles, is_parquet, parquet_files_in
from ._text import TextFiles


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="numasort-dask",
        description="Sort Parquet or text files into ordered parts. "
        "Every worker must see the inputs and the output folder under the same paths.",
    )
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="all Parquet files or folders of them, or all text",
    )
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="DIR", help="a new or empty folder"
    )
    parser.add_argument(
        "--by", action="append", metavar="COLUMN", help="a key column of Parquet input; may repeat"
    )
    parser.add_argument(
        "--lines", action="store_true", help="do not warn that a .csv or .tsv file is sorted as plain lines"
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


def _write_part(
    part: Any, folder: Path, files: TextFiles | ParquetFiles, partition_info: dict[str, int]
) -> Any:
    """Writes under another name first, so that a task may die or run twice."""
    import pandas as pd

    draft = folder / f".draft-{uuid.uuid4().hex}"
    files.write(part, draft)
    draft.replace(folder / f"part-{partition_info['number']:06}{files.suffix}")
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


def _warn_about_csv(paths: Sequence[Path]) -> None:
    if tables := [path for path in paths if path.suffix.lower() in {".csv", ".tsv"}]:
        print(
            f"numasort-dask: warning: {tables[0]} is sorted as plain lines, so a header will not stay first, "
            "and a quoted field with line breaks will come apart; use numasort --csv or Parquet for those, "
            "or give --lines to silence this",
            file=sys.stderr,
        )


def _sort(options: argparse.Namespace) -> None:
    from .dask import sort_values

    paths = [
        file for path in options.inputs for file in (parquet_files_in(path) if path.is_dir() else [path])
    ]
    folder = options.output.resolve()
    if {is_parquet(path) for path in paths} != {bool(options.by)}:
        raise ValueError("the inputs must be all Parquet, with --by, or all text, without it")
    if options.block_size < 1 or (options.parts is not None and options.parts < 1):
        raise ValueError("--block-size and --parts must be at least 1")
    files = ParquetFiles(paths, options.by) if options.by else TextFiles(paths)
    frame = files.frame(options.block_size)
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty")
    if not options.by and not options.lines:
        _warn_about_csv(paths)

    with _client(options.scheduler):
        ordered = sort_values(
            frame,
            files.keys,
            ascending=not options.descending,
            na_position="first" if options.nulls_first else "last",
            npartitions=options.parts,
        )
        ordered.map_partitions(_write_part, folder, files, meta=(None, "int64")).compute()
    for draft in folder.glob(".draft-*"):
        draft.unlink()
    (folder / "_SUCCESS").touch()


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
