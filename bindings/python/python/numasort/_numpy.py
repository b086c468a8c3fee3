"""NumPy arrays, lists and tuples."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from ._common import Key, Options, Order, runtime
from ._native import KeyColumn

_ARROW_NAMES = {"b": "UInt", "u": "UInt", "i": "Int", "f": "Float"}
_COMMON_TYPES = {bytes, float, int, str}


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
        return np.asarray(native.argsort_columns([key_column(x, options)], [key], options.limit, "numpy"))
    if kind in "SU" and x.itemsize > 0:
        return np.asarray(native.argsort_fixed(_comparable_bytes(x), len(x), key.descending))
    return _items(_items_of(x), key, options)


def _comparable_bytes(x: Any) -> Any:
    """Big-endian UTF-32 is ordered as its bytes are, and zero padding sorts first."""
    return np.ascontiguousarray(x, dtype=x.dtype.newbyteorder(">")).view(np.uint8)


def _items_of(x: Any) -> list[Any]:
    if x.dtype.kind not in "SUOT":
        raise TypeError(f"cannot sort an array of {x.dtype}")
    items: list[Any] = x.tolist()
    if hasattr(x.dtype, "na_object"):
        return [item if isinstance(item, str) else None for item in items]
    return items


def _is_missing(item: Any) -> bool:
    """Whether it is None, pandas's NA, or a NaN or NaT of any type."""
    if type(item) in _COMMON_TYPES:
        return bool(item != item)
    if item is None or type(item).__name__ == "NAType":
        return True
    if isinstance(item, Decimal):
        # A signalling NaN refuses to be compared.
        return item.is_nan()
    differs_from_itself = item != item
    return differs_from_itself is True or differs_from_itself is np.True_


def _strings(items: Sequence[Any], key: Key, options: Options) -> Order | None:
    """The order of items that are all `str` or all `bytes`, or else None."""
    try:
        return np.asarray(runtime(options.threads).argsort_items(tuple(items), key.descending))
    except UnicodeEncodeError:
        if not all(isinstance(item, str) for item in items):
            return None
        # Lone surrogates, as in file names that are not UTF-8.
        return _strings([item.encode("utf-8", "surrogatepass") for item in items], key, options)
    except TypeError:
        return None


def _numbers(items: Sequence[Any]) -> Any:
    """The items as an array of numbers or times of at most 64 bits that holds them exactly, or else None."""
    kinds = set(map(type, items))
    if all(issubclass(kind, np.generic) for kind in kinds):
        dtypes = {item.dtype for item in items}
        is_exact = len(dtypes) == 1 and all(
            dtype.kind in "biufMm" and dtype.itemsize <= 8 for dtype in dtypes
        )
        return np.array(items) if is_exact else None
    if all(issubclass(kind, int | float) for kind in kinds):
        numbers = np.array(items)
        return numbers if numbers.dtype != object and numbers.tolist() == list(items) else None
    return None


def _items(items: Sequence[Any], key: Key, options: Options) -> Order:
    if (strings := _strings(items, key, options)) is not None:
        return strings

    def order_of(present: Order) -> Order:
        values = items if len(present) == len(items) else [items[at] for at in present.tolist()]
        if (strings := _strings(values, key, options)) is not None:
            return strings
        if (numbers := _numbers(values)) is not None:
            return _array(numbers, key, options)
        try:
            return np.array(
                sorted(range(len(values)), key=values.__getitem__, reverse=key.descending), np.int64
            )
        except TypeError as error:
            odd = next((at for at in present.tolist() if type(items[at]) is not type(values[0])), None)
            which = "" if odd is None else f", of which item {odd} is {type(items[odd]).__name__}"
            raise TypeError(f"cannot compare the items{which}: {error}") from None

    return _around_missing(np.fromiter(map(_is_missing, items), bool, len(items)), key, order_of)


def _validity(missing: Any) -> Any:
    return np.packbits(~missing, bitorder="little") if missing.any() else None


def _items_column(items: Sequence[Any], options: Options) -> KeyColumn:
    with suppress(TypeError, UnicodeEncodeError):
        return KeyColumn.of_strings(tuple(items), None)
    missing = np.fromiter(map(_is_missing, items), bool, len(items))
    present = np.flatnonzero(~missing)
    # Any value will do under a null.
    stand_in = items[present[0]] if len(present) else b""
    filled = [stand_in if is_missing else item for item, is_missing in zip(items, missing, strict=True)]
    with suppress(TypeError, UnicodeEncodeError):
        return KeyColumn.of_strings(tuple(filled), _validity(missing))
    if (numbers := _numbers(filled)) is None:
        ordered = _items(filled, Key(0, False, False), replace(options, limit=None))
        numbers = np.zeros(len(items), np.int64)
        numbers[ordered[1:]] = np.cumsum([filled[a] < filled[b] for a, b in pairwise(ordered.tolist())])
    return key_column(np.ma.array(numbers, mask=missing), options)


def key_column(x: Any, options: Options) -> KeyColumn:
    """A list, a tuple or an array as a key. Missing values become nulls, but for a NaN in an array."""
    if isinstance(x, list | tuple):
        return _items_column(x, options)
    _check(x)
    missing, kind, x = np.ma.getmask(x), x.dtype.kind, np.asarray(x)
    if kind in "Mm":
        missing, kind, x = missing | np.isnat(x), "i", x.astype(np.int64)
    if kind in _ARROW_NAMES and x.itemsize <= 8:
        flat = np.ascontiguousarray(x, dtype=x.dtype.newbyteorder("=")).view(np.uint8)
        return KeyColumn.of_buffer(flat, f"{_ARROW_NAMES[kind]}{8 * x.itemsize}", len(x), _validity(missing))
    if kind in "SU" and x.itemsize > 0:
        name = f"FixedSizeBinary({x.itemsize})"
        return KeyColumn.of_buffer(_comparable_bytes(x), name, len(x), _validity(missing))
    items = _items_of(x)
    for position in np.flatnonzero(missing):
        items[position] = None
    return _items_column(items, options)


def _check(x: Any) -> None:
    if not isinstance(x, np.ndarray):
        raise TypeError(f"cannot sort {type(x).__name__}; pass a list, a NumPy array or Arrow data")
    if x.ndim != 1:
        raise TypeError(f"cannot sort a {x.ndim}-dimensional array")


def order(x: Any, key: Key, options: Options) -> Order:
    if isinstance(x, list | tuple):
        return _items(x, key, options)[: options.limit]
    _check(x)
    return _array(x, key, options)[: options.limit]
