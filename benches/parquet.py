"""Parquet file to Parquet file, against DuckDB and Polars, with two threads and Snappy each.

Usage: python benches/parquet.py FOLDER [--only memory,budget] [--repeats N] [--command PATH]

`memory` sorts FOLDER's lineitem.parquet. `budget` sorts that table at scale 10 within 1 GiB. Each sort is a
process of its own, timed without its start. All take turns, each time is the best of the repeats, and
results are checked.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import duckdb
from tables import SORTS, THREADS, Table, scaled_lineitem, warm_memory

BUDGET_MIB = 1024
# Each prints its seconds. The arguments are the input, the output, the keys and perhaps a budget.
SCRIPTS = {
    "DuckDB": f"""
import duckdb
settings = {{"temp_directory": sys.argv[2] + ".tmp"}}
settings.update(("memory_limit", size + "MiB") for size in sys.argv[4:])
connection = duckdb.connect(config={{"threads": {THREADS}, **settings}})
connection.sql("SET enable_progress_bar = false")
started = time.perf_counter()
connection.read_parquet(sys.argv[1]).order(sys.argv[3]).write_parquet(sys.argv[2], compression="snappy")
""",
    "Polars": """
import polars
started = time.perf_counter()
polars.scan_parquet(sys.argv[1]).sort(sys.argv[3].split(",")).sink_parquet(sys.argv[2], compression="snappy")
""",
}


class Outcome(NamedTuple):
    seconds: float
    file_bytes: int
    peak_bytes: int = 0


def by_engine(engine: str, source: Path, output: Path, keys: list[str], budget: list[str]) -> Outcome:
    script = f"import sys, time\n{SCRIPTS[engine]}\nprint(time.perf_counter() - started)"
    seconds = subprocess.check_output([sys.executable, "-c", script, source, output, ",".join(keys), *budget])
    return Outcome(float(seconds), output.stat().st_size)


def by_command(command: str, source: Path, output: Path, keys: list[str], budget: list[str]) -> Outcome:
    flags = [f"--threads={THREADS}", *[f"--by={key}" for key in keys], *[f"-S{size}M" for size in budget]]
    started = time.perf_counter()
    done = subprocess.run(
        [command, "--stats", *flags, source, "-o", output], check=True, stderr=subprocess.PIPE
    )
    seconds = time.perf_counter() - started
    return Outcome(seconds, output.stat().st_size, json.loads(done.stderr)["peak_resident_bytes"])


def check(source: Path, ours: Path, theirs: Path, keys: list[str]) -> None:
    """Our file has the rows of the source, and its keys are in the other file's order."""
    rows = "SELECT sum(hash(t)) FROM read_parquet(?) t"
    order = (
        f"SELECT sum(hash(file_row_number, {', '.join(keys)})) FROM read_parquet(?, file_row_number = true)"
    )
    duckdb.sql("SET enable_progress_bar = false")
    for query, other in [(rows, source), (order, theirs)]:
        assert duckdb.execute(query, [str(ours)]).fetchall() == duckdb.execute(query, [str(other)]).fetchall()


def race(
    engines: list[str], source: Path, keys: list[str], budget: list[str], options: argparse.Namespace
) -> list[Outcome]:
    """The best outcome of each engine, and then the command's."""
    turns = []
    for repeat in range(options.repeats):
        with tempfile.TemporaryDirectory() as folder:
            turn = []
            for engine in engines:
                warm_memory(3 << 30)
                turn.append(by_engine(engine, source, Path(folder, engine), keys, budget))
            warm_memory(3 << 30)
            turns.append([*turn, by_command(options.command, source, Path(folder, "ours"), keys, budget)])
            if repeat == 0:
                check(source, Path(folder, "ours"), Path(folder, engines[0]), keys)
    return [min(outcomes) for outcomes in zip(*turns, strict=True)]


def in_memory(options: argparse.Namespace) -> None:
    columns = ["DuckDB s", "Polars s", "numasort s", "times the faster engine", "file size over DuckDB's"]
    table = Table("`lineitem.parquet` by", columns)
    # With all columns, two of the table benchmark's sorts are the same.
    for keys in dict.fromkeys(keys for keys, _ in SORTS):
        by = [f"l_{key}" for key in keys.split()]
        duck, polars, ours = race(["DuckDB", "Polars"], options.folder / "lineitem.parquet", by, [], options)
        times = min(duck, polars).seconds / ours.seconds
        row = [duck.seconds, polars.seconds, ours.seconds, times, ours.file_bytes / duck.file_bytes]
        table.row(", ".join(keys.split()), row)
    table.finish()


def within_budget(options: argparse.Namespace) -> None:
    table = Table("scale 10 in 1 GiB, by", ["DuckDB s", "numasort s", "times DuckDB", "numasort's peak, GiB"])
    for key in ("shipdate", "comment"):
        duck, ours = race(
            ["DuckDB"], scaled_lineitem(options.folder, 10), [f"l_{key}"], [str(BUDGET_MIB)], options
        )
        table.row(key, [duck.seconds, ours.seconds, duck.seconds / ours.seconds, ours.peak_bytes / 2**30])
    table.finish()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="memory,budget")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--command", default="numasort")
    options = parser.parse_args()
    if "memory" in options.only:
        in_memory(options)
    if "budget" in options.only:
        within_budget(options)


if __name__ == "__main__":
    main()
