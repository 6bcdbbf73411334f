"""One block's expansion sketch: its quadratic approximation, and rows for the remainder."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Features, row_slices, row_weights
from lss_dask.matrix.absent import blanked
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.design import Design
from lss_dask.matrix.forms import affine, median_row
from lss_dask.matrix.gram import dense_gram
from lss_dask.matrix.parts import in_parts, spread
from lss_dask.objective.loss import Loss
from lss_dask.sampling.expansion_point import ExpansionPoint
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import row_derivatives
from lss_dask.sampling.sample import Sample, scale_for_size
from lss_dask.sampling.tangents import Tangents
from lss_dask.sketch.expansion import ExpansionSketch, Kept, QuadraticApproximation
from lss_dask.sketch.gram import complete

# Shares of the sample for: the remainder's slope, leverage, and all rows alike.
_SHARES = (0.75, 0.15, 0.1)
_PATH_SHARES = (0.35, 0.5, 0.15)  # on a path, the rows must supply more of the curvature
_DEVIATIONS = 2.5  # standard deviations of a margin, at which the remainder is judged
_TILE_ROWS = 2**14
_EXACT_RATE = 30.0  # a row of this rate is kept, and left out of the sums that it would swamp
_Sums = tuple[float, Array, Array]  # a value, a gradient and a Hessian


@dataclass(frozen=True, eq=False)
class Expand:
    """Makes sketches that keep about a share `rate` of their rows, and at most `limit` in all.

    A block keeps a larger share, up to `most`, if `demand` times the square of its rows' mean
    remainder score is larger. The remainder's noise is that square over the rows kept.
    """

    rate: float
    limit: int
    loss: str
    folds: Folds | None = None
    for_path: bool = False
    demand: float = 0.0
    most: float = 0.0

    def __call__(
        self, block: Block, point: ExpansionPoint, rng: np.random.Generator
    ) -> ExpansionSketch:
        """The block's sketch. Cost n (d K)^2 for dense rows; a category counts as one column."""
        folds, block = self._folds_of(block), blanked(block)
        encoded = point.labels(block) if point.labels else block
        weight = row_weights(encoded)
        with np.errstate(all="ignore"):
            terms, remainder, variance = _expanded(encoded, point)
            rates = self._rates(terms, weight, remainder, variance, np.ones(len(block)))
        terms[(rates >= _EXACT_RATE) | (weight == 0)] = 0.0
        members = [np.flatnonzero((folds == f) & (weight > 0)) for f in range(self._n_folds)]
        parts = [None] if len(members[0]) == len(block) else members
        centre = median_row(block.X, np.flatnonzero(split_terms(terms)[3][:, 0] > 0))
        sums = [_summed(block.X, rows, _chosen(terms, rows), centre) for rows in parts]
        quadratic = _quadratic(sums, centre, point)
        uniforms = rng.random(len(block))
        kept = np.flatnonzero(uniforms < rates)
        keys = uniforms[kept] / rates[kept]
        piece = Kept(block.take(kept), rates[kept], keys, folds[kept], terms[kept])
        weights = np.bincount(folds, weight, self._n_folds)
        return ExpansionSketch(quadratic, (piece,), weights, self.limit, self.loss).bounded()

    def beside(self, block: Block, tangents: Tangents, point: ExpansionPoint) -> ExpansionSketch:
        """The sketch of a block whose `tangents` are summed. Only the drawn rows cost d^2."""
        drawn, chances, variance = tangents.rows, tangents.chances, tangents.variance
        rows = Block(np.empty((len(block), 0)), block.y, block.weight).take(drawn)
        rows = point.labels(rows) if point.labels else rows
        terms, remainder = np.empty((len(rows), 5), order="F"), np.empty(len(rows))
        weight, margins = row_weights(rows), tangents.margins[:, None]
        with np.errstate(all="ignore"):
            for part in row_slices(len(rows), _TILE_ROWS):
                found = _terms(point.loss, margins[part], rows.take(part), variance[part])
                terms[part], remainder[part] = found
            rates = self._rates(terms, weight, remainder, variance, 1 / chances)
        wanted = np.minimum(rates, 1.0) @ (1 / chances)
        for _ in range(2):  # only drawn rows can be kept, so others make up for those that are not
            found = np.minimum(rates / chances, 1.0).sum()
            rates = np.where(rates < chances, rates * np.clip(wanted / (found or 1.0), 1, 4), rates)
        rates = np.where(chances < 1, np.minimum(rates, chances), rates)
        terms[rates >= _EXACT_RATE] = 0.0
        kept = np.flatnonzero(tangents.uniforms < rates)
        keys, folds = tangents.uniforms[kept] / rates[kept], np.zeros(len(kept), np.int8)
        is_whole = len(drawn) == len(block) and chances.min() == 1  # every row gave its curvature
        own = None if is_whole else chances[kept]
        piece = Kept(block.take(drawn[kept]), rates[kept], keys, folds, terms[kept], own)
        split_terms(terms)[3][:, 0] /= chances
        numbers = None if len(drawn) == len(block) else drawn
        value, gradient, hessian = _summed(block.X, numbers, terms, tangents.centre)
        sums = value + tangents.value, gradient + tangents.gradient, hessian
        quadratic = _quadratic([sums], tangents.centre, point)
        weights = np.array([weight @ (1 / chances)])
        return ExpansionSketch(quadratic, (piece,), weights, self.limit, self.loss).bounded()

    def plain(self, block: Block, sample: Sample) -> ExpansionSketch:
        """A sketch with no quadratic, from a sample that was drawn for another purpose."""
        # Certain rows are to stay so when sketches are thinned. If all the rows of small blocks
        # did, each thinning would wipe out whatever an earlier one had left.
        rows, is_certain = Block.stack(sample.pieces), sample.rates >= 1
        boost = np.where(is_certain & (2 * is_certain.sum() < len(rows)), _EXACT_RATE, 1.0)
        piece = Kept(rows, sample.rates * boost, sample.keys / boost, self._folds_of(rows))
        if rows.weight is not None and not rows.weight.all():
            piece = piece.take(np.flatnonzero(rows.weight > 0))
        weights = np.bincount(self._folds_of(block), row_weights(block), self._n_folds)
        return ExpansionSketch(None, (piece,), weights, self.limit, self.loss).bounded()

    def _rates(
        self,
        terms: Array,
        weight: Array,
        remainder: Array,
        variance: Array,
        multiplicity: Array,
    ) -> Array:
        """Rates in which each kind of score gets its share of the rows, however skewed it is.

        Each of these rows stands for `multiplicity` rows of the block.
        """
        scores = [weight * remainder * np.sqrt(variance), weight * variance, weight]
        overflows = ~np.isfinite(terms.sum(axis=1) + scores[0] + scores[1])
        is_usable, rates = (weight > 0) & ~overflows, np.zeros(len(weight))
        n_rows = float(multiplicity @ is_usable)
        mean_score = multiplicity @ np.where(is_usable, scores[0], 0.0) / max(n_rows, 1.0)
        rate = max(np.fmin(self.demand * mean_score**2, self.most), self.rate)
        for share, score in zip(_PATH_SHARES if self.for_path else _SHARES, scores, strict=True):
            if (part := np.where(is_usable, score, 0.0)).any():
                part /= part.max()
                own = min(rate * n_rows * share, 0.9 * (multiplicity @ (part > 0)))
                rates += scale_for_size(part, multiplicity, own) * part
        rates = np.minimum(rates, 1e12) + (rate >= 1)
        rates[overflows] = _EXACT_RATE
        return rates * (weight > 0)

    @property
    def _n_folds(self) -> int:
        return len(self.folds) if self.folds else 1

    def _folds_of(self, block: Block) -> Array:
        return self.folds.of(block) if self.folds else np.zeros(len(block), np.int8)


