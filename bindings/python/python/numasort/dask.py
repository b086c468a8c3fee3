"""Sorting a Dask frame. Dask samples, shuffles, retries and spills; numasort sorts each partition.

Dask partitions by the first key alone, mishandles null strings, and sends all copies of a key to
one partition. So it is given an integer to partition by instead: each row's place among sampled
rows, in the full order of all keys and then of the rows' positions. That also makes the sort stable.
"""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ._tables import argsort_keys, pandas_keys, sort_keys

__all__ = ["sort_values"]

_POSITION, _BUCKET = "__numasort_position", "__numasort_bucket"
_SAMPLES_PER_PARTITION = 64
# A position is a partition's number above a row's.
_ROW_BITS = 40


def _with_positions(part: pd.DataFrame, partition_info: dict[str, int] | None = None) -> pd.DataFrame:
    first = (partition_info["number"] if partition_info else 0) << _ROW_BITS
    return part.assign(**{_POSITION: np.arange(first, first + len(part), dtype=np.int64)})


def _sample(part: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    rows = np.random.default_rng(len(part)).choice(
        len(part), min(len(part), _SAMPLES_PER_PARTITION), replace=False
    )
    return part[names].take(rows)


def _with_buckets(
    part: pd.DataFrame, samples: pd.DataFrame, names: list[Any], descending: list[bool], nulls_first: bool
) -> pd.DataFrame:
    order = argsort_keys(pandas_keys(pd.concat([part[names], samples]), names), descending, nulls_first)
    buckets = np.empty(len(order), dtype=np.int64)
    buckets[order] = np.cumsum(order >= len(part))
    return part.assign(**{_BUCKET: buckets[: len(part)]})


def _sort_partition(
    part: pd.DataFrame, names: list[Any], descending: list[bool], nulls_first: bool, **_dask_options: Any
) -> pd.DataFrame:
    return part.take(argsort_keys(pandas_keys(part, names), descending, nulls_first))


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
    names, rising = sort_keys(by, ascending)
    for name in names:
        if isinstance(frame[name].dtype, pd.CategoricalDtype) and not frame[name].cat.known:
            raise ValueError(f"the categories of {name!r} are unknown; call .cat.as_known() first")
    names = [*names, _POSITION]
    order: dict[str, Any] = {
        "names": names,
        "descending": [not flag for flag in rising] + [False],
        "nulls_first": na_position == "first",
    }

    meta = _with_positions(frame._meta)
    placed = frame.map_partitions(_with_positions, meta=meta)
    samples = placed.map_partitions(_sample, names, meta=meta[names]).compute()
    # A closure, so that Dask does not align the samples with the partitions.
    bucketed = placed.map_partitions(
        lambda part: _with_buckets(part, samples, **order), meta=meta.assign(**{_BUCKET: meta[_POSITION]})
    )
    if len(samples):
        bucketed = bucketed.sort_values(
            _BUCKET, npartitions=npartitions, sort_function=_sort_partition, sort_function_kwargs=order
        )
    # This step also keeps Dask from optimising later ones as if the bucket were the only key.
    return bucketed.map_partitions(_without_helpers, ignore_index, meta=frame._meta, clear_divisions=True)
