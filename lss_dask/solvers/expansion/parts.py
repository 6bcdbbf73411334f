"""The expansion sketches of a data set's parts: each is made alone, and their sum is solved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.data.columns.provisional import Provisional, Recoding
from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Dataset
from lss_dask.matrix.absent import present
from lss_dask.matrix.kernels import PROBES
from lss_dask.model.model import Model
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.sampling.measure import row_derivatives
from lss_dask.sampling.remainder import Expand, ExpansionPoint, hessian_times, split_terms, width_of
from lss_dask.sampling.survey import Survey, SurveyPass
from lss_dask.sketch.expansion import ExpansionSketch, Kept, stacked
from lss_dask.solvers.appm import appm
from lss_dask.solvers.expansion.one_read import Sketched
from lss_dask.solvers.expansion.steering import can_sketch, loss_name
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit, Solution, class_factors
from lss_dask.solvers.stopping import allowed_gap
from lss_dask.statistics.statistics import Statistics, unit_probes

_NO_LIMIT = 2**40
_LEAST_MOVE = 0.05  # of a margin, in the loss's own scale, while a sketch is in use
_FEWEST_KEPT = 50
_WIDEST = 1025  # each part stores two Hessians, which then take 17 MB


@dataclass(frozen=True, eq=False)
class PartitionSketch:
    """Of the training rows, and of the `n_held` others, of which a uniform sample is kept.

    `counts` has the number of kept training rows of each part, once parts are `thinned`.
    """

    schema: Schema
    survey: Survey
    training: ExpansionSketch
    held: ExpansionSketch
    n_held: int
    counts: tuple[int, ...] = ()

    def __sizeof__(self) -> int:
        return self.training.__sizeof__() + self.held.__sizeof__()

    def __add__(self, other: PartitionSketch) -> PartitionSketch:
        first = self.widened(other.schema)
        second = other.widened(first.schema, in_order=True)
        return PartitionSketch(
            first.schema,
            first.survey + second.survey,
            first.training + second.training,
            first.held + second.held,
            self.n_held + other.n_held,
            self.counts + other.counts,
        )

    def widened(self, other: Schema, in_order: bool = False) -> PartitionSketch:
        """With the other's levels too, which come last unless `in_order`."""
        if other == self.schema:
            return self
        mine, theirs = Provisional(self.schema), Provisional(other)
        schema = (theirs | mine if in_order else mine | theirs).schema
        recoding = Recoding(self.schema, schema)
        training, held = (
            Statistics(self.survey, sketch).recoded(recoding)
            for sketch in (self.training, self.held)
        )
        assert training.survey and training.sketch is not None and held.sketch is not None
        return PartitionSketch(
            schema, training.survey, training.sketch, held.sketch, self.n_held, self.counts
        )

    def thinned(self, size: float, held_size: float) -> PartitionSketch:
        """As one part, with about so many kept rows."""
        training, held = _thinned(self.training, size), _thinned(self.held, held_size)
        return replace(self, training=training, held=held, counts=(len(training),))

    def compact(self) -> PartitionSketch:
        training, held = (
            replace(sketch, pieces=(stacked(sketch.pieces),))
            for sketch in (self.training, self.held)
        )
        return replace(self, training=training, held=held)

    def held_sample(self) -> Block:
        """Weighted to stand for all the held-out rows."""
        kept = stacked(self.held.pieces)
        return replace(kept.rows, weight=kept.rows.weight / np.minimum(kept.rates, 1.0))

    def held_loss(self, loss: Loss, model: Model) -> float:
        """The mean over all held-out rows, for any loss and any model in this schema."""
        kept, sums = stacked(self.held.pieces), self.held.quadratic
        assert sums is not None and kept.terms is not None and kept.rows.weight is not None
        margins, y = model.margins(kept.rows, Place()), model.targets(kept.rows, Place())
        value, origin, slope, diagonal, coupling = split_terms(kept.terms)
        with np.errstate(all="ignore"):
            true = row_derivatives(loss, margins, y, margins.shape[1], False)[0][:, 0]
            change = margins - origin
            value = value + np.sum(
                (slope + 0.5 * hessian_times(diagonal, coupling, change)) * change, 1
            )
            missed = (kept.rows.weight * true - value) @ (1 / np.minimum(kept.rates, 1.0))
            total = kept.rows.weight @ true
            if len(kept.rows) < self.n_held:
                total = sums.at(model.coefficients).value[0] + missed
        return max(float(total / self.held.weights.sum()), 0.0)


