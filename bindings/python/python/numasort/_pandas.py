"""pandas: its columns as Arrow keys. pandas moves the rows."""

from typing import Any

from ._common import Key, Options, Order, order_by


def order(frame: Any, keys: list[Key], options: Options) -> Order:
    import pandas as pd

    def comparable(column: Any) -> Any:
        if column.ndim > 1:
            raise KeyError(f"the table has several columns {column.columns[0]!r}")
        if isinstance(column.dtype, pd.CategoricalDtype) and options.declared_order:
            return column.cat.codes.where(column.notna())
        if isinstance(column.dtype, pd.SparseDtype):
            return column.sparse.to_dense()
        if column.dtype.kind == "c":
            raise TypeError(f"cannot sort by {column.dtype}")
        return column

    columns = {str(at): comparable(frame[key.column]).reset_index(drop=True) for at, key in enumerate(keys)}
    return order_by(pd.DataFrame(columns), keys, options, "pandas")
