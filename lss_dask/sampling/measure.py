"""The fused pass: loss, gradient and a new sample from one read of each block."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place, row_slices
from lss_dask.matrix import kernels
from lss_dask.matrix.absent import has_absent_rows, present
from lss_dask.matrix.forms import affine, affine_transpose, as_matrix
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import Logistic
from lss_dask.sampling.holdout import HoldOut
from lss_dask.sampling.rates import Scorer
from lss_dask.sampling.sample import Sample
from lss_dask.tags import tagged

# A tile is read twice, the second time from cache. Smaller tiles would add Python's overhead.
_TILE_BYTES = 2**22
_TILE_VALUES = 2**15
_SWEEP_ROWS = 2**16


@tagged("measurement")
@dataclass(frozen=True, eq=False)
class Measurement(Additive):
    """Weighted sums over rows, at L models of K outputs each, in the user's units."""

    n_rows: int
    weight: float
    loss: Array  # (L,)
    gradient: Array  # (d + 1, L K)
    smoothing: Array  # (2, L): the sums of `Loss._smoothing_terms`
    curvature_sums: Array | None = None  # (d + 1, L K): sum_i h_i [a_i, 1]
    curvature_squares: Array | None = None  # (d, L K): sum_i h_i a_i^2
    sample: Sample | None = None
    held_out: Array | None = None  # (L + 1,): the held-out rows' losses, then their weight
    extra: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Measure:
    """Block function: a `Measurement` at `coefficients`, which are L models of shape (d + 1, K).

    Cost: two products with the block, one of them from cache. `scorer` widens the first by its
    probes, and `diagonal` adds two more.
    """

    loss: Loss
    coefficients: Array
    n_outputs: int = 1
    scorer: Scorer | None = None
    diagonal: bool = False
    hold_out: HoldOut | None = None
    labels: EncodeLabels | None = None  # for a pass in which other functions need raw labels
    extra: Callable[[Block, Array], Array] | None = None  # more sums, of rows and their margins

    def __call__(self, block: Block, place: Place) -> Measurement:
        if self.labels:
            block = self.labels(block)
        if self.hold_out:
            block, held = self.hold_out.split(block)
            plain = replace(self, hold_out=None, labels=None)
            aside = replace(plain, scorer=None, diagonal=False)(held, place)
            losses = np.append(aside.loss - aside.smoothing[0], aside.weight)
            return replace(plain(block, place), held_out=losses)
        sweep = self._swept(block)
        # Rows of weight 0 add either 0 or NaN, so copying the others is rarely needed.
        if not sweep.is_finite and has_absent_rows(block):
            sweep = self._swept(present(block, place)[0])
        return replace(sweep.result(place), n_rows=len(block))

    def _swept(self, block: Block) -> _Sweep:
        sweep = _Sweep(self, block)
        with np.errstate(all="ignore"):  # a long step may overflow; the driver then rejects it
            many_probes = self.scorer and self.scorer.probes.shape[1] != kernels.PROBES
            by_rows = block.is_dense and block.X.size and not kernels.has_long_columns(block.X)
            plain_sums = not (self.diagonal or self.extra or self.coefficients.shape[1] > 1)
            if many_probes or not (plain_sums and by_rows):
                sweep.run_general()
            else:
                sweep.run_compiled()
        return sweep


def row_derivatives(
    loss: Loss, prediction: Array, y: Array, n_outputs: int, with_curvature: bool
) -> tuple[Array, Array, Array | None]:
    """Values (n, L), slopes and curvatures (n, L K), for predictions of shape (n, L K)."""
    n, n_models = len(prediction), prediction.shape[1] // n_outputs
    flat = prediction.reshape(-1) if n_outputs == 1 else prediction.reshape(-1, n_outputs)
    y = np.repeat(y, n_models) if n_models > 1 else y
    value, slope = loss.value_and_slope(flat, y)
    curvature = loss.curvature(flat, y).reshape(prediction.shape) if with_curvature else None
    return value.reshape(n, n_models), slope.reshape(prediction.shape), curvature


def pearson_terms(loss: Loss, margins: Array, y: Array) -> tuple[Array, Array, Array]:
    """Each row's loss, and its parts of the two sums whose ratio estimates the dispersion.

    For a likelihood they are the squared Pearson residual and 1. For any other loss they are f'^2
    and f'', as in Huber's formula for an M-estimate's errors.
    """
    value, slope, curvature = row_derivatives(loss, margins, y, margins.shape[1], True)
    assert curvature is not None
    if not loss.traits.likelihood:
        return value[:, 0], np.square(slope).sum(axis=1), curvature.sum(axis=1)
    if (information := loss._expected_curvature(margins)) is None:
        information = loss._hessian_terms(margins, curvature, np.ones(1))[0]
    return value[:, 0], (slope**2 / np.maximum(information, 1e-300)).sum(axis=1), np.ones(len(y))


def borrowed_curvature(value: Array, slope: Array, curvature: Array) -> Array:
    """What a loss's curvature lacks of the parabola that has its value and slope, and touches 0.

    Where a loss is straight, as in Huber's tails, adding a share of this keeps a step finite.
    """
    parabola = slope * slope / np.where(value > 1e-12 * np.abs(slope), 2.0 * value, np.inf)
    return np.maximum(parabola - curvature, 0.0)


