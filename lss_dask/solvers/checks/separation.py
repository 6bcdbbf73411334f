"""The separation check: objectives with no finite optimum, because features give some rows away.

A direction is suspected in one of three ways: a linear programme on the sample finds it, all the
rows of one column agree on its sign, or Newton's steps on pair tables keep moving along it. A pass
over all rows proves it. The fit then goes far along it at once, and solves for the other rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lss_dask.block import Array, Block, row_weights
from lss_dask.solvers.checks.directions import (
    allowed_signs,
    find_separation,
    is_searchable,
    may_separate,
    saturated,
)
from lss_dask.solvers.convergence import separable_below
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import Callback
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.pair_tables import PairTablesModel
from lss_dask.solvers.problem import Problem, Solution
from lss_dask.statistics.separation import SeparationSums, SumSeparation

_NAMED = 10
_LEVEL_DRIFT, _COVARIATE_DRIFT, _STEADY = 0.2, 1e-3, 0.7  # of a prediction; of the last step
_DRIFTING_STEPS, _PROJECTIONS = 2, 4
_DOMINANCE = 20.0  # times a known direction, so that a new one cannot undo it


class SeparationCheck(Callback):
    """For `iterates` whose penalties leave the same coefficients free."""

    found: SeparationSums | None

    def __init__(self, iterates: list[Iterate]) -> None:
        self.iterates = iterates
        self.direction: Array | None = None  # along which the rows are known to be separated
        self._suspected: Array | None = None
        self._by_column, self._n_moved, self._drifts, self._projections = False, 0, 0, 0
        self._rows: Rows | None = None
        self._witnesses: list[Block] = []
        self._last_move: Array | float = np.inf

    def update(self, model: LocalModel, iterates: list[Iterate]) -> None:
        members = [iterate for iterate in self.iterates if iterate.is_started]
        if not (members and may_separate(problem := model.problem_of(members[-1]))):
            return
        for iterate in members:
            lowest = separable_below(problem, iterate.penalty, model.lightest)
            iterate.is_separable = iterate.best is not None and iterate.best.objective < lowest
        if not (members := [iterate for iterate in members if not iterate.is_separable]):
            return
        assert model.rows is not None
        if model.rows is not self._rows:
            self._look(model, problem, members[-1].candidate)
        if self.found is not None:
            self._settle(model, problem, self.found, members)
        is_drifting = isinstance(model, PairTablesModel) and self._drifts_on(
            model, members, iterates
        )
        for iterate in members:
            if self.direction is not None and iterate.separation is not self.direction:
                iterate.restart(saturated(problem, model.rows, iterate.point, self.direction))
                iterate.separation = self.direction
            if self._suspected is not None or self._by_column or is_drifting:
                iterate.doubt()

    def request(self, model: LocalModel, iterates: list[Iterate]) -> SumSeparation | None:
        problem, suspected = model.problem, self._suspected
        if suspected is None and not self._by_column:
            return None
        direction = None if suspected is None else problem.coordinates.coefficients(suspected)
        return SumSeparation(problem.loss, problem.n_outputs, direction, self._by_column)

    def conclude(self, model: LocalModel, iterate: Iterate, solution: Solution) -> Solution:
        if iterate not in self.iterates:
            return solution
        if iterate.is_separable:
            warning = (
                "the classes are separable, so without a penalty the coefficients have no finite "
                "optimum; these ones separate the rows. Set alpha above 0"
            )
            return replace(solution, status="approximate", warning=warning)
        if iterate.separation is None:
            return solution
        direction, effects = iterate.separation.copy(), []
        if isinstance(model, PairTablesModel):
            for span in model.steps.layout.features:
                if abs(model.problem.survey.mean[span].sum() - 1) < 1e-9:
                    # The intercept or another factor undoes what all the levels have in common.
                    own = direction[span] / model.steps.scale[span]
                    direction[span] = np.abs(own - np.sort(own)[len(own) // 2]) > 1e-3
        if isinstance(model, PairTablesModel) and model.absorbed:
            effects = [c.name for c in model.absorbed.columns if direction[c.features].any()]
            direction[:-1][model.absorbed.is_absorbed] = 0.0
        return separated(solution, direction, model.fit.schema.feature_names, effects)

    def _look(self, model: LocalModel, problem: Problem, point: Array) -> None:
        """Search a new sample. What it is too small or too wide to show is tallied by column."""
        assert model.rows is not None
        self._rows, self._point = model.rows, point
        self._suspected = find_separation(problem, model.rows, point) if model.spans else None
        self._by_column = not (model.spans and is_searchable(problem))
        if not problem.survey.is_complete:
            unseen = model.rows.design.matrix.constant_columns() & (problem.survey.variance > 0)
            self._by_column |= bool((unseen & ~problem.penalty.is_penalised).any())
        if isinstance(model, PairTablesModel):
            self.found = model.first_tallies

    def _settle(
        self, model: LocalModel, problem: Problem, found: SeparationSums, members: list[Iterate]
    ) -> None:
        suspected, self._suspected, self._by_column = self._suspected, None, False
        proved = (
            []
            if found.tallies is None
            else [self._by_signs(model, problem, found.tallies, members)]
        )
        if found.harmed and len(found.harmed.keys):
            self._suspected = (
                self._search_again(problem, found.harmed.rows) if model.spans else None
            )
        elif suspected is not None and found.n_moved > self._n_moved:
            proved.append(suspected / max(found.least_move, 1e-4))
            self._n_moved = found.n_moved
        if np.any(proved):
            self.direction = np.sum(proved, axis=0) + (
                0.0 if self.direction is None else self.direction
            )
            self._drifts, self._last_move = 0, np.inf

    def _by_signs(
        self, model: LocalModel, problem: Problem, tallies: Array, members: list[Iterate]
    ) -> Array:
        """The direction of the columns on which all rows agree. Absorbed ones are set aside."""
        counts, squares, votes = tallies[:, :1], tallies[:, 1:2], tallies[:, 2:]
        falls, rises = (free.reshape(-1, votes.shape[1])[:-1] for free in allowed_signs(problem))
        signs = 1.0 * ((votes == counts) & rises) - ((votes == -counts) & falls)
        if isinstance(model, PairTablesModel) and model.absorbed:
            if model.absorbed.set_aside(signs[:, 0], counts[:, 0]):
                # With two classes, the rows that are left of another level may now be all alike.
                self._by_column = problem.labels is not None
                for iterate in members:
                    iterate.restart(iterate.candidate)
            signs[model.absorbed.is_absorbed] = 0.0
        if self.direction is not None:
            signs[self.direction.reshape(-1, votes.shape[1])[:-1] != 0] = 0.0
        self._n_moved += int(np.abs(signs).T.dot(counts).sum())
        slopes = signs * np.sqrt(counts / np.maximum(squares, 1e-300))
        return problem.coordinates.point(np.vstack([slopes, np.zeros(votes.shape[1])]))

    def _search_again(self, problem: Problem, harmed: Block) -> Array | None:
        """On the sample and all the rows that have refuted a direction so far."""
        assert problem.survey.sample is not None
        self._witnesses.append(replace(harmed, weight=row_weights(harmed)))
        block = Block.stack([problem.encode(problem.survey.sample.rows()), *self._witnesses])
        return find_separation(
            problem, Rows(block, problem.coordinates, problem.weight), self._point
        )

    def _drifts_on(
        self, model: PairTablesModel, members: list[Iterate], stepped: list[Iterate]
    ) -> bool:
        """Whether steps keep their length while they gain little, as under separation."""
        iterate = next((each for each in members if each.fold is None), members[-1])
        if iterate not in stepped or not iterate.is_improved or self._projections >= _PROJECTIONS:
            return False
        is_free = np.logical_and(*allowed_signs(model.problem_of(iterate)))
        move, layout = model.moves[iterate] * is_free, model.steps.layout
        lengths, floors = np.abs(move) * model.steps.sizes, np.full(len(move), _LEVEL_DRIFT)
        floors[layout.covariates], floors[-1] = _COVARIATE_DRIFT, np.inf
        if model.absorbed:  # a level that separates rows by itself has been set aside
            floors[layout.features[0]] = np.inf
        if self.direction is not None:  # steps along it go on for ever
            floors[self.direction != 0] = np.inf
        is_steady = (lengths > np.maximum(floors, _STEADY * self._last_move)).any()
        assert iterate.best is not None
        is_drifting = bool(is_steady) and iterate.predicted <= 1e-2 * iterate.best.objective
        self._last_move, self._drifts = lengths, (self._drifts + 1) * is_drifting
        if self._drifts > _DRIFTING_STEPS and self._suspected is None and model.passes_left > 2:
            if self.direction is not None:
                move = move + _DOMINANCE * self.direction
            model.record(iterate)
            self._suspected = model.unmoved_part(move, is_free & model.problem.coordinates.active)
            self._drifts, self._projections = 0, self._projections + 1
        return is_drifting


def in_sample(solution: Solution, rows: Rows, names: Sequence[str]) -> Solution:
    """The check for a solver that sees only a sample, and so cannot prove a separation."""
    direction = find_separation(solution.problem, rows, solution.point)
    if direction is None:
        return solution
    return separated(solution, direction, names, which="of the sampled rows")


def separated(
    solution: Solution,
    direction: Array,
    names: Sequence[str],
    effects: Sequence[str] = (),
    which: str = "rows",
) -> Solution:
    """The solution with a status and a warning that say so. Its details name the features.

    `effects` are the absorbed columns that take part.
    """
    problem = solution.problem
    slopes = direction.reshape(-1, problem.n_outputs)[:-1]
    features = [names[j] for j in np.flatnonzero(slopes.any(axis=1)).tolist()]
    named = [*map(repr, features), *(f"the effects of {name!r}" for name in effects)]
    listed = ", ".join(named[:_NAMED]) or "the intercept"
    if len(named) > _NAMED:
        listed += f" and {len(named) - _NAMED:,} more"
    outcome = "their class" if problem.labels else "a target of 0"
    to_raise = "their penalty_weights" if problem.alpha else "alpha"
    advice = f"Set {to_raise} above 0, or merge or drop those features"
    warning = (
        f"some {which} are separated: {listed} can predict {outcome} without error, so without a "
        "penalty those coefficients have no finite optimum, and their values are arbitrary. "
        + (advice if features or not effects else "Merge those levels, or drop those rows")
    )
    is_settled = solution.status == "converged"
    if solution.status == "max_passes":
        warning += ". The other coefficients have not reached tol either"
    details = solution.details | {"separated": {"features": features, "rest_settled": is_settled}}
    status = "approximate" if is_settled else solution.status
    return replace(solution, status=status, warning=warning, details=details)
