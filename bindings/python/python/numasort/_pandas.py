"""pandas: its columns as Arrow keys. pandas moves the rows, but for a column of numbers.

A column that Arrow cannot hold exactly is replaced by the ranks of its values, which are compared as
pandas compares them.
"""

import datetime as dt
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from . import _numbers
from ._common import Key, Options, Order, order_by
from ._native import KeyColumn

# Python types, alone or mixed, that pyarrow either converts exactly or refuses. Subclasses do not count:
# a `Timestamp` is a `datetime`, but would lose its nanoseconds.
_EXACT_OBJECTS = [{bool}, {bytes}, {int}, {float}, {int, float}, {Decimal}, {dt.date}]
# Types for which that holds only if no value has a zone.
_EXACT_WITHOUT_ZONES = [{dt.datetime}, {dt.time}]
# Lists and dicts that are nested deeper than this may hold themselves.
_DEEPEST = 16


def labels(frame: Any, by: Any) -> Any:
    """`by`, put in a list if it is one label with items. A tuple of columns' labels is several keys."""
    import pandas as pd

    if not pd.api.types.is_hashable(by) or isinstance(by, tuple) and set(by) <= set(frame.columns):
        return by
    return [by] if by in frame.columns or by in frame.index.names else by


def key_column(frame: Any, label: Any) -> Any:
    """The column of that label, or else the index level of that name."""
    import pandas as pd

    if label in frame.columns:
        column = frame[label]
        if column.ndim > 1:
            raise KeyError(f"the table has several columns {label!r}, or a group of that name")
        return column
    if label is not None and label in frame.index.names:
        return pd.Series(frame.index.get_level_values(label))
    raise KeyError(f"the table has no column {label!r}")


def index_columns(index: Any) -> list[Any]:
    """Each level of the index as a column. `reset_index` would infer new types for objects."""
    import pandas as pd

    # A level's name could be mistaken for another level's number.
    unnamed = index.set_names([None] * index.nlevels)
    return [pd.Series(unnamed.get_level_values(level)) for level in range(index.nlevels)]


def arrow_holds(dtype: Any) -> bool:
    """Whether Arrow holds every value of the type exactly."""
    import pandas as pd

    if isinstance(dtype, np.dtype):
        return dtype.kind in "biufMm" and dtype.itemsize <= 8 and dtype.isnative
    if isinstance(dtype, pd.CategoricalDtype):
        return arrow_holds(dtype.categories.dtype)
    if isinstance(dtype, pd.StringDtype):
        # Python's strings may have lone surrogates.
        return bool(dtype.storage != "python")
    masked = (pd.arrays.BooleanArray, pd.arrays.FloatingArray, pd.arrays.IntegerArray)
    others = (pd.ArrowDtype, pd.DatetimeTZDtype, pd.IntervalDtype, pd.PeriodDtype)
    return isinstance(dtype, others) or dtype.construct_array_type() in masked


def _to_arrow(values: Any) -> Any:
    """A NumPy array of objects as pyarrow converts it, or None if it cannot."""
    import pandas as pd
    import pyarrow as pa

    try:
        return pd.arrays.ArrowExtensionArray(pa.array(values, from_pandas=True))
    except (OverflowError, TypeError, ValueError, NotImplementedError):
        return None


def _are_exact(present: Any) -> bool:
    """Whether Arrow holds some objects, none missing, exactly. Lists and dicts count by their members."""
    pending = [(present, 0)]
    while pending:
        values, depth = pending.pop()
        kinds = set(map(type, values))
        if kinds <= {str} or kinds in _EXACT_OBJECTS:
            continue
        if depth == _DEEPEST:
            return False
        if kinds == {dict}:
            names = {name for value in values for name in value}
            members = [[value.get(name) for value in values] for name in names]
        elif kinds <= {list, np.ndarray} and all(getattr(value, "ndim", 1) == 1 for value in values):
            typed = {value.dtype for value in values if isinstance(value, np.ndarray)} - {np.dtype(object)}
            untyped = [value for value in values if isinstance(value, list) or value.dtype == object]
            if len(typed) > 1 or (typed and any(map(len, untyped))):
                return False
            members = [[member for value in untyped for member in value]]
        elif kinds in _EXACT_WITHOUT_ZONES and all(value.tzinfo is None for value in values):
            continue
        else:
            return False
        pending += [([member for member in group if member is not None], depth + 1) for group in members]
    return True


def _objects_as_arrow(values: Any) -> Any:
    """A NumPy array of objects as an Arrow-backed array with the same order, or else None."""
    import pandas as pd

    is_text = pd.api.types.infer_dtype(values, skipna=True) == "string"
    if not is_text and set(map(type, values)) - {type(None)} not in _EXACT_OBJECTS:
        # Missing values come in many types, and pyarrow does not know them all.
        missing = pd.isna(values)
        if missing.all() or not _are_exact(values[~missing]):
            return None
        values = np.where(missing, np.array(None), values)
    return _to_arrow(values)


