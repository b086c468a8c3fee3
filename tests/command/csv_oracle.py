"""Seeded CSV files, sorted by the command and by Python. Usage: csv_oracle.py NUMASORT FIRST_SEED SEEDS"""

import csv
import io
import itertools
import random
import subprocess
import sys
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path

NAMES = ["text", "price, net", "Day", "more"]


def written(row, dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerow(row)
    return out.getvalue().encode()


# How a file quotes, in the terms of the `csv` module and in flags.
QUOTINGS = [
    ({}, []),
    ({}, []),
    ({"quotechar": "'"}, ["--quote=single"]),
    ({"escapechar": "\\", "doublequote": False}, ["--backslash"]),
    ({"escapechar": "\\", "quotechar": None, "quoting": csv.QUOTE_NONE}, ["--quote=none", "--backslash"]),
    ({"skipinitialspace": True, "quoting": csv.QUOTE_ALL}, ["--skip-spaces"]),
]


def record(row, dialect):
    """A row without its line end. The `csv` module reads spaces after delimiters, but writes none."""
    if dialect.get("skipinitialspace"):
        return f"{dialect['delimiter']} ".encode().join(written([cell], dialect)[:-2] for cell in row)
    return written(row, dialect)[:-2]


def make_rows(rng, count, has_crs):
    """Each row as its cells and their values, with None for an empty one."""
    letters = rng.choice(["ab", "ab ,;\t|", 'abé"\n,', 'a""\r\n;' if has_crs else 'a""\n;', "a'\\\", \n"])
    marks, pattern = rng.choice([",.", ".,"]), rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"])

    def text():
        value = "".join(rng.choices(letters, k=rng.choice([0, 1, 2, 3, 3, 70, 200])))
        return value, value.encode() or None

    def price(settles):
        value = Decimal(rng.randrange(-300000, 300000)) / 100
        cell = format(value, rng.choice([",.2f", ".2f"])).translate(str.maketrans(",.", marks))
        return (cell, value) if settles or rng.random() < 0.9 else (rng.choice(["", "NA"]), None)

    def day(settles):
        value = date(2024, 1, 25) + timedelta(0 if settles else rng.randrange(400))
        return (value.strftime(pattern), value) if settles or rng.random() < 0.9 else ("", None)

    return [tuple(zip(text(), price(row == 0), day(row == 0), text(), strict=True)) for row in range(count)]


def sort_rows(rows, keys):
    for column, letters in reversed(keys):
        full = [row for row in rows if row[1][column] is not None]
        full.sort(key=lambda row: row[1][column], reverse="r" in letters)
        rows = full + [row for row in rows if row[1][column] is None]
    return rows


def check(program, seed):
    rng = random.Random(seed)
    dialect = {
        "delimiter": rng.choice(",;\t|"),
        "lineterminator": "\r\n",
        "quoting": rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
    quoting, stated = rng.choice(QUOTINGS)
    dialect |= quoting
    end = rng.choice([b"\n", b"\n", b"\r\n", b"\r\r\n", b"\r"])
    count = rng.choice([1, 5, 300, 300, 12000])
    rows = [
        row for row in make_rows(rng, count, dialect["quoting"] != csv.QUOTE_NONE) if "".join(row[0]).strip()
    ]
    # Enough quoted rows show the quoting by themselves.
    if count > 5 and "escapechar" not in quoting and dialect["quoting"] == csv.QUOTE_ALL:
        stated = []
    elif count <= 5 and stated:
        stated = [*stated, "-t", dialect["delimiter"]]

    def file_of(rows):
        return b"".join(record(cells, dialect) + end for cells in [NAMES, *(row[0] for row in rows)])

    def run(*flags, status=0):
        done = subprocess.run([program, *stated, *flags], capture_output=True)
        assert (done.returncode, status or done.stderr) == (status, status or b""), (seed, flags, done.stderr)
        return done.stdout

    keys = [
        (column, ["", "n", "t", ""][column] + rng.choice(["", "r"])) for column in rng.sample(range(4), 2)
    ]
    by = [f"--by={NAMES[column]}:{letters}" for column, letters in keys]
    expected = sort_rows(rows, keys)
    Path("in").write_bytes(file_of(rows))
    for how in [[], ["-S200K"], ["--emulate-nodes=2", "--parallel=4"], ["-S200K", "--runs=pattrie"]]:
        assert run(*by, *how, "in") == file_of(expected), (seed, by, how)
    assert run(*by, "--limit=7", "in") == file_of(expected[:7]), seed
    groups = itertools.groupby(expected, lambda row: [row[1][column] for column, _ in keys])
    assert run(*by, "-u", "-S200K", "in") == file_of([next(same) for _, same in groups]), seed

    # Each part starts with the row that settles the forms, or has it within the sample.
    if len(rows) < 1000:
        for name, part in [("one", rows[:100]), ("two", rows[100:])]:
            Path(name).write_bytes(file_of(sort_rows(part, keys)))
        assert run(*by, "-m", "one", "two") == file_of(expected), seed
        run(*by, "-c", "one")
        run(*by, "-C", "in", status=int(rows != expected))

    parsed = [row for row in csv.reader(io.StringIO(file_of(rows).decode(), newline=""), **dialect) if row]
    assert parsed[1:] == [list(row[0]) for row in rows], seed
    for flags, fields in [(["-k4,4"], slice(3, 4)), (["-k3"], slice(2, 4)), ([], slice(0, 4))]:
        expected = sorted(rows, key=lambda row: [cell.encode() for cell in row[0][fields]])
        # Without names to find, RFC 4180 wins where spaces before quotes change no record's fields.
        flags += ["--skip-spaces"] * ("skipinitialspace" in dialect)
        assert run("--csv", "-s", *flags, "in") == file_of(expected), (seed, flags)


if __name__ == "__main__":
    for seed in range(int(sys.argv[2]), int(sys.argv[2]) + int(sys.argv[3])):
        check(sys.argv[1], seed)
