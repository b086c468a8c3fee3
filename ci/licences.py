"""licences.py TARGET PACKAGE...: prints the licences of all crates that the PACKAGEs link for TARGET.

Each distinct text stands once, after the crates that have it.
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
NOTICE = re.compile(r"(licen[cs]e|copying|copyright|notice|unlicense)([-._].*)?", re.IGNORECASE)
INTRODUCTION = """\
numasort is built with the crates below. It also holds parts of Rust's standard library
(MIT OR Apache-2.0), and of LLVM's libunwind and compiler runtime (Apache-2.0 WITH LLVM-exception) as
Zig (MIT) ships them. Bundled C sources come with all their licence texts. The GPL does not apply to what
is linked: liblzma is under 0BSD, and zstd is used under its BSD licence.
"""


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments, "--locked"], cwd=ROOT, text=True)


def linked_crates(target: str, packages: list[str]) -> list[dict[str, Any]]:
    """Cargo's metadata of each, without the workspace's own crates and without macros."""
    chosen = [f"--package={package}" for package in packages]
    tree = cargo("tree", *chosen, f"--target={target}", "--edges=normal,no-proc-macro", "--prefix=none")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    known = json.loads(cargo("metadata", "--format-version=1", f"--filter-platform={target}"))["packages"]
    return [crate for crate in known if crate["source"] and (crate["name"], f"v{crate['version']}") in linked]


def notices(folder: Path) -> list[Path]:
    """The licence files of a crate, with those of the C sources that it bundles."""
    paths = [*folder.glob("*"), *folder.glob("*/*")]
    return sorted(path for path in paths if NOTICE.fullmatch(path.name) and path.is_file())


def main() -> None:
    owners: dict[str, list[str]] = defaultdict(list)
    for crate in linked_crates(sys.argv[1], sys.argv[2:]):
        name = f"{crate['name']} {crate['version']} ({crate['license']})"
        files = notices(Path(crate["manifest_path"]).parent)
        texts = [path.read_text("utf-8", "replace").strip() for path in files]
        if not texts and not crate["license"]:
            sys.exit(f"{name} states no licence")
        for text in dict.fromkeys(
            texts or [f"It ships no licence file. Authors: {', '.join(crate['authors'])}"]
        ):
            owners[text].append(name)
    print(INTRODUCTION)
    for text, names in owners.items():
        print("=" * 80, *names, "-" * 80, text, "", sep="\n")


if __name__ == "__main__":
    main()
