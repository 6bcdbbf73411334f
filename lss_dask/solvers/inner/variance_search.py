"""Fisher scoring for the variances of a working model. Nothing here reads a row.

Each step minimises a quadratic in the covariances themselves, over those that are positive
semidefinite. So a variance of 0, or a correlation of 1, is reached like any other answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.solvers.inner.working_model import WorkingFit, WorkingModel

# The range of a variance times its term's information. The least stands for 0.
LEAST, MOST = 1e-7, 1e11
_LEAST_BESIDE = 1e-5
_MOST_STEPS = 60
_KEPT, _SLIGHT = 0.05, 0.5  # a step keeps this share of a variance, unless its edf is so slight
_NIL = 1e-3  # at a smaller gain, a variance that keeps falling is followed to 0
_SHORT = 0.3  # of a variance
_MEMORY, _NEAR = 4, 1.0  # so many steps correct the information, if within this squared error
_LEAST_CURVATURE = 0.2


class _Visit(NamedTuple):
    """What is kept of an earlier `WorkingFit`, whose factorisations are large."""

    covariances: Sequence[Array]
    roots: Sequence[Array]
    slopes: Sequence[Array]


@dataclass(frozen=True, eq=False)
class Search:
    """The last `fit`. The criterion could fall by `first` at the start, and `left` at the end."""

    fit: WorkingFit
    first: float
    left: float


def search(
    model: WorkingModel, start: WorkingFit, tolerance: float, share: float, trusted: float
) -> Search:
    """Step until the gain is under `tolerance`, or under `share` of the first one.

    If that is under `trusted`, a short step ends the search with no look at its gradient.
    """
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            return _descent(model, start, tolerance, share, trusted)
    except (np.linalg.LinAlgError, FloatingPointError):  # of a quadratic far from the minimum
        return Search(start, np.inf, np.inf)


def _descent(
    model: WorkingModel, start: WorkingFit, tolerance: float, share: float, trusted: float
) -> Search:
    fit, first, visits = start, None, list[_Visit]()
    for _ in range(_MOST_STEPS):
        visits = [*visits[-_MEMORY:], _Visit(fit.covariances, fit.roots, fit.slopes)]
        target, gain = _scoring_step(fit, visits)
        first, last = gain if first is None else first, visits[-1]
        pairs = zip(_sizes(model, target), sizes_of(fit), strict=True)
        is_vanishing = gain <= min(tolerance, _NIL) and any(
            (new < 0.5 * old).any() for new, old in pairs
        )
        if gain <= max(tolerance, share * first) and not is_vanishing:
            break
        step = _change(last.roots, last.covariances, target)
        fit = WorkingFit(model, target, fit.dispersion)
        if first < trusted and np.abs(step).max() < _SHORT:
            break
        before, after = (_gradient(last.roots, at) @ step for at in (last, fit))
        if after > -0.5 * before > 0:  # it went well past the minimum along its line
            part = max(before / (before - after), 0.1)
            between = [a + part * (b - a) for a, b in zip(last.covariances, target, strict=True)]
            fit = WorkingFit(model, between, fit.dispersion)
    assert first is not None
    return Search(fit, first, gain)


def within_range(model: WorkingModel, covariances: Sequence[Array]) -> list[Array]:
    """The nearest covariances whose eigenvalues, in the terms' units, are from LEAST to MOST."""
    found = []
    for covariance, information in zip(covariances, model.informations, strict=True):
        unit = np.linalg.cholesky(information)
        values, vectors = np.linalg.eigh(unit.T @ covariance @ unit)
        back = np.linalg.solve(unit.T, vectors)
        found.append((back * np.clip(values, least_size(values), MOST)) @ back.T)
    return found


def least_size(sizes: Array) -> float:
    """The eigenvalue that stands for 0. Beside a large one, rounding would spoil a smaller."""
    return max(LEAST, _LEAST_BESIDE * max(sizes[-1], 0.0) ** 0.5 * (len(sizes) > 1))


def _sizes(model: WorkingModel, covariances: Sequence[Array]) -> list[Array]:
    units = map(np.linalg.cholesky, model.informations)
    return [np.linalg.eigvalsh(u.T @ c @ u) for u, c in zip(units, covariances, strict=True)]


def sizes_of(fit: WorkingFit) -> list[Array]:
    """The eigenvalues of each covariance in its term's unit, the least first."""
    return _sizes(fit.model, fit.covariances)


