"""What solvers may ask of a block's features, whichever way they are stored."""

from __future__ import annotations

from typing import Protocol

from lss_dask.block import Array, Features


class Matrix(Protocol):
    """X, of shape (n, d). Costs are in the stored values: n d only if X is dense."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def stored(self) -> Features:
        """What a `Block` holds."""

    def matvec(self, vectors: Array) -> Array:
        """X vectors, for vectors of shape (d,) or (d, k)."""

    def transpose_matvec(self, values: Array) -> Array:
        """X^T values, for values of shape (n,) or (n, k)."""

    def sandwich(self, weight: Array) -> Array:
        """[X, 1]^T diag(weight) [X, 1] for weight >= 0, of shape (d + 1, d + 1)."""

    def squared(self) -> Matrix:
        """With each entry squared."""

    def moments(self, weight: Array) -> tuple[Array, Array, Array]:
        """The columns' weighted means and sums of squared deviations; each row's share of those."""

    def centred(self, centre: Array, overwrite: bool = False) -> tuple[Matrix, Array]:
        """X in float64, less the part of `centre` that keeps it as sparse; and that part."""

    def filled(self) -> Array:
        """For each column, the number of rows that store a value in it."""

    def constant_columns(self) -> Array:
        """Which columns are known to hold one value throughout."""

    def moved(self, places: Array, width: int) -> Features:
        """With column j at `places[j]` among `width` columns, or gone if that is -1."""

    def first_non_finite(self) -> tuple[int, int, float] | None:
        """The row, column and value of the first NaN or infinity."""

    def plain(self) -> Features:
        """A NumPy or CSR array, for files and other libraries."""

    def dense(self) -> Array: ...
