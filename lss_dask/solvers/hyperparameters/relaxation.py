"""How much of the variances' change to take from one pass to the next.

Each pass gives new variances, which change the next pass's Hessian. Where a level has few rows,
that iteration may swing or creep. The last two changes then tell what share of a change to take, by
Aitken's rule. A change that leads far from where the pass was made is cut short.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from lss_dask.block import Array
from lss_dask.matrix.linalg import inverted
from lss_dask.solvers.inner.variance_search import within_range
from lss_dask.solvers.inner.working_model import WorkingFit

_PATIENCE = 4  # passes, in which most fits end by themselves
_FAR, _FACTOR = 1.0, 4.0  # a step that moves the margins so far changes no variance by more
_LEAST_SHARE, _MOST_SHARE = 0.2, 3.0


class Relaxation:
    """`has_reversed` says that the last change went against the one before it."""

    def __init__(self) -> None:
        self.has_reversed, self._share, self._calls = False, 1.0, 0
        self._tilt: Array | float = 0.0
        self._change: list[Array] = []

    def __call__(self, fit: WorkingFit, before: Sequence[Array], is_linked: bool) -> WorkingFit:
        """The fit to go on from, now that the covariances `before` have led to `fit`.

        A loss that `is_linked` to its margins by a logarithm or the like is far from quadratic.
        """
        if is_linked and not fit.move <= _FAR:
            self._calls, self._tilt = min(self._calls, _PATIENCE - 1), 0.0
            return _held_back(fit, before or [np.eye(len(root)) for root in fit.roots])
        earlier, self._calls = self._change, self._calls + 1
        pairs = zip(fit.covariances, before or fit.covariances, strict=True)
        self._change = [*(new - old for new, old in pairs), fit.tilt - self._tilt]
        if self._calls > _PATIENCE:
            then, now = _in_errors(fit, earlier), _in_errors(fit, self._change)
            self.has_reversed, turn = bool(then @ now < 0), now - then
            share = -self._share * (then @ turn) / (turn @ turn or np.inf)
            self._share = float(np.clip(share, _LEAST_SHARE, _MOST_SHARE)) if share > 0 else 1.0
            *changes, tilt = ((self._share - 1) * change for change in self._change)
            moved = [_within_half(*own) for own in zip(fit.roots, changes, strict=True)]
            tilt, fit = (
                fit.tilt + tilt,
                WorkingFit(fit.model, within_range(fit.model, moved), fit.dispersion),
            )
            fit.tilt = tilt
        self._tilt = fit.tilt
        return fit


def _held_back(fit: WorkingFit, before: Sequence[Array]) -> WorkingFit:
    """With no tilt, and with variances within a small factor of those `before`."""
    found = []
    for new, old in zip(fit.covariances, before, strict=True):
        ratios, vectors = scipy.linalg.eigh(new, old)
        found.append((old @ vectors * np.clip(ratios, 1 / _FACTOR, _FACTOR)) @ vectors.T @ old)
    model = replace(fit.model, determinant=None)
    return WorkingFit(model, within_range(model, found), fit.dispersion)


def _in_errors(fit: WorkingFit, change: Sequence[Array]) -> Array:
    """A change of the covariances and the tilt, in about their standard errors."""
    found = [change[-1] * np.sqrt(inverted(fit.model.quadratic.tables.diagonal) / fit.dispersion)]
    for term, own, covariance, unit in zip(
        fit.model.terms, change, fit.covariances, fit.model.informations, strict=False
    ):
        root = np.linalg.inv(np.linalg.cholesky(covariance + np.linalg.inv(unit)))
        found.append(
            (root @ own @ root.T).ravel()
            * np.sum(np.ones(term.features.shape[1]) / term.weights / 2) ** 0.5
        )
    return np.concatenate(found)


def _within_half(root: Array, change: Array) -> Array:
    """root root^T plus the change, unless that would halve a variance in some direction."""
    whitened = np.linalg.solve(root, np.linalg.solve(root, change).T)
    return root @ root.T + change * (np.linalg.eigvalsh(whitened)[0] > -0.5)
