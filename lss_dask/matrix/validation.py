"""Checks of a block's values. Each error names the row, and the column if there is one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.errors import InputError
from lss_dask.matrix.forms import as_matrix


def check_vectors(block: Block, place: Place, numeric_target: bool = True) -> None:
    """Targets, weights and offsets must be finite, and weights not negative."""
    if block.y is not None and numeric_target and block.y.dtype.kind not in "fiub":
        raise InputError(f"the target must hold numbers for this loss, not {block.y.dtype} values")
    for name, vector in zip(
        ("the target y", "sample_weight", "offset"), block.vectors, strict=True
    ):
        if vector is not None and vector.dtype.kind == "f" and not np.isfinite(vector).all():
            row = int(np.argmin(np.isfinite(vector)))
            raise InputError(f"{name} contains {_kind(vector[row])} in {place.describe(row)}")
    if block.weight is not None and len(block) and block.weight.min() < 0:
        row = int(np.argmin(block.weight))
        raise InputError(
            f"sample_weight is negative ({block.weight[row]:g}) in {place.describe(row)}"
        )


def check_features(
    block: Block, place: Place, names: Sequence[str] | None = None, squares: Array | None = None
) -> None:
    """X must be finite, and so must its columns' sums of `squares` if they are given.

    This reads the block once more, so call it only when a sum over it came out non-finite.
    """

    def column_name(column: int) -> str:
        return f"column {column}" if names is None else f"column {names[column]!r}"

    if found := as_matrix(block.X).first_non_finite():
        row, column, value = found
        raise InputError(
            f"X contains {_kind(value)} in {column_name(column)}, {place.describe(row)}"
        )
    if squares is not None and not np.isfinite(squares).all():
        column = int(np.argmin(np.isfinite(squares)))
        raise InputError(f"{column_name(column)} has values too large to square: rescale it")


def _kind(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinity"
