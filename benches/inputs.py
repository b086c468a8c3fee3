"""Makes the eight benchmark files and the two tables for keyed sorts, 4.2 GB in all.

Usage: python3 benches/inputs.py FOLDER [NAME]...

The real data comes from Debian 12's linux-source-6.1 (the Linux kernel) and bowtie-examples (the
E. coli 536 genome), so run `apt-get update` first; and from the toolchain's rust-docs component.
lineitem is TPC-H's at scale 1, from PyPI's tpchgen-cli.
"""

import gzip
import itertools
import random
import re
import subprocess
import sys
import tarfile
import tempfile
import urllib.parse
from collections.abc import Iterator
from pathlib import Path

MILLIONS = {
    "lines": 16,
    "words": 30,
    "pairs": 12,
    "urls": 30,
    "dna": 30,
    "reads": 5,
    "random": 30,
    "records": 5,
}
TO_PRINTABLE = (bytes(range(ord("!"), ord("~") + 1)) * 3)[:256]


def from_debian(package: str, suffix: str, cache: Path) -> Path:
    if not (cache / package).is_dir():
        subprocess.check_call(
            f"apt-get -qq download {package} && dpkg-deb -x {package}_*.deb {package}", shell=True, cwd=cache
        )
    return next(path for path in (cache / package).rglob(f"*{suffix}") if not path.is_symlink())


def kernel(name: str, cache: Path) -> Iterator[bytes]:
    """Lines, words, or word pairs when first seen, of the kernel's text files."""
    previous, seen = None, set()
    with tarfile.open(from_debian("linux-source-6.1", ".tar.xz", cache), "r|xz") as archive:
        for member in archive:
            file = archive.extractfile(member) if member.isfile() else None
            if file is None or 0 in (text := file.read()):
                continue
            if name != "pairs":
                yield from text.splitlines() if name == "lines" else re.findall(rb"\w+", text)
                continue
            for word in re.findall(rb"\w+", text):
                if previous and (pair := previous + b" " + word) not in seen:
                    seen.add(pair)
                    yield pair
                previous = word


def links() -> Iterator[bytes]:
    root = Path(subprocess.getoutput("rustc --print sysroot")) / "share/doc/rust/html"
    for page in sorted(root.glob("**/*.html")):
        address = "https://docs.example.org/" + page.relative_to(root).as_posix()
        for match in re.finditer(r'href="([^]["\s]*)"', page.read_text(errors="replace")):
            yield urllib.parse.urljoin(address, match[1]).encode()


def genome_pieces(size: int, cache: Path) -> Iterator[bytes]:
    with gzip.open(from_debian("bowtie-examples", ".fna.gz", cache)) as fasta:
        bases = b"".join(line.strip() for line in fasta if not line.startswith(b">"))
    draw = random.Random(size).randrange
    return (bases[(at := draw(len(bases) - size)) : at + size] for _ in itertools.count())


def made_up(name: str) -> Iterator[bytes]:
    source = random.Random(1 if name == "random" else 2)
    for number in itertools.count():
        key = source.randbytes(source.randrange(20) if name == "random" else 10).translate(TO_PRINTABLE)
        yield key if name == "random" else key + f"  {number:032X}  {'F' * 53}".encode()


def keys(name: str, cache: Path) -> Iterator[bytes]:
    match name:
        case "lines" | "words" | "pairs":
            return kernel(name, cache)
        case "dna" | "reads":
            return genome_pieces(9 if name == "dna" else 100, cache)
        case "urls":
            return links()
    return made_up(name)


def regions() -> Iterator[bytes]:
    """Made-up genome intervals."""
    source = random.Random(2)
    for number in range(10**7):
        start, chromosome = source.randrange(240_000_000), source.randint(1, 22)
        fields = (
            f"chr{chromosome}",
            start,
            start + source.randint(50, 500),
            f"read{number}",
            source.randrange(60),
        )
        yield "\t".join(map(str, fields)).encode()


def make(name: str, folder: Path, cache: Path) -> None:
    if name == "lineitem":
        subprocess.check_call([sys.executable, "-m", "venv", cache / "tpch"])
        subprocess.check_call([cache / "tpch/bin/pip", "install", "--quiet", "tpchgen-cli>=4,<5"])
        for form in ("csv", "parquet"):
            subprocess.check_call(
                [cache / "tpch/bin/tpchgen-cli", form, "-s1", "--tables", name, "--output-dir", folder]
            )
        return
    lines = regions() if name == "regions" else itertools.islice(keys(name, cache), MILLIONS[name] * 10**6)
    with (folder / (name + (".bed" if name == "regions" else ".txt"))).open("wb") as output:
        output.writelines(line + b"\n" for line in lines)


if __name__ == "__main__":
    names = [*MILLIONS, "regions", "lineitem"]
    if not sys.argv[1:] or sys.argv[1].startswith("-") or any(name not in names for name in sys.argv[2:]):
        raise SystemExit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as downloads:
        for wanted in sys.argv[2:] or names:
            make(wanted, Path(sys.argv[1]), Path(downloads))
