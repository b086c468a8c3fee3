"""What the column and table functions share."""

import functools
import os
from typing import Any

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


def check_limit(limit: int | None) -> None:
    if limit is not None and limit < 0:
        raise ValueError(f"limit must not be negative, but is {limit}")


def library(value: Any) -> str:
    """The package that a value's type comes from, if it is one that we can give results in."""
    packages = (kind.__module__.partition(".")[0].lstrip("_") for kind in type(value).__mro__)
    return next((name for name in packages if name in {"duckdb", "pandas", "polars", "pyarrow"}), "")


def speaks_arrow(value: Any) -> bool:
    return hasattr(value, "__arrow_c_array__") or hasattr(value, "__arrow_c_stream__")
