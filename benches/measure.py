"""Measures every table of docs/performance.md, and renews the README's figures and the charts from them.

Usage: python benches/measure.py FOLDER [TABLE]...

FOLDER has the files of benches/inputs.py, and room for 35 GB more. The Python tables need this checkout's
package, ci/requirements.txt, stringzilla and tpchgen-cli. The command's table needs
`cargo install uu_sort --root FOLDER/peers`, and the locale's table needs en_US.UTF-8. The numbers' peers need
Debian's libips4o-dev and libhwy-dev.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import charts

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs/performance.md"
BENCH = "cargo bench -q --bench"
LAB = "cargo run -q --release --bin numasort-lab --"
# Each table's shell command. Those that the README quotes have three repeats. Elsewhere a slow rival gets
# one repeat, or fewer files.
TABLES = {
    "library": f"{BENCH} corpus -- $DIR --only rayon,sort,four-nodes --repeats 3",
    "shapes": f"{BENCH} shapes -- --only shapes --repeats 2",
    "numbers": f"{BENCH} numbers -- --only peers --repeats 1",
    "numpy": f"{BENCH} numbers -- --only numpy --repeats 3",
    "number-sizes": f"{BENCH} numbers -- u32 f64 --only small,scale,workers --repeats 1",
    "command": f"{BENCH} command -- $DIR --only plain --repeats 3 --peer $DIR/peers/bin/sort",
    "large": f"{BENCH} scale -- $DIR urls records --only gnu --repeats 3",
    "keys": f"{BENCH} command -- $DIR --only keys,distinct --repeats 1",
    "locale": f"{BENCH} command -- $DIR lines pairs urls words --only locale --repeats 1",
    "csv": "cargo build -q --release && python benches/tables.py $DIR --only csv --repeats 3"
    " --command ${CARGO_TARGET_DIR:-target}/release/numasort",
    "json": "cargo build -q --release && python benches/tables.py $DIR --only json --repeats 3"
    " --command ${CARGO_TARGET_DIR:-target}/release/numasort",
    "parquet": "cargo build -q --release && python benches/parquet.py $DIR --repeats 3"
    " --command ${CARGO_TARGET_DIR:-target}/release/numasort",
    "spill": f"{BENCH} command -- $DIR lines records urls words --only spill --repeats 1",
    "strategies": f"{BENCH} command -- $DIR records urls words --only strategies --repeats 1",
    "tables": "python benches/tables.py $DIR --only tables,integers --repeats 3",
    "datafusion": f"{BENCH} sorts --package numasort-datafusion -- $DIR/lineitem.parquet --repeats 3",
    "scale": f"{BENCH} scale -- $DIR --only command --repeats 2",
    "scaled-library": f"{BENCH} scale -- $DIR --only library --repeats 2",
    "scaled-tables": "python benches/tables.py $DIR --only scale --repeats 3",
    "columns": "python benches/python.py $DIR pairs records urls",
    "sorters": f"{BENCH} sorters -- $DIR reads urls words --repeats 1",
    "burstsort": f"{LAB} burstsort $DIR/pairs.txt --repeats 3",
    "splitters": f"{BENCH} splitters -- $DIR lines reads urls words --only lines --repeats 3",
    "suffixes": f"{BENCH} splitters -- $DIR pairs --only suffixes --repeats 1",
    "dictionaries": f"{BENCH} dictionaries -- $DIR urls words --repeats 3",
    "insertion": f"for f in pairs words urls; do {LAB} dictionaries $DIR/$f.txt --insert 40000; echo; done",
    "workers": f"{BENCH} workers -- $DIR lines pairs --repeats 1",
}


def replace(path: Path, name: str, text: str) -> None:
    """Puts `text` between the page's two marks for `name`."""
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = pattern.subn(lambda marks: f"{marks[1]}{text}\n{marks[2]}", path.read_text())
    if found != 1:
        sys.exit(f"{path} must have one place for {name}")
    path.write_text(page)


def headline() -> str:
    rows = [
        ("the command", "GNU sort", "`-S 12G`", "times GNU"),
        ("the command, on files of 5 GB", "GNU sort", "5 GB, `-S 12G`", "times GNU"),
        (
            "CSV by named columns",
            "the faster of DuckDB and Polars",
            "`lineitem.csv` by",
            "times the faster engine",
        ),
        ("JSON Lines by paths", "DuckDB", "`lineitem` as JSON Lines by", "times DuckDB"),
        (
            "Parquet by named columns",
            "the faster of DuckDB and Polars",
            "`lineitem.parquet` by",
            "times the faster engine",
        ),
        ("`numasort::sort`", "rayon's `par_sort_unstable`", "times as fast as rayon", "sort"),
        (
            "`sort_numbers`",
            "NumPy's `ndarray.sort()`, which has one",
            "against NumPy: seconds",
            "times as fast",
        ),
        (
            "`sort_table`",
            "the fastest of Polars, DuckDB and DataFusion",
            "`lineitem` by",
            "times the fastest",
        ),
        ("`ORDER BY` with the rule", "DataFusion without it", "`ORDER BY`", "times as fast"),
    ]
    lines = ["| On two threads | Against | Times as fast |", "|---|---|--:|"]
    lines += [f"| {what} | {rival} | {charts.mean(table, name):.1f} |" for what, rival, table, name in rows]
    return "\n".join(["", *lines, ""])


def main() -> None:
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= TABLES.keys():
        sys.exit(f"{__doc__}\nThe tables are: {' '.join(TABLES)}")
    environment = {**os.environ, "DIR": str(Path(sys.argv[1]).resolve())}
    for name in sys.argv[2:] or TABLES:
        tables = subprocess.check_output(TABLES[name], shell=True, cwd=ROOT, env=environment, text=True)
        print(tables, flush=True)
        replace(PAGE, name, f"\n`{TABLES[name]}`\n\n{tables.strip()}\n")
    replace(ROOT / "README.md", "headline", headline())
    charts.draw()


if __name__ == "__main__":
    main()