def kept_sample(sketch: ExpansionSketch) -> Sample:
    """The sketch's rows as a plain sample. They are not copied."""
    pieces = [piece for piece in sketch.pieces if len(piece.rows)] or sketch.pieces[:1]
    rates, keys = map(np.concatenate, zip(*((p.rates, p.keys) for p in pieces), strict=True))
    return Sample(tuple(complete(piece.rows) for piece in pieces), rates, keys, sketch.limit)


def width_of(loss: Loss) -> float:
    """The loss's smoothing width or Huber's delta, which a solver may have chosen; else 0."""
    return float(loss._smoothing or getattr(loss, "delta", 0.0))


def split_terms(terms: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The value (m,), and the margins, slopes, D and C, each (m, K), of `Kept.terms`."""
    margins, slope, diagonal, coupling = np.split(terms[:, 1:], 4, axis=1)
    return terms[:, 0], margins, slope, diagonal, coupling


def hessian_times(diagonal: Array, coupling: Array, change: Array) -> Array:
    """Each row's Hessian times its change of margins."""
    if change.shape[1] == 1:
        return diagonal * change
    return diagonal * change - coupling * np.einsum("ik,ik->i", coupling, change)[:, None]


def _expanded(block: Block, point: ExpansionPoint) -> tuple[Array, Array, Array]:
    """The results of `_terms` and each margin's variance, in tiles that stay in cache."""
    n, K = len(block), point.coefficients.shape[1]
    vectors = np.hstack([point.coefficients, point.probes])
    terms, remainder, variance = np.empty((n, 1 + 4 * K), order="F"), np.empty(n), np.empty(n)

    def fill(rows: slice) -> None:
        part = block.take(rows)
        products = affine(part.X, vectors)
        margins = products[:, :K] + (0.0 if part.offset is None else part.offset[:, None])
        variance[rows] = np.einsum("ij,ij->i", products[:, K:], products[:, K:])
        terms[rows], remainder[rows] = _terms(point.loss, margins, part, variance[rows])

    spread(fill, row_slices(n, _TILE_ROWS))
    return terms, remainder, variance


def _terms(loss: Loss, margins: Array, rows: Block, variance: Array) -> tuple[Array, Array]:
    """Each row's weighted quadratic, and how far its slope is off at a likely change of margin."""
    y, (n, K) = rows.target.astype(float, copy=False), margins.shape
    value, slope, curvature = row_derivatives(loss, margins, y, K, True)
    assert curvature is not None
    diagonal, coupling = loss._hessian_terms(margins, curvature, np.ones((n, 1)))
    coupling = np.zeros((n, K)) if coupling is None else coupling
    remainder = np.zeros(n)

    def remainder_at(chosen: Any, deviations: float) -> Array:
        toward = 1.0 if K == 1 else 2.0 * (y[chosen, None] == np.arange(K)) - 1.0
        step = deviations * np.sqrt(variance[chosen])[:, None] * toward
        linear = hessian_times(diagonal[chosen], coupling[chosen], step)
        ahead, behind = (
            row_derivatives(loss, margins[chosen] + change, y[chosen], K, False)[1] - slope[chosen]
            for change in (step, -step)
        )
        found = (np.abs(ahead - linear) + np.abs(behind + linear)).sum(axis=1)
        return np.where(found <= 1e-12 * np.abs(slope[chosen]).sum(axis=1), 0.0, found)

    if not loss.traits.quadratic:
        remainder = remainder_at(slice(None), _DEVIATIONS)
        if len(short := np.flatnonzero(remainder == 0)):  # a kink may lie farther out
            remainder[short] = remainder_at(short, 2.5 * _DEVIATIONS) / 50
    w = row_weights(rows)[:, None]
    columns = [w * value, margins, w * slope, w * diagonal, np.sqrt(w) * coupling]
    return np.concatenate(columns, axis=1, out=np.empty((n, 1 + 4 * K), order="F")), remainder


def _chosen(terms: Array, rows: Array | None) -> Array:
    return terms if rows is None else terms[rows]


def _summed(X: Features, rows: Array | None, terms: Array, centre: Array) -> _Sums:
    """The quadratics summed over the `rows` that `terms` are of. None stands for all rows."""
    value, _, slope, diagonal, _ = split_terms(terms)
    if slope.shape[1] == 1 and isinstance(X, np.ndarray):
        hessian, gradient = dense_gram(X, diagonal[:, 0], centre, slope[:, 0], rows)
    else:
        hessian, gradient = _tiled_sums(X if rows is None else X[rows], terms, centre)
    return value.sum(), gradient, hessian


def _quadratic(sums: list[_Sums], centre: Array, point: ExpansionPoint) -> QuadraticApproximation:
    values, gradients, hessians = map(np.array, zip(*sums, strict=True))
    figures = centre, point.coefficients, point.classes, width_of(point.loss)
    return QuadraticApproximation(values, gradients, hessians, *figures)


def _tiled_sums(X: Features, terms: Array, centre: Array) -> tuple[Array, Array]:
    """The quadratics' Hessian and gradient. Tiles are long enough to be worth adding a Hessian."""
    _, _, slope, diagonal, coupling = split_terms(terms)
    (n, d), K = X.shape, slope.shape[1]
    coordinates, side = Coordinates(centre, np.ones(d), np.ones(d + 1, bool), K), (d + 1) * K
    size = max(_TILE_ROWS, side**2)

    def sums_of(part: slice) -> tuple[Array, Array]:
        hessian, gradient = np.zeros((side, side)), np.zeros(side)
        for start in range(part.start, part.stop, size):
            design = Design(X[(rows := slice(start, min(start + size, part.stop)))], coordinates)
            hessian += design.hessian(
                diagonal[rows], coupling[rows] if coupling[rows].any() else None
            )
            gradient += design.gradient(slope[rows])
        return hessian, gradient

    hessians, gradients = zip(*in_parts(sums_of, n, size), strict=True)
    return reduce(iadd, hessians), reduce(iadd, gradients)
