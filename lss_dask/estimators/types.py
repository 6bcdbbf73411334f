"""The types of the public interface's arguments and results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lss_dask.files.atomic import Location

if TYPE_CHECKING:
    import dask.array
    import dask.dataframe
    import pandas


class LazyFrame(Protocol):
    """A Polars query. The other frames, and Dask's and Zarr's arrays, are all `ArrayLike`."""

    def collect_schema(self) -> object: ...


class SciPyMatrix(Protocol):
    """Any of SciPy's sparse arrays and matrices."""

    def tocsr(self) -> object: ...


# X: an array, a frame, or one or more paths, globs or URLs.
Data: TypeAlias = ArrayLike | SciPyMatrix | LazyFrame | Location | Sequence[Location]
# y, a weight, an offset or an exposure: a value for each row, one for all, or a column's label.
Vector: TypeAlias = ArrayLike | Hashable
# A result for each row. It is lazy where X is a Dask collection, a Zarr array or files.
RowValues: TypeAlias = "np.ndarray | dask.array.Array"
RowFrame: TypeAlias = "pandas.DataFrame | dask.dataframe.DataFrame"
ClassLabel: TypeAlias = str | int | float | bool
ClassWeights: TypeAlias = Mapping[str, float] | Mapping[int, float] | Mapping[bool, float]
ColumnNames: TypeAlias = str | int | Sequence[str | int]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Bounds: TypeAlias = (
    tuple[ArrayLike | None, ArrayLike | None] | Mapping[str, tuple[float | None, float | None]]
)
