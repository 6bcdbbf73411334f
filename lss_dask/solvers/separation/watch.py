"""Separation in all the rows. A sample suggests it, and the fit's own passes confirm it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, BlockFunction, Features, Place, row_weights
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import affine, as_matrix
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.objective.loss import Loss
from lss_dask.sampling.top_k import TopK
from lss_dask.solvers.newton.newton import Rows
from lss_dask.solvers.problem import Problem, Solution
from lss_dask.solvers.separation.search import (
    NO_MOVE,
    allowed_signs,
    find_separation,
    is_searchable,
    may_separate,
    moves,
)
from lss_dask.solvers.stopping import penalty_to_raise
from lss_dask.tags import tagged

_WITNESSES = 500
_NAMED = 10


@tagged("separation-findings")
@dataclass(frozen=True, eq=False)
class _Findings:
    """The rows that a direction harms most and its least move; the columns' `_tallies`."""

    harmed: TopK | None
    least_move: float
    tallies: Array | None

    def __add__(self, other: _Findings) -> _Findings:
        return _Findings(
            self.harmed + other.harmed if self.harmed and other.harmed else None,
            min(self.least_move, other.least_move),
            None if self.tallies is None else self.tallies + other.tallies,
        )


@dataclass(frozen=True, eq=False)
class _Check:
    """Block function on encoded rows. `direction` is in the user's units."""

    loss: Loss
    n_outputs: int
    direction: Array | None
    by_column: bool

    def __call__(self, block: Block, place: Place) -> _Findings:
        block = present(block, place)[0]
        assert block.y is not None
        tallies = self._tallies(block.X, block.y) if self.by_column else None
        if self.direction is None:
            return _Findings(None, 1.0, tallies)
        found = moves(self.loss, affine(block.X, self.direction), block.y)
        worst = found.min(axis=1)
        harmed = TopK.of(block, worst, worst, _WITNESSES, -NO_MOVE)
        return _Findings(harmed, float(found.min(initial=1.0, where=found > NO_MOVE)), tallies)

    def _tallies(self, X: Features, y: Array) -> Array:
        """For each column: its non-zeros, its sum of squares, and for each output how many more
        rows would gain than lose by a higher coefficient."""
        sides = self.loss._free_sides(y, self.n_outputs)
        wishes = np.zeros((len(y), self.n_outputs)) if sides is None else sides
        if self.loss.link == "softmax":
            wishes = np.where(wishes == 0, 1.0, wishes)
        signs, ones = as_matrix(_signs(X)), np.ones((len(y), 1))
        sizes = (matrix.squared().transpose_matvec(ones) for matrix in (signs, as_matrix(X)))
        return np.hstack([*sizes, signs.transpose_matvec(wishes)])


class Watch:
    """While there is a `request`, run it on the encoded rows and give its sum to `settle`.

    `rows` are those of the survey's sample, and `point` is a rough fit to them. What they cannot
    show, because they are too few or too wide, is looked for one column at a time.
    """

    def __init__(self, problem: Problem, rows: Rows, point: Array, spans: bool = True) -> None:
        self.problem, self.point = problem, point
        self.direction: Array | None = None  # along which all the rows are known to be separated
        self._witnesses: list[Block] = []
        self._suspected = find_separation(problem, rows, point) if spans else None
        self._by_column = may_separate(problem) and not (spans and is_searchable(problem))
        if may_separate(problem) and not problem.survey.is_complete:
            unseen = rows.design.matrix.constant_columns() & (problem.survey.variance > 0)
            self._by_column |= bool((unseen & ~problem.penalty.is_penalised).any())

    @property
    def request(self) -> BlockFunction[Any] | None:
        problem, suspected = self.problem, self._suspected
        if suspected is None and not self._by_column:
            return None
        direction = None if suspected is None else problem.coordinates.coefficients(suspected)
        return _Check(problem.loss, problem.n_outputs, direction, self._by_column)

    def settle(self, found: _Findings) -> Array | None:
        """The direction of separation that this pass has proved, if any."""
        proved = [] if found.tallies is None else [self._one_sided(found.tallies)]
        suspected, self._suspected, self._by_column = self._suspected, None, False
        if found.harmed and len(found.harmed.keys):
            self._suspected = self._search_again(found.harmed.rows)
        elif suspected is not None:
            proved.append(suspected / max(found.least_move, 1e-4))
        if not np.any(proved):
            return None
        direction = np.sum(proved, axis=0)
        self.direction = direction + (0.0 if self.direction is None else self.direction)
        return direction

    def settle_here(self, block: Block) -> Array | None:
        """`settle`, where the driver holds all the encoded rows."""
        request = self.request
        return self.settle(request(block, Place())) if request else None

    def _search_again(self, harmed: Block) -> Array | None:
        problem = self.problem
        assert problem.survey.sample is not None
        self._witnesses.append(replace(harmed, weight=row_weights(harmed)))
        block = Block.stack([problem.encode(problem.survey.sample.rows()), *self._witnesses])
        rows = Rows(block, problem.coordinates, problem.weight)
        return find_separation(problem, rows, self.point)

    def _one_sided(self, tallies: Array) -> Array:
        """The direction of the columns on which all rows agree."""
        coordinates = self.problem.coordinates
        count, squares, votes = tallies[:, :1], tallies[:, 1:2], tallies[:, 2:]
        falls, rises = (
            free.reshape(-1, votes.shape[1])[:-1] for free in allowed_signs(self.problem)
        )
        signs = 1.0 * ((votes == count) & rises) - ((votes == -count) & falls)
        slopes = signs * np.sqrt(count / np.maximum(squares, 1e-300))
        return coordinates.point(np.vstack([slopes, np.zeros(votes.shape[1])]))


def separated(solution: Solution, direction: Array, names: Sequence[str] | None) -> Solution:
    """The solution with a status and a warning that say so. Its details name the features."""
    problem = solution.problem
    slopes = direction.reshape(-1, problem.n_outputs)[:-1]
    positions = np.flatnonzero(slopes.any(axis=1)).tolist()
    features = [f"x{j}" if names is None else names[j] for j in positions]
    listed = ", ".join(map(repr, features[:_NAMED])) or "the intercept"
    if len(features) > _NAMED:
        listed += f" and {len(features) - _NAMED:,} more"
    outcome = "their class" if problem.labels else "a target of 0"
    warning = (
        f"some rows are separated: {listed} can predict {outcome} without error, so without a "
        "penalty those coefficients have no finite optimum, and their values are arbitrary. "
        f"Set {penalty_to_raise(problem)} above 0, or merge or drop those features"
    )
    is_settled = solution.status == "converged"
    if not is_settled:
        warning += ". The other coefficients have not reached tol either"
    details = solution.details | {"separated": {"features": features, "rest_settled": is_settled}}
    status = "approximate" if is_settled else solution.status
    return replace(solution, status=status, warning=warning, details=details)


def _signs(X: Features) -> Features:
    if isinstance(X, MixedMatrix):
        return replace(X, numbers=_signs(X.numbers))
    X = X.astype(float, copy=False)
    return np.sign(X) if isinstance(X, np.ndarray) else X.sign()
