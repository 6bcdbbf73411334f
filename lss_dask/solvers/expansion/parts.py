"""The expansion sketches of a data set's parts: each is made alone, and their sum is solved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.engine.dataset import Dataset
from lss_dask.matrix.absent import present
from lss_dask.matrix.kernels import PROBES
from lss_dask.model.model import Model
from lss_dask.objective.labels import EncodeLabels
from lss_dask.sampling.remainder import Expand, ExpansionPoint, width_of
from lss_dask.sampling.survey import SurveyPass
from lss_dask.sketch.expansion import stacked
from lss_dask.solvers.appm import appm
from lss_dask.solvers.expansion.one_read import Sketched
from lss_dask.solvers.expansion.steering import can_sketch, loss_name
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit, Solution, class_factors
from lss_dask.solvers.stopping import allowed_gap
from lss_dask.statistics.partition import FEWEST_KEPT, NO_LIMIT, PartitionSketch
from lss_dask.statistics.statistics import Statistics, unit_probes

_LEAST_MOVE = 0.05  # of a margin, in the loss's own scale, while a sketch is in use
_WIDEST = 1025  # each part stores two Hessians, which then take 17 MB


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
        whole = Expand(1.0, NO_LIMIT, name)(held, plain, rng)
        rate = held_size / (n_rows * self.holdout)
        kept = stacked(whole.pieces)
        kept = replace(kept, rates=np.full(len(held), rate), keys=rng.random(len(held)) / rate)
        sample = (kept.take(np.flatnonzero(kept.keys < 1)),)
        aside = replace(whole, pieces=sample, limit=4 * held_size)
        return PartitionSketch(schema, survey, sketch, aside, len(held))

    def sizes(self, n_rows: float, n_features: int) -> tuple[int, int]:
        """How many training rows, and how many held-out ones, a part keeps."""
        most = sample_rows_for(self.options, n_features)
        size = min(most, max(n_rows / 16, 4 * most / self.n_parts, FEWEST_KEPT))
        return int(size), int(min(most, max(2 * most / self.n_parts, 10 * FEWEST_KEPT)))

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
