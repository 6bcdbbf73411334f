"""Rows of weight 0 count as absent. They may hold NaN, so a pass drops or blanks them first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Features, Place, row_weights
from lss_dask.matrix.mixed import MixedMatrix

_HARMLESS = 1e15  # its square is finite even in float32


@dataclass(frozen=True)
class _SubsetPlace(Place):
    """The place of some `rows` of a block. Messages give their numbers in the whole."""

    rows: Array | None = None

    def describe(self, row: int) -> str:
        return super().describe(row if self.rows is None else int(self.rows[row]))


def has_absent_rows(block: Block) -> bool:
    return block.weight is not None and not block.weight.all()


def present(block: Block, place: Place) -> tuple[Block, Place]:
    """The rows that have weight, copied only if there are others, and their place."""
    if not has_absent_rows(block):
        return block, place
    rows = np.flatnonzero(row_weights(block))
    return block.take(rows), _SubsetPlace(place.index, place.first_row, place.origin, rows)


def blanked(block: Block, place: Place | None = None) -> Block:
    """Block transform: every row stays in its position, and the absent ones hold finite values.

    X is copied only if it must change.
    """
    if not has_absent_rows(block):
        return block
    absent, y, offset = row_weights(block) == 0, block.y, block.offset
    if y is not None:
        y = y.copy()
        y[absent] = 1 if absent.all() else y[absent.argmin()]
    if offset is not None:
        offset = np.where(absent, 0.0, offset)
    return Block(_blanked_features(block.X, absent), y, block.weight, offset, block.carried)


def _blanked_features(X: Features, absent: Array) -> Features:
    if isinstance(X, MixedMatrix):
        return replace(X, numbers=_blanked_features(X.numbers, absent))
    is_dense = isinstance(X, np.ndarray)
    chosen = absent if is_dense else np.repeat(absent, np.diff(X.indptr))
    if np.abs((X if is_dense else X.data)[chosen]).max(initial=0) <= _HARMLESS:
        return X
    X = X.copy()
    (X if is_dense else X.data)[chosen] = 0
    return X
