"""The driver's share of leverage scores: probes Z for which l_i is about |c_i Z|^2."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
from scipy.special import chdtr

from lss_dask.block import Array, BlockFunction
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.errors import InputError
from lss_dask.matrix.linalg import positive
from lss_dask.sampling import leverage as passes
from lss_dask.sampling.leverage import TallMatrix
from lss_dask.sketch.whitening import whitener
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.linalg.conjugate_gradients import ConjugateGradients
from lss_dask.solvers.options import LEVERAGE_ROUTES
from lss_dask.solvers.plan import MAX_DENSE_SIDE
from lss_dask.solvers.refusals import MAX_SKETCH_COLUMNS

MAX_ITERATIONS = 300
_CHEAP_COLUMNS = 256  # up to here, exact scores cost about what estimates do
_SKETCH_VALUES = 2**24
_MISSED_SHARE = 1e-3


@dataclass(frozen=True)
class Accuracy:
    """Estimates are within a factor 1 / (1 - eps) for all but a `missed` share of the rows.

    Without `precise`, matrices are factored through their Gram matrix, which is quicker and loses
    directions under about 1e-6 of the largest.
    """

    eps: float = 0.5
    missed: float = _MISSED_SHARE
    precise: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.eps, float | np.floating) and 0.02 <= self.eps < 1):
            raise InputError(f"eps must be a number from 0.02 to below 1, not {self.eps!r}")

    @property
    def width(self) -> int:
        """The number of probes k: an estimate is the score times a chi-square over its k."""
        width = 8
        while self._misses(width) > self.missed / 2:
            width += 8
        return width

    def _misses(self, width: int) -> float:
        low, high = width * (1 - self.eps), width / (1 - self.eps)
        return float(chdtr(width, low) + 1 - chdtr(width, high))


FOR_SAMPLING = Accuracy(missed=0.02, precise=False)  # a poor score only costs some variance


@dataclass(frozen=True, eq=False)
class Probes:
    """Z, of shape (p, k), in the matrix's coordinates: Z Z^T is about (C^T C + ridge)^-1."""

    vectors: Array
    converged: bool = True


def choose_route(method: Any, n_features: int, option: str = "method") -> str:
    """The route that "auto" stands for. Refuses one whose matrices would be too large."""
    if not isinstance(method, str) or method not in LEVERAGE_ROUTES:
        raise InputError(f"{option} must be one of {', '.join(LEVERAGE_ROUTES)}, not {method!r}")
    if method == "auto":
        wide = "sketch" if n_features <= MAX_SKETCH_COLUMNS else "cg"
        return "exact" if n_features <= _CHEAP_COLUMNS else wide
    limit = {"exact": MAX_DENSE_SIDE - 1, "sketch": MAX_SKETCH_COLUMNS}.get(method, n_features)
    if n_features > limit:
        raise InputError(
            f"{option}={method!r} takes up to {limit:,} columns, and the data has "
            f"{n_features:,}: use 'cg'"
        )
    return method


