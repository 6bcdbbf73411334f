"""A base class for the results of a pass that merge by adding each of their fields."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, Self

import numpy as np
import scipy.sparse


class Additive:
    """Gives a dataclass a `+` that adds field by field. A field that either lacks stays None."""

    def __add__(self, other: Self) -> Self:
        pairs = zip(_values(self), _values(other), strict=True)
        return type(self)(*(None if a is None or b is None else a + b for a, b in pairs))

    def __sizeof__(self) -> int:
        # Dask's scheduler places and spills results by this size.
        return _size(_values(self))


def _values(record: Any) -> list[Any]:
    return [getattr(record, field.name) for field in fields(record)]


def _size(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_size, value))
    if scipy.sparse.issparse(value):
        return 12 * value.nnz  # a value and its index
    return value.nbytes if isinstance(value, np.ndarray) else value.__sizeof__()
