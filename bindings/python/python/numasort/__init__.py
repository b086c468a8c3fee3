"""A NUMA-aware parallel sort for lists, NumPy arrays and anything that speaks Arrow.

Strings are ordered by code point, bytes by value, and all else as its own library orders it. Every
sort is stable, releases the GIL and stops on Ctrl-C.
"""

from ._batches import sort_batches
from ._columns import argsort, sort, sort_in_place
from ._groups import lexsort, unique
from ._tables import sort_table

__all__ = ["argsort", "lexsort", "sort", "sort_batches", "sort_in_place", "sort_table", "unique"]
