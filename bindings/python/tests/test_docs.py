import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

PAGE = Path(__file__).parents[3] / "docs" / "python.md"


@pytest.mark.parametrize("index", range(4))
def test_example(index):
    text = PAGE.read_text("utf-8") + PAGE.with_name("guide.md").read_text("utf-8")
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert len(examples) == 4 and "assert" in examples[index]
    exec(examples[index], {})


def test_the_dask_commands(tmp_path):
    for folder in ("logs", "data"):
        (tmp_path / folder).mkdir()
    (tmp_path / "logs/a.txt").write_text("pear\nfig\n")
    pd.DataFrame({"city": ["Oslo", "Lima"], "year": [1, 2]}).to_parquet(tmp_path / "data/a.parquet")
    for command in re.findall(r"^numasort-dask .*", PAGE.read_text("utf-8"), re.MULTILINE):
        subprocess.run(f"{Path(sys.executable).parent}/{command}", shell=True, cwd=tmp_path, check=True)
    assert (tmp_path / "sorted/part-000000.txt").read_text() == "fig\npear\n"
    assert pd.read_parquet(tmp_path / "by-city").year.tolist() == [2, 1]
