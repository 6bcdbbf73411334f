"""L-BFGS over all classes, preconditioned by a block for each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.hessians.base import balanced
from lss_dask.solvers.hessians.class_blocks import ROWS_PER_COLUMN, ClassBlocks, sampled_gram
from lss_dask.solvers.inner.newton import Minimum, ProximalTerm
from lss_dask.solvers.inner.tiles import Tiles, TileSums
from lss_dask.solvers.linalg.secant import SecantMemory

_MEMORY = 30
_MOST_STEPS = 400
_PATIENCE = 6  # steps that cost as much as the blocks
_RENEWAL = 0.7  # the blocks are made again once F has fallen to this share
_NOISE = 100  # machine epsilons of F, under which a decrease is judged by the slopes


@dataclass(frozen=True, eq=False)
class _SecantState:
    point: Array
    sums: TileSums
    value: float
    gradient: Array


class LBFGS:
    """`Newton.minimise` for a smooth penalty, at two products with the rows for each step.

    `moments` are the rows' second moments, of side d + 1, by which a proximal term damps.
    """

    def __init__(self, tiles: Tiles, moments: Array, loss: Loss, penalty: Penalty) -> None:
        self.tiles, self.moments, self.loss, self.penalty = tiles, moments, loss, penalty
        self._classes = tiles.n_outputs * (loss.link == "softmax")
        self._memory = SecantMemory(_MEMORY)
        self._blocks: ClassBlocks | None = None
        self._proximal, self._built_at = ProximalTerm(np.empty(0)), np.inf
        self._age, self._patience = 0, _PATIENCE
        self._last: tuple[Array, TileSums] | None = None

    def sums(self, point: Array) -> TileSums:
        if self._last is None or self._last[0] is not point:
            self._last = point, self.tiles.sums(self.loss, point)
        return self._last[1]

    def minimise(
        self,
        start: Array,
        tolerance: float,
        proximal: ProximalTerm | None = None,
        share: float = 0.0,
        lowest: float = -np.inf,
        acceptable: float = 0.0,
    ) -> Minimum:
        """The gap is estimated as the gain of the next step plus those of the last few."""
        proximal = proximal or ProximalTerm(start)
        if proximal.damping != self._proximal.damping or np.any(
            proximal.stiffness != self._proximal.stiffness
        ):
            self._blocks = None
            self._memory.pairs.clear()
        self._proximal = proximal
        state = self._state(start)
        gains: list[float] = []
        tolerance = max(tolerance, 0.3 * acceptable)
        while np.isfinite(state.value) and state.value >= lowest and len(gains) < _MOST_STEPS:
            if self._is_slow(gains):
                self._blocks = None
            direction = -self._solve(state)
            slope = float(state.gradient @ direction)
            left = -0.5 * slope + sum(gains[-2 - len(gains) // 10 :])
            enough = max(tolerance, share * sum(gains))
            if left <= enough * (1.0 if len(gains) >= 2 else 1e-3):
                return Minimum(state.point, state.value, sum(gains) + left, True)
            if (found := self._line_search(state, direction, slope)) is None:
                break
            moved, gain = found
            self._memory.remember(moved.point - state.point, moved.gradient - state.gradient)
            state, self._age = moved, self._age + 1
            gains.append(gain)
        return Minimum(state.point, state.value, sum(gains), False)

    def _is_slow(self, gains: list[float]) -> bool:
        """Whether new blocks may repay their cost. Each try makes the next wait longer."""
        if min(self._age, len(gains)) < self._patience or sum(gains[-2:]) < 0.1 * sum(gains[-4:-2]):
            return False
        self._patience *= 3
        return True

    def _state(self, point: Array) -> _SecantState:
        proximal, sums = self._proximal, self.sums(point)
        moved = point - proximal.anchor
        resistance = proximal.stiffness * moved
        if proximal.damping:
            resistance += (
                proximal.damping * (self.moments @ moved.reshape(len(self.moments), -1)).ravel()
            )
        value = (
            sums.value + self.penalty.value(point) + moved @ (proximal.linear + 0.5 * resistance)
        )
        gradient = (
            sums.gradient + self.penalty.ridge_diagonal * point + proximal.linear + resistance
        )
        return _SecantState(point, sums, float(value), gradient)

    def _solve(self, state: _SecantState) -> Array:
        if self._blocks is None or state.sums.value < _RENEWAL * self._built_at:
            self._renew(state)
        stretch = self._memory.stretch(self._precondition)
        return self._memory.solve(self._precondition, state.gradient, stretch)

    def _precondition(self, vector: Array) -> Array:
        assert self._blocks is not None
        return balanced(self._blocks.solve(balanced(vector, self._classes)), self._classes)

    def _renew(self, state: _SecantState) -> None:
        tiles, proximal = self.tiles, self._proximal
        self._blocks, self._built_at, self._age = None, state.sums.value, 0
        weights, diagonals = tiles.curvatures(self.loss, state.point)
        shifts = (self.penalty.ridge_diagonal + proximal.stiffness).reshape(len(tiles.unit), -1)
        units, size = np.outer(tiles.unit, tiles.unit), ROWS_PER_COLUMN * len(tiles.unit)

        def block(k: int) -> Array:
            matrix = (
                sampled_gram(tiles.A.__getitem__, weights[k], tiles.lengths, diagonals[k], size)
                * units
            )
            matrix[np.diag_indices_from(matrix)] += shifts[:, k]
            return matrix + proximal.damping * self.moments if proximal.damping else matrix

        self._blocks = ClassBlocks(block, tiles.n_outputs)

    def _line_search(
        self, state: _SecantState, direction: Array, slope: float
    ) -> tuple[_SecantState, float] | None:
        """A lower state, and by how much."""
        step, noise = 1.0, _NOISE * np.finfo(self.tiles.A.dtype).eps * abs(state.sums.value)
        for _ in range(12 * (slope < 0)):
            trial = self._state(state.point + step * direction)
            gain = state.value - trial.value
            if abs(gain) < noise:
                gain = -0.5 * step * (slope + float(trial.gradient @ direction))
            if gain >= -1e-3 * step * slope:
                return trial, gain
            lowest = 0.5 * step * slope / (step * slope + gain)  # of the parabola through both
            step *= float(np.clip(lowest, 0.05, 0.5)) if np.isfinite(lowest) else 0.05
        return None
