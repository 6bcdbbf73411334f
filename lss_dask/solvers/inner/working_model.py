"""The working linear mixed model: the loss as a quadratic, under normal priors on some terms.

A term's effects b have covariance dispersion * C, which is the penalty b.C^-1 b / 2 on the summed
loss S. The variances minimise S / dispersion + (log det H + log det C) / 2 at the best b. If H
covers all coefficients, this is the restricted likelihood (REML). If it covers the penalised ones
alone, it is the likelihood. Both are exact for least squares, and Laplace's for other losses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpstrf

from lss_dask.block import Array
from lss_dask.data.variance_terms import VarianceTerm, unit_precision
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.linalg import inverted, positive
from lss_dask.objective.loss import Traits
from lss_dask.solvers.hessians.pair_tables.basis import CovariateBasis
from lss_dask.solvers.hessians.pair_tables.connections import Connections
from lss_dask.solvers.hessians.pair_tables.inverse import (
    FactoredInverse,
    InverseHessian,
    ProbedInverse,
)
from lss_dask.solvers.hessians.pair_tables.iteration import SolveHistory
from lss_dask.solvers.hessians.pair_tables.system import SchurComplement
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.solvers.plan import MAX_DENSE_SIDE, MOST_EXACT_TRACES

_DEPENDENT = 1e-11  # of a fixed column's sum of squares, what the others leave if they explain it


@dataclass(frozen=True, eq=False)
class LossQuadratic:
    """The summed loss near `point`, whose intercept is at the centre of the tables' layout.

    The tables are in `basis`. Only the coefficients that are `is_free` may move.
    """

    tables: PairTables
    basis: CovariateBasis
    point: Array
    is_free: Array

    @cached_property
    def coordinates(self) -> Coordinates:
        centre = self.tables.layout.centre
        return Coordinates(centre, np.ones(len(centre)), np.ones(len(centre) + 1, bool))

    @cached_property
    def gradient(self) -> Array:
        return self.basis.inverse_transposed_times(self.tables.gradient)

    def product(self, vector: Array) -> Array:
        """The Hessian times a vector."""
        image = self.tables.product(self.basis.inverse_times(vector))
        return self.basis.inverse_transposed_times(image)


@dataclass(frozen=True, eq=False)
class Determinant:
    """The `gradient` of log det H / 2, for leverages whose own part 1 / D was `assumed`.

    `skews` are the eliminated levels' sums of f''' over their sums of f'', and 0 elsewhere. They
    tell how D and the gradient move with a step, which saves about a third of the passes.
    """

    gradient: Array
    skews: Array | float = 0.0
    assumed: Array | float = 0.0


@dataclass(eq=False)
class WorkingModel:
    """`excess` is `LaplaceSums.excess`. Least squares needs neither that nor a `determinant`."""

    quadratic: LossQuadratic
    terms: Sequence[VarianceTerm]
    traits: Traits
    seed: int
    determinant: Determinant | None = None
    excess: float = 0.0
    history: SolveHistory = field(default_factory=SolveHistory)

    @cached_property
    def is_restricted(self) -> bool:
        """As lme4 has it for least squares, and mgcv for smooths. Absorbed effects need it too."""
        has_smooth = any(term.group is None for term in self.terms)
        is_plain = self.traits.likelihood and not self.traits.quadratic
        return has_smooth or not is_plain or self.quadratic.tables.layout.n_absorbed > 0

    @property
    def is_exact(self) -> bool:
        """Whether traces come from a factorisation, and not from probes."""
        layout = self.quadratic.tables.layout
        return layout.n_others + len(layout.dense) <= MOST_EXACT_TRACES or not layout.n_others

    @cached_property
    def is_penalised(self) -> Array:
        return unit_precision(self.terms, len(self.quadratic.point)) > 0

    @cached_property
    def null_space(self) -> tuple[Array, Array]:
        """The fixed coefficients that others can stand in for, and a null vector for each.

        Where they are too many to factor, none is taken to be so.
        """
        tables, is_fixed = self.quadratic.tables, self._is_usable & ~self.is_penalised
        layout = tables.layout
        levels, dense = np.flatnonzero(layout.others_of(is_fixed)), is_fixed[layout.dense]
        if not 0 < len(levels) + dense.sum() <= MAX_DENSE_SIDE:
            return np.zeros(0, int), np.zeros((len(is_fixed), 0))
        features = np.append(layout.others_of(np.arange(len(is_fixed)))[levels], layout.dense)
        system = SchurComplement(
            tables.in_order if len(levels) else tables, np.zeros(len(is_fixed)), is_fixed
        )
        unit = np.sqrt(inverted(tables.diagonal[features])) * is_fixed[features]
        gram = system.matrix(levels) * unit * unit[:, None]
        upper, order, rank, _ = dpstrf(gram.T, tol=_DEPENDENT)
        rank *= bool(np.diagonal(gram).max() > _DEPENDENT)  # LAPACK takes any first pivot above 0
        kept, is_lost = order[:rank] - 1, is_fixed[features[order[rank:] - 1]]
        lost, upper = order[rank:][is_lost] - 1, np.triu(upper)[:rank]
        found = np.zeros((layout.n_others + len(dense), len(lost)))
        places = np.append(levels, layout.n_others + np.arange(len(dense)))
        found[places[lost], np.arange(len(lost))] = unit[lost]
        shares = np.linalg.solve(upper[:, :rank], upper[:, rank:][:, is_lost])
        found[places[kept]] = -unit[kept, None] * shares
        if len(lost):
            return features[lost], system.completed(*np.split(found, [layout.n_others]))
        return features[lost], np.zeros((len(is_fixed), 0))

    @cached_property
    def is_free(self) -> Array:
        found = self._is_usable.copy()
        found[self.null_space[0]] = False
        return found

    @cached_property
    def n_fixed(self) -> int:
        """The number of unpenalised coefficients that the data determines."""
        tables, is_fixed = self.quadratic.tables, self.is_free & ~self.is_penalised
        absorbed = range(tables.layout.n_absorbed)
        is_absorbed = np.append(tables.layout.mask(tables.layout.columns[: len(absorbed)]), False)
        if len(absorbed) < 2 or len(self.null_space[0]):
            return int(is_fixed.sum())
        return int((is_fixed & ~is_absorbed).sum()) + Connections(tables).rank(absorbed)

    @cached_property
    def informations(self) -> list[Array]:
        """For each term, what the rows alone say of one draw: the unit of its variance's inverse.

        For a group it is the mean of the levels' Hessians, and for a smooth the largest curve's.
        """
        quadratic, found = self.quadratic, []
        for term in self.terms:
            own = quadratic.tables.diagonal[term.features] / term.weights
            matrix = np.diag(positive(own.mean(axis=1) if term.group else own.max(axis=1)))
            for i, features in enumerate(term.features[1:], 1):
                ones = np.bincount(features, minlength=len(quadratic.point)).astype(float)
                shared = quadratic.product(ones)[term.features[:i]].mean(axis=1)
                matrix[i, :i] = matrix[:i, i] = shared * (1 - 1e-10)
            found.append(matrix)
        return found

    def inverse(self, covariances: Sequence[Array], is_whole: bool = True) -> InverseHessian:
        """Of the whole Hessian, or else of the part that the penalised coefficients have."""
        kind, own = FactoredInverse if self.is_exact else ProbedInverse, self.quadratic
        is_free = self.is_free & (self.is_penalised | is_whole)
        tables = own.tables.in_order if self.is_exact else own.tables
        return kind(tables, own.basis, self.terms, covariances, is_free, self.history, self.seed)

    @cached_property
    def _is_usable(self) -> Array:
        has_rows = self.quadratic.tables.diagonal > 0
        return (self.quadratic.is_free & has_rows) | self.is_penalised


class WorkingFit:
    """The working model's best `point` at given `covariances`, and the criterion's derivatives.

    `tilt` is what the determinant adds to the gradient of the coefficients that it does not cover.
    It is in units of `dispersion`, which is a guess until this fit has given a better one.
    """

    def __init__(
        self, model: WorkingModel, covariances: Sequence[Array], dispersion: float
    ) -> None:
        self.model, self.covariances, quadratic = model, covariances, model.quadratic
        self.whole = model.inverse(covariances)
        self.covered = self.whole if model.is_restricted else model.inverse(covariances, False)
        if self.covered is not self.whole and isinstance(self.covered, FactoredInverse):
            self.covered.borrow_factor(self.whole)
        # The effects' response to the determinant's gradient.
        self.response, self.tilt = np.zeros((2, len(quadratic.point)))
        if (known := model.determinant) is not None:
            change = 0.5 * known.skews * (self.covered.eliminated - known.assumed)
            laplace = known.gradient + quadratic.product(change)
            (self.response,) = self.covered.solve(laplace[None])
            if not model.is_restricted:
                rest = laplace - quadratic.product(self.response)
                self.tilt = dispersion * rest * (model.is_free & ~model.is_penalised)
        slope = quadratic.gradient + self.whole.pull(quadratic.point) + self.tilt
        step = -self.whole.solve(slope[None])[0]
        self.point, self.dispersion = quadratic.point + step, 1.0
        self._pushed = quadratic.product(step)
        common = quadratic.tables.common
        self._n_left = max(common.weight - model.n_fixed, 1.0)
        if not model.traits.unit_dispersion:
            loss = common.loss + step @ (quadratic.gradient + 0.5 * self._pushed)
            squares = 2 * loss + model.excess + self.point @ self.whole.pull(self.point)
            squares -= 2 * dispersion * self.response @ self.whole.pull(self.point)
            # Far from the minimum, the quadratic may promise more than any loss can fall.
            share = 1e-15 if model.traits.quadratic else 0.25
            least = share * abs(2 * common.loss + model.excess)
            self.dispersion = max(squares, least, 1e-290) / self._n_left
        self.roots = [np.linalg.cholesky(covariance) for covariance in covariances]

    @property
    def move(self) -> float:
        """The root mean square of the step's changes in the margins, weighted by the curvature."""
        quadratic = self.model.quadratic
        squares = abs(float((self.point - quadratic.point) @ self._pushed))
        return (squares / (quadratic.tables.common.dense[0, 0] or 1.0)) ** 0.5

    @cached_property
    def traces(self) -> list[Array]:
        """For each term, the sum of its draws' blocks of I - H^-1 C^-1, in whitened effects.

        The trace of that is the term's effective degrees of freedom.
        """
        inverse, known, found = self.covered, self.model.determinant, []
        for term, root in zip(self.model.terms, self.roots, strict=True):
            total = (inverse.blocks(term.features) * term.weights).sum(axis=2)
            whitened = np.linalg.solve(root, np.linalg.solve(root, total).T)
            found.append(term.features.shape[1] * np.eye(len(root)) - whitened)
            if known is not None and len(root) == 1:  # the step changes the levels' curvatures
                data = self.model.quadratic.tables.diagonal
                rise = data * np.expm1(
                    np.clip(known.skews * self._pushed * inverted(data), -0.5, 0.5)
                )
                found[-1] += (inverse.ridge * inverse.eliminated**2 * rise)[term.features].sum()
        return found

    @cached_property
    def slopes(self) -> list[Array]:
        """For each term, the criterion's gradient by E, where its C is root (I + E) root^T."""
        effects, responses = self._whitened(self.point), self._whitened(self.response)
        found = []
        for trace, own, response in zip(self.traces, effects, responses, strict=True):
            squares = own @ (own / self.dispersion - 2 * response).T
            found.append(0.5 * trace - 0.25 * (squares + squares.T))
        return found

    @cached_property
    def information(self) -> Array:
        """The criterion's expected Hessian by the entries of each E's lower triangle, roughly.

        It is the average information of Gilmour, Thompson and Cullis (1995), for effects that are
        scaled to their expected size. So scaled, one step solves a balanced design.
        """
        terms, rights, own = self.model.terms, [], []
        scales, sizes = [], []
        effects = [each / self.dispersion**0.5 for each in self._whitened(self.point)]
        for term, root, trace, b in zip(terms, self.roots, self.traces, effects, strict=True):
            if not b.any():  # any direction will serve
                b = 1e-6 * np.random.default_rng(0).standard_normal(b.shape)
            pairs = list(zip(*np.tril_indices(len(root)), strict=True))
            moved = np.zeros((len(pairs), *b.shape))
            ratios = np.abs(np.diagonal(trace)) * inverted(np.square(b).sum(axis=1))
            for change, (i, j) in zip(moved, pairs, strict=True):
                change[i], change[j] = b[j], b[i]
                rights.append(np.zeros(len(self.point)))
                rights[-1][term.features] = np.linalg.solve(root.T, change) * term.weights**0.5
                scales.append((ratios[i] * ratios[j]) ** 0.25)
                sizes.append(np.vdot(change, b))
            own.append(np.einsum("aik,bik->ab", moved, moved))
        matrix, stacked = scipy.linalg.block_diag(*own), np.array(rights)
        matrix -= stacked @ self.whole.solve(stacked).T
        if not self.model.traits.unit_dispersion:  # which moves with the variances
            matrix -= np.outer(sizes, sizes) / self._n_left
        return 0.25 * (matrix + matrix.T) * np.outer(scales, scales)

    def _whitened(self, vector: Array) -> list[Array]:
        pairs = zip(self.model.terms, self.roots, strict=True)
        return [np.linalg.inv(root) @ vector[t.features] * t.weights**0.5 for t, root in pairs]
