"""Brackets the minimum of any objective that the product fits, with no code of the product.

A smooth loss takes the augmented Lagrangian method, whose inner problems are solved by semi-smooth
Newton steps with a sparse factorisation. An inner problem's minimum is a lower bound for any
multipliers, and the objective at any feasible point is an upper bound. A loss with a kink goes to
the interior point solver Clarabel.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu
from scipy.special import gammaln, logsumexp, softmax, xlogy

from benchmarks.hard_problems import CORNERED
from benchmarks.reference import row_losses

Array = np.ndarray
_LEAST_DAMPING = 1e-11


@dataclass(frozen=True, eq=False)
class Problem:
    """sum_i weight_i loss(A_i x + offset_i, y_i) + sum_j ridge_j x_j^2 / 2 + sum_g lasso_g |x_g|_2.

    x lies between `lower` and `upper`, which in a group of several may only fix signs. With K
    outputs, y has shape (n, K), and x holds the first output's coefficients, then the second's.
    """

    A: sp.csr_array
    y: Array
    weight: Array
    offset: Array
    loss: str
    parameter: float
    ridge: Array
    groups: Array
    lasso: Array
    lower: Array
    upper: Array

    def value(self, x: Array) -> float:
        return self.smooth_value(x) + float(self.lasso @ self.norms(x))

    def smooth_value(self, x: Array) -> float:
        return float(self.weight @ self._rows(x)[0].sum(axis=1) + self.ridge @ x**2 / 2)

    def norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self.groups, x**2, len(self.lasso)))

    def margins(self, x: Array) -> Array:
        return self.A @ x.reshape(self.y.shape[1], -1).T + self.offset[:, None]

    def gradient(self, x: Array) -> Array:
        return (self.A.T @ (self.weight[:, None] * self._rows(x)[1])).T.ravel() + self.ridge * x

    def hessian(self, x: Array, damping: float) -> sp.csr_array:
        """Of the smooth part, with `damping` added to each row's curvature."""
        own, outputs = self._rows(x)[2], range(self.y.shape[1])
        blocks = [[None for _ in outputs] for _ in outputs]
        for k in outputs:
            if self.loss != "multinomial":
                blocks[k][k] = self._gram(own[:, k] + damping)
                continue
            blocks[k][k] = self._gram(own[:, k] * (1 - own[:, k]) + damping)
            for other in range(k):
                blocks[k][other] = blocks[other][k] = self._gram(-own[:, k] * own[:, other])
        return sp.block_array(blocks, format="csr") + sp.diags_array(self.ridge)

    @cached_property
    def _transposed(self) -> sp.csr_array:
        return self.A.T.tocsr()

    def _gram(self, curvature: Array) -> sp.csr_array:
        return self._transposed @ (sp.diags_array(self.weight * curvature) @ self.A)

    def _rows(self, x: Array) -> tuple[Array, Array, Array]:
        """For the multinomial loss, the probabilities stand in for the second derivatives."""
        z = self.margins(x)
        if self.loss != "multinomial":
            return row_losses(self.loss, z, self.y, self.parameter)
        p = softmax(z, axis=1)
        return self.y * (logsumexp(z, axis=1, keepdims=True) - z), p - self.y, p


