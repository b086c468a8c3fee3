import bz2
import decimal
import lzma
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from numasort.cluster import main
from numasort.dask import sort_values


def table(rows, dominant=0.0):
    rng = random.Random(rows)
    names = [
        "most" if rng.random() < dominant else None if rng.random() < 0.15 else f"n{rng.randrange(200)}"
        for _ in range(rows)
    ]
    return pd.DataFrame(
        {"name": pd.array(names, "string"), "number": [rng.randrange(5) for _ in names], "row": range(rows)}
    )


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 3, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.parametrize("na_position", ["first", "last"])
@pytest.mark.parametrize(
    ("by", "ascending"), [("name", True), ("name", False), (["number", "name"], [False, True])]
)
def test_against_pandas(client, by, ascending, na_position):
    frame = table(3000)
    # The first and a middle partition are empty, and another has only null names.
    frame.loc[2500:, "name"] = None
    wanted = (frame.row >= 500) & ~frame.row.between(1000, 1499)
    lazy = dd.from_pandas(frame.assign(wanted=wanted), npartitions=6).query("wanted").drop(columns="wanted")
    found = sort_values(lazy, by, ascending=ascending, na_position=na_position)
    expected = frame[wanted].sort_values(by, ascending=ascending, na_position=na_position, kind="stable")
    pd.testing.assert_frame_equal(found.compute(), expected, check_dtype=False)
    assert found.row.head(5, npartitions=-1).tolist() == expected.row.head(5).tolist()


def test_a_dominant_key_is_spread(client):
    frame = table(8000, dominant=0.9)
    found = sort_values(dd.from_pandas(frame, npartitions=8), "name")
    assert found.compute().row.tolist() == frame.sort_values("name", kind="stable").row.tolist()
    assert found.map_partitions(len).compute().max() < 2000


def test_no_rows_and_one_partition(client):
    assert sort_values(dd.from_pandas(table(50), npartitions=3).query("row < 0"), "name").compute().empty
    found = sort_values(dd.from_pandas(table(50), npartitions=1), "name").compute()
    assert found.row.tolist() == table(50).sort_values("name", kind="stable").row.tolist()


def test_a_worker_killed_half_way(client, tmp_path):
    lines = [b"%d \xff\0" % number for number in np.random.default_rng(0).integers(10**6, size=60_000)]
    (tmp_path / "in").write_bytes(b"\n".join(lines))
    # The command opens its own client, so the scheduler does the killing.
    pids = client.run(os.getpid)

    class Killer(distributed.SchedulerPlugin):
        name, transfers = "killer", 0

        def transition(self, key, start, finish, *args, worker=None, **kwargs):
            if finish == "memory" and "shuffle-transfer" in str(key).replace("_", "-"):
                self.transfers += 1
                if self.transfers == 6:
                    os.kill(pids[worker], signal.SIGKILL)

    killer = Killer()
    client.cluster.scheduler.add_plugin(killer)
    try:
        assert (
            main(
                [
                    str(tmp_path / "in"),
                    "-o",
                    str(tmp_path / "out"),
                    "--block-size=50000",
                    "--scheduler",
                    client.scheduler.address,
                ]
            )
            == 0
        )
    finally:
        client.cluster.scheduler.remove_plugin("killer")
    assert killer.transfers >= 6 and set(pids.values()) - set(client.run(os.getpid).values())
    parts = sorted((tmp_path / "out").glob("part-*"))
    assert len(parts) > 5 and b"".join(map(Path.read_bytes, parts)) == b"".join(
        line + b"\n" for line in sorted(lines)
    )
    assert {path.name for path in (tmp_path / "out").iterdir()} - {part.name for part in parts} == {
        "_SUCCESS"
    }


def test_text_as_windows_saves_it(client, tmp_path):
    (tmp_path / "in").write_bytes(b"\xef\xbb\xbfb\r\na\t\r\n\r\na")
    (tmp_path / "empty").touch()
    arguments = [
        str(tmp_path / "in"),
        str(tmp_path / "empty"),
        "-o",
        str(tmp_path / "out"),
        "--block-size=4",
        "--scheduler",
        client.scheduler.address,
    ]
    assert main(arguments) == 0
    assert (
        b"".join(map(Path.read_bytes, sorted((tmp_path / "out").glob("part-*")))) == b"\r\na\r\na\t\r\nb\r\n"
    )
    assert main(arguments) == 2, "the output is no longer empty"


def test_parquet_on_the_default_cluster(tmp_path):
    rows = pa.table(
        {"name": table(4000).name, "big": [None, 2**62 + 1] * 2000, "row": range(4000)}
    ).replace_schema_metadata()
    inputs = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    pq.write_table(rows[:1500], inputs[0], row_group_size=500)
    pq.write_table(rows[1500:], inputs[1], row_group_size=500)
    command = [
        Path(sys.executable).with_name("numasort-dask"),
        *inputs,
        "-o",
        tmp_path / "out",
        "--block-size=1",
    ]
    assert subprocess.run([*command, "--by", "absent"], check=False).returncode == 2
    subprocess.run([*command, "--by", "name", "--by", "big", "--descending"], check=True)
    found = pa.concat_tables(map(pq.read_table, sorted((tmp_path / "out").glob("part-*"))))
    assert found.equals(rows.sort_by([("name", "descending"), ("big", "descending")]))


