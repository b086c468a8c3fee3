"""Sorting a Dask frame. Dask samples, shuffles, retries and spills; numasort sorts each partition.

Dask partitions by the first key alone, mishandles null strings, and sends all copies of a key to
one partition. So it is given an integer to partition by instead: each row's place among sampled
rows, in the full order of all keys and then of the rows' positions. That also makes the sort stable.
"""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from . import _pandas
from ._common import Key, Options, sort_keys

__all__ = ["sort_values"]

_POSITION, _BUCKET = "__numasort_position", "__numasort_bucket"
_SAMPLES_PER_PARTITION = 64
# A position is a partition's number above a row's.
_ROW_BITS = 40
_AS_PANDAS = Options(declared_order=True)


def _with_positions(part: pd.DataFrame, partition_info: dict[str, int] | None = None) -> pd.DataFrame:
    first = (partition_info["number"] if partition_info else 0) << _ROW_BITS
    return part.assign(**{_POSITION: np.arange(first, first + len(part), dtype=np.int64)})


def _sample(part: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    rows = np.random.default_rng(len(part)).choice(
        len(part), min(len(part), _SAMPLES_PER_PARTITION), replace=False
    )
    return part[names].take(rows)


def _with_buckets(part: pd.DataFrame, samples: pd.DataFrame, keys: list[Key]) -> pd.DataFrame:
    order = _pandas.order(pd.concat([part[samples.columns], samples]), keys, _AS_PANDAS)
    buckets = np.empty(len(order), dtype=np.int64)
    buckets[order] = np.cumsum(order >= len(part))
    return part.assign(**{_BUCKET: buckets[: len(part)]})


def _sort_partition(
    part: pd.DataFrame, keys: list[tuple[Any, bool, bool]], **_dask_options: Any
) -> pd.DataFrame:
    return part.take(_pandas.order(part, [Key(*key) for key in keys], _AS_PANDAS))


def _survives_arrow(dtype: Any) -> bool:
    """Dask's default shuffle finds each type again by its name, and some names do not parse."""
    try:
        return bool(pd.api.types.pandas_dtype(str(dtype)) == dtype) or not isinstance(dtype, pd.ArrowDtype)
    except (NotImplementedError, TypeError, ValueError):
        return False


def _without_helpers(part: pd.DataFrame, ignore_index: bool) -> pd.DataFrame:
    part = part.drop(columns=[_POSITION, _BUCKET])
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
    if npartitions is not None and npartitions < 1:
        raise ValueError(f"npartitions must be at least 1, not {npartitions}")
    if npartitions is not None:
        # Dask's sort fails if it is asked for more partitions than it finds distinct borders.
        frame = frame.clear_divisions().repartition(npartitions=npartitions)

    empty = make_meta(frame)
    meta = _with_positions(empty)
    placed = frame.map_partitions(_with_positions, meta=meta)
    samples = placed.map_partitions(_sample, names, meta=meta[names]).compute()
    # A closure, so that Dask does not align the samples with the partitions.
    bucketed = placed.map_partitions(
        lambda part: _with_buckets(part, samples, keys), meta=meta.assign(**{_BUCKET: meta[_POSITION]})
    )
    if len(samples):
        bucketed = bucketed.sort_values(
            _BUCKET,
            sort_function=_sort_partition,
            sort_function_kwargs={"keys": [tuple(key) for key in keys]},
            shuffle_method=None if all(map(_survives_arrow, empty.dtypes)) else "tasks",
        )
    # This step also keeps Dask from optimising later ones as if the bucket were the only key.
    return bucketed.map_partitions(_without_helpers, ignore_index, meta=empty, clear_divisions=True)
