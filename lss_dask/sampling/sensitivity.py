"""Bounds on local sensitivity: Theorems 9 and 10 of Raj, Musco and Mackey (2020), corrected.

A row's local sensitivity is the largest w_i f_i(x) / (W F_lambda(x)) over the ball |x - y| <= r,
where F_lambda(x) = F(x) + lambda |x - y|^2. docs/sensitivity-bound.md derives the bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.forms import affine, as_matrix
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.leverage import TallMatrix, squared_lengths, tiles
from lss_dask.sampling.measure import Measure
from lss_dask.tags import tagged


@dataclass(frozen=True, eq=False)
class Terms:
    """Each row's quadratic: value + slope u + curvature u^2 / 2 for a change u of its prediction.

    `curvature` is the loss's own, `exact`, raised where the quadratic would fall below zero. With
    several outputs, `slope` is the slopes' length and curvatures are summed.
    """

    prediction: Array
    value: Array
    slope: Array
    exact: Array
    curvature: Array

    @property
    def shift(self) -> Array:
        """The quadratic is lowest at u = -shift."""
        curved = self.curvature > 0
        return np.divide(self.slope, self.curvature, out=np.zeros(len(curved)), where=curved)


@dataclass(frozen=True, eq=False)
class Expansion:
    """The loss expanded at `coefficients`, of shape (d + 1, K). Called, it gives the rows of C.

    `level` stands in for the curvature of a loss that has none.
    """

    loss: Loss
    coefficients: Array
    level: float | None = None

    def __call__(self, block: Block) -> Block:
        terms = self.terms(block)
        with np.errstate(all="ignore"):
            return Block(block.X, terms.shift, row_weights(block) * terms.curvature)

    @np.errstate(all="ignore")  # the driver looks for overflow
    def terms(self, block: Block, margins: Array | None = None) -> Terms:
        """The rows' quadratics. Known `margins`, which include the offsets, save a product."""
        if margins is None:
            margins = affine(block.X, self.coefficients)
            margins += 0.0 if block.offset is None else block.offset[:, None]
        if block.weight is not None and not block.weight.all():  # absent rows must not overflow
            margins = np.where(block.weight[:, None] == 0, 0.0, margins)
        y = block.target.astype(float, copy=False)
        prediction = margins[:, 0] if margins.shape[1] == 1 else margins
        value, slope = self.loss.value_and_slope(prediction, y)
        exact = self.loss.curvature(prediction, y)
        if prediction.ndim == 2:
            slope, exact = np.linalg.norm(slope, axis=1), exact.sum(axis=1)
        # Near a zero of the loss, its value is mostly rounding and its own curvature will do.
        known = (value > 1e-12) | (exact == 0) & (value > 0)
        floor = self.level or slope * slope / np.where(known, 2 * value, np.inf)
        return Terms(prediction, value, slope, exact, np.maximum(exact, floor))


@dataclass(frozen=True, eq=False)
class Ball:
    """The points within `radius` of the centre in `coordinates`. `lam` is the paper's lambda."""

    coordinates: Coordinates
    radius: float
    lam: float

    @np.errstate(all="ignore")
    def remainders(self, loss: Loss, block: Block, terms: Terms) -> tuple[Array, Array]:
        """For each row, how far the loss can be above and below its quadratic, over |x - y|^2.

        With C_i the Lipschitz constant of the row's Hessian, the first is at most C_i r / 6.
        """
        if self.radius == 0 or loss.traits.quadratic:
            return np.zeros(len(block)), np.zeros(len(block))
        squares = _squared_norms(block, self.coordinates)
        max_change = self.radius * np.sqrt(squares)
        low, high = loss._curvature_range(terms.prediction, block.target, terms.exact, max_change)
        above, below = high - terms.curvature, terms.curvature - np.maximum(low, 0.0)
        return 0.5 * squares * np.maximum(above, 0.0), 0.5 * squares * below


@tagged("sensitivity-totals")
@dataclass(frozen=True, eq=False)
class ExpansionTotals(Additive):
    """Weighted sums over rows. `squares` sums slope^2 / curvature, and `below` the remainders."""

    n_rows: int
    weight: float
    loss: float
    gradient: Array
    squares: float
    below: float

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss + self.squares) and np.isfinite(self.gradient).all())


@dataclass(frozen=True, eq=False)
class TotalsPass:
    """Block function: the totals of an expansion. Without a ball, `below` is 0."""

    expansion: Expansion
    ball: Ball | None = None

    def __call__(self, block: Block, place: Place) -> ExpansionTotals:
        loss, coefficients = self.expansion.loss, self.expansion.coefficients
        found = Measure(loss, coefficients, coefficients.shape[1], extra=self._sums)(block, place)
        squares, below = np.zeros(2) + found.extra
        measured = found.n_rows, found.weight, found.loss[0], found.gradient
        return ExpansionTotals(*measured, squares, below)

    def _sums(self, tile: Block, margins: Array) -> Array:
        terms, weight, below = self.expansion.terms(tile, margins), row_weights(tile), 0.0
        if self.ball:
            below = weight @ self.ball.remainders(self.expansion.loss, tile, terms)[1]
        return np.array([weight @ (terms.slope * terms.shift), below])


