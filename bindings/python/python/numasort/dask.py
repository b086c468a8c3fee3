"""Sorting a Dask frame. Dask shuffles, retries and spills; numasort partitions the rows and sorts them.

Dask's own sort partitions by the first key alone, mishandles null strings, and sends all copies of a key to
one partition. So it is given each row's partition as an integer, which comes from the full order of all keys
and then of the rows' positions. That also makes the sort stable.
"""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from . import _pandas
from ._common import Key, Options, sort_keys

__all__ = ["sort_values"]

_POSITION, _WEIGHT, _PARTITION = "__numasort_position", "__numasort_weight", "__numasort_partition"
_SAMPLES_PER_PARTITION = 64
# A position is a partition's number above a row's.
_ROW_BITS = 40
_AS_PANDAS = Options(declared_order=True)


def _with_positions(part: pd.DataFrame, partition_info: dict[str, int] | None = None) -> pd.DataFrame:
    first = (partition_info["number"] if partition_info else 0) << _ROW_BITS
    return part.assign(**{_POSITION: np.arange(first, first + len(part), dtype=np.int64)})


def _sample(part: pd.DataFrame, names: list[Any], count: int) -> pd.DataFrame:
    """Some rows' keys, each with the number of rows that it stands for."""
    rows = np.random.default_rng(len(part)).choice(len(part), min(len(part), count), replace=False)
    return part[names].take(rows).assign(**{_WEIGHT: len(part) / max(1, len(rows))})


def _splitters(samples: pd.DataFrame, keys: list[Key], npartitions: int) -> pd.DataFrame:
    """The last row of each partition but the last, as far as the samples show."""
    samples = samples.take(_pandas.order(samples, keys, _AS_PANDAS))
    passed = samples[_WEIGHT].to_numpy().cumsum()
    ends = (
        np.searchsorted(passed, np.arange(1, npartitions) * passed[-1] / npartitions) if len(passed) else []
    )
    return samples.drop(columns=_WEIGHT).take(ends)


def _index_columns(index: pd.Index) -> list[str]:
    return [f"__numasort_index_{level}" for level in range(index.nlevels)]


def _with_partitions(part: pd.DataFrame, splitters: pd.DataFrame, keys: list[Key]) -> pd.DataFrame:
    """Adds each row's partition, and moves the index into columns, since the shuffle replaces it."""
    order = _pandas.order(pd.concat([part[splitters.columns], splitters]), keys, _AS_PANDAS)
    numbers = np.empty(len(order), dtype=np.int64)
    numbers[order] = np.cumsum(order >= len(part))
    return part.assign(**{_PARTITION: numbers[: len(part)]}).reset_index(names=_index_columns(part.index))


def _survives_arrow(dtype: Any) -> bool:
    """Dask's default shuffle finds each type again by its name, and some names do not parse."""
    try:
        return bool(pd.api.types.pandas_dtype(str(dtype)) == dtype) or not isinstance(dtype, pd.ArrowDtype)
    except (NotImplementedError, TypeError, ValueError):
        return False


def _sort_partition(part: pd.DataFrame, keys: list[Key], index: pd.Index, ignore_index: bool) -> pd.DataFrame:
    part = part.take(_pandas.order(part, keys, _AS_PANDAS)).drop(columns=_POSITION)
    part = part.set_index(_index_columns(index)).rename_axis(index=index.names)
    return part.reset_index(drop=True) if ignore_index else part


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
    keys = [
        key._replace(descending=not key.descending)
        for key in sort_keys(by, ascending, na_position == "first")
    ]
    for name, *_ in keys:
        if isinstance(frame[name].dtype, pd.CategoricalDtype) and not frame[name].cat.known:
            raise ValueError(f"the categories of {name!r} are unknown; call .cat.as_known() first")
    keys.append(Key(_POSITION, False, False))
    names = [key.column for key in keys]
    npartitions = frame.npartitions if npartitions is None else npartitions
    if npartitions < 1:
        raise ValueError(f"npartitions must be at least 1, not {npartitions}")

    empty = make_meta(frame)
    meta = _with_positions(empty)
    placed = frame.map_partitions(_with_positions, meta=meta)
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
        shuffle_method=None if all(map(_survives_arrow, meta.dtypes)) else "tasks",
    )
    return shuffled.map_partitions(
        lambda part: _sort_partition(part, keys, empty.index, ignore_index),
        meta=empty.reset_index(drop=True) if ignore_index else empty,
        clear_divisions=True,
    )
