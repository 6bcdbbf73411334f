"""A Newton step from the reduced system: with all levels penalised, or with them absorbed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array
from lss_dask.solvers.effects.iterate import Memory, Preconditioner, solve
from lss_dask.solvers.effects.system import System, inverted

_EXPLAINED = 1e-10  # of a column's sum of squares
_PROJECTION_GAP = 1e-13


@dataclass(frozen=True, eq=False)
class Step:
    """Of the rest and of (1, numbers). The parabola falls by `gain`, and could by `left` more."""

    rest: Array
    dense: Array
    gain: float
    left: float


@dataclass(frozen=True)
class Accuracy:
    """A solve may leave a gap of `floor`, or this `share` of its gain."""

    floor: float
    share: float = 0.0


def penalised_step(
    system: System, ridge: Array, slopes: Array, intercept: bool, goal: Accuracy, memory: Memory
) -> Step:
    """`ridge` and `slopes` are those of the numbers. All unknowns go through one solve."""
    n, is_free = system.layout.n_rest, np.append(intercept, np.ones(len(ridge), bool))
    block = (system.dense[:-1, :-1] + np.diag(np.append(0.0, ridge))) * np.outer(is_free, is_free)
    cross = system.cross[:, :-1] * is_free
    gradient = (system.dense[:-1, -1] + np.append(0.0, ridge * slopes)) * is_free

    def product(vectors: Array) -> Array:
        rest, dense = vectors[:, :n], vectors[:, n:]
        return np.hstack([system.product(rest) + dense @ cross.T, rest @ cross + dense @ block])

    def enough(gains: Array) -> Array:
        return np.maximum(goal.floor, goal.share * (gains + system.lead_gain))

    sizes = np.diagonal(system.tables.dense)[:-1] + np.append(0.0, ridge)
    precondition = Preconditioner(system, pseudo_inverse(block, sizes), intercept)
    target = -np.append(system.cross[:, -1], gradient)
    (x,), (residual,), (left,) = solve(product, precondition, target[None], enough, memory)
    return Step(x[:n], x[n:], system.lead_gain + 0.5 * float(x @ (target + residual)), left)


class Projection:
    """The numbers and the gradient, each less its fit by the effects (Frisch-Waugh-Lovell).

    `fits` has the rest's part of each fit in a row, and `gram` is the products of what is left.
    """

    def __init__(self, system: System, goal: Accuracy, memory: Memory) -> None:
        self.sizes = np.diagonal(system.tables.dense)[1:-1]
        targets = np.ascontiguousarray(system.cross[:, 1:].T)
        floors = np.append(_PROJECTION_GAP * self.sizes, goal.floor)
        shares = np.append(np.zeros(len(self.sizes)), goal.share)

        def enough(gains: Array) -> Array:
            return np.maximum(floors, shares * (gains + system.lead_gain))

        found = solve(system.product, Preconditioner(system), targets, enough, memory)
        self.fits, residuals, self.gaps = found
        self.is_exact = bool((self.gaps[:-1] <= floors[:-1]).all())
        # In this form the error is the square of the fits' own.
        gram = system.dense[1:, 1:] - targets @ self.fits.T - self.fits @ residuals.T
        self.gram = 0.5 * (gram + gram.T)

    def explained(self, is_free: Array) -> Array:
        """The numbers of which nothing is left: by the effects, or by free numbers before them."""
        gram, floors = self.gram[:-1, :-1].copy(), _EXPLAINED * self.sizes
        gone = np.diagonal(gram) <= floors
        for j in np.flatnonzero(is_free):
            gone[j] = gram[j, j] <= floors[j]
            if not gone[j]:
                gram[j + 1 :, j + 1 :] -= np.outer(gram[j + 1 :, j], gram[j, j + 1 :] / gram[j, j])
        return gone

    def step(self, ridge: Array, slopes: Array, explained: Array) -> Step:
        """The `explained` numbers' slopes go to 0."""
        hessian = self.gram[:-1, :-1] + np.diag(ridge)
        gradient, kept = self.gram[:-1, -1] + ridge * slopes, ~explained
        change = -slopes * explained
        inverse = pseudo_inverse(hessian[np.ix_(kept, kept)], np.diagonal(hessian)[kept])
        change[kept] = -inverse @ (gradient + hessian @ change)[kept]
        gain = -0.5 * self.gram[-1, -1] - change @ (gradient + 0.5 * hessian @ change)
        mix = np.append(change, 1.0)
        left = float(np.abs(mix) @ np.sqrt(self.gaps)) ** 2
        return Step(-mix @ self.fits, np.append(0.0, change), float(gain), left)


def pseudo_inverse(matrix: Array, sizes: Array) -> Array:
    """Of a symmetric matrix whose rounding errors go with the diagonal `sizes`."""
    unit = np.sqrt(inverted(sizes))
    values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
    basis = vectors * unit[:, None]
    return (basis * inverted(values, 1e-13)) @ basis.T