def _ranks(values: Any, is_only_key: bool) -> Any:
    """The rank of each value of a NumPy array. Equal values share one, and missing values have none."""
    import pandas as pd

    if not is_only_key and pd.api.types.infer_dtype(values, skipna=True) == "datetime":
        # Among several keys pandas compares moments, where Python would compare the clocks of one zone.
        moments = pd.Index(values.tolist())
        if isinstance(moments.dtype, pd.DatetimeTZDtype):
            return _factorized(moments)
    missing = pd.isna(values)
    present = np.flatnonzero(~missing)
    try:
        present = present[values[present].argsort(kind="stable")]
    except TypeError:
        if is_only_key:
            raise
        # Among several keys pandas takes more mixtures, such as numbers with strings.
        return _factorized(values)
    ordered = values[present]
    ranks = np.zeros(len(values), np.int64)
    ranks[present[1:]] = np.cumsum(ordered[:-1] < ordered[1:])
    return pd.arrays.IntegerArray(ranks, missing)


def _factorized(values: Any) -> Any:
    """pandas's own ranks of hashable values."""
    import pandas as pd

    codes, _ = pd.factorize(values, sort=True)
    return pd.arrays.IntegerArray(codes, codes < 0)


def _category_ranks(column: Any, options: Options) -> Any:
    """For each row, its category's place in the declared order, or else among the categories' values."""
    import pandas as pd

    codes = column.cat.codes.to_numpy()
    missing = codes < 0
    if not options.declared_order and not missing.all():
        categories = pd.Series(column.cat.categories)
        ordered = order([categories], [Key(0, False, False)], replace(options, limit=None))
        codes = np.argsort(ordered).astype(codes.dtype)[codes]
    return pd.arrays.IntegerArray(codes, missing)


def _comparable(column: Any, options: Options, is_only_key: bool) -> Any:
    """An array that Arrow holds exactly, and that has the order of `column`."""
    import pandas as pd

    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _category_ranks(column, options)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        # Arrow has no name for some zones, and the order is that of UTC.
        return column.array.tz_convert(None)
    if arrow_holds(column.dtype):
        return column.array
    if not isinstance(column.dtype, np.dtype | pd.StringDtype):
        return _factorized(column.array)
    values = np.asarray(column)
    exact = _objects_as_arrow(values) if values.dtype == object else None
    if exact is not None:
        return exact
    try:
        return _ranks(values, is_only_key)
    except (TypeError, ValueError):
        # Python cannot compare them. Containers, and text among bytes, have an order in Arrow.
        has_order = set(map(type, values[~pd.isna(values)])) <= {bytes, dict, list, np.ndarray, str, tuple}
        if not has_order or (nearest := _to_arrow(values)) is None:
            raise
        return nearest


def key_columns(x: Any, options: Options) -> list[KeyColumn]:
    """The keys that give the order of a series or an index."""
    import pandas as pd

    columns = index_columns(x) if isinstance(x, pd.MultiIndex) else [pd.Series(x, copy=False)]
    arrays = {str(at): _comparable(column, options, len(columns) == 1) for at, column in enumerate(columns)}
    return KeyColumn.of_table(pd.DataFrame(arrays, copy=False))


def sort_numbers(x: Any, key: Key, options: Options) -> Any:
    """A series or an index of one of NumPy's numeric types, sorted. None for all else."""
    import pandas as pd

    if type(x) not in (pd.Series, pd.Index) or not isinstance(x.dtype, np.dtype):
        return None
    if not _numbers.takes(values := x.to_numpy()):
        return None
    values = _numbers.with_one_true(values)
    if isinstance(x, pd.Index):
        return pd.Index(_numbers.sort(values, key, options), x.dtype, copy=False, name=x.name)
    # The labels need the order, so the positions move with the values.
    positions = np.empty(len(values), np.int64)
    values = _numbers.sort(values, key, options, positions)
    index = x.index.take(positions[: options.limit])
    return pd.Series(values, index, x.dtype, copy=False).__finalize__(x, method="take")


def order(columns: list[Any], keys: list[Key], options: Options, positions: Any = None) -> Order:
    """The order of the rows of `columns`, a series for each key. `positions`, if given, settle ties."""
    import pandas as pd
    import pyarrow as pa

    is_only_key = len(keys) == 1
    arrays = [_comparable(column, options, is_only_key) for column in columns]
    # Where a NaN is not a missing value, pandas puts it above all numbers, as Polars does. But it leaves
    # a single Arrow-backed key to pyarrow, whose rules also serve for nested keys, which pandas refuses.
    is_backed = is_only_key and isinstance(columns[0].dtype, pd.ArrowDtype)
    kinds = [array.dtype.pyarrow_dtype for array in arrays if isinstance(array.dtype, pd.ArrowDtype)]
    follows_pyarrow = is_backed or any(map(pa.types.is_nested, kinds))
    if positions is not None:
        arrays.append(positions.array)
        keys = [*keys, Key(len(keys), False, False)]
    table = pd.DataFrame({str(at): array for at, array in enumerate(arrays)}, copy=False)
    return order_by(table, keys, options, "pyarrow" if follows_pyarrow else "polars")
