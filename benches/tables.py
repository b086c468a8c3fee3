"""Tables in memory, CSV and JSON Lines, against Polars, DuckDB and DataFusion, with two threads each.

Usage: python benches/tables.py FOLDER [--only tables,integers,csv,json,scale] [--repeats N] [--command PATH]

FOLDER has TPC-H's lineitem.parquet and lineitem.csv. All take turns, each time is the best of the repeats,
and results are checked. `scale` runs only if it is named. tpchgen-cli writes its tables to FOLDER/scale.
"""

import argparse
import mmap
import os
import resource
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

THREADS = 2
os.environ["POLARS_MAX_THREADS"] = os.environ["TOKIO_WORKER_THREADS"] = str(THREADS)

import datafusion  # noqa: E402
import duckdb  # noqa: E402
import numpy as np  # noqa: E402
import polars as pl  # noqa: E402
import pyarrow.parquet as pq  # noqa: E402

import numasort  # noqa: E402

# The keys, and whether all columns move with them or only l_orderkey.
SORTS = [
    ("partkey", False),
    ("comment", False),
    ("suppkey partkey", False),
    ("returnflag linestatus shipdate extendedprice", False),
    ("shipmode shipinstruct comment", False),
    ("shipdate", True),
    ("comment", True),
]
CSV_SORTS = [["partkey:n"], ["shipdate", "extendedprice:n"], ["shipdate:t"], ["comment"]]


def warm_memory(size: int) -> None:
    """A virtual machine may hand free pages back to its host, and the next to take them would pay."""
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as pages:
        pages.madvise(mmap.MADV_HUGEPAGE)
        np.frombuffer(pages, np.uint8)[::4096] = 1


def race(runners: list[Callable[[], Any]], repeats: int, check: Callable[[list[Any]], bool]) -> list[float]:
    """Each runner's best time."""
    best = [float("inf")] * len(runners)
    for _ in range(repeats):
        results = []
        for at, runner in enumerate(runners):
            warm_memory(3 << 30)
            started = time.perf_counter()
            results.append(runner())
            best[at] = min(best[at], time.perf_counter() - started)
        assert check(results)
    return best


class Table:
    """A Markdown table that ends with each column's geometric mean."""

    def __init__(self, corner: str, columns: list[str]) -> None:
        print(f"| {corner} | {' | '.join(columns)} |\n|---|" + "--:|" * len(columns))
        self.rows: list[list[float]] = []

    def row(self, name: str, values: list[float]) -> None:
        print(f"| {name} | " + " | ".join(f"{value:.2f}" for value in values) + " |", flush=True)
        self.rows.append(values)

    def finish(self) -> None:
        self.row(
            "**geometric mean**",
            [statistics.geometric_mean(column) for column in zip(*self.rows, strict=True)],
        )
        print()


def sort_in_memory(rows: Any, by: list[str], repeats: int) -> list[float]:
    frame, keys = pl.from_arrow(rows), ", ".join(by)
    connection = duckdb.connect(config={"threads": THREADS})
    connection.from_arrow(rows).create("t")
    context = datafusion.SessionContext(datafusion.SessionConfig().with_target_partitions(THREADS))
    batches = rows.to_batches(8192)
    context.register_record_batches("t", [batches[part::THREADS] for part in range(THREADS)])
    expected = frame.sort(by, maintain_order=True)

    def check(results: list[Any]) -> bool:
        theirs = [results[0], pl.from_arrow(results[1]), pl.from_arrow(results[2])]
        return bool(pl.from_arrow(results[3]).equals(expected)) and all(
            own[by].equals(expected[by]) for own in theirs
        )

    runners: list[Callable[[], Any]] = [
        lambda: frame.sort(by),
        lambda: connection.sql(f"FROM t ORDER BY {keys}").to_arrow_table(),
        lambda: context.sql(f"SELECT * FROM t ORDER BY {keys}").to_arrow_table(),
        lambda: numasort.sort_table(rows, by, threads=THREADS),
    ]
    return race(runners, repeats, check)


def tables(folder: Path, repeats: int) -> None:
    lineitem = pq.read_table(folder / "lineitem.parquet")
    table = Table(
        "`lineitem` by", ["Polars s", "DuckDB s", "DataFusion s", "`sort_table` s", "times the fastest"]
    )
    for keys, is_wide in SORTS:
        by = [f"l_{key}" for key in keys.split()]
        *theirs, ours = sort_in_memory(
            lineitem if is_wide else lineitem.select([*by, "l_orderkey"]), by, repeats
        )
        table.row(
            ", ".join(keys.split()) + (" (all columns)" if is_wide else ""),
            [*theirs, ours, min(theirs) / ours],
        )
    table.finish()