def run(client, *arguments):
    return main([*map(str, arguments), "--scheduler", client.scheduler.address])


@pytest.mark.parametrize("files", [1, 2])
def test_parquet_keeps_its_schema(client, tmp_path, files):
    size = pd.Categorical(
        ["large", "small", None, "medium"] * 25, ["small", "medium", "large", "huge"], ordered=True
    )
    frame = table(100).assign(
        size=size, tags=[[1, None], [], None, [3]] * 25, kind=pd.Categorical(list("yx") * 50)
    )
    frame = frame.assign(price=[decimal.Decimal("1.50")] * 100, when=pd.Timestamp(0, tz="Asia/Tokyo"))
    for year in range(files):
        (tmp_path / f"in/year={2024 + year}/city=New%20York").mkdir(parents=True)
        frame.to_parquet(tmp_path / f"in/year={2024 + year}/city=New%20York/0.parquet", row_group_size=40)
    inputs = sorted(tmp_path.rglob("*.parquet")) if files == 1 else [tmp_path / "in"]
    assert run(client, *inputs, "--by=size", "--by=kind", "--parts=4", "-o", tmp_path / "out") == 0

    parts = sorted((tmp_path / "out").glob("part-*"))
    stored = pq.read_schema(next((tmp_path / "in").rglob("*.parquet")))
    assert len(parts) == 4 and list(pq.read_schema(parts[0]))[:-2] == list(stored)
    years = [frame.assign(year=np.int32(2024 + year), city="New York") for year in range(files)]
    expected = pd.concat(years).sort_values(["size", "kind"], kind="stable", ignore_index=True)
    found = pd.read_parquet(tmp_path / "out")
    pd.testing.assert_frame_equal(
        found.drop(columns="tags"), expected.drop(columns="tags"), check_categorical=False
    )
    assert found["size"].dtype == size.dtype
    assert pq.read_table(tmp_path / "out")["tags"].to_pylist() == expected.tags.tolist()


@pytest.mark.parametrize("npartitions", [1, 3, 7])
def test_the_index_stays_and_uneven_partitions_even_out(client, npartitions):
    frame = table(4000).set_index(pd.date_range("2026-01-01", periods=4000, name="day"))
    wanted = (frame.row < 1000) | (frame.row % 50 == 0)
    lazy = dd.from_pandas(frame.assign(wanted=wanted), npartitions=4).query("wanted").drop(columns="wanted")
    found = sort_values(lazy, "row", ascending=False, npartitions=npartitions)
    pd.testing.assert_frame_equal(found.compute(), frame[wanted][::-1], check_dtype=False, check_freq=False)
    assert found.map_partitions(len).compute().max() < 1.8 * wanted.sum() / npartitions


def test_more_partitions_than_the_input_has(client):
    frame = table(200).assign(size=pd.Categorical(list("as") * 100, ["s", "a"], ordered=True))
    found = sort_values(dd.from_pandas(frame, npartitions=1), "size", npartitions=4)
    assert found.npartitions == 4
    assert found.compute().row.tolist() == frame.sort_values("size", kind="stable").row.tolist()
    assert sort_values(
        dd.from_pandas(frame[:2], npartitions=1), "size", npartitions=4
    ).compute().row.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("a.xz", lzma.compress(b"b\na\n"), "xz"),
        ("a", bz2.compress(b"b\na\n"), "bzip2"),
    ],
)
def test_other_text_is_refused_by_name(client, tmp_path, capsys, name, contents, cause):
    (tmp_path / name).write_bytes(contents)
    assert run(client, tmp_path / name, "-o", tmp_path / "out") == 2
    assert (
        cause in capsys.readouterr().err.replace(str(tmp_path / name), "") and not (tmp_path / "out").exists()
    )
    assert run(client, tmp_path / name, "--lines", "-o", tmp_path / "out") == 2


@pytest.mark.parametrize(
    ("name", "flags", "warns"),
    [("a.csv", [], True), ("a.TSV", [], True), ("a.csv", ["--lines"], False), ("a.txt", [], False)],
)
def test_csv_is_sorted_as_lines_with_a_warning(client, tmp_path, capsys, name, flags, warns):
    (tmp_path / name).write_bytes(b"2,b\n10,c\n1,a\n")
    assert run(client, tmp_path / name, *flags, "--parts=4", "-o", tmp_path / "out") == 0
    parts = sorted((tmp_path / "out").glob("part-*"))
    assert b"".join(map(Path.read_bytes, parts)) == b"1,a\n10,c\n2,b\n"
    assert (f"warning: {tmp_path / name} is sorted as plain lines" in capsys.readouterr().err) == warns