@dataclass(frozen=True)
class Bracket:
    """lower <= F* <= upper, and `point` attains `upper`."""

    lower: float
    upper: float
    point: Array


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The objective with its lasso and bounds moved to a copy of x, and that copy minimised out.

    `stiffness` multiplies the squared distance between x and the copy. It is constant in a group.
    """

    problem: Problem
    multipliers: Array
    stiffness: Array

    def copy_of(self, x: Array) -> tuple[Array, Array]:
        """The best copy, and the factor by which the lasso shrank each of its entries."""
        p = self.problem
        signs = np.where(p.lower == 0, 0, -np.inf), np.where(p.upper == 0, 0, np.inf)
        moved = np.clip(x + self.multipliers / self.stiffness, *signs)
        threshold = p.lasso[p.groups] / self.stiffness
        factor = 1 - threshold / np.maximum(p.norms(moved)[p.groups], np.maximum(threshold, 1e-300))
        return np.clip(factor * moved, p.lower, p.upper), factor

    def value(self, x: Array) -> float:
        p, copy = self.problem, self.copy_of(x)[0]
        coupling = (self.multipliers + self.stiffness * (x - copy) / 2) @ (x - copy)
        return p.smooth_value(x) + float(p.lasso @ p.norms(copy) + coupling)

    def next_multipliers(self, x: Array) -> Array:
        return self.multipliers + self.stiffness * (x - self.copy_of(x)[0])

    def minimum(self, x: Array, precision: float) -> tuple[Array, float]:
        """The minimiser and a lower bound, which is -inf if Newton's method did not settle."""
        value, damping = self.value(x), _LEAST_DAMPING
        for _ in range(100):
            gradient = self.problem.gradient(x) + self.next_multipliers(x)
            step = self._newton_step(x, gradient, damping)
            decrement = abs(gradient @ step)
            if decrement <= precision and damping <= _LEAST_DAMPING:
                return x, value - decrement
            for size in 0.25 ** np.arange(20):
                if (trial := self.value(x + size * step)) <= value - 1e-4 * size * decrement:
                    x, value = x + size * step, trial
                    break
            is_good = size == 1 or decrement <= precision
            damping = np.clip(damping / 10 if is_good else damping / size, _LEAST_DAMPING, 1)
        return x, -np.inf

    def _newton_step(self, x: Array, gradient: Array, damping: float) -> Array:
        p, (copy, factor) = self.problem, self.copy_of(x)
        is_free = (factor > 0) & (p.lower < copy) & (copy < p.upper)
        is_shared = is_free & (np.bincount(p.groups, is_free)[p.groups] > 1)
        diagonal = self.stiffness * np.where(is_shared, 1 - factor, ~is_free)
        matrix = p.hessian(x, damping) + sp.diags_array(diagonal)
        # A group's norm subtracts a dense term of rank one. As a border, it stays sparse.
        members = np.flatnonzero(is_shared)
        labels, columns = np.unique(p.groups[members], return_inverse=True)
        entries = np.sqrt(diagonal[members]) * copy[members] / p.norms(copy)[p.groups[members]]
        border = sp.csr_array((entries, (members, columns)), (len(x), len(labels)))
        matrix = sp.block_array([[matrix, border], [border.T, sp.eye_array(len(labels))]])
        return -_solve(matrix.tocsr(), np.append(gradient, np.zeros(len(labels))))[: len(x)]


