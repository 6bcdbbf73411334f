"""The objective as an expansion sketch estimates it."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lss_dask.block import Array
from lss_dask.sampling.remainder import hessian_times, kept_sample, split_terms
from lss_dask.sketch.expansion import ExpansionSketch, stacked
from lss_dask.solvers.inner.rows import Rows, sample_rows
from lss_dask.solvers.problem import Problem

_LIKELY, _FEWEST_USED = 0.5, 50


@dataclass(frozen=True, eq=False)
class Quadratic:
    """value + gradient.t + t.matrix t / 2, with t = point - anchor."""

    anchor: Array
    value: float
    gradient: Array
    matrix: Array

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Its value and gradient."""
        step = point - self.anchor
        pushed = self.matrix @ step
        return self.value + float((self.gradient + 0.5 * pushed) @ step), self.gradient + pushed


class Surrogate:
    """The kept rows' objective, plus the sum of all quadratics less the kept rows' own.

    `sketch` must be of the problem's classes, or have no quadratics. Its `rows` may be given.

    In a `trimmed` one, no kept row stands for others, so it is convex however few they are. Only
    the rows that were likely to be kept replace their own quadratics, which spares most of the
    work. The remainders that it leaves out are a bias, which the gap includes.
    """

    def __init__(
        self,
        problem: Problem,
        sketch: ExpansionSketch,
        rows: Rows | None = None,
        trimmed: bool = False,
    ) -> None:
        self.problem, kept = problem, stacked(sketch.pieces, with_features=False)
        self.probabilities, self.folds = np.minimum(kept.rates, 1.0), kept.folds
        self.chances = kept.chances
        sample = kept_sample(sketch)
        self.rows = rows or sample_rows(problem, sample, problem.weight, encode=True)
        self.nbytes, self._pieces = sample.__sizeof__(), sample.pieces
        self.shares = sketch.weights / sketch.weights.sum()
        size, scale = problem.coordinates.size, 1 / (self.probabilities * problem.weight)
        terms = np.zeros((len(self.rows), 1 + 4 * problem.n_outputs))
        value, self.margins, slope, diagonal, coupling = split_terms(
            terms if kept.terms is None else kept.terms
        )
        self.terms = (
            value * scale,
            slope * scale[:, None],
            diagonal * scale[:, None],
            coupling * np.sqrt(scale)[:, None],
        )
        nothing = Quadratic(np.zeros(size), 0.0, np.zeros(size), np.zeros((size, size)))
        self.corrections, self.travel = [nothing] * len(self.shares), 0.0
        self.summed: Array | None = None  # the quadratics' Hessian, if there is one fold
        # The kept rows that the objective has, and the share of each one's weight that it has.
        self.used: Array | slice = slice(None)
        self.is_trimmed, self.has_quadratic = trimmed, sketch.quadratic is not None
        self.used_rows, self.used_shares = self.rows, np.ones(len(self.rows))
        if trimmed and sketch.quadratic is not None and len(self.rows) > _FEWEST_USED:
            shares = self.probabilities / (1.0 if self.chances is None else self.chances)
            shares[~(value.astype(bool) | slope.any(axis=1))] = 1.0  # these have no quadratic
            least = min(_LIKELY, np.partition(shares, -_FEWEST_USED)[-_FEWEST_USED])
            self.used_shares = shares * (shares >= least)
            if np.count_nonzero(self.used_shares) < 0.75 * len(shares):  # or a copy would not pay
                self.used = np.flatnonzero(self.used_shares)
                self.used_rows = self.rows.take(self.used)
        if sketch.quadratic is not None:
            self._subtract_kept(sketch)

    @cached_property
    def outliers(self) -> Array:
        """The numbers of the kept rows that have an outlying value."""
        found, first = [np.zeros(0, int)], 0
        for piece in self._pieces:
            if robust := self.problem.robust_scale:
                found.append(first + robust.outliers_in(piece.X))
            first += len(piece)
        return np.concatenate(found)

    def over(self, folds: Array | None = None) -> FoldObjective:
        """The mean over the folds of a mask, or over all."""
        return FoldObjective(self, np.ones(len(self.shares), bool) if folds is None else folds)

    def quadratics_at(
        self, prediction: Array, rows: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Some kept rows' weighted values and slopes by their quadratics."""
        value, slope, diagonal, coupling, margins = (t[rows] for t in (*self.terms, self.margins))
        # A row without a quadratic may have any margin.
        change = np.where(
            slope.any(axis=1, keepdims=True) | (diagonal != 0), prediction - margins, 0.0
        )
        pushed = hessian_times(diagonal, coupling, change)
        return value + np.einsum("ik,ik->i", slope + 0.5 * pushed, change), slope + pushed

    def _subtract_kept(self, sketch: ExpansionSketch) -> None:
        problem, design, sums = self.problem, self.used_rows.design, sketch.quadratic
        assert sums is not None
        coordinates, K = problem.coordinates, problem.n_outputs
        anchor = coordinates.point(sums.anchor)
        sums = sums.at(coordinates.coefficients(anchor)).centred(coordinates.centre)
        unit = np.repeat(coordinates.active / np.append(coordinates.scale, 1.0), K)
        values, slopes = self.quadratics_at(self.used_rows.predict(anchor), self.used)
        diagonal, coupling = (term[self.used] for term in self.terms[2:])
        self.travel, self.corrections = sums.travel / problem.weight, []
        for fold in range(len(self.shares)):
            mine = ((self.folds == fold) * self.used_shares)[self.used, None]
            own = design.hessian(diagonal * mine, coupling * mine**0.5 if coupling.any() else None)
            whole = sums.hessian[fold] * (unit / problem.weight) * unit[:, None]
            self.summed = whole if len(self.shares) == 1 else None
            self.corrections.append(
                Quadratic(
                    anchor,
                    float(sums.value[fold] / problem.weight - values @ mine[:, 0]),
                    unit * sums.gradient[fold] / problem.weight - design.gradient(slopes * mine),
                    whole - own,
                )
            )


class FoldObjective:
    """The surrogate's mean loss over some folds.

    It is exact where the kept rows' predictions are `origin`, and their remainders are `exact_at`.
    """

    def __init__(self, surrogate: Surrogate, folds: Array) -> None:
        self.surrogate, self.problem = surrogate, surrogate.problem
        share = float(surrogate.shares[folds].sum()) or 1.0
        self.scale = folds[surrogate.folds] / share
        self.sample = surrogate.rows.weighted(surrogate.rows.weight * self.scale)
        self.rows = surrogate.used_rows.weighted(
            (self.sample.weight * surrogate.used_shares)[surrogate.used]
        )
        parts = [part for part, wanted in zip(surrogate.corrections, folds, strict=True) if wanted]
        self.correction = Quadratic(
            parts[0].anchor,
            sum(part.value for part in parts) / share,
            np.sum([part.gradient for part in parts], axis=0) / share,
            np.sum([part.matrix for part in parts], axis=0) / share,
        )
        self.origin = surrogate.margins
        self.exact_at: tuple[Array | float, Array | float] = (0.0, 0.0)

    def mean_loss(self, point: Array) -> float:
        return self.rows.mean_loss(self.problem.loss, point) + self.correction(point)[0]

    def matched(self, point: Array, loss: float, gradient: Array) -> FoldObjective:
        """Corrected to the mean loss and the gradient that a pass measured at `point`."""
        prediction, matched = self.sample.predict(point), copy.copy(self)
        own, slope = self.rows.loss_and_slope(self.problem.loss, prediction[self.surrogate.used])
        matched.correction = Quadratic(
            point, loss - own, gradient - self.rows.design.gradient(slope), self.correction.matrix
        )
        matched.origin, matched.exact_at = prediction, self.remainders(prediction)
        return matched

    def refined(
        self, point: Array, known: tuple[Array, Array], value: float, gradient: Array
    ) -> FoldObjective:
        """For a part of the remainders whose sum a pass measured at `point`.

        `known` has its weighted values and slopes in the kept rows, which miss `value` and
        `gradient` of that sum.
        """
        refined, own = copy.copy(self), self.correction(point)
        refined.correction = Quadratic(
            point, own[0] + value, own[1] + gradient, self.correction.matrix
        )
        refined.exact_at = known
        return refined

    def remainders(self, prediction: Array) -> tuple[Array, Array]:
        """The weighted values and slopes that the kept rows' quadratics miss."""
        rows, loss = self.sample, self.problem.loss
        value, slope, _ = rows.derivatives(loss, prediction)
        values, slopes = self.surrogate.quadratics_at(prediction)
        scale = self.scale
        if loss.traits.quadratic:  # so that rounding is not taken for noise
            scale = scale * ~self.surrogate.terms[2].any(axis=1)
        weight = self.surrogate.rows.weight
        values, slopes = weight * value[:, 0] - values, weight[:, None] * slope - slopes
        return np.where(scale > 0, scale * values, 0), np.where(
            scale[:, None] > 0, scale[:, None] * slopes, 0
        )
