"""Inputs and flags: each works, or is refused by name."""

import os
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import samples
from pyarrow import feather
from samples import TINY, narrow


@pytest.fixture(params=["parquet", "ipc"])
def files(request):
    class Files:
        read = staticmethod(pq.read_table if request.param == "parquet" else feather.read_table)

        @staticmethod
        def write(table, path):
            Path(path).parent.mkdir(exist_ok=True, parents=True)
            if request.param == "parquet":
                pq.write_table(table, path, row_group_size=5000)
            else:
                feather.write_feather(table, path, chunksize=5000)

    return Files


def test_a_folder_is_read_in_the_order_of_its_names(numasort, files):
    table = narrow(400)
    for at, name in enumerate(["data/a", "data/b/a", "data/b/b", "last"]):
        files.write(table.slice(100 * at, 100), name)
    files.write(table.slice(0, 0), "data/empty")
    for name in ("data/_SUCCESS", "data/.a.crc"):
        Path(name).write_text("no table")
    numasort("--by", "KEY", "data", "last", "-o", "out")
    assert files.read("out") == table.sort_by("key")
    numasort("--by", "1", "data/empty", "-o", "out")
    assert files.read("out") == table.slice(0, 0)
    Path("data/notes.txt").write_text("no table, and long enough to tell")
    numasort.fails("--by key data -o out", "mix", "data/notes.txt")


def test_a_column_in_the_names_of_folders_is_not_lost(numasort, files):
    files.write(narrow(5), "data/year=2024/part")
    numasort.fails("--by key data -o out", "'year'", "data/year=2024")
    numasort("--by", "key", "data/year=2024", "-o", "out")


def test_schemas_must_agree(numasort, files):
    table = narrow(5)
    files.write(table, "one")
    for other, column in [
        (table.set_column(1, "row", table["row"].cast(pa.int32())), "'row'"),
        (table.drop_columns("text"), "'text'"),
        (table.append_column("more", table["key"]), "'more'"),
        (table.select([1, 0, 2]), "'key'"),
    ]:
        files.write(other, "other")
        numasort.fails("--by key one other -o out", column, "one", "other")
    files.write(table.cast(pa.schema(field.with_nullable(False) for field in table.schema)), "strict")
    numasort("--by", "key", "strict", "one", "-o", "out")
    assert files.read("out") == pa.concat_tables([table, table]).sort_by("key")
    files.write(table.replace_schema_metadata({"a": "b"}), "other")
    done = numasort.run("--by", "key", "one", "other", "-o", "out")
    assert done.returncode == 0 and b"warning: other has other metadata" in done.stderr


def test_formats_do_not_mix(numasort):
    pq.write_table(narrow(5), "table")
    feather.write_feather(narrow(5), "feather")
    Path("text").write_text("key,row,text\n1,2,3\n")
    numasort.fails("--by key table feather", "mix", "table", "feather")
    numasort.fails("--by key table text", "mix", "table", "text")
    numasort.fails("--by key text table -o out", "table", "Parquet")
    for name in ("out.csv", "out.arrow", "out.parquet.gz"):
        numasort.fails(f"--by key table -o {name}", "mix", name)
    piped = numasort.run("--by", "key", input=Path("table").read_bytes())
    assert piped.returncode == 2 and b"regular file" in piped.stderr
    done = numasort.run("--by", "key", "text", "-o", "out.parquet")
    assert done.returncode == 0 and b"warning: out.parquet will hold text" in done.stderr


def test_what_cannot_be_honoured_is_named(numasort, files):
    files.write(samples.table({name: samples.FLAT[name] for name in ("text", "date")}, 0, rows=5), "in")
    for flag in ["-f", "-t,", "-V", "--count", "--header", "--csv", "--locale=C.UTF-8", "--lcp"]:
        numasort.fails(f"--by text {flag} in -o out", flag.partition("=")[0].rstrip(","))
    for key in ["text:n", "row:t", "text:f", "date:h"]:
        numasort.fails(f"--by {key} in -o out", f"'{key[-1]}'")
    numasort.fails("--by absent in -o out", "'absent'", "'date'")
    numasort.fails("-k2 in -o out", "-k", "--by", "--raw")
    assert os.listdir() == ["in"]
    numasort("--by", "date:tr", "--by", "row:n", "in", "-o", "out")
    assert files.read("out") == files.read("in").sort_by([("date", "descending")])


