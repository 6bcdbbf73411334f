"""What a pass sums to prove or refute a separation.

An entry is a row and an output. Its move is how far a direction takes its prediction the way in
which its loss falls for ever. A move that is negative harms it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Features, Place
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import affine, as_matrix
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.objective.loss import Loss
from lss_dask.sampling.top_k import TopK
from lss_dask.tags import tagged

NO_MOVE = 1e-6  # rounding, beside moves of about 1
_WITNESSES = 500


def moves(loss: Loss, change: Array, y: Array) -> Array:
    """For changes (n, K) of the predictions. An entry with no free way is harmed by any change."""
    sides = loss._free_sides(y, change.shape[1])
    if sides is None:
        return -np.abs(change)
    if loss.link == "softmax":
        change = change - change[sides == 0][:, None]
    return np.where(sides == 0, -np.abs(change), sides * change)


@tagged("separation-sums")
@dataclass(frozen=True, eq=False)
class SeparationSums:
    """Of a direction: the rows that it harms most, its least move, and the entries that it moves.

    `tallies` has a row for each column: its non-zeros, its sum of squares, and for each output how
    many more rows would gain than lose by a higher coefficient.
    """

    harmed: TopK | None
    least_move: float
    n_moved: int
    tallies: Array | None

    def __add__(self, other: SeparationSums) -> SeparationSums:
        return SeparationSums(
            self.harmed + other.harmed if self.harmed and other.harmed else None,
            min(self.least_move, other.least_move),
            self.n_moved + other.n_moved,
            None if self.tallies is None else self.tallies + other.tallies,
        )


@dataclass(frozen=True, eq=False)
class SumSeparation:
    """Block function on rows with class numbers. `direction` is in the user's units."""

    loss: Loss
    n_outputs: int = 1
    direction: Array | None = None
    by_column: bool = True

    def __call__(self, block: Block, place: Place) -> SeparationSums:
        block = present(block, place)[0]
        tallies = self._tallies(block.X, block.target) if self.by_column else None
        if self.direction is None:
            return SeparationSums(None, 1.0, 0, tallies)
        found = moves(self.loss, affine(block.X, self.direction), block.target)
        worst, is_moved = found.min(axis=1), found > NO_MOVE
        harmed = TopK.of(block, worst, worst, _WITNESSES, -NO_MOVE)
        least = float(found.min(initial=1.0, where=is_moved))
        return SeparationSums(harmed, least, int(is_moved.sum()), tallies)

    def _tallies(self, X: Features, y: Array) -> Array:
        sides = self.loss._free_sides(y, self.n_outputs)
        votes = np.zeros((len(y), self.n_outputs)) if sides is None else sides
        if self.loss.link == "softmax":
            votes = np.where(votes == 0, 1.0, votes)
        signs, ones = as_matrix(_signs(X)), np.ones((len(y), 1))
        sizes = (matrix.squared().transpose_matvec(ones) for matrix in (signs, as_matrix(X)))
        return np.hstack([*sizes, signs.transpose_matvec(votes)])


def _signs(X: Features) -> Features:
    if isinstance(X, MixedMatrix):
        return replace(X, numbers=_signs(X.numbers))
    X = X.astype(float, copy=False)
    return np.sign(X) if isinstance(X, np.ndarray) else X.sign()