def _solve(matrix: sp.csr_array, right: Array) -> Array:
    """For a positive semidefinite matrix. Eliminating the sparsest rows first avoids fill."""
    order = np.argsort(np.diff(matrix.indptr), kind="stable")
    unit = sp.diags_array(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1) ** -0.5)
    scaled = (unit @ matrix @ unit + 1e-12 * sp.eye_array(len(right)))[order][:, order]
    factors = splu(scaled.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
    return unit @ factors.solve((unit @ right)[order])[np.argsort(order)]


def bracket(problem: Problem, start: Array, precision: float) -> Bracket:
    """Bounds on F* from a feasible start. They aim to differ by `precision` at most, or by a tenth
    of what was gained on the start."""
    if problem.loss in CORNERED:
        return _by_interior_point(problem, start)
    first = problem.value(start)
    x, best, groups = start, Bracket(0.0, first, start), problem.groups
    curvature = problem.hessian(x, 1e-3).diagonal()
    stiffness = (np.bincount(groups, curvature) / np.maximum(np.bincount(groups), 1))[groups]
    stiffness = np.where(stiffness > 0, stiffness, 1.0)
    is_smooth = (problem.lasso[groups] == 0) & np.isinf(problem.lower) & np.isinf(problem.upper)
    multipliers = np.where(is_smooth, 0, -problem.gradient(x))
    for turn in range(16):
        inner = Lagrangian(problem, multipliers, stiffness * 5.0 ** min(turn, 8))
        x, lower = inner.minimum(x, precision / 4)
        copy, multipliers = inner.copy_of(x)[0], np.where(is_smooth, 0, inner.next_multipliers(x))
        best = replace(best, lower=max(best.lower, lower))
        if (value := problem.value(copy)) < best.upper:
            best = Bracket(best.lower, value, copy)
        if best.upper - best.lower <= max(precision, (first - best.upper) / 10):
            break
        if lower == -np.inf and (turn >= 2 or is_smooth.all()):
            break
    return best


def _by_interior_point(p: Problem, start: Array) -> Bracket:
    import cvxpy as cp

    # The variable is the move from the start, which spares the solver large cancelling terms.
    move, n = cp.Variable(len(start)), len(p.weight)
    x, residual = start + move, p.A @ move + (p.margins(start) - p.y)[:, 0]
    over, under = (1, 1) if p.loss == "absolute" else (1 - p.parameter, p.parameter)
    total = p.weight @ cp.maximum(over * residual, -under * residual)
    if len(ridged := np.flatnonzero(p.ridge)):
        total += p.ridge[ridged] @ cp.square(x[ridged]) / 2
    sizes = np.bincount(p.groups, minlength=len(p.lasso))
    if len(single := np.flatnonzero(((sizes == 1) & (p.lasso > 0))[p.groups])):
        total += p.lasso[p.groups[single]] @ cp.abs(x[single])
    for group in np.flatnonzero((sizes > 1) & (p.lasso > 0)):
        total += p.lasso[group] * cp.norm(x[np.flatnonzero(p.groups == group)])
    low, high = np.flatnonzero(np.isfinite(p.lower)), np.flatnonzero(np.isfinite(p.upper))
    limits = [x[low] >= p.lower[low], x[high] <= p.upper[high]]
    programme = cp.Problem(cp.Minimize(n * total), [limit for limit in limits if limit.size])
    try:
        programme.solve(cp.CLARABEL, tol_gap_rel=1e-10, direct_solve_method="qdldl")
    except cp.SolverError:
        return Bracket(0.0, p.value(start), start)
    point = min(start, np.clip(start + move.value, p.lower, p.upper), key=p.value)
    # Clarabel calls a duality gap of up to 5e-5 "inaccurate".
    slack = 1e-9 if programme.status == cp.OPTIMAL else 5e-5
    return Bracket(min(programme.value / n, p.value(point)) * (1 - slack), p.value(point), point)


def gain_by_theta(problem: Problem, point: Array, precision: float) -> float:
    """How far the penalised negative log-likelihood falls if the negative binomial's theta is free.

    `point` is the minimiser at the problem's own theta. Theta and the point are improved by turns.
    """
    y = problem.y[:, 0]

    def likelihood(log_theta: float, x: Array) -> float:
        theta = np.exp(log_theta)
        saturated = gammaln(y + theta) - gammaln(theta) - theta * np.log1p(y / theta)
        saturated += xlogy(y, y / (y + theta))
        return replace(problem, parameter=theta).value(x) - problem.weight @ saturated

    at = np.log(problem.parameter)
    first = value = likelihood(at, point)
    for _ in range(10):
        around = at - 2, min(at + 2, 14)  # beyond that, the log-gammas cancel to noise
        if around[0] >= around[1]:
            break
        found = minimize_scalar(likelihood, bounds=around, args=(point,), options={"xatol": 1e-7})
        if value - found.fun <= precision:
            return first - min(value, found.fun)
        at = found.x
        point = bracket(replace(problem, parameter=np.exp(at)), point, precision).point
        value = likelihood(at, point)
    return first - value