@pytest.mark.parametrize("budget", [(), TINY], ids=["in memory", "spilling"])
def test_limit_and_unique(numasort, files, budget):
    table = narrow(40_000)
    files.write(table, "in")
    firsts = table.group_by("key", use_threads=False).aggregate([("row", "min")]).sort_by("key")["row_min"]
    for flags, expected in [
        (["--limit", 0], table.slice(0, 0)),
        (["--limit", 7], table.sort_by("key").slice(0, 7)),
        (["--limit", 30_000], table.sort_by("key").slice(0, 30_000)),
        (["-u"], table.take(firsts)),
        (["-u", "--limit", 7], table.take(firsts[:7])),
        (["-r"], table.sort_by([("key", "descending")])),
    ]:
        numasort(*budget, *flags, "--by", "key", "in", "-o", "out")
        assert files.read("out") == expected, flags


def test_check_and_merge(numasort, files):
    parts = [narrow(12_000, seed).sort_by("key") for seed in range(3)]
    for name, part in zip("abc", parts, strict=True):
        files.write(part, name)
    for flags in [(), TINY, ("--batch-size", 2)]:
        stats = numasort(*flags, "-m", "--by", "key", *"abc", "-o", "out")
        assert files.read("out") == pa.concat_tables(parts).sort_by("key")
        assert flags or stats["spill"]["runs"] == 0
    assert numasort("-c", "--by", "key", "out")["keys"] == 36_000
    files.write(pa.concat_tables(parts), "all")
    for flags, message in [("-c", b"numasort: all: row 12001: disorder\n"), ("-C", b"")]:
        done = numasort.run(flags, "--by", "key", "all")
        assert (done.returncode, done.stderr) == (1, message)
    assert b"row 2:" in numasort.run("-c", "-u", "--by", "key", "a").stderr
    numasort.fails("-m --by key a all -o out", "all is not sorted", "12001")


def test_spills_go_to_each_folder_and_a_failure_leaves_the_output(numasort, files):
    files.write(narrow(40_000), "in")
    os.mkdir("temp")
    stats = numasort(*TINY, "-T", "temp", "--by", "text", "in", "-o", "out")
    assert stats["spill"]["bytes_written"] > 40_000 * 20 and os.listdir("temp") == []
    before = Path("out").read_bytes()
    numasort.fails("-S 1M -T temp -T absent --by key in -o out", "absent")
    numasort.fails("-S 1M --row-group-rows 40000 --by key in -o out", "--row-group-rows", "-S")
    assert Path("out").read_bytes() == before and sorted(os.listdir()) == ["in", "out", "temp"]
    numasort.fails("--by key in -o /dev/full", "No space")


def test_more_files_than_may_be_open(numasort, files):
    import resource

    table = narrow(300)
    for row in range(300):
        files.write(table.slice(row, 1), f"data/{row:03}")
    for flags in [[], ["-m"]]:
        limit = lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (20, 20))  # noqa: E731
        done = numasort.run(*flags, "--by", "key", "data", "-o", "out", preexec_fn=limit)
        assert done.returncode == 0, done.stderr
        assert files.read("out") == table.sort_by("key")


def test_lists_and_directions(numasort):
    pq.write_table(pa.table({"a": [1, 2, 1], "b": [3, 4, 5]}), "in.parquet")
    numasort("--by=a:asc,b:n:desc", "in.parquet", "-o", "out.parquet")
    assert pq.read_table("out.parquet")["b"].to_pylist() == [5, 3, 4]
    assert b"write b:nr" in numasort.run("-r", "--by=b:n", "in.parquet", "-o", "out.parquet").stderr


def test_a_terminal_shows_a_bar_that_rises(numasort):
    numbers = np.random.default_rng(0).integers(1 << 60, size=400_000)
    pq.write_table(pa.table({"a": numbers}), "in.parquet")
    screen, terminal = os.openpty()
    command = [numasort.path, "--by=a", "--row-group-rows=5000", "in.parquet", "-o", "pipe"]
    os.mkfifo("pipe")
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stderr=terminal, env=environment) as child, open("pipe", "rb") as pipe:
        os.close(terminal)
        # The output is taken slowly, so that the job lasts for seconds on any machine.
        while pipe.read(64 << 10):
            time.sleep(0.06)
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen)
    percents = [int(number) for number in re.findall(r"(\d+)%", shown)]
    assert child.returncode == 0 and percents == sorted(percents) and percents[0] < percents[-1], shown
