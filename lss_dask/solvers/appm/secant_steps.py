"""Steps for data too wide for a sample to span: the exact Hessian diagonal, and L-BFGS memory."""

from __future__ import annotations

from collections import defaultdict, deque
from functools import cached_property

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Face
from lss_dask.sampling.sample import Sample
from lss_dask.solvers import pilot
from lss_dask.solvers.appm.descent import Track
from lss_dask.solvers.newton.cholesky import Cholesky
from lss_dask.solvers.newton.curvature import (
    MAX_DENSE_SIDE,
    Curvature,
    balanced,
    positive,
    secant_solve,
)
from lss_dask.solvers.newton.newton import Rows
from lss_dask.solvers.newton.quadratic import newton_target
from lss_dask.solvers.problem import Problem

_MEMORY_BYTES = 2**29
_MAX_SPANS = 200
_CAUTION = 2.0  # the memory misses the flattest directions, so its predictions run low


class _Correlations:
    """The sample's correlations among the columns that it sees often; the identity elsewhere."""

    def __init__(self, rows: Rows) -> None:
        design = rows.design
        counts, d = design.matrix.filled(), design.matrix.shape[1]
        frequent = np.argsort(-counts, kind="stable")[: min(MAX_DENSE_SIDE - 1, len(rows) // 2)]
        self.columns = np.sort(frequent[counts[frequent] >= max(0.01 * len(rows), 10)])
        gram = design.on(self.columns).gram(rows.weight)[:-1, :-1]
        unit = 1.0 / np.sqrt(positive(np.diagonal(gram)))
        self.matrix = gram * unit * unit[:, None]
        # The fewer rows a column has, the less its smallest eigenvalues can be trusted.
        np.fill_diagonal(self.matrix, 1.0 + 1e-4 + (len(self.columns) / max(len(rows), 1)) ** 2)
        self.factor = Cholesky(self.matrix)
        self.side = d + 1

    def apply(self, vector: Array, inverse: bool) -> Array:
        table = vector.reshape(self.side, -1).copy()
        part = table[self.columns]
        table[self.columns] = self.factor.solve(part) if inverse else self.matrix @ part
        return table.ravel()


def _own_one_hot_spans(mean: Array) -> list[tuple[int, int]]:
    """Runs of columns whose means sum to 1, in a matrix that came without a schema."""
    running = np.append(0.0, np.cumsum(np.where((mean >= 0) & (mean < 1), mean, 2.0)))
    ends = np.minimum(np.searchsorted(running, running[:-1] + 1 - 1e-9), len(mean))
    spans: list[tuple[int, int]] = []
    for start in np.flatnonzero(np.abs(running[ends] - running[:-1] - 1) < 1e-9).tolist():
        if (not spans or start >= spans[-1][1]) and len(spans) < _MAX_SPANS:
            spans.append((start, ends[start]))
    return spans


def _constant_sums(problem: Problem, rows: Rows) -> Features:
    """Unit directions, as sparse rows, along which the intercept undoes the coefficients.

    They come from columns with the same sum in every row, such as the levels of a category.
    Only the ridge curves the objective there, which no diagonal can show.
    """
    X, d = rows.design.matrix, len(problem.survey.mean)
    if isinstance(X, MixedMatrix):
        spans = [(0, d), *((column.start, column.span.stop) for column in X.categories)]
    else:
        spans = [(0, d), *_own_one_hot_spans(problem.survey.mean)]
    found = []
    for start, stop in spans if problem.options.fit_intercept else ():
        direction = np.zeros(d + 1)
        direction[start:stop] = (problem.coordinates.scale * problem.coordinates.active[:-1])[
            start:stop
        ]
        if direction.any() and np.abs(rows.design.predict(direction)).max() < 1e-6:
            found.append(scipy.sparse.csr_array(direction[None] / np.linalg.norm(direction)))
    # Where the spans tile the columns, the first is their sum.
    found = found[1:] if len(found) > 1 and found[0].nnz <= sum(f.nnz for f in found[1:]) else found
    return scipy.sparse.vstack([scipy.sparse.csr_array((0, d + 1)), *found], format="csr")


class _SecantCurvature(Curvature):
    """BFGS updates, by (step, gradient change) pairs, of D^1/2 R D^1/2.

    flat^T flat is added to the inverse of that, for `solve` alone: `dot` leaves it out.
    """

    def __init__(
        self,
        diagonal: Array,
        base: _Correlations,
        pairs: list[tuple[Array, Array]],
        flat: Features,
        softmax_classes: int,
    ) -> None:
        self.base, self.pairs, self.flat, self.root = base, pairs, flat, np.sqrt(diagonal)
        self.softmax_classes = softmax_classes
        if pairs:
            step, change = pairs[-1]
            self.root *= np.sqrt((change @ self._base_solve(change)) / (step @ change))
        self.diagonal = self.root**2

    def dot(self, vector: Array) -> Array:
        added, removed = self._updates
        return self._base_dot(vector) + (added @ vector) @ added - (removed @ vector) @ removed

    def precondition(self, vector: Array) -> Array:
        """The exact inverse."""
        return secant_solve(self.pairs, self._base_solve, vector)

    def solve(self, right: Array, face: Face | None = None) -> Array:
        return self.precondition(right) if face is None else super().solve(right, face)

    @cached_property
    def _updates(self) -> tuple[Array, Array]:
        added, removed = np.zeros((2, len(self.pairs), len(self.root)))
        for k, (step, change) in enumerate(self.pairs):
            bent = (
                self._base_dot(step)
                + (added[:k] @ step) @ added[:k]
                - (removed[:k] @ step) @ removed[:k]
            )
            if step @ bent > 0:
                added[k], removed[k] = change / np.sqrt(step @ change), bent / np.sqrt(step @ bent)
        return added, removed

    def _base_dot(self, vector: Array) -> Array:
        return self.root * self.base.apply(self.root * vector, inverse=False)

    def _base_solve(self, vector: Array) -> Array:
        along_flat = self.flat.T @ (self.flat @ vector.reshape(self.base.side, -1))
        solved = self.base.apply(vector / self.root, inverse=True) / self.root + along_flat.ravel()
        return balanced(solved, self.softmax_classes)


class SecantSteps:
    """Proximal L-BFGS. The driver holds O(d) numbers for each remembered pass."""

    needs_diagonal = True

    def __init__(self, problem: Problem, rows: Rows, n_tracks: int = 1) -> None:
        self.base, self.flat = _Correlations(rows), _constant_sums(problem, rows)
        length = int(np.clip(_MEMORY_BYTES // (32 * problem.coordinates.size * n_tracks), 3, 50))
        self.pairs: dict[Track, deque[tuple[Array, Array]]] = defaultdict(
            lambda: deque(maxlen=length)
        )
        self.classes = problem.balanced_classes
        self.anchors: dict[Track, tuple[Array, Array, Loss]] = {}
        level = pilot.mean_curvature(problem.loss, rows, pilot.null_point(problem, rows))
        self.floor = 1e-3 * level * problem.second_moments

    def first_point(self, track: Track) -> Array:
        return track.candidate

    def scorer(self, tracks: list[Track], loss: Loss) -> None:
        return None

    def observe(self, sample: Sample | None, weight: float) -> None:
        pass

    def propose(self, track: Track, loss: Loss, tolerance: float) -> tuple[Array, float]:
        best, penalty = track.best, track.penalty
        assert best is not None and best.diagonal is not None
        self._remember(track)
        gradient = best.gradient + penalty.ridge_diagonal * best.point
        self.anchors[track] = best.point, gradient, best.loss
        diagonal = positive(np.maximum(best.diagonal, self.floor) + penalty.ridge_diagonal)
        bends = self.flat.power(2) @ penalty.ridge_diagonal[:: penalty.n_outputs]
        curved = np.flatnonzero((bends > 0) & penalty.is_smooth)
        flat = scipy.sparse.csr_array(self.flat[curved].multiply(bends[curved, None] ** -0.5))
        curvature = _SecantCurvature(
            diagonal, self.base, list(self.pairs[track]), flat, self.classes
        )
        target = newton_target(curvature, gradient, best.point, penalty)
        rise = gradient @ (target - best.point) + penalty.nonsmooth_change(best.point, target)
        if best is track.last:
            track.damping = 0.0
        else:
            target = best.point + (target - best.point) / (1 + 20 * track.damping)
        return target, -0.5 * _CAUTION * float(rise)

    def least_gap(self, track: Track) -> float:
        """The decrease over the last quarter of the passes.

        The memory's own prediction can be ten times too low on a plateau.
        """
        window = max(len(track.objectives) // 4, 2)
        return track.objectives[max(-1 - window, -len(track.objectives))] - track.objectives[-1]

    def _remember(self, track: Track) -> None:
        last = track.last
        if last is None or track not in self.anchors:
            return
        point, gradient, loss = self.anchors[track]
        step = last.point - point
        change = last.gradient + track.penalty.ridge_diagonal * last.point - gradient
        # An overshoot far up an exponential says nothing of the curvature near the best point.
        near = track.best is not None and last.objective <= 10 * abs(track.best.objective)
        if near and loss == last.loss and step @ change > 0:
            self.pairs[track].append((step, change))
