"""The command on Parquet and Arrow IPC files. pyarrow, Polars and DuckDB write them, and are the oracles.

`NUMASORT` names the command; the default is the debug build.
"""

import json
import os
import subprocess
from pathlib import Path

import pytest

COMMAND = os.path.abspath(os.environ.get("NUMASORT", Path(__file__).parents[2] / "target/debug/numasort"))


class Command:
    path = COMMAND

    def run(self, *arguments, **options):
        return subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, timeout=300, **options)

    def __call__(self, *arguments):
        """The statistics of a run that must succeed without a word."""
        done = self.run("--stats", *arguments)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stderr)

    def fails(self, arguments, *causes):
        done = self.run(*arguments.split())
        message = done.stderr.decode()
        assert (done.returncode, done.stdout, message.count("\n")) == (2, b"", 1), message
        assert all(cause in message for cause in causes), message


@pytest.fixture
def numasort(tmp_path, monkeypatch):
    """The command, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    return Command()
