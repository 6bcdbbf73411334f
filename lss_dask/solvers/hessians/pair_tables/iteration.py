"""Conjugate gradients on the reduced system, and their preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.matrix.linalg import inverted
from lss_dask.solvers.hessians.pair_tables.system import SchurComplement
from lss_dask.solvers.linalg.conjugate_gradients import Operator

_ROUNDING = 1e-12  # of a level's weight: what elimination leaves of one that is explained
_NESTED = 0.8
_TRIAL, _TRIAL_FALL = 4, 0.1  # what so many steps must bring, or the factors are worth their cost
_MOST_ITERATIONS = 3000
_FEWEST_LINKED = 50


@dataclass
class SolveHistory:
    """What one solve passes on to the next, and the number of `iterations` so far."""

    is_weakly_connected: bool = False
    iterations: int = 0
    patience: int = _TRIAL  # the steps that are taken before the factors are considered
    share: float = 1e-13  # of the loss, what a solve that is made ahead of its need may leave


class Preconditioner:
    """A sum of approximate inverses, each for one cause of slow convergence.

    The diagonal serves levels that mix well. Where one column nests in another, raising a level
    and lowering those within it moves hardly a row, and such directions get their own scale.
    Where few rows connect the levels, a column's block is a graph's Laplacian, which `strengthen`
    factors approximately. The slopes and the effect of one id are solved for together.
    """

    def __init__(
        self, system: SchurComplement, dense: Array | None = None, intercept: bool = False
    ) -> None:
        """`dense` is the inverse of the dense columns' block, if they are among the unknowns."""
        self.system, self._dense = system, dense
        self._scale = inverted(system.diagonal, _ROUNDING * system.own + 1e-290)
        self._factors: list[tuple[slice | Array, Operator]] = _by_id(system)
        self._is_strong, layout = False, system.layout
        self._spans = [
            span
            for span, c in zip(layout.spans, layout.columns[1:], strict=True)
            if not c.has_values
        ]
        size = len(self._scale) + (0 if dense is None else len(dense))
        found = [_nested(system, *pair, size) for pair in combinations(self._spans, 2)]
        if intercept:
            found += [_against_intercept(system, span, size) for span in self._spans]
        parts = [part for part in found if part is not None]
        self._directions = scipy.sparse.vstack(parts, format="csr") if parts else None

    def strengthen(self) -> None:
        system = self.system
        if self._is_strong or system.layout.columns[0].has_values:
            return
        self._is_strong, taken = True, [columns for columns, _ in self._factors]
        for span in self._spans:
            is_taken = any(span.start in np.r_[columns] for columns in taken)
            if np.count_nonzero(system.is_free[span]) >= _FEWEST_LINKED and not is_taken:
                self._factors.append((span, _factored(system, span)))

    def __call__(self, residuals: Array) -> Array:
        n = len(self._scale)
        result = np.empty(residuals.shape)
        result[:, :n] = residuals[:, :n] * self._scale
        for span, solve in self._factors:
            is_free = self._scale[span] > 0
            result[:, span] = [solve(row * is_free) * is_free for row in residuals[:, span]]
        if self._dense is not None:
            result[:, n:] = residuals[:, n:] @ self._dense
        if self._directions is not None:
            result += (self._directions.T @ (self._directions @ residuals.T)).T
        return result