def _scoring_step(fit: WorkingFit, visits: Sequence[_Visit]) -> tuple[list[Array], float]:
    """The next covariances, and by how much they should lower the criterion."""
    gradient, matrix = _gradient(fit.roots, fit), _definite(fit.information)
    for start, end in pairwise(visits):  # BFGS's updates, from the steps that were made nearby
        apart = _change(fit.roots, start.covariances, fit.covariances)
        step = _change(fit.roots, start.covariances, end.covariances)
        turn, image = _gradient(fit.roots, end) - _gradient(fit.roots, start), matrix @ step
        if apart @ matrix @ apart < _NEAR and step @ image > 0:
            # Powell's damping, since the criterion need not be convex.
            lack = max(_LEAST_CURVATURE * step @ image - step @ turn, 0.0)
            turn += lack / (step @ (image - turn) if lack else 1.0) * (image - turn)
            matrix += np.outer(turn, turn) / (step @ turn) - np.outer(image, image) / (step @ image)
    sides = [len(root) for root in fit.roots]
    basis, slacks = _basis(sides), []
    for root, trace, unit, sizes in zip(
        fit.roots, fit.traces, fit.model.informations, sizes_of(fit), strict=True
    ):
        least = 0.999 * min(least_size(sizes), sizes[0]) * np.linalg.inv(root.T @ unit @ root)
        slacks.append((1 - _KEPT * (np.trace(trace) > _SLIGHT)) * (np.eye(len(root)) - least))
    step = _semidefinite_minimum(gradient, matrix, basis, block_diag(*slacks))
    whole, root = np.tensordot(step, basis, 1) + np.eye(sum(sides)), block_diag(*fit.roots)
    whole, ends = root @ whole @ root.T, np.cumsum(sides)
    blocks = [whole[end - q : end, end - q : end] for end, q in zip(ends, sides, strict=True)]
    target = within_range(fit.model, blocks)
    step = _change(fit.roots, fit.covariances, target)
    return target, abs(float(step @ (gradient + 0.5 * matrix @ step)))


def _gradient(roots: Sequence[Array], at: _Visit | WorkingFit) -> Array:
    """By the lower triangle of each E, where a covariance is root (I + E) root^T."""
    found = []
    for root, other, slope in zip(roots, at.roots, at.slopes, strict=True):
        turn = np.linalg.solve(other, root)
        slope = turn.T @ slope @ turn
        found.append((2 * slope - np.diag(np.diagonal(slope)))[np.tri(len(root), dtype=bool)])
    return np.concatenate(found)


def _change(roots: Sequence[Array], start: Sequence[Array], end: Sequence[Array]) -> Array:
    """The move between two sets of covariances, in the same coordinates."""
    found = []
    for root, a, b in zip(map(np.linalg.inv, roots), start, end, strict=True):
        found.append((root @ (b - a) @ root.T)[np.tri(len(root), dtype=bool)])
    return np.concatenate(found)


def _basis(sides: Sequence[int]) -> Array:
    """For each parameter, the block-diagonal matrix that it multiplies."""
    rows, columns = np.nonzero(block_diag(*(np.tri(side) for side in sides)))
    basis, count = np.zeros((len(rows), sum(sides), sum(sides))), np.arange(len(rows))
    basis[count, rows, columns] = basis[count, columns, rows] = 1.0
    return basis


def _definite(matrix: Array) -> Array:
    unit = np.sqrt(positive(np.abs(np.diagonal(matrix))))
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    return (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T * np.outer(unit, unit)


def _semidefinite_minimum(gradient: Array, matrix: Array, basis: Array, slack: Array) -> Array:
    """The x that minimises gradient.x + x.matrix x / 2, with slack + x.basis semidefinite.

    It follows the central path of a logarithmic barrier, by damped Newton steps.
    """
    x = -np.linalg.solve(matrix, gradient)
    if np.linalg.eigvalsh(slack + np.tensordot(x, basis, 1))[0] >= 0:
        return x
    x, barrier = np.zeros(len(x)), np.abs(gradient).max()
    for _ in range(200):
        turned = np.linalg.solve(slack + np.tensordot(x, basis, 1), basis)
        slope = gradient + matrix @ x - barrier * np.einsum("aii->a", turned)
        step = -np.linalg.solve(matrix + barrier * np.einsum("aij,bji->ab", turned, turned), slope)
        reach = -np.linalg.eigvals(np.tensordot(step, turned, 1)).real.min()
        x += step * min(1.0, 0.9 / max(reach, 1e-300))
        if -slope @ step < barrier:
            if barrier < 1e-11 * max(np.abs(gradient).max(), 1.0):
                break
            barrier /= 10
    return x
