"""NumPy arrays of numbers and times, whose values are sorted with no indices."""

from typing import Any

import numpy as np

from ._common import Key, Options, Order, runtime


def takes(x: Any) -> bool:
    """Whether it is such an array. Other subclasses may hold more than their values."""
    return type(x) in (np.ndarray, np.memmap) and x.ndim == 1 and x.dtype.kind in "biufMm" and x.itemsize <= 8


def is_plain(x: Any) -> bool:
    """Whether the engine can work in the array's own memory."""
    return bool(x.flags.c_contiguous and x.flags.aligned and x.dtype.isnative)


def with_one_true(x: Any) -> Any:
    """Any byte but 0 is true, and the engine would tell those apart. Other arrays stay as they are."""
    return x.view(np.uint8) != 0 if x.dtype.kind == "b" else x


def _described(x: Any) -> tuple[Any, str, int]:
    return x.view(np.uint8), x.dtype.kind, x.itemsize


def _plain_copy(x: Any, options: Options) -> Any:
    if not is_plain(x):
        return x.astype(x.dtype.newbyteorder("=") if not x.dtype.isnative else x.dtype, order="C")
    copy = np.empty_like(x)
    runtime(options.threads).copy(x.view(np.uint8), copy.view(np.uint8))
    return copy


def _limited(x: Any, options: Options) -> Any:
    """The first values, in memory of their own size."""
    if options.limit is None or options.limit >= len(x):
        return x
    first = np.empty_like(x, shape=options.limit)
    first[...] = x[: options.limit]
    return first


def sort_plain(x: Any, key: Key, options: Options, order: Order | None = None) -> None:
    """Sorts in place. `order` gets the values' former positions."""
    positions = None if order is None else order.view(np.uint8)
    runtime(options.threads).sort_numbers(_described(x), key, options.limit, positions)


def sort(x: Any, key: Key, options: Options, order: Order | None = None) -> Any:
    if options.limit == 0:
        # It refuses a wrong number of threads.
        runtime(options.threads)
        return np.empty_like(x, shape=0)
    copy = _plain_copy(x, options)
    sort_plain(copy, key, options, order)
    return _limited(copy, options).astype(x.dtype, copy=False)


def count(x: Any, options: Options) -> tuple[Any, Order]:
    """The different values, and how often each comes."""
    copy = _plain_copy(x, options)
    starts, counts = map(np.asarray, runtime(options.threads).group_numbers(_described(copy)))
    return (copy if len(starts) == len(copy) else copy.take(starts)).astype(x.dtype, copy=False), counts