@dataclass(frozen=True, eq=False)
class ExpandPart:
    """Makes the `PartitionSketch` of a part's blocks, for a data set of `n_parts`.

    `factors` are the balanced class weights, where they are known.
    """

    options: FitOptions
    n_parts: int
    holdout: float
    factors: Sequence[float] | None = None

    def __call__(
        self, block: Block, is_held: Array, model: Model, place: Place, n_rows: float, seed: int
    ) -> PartitionSketch:
        """At `model`, which is in the block's schema. The part has about `n_rows`."""
        options, schema, rng = self.options, model.schema, place.rng(self.options.seed, seed)
        weight = np.ones(len(block)) if block.weight is None else block.weight
        training = Block(block.X, block.y, weight * ~is_held, block.offset)
        survey = SurveyPass(options.classify, feature_names=schema.feature_names)(training, place)
        guide, name = self._guide(model), loss_name(options)
        size, held_size = self.sizes(n_rows, schema.n_features)
        rate = size / (n_rows * (1 - self.holdout))
        sketch = Expand(min(rate, 1.0), 4 * size, name)(training, guide, rng)
        held = present(block.take(np.flatnonzero(is_held)), place)[0]
        plain = replace(guide, labels=guide.labels and EncodeLabels(guide.labels.classes))
        whole = Expand(1.0, _NO_LIMIT, name)(held, plain, rng)
        rate = held_size / (n_rows * self.holdout)
        kept = stacked(whole.pieces)
        kept = replace(kept, rates=np.full(len(held), rate), keys=rng.random(len(held)) / rate)
        sample = (kept.take(np.flatnonzero(kept.keys < 1)),)
        aside = replace(whole, pieces=sample, limit=4 * held_size)
        return PartitionSketch(schema, survey, sketch, aside, len(held))

    def sizes(self, n_rows: float, n_features: int) -> tuple[int, int]:
        """How many training rows, and how many held-out ones, a part keeps."""
        most = sample_rows_for(self.options, n_features)
        size = min(most, max(n_rows / 16, 4 * most / self.n_parts, _FEWEST_KEPT))
        return int(size), int(min(most, max(2 * most / self.n_parts, 10 * _FEWEST_KEPT)))

    def _guide(self, model: Model) -> ExpansionPoint:
        """Its probes take the columns as independent, which only steers the choice of rows."""
        assert model.loss is not None
        deviations, known = model.deviations, model.deviations > 0
        move = max(np.sqrt(known.sum() / max(model.n_rows, 1)), _LEAST_MOVE)
        scale = width_of(model.loss) or 1.0
        probes = unit_probes(len(known) + 1, PROBES) * scale
        each = move / np.sqrt(known.sum() + 1)
        probes[:-1][known] *= (each / deviations[known])[:, None]
        probes[-1] = each * probes[-1] - model.means @ probes[:-1]
        classes, labels = tuple(model.classes or ()), None
        if classes:
            names, weights = model.schema.classes, self.options.class_weight
            codes = classes if names is None else [names.index(label) for label in classes]
            factors = np.array(self.factors) if self.factors else None
            if isinstance(weights, Mapping):
                factors = class_factors(weights, list(classes))
            labels = EncodeLabels(np.array(codes), factors)
        return ExpansionPoint(model.loss, model.coefficients, probes, labels, classes)


def sample_rows_for(options: FitOptions, n_features: int) -> int:
    return appm.sample_size(options, Dataset([], None, n_features))


def why_unsketchable(options: FitOptions, model: Model | None = None) -> str | None:
    """What keeps sketches from serving these options, and a problem of the model's shape."""
    if options.solver != "appm":
        return f"solver={options.solver!r} works on the rows"
    if options.sampling != "local" or options.leverage != "auto":
        return "sampling and leverage are settings of passes over the rows"
    if options.traits.has_kink:
        return f"the {options.loss} loss has a corner"
    if options.has_auto_theta:
        return "theta is estimated from all the rows; give it a value to use sketches"
    if options.absorb:
        return "absorbed effects are not sketched"
    side, n_outputs = model.coefficients.shape if model else (1, 1)
    if side > _WIDEST or not can_sketch(options, side - 1, n_outputs, forced=False):
        return f"{side * n_outputs:,} coefficients are too many for a sketch"
    return None


@dataclass(frozen=True, eq=False)
class Attempt:
    """`excess` has each part's share of the gap, in units of the gap that `tol` allows.

    It is None where reading parts again cannot help, and `obstacle` then says why.
    """

    solution: Solution
    excess: Array | None = None
    obstacle: str | None = None

    @property
    def is_exact(self) -> bool:
        return self.solution.status == "converged"


def solve_sum(total: PartitionSketch, fit: Fit) -> Attempt:
    """The minimum of the training rows' sketch, with no read."""
    with appm.blas_threads(fit.data):
        state = Sketched(fit, Statistics(total.survey, total.training))
        if state.run.is_complete:
            return Attempt(appm.finish(state.run), obstacle="the fit does not converge")
        assert state.surrogate is not None
        estimate = state.minimum(state.start)
        solution = Solution(state.problem, estimate.point, estimate.objective, "approximate")
        if state.sketch.quadratic is None:
            return Attempt(solution, obstacle="the classes have changed")
        if state.is_doubtful(estimate):
            return Attempt(solution, obstacle="some rows are extreme, or may be separable")
        state.record(estimate)
        if state.is_exact(estimate):
            return Attempt(replace(solution, status="converged"))
        if not np.isfinite(estimate.gap):
            return Attempt(solution, np.full(len(total.counts), np.inf))
        directions = unit_probes(len(estimate.point), PROBES)
        noise = state.surrogate.over().row_noise(estimate, state.problem.penalty, directions)
        owners = np.repeat(np.arange(len(total.counts)), total.counts)
        shares = np.bincount(owners, noise, len(total.counts)) + 1e-300
        allowed = allowed_gap(state.problem, estimate.point, estimate.objective, state.run.rows)
    return Attempt(solution, shares / shares.sum() * estimate.gap / allowed)


def _thinned(sketch: ExpansionSketch, size: float) -> ExpansionSketch:
    """Priority sampling, which spares the rows that are in no parabola."""
    kept: Kept = stacked(sketch.pieces)
    assert kept.terms is not None
    is_summed, count = kept.terms.any(axis=1), max(int(size), _FEWEST_KEPT)
    if np.count_nonzero(is_summed) > count:
        threshold = np.where(is_summed, np.partition(kept.keys[is_summed], count)[count], 1.0)
        kept = replace(kept, rates=kept.rates * threshold, keys=kept.keys / threshold)
        kept = kept.take(np.flatnonzero(kept.keys < 1))
    return replace(sketch, pieces=(kept,), limit=_NO_LIMIT)