class _Sweep:
    """The running sums of one block."""

    def __init__(self, request: Measure, block: Block) -> None:
        self.request, self.block = request, block
        self.vectors, shape = request.coefficients, request.coefficients.shape
        if request.scorer:
            self.vectors = np.hstack([self.vectors, request.scorer.probes])
        self.loss = np.zeros(shape[1] // request.n_outputs)
        self.smoothing = np.zeros((2, len(self.loss)))
        self.gradient = np.zeros(shape)
        self.sums = np.zeros(shape) if request.diagonal else None
        self.squares = np.zeros((shape[0] - 1, shape[1])) if request.diagonal else None
        self.extra: Array | float = 0.0
        self.rates = np.empty(len(block) if request.scorer else 0)

    @property
    def is_finite(self) -> bool:
        totals = self.loss, self.smoothing, self.gradient, self.sums, self.squares, self.extra
        return all(total is None or np.isfinite(total).all() for total in totals)

    def run_compiled(self) -> None:
        """Sum one model's terms over row-major dense rows, with the compiled kernels."""
        X, scorer, coefficients = self.block.X, self.request.scorer, self.request.coefficients
        x = np.array(coefficients[:, 0])
        vectors = np.array(self.vectors, order="C")
        size = min(max(_TILE_BYTES // (8 * X.shape[1]), 256), _TILE_VALUES)
        if type(self.request.loss) is Logistic:
            self._run_logistic(x, vectors, _SWEEP_ROWS if kernels.is_readable(X) else size)
            return
        gradient, behind, slope = self.gradient[:, 0], kernels.readable(X[:0]), np.empty(0)
        for rows in row_slices(len(X), size):
            tile = kernels.readable(X[rows])
            prediction, q = np.empty(len(tile)), np.empty(len(tile))
            if scorer:
                kernels.probe_and_accumulate(tile, vectors, prediction, q, behind, slope, gradient)
            else:
                kernels.predict_and_accumulate(tile, x, prediction, behind, slope, gradient)
            slopes = self._add_rows(rows, prediction[:, None], q)[0]
            behind, slope = tile, np.ascontiguousarray(slopes.ravel(), float)
        kernels.predict_and_accumulate(behind[:0], x, np.empty(0), behind, slope, gradient)

    def _run_logistic(self, x: Array, vectors: Array, size: int) -> None:
        scorer = self.request.scorer
        for rows in row_slices(len(self.block), size):
            part = self.block.take(rows)
            slope, q = np.empty(len(part)), np.empty(len(part) if scorer else 0)
            arrays = map(kernels.readable, (part.X, *part.vectors))
            self.loss += kernels.logistic_sweep(*arrays, x, vectors, self.gradient[:, 0], slope, q)
            if scorer:
                miss = np.abs(slope[:, None])  # the probability of the other class
                self.rates[rows] = scorer.rates(miss, miss * (1 - miss), q, part.weight)

    def run_general(self) -> None:
        """Sum any number of models and outputs over any form of X, with matrix products."""
        X, scorer, coefficients = self.block.X, self.request.scorer, self.request.coefficients
        width = coefficients.shape[1]
        if self.block.is_sparse:  # each tile's product allocates d values, so tiles are large
            size = max(2**20 // width, 1)
        elif not self.block.is_dense:
            size = max(_TILE_VALUES // len(self.loss), min(X.shape[1], 2**20 // width), 256)
        else:
            size = max(
                min(_TILE_BYTES // max(8 * X.shape[1], 1), _TILE_VALUES // len(self.loss)), 256
            )
        for rows in row_slices(len(self.block), size):
            tile = (X if size >= len(self.block) else X[rows]).astype(float, copy=False)
            products, q = affine(tile, self.vectors), None
            if scorer:
                q = np.einsum("ij,ij->i", products[:, width:], products[:, width:])
            slope, curvature = self._add_rows(rows, np.ascontiguousarray(products[:, :width]), q)
            self.gradient[:-1] += as_matrix(tile).transpose_matvec(slope)
            if self.sums is not None and curvature is not None:
                self.sums += affine_transpose(tile, curvature)
                self.squares += as_matrix(tile).squared().transpose_matvec(curvature)

    def _add_rows(
        self, rows: slice, prediction: Array, q: Array | None
    ) -> tuple[Array, Array | None]:
        """Sum the rows' losses and note their rates. Returns weighted slopes and curvatures."""
        request, loss = self.request, self.request.loss
        y = self.block.target[rows].astype(float, copy=False)
        weight, offset = (None if v is None else v[rows] for v in self.block.vectors[1:])
        if offset is not None:
            prediction += offset[:, None]
        if request.extra:
            self.extra = self.extra + request.extra(self.block.take(rows), prediction)
        curved = request.diagonal or request.scorer is not None
        value, slope, curvature = row_derivatives(loss, prediction, y, request.n_outputs, curved)
        self.loss += _total(value, weight)
        if loss._smoothing:
            self.smoothing += [
                _total(t, weight) for t in loss._smoothing_terms(prediction, y[:, None])
            ]
        if request.scorer and curvature is not None and q is not None:
            self.rates[rows] = request.scorer.rates(slope, curvature, q, weight)
        if weight is not None:
            slope = slope * weight[:, None]
            curvature = curvature * weight[:, None] if request.diagonal and curved else None
        self.gradient[-1] += slope.sum(axis=0)
        return slope, curvature

    def result(self, place: Place) -> Measurement:
        block, scorer, sample = self.block, self.request.scorer, None
        if scorer:
            uniforms = place.rng(*scorer.seeds).random(len(block))
            rates = scorer.with_outliers(self.rates, block)
            sample = Sample.draw(block, rates, uniforms, scorer.limit)
        return Measurement(
            len(block),
            block.total_weight,
            self.loss,
            self.gradient,
            self.smoothing,
            self.sums,
            self.squares,
            sample,
            extra=self.extra,
        )


def _total(values: Array, weight: Array | None) -> Array:
    return values.sum(axis=0) if weight is None else weight @ values