def row_cost(rows: Any, key: str) -> float:
    """The user nanoseconds that `sort_table` takes for a row."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_utime
    ordered = numasort.sort_table(rows, key, threads=THREADS)
    seconds = resource.getrusage(resource.RUSAGE_SELF).ru_utime - before
    ours, given = pl.DataFrame(ordered), pl.DataFrame(rows)
    assert ours[key].is_sorted() and ours.hash_rows().sum() == given.hash_rows().sum()
    return seconds * 1e9 / len(rows)


def scaled_lineitem(folder: Path, factor: int) -> Path:
    path = folder / f"scale/tpch-{factor}/lineitem.parquet"
    if not path.exists():
        flags = [f"--scale-factor={factor}", "--tables=lineitem", f"--output-dir={path.parent}"]
        subprocess.run(["tpchgen-cli", "parquet", *flags], check=True)
    return path


def scale(folder: Path, repeats: int) -> None:
    paths = [scaled_lineitem(folder, factor) for factor in (1, 10)]
    table = Table("`sort_table`: user ns a row", ["scale 1", "scale 10", "growth"])
    for key in ("l_partkey", "l_comment"):
        sizes = [pq.read_table(path, columns=[key, "l_orderkey"]) for path in paths]
        costs = [[row_cost(rows, key) for rows in sizes] for _ in range(repeats)]
        small, large = map(min, zip(*costs, strict=True))
        table.row(key.removeprefix("l_"), [small, large, large / small])
    table.finish()


def integers(repeats: int) -> None:
    values = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, size=30_000_000)
    series = pl.Series(values)
    runners: list[Callable[[], Any]] = [series.arg_sort, lambda: numasort.argsort(values, threads=THREADS)]
    theirs, ours = race(runners, repeats, lambda orders: np.array_equal(*orders))
    Table("`argsort`", ["Polars s", "numasort s", "times Polars"]).row(
        "30 million random int64", [theirs, ours, theirs / ours]
    )
    print()


def sort_csv(path: Path, by: list[str], command: str, repeats: int, scratch: Path) -> list[float]:
    with path.open() as file:
        header = file.readline().strip().split(",")
    names = [key.partition(":")[0] for key in by]
    fields = [
        f"-k{(at := header.index(name) + 1)},{at}{'n' * key.endswith(':n')}"
        for name, key in zip(names, by, strict=True)
    ]

    def ours(output: str, *flags: str) -> None:
        subprocess.run([command, f"--threads={THREADS}", *flags, path, "-o", scratch / output], check=True)

    def check(_: list[Any]) -> bool:
        keys = [pl.read_csv(scratch / output, columns=names) for output in ("by", "polars", "duckdb")]
        for output in scratch.iterdir():
            output.unlink()
        return all(keys[0].equals(other) for other in keys)

    connection = duckdb.connect(config={"threads": THREADS})
    runners: list[Callable[[], Any]] = [
        lambda: pl.scan_csv(path).sort(names).sink_csv(scratch / "polars"),
        lambda: connection.read_csv(path).order(", ".join(names)).write_csv(str(scratch / "duckdb")),
        lambda: ours("plain", "--raw", "--header", "-s", "-t,", *fields),
        lambda: ours("by", *[f"--by={key}" for key in by]),
    ]
    return race(runners, repeats, check)


def csv(folder: Path, command: str, repeats: int) -> None:
    table = Table(
        "`lineitem.csv` by",
        ["Polars s", "DuckDB s", "`-t,` s", "`--by` s", "over `-t,`", "times the faster engine"],
    )
    for keys in CSV_SORTS:
        with tempfile.TemporaryDirectory() as scratch:
            times = sort_csv(
                folder / "lineitem.csv", [f"l_{key}" for key in keys], command, repeats, Path(scratch)
            )
        table.row(", ".join(keys), [*times, times[3] / times[2], min(times[:2]) / times[3]])
    table.finish()


def sort_json(path: Path, keys: list[str], command: str, repeats: int) -> list[float]:
    names = [key.partition(":")[0] for key in keys]
    ours, theirs = path.with_name("ours"), path.with_name("duckdb")

    def check(_: list[Any]) -> bool:
        found = [pl.scan_ndjson(output).select(names).collect() for output in (ours, theirs)]
        is_whole = ours.stat().st_size == path.stat().st_size
        ours.unlink()
        theirs.unlink()
        return is_whole and bool(found[0].equals(found[1]))

    connection = duckdb.connect(config={"threads": THREADS})
    query = f"COPY (FROM read_ndjson($path) ORDER BY {', '.join(names)}) TO $output (FORMAT json)"
    flags = [f"--threads={THREADS}", f"--by={','.join(keys)}"]
    runners: list[Callable[[], Any]] = [
        lambda: connection.execute(query, {"path": str(path), "output": str(theirs)}),
        lambda: subprocess.run([command, *flags, path, "-o", ours], check=True),
    ]
    return race(runners, repeats, check)


def json(folder: Path, command: str, repeats: int) -> None:
    table = Table("`lineitem` as JSON Lines by", ["DuckDB s", "numasort s", "times DuckDB"])
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "lineitem.jsonl"
        paths = {"source": str(folder / "lineitem.parquet"), "path": str(path)}
        duckdb.execute("COPY (FROM read_parquet($source)) TO $path (FORMAT json)", paths)
        for keys in CSV_SORTS:
            # JSON's numbers need no letter.
            keys = [key.removesuffix(":n") for key in keys]
            theirs, ours = sort_json(path, [f"l_{key}" for key in keys], command, repeats)
            table.row(", ".join(keys), [theirs, ours, theirs / ours])
    table.finish()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="tables,integers,csv,json")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--command", default="numasort")
    options = parser.parse_args()
    if "tables" in options.only:
        tables(options.folder, options.repeats)
    if "scale" in options.only:
        scale(options.folder, options.repeats)
    if "integers" in options.only:
        integers(options.repeats)
    if "csv" in options.only:
        csv(options.folder, options.command, options.repeats)
    if "json" in options.only:
        json(options.folder, options.command, options.repeats)


if __name__ == "__main__":
    main()
