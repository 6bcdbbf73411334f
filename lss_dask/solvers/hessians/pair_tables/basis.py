"""The rank check on pair tables, which no sample of rows can make for them.

If the effects and the covariates before it leave almost nothing of a covariate, the tables cannot
say how much. The next read then sums what is left of it, row by row, in its place. That is either
rounding, and the covariate is explained, or a well-conditioned column.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array
from lss_dask.data.factors import FactorLayout
from lss_dask.solvers.hessians.pair_tables.iteration import SolveHistory
from lss_dask.solvers.hessians.pair_tables.projection import PROJECTION_GAP, Projection
from lss_dask.solvers.hessians.pair_tables.system import SchurComplement
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.solvers.linalg.rank import DOUBTFUL, EMPTY, MOST_ROUNDS, pivots
from lss_dask.statistics.pair_tables import Tabulate


@dataclass(frozen=True, eq=False)
class CovariateBasis:
    """The change of variables T, which is the identity except in the columns of some `features`.

    `vectors`, of shape (d + 1, m), are those columns. `is_explained` and `is_doubtful` have an
    entry for each feature and the intercept. A doubtful covariate waits for the next read.
    """

    features: Array
    vectors: Array
    is_explained: Array
    is_doubtful: Array
    rounds: int = 0

    @staticmethod
    def identity(layout: FactorLayout) -> CovariateBasis:
        none = np.zeros(layout.width + 1, bool)
        return CovariateBasis(np.zeros(0, int), np.zeros((len(none), 0)), none, none)

    def times(self, vector: Array) -> Array:
        """T v: coefficients, from those of the tables' columns."""
        if not len(self.features):
            return vector
        others = vector.copy()
        others[self.features] = 0.0
        return others + self.vectors @ vector[self.features]

    def inverse_times(self, vector: Array) -> Array:
        if not len(self.features):
            return vector
        own = np.linalg.solve(self.vectors[self.features], vector[self.features])
        found = vector - self.vectors @ own
        found[self.features] = own
        return found

    def transposed_times(self, gradient: Array) -> Array:
        found = gradient.copy()
        found[self.features] = gradient @ self.vectors
        return found

    def inverse_transposed_times(self, gradient: Array) -> Array:
        found = gradient.copy()
        found[self.features] = 0.0
        own = gradient[self.features] - found @ self.vectors
        found[self.features] = np.linalg.solve(self.vectors[self.features].T, own)
        return found

    def block(self, dense: Array) -> Array:
        """T's rows and columns at the positions `dense` of the intercept and the covariates."""
        found = np.eye(len(dense))
        found[:, np.searchsorted(dense[1:], self.features) + 1] = self.vectors[dense]
        return found

    def applied_to(self, request: Tabulate) -> Tabulate:
        """The request for tables in this basis."""
        if not len(self.features):
            return request
        rebased = tuple(np.searchsorted(request.layout.covariates, self.features).tolist())
        return replace(request, rebased=rebased, basis=self.vectors)

    def without_explained(self, coefficients: Array) -> Array:
        """The same predictions, with a coefficient of 0 for each explained covariate."""
        for index in np.argsort(-self.features):
            if self.is_explained[feature := self.features[index]]:
                coefficients = coefficients - coefficients[feature] * self.vectors[:, index]
        return coefficients


def check_rank(
    tables: PairTables,
    basis: CovariateBasis,
    history: SolveHistory,
    squares: Array,
    examined: Array,
    is_free: Array,
    ridge: Array,
    mixes: bool = True,
) -> tuple[CovariateBasis, Projection | None]:
    """The basis for the next read, from tables in `basis`; and the projection on absorbed effects.

    The arrays have an entry for each feature and the intercept: raw mean squares, which covariates
    to judge, what has no penalty or bound, and the ridge. Unless the penalty `mixes`, as a smooth
    one does, only free covariates are taken from others.
    """
    layout, dense, projection = tables.layout, tables.layout.dense, None
    gram, system = tables.common.dense[:, :-1], None
    if is_free[layout.features[0]].all():
        system = SchurComplement(tables, np.zeros(len(is_free)), is_free)
        projection = Projection(system, history) if layout.n_absorbed else None
        gram = projection.gram if projection else system.dense
    sizes = np.diagonal(tables.common.dense)
    may_explain = (is_free | mixes)[dense] & ~basis.is_explained[dense]
    may_explain[0] = is_free[-1]
    floors = EMPTY * squares[dense] * sizes[0]  # what the rounding of the data would leave
    least = np.maximum(DOUBTFUL * sizes, floors)
    left, combinations = pivots(gram, least, may_explain)
    held = 0.0 if projection else ridge[dense]  # with absorb, the user is told even so
    found = np.flatnonzero((examined[dense] & (left + held <= least))[1:]) + 1
    if not len(found):
        return replace(basis, is_doubtful=np.zeros(len(is_free), bool), rounds=0), projection
    combinations, others = combinations[:, found], np.zeros((layout.n_others, len(found)))
    if projection:
        residuals = projection.residuals(combinations)
    elif system:
        residuals = system.completed(others, combinations)
    else:
        residuals = layout.assembled(
            np.zeros((layout.columns[0].size, len(found))), others, combinations
        )
    is_empty = (np.maximum(left, PROJECTION_GAP * sizes) <= floors) | (basis.rounds >= MOST_ROUNDS)
    is_doubtful, is_explained = np.zeros(len(is_free), bool), basis.is_explained.copy()
    vectors = dict(zip(basis.features.tolist(), basis.vectors.T, strict=True))
    for feature, residual, empty in zip(dense[found], residuals.T, is_empty[found], strict=True):
        vectors[feature] = vector = basis.times(residual)
        # A penalised covariate that helps to explain it would have to pay for its share.
        costs = np.delete(np.abs(vector) * np.sqrt(squares) * ~is_free, feature)
        is_explained[feature] = empty and costs.max() <= 1e-6 * np.sqrt(squares[feature])
        is_doubtful[feature] = not empty
    features, columns = np.array(list(vectors)), np.column_stack(list(vectors.values()))
    rounds = basis.rounds + 1 if is_doubtful.any() else 0
    return CovariateBasis(features, columns, is_explained, is_doubtful, rounds), projection
