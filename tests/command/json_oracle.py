"""Seeded JSON Lines, sorted by the command and by Python. Usage: json_oracle.py NUMASORT FIRST_SEED SEEDS"""

import gzip
import itertools
import json
import random
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

PATHS = {"id": ["id"], "user.name": ["user", "name"], "tags[1]": ["tags", 1], r"a\.b": ["a.b"]}


def make_value(rng, depth):
    kind = rng.randrange(8 if depth else 6)
    if kind < 2:
        return "".join(rng.choices('ab"\\\n\0é😀\uffff', k=rng.choice([0, 1, 2, 3, 80])))
    if kind < 6:
        return [None, True, False, rng.randrange(5), 2**60 + rng.randrange(5), rng.uniform(-9, 9), 1e300][
            rng.randrange(7)
        ]
    values = [make_value(rng, depth - 1) for _ in range(rng.randrange(3))]
    return values if kind == 6 else dict(zip(rng.sample(["id", "name", "x"], 3), values, strict=False))


def make_line(rng, depth, is_complete):
    members = {
        "id": make_value(rng, depth),
        "user": {"x": make_value(rng, depth), "name": make_value(rng, depth)},
        "tags": [make_value(rng, depth) for _ in range(2 if is_complete else rng.randrange(4))],
        "a.b": make_value(rng, depth),
    }
    kept = dict(rng.sample(list(members.items()), 4 if is_complete else rng.choice([3, 4, 4])))
    style = {"ensure_ascii": rng.random() < 0.5, "separators": rng.choice([(",", ":"), (", ", ": ")])}
    return json.dumps(kept, **style).encode()


def jq_key(value):
    if isinstance(value, dict):
        names = sorted(value, key=str.encode)
        return 6, [name.encode() for name in names], [jq_key(value[name]) for name in names]
    if isinstance(value, list):
        return 5, [jq_key(element) for element in value]
    if isinstance(value, str):
        return 4, value.encode()
    return (0,) if value is None else (1 + value,) if isinstance(value, bool) else (3, value)


def key_of(line, path):
    value = json.loads(line, parse_float=Decimal)
    try:
        for step in PATHS[path]:
            value = value[step]
    except LookupError:
        return None
    return None if value is None else jq_key(value)


def sort_rows(rows, keys):
    for number, (_, reverse) in reversed(list(enumerate(keys, 1))):
        full = sorted((row for row in rows if row[number]), key=lambda row: row[number], reverse=reverse)
        rows = full + [row for row in rows if not row[number]]
    return rows


def check(program, seed):
    rng = random.Random(seed)
    keys = [(path, rng.random() < 0.5) for path in rng.sample(list(PATHS), rng.choice([1, 2]))]
    by = "--by=" + ",".join(path + ":r" * reverse for path, reverse in keys)
    depth, end = rng.choice([0, 2]), rng.choice([b"\n", b"\r\n"])
    lines = [make_line(rng, depth, number == 0) for number in range(rng.choice([1, 5, 300, 8000]))]
    rows = [(line, *(key_of(line, path) for path, _ in keys)) for line in lines]

    def file_of(rows):
        return b"".join(row[0] + end for row in rows)

    def run(*flags, status=0):
        done = subprocess.run([program, by, *flags], capture_output=True)
        assert (done.returncode, done.stderr) == (status, b""), (seed, flags, done.stderr)
        return done.stdout

    expected = sort_rows(rows, keys)
    Path("in").write_bytes(file_of(rows))
    Path("in.gz").write_bytes(gzip.compress(file_of(rows), 1))
    for how in [["in"], ["in.gz"], ["-S200K", "in"], ["--emulate-nodes=2", "--parallel=4", "in"]]:
        assert run(*how) == file_of(expected), (seed, by, how)
    assert run("--limit=7", "in") == file_of(expected[:7]), seed
    groups = itertools.groupby(expected, lambda row: row[1:])
    assert run("-u", "-S200K", "in") == file_of([next(same) for _, same in groups]), seed
    for name, part in [("one", rows[:100]), ("two", rows[100:])]:
        Path(name).write_bytes(file_of(sort_rows(part, keys)))
    assert run("-m", "one", "two") == file_of(expected), seed
    run("-c", "one")
    run("-C", "in", status=int(rows != expected))


if __name__ == "__main__":
    for seed in range(int(sys.argv[2]), int(sys.argv[2]) + int(sys.argv[3])):
        check(sys.argv[1], seed)
