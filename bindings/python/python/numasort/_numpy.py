"""NumPy arrays, lists and tuples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._common import Key, Options, Order, runtime

_ARROW_NAMES = {"b": "UInt", "u": "UInt", "i": "Int", "f": "Float"}


def _around_missing(missing: Any, key: Key, order_of: Callable[[Order], Order]) -> Order:
    """`order_of` orders the values at some positions. The `missing` ones go first or last."""
    absent, present = np.flatnonzero(missing), np.flatnonzero(~missing)
    present = present[order_of(present)]
    return np.concatenate([absent, present] if key.nulls_first else [present, absent])


def _array(x: Any, key: Key, options: Options) -> Order:
    native, kind = runtime(options.threads), x.dtype.kind
    if np.ma.is_masked(x):
        return _around_missing(x.mask, key, lambda present: _array(x.data[present], key, options))
    x = np.asarray(x)
    if kind in "Mm":
        ticks = x.astype(np.int64)
        return _around_missing(np.isnat(x), key, lambda present: _array(ticks[present], key, options))
    if kind in _ARROW_NAMES and x.itemsize <= 8:
        flat = np.ascontiguousarray(x, dtype=x.dtype.newbyteorder("=")).view(np.uint8)
        return np.asarray(
            native.argsort_numbers(flat, f"{_ARROW_NAMES[kind]}{8 * x.itemsize}", key, options.limit)
        )
    if kind in "SU" and x.itemsize > 0:
        # Big-endian UTF-32 is ordered as its bytes are, and zero padding sorts first.
        flat = np.ascontiguousarray(x, dtype=x.dtype.newbyteorder(">")).view(np.uint8)
        return np.asarray(native.argsort_fixed(flat, len(x), key.descending))
    if kind not in "SUOT":
        raise TypeError(f"cannot sort an array of {x.dtype}")
    items = x.tolist()
    if hasattr(x.dtype, "na_object"):
        items = [item if isinstance(item, str) else None for item in items]
    return _items(items, key, options)


def _is_missing(item: Any) -> bool:
    return item is None or (isinstance(item, float) and item != item)


def _items(items: Any, key: Key, options: Options) -> Order:
    native = runtime(options.threads)
    try:
        return np.asarray(native.argsort_items(tuple(items), key.descending))
    except UnicodeEncodeError:
        if all(isinstance(item, str) for item in items):
            # Lone surrogates, as in file names that are not UTF-8.
            return _items([item.encode("utf-8", "surrogatepass") for item in items], key, options)
        refusal = TypeError("the items must be all str, all bytes or all numbers")
    except TypeError as error:
        refusal = error
    missing = np.fromiter(map(_is_missing, items), bool, len(items))
    if missing.any():
        return _around_missing(
            missing, key, lambda present: _items([items[at] for at in present.tolist()], key, options)
        )
    if all(isinstance(item, int | float) for item in items):
        numbers = np.array(items)
        if numbers.dtype != object and numbers.tolist() == list(items):
            return _array(numbers, key, options)
        raise TypeError("cannot sort numbers that no 64-bit type holds exactly")
    raise refusal


def order(x: Any, key: Key, options: Options) -> Order:
    if isinstance(x, list | tuple):
        return _items(x, key, options)[: options.limit]
    if not isinstance(x, np.ndarray):
        raise TypeError(f"cannot sort {type(x).__name__}; pass a list, a NumPy array or Arrow data")
    if x.ndim != 1:
        raise TypeError(f"cannot sort a {x.ndim}-dimensional array")
    return _array(x, key, options)[: options.limit]
