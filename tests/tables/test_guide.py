import os
import re
import subprocess
import sys
from pathlib import Path


def test_the_task_prints_what_the_guide_shows(numasort):
    """Its block is `shell-session` and not `console`, since it needs Python's libraries."""
    guide = (Path(__file__).parents[2] / "docs/guide.md").read_text("utf-8")
    [block] = re.findall(r"```shell-session\n(.*?)```", guide, re.DOTALL)
    lines = block.splitlines()
    script = " && ".join(line[2:] for line in lines if line.startswith("$ "))
    path = os.pathsep.join(
        [os.path.dirname(numasort.path), os.path.dirname(sys.executable), os.environ["PATH"]]
    )
    printed = subprocess.check_output(script, shell=True, text=True, env={**os.environ, "PATH": path})
    assert printed.splitlines() == [line for line in lines if not line.startswith("$ ")]
