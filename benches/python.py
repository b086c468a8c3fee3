"""The Python package against its peers, on each file's lines.

Usage: python benches/python.py FOLDER [NAME]... [--dask FILE]

Needs numasort[dask], polars and stringzilla. The peers run once, numasort twice; results are checked.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import stringzilla as sz

import numasort


def timed(body: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    best, result = float("inf"), None
    for _ in range(repeats):
        result = None
        started = time.perf_counter()
        result = body()
        best = min(best, time.perf_counter() - started)
    return best, result


def lines(path: Path) -> pa.Array:
    """The file's lines as strings, with bytes that are not UTF-8 replaced."""
    text = path.read_bytes().decode(errors="replace").removesuffix("\n")
    return pc.split_pattern(pa.array([text], pa.large_string()), "\n").values


def measure(array: pa.Array) -> list[float]:
    series = pl.Series(array)
    polars_argsort, _ = timed(series.arg_sort)
    arrow, expected = timed(lambda: pc.sort_indices(array))
    zilla, _ = timed(sz.Strs(array, view=True).argsort)
    ours, found = timed(lambda: numasort.argsort(array), 2)
    assert np.array_equal(found, expected)
    polars_sort, expected = timed(series.sort)
    our_sort, found = timed(lambda: numasort.sort(series), 2)
    assert found.equals(expected)
    return [
        arrow,
        polars_argsort,
        zilla,
        ours,
        min(arrow, polars_argsort, zilla) / ours,
        polars_sort,
        our_sort,
        polars_sort / our_sort,
    ]


def dask_row(path: Path) -> None:
    import dask.dataframe as dd
    from distributed import Client, wait

    from numasort.dask import sort_values

    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        frame = dd.from_pandas(pa.table({"line": lines(path)}).to_pandas(), npartitions=8).persist()
        len(frame)

        def kept(sorted_frame: Any) -> Any:
            """Sorted partitions on the worker: `compute` would let Dask sort one collected frame."""
            result = sorted_frame.persist()
            wait(result)
            return result

        without, expected = timed(lambda: kept(frame.sort_values("line")))
        ours, found = timed(lambda: kept(sort_values(frame, "line")))
        assert np.array_equal(found.line.compute(), expected.line.compute())
    print(f"Dask on {path.stem}: {without:.1f} s alone, {ours:.1f} s with numasort")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="the files, without .txt [default: all]")
    parser.add_argument(
        "--dask", action="append", default=[], metavar="FILE", help="also sort FILE with Dask"
    )
    options = parser.parse_args()
    argsorts = "pyarrow | Polars `arg_sort` | StringZilla | `argsort` | times the best"
    print(f"| seconds | {argsorts} | Polars `sort` | `sort` | times Polars |")
    print("|---|" + "--:|" * 8)
    rows = []
    for path in [options.folder / f"{name}.txt" for name in options.names] or sorted(
        options.folder.glob("*.txt")
    ):
        rows.append(measure(lines(path)))
        print(f"| {path.stem} | " + " | ".join(f"{value:.2f}" for value in rows[-1]) + " |", flush=True)
    print(
        "| **geometric mean** | "
        + " | ".join(f"{statistics.geometric_mean(column):.2f}" for column in zip(*rows, strict=True))
        + " |"
    )
    for path in options.dask:
        dask_row(Path(path))


if __name__ == "__main__":
    main()
