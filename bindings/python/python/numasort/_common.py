"""What the column and table functions share."""

import functools
import operator
import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from . import _native

Order = npt.NDArray[np.int64]


@functools.lru_cache(maxsize=4)
def _runtime_of(_process: int, threads: int | None) -> _native.Runtime:
    return _native.Runtime(threads)


def runtime(threads: int | None) -> _native.Runtime:
    """This process's runtime. Threads do not survive a fork, so a child makes its own."""
    if threads is not None and threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    return _runtime_of(os.getpid(), threads)


class Key(NamedTuple):
    """A column to sort by: its name, a Polars expression, or in a table of keys its position."""

    column: Any
    descending: bool
    nulls_first: bool


@dataclass(frozen=True)
class Options:
    """The arguments that hold for all keys."""

    limit: int | None = None
    threads: int | None = None
    declared_order: bool = False

    def __post_init__(self) -> None:
        if self.limit is None:
            return
        object.__setattr__(self, "limit", operator.index(self.limit))
        if self.limit < 0:
            raise ValueError(f"limit must not be negative, but is {self.limit}")


def is_expression(value: Any) -> bool:
    """Whether it is a library's expression, such as `pl.col("a")`, which `==` does not compare."""
    return any(kind.__name__ in {"Expr", "Expression"} for kind in type(value).__mro__)


def sort_keys(
    by: Hashable | Iterable[Hashable],
    descending: bool | Iterable[bool],
    nulls_first: bool | Iterable[bool],
    source: str,
) -> list[Key]:
    """The keys for a table of the library `source`, from one value or several for each argument."""
    is_one = isinstance(by, str | bytes) or is_expression(by)
    names = list(by) if isinstance(by, Iterable) and not is_one else [by]
    for name in filter(is_expression, names):
        if source != "polars" or library(name) != "polars":
            raise TypeError(f"cannot sort this table by the expression {name}; give the name of a column")

    def each(flags: bool | Iterable[bool], what: str) -> list[bool]:
        found = [bool(flag) for flag in flags] if isinstance(flags, Iterable) else [bool(flags)] * len(names)
        if not names or len(found) != len(names):
            raise ValueError(f"cannot sort by {len(names)} columns with {len(found)} {what}")
        return found

    keys: list[Key] = []
    for key in map(Key, names, each(descending, "directions"), each(nulls_first, "null orders")):
        earlier_names = [earlier.column for earlier in keys if not is_expression(earlier.column)]
        # A column that comes again changes nothing.
        if is_expression(key.column) or key.column not in earlier_names:
            keys.append(key)
    return keys


def order_by(columns: Any, keys: list[Key], options: Options, source: str) -> Order:
    """The order of the rows of an Arrow table that has one column for each key, and comes from `source`."""
    descending, nulls_first = [key.descending for key in keys], [key.nulls_first for key in keys]
    native = runtime(options.threads)
    return np.asarray(native.argsort_table(columns, descending, nulls_first, options.limit, source))


def library(value: Any) -> str:
    """The package that a value's type comes from, if it is one that we can give results in."""
    packages = (kind.__module__.partition(".")[0].lstrip("_") for kind in type(value).__mro__)
    return next((name for name in packages if name in {"duckdb", "pandas", "polars", "pyarrow"}), "")


def speaks_arrow(value: Any) -> bool:
    return hasattr(value, "__arrow_c_array__") or hasattr(value, "__arrow_c_stream__")