def sketch_size(side: int, rows_per_column: int) -> int:
    """As many as asked for each column, as far as a table of 128 MB allows."""
    return max(min(rows_per_column * side, _SKETCH_VALUES // side), 4 * side, 4096)


class Leverage:
    """One route to the probes of a matrix. `first_pass` can share a read with other functions.

    exact: a QR factorisation, or the Gram matrix, merged over the blocks.
    sketch: the same of the summed sketch, times k Gaussian vectors where that is fewer.
    cg: Z = (C^T C + ridge)^-1 [C; sqrt(ridge)]^T G / sqrt(k), for a Gaussian G. Each iteration
    is a pass. The summed sketch preconditions it, or for wide data the diagonal.
    """

    def __init__(
        self,
        data: Dataset,
        matrix: TallMatrix,
        route: str,
        accuracy: Accuracy,
        seeds: tuple[int, ...],
    ) -> None:
        self.data, self.matrix, self.route, self.accuracy = data, matrix, route, accuracy
        self.rng, self.width = np.random.default_rng([*seeds, 2**31 + 1]), accuracy.width
        self.is_wide = data.n_features > MAX_SKETCH_COLUMNS
        self.first_pass = self._first_pass(*self.rng.integers(2**62, size=2).tolist())

    def probes(
        self,
        summary: Any,
        ridge: Array,
        max_passes: int = MAX_ITERATIONS,
        after_pass: Callable[[], None] | None = None,
    ) -> Probes:
        """From the summary of `first_pass`, for a ridge of shape (p,). Only cg reads again."""
        ridge = np.where(self.matrix.active, ridge, 1.0)  # so empty columns cost no rank search
        if self.route == "cg":
            sketch, noise = summary.parts
            return self._iterate(sketch, noise, ridge, max_passes, after_pass)
        if isinstance(self.first_pass, passes.GramPass):
            return Probes(_gram_whitener(summary, ridge))
        if self.route == "exact":
            return Probes(self._whitener(summary.upper, ridge))
        white = self._whitener(summary, ridge)
        # Inverting a sketched Gram matrix overstates the inverse by size / (size - dimension).
        dimension = white.shape[1] - ridge @ np.square(white).sum(axis=1)
        white *= np.sqrt(np.clip(1 - dimension / len(summary), 0.75, 1.0))
        width = 2 * self.width  # the sketch has used some of the error allowed
        if white.shape[1] <= width:
            return Probes(white)
        return Probes(white @ self.rng.standard_normal((white.shape[1], width)) / np.sqrt(width))

    def _first_pass(self, hash_seed: int, noise_seed: int) -> BlockFunction[Any]:
        matrix, accuracy = self.matrix, self.accuracy
        if self.route == "exact":
            costly = self.data.is_sparse and self.data.n_features > _CHEAP_COLUMNS
            by_qr = accuracy.precise and not costly
            return passes.TrianglePass(matrix) if by_qr else passes.GramPass(matrix)
        size = sketch_size(matrix.side, 8)
        if self.route == "sketch":
            size = max(size, matrix.side + ceil(128 / accuracy.eps**2))
            return passes.SketchedPass(matrix, size, hash_seed)
        sketch = passes.SketchedPass(matrix, size, hash_seed)
        noise = passes.NoisePass(matrix, self.width, (noise_seed,))
        return Together((passes.DiagonalPass(matrix) if self.is_wide else sketch, noise))

    def _whitener(self, raw: Array, ridge: Array) -> Array:
        rows = self.matrix.from_raw(raw.T).T
        if not self.accuracy.precise:
            return _gram_whitener(rows.T @ rows, ridge)
        scale = np.append(self.matrix.coordinates.scale, [1.0, 1.0])
        return whitener(rows, ridge, np.linalg.norm(raw, axis=0) / scale * self.matrix.active)

    def _preconditioner(self, summary: Array, ridge: Array) -> Callable[[Array], Array]:
        if not self.is_wide:
            white = self._whitener(summary, ridge)
            return lambda vectors: white @ (white.T @ vectors)
        sums, squares = summary[:, :, None]
        diagonal = self.matrix.coordinates.hessian_diagonal(sums[:-1], squares[:-2])
        inverse = 1.0 / positive(np.append(diagonal, squares[-1]) + ridge)[:, None]
        return lambda vectors: inverse * vectors

    def _iterate(
        self,
        summary: Array,
        noise: Array,
        ridge: Array,
        max_passes: int,
        after_pass: Callable[[], None] | None,
    ) -> Probes:
        matrix = self.matrix

        def product(vectors: Array) -> Array:
            raw = self.data.reduce(passes.ProductPass(matrix, matrix.to_raw(vectors)), large=True)
            if after_pass:
                after_pass()
            return matrix.from_raw(raw) + ridge[:, None] * vectors

        right = matrix.from_raw(noise)
        right += np.sqrt(ridge)[:, None] * self.rng.standard_normal(right.shape)
        right /= np.sqrt(self.width)
        # The residual's size starts near the rank. Under a sketch it also bounds the error in any
        # one direction; a diagonal leaves small eigenvalues, whose errors it understates.
        if not self.accuracy.precise:
            share = 1e-3 if self.is_wide else 1e-2
        else:
            share = self.accuracy.eps**2 * (1e-4 if self.is_wide else 0.02 / matrix.side)
        iteration = ConjugateGradients(right, self._preconditioner(summary, ridge))
        return Probes(*iteration.run(product, share, max_passes))


def _gram_whitener(gram: Array, ridge: Array) -> Array:
    return Cholesky(gram + np.diag(ridge)).colour(np.eye(len(ridge)))
