"""Checks that the folders of src/ import one another in one direction, and that files form no circles."""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

# A folder may import only from earlier layers. docs/architecture.md draws the same order.
LAYERS = [
    ["error", "leb128", "random", "tuning"],
    ["os"],
    ["keys", "topology"],
    ["memory"],
    ["runtime"],
    ["context", "temp"],
    ["merge"],
    ["sort"],
    ["api"],
    ["load"],
    ["arrow", "dict", "stream"],
    ["bindings", "cli", "external"],
    ["lab"],
]
# In other folders, one type's methods are spread over several files on purpose.
WITHOUT_CIRCLES = ["cli", "dict", "external", "lab", "sort/in_cache", "sort/ps5", "sort/shortcuts", "stream"]

Module = tuple[str, ...]
SOURCE = Path(__file__).resolve().parent.parent / "src"
RE_EXPORT = re.compile(r"^pub(?:\([^)]*\))? use ([^;]*);", re.MULTILINE)


def modules() -> dict[Module, str]:
    """Each module's code, without comments and tests."""
    found = {}
    for path in SOURCE.rglob("*.rs"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        if parts[0] not in ("bin", "testing") and parts[-1] != "tests":
            code = re.sub(r"//.*", "", path.read_text())
            code = re.split(r"#\[cfg\(test\)\]\s*(?:mod tests \{|#\[test\])", code)[0]
            found[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = code
    return found


def expand(tree: str) -> Iterator[list[str]]:
    """The paths in a tree such as `a::{b, c::{d, e as f}}`."""
    stack: list[list[str]] = [[]]
    path: list[str] = []
    for token in re.findall(r"\w+|[{},]", re.sub(r" as \w+", "", tree) + ","):
        if token == "{":
            stack.append(stack[-1] + path)
            path = []
        elif token in ",}":
            if path:
                yield [name for name in stack[-1] + path if name != "self"]
            path = []
            if token == "}":
                stack.pop()
        else:
            path.append(token)


def resolve(code: dict[Module, str], module: Module, path: list[str]) -> Module:
    """The module that defines what `path` names in `module`, through any re-exports."""
    for at, name in enumerate(path):
        if name in ("crate", "super"):
            module = () if name == "crate" else module[:-1]
        elif (*module, name) in code:
            module = (*module, name)
        else:
            for export in (path for tree in RE_EXPORT.findall(code[module]) for path in expand(tree)):
                if export[-1] == name and len(export) > 1:
                    return resolve(code, module, export + path[at + 1 :])
            break
    return module


def imports(code: dict[Module, str], module: Module) -> set[Module]:
    text = RE_EXPORT.sub("", code[module])
    roots = "|".join(["crate", "super", *(other[-1] for other in code if other and other[:-1] == module)])
    trees = re.findall(r"(?m)^ *use ([^;]*);", text) + re.findall(rf"(?<![:\w])(?:{roots})(?:::\w+)+", text)
    paths = (path for tree in trees for path in expand(tree) if re.fullmatch(roots, path[0]))
    return {resolve(code, module, path) for path in paths} - {module, ()}


def faults() -> Iterator[str]:
    code = modules()
    graph = {module: imports(code, module) for module in code if module}
    layer = {name: number for number, names in enumerate(LAYERS) for name in names}
    for module, imported in graph.items():
        if module[0] not in layer:
            yield f"{module[0]} is in no layer of ci/imports.py"
            continue
        for other in imported:
            if other[0] != module[0] and layer.get(other[0], -1) >= layer[module[0]]:
                yield f"{'/'.join(module)} imports {'/'.join(other)}, which is not in an earlier layer"
    for folder in WITHOUT_CIRCLES:
        prefix = tuple(folder.split("/"))
        inside = {module: imported for module, imported in graph.items() if module[: len(prefix)] == prefix}
        if not inside:
            yield f"there is no folder {folder}"
        try:
            TopologicalSorter(inside).prepare()
        except CycleError as circle:
            yield "a circle of imports: " + " <- ".join("/".join(module) for module in circle.args[1])


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or 0)
