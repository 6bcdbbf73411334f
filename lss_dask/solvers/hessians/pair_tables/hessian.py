"""Pair tables as a `Hessian` in the solver's coordinates."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.objective.penalty import Face
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.pair_tables.basis import CovariateBasis
from lss_dask.solvers.hessians.pair_tables.iteration import SolveHistory
from lss_dask.solvers.hessians.pair_tables.projection import JointSolver, Projection
from lss_dask.solvers.hessians.pair_tables.system import SchurComplement
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.solvers.linalg.conjugate_gradients import ConjugateGradients

_FACE_PATIENCE = 60
_GROUP_SHARE, _GROUP_STEPS = 1e-6, 20


class PairTablesHessian(Hessian):
    """`factor` times the tables' Hessian, plus diag(`ridge` + `damping`), where `is_free`.

    A point is the coefficients times `scale`. The tables are in `basis`. A solve stops at a gap of
    `enough(its gain)`, and notes in `left` the gap that it has left. With absorbed effects, a
    `projection` of these tables that is already at hand spares making one.
    """

    def __init__(
        self,
        tables: PairTables,
        basis: CovariateBasis,
        scale: Array,
        factor: float,
        is_free: Array,
        history: SolveHistory,
        enough: Callable[[Array], Array],
        ridge: Array | float = 0.0,
        damping: Array | float = 0.0,
        projection: Projection | None = None,
    ) -> None:
        self.tables, self.basis, self.scale, self.factor = tables, basis, scale, factor
        self.is_free, self.history, self.enough = is_free, history, enough
        self._units = scale**2 / factor  # from a diagonal by the point to one in the tables
        self._ridge, self._damping = ridge * self._units, self._off_basis(damping * self._units)
        self._projection, self.left = projection, 0.0

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        own = self.tables.diagonal + self._ridge + self._damping
        own[self.basis.features] = own @ self.basis.vectors**2  # about that of the raw covariate
        return positive(own / self._units)

    def dot(self, vector: Array) -> Array:
        coefficients = vector * self.is_free / self.scale
        own = self.basis.inverse_times(coefficients)
        image = self.basis.inverse_transposed_times(self.tables.product(own) + self._damping * own)
        return (image + self._ridge * coefficients) * self.is_free * self.factor / self.scale

    def solve(self, right: Array, face: Face | None = None) -> Array:
        if face is None or face.lowrank is None:
            return self._solver(face)(right)
        # The tables hold a group's diagonal alone, and that solve preconditions the whole.
        free = face.free & self.is_free
        iteration = ConjugateGradients(right * free, self._solver(face))
        product = lambda vector: (self.dot(vector) + face.dot(vector)) * free  # noqa: E731
        return iteration.run(product, _GROUP_SHARE, _GROUP_STEPS)[0]

    def _solver(self, face: Face | None) -> Callable[[Array], Array]:
        tables, layout, is_free, damping = (
            self.tables,
            self.tables.layout,
            self.is_free,
            self._damping,
        )
        history = self.history
        if face is not None:  # there are many faces, and levels that are held make each easier
            history = SolveHistory(patience=_FACE_PATIENCE)
            is_free = is_free & face.free
            if face.diagonal is not None:
                damping = damping + self._off_basis(face.diagonal * self._units)
        dense = layout.dense
        block = self.basis.block(dense)  # the levels that T mixes in have no ridge
        shift = block.T @ (self._ridge[dense, None] * block) + np.diag(damping[dense])
        if layout.n_absorbed and face is None:
            projection = self._projection or Projection(
                SchurComplement(tables, self._ridge + damping, is_free), self.history
            )
            system, inner = projection.system, partial(projection.solve, shift, is_free[dense])
        else:
            system = SchurComplement(tables, self._ridge + damping, is_free)
            inner = partial(JointSolver(system, shift, is_free[dense], history))

        def solved(right: Array) -> Array:
            right = self.basis.transposed_times(right * is_free * self.scale / self.factor)
            others, own, gain = system.reduced(right)
            others, own, left = inner(
                others, own, lambda gains: self.enough(self.factor * (gains + gain)) / self.factor
            )
            self.left = self.factor * left
            if history is not self.history:
                self.history.iterations, history.iterations = (
                    self.history.iterations + history.iterations,
                    0,
                )
            return self.basis.times(system.completed(others, own, right)) * self.scale

        return solved

    def _off_basis(self, damping: Array) -> Array:
        """What suits a raw covariate would swamp the little that is left of it."""
        damping[self.basis.features] = 0.0
        return damping