def solve(
    product: Operator,
    precondition: Preconditioner,
    targets: Array,
    enough: Callable[[Array], Array],
    history: SolveHistory,
) -> tuple[Array, Array, Array]:
    """For each row b of `targets`, the x that minimises x.Ax / 2 - b.x; b - Ax; and the gap left.

    `enough(gains)` are the gaps at which to stop, given how far each has fallen. A gap is taken to
    be the larger of the fall over the last fifth of the steps and the residual's scaled square.
    """
    if history.is_weakly_connected:
        precondition.strengthen()
    x, residual, gains = np.zeros(targets.shape), targets.copy(), [np.zeros(len(targets))]
    direction = precondition(residual)
    size = _dots(residual, direction)
    sizes = [size]
    gap, is_open = size.copy(), size > 1e-6 * enough(gains[0])
    while is_open.any() and len(gains) <= _MOST_ITERATIONS:
        image = np.zeros(targets.shape)
        image[is_open] = product(direction[is_open])
        length = size * inverted(_dots(direction, image), 0.0)
        x += length[:, None] * direction
        residual -= length[:, None] * image
        gains.append(gains[-1] + 0.5 * length * size)
        scaled, steps = precondition(residual), len(gains) - 1
        before, size = size, _dots(residual, scaled)
        recent = gains[-1] - gains[max(steps - 2 - steps // 5, 0)]
        allowed = enough(gains[-1])
        gap = np.where(is_open, np.where(size > 1e-6 * allowed, np.fmax(recent, size), size), gap)
        is_open &= (gap > allowed) & (length > 0)
        direction = scaled + (size * inverted(before, 0.0))[:, None] * direction
        sizes.append(size)
        is_slow = (
            steps >= history.patience and (size > _TRIAL_FALL * sizes[-1 - _TRIAL])[is_open].any()
        )
        if is_slow and not history.is_weakly_connected:
            history.is_weakly_connected = True
            precondition.strengthen()
            direction = precondition(residual)
            size = _dots(residual, direction)
    history.iterations += len(gains) - 1
    return x, residual, np.abs(gap)


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _nested(system: SchurComplement, fine: slice, coarse: slice, size: int) -> Features | None:
    """For each coarse level, the direction that raises it and lowers the fine levels within it."""
    common = system.tables.common
    band, weights, own = common.pairs[fine], common.diagonal, system.own
    rows = np.repeat(np.arange(fine.start, fine.stop), np.diff(band.indptr))
    is_within = (band.indices >= coarse.start) & (band.indices < coarse.stop)
    is_within &= band.data > 0.5 * weights[rows]
    rows, parents, shared = rows[is_within], band.indices[is_within], band.data[is_within]
    if shared.sum() <= _NESTED * weights[coarse].sum():
        return None
    rows, parents, shared = (each[system.is_free[rows]] for each in (rows, parents, shared))
    n, parents = coarse.stop - coarse.start, parents - coarse.start
    curvature = own[coarse] + np.bincount(parents, own[rows] - 2 * shared, n)
    scale = np.sqrt(inverted(curvature, 1e-10 * own[coarse] + 1e-290)) * system.is_free[coarse]
    at = np.append(np.arange(n), parents), np.append(np.arange(coarse.start, coarse.stop), rows)
    return scipy.sparse.csr_array((np.append(scale, -scale[parents]), at), shape=(n, size))


def _against_intercept(system: SchurComplement, span: slice, size: int) -> Features | None:
    """The direction that raises the intercept and lowers all of a factor's levels."""
    common, is_free = system.tables.common, system.is_free[span]
    whole = common.dense[0, 0]
    curvature = whole + (system.shift[span] - common.diagonal[span]) @ is_free
    if curvature <= 1e-10 * whole:
        return None
    direction = np.zeros((1, size))
    direction[0, span], direction[0, system.layout.n_others] = -1.0 * is_free, 1.0
    return scipy.sparse.csr_array(direction / np.sqrt(curvature))


def _factored(system: SchurComplement, span: slice) -> Operator:
    """About the inverse of a factor's block, which is made a little more than singular."""
    import approx_chol

    own, links = system.own[span], system.links(span)
    if not system.is_free[span].all():
        mask = scipy.sparse.diags_array(1.0 * system.is_free[span])
        links = mask @ links @ mask
    block = scipy.sparse.diags_array(np.where(own > 0, own * (1 + 1e-9), 1.0)) - links
    block = (0.5 * (block + block.T)).tocsr()
    return approx_chol.factorize(block, approx_chol.Config(seed=0, split=2)).solve


def _by_id(system: SchurComplement) -> list[tuple[slice | Array, Operator]]:
    """For each id with slopes, the inverse of the small blocks of its levels."""
    from scipy.sparse.linalg import splu

    layout, found = system.layout, list[tuple[slice | Array, Operator]]()
    others = list(zip(layout.columns[1:], layout.spans, strict=True))
    for ids in dict.fromkeys(column.ids for column, _ in others if column.has_values):
        spans = [np.arange(span.start, span.stop) for column, span in others if column.ids == ids]
        if len(spans) > 1:
            levels = np.concatenate(spans)
            own, block = system.own[levels], system.tables.pairs[levels][:, levels]
            if layout.columns[0].ids == ids:
                block -= system.links(levels, exact=True)
            mask = scipy.sparse.diags_array(1.0 * system.is_free[levels])
            diagonal = scipy.sparse.diags_array(np.where(own > 0, own * (1 + 1e-11), 1.0))
            found.append((levels, splu((diagonal + mask @ block @ mask).tocsc()).solve))
    return found