@dataclass(frozen=True, eq=False)
class Bounds:
    """Block function: min(1, beta l_i + w_i f_i / (W eta) + the cubic term) for each row.

    `probes` apply to the raw columns. Without a `ball` there is no cubic term (Theorem 9).
    """

    expansion: Expansion
    probes: Array
    beta: float
    eta: float
    weight: float
    ball: Ball | None

    @np.errstate(all="ignore")
    def __call__(self, block: Block, place: Place) -> Array:
        terms, weight = self.expansion.terms(block), row_weights(block)
        leverage = terms.curvature * squared_lengths(Block(block.X, terms.shift), self.probes)
        rest = terms.value / self.eta
        if self.ball:
            above = self.ball.remainders(self.expansion.loss, block, terms)[0]
            rest += above * min(np.square(self.ball.radius) / self.eta, np.divide(1, self.ball.lam))
        bounds = np.fmin(weight * (self.beta * leverage + rest / self.weight), 1.0)
        return np.where(weight > 0, np.maximum(bounds, 0.0), 0.0)


@dataclass(frozen=True, eq=False)
class Centre:
    """The centre of a ball, once a pass has measured the objective there."""

    expansion: Expansion
    coordinates: Coordinates
    penalty: Penalty
    totals: ExpansionTotals

    @property
    def point(self) -> Array:
        return self.coordinates.point(self.expansion.coefficients)

    @property
    def objective(self) -> float:
        return self.totals.loss / self.totals.weight + self.penalty.value(self.point)

    @property
    def gradient(self) -> Array:
        """The gradient of F, or with a lasso term its shortest subgradient."""
        point, penalty = self.point, replace(self.penalty, bounds=None)
        smooth = self.coordinates.gradient(self.totals.gradient) / self.totals.weight
        smooth += penalty.ridge_diagonal * point
        face = penalty.face(point)
        return np.where(face.free, smooth + face.gradient, penalty.prox(smooth, 1.0))

    def ridge(self, ball: Ball) -> Array:
        """The diagonal that joins C^T C: 2 lambda for each coefficient, 2 delta for the gradient.

        Over the ball, the penalty is at least delta + curvature |x - y|^2 / 2.
        """
        ridge = self.penalty.least_ridge
        length = np.linalg.norm(self.point[: -self.penalty.n_outputs])
        if ball.radius <= length / 2:
            curvature, delta = ridge, ridge * length * (length / 2 - ball.radius)
        else:
            curvature, delta = 0.0, ridge / 2 * max(length - ball.radius, 0.0) ** 2
        diagonal = np.append(np.full(self.penalty.n_features, curvature), 0.0) + 2 * ball.lam
        weight = self.totals.weight
        return np.append(weight * diagonal, 2 * weight * delta + self._least_ridge)

    def bounds(
        self, ball: Ball, probes: Array, slack: float = 1.0, least_eta: float = 0.0
    ) -> Bounds:
        """The bounds, from probes of C under `ridge` whose scores may be `slack` times too low."""
        totals = self.totals
        # The quadratics' lowest values, less the most that their sum can exceed the loss by.
        overshoot = totals.below * ball.radius**2 if totals.below else 0.0
        base = (totals.loss - totals.squares / 2 - overshoot) / totals.weight
        base -= self._least_ridge / (2 * totals.weight)
        # eta bounds F_lambda over the ball from below: by convexity, and by the quadratics.
        steepness = float(np.linalg.norm(self.gradient))
        step = min(ball.radius, steepness / (2 * ball.lam)) if ball.lam else ball.radius
        spread = 2 * totals.weight * slack * float(probes[-1] @ probes[-1])
        eta = max(
            self.objective - step * (steepness - ball.lam * step),
            min(base + 1 / spread, self.objective) if spread else 0.0,
            least_eta,
            1e-300,
        )
        beta = slack * max(1.0, 1.0 - float(base) / eta)
        raw = TallMatrix(self.coordinates, self.expansion).to_raw(probes)
        return Bounds(self.expansion, raw, beta, eta, totals.weight, ball)

    @property
    def _least_ridge(self) -> float:
        """Keeps the gradient column from vanishing into the others when a fit can be perfect."""
        return max(1e-12 * self.totals.squares, 1e-200)


def without_gradient(probes: Array) -> Array:
    """The probes of C without its last column, from the Schur complement of Z Z^T."""
    last = probes[-1] / (np.linalg.norm(probes[-1]) or 1.0)
    reduced = probes - np.outer(probes @ last, last)
    reduced[-1] = 0.0
    return reduced


def _squared_norms(block: Block, coordinates: Coordinates) -> Array:
    """|a_i|^2 in the coordinates, with the intercept's 1."""
    centre, factors = coordinates.centre, coordinates.active[:-1] / coordinates.scale**2
    if not block.is_dense:
        X = as_matrix(block.X)
        squares = X.squared().matvec(factors) - X.matvec(2 * centre * factors) + centre**2 @ factors
    else:
        parts = (np.square(tile.X - centre) @ factors for tile in tiles(block, 1))
        squares = np.concatenate([np.empty(0), *parts])
    return np.maximum(squares, 0.0) + coordinates.active[-1]
