"""What the estimation of variances needs of H^-1: products, diagonal blocks and log det H.

With the first factor eliminated, H^-1 = diag(1 / D) + G S^-1 G^T. D is that factor's diagonal, S
is the Schur complement, and G is the back-substitution. A small S is factored. A large one is
probed: S^-1 is about (S^-1 V) W^T for fixed random V and W, where V W^T is I on average.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from lss_dask.block import Array
from lss_dask.data.variance_terms import VarianceTerm, precision
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.linalg import inverted, positive
from lss_dask.solvers.hessians.pair_tables.basis import CovariateBasis
from lss_dask.solvers.hessians.pair_tables.iteration import SolveHistory
from lss_dask.solvers.hessians.pair_tables.projection import JointSolver
from lss_dask.solvers.hessians.pair_tables.system import SchurComplement
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.linalg.probing import log_determinant, sign_probes
from lss_dask.statistics.laplace import LowRankInverse

_PROBES, _FEWEST_PROBES = 16, 4  # for each factor; m of them leave at most 1 / sqrt(m) of an error
_PROBE_VALUES, _EXACT_ROW_VALUES = 2**23, 2**22
_SOLVED, _PROBES_SOLVED = 1e-14, 1e-7  # of a solve's gain, what it may leave


class InverseHessian(ABC):
    """The inverse of the tables' Hessian plus the terms' precision, where `is_free`; else 0.

    The tables are in `basis`, and all vectors here are not. `covariances` has each term's.
    """

    def __init__(
        self,
        tables: PairTables,
        basis: CovariateBasis,
        terms: Sequence[VarianceTerm],
        covariances: Sequence[Array],
        is_free: Array,
        history: SolveHistory,
        seed: int,
    ) -> None:
        self.layout = layout = tables.layout
        self.basis, self.is_free, self.history, self.seed = basis, is_free, history, seed
        self.priors = list(zip(terms, covariances, strict=True))
        self.ridge, self.coupling = precision(terms, covariances, len(is_free))
        self.tables, self._n_rows = tables.plus(self.coupling), tables.common.n_used
        self.system = SchurComplement(self.tables, self.ridge, is_free)
        self._block = basis.block(layout.dense)
        self._shift = self._block.T @ (self.ridge[layout.dense, None] * self._block)
        self._own = inverted(tables.diagonal + self.ridge) * is_free
        # The features that elimination leaves, and each feature's place among them or -1.
        self._left = np.append(layout.others_of(np.arange(len(is_free))), layout.dense)
        self._places = np.full(len(is_free), -1)
        self._places[self._left] = np.arange(len(self._left))

    def solve(self, rights: Array) -> Array:
        """H^-1 times each row of `rights`."""
        rights = np.array([self.basis.transposed_times(row) * self.is_free for row in rights])
        reduced = np.array([np.append(*self.system.reduced(row)[:2]) for row in rights])
        found = self._reduced_solve(reduced * self.is_free[self._left])
        return np.array([self._completed(*pair) for pair in zip(found, rights, strict=True)])

    def pull(self, point: Array) -> Array:
        """The precision times a point, which is the penalty's gradient there."""
        return self.ridge * point + (0.0 if self.coupling is None else self.coupling @ point)

    def blocks(self, features: Array) -> Array:
        """For features of shape (q, k), the entries among each column of them: (q, q, k)."""
        if len(features) > 1:
            left, right = (each[features] for each in self._completed_factors)
            found = np.einsum("ikm,jkm->ijk", left, right)
            own = np.eye(len(features))[:, :, None] * self.eliminated[features]
            return 0.5 * (found + found.transpose(1, 0, 2)) + own
        return self.diagonal[features][None]

    @cached_property
    def diagonal(self) -> Array:
        n, (eliminated, others, dense) = self.layout.n_others, self._diagonals()
        dense = np.einsum("ij,ij->i", self._block @ dense, self._block)
        return self.layout.assembled(eliminated, others[:n], dense) + self.eliminated

    def low_rank(self, coordinates: Coordinates) -> LowRankInverse:
        """A form that is small enough to send to the workers, and exact if there are few rows."""
        count = max(self._n_probes(len(self.is_free)), _EXACT_ROW_VALUES // max(self._n_rows, 1))
        factors = (coordinates.coefficients(self._completed(f)) for f in self._narrowed(count))
        return LowRankInverse(self.eliminated[:-1], *factors)

    def log_determinant(self) -> tuple[float, float]:
        """log det H, and its standard error."""
        value, error = self._reduced_log_determinant()
        return value - float(np.log(positive(self.eliminated)).sum()), error

    @cached_property
    def eliminated(self) -> Array:
        """1 / D for the eliminated levels, and 0 for the other coefficients."""
        return self._own * (self._places < 0)

    @cached_property
    def _completed_factors(self) -> list[Array]:
        return [self._completed(factor) for factor in self._factors]

    def _completed(self, reduced: Array, right: Array | None = None) -> Array:
        others, dense = np.split(reduced, [self.layout.n_others])
        return self.basis.times(self.system.completed(others, dense, right))

    def _n_probes(self, size: int) -> int:
        return int(np.clip(_PROBE_VALUES // size, _FEWEST_PROBES, _PROBES))

    @property
    @abstractmethod
    def _factors(self) -> tuple[Array, Array]:
        """U and W, for which S^-1 is U W^T."""

    @abstractmethod
    def _narrowed(self, count: int) -> Sequence[Array]:
        """Such factors of at most `count` columns, which hold on average. One stands for both."""

    @abstractmethod
    def _reduced_solve(self, rights: Array) -> Array: ...

    @abstractmethod
    def _diagonals(self) -> tuple[Array, Array, Array]:
        """The eliminated levels' diagonal of G S^-1 G^T; that of S^-1; and its dense block."""

    @abstractmethod
    def _reduced_log_determinant(self) -> tuple[float, float]: ...


class FactoredInverse(InverseHessian):
    """Exact, at a cost that is the cube of the size of S."""

    @cached_property
    def _factor(self) -> Cholesky:
        matrix, n = self.system.matrix(), self.layout.n_others
        matrix[n:, n:] += self._shift
        held = np.flatnonzero(~self.is_free[self._left])
        matrix[held], matrix[:, held] = 0.0, 0.0
        matrix[held, held] = 1.0
        return Cholesky.of_lower(matrix)

    def borrow_factor(self, whole: InverseHessian) -> None:
        """Spare a factorisation, if this one's coefficients are the leading ones of `whole`."""
        is_free, is_whole = self.is_free[self._left], whole.is_free[self._left]
        count = int(np.flatnonzero(is_free).max(initial=-1)) + 1
        is_leading = np.array_equal(is_free[:count], is_whole[:count])
        if (
            is_leading
            and isinstance(whole, FactoredInverse)
            and (self.eliminated == whole.eliminated).all()
        ):
            self._factor = factor = copy.copy(whole._factor)
            factor.upper = factor.upper.copy("F")
            factor.upper[:, count:] = np.eye(len(is_free), len(is_free) - count, -count)

    @cached_property
    def _lower(self) -> Array:
        """The lower triangle of S^-1."""
        found = lapack.dpotri(self._factor.upper)[0].T
        held = np.flatnonzero(~self.is_free[self._left])
        found[held, held] = 0.0
        return found

    @property
    def _factors(self) -> tuple[Array, Array]:
        return self._lower + np.tril(self._lower, -1).T, np.eye(len(self._left))

    def _narrowed(self, count: int) -> Sequence[Array]:
        is_free = self.is_free[self._left]
        own = sign_probes(int(is_free.sum()), count, self.seed)
        probes = np.zeros((len(is_free), own.shape[1]))
        probes[is_free] = own
        return [solve_triangular(self._factor.upper, probes, check_finite=False)]

    def _reduced_solve(self, rights: Array) -> Array:
        return self._factor.solve(rights.T).T

    def _diagonals(self) -> tuple[Array, Array, Array]:
        dense = self._lower[self.layout.n_others :, self.layout.n_others :]
        own = self.system.quadratic_forms(self._lower)
        return own, np.diagonal(self._lower), dense + np.tril(dense, -1).T

    def _reduced_log_determinant(self) -> tuple[float, float]:
        return 2 * float(np.log(np.diagonal(self._factor.upper)).sum()), 0.0


class ProbedInverse(InverseHessian):
    """By conjugate gradients. The dense columns are exact, and so are factors of few levels."""

    @cached_property
    def _solver(self) -> JointSolver:
        return JointSolver(self.system, self._shift, self.is_free[self.layout.dense], self.history)

    @cached_property
    def _correlated(self) -> list[tuple[Array, Array]]:
        """The features of each term with several effects that are left, and their prior's root."""
        found = []
        for term, covariance in self.priors:
            if (is_left := self._places[term.features[:, 0]] >= 0).any() and len(covariance) > 1:
                root = np.linalg.cholesky(covariance[np.ix_(is_left, is_left)])
                found.append((term.features[is_left], root))
        return found

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        """V and W. Each factor has probes of its own, so that no other's noise swamps its trace.

        They are scaled and turned by the prior, which keeps the noise small where it is strong.
        """
        layout, count = self.layout, self._n_probes(len(self._left))
        sizes = np.where(self.ridge > 0, self.ridge, positive(self.tables.diagonal)) ** -0.5
        groups = [(own, root, np.ones(own.shape[1])) for own, root in self._correlated]
        taken = {int(start) for features, _, _ in groups for start in features[:, 0]}
        # Absorbed effects may be redundant, and a probe of them would have no solution.
        columns = [np.r_[c.features] for c in layout.columns[max(layout.n_absorbed, 1) :]]
        for own in (*columns, *layout.dense[:, None]):
            if own[0] not in taken and len(own := own[self.is_free[own]]):
                groups.append((own[None], np.ones((1, 1)), sizes[own]))
        rights, duals = list[Array](), list[Array]()
        for features, root, scale in groups:
            signs = sign_probes(features.shape[1], count, (self.seed, int(features[0, 0])))
            for found, turn, unit in (
                (rights, np.linalg.inv(root).T, 1 / scale),
                (duals, root, scale),
            ):
                found.append(np.zeros((len(self._left), len(root) * signs.shape[1])))
                found[-1][self._places[features.ravel()]] = np.kron(turn, signs * unit[:, None])
        nothing = np.zeros((len(self._left), 0))
        return np.hstack([nothing, *rights]), np.hstack([nothing, *duals])

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        rights, duals = self._probes
        # Under a strong prior, what the data adds is a small part of each solution.
        data = self.tables.diagonal
        parts = [
            data[term.features].sum() / (data + self.ridge)[term.features].sum()
            for term, _ in self.priors
            if term.group
        ]
        share = max(_PROBES_SOLVED * min([1.0, *parts]), _SOLVED)
        return self._solved(rights.T, share).T.copy(), duals

    def _narrowed(self, count: int) -> Sequence[Array]:
        signs = sign_probes(self._factors[0].shape[1], count, self.seed)
        return [factor @ signs for factor in self._factors]

    def _reduced_solve(self, rights: Array) -> Array:
        return self._solved(rights, _SOLVED)

    def _solved(self, rights: Array, share: float) -> Array:
        size = max(_PROBE_VALUES // len(self._left), 1)
        parts = np.split(rights, range(size, len(rights), size))
        return np.vstack([self._solver.many(own, lambda gains: share * gains)[0] for own in parts])

    def _diagonals(self) -> tuple[Array, Array, Array]:
        (left, right), n = self._factors, self.layout.n_others
        own = self.system.paired_products(left, right)
        return own, np.einsum("im,im->i", left, right), left[n:] @ right[n:].T

    def _reduced_log_determinant(self) -> tuple[float, float]:
        """The other factors' block by Lanczos, and what it leaves of the dense columns exactly."""
        system, is_free = self.system, self.is_free[self.layout.dense]
        dense = self._diagonals()[2][np.ix_(is_free, is_free)]
        # Correlated effects are whitened, or their prior would leave tiny eigenvalues.
        diagonal, value = system.diagonal.copy(), -np.linalg.slogdet(dense)[1]
        roots = [(self._places[own], root) for own, root in self._correlated if len(root) > 1]
        for own, root in roots:
            diagonal[own] = 1 + root.T**2 @ self.layout.others_of(self.tables.diagonal)[own]
            value -= 2 * own.shape[1] * np.log(np.diagonal(root)).sum()

        def turned(vectors: Array, is_back: bool) -> Array:
            vectors = vectors.copy()
            for own, root in roots:
                vectors[:, own] = (root.T if is_back else root) @ vectors[:, own]
            return vectors

        product = lambda v: turned(system.product(turned(v, False)), True)  # noqa: E731
        found, error = log_determinant(product, diagonal, self._n_probes(len(diagonal)), self.seed)
        return value + found, error
