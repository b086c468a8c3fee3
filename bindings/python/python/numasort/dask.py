"""Sorting a Dask frame. Dask shuffles, retries and spills; numasort partitions the rows and sorts them.

Dask's own sort partitions by the first key alone, mishandles null strings, and sends all copies of a key to
one partition. So it is given each row's partition as an integer, which comes from the full order of all keys
and then of the rows' positions. That also makes the sort stable.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from dask.dataframe.utils import has_known_categories, make_meta

from . import _pandas
from ._common import Key, Options, Order, sort_keys

__all__ = ["sort_values"]

_POSITION = "position"
_WEIGHT = "weight"
_FITS_ARROW = "fits Arrow"
_PARTITION = "partition"
_SAMPLES_PER_PARTITION = 64
# A position is a partition's number above a row's.
_ROW_BITS = 40


def _column_names(frame: pd.DataFrame) -> list[str]:
    return [f"column {at}" for at in range(len(frame.columns))]


def _level_names(frame: pd.DataFrame) -> list[str]:
    return [f"level {at}" for at in range(frame.index.nlevels)]


def _flatten(
    part: pd.DataFrame, columns: pd.Index, partition_info: dict[str, int] | None = None
) -> pd.DataFrame:
    """The columns, the index levels and the rows' positions, as columns with plain names.

    The shuffle replaces the index, and cannot take labels that recur or are tuples.
    """
    if not part.columns.equals(columns):
        raise ValueError(f"a partition has the columns {list(part.columns)}, but its frame {list(columns)}")
    first = (partition_info["number"] if partition_info else 0) << _ROW_BITS
    added = dict(zip(_level_names(part), _pandas.index_columns(part.index), strict=True))
    added[_POSITION] = np.arange(first, first + len(part), dtype=np.int64)
    return part.set_axis(_column_names(part), axis="columns").reset_index(drop=True).assign(**added)


def _unflatten(part: pd.DataFrame, empty: pd.DataFrame, ignore_index: bool) -> pd.DataFrame:
    """Undoes `_flatten`. `empty` has the original labels."""
    if ignore_index:
        part = part.reset_index(drop=True)
    else:
        part = part.set_index(_level_names(empty)).rename_axis(index=empty.index.names)
    return part[_column_names(empty)].set_axis(empty.columns, axis="columns")


def _flat_name(empty: pd.DataFrame, label: Any) -> str:
    """The name that `_flatten` gives a key. It is looked up in a row that holds those names."""
    index = pd.MultiIndex.from_tuples([tuple(_level_names(empty))], names=empty.index.names)
    return str(_pandas.key_column(pd.DataFrame([_column_names(empty)], index, empty.columns), label).iloc[0])


def _order(part: pd.DataFrame, keys: list[Key]) -> Order:
    columns = [part[key.column] for key in keys]
    return _pandas.order(columns, keys, Options(declared_order=True), part[_POSITION])


def _survives_arrow(column: pd.Series) -> bool:
    """Whether Dask's default shuffle, which goes through Arrow, gives back the type and the values."""
    dtype = column.dtype
    if isinstance(column.array, pd.arrays.FloatingArray):
        # A NaN would come back as NA.
        return not np.isnan(column.to_numpy(dtype.numpy_dtype, na_value=0)).any()
    if not isinstance(dtype, pd.ArrowDtype | pd.DatetimeTZDtype):
        return _pandas.arrow_holds(dtype)
    # These types are found again by their names, and some names do not parse.
    try:
        return bool(pd.api.types.pandas_dtype(str(dtype)) == dtype)
    except (NotImplementedError, TypeError, ValueError):
        return False


def _fits_arrow(part: pd.DataFrame) -> bool:
    return all(_survives_arrow(column) for _, column in part.items())


def _sample(part: pd.DataFrame, names: list[Any], count: int) -> pd.DataFrame:
    """Some rows' keys, each with the number of rows that it stands for, and whether those fit Arrow."""
    rows = np.random.default_rng(len(part)).choice(len(part), min(len(part), count), replace=False)
    notes = {_WEIGHT: len(part) / max(1, len(rows)), _FITS_ARROW: _fits_arrow(part)}
    return part[names].take(rows).assign(**notes)


def _splitters(samples: pd.DataFrame, keys: list[Key], npartitions: int) -> pd.DataFrame:
    """The last row of each partition but the last, as far as the samples show."""
    samples = samples.take(_order(samples, keys))
    passed = samples[_WEIGHT].to_numpy().cumsum()
    ends = (
        np.searchsorted(passed, np.arange(1, npartitions) * passed[-1] / npartitions) if len(passed) else []
    )
    return samples.drop(columns=[_WEIGHT, _FITS_ARROW]).take(ends)


def _with_partitions(part: pd.DataFrame, splitters: pd.DataFrame, keys: list[Key]) -> pd.DataFrame:
    """Adds each row's partition."""
    order = _order(pd.concat([part[splitters.columns], splitters]), keys)
    numbers = np.empty(len(order), dtype=np.int64)
    numbers[order] = np.cumsum(order >= len(part))
    return part.assign(**{_PARTITION: numbers[: len(part)]})


def sort_values(
    frame: Any,
    by: Hashable | Sequence[Hashable],
    *,
    ascending: bool | Sequence[bool] = True,
    na_position: Literal["first", "last"] = "last",
    npartitions: int | None = None,
    ignore_index: bool = False,
) -> Any:
    """The Dask frame, sorted as pandas's stable `sort_values` would sort it.

    The call itself computes a sample of the keys; the rest is lazy. `ignore_index` numbers the rows
    of each partition from 0, as in Dask.
    """
    if na_position not in ("first", "last"):
        raise ValueError(f"na_position must be 'first' or 'last', not {na_position!r}")
    empty = make_meta(frame)
    meta = _flatten(empty, empty.columns)
    keys: list[Key] = []
    for label, is_ascending, nulls_first in sort_keys(
        _pandas.labels(empty, by), ascending, na_position == "first", "pandas"
    ):
        name = _flat_name(empty, label)
        if isinstance(meta[name].dtype, pd.CategoricalDtype) and not has_known_categories(meta[name]):
            raise ValueError(f"the categories of {label!r} are unknown; call .cat.as_known() first")
        keys.append(Key(name, not is_ascending, nulls_first))
    names = [*dict.fromkeys(key.column for key in keys), _POSITION]
    npartitions = frame.npartitions if npartitions is None else npartitions
    if npartitions < 1:
        raise ValueError(f"npartitions must be at least 1, not {npartitions}")

    placed = frame.map_partitions(partial(_flatten, columns=empty.columns), meta=meta, clear_divisions=True)
    count = _SAMPLES_PER_PARTITION * -(-npartitions // frame.npartitions)
    samples = placed.map_partitions(_sample, names, count, meta=_sample(meta, names, count)).compute()
    splitters = _splitters(samples, keys, npartitions)
    # Closures, so that Dask does not align the splitters or the index with the partitions.
    meta = _with_partitions(meta, splitters, keys)
    numbered = placed.map_partitions(
        lambda part: _with_partitions(part, splitters, keys), meta=meta, clear_divisions=True
    )
    shuffled = numbered.set_index(
        _PARTITION,
        divisions=list(range(npartitions + 1)),
        shuffle_method=None if _fits_arrow(meta) and samples[_FITS_ARROW].all() else "tasks",
    )
    return shuffled.map_partitions(
        lambda part: _unflatten(part.take(_order(part, keys)), empty, ignore_index),
        meta=empty.reset_index(drop=True) if ignore_index else empty,
        clear_divisions=True,
    )
