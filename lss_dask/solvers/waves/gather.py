"""What a task of the first read does with each block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.data.columns.provisional import Provisional, ProvisionalEncoder
from lss_dask.data.factors import FactorLayout
from lss_dask.data.schema import Schema
from lss_dask.data.unscanned import Batch
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import expanded
from lss_dask.sampling.expansion_point import ExpansionPoint
from lss_dask.sampling.holdout import Folds, SplitKeys
from lss_dask.sampling.remainder import Expand
from lss_dask.sampling.survey import Survey, SurveyPass
from lss_dask.sampling.tangents import sweep
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import Shape, sample_size, sketch_obstacle, takes_tangents
from lss_dask.solvers.steering import loss_name, scale_rows, steer
from lss_dask.solvers.waves.budget import Schedule, WaveBudget, chances_for
from lss_dask.statistics.fingerprinted import fingerprint
from lss_dask.statistics.statistics import Statistics, TooWide, WavePoint

_KEPT_SHARE = 1.5  # of the sample size, over all waves
_SAMPLE_BYTES = 2**26
_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 8000, 30
_MOST_KEPT = 1.4  # times the usual rows, where `tol` demands more
_PART_ROWS = 125_000
_FEWEST_ROWS_PER_COLUMN = 15  # of a block that is worth a pilot


@dataclass(frozen=True, eq=False)
class Gather:
    """The task of one wave: it surveys each block, and expands it at `point`.

    Without a point, a task finds one from its own rows. `schema` is the blocks', or else `encoder`
    makes blocks of a table's batches. `earlier` rows were in earlier fits. Rows that are
    `identified` get a fingerprint, which keeps the draws of different days apart. With `must`,
    a sketch is made even where passes would be cheaper. With a `schedule`, the wave may sum
    tangents. A task that `is_thorough` finds its point from all its rows, and not from a part.
    """

    options: FitOptions
    schema: Schema | None = None
    encoder: ProvisionalEncoder | None = None
    drop_first: bool = False
    must: bool = False
    edges: tuple[float, ...] = ()
    folds: Folds | None = None  # in place of `edges`, where the schema is known
    n_rows: int | None = None
    n_tasks: int = 1
    earlier: int = 0
    identified: bool = False
    for_path: bool = False
    wave_tasks: int = 1
    n_waves: int = 1
    task_rows: float = 0.0
    point: WavePoint | None = None
    sketching: bool = True
    schedule: Schedule | None = None
    is_thorough: bool = False

    def __call__(self, block: Block, place: Place) -> Statistics:
        assert self.schema is not None
        content = fingerprint(expanded(block)) if self.identified else 0
        visit = _BlockVisit(self, None, block, place, self.schema, None, content)
        return replace(visit.statistics(), fingerprint=content)

    def visit(
        self, state: Statistics | TooWide | None, batch: Batch, place: Place
    ) -> Statistics | TooWide:
        """`state` with one more batch of a table."""
        assert self.encoder is not None
        if isinstance(state, TooWide):
            return state
        source = state.columns if state else self.point
        if (encoded := self.encoder(batch, source.schema if source else None)) is None:
            return TooWide()
        columns, block = encoded
        return plus(
            state, _BlockVisit(self, state, block, place, columns.schema, columns).statistics()
        )

    def next_point(
        self, statistics: Statistics, share: float, with_scales: bool = False
    ) -> WavePoint | None:
        """The minimum of statistics that hold this `share` of all the rows."""
        schema = self.schema
        if statistics.columns is not None:
            schema = statistics.columns.settled(statistics.survey.mean, self.drop_first)
        if schema is None or not schema.n_features:
            return None
        return steer(statistics, schema, self.options, share, with_scales)


def gather_for(options: FitOptions, **fields: Any) -> Gather:
    """A task without `tol` and `max_passes`, so that a checkpoint also serves a longer rerun.

    Only a wave that has a `Schedule`, and a read of one task, depend on `tol`.
    """
    must = fields.pop("must", False) or options.max_passes == 1
    general = replace(options, tol=FitOptions.tol, max_passes=FitOptions.max_passes)
    return Gather(general, must=must, **fields)


def plus(total: Statistics | None, more: Statistics) -> Statistics:
    return more if total is None else total + more


@dataclass(eq=False)
class _BlockVisit:
    """One block, in `schema`. `state` has the task's blocks before it."""

    task: Gather
    state: Statistics | None
    block: Block
    place: Place
    schema: Schema
    columns: Provisional | None
    salt: int = 0

    def __post_init__(self) -> None:
        task, state, options = self.task, self.state, self.task.options
        before = state.survey.n_rows if state else 0
        self.seen = before + len(self.block)
        self.n_rows = task.n_rows or int(max(task.task_rows, self.seen) * task.n_tasks)
        self.wave_rows = max(self.n_rows * task.wave_tasks / task.n_tasks, 1)
        n_rows, is_sparse = task.n_rows and task.n_rows + task.earlier, not self.block.is_dense
        shape = Shape(self.block.X.shape[1], n_rows, is_sparse=is_sparse)
        self.size = _kept_rows(options, shape, self.block)
        self.seeds = options.seed, before + task.earlier + self.salt
        self.rng = self.place.rng(*self.seeds, 1)
        layout = None if options.is_smooth else FactorLayout.for_fit(self.schema, (), False)
        self.shape = replace(shape, levels=layout.sizes if layout else ())

    def statistics(self) -> Statistics:
        task, own = self.task, self.state.point if self.state else None
        point = task.point or (own if own and self.seen < 2 * own.n_rows else None)
        if found := self._with_tangents(point, self._budget(point)):
            return found
        is_small = (task.n_rows or np.inf) <= self.size and not task.must
        shape = replace(self.shape, n_classes=len(self.survey.label_weights))
        if not task.sketching or is_small or sketch_obstacle(task.options, shape, task.must):
            return Statistics(self.survey, None, 0, self.columns)
        return self._with_quadratics(point) or self._piloted()

    @cached_property
    def survey(self) -> Survey:
        return self._survey(self.size, self.n_rows + self.task.earlier, self.seeds)

    @cached_property
    def schedule(self) -> Schedule | None:
        """The wave's, unless the block turns out not to suit tangents."""
        if (schedule := self.task.schedule) is None:
            return None
        shape = replace(self.shape, n_rows=int(schedule.n_rows), is_stored=True)
        is_fit = not schedule.is_stored or takes_tangents(self.task.options, shape)
        return schedule if is_fit else None

    def _budget(self, point: WavePoint | None) -> WaveBudget | None:
        return (
            self.schedule.budget(point.scales) if self.schedule and point and point.scales else None
        )

    def _with_quadratics(
        self, at: WavePoint | None, survey: Survey | None = None
    ) -> Statistics | None:
        if (point := self._in_schema(at, survey := survey or self.survey)) is None:
            return None
        sketch = self._expand(self._budget(at))(self.block, point, self.rng)
        return Statistics(survey, sketch, 0, self.columns, at)

    def _with_tangents(self, at: WavePoint | None, budget: WaveBudget | None) -> Statistics | None:
        """One sweep serves for the survey too. None if the budget or the point does not suit."""
        if not (budget and budget.chances and at and (point := at.in_schema(self.schema))):
            return None
        if not len(rows := present(self.block, self.place)[0]):
            return None
        tangents = sweep(rows, point, budget.chances, int(self.rng.integers(2**62)))
        # The kept rows lie mostly near Huber's kinks, and would say little about its delta.
        size = scale_rows(self.schema.n_features) if self.task.options.has_auto_delta else 0
        survey = self._survey(size, int(self.wave_rows), self.seeds, tangents.moments)
        if self._in_schema(at, survey) is None:
            return None
        return Statistics(
            survey, self._expand(budget).beside(rows, tangents, point), 0, self.columns, at
        )

    def _piloted(self) -> Statistics:
        """Expanded at the minimum of a sample of the block; or that sample, if there is none."""
        block, expand, n_classes = self.block, self._expand(), len(self.survey.label_weights)
        side = replace(self.shape, n_classes=n_classes).n_outputs * (self.schema.n_features + 1)
        count = min(self.size, max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * side))
        count = max(count, int(expand.rate * len(block)))
        if self.seen < _FEWEST_ROWS_PER_COLUMN * side:
            count = self.seen
        if count < self.seen and self.task.point is None:
            point = self._part(count)._own_minimum(count)
            if found := self._with_tangents(point, self._budget(point)) or self._with_quadratics(
                point
            ):
                return found
        return replace(self._sampled(count), survey=self.survey)

    def _part(self, count: int) -> _BlockVisit:
        """A visit to enough of the block's rows to find a point, from a pilot of `count` rows."""
        enough = max(_PART_ROWS, 8 * count)
        if self.task.is_thorough or len(self.block) < 2 * enough:
            return self
        rows = np.flatnonzero(self.rng.random(len(self.block)) < enough / len(self.block))
        return replace(self, block=self.block.take(rows), salt=self.salt + 1)

    def _sampled(self, count: int) -> Statistics:
        pilot = self._survey(count, len(self.block), (*self.seeds, 2))
        assert pilot.sample is not None
        return Statistics(pilot, self._expand().plain(self.block, pilot.sample), 0, self.columns)

    def _own_minimum(self, count: int) -> WavePoint | None:
        """That of a sample, and then that of the rows expanded there, since they are at hand."""
        pilot, share = self._sampled(count), min(self.seen / self.n_rows, 1.0)

        def minimum(found: Statistics) -> WavePoint | None:
            so_far = plus(self.state, replace(found, survey=pilot.survey, point=None))
            return self.task.next_point(so_far, share, with_scales=self.schedule is not None)

        point = minimum(pilot)
        if len(self.block) < 3 * count:
            return point
        found = self._with_tangents(point, self._trial(point, count / len(self.block)))
        found = found or self._with_quadratics(point, pilot.survey)
        return minimum(found) if found else None

    def _trial(self, point: WavePoint | None, rate: float) -> WaveBudget | None:
        """A small budget for a sweep that only improves the point, if tangents will serve then."""
        if not (self.schedule and point and point.scales):
            return None
        if self.schedule.budget(replace(point.scales, error=0.0)).chances is None:
            return None
        return WaveBudget(chances_for(point.scales, rate), keeps_all=True)

    def _expand(self, budget: WaveBudget | None = None) -> Expand:
        """Each wave keeps as many rows, since the small first ones are furthest from the end."""
        task, options, folds = self.task, self.task.options, self.task.folds
        size = self.size * min(_KEPT_SHARE / task.n_waves, 1.0)
        size /= 4 if options.traits.quadratic and self.n_rows > self.size else 1
        size *= 1.5 if task.for_path else 1
        rate = size / (self.wave_rows + task.earlier)
        if task.edges:
            folds = Folds(SplitKeys.for_schema(self.schema, options.seed), task.edges)
        expand = Expand(rate, 4 * self.size, loss_name(options), folds, task.for_path)
        if budget is None or options.is_set("sample_size"):
            return replace(expand, rate=1.0) if budget and budget.keeps_all else expand
        fewest = min(budget.kept / (task.n_waves * self.wave_rows), rate)
        least = 1.0 if budget.keeps_all else fewest if budget.chances else rate
        return replace(expand, rate=least, demand=budget.demand, most=_MOST_KEPT * rate)

    def _in_schema(self, point: WavePoint | None, survey: Survey) -> ExpansionPoint | None:
        """The point in the block's schema; None if the block has a class that the point lacks."""
        expansion = point.in_schema(self.schema) if point else None
        if expansion is None or expansion.labels is None:
            return expansion
        is_known = survey.label_weights.keys() <= set(expansion.labels.classes.tolist())
        return expansion if is_known else None

    def _survey(
        self,
        size: int,
        n_rows: int,
        seeds: tuple[int, ...],
        moments: tuple[Array, Array] | None = None,
    ) -> Survey:
        options, names = self.task.options, self.schema.feature_names
        # The first block of a task draws as any survey would, and the others independently.
        seed = int(np.random.default_rng(seeds).integers(2**62)) if any(seeds[1:]) else options.seed
        survey = SurveyPass(
            options.classify, size, max(n_rows, 1), 1, seed, options.sampling == "uniform", names
        )
        found = survey(self.block, self.place, moments)
        if found.weight and not options.classify:
            options.make_loss().check_targets(found.lowest_target, found.highest_target)
        return found


def _kept_rows(options: FitOptions, shape: Shape, block: Block) -> int:
    """The sample size, as far as it is cheap to send beside a Gram matrix."""
    size = sample_size(options, shape)
    if options.is_set("sample_size") or (shape.n_rows or np.inf) <= size:
        return size
    affordable = _SAMPLE_BYTES * len(block) // max(block.nbytes, 1)
    return min(size, max(affordable, _PILOT_ROWS_PER_COLUMN * block.X.shape[1]))
