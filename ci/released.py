"""released.py REVISION: checks that today's sources keep a release's interfaces.

Those are the C header, the Python signatures, and the flags of `numasort-dask` with their abbreviations.
"""

import ast
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
HEADER = "bindings/c/include/numasort.h"
PACKAGE = "bindings/python/python/numasort"
DASK_COMMAND = f"{PACKAGE}/cluster.py"


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", "-C", ROOT, *arguments], text=True)


def declarations(header: str) -> set[str]:
    """Each prototype, type, enumerator and macro, with its spacing made uniform."""
    text = re.sub(r"/\*.*?\*/|//[^\n]*", "", header, flags=re.DOTALL)
    found = re.findall(r"^#define .*", text, re.MULTILINE)
    text = re.sub(r'^#.*|extern "C" \{', "", text, flags=re.MULTILINE)
    # An enumeration may grow, so each of its values counts alone.
    found += re.findall(r"\w+ = \d+", text)
    found += re.sub(r"\w+ = \d+,?", "", text).split(";")
    return {" ".join(re.findall(r"\w+|\S", declaration)) for declaration in found}


def signatures(body: list[ast.stmt], scope: str = "") -> Iterator[tuple[str, ast.arguments | None]]:
    """The public classes, functions and exported names."""
    for node in body:
        if isinstance(node, ast.ClassDef):
            yield scope + node.name, None
            yield from signatures(node.body, f"{scope}{node.name}.")
        elif isinstance(node, ast.FunctionDef) and not re.match(r"_[^_]", node.name):
            yield scope + node.name, node.args
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            yield from ((name, None) for name in ast.literal_eval(node.value))


def parameters(function: ast.arguments) -> dict[str, tuple[int | None, str | None]]:
    """Each parameter's position, if it has one, and its default."""
    positional = function.posonlyargs + function.args
    defaults = [None] * (len(positional) - len(function.defaults)) + function.defaults + function.kw_defaults
    return {
        parameter.arg: (at if at < len(positional) else None, ast.unparse(default) if default else None)
        for at, (parameter, default) in enumerate(
            zip(positional + function.kwonlyargs, defaults, strict=True)
        )
    }


def changes(old: ast.arguments, new: ast.arguments) -> Iterator[str]:
    before, after = parameters(old), parameters(new)
    for name, (position, default) in before.items():
        if name not in after:
            yield f"lost the parameter {name}"
        elif position not in (None, after[name][0]) or default not in (None, after[name][1]):
            yield f"moved the parameter {name}, or changed its default"
    yield from (f"needs a new argument {name}" for name in after.keys() - before if after[name][1] is None)


def flags(source: str) -> dict[str, dict[str, str]]:
    """Each name that a command gives to `add_argument`, with the settings that decide what it accepts."""
    found: dict[str, dict[str, str]] = {"-h": {}, "--help": {}}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".add_argument"):
            settings = {
                str(keyword.arg): ast.unparse(keyword.value)
                for keyword in node.keywords
                if keyword.arg not in ("help", "metavar")
            }
            found |= {ast.literal_eval(name): settings for name in node.args}
    return found


def meaning(word: str, names: Iterable[str]) -> str | None:
    """The long flag that argparse takes `word` for: itself, or else the only one that starts with it."""
    matching = [name for name in names if name.startswith(word)]
    return word if word in matching else matching[0] if len(matching) == 1 else None


def flag_changes(old_source: str, new_source: str) -> Iterator[str]:
    old, new = flags(old_source), flags(new_source)
    for name, settings in old.items():
        if new.get(name) != settings:
            yield f"lost {name}, or changed what it accepts"
        elif name.startswith("--"):
            for word in (name[:end] for end in range(3, len(name))):
                if meaning(word, old) == name != meaning(word, new):
                    yield f"no longer takes {word} for {name}"
    for name in new.keys() - old:
        if new[name].get("required") == "True" or not name.startswith("-"):
            yield f"needs a new argument {name}"


def faults(release: str) -> Iterator[str]:
    lost = declarations(git("show", f"{release}:{HEADER}")) - declarations((ROOT / HEADER).read_text())
    yield from (f"{HEADER} no longer has: {declaration}" for declaration in lost)

    changed = flag_changes(git("show", f"{release}:{DASK_COMMAND}"), (ROOT / DASK_COMMAND).read_text())
    yield from (f"numasort-dask {change}" for change in changed)

    exported: set[str] = set()
    for path in git("ls-tree", "--name-only", release, f"{PACKAGE}/").split():
        if not path.endswith((".py", ".pyi")):
            continue
        today = (ROOT / path).read_text() if (ROOT / path).exists() else ""
        new = dict(signatures(ast.parse(today).body))
        old = dict(signatures(ast.parse(git("show", f"{release}:{path}")).body))
        # `__init__.py` is listed first. Of a private module, only what that exports is promised.
        exported |= old.keys() if path.endswith("__init__.py") else set()
        for name, function in old.items():
            if re.search(r"/_[^_]\w*\.py$", path) and name not in exported:
                continue
            if name not in new:
                yield f"{path} no longer has {name}"
            elif function and (current := new[name]):
                yield from (f"{path}: {name} {change}" for change in changes(function, current))


if __name__ == "__main__":
    sys.exit("\n".join(faults(sys.argv[1])) or 0)
