"""L-BFGS over all classes, preconditioned by a block for each."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.classes.tiles import Sums, Tiles
from lss_dask.solvers.newton.curvature import balanced, secant_solve
from lss_dask.solvers.newton.newton import Minimum, ProximalTerm
from lss_dask.solvers.newton.output_blocks import ROWS_PER_COLUMN, OutputBlocks, sampled_gram

_MEMORY = 30
_MOST_STEPS = 400
_PATIENCE = 6  # steps that cost as much as the blocks
_RENEWAL = 0.7  # the blocks are made again once F has fallen to this share
_NOISE = 100  # machine epsilons of F, under which a decrease is judged by the slopes


@dataclass(frozen=True, eq=False)
class _State:
    point: Array
    sums: Sums
    value: float
    gradient: Array


class QuasiNewton:
    """`Newton.minimise` for a smooth penalty, at two products with the rows for each step.

    `moments` are the rows' second moments, of side d + 1, by which a pull damps.
    """

    def __init__(self, tiles: Tiles, moments: Array, loss: Loss, penalty: Penalty) -> None:
        self.tiles, self.moments, self.loss, self.penalty = tiles, moments, loss, penalty
        self._classes = tiles.n_outputs * (loss.link == "softmax")
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self._blocks: OutputBlocks | None = None
        self._pull, self._built_at = ProximalTerm(np.empty(0)), np.inf
        self._age, self._patience = 0, _PATIENCE
        self._last: tuple[Array, Sums] | None = None

    def sums(self, point: Array) -> Sums:
        if self._last is None or self._last[0] is not point:
            self._last = point, self.tiles.sums(self.loss, point)
        return self._last[1]

    def minimise(
        self,
        start: Array,
        tolerance: float,
        pull: ProximalTerm | None = None,
        share: float = 0.0,
        lowest: float = -np.inf,
        acceptable: float = 0.0,
    ) -> Minimum:
        """What is left is taken as the next step's gain plus those of the last few."""
        pull = pull or ProximalTerm(start)
        if pull.damping != self._pull.damping or np.any(pull.stiffness != self._pull.stiffness):
            self._blocks = None
            self._pairs.clear()
        self._pull = pull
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
            step, change = moved.point - state.point, moved.gradient - state.gradient
            if step @ change > 0:
                self._pairs.append((step, change))
            state, self._age = moved, self._age + 1
            gains.append(gain)
        return Minimum(state.point, state.value, sum(gains), False)

    def _is_slow(self, gains: list[float]) -> bool:
        """Whether new blocks may repay their cost. Each try makes the next wait longer."""
        if min(self._age, len(gains)) < self._patience or sum(gains[-2:]) < 0.1 * sum(gains[-4:-2]):
            return False
        self._patience *= 3
        return True

    def _state(self, point: Array) -> _State:
        pull, sums = self._pull, self.sums(point)
        moved = point - pull.anchor
        resistance = pull.stiffness * moved
        if pull.damping:
            resistance += (
                pull.damping * (self.moments @ moved.reshape(len(self.moments), -1)).ravel()
            )
        value = sums.value + self.penalty.value(point) + moved @ (pull.linear + 0.5 * resistance)
        gradient = sums.gradient + self.penalty.ridge_diagonal * point + pull.linear + resistance
        return _State(point, sums, float(value), gradient)

    def _solve(self, state: _State) -> Array:
        if self._blocks is None or state.sums.value < _RENEWAL * self._built_at:
            self._renew(state)
        return secant_solve(self._pairs, self._precondition, state.gradient, scaled=True)

    def _precondition(self, vector: Array) -> Array:
        assert self._blocks is not None
        return balanced(self._blocks.solve(balanced(vector, self._classes)), self._classes)

    def _renew(self, state: _State) -> None:
        tiles, pull = self.tiles, self._pull
        self._blocks, self._built_at, self._age = None, state.sums.value, 0
        weights, diagonals = tiles.curvatures(self.loss, state.point)
        shifts = (self.penalty.ridge_diagonal + pull.stiffness).reshape(len(tiles.unit), -1)
        units, size = np.outer(tiles.unit, tiles.unit), ROWS_PER_COLUMN * len(tiles.unit)

        def block(k: int) -> Array:
            matrix = (
                sampled_gram(tiles.A.__getitem__, weights[k], tiles.lengths, diagonals[k], size)
                * units
            )
            matrix[np.diag_indices_from(matrix)] += shifts[:, k]
            return matrix + pull.damping * self.moments if pull.damping else matrix

        self._blocks = OutputBlocks(block, tiles.n_outputs)

    def _line_search(
        self, state: _State, direction: Array, slope: float
    ) -> tuple[_State, float] | None:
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
