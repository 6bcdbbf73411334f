"""What a task of the first read does with each block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Block, Place
from lss_dask.data.columns.provisional import Provisional, ProvisionalEncoder
from lss_dask.data.factors import FactorLayout
from lss_dask.data.schema import Schema
from lss_dask.data.unscanned import Batch
from lss_dask.matrix.forms import expanded
from lss_dask.sampling.holdout import Folds, SplitKeys
from lss_dask.sampling.remainder import Expand, ExpansionPoint
from lss_dask.sampling.survey import Survey, SurveyPass
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import Shape, sample_size, sketch_obstacle
from lss_dask.solvers.steering import loss_name, steer
from lss_dask.statistics.fingerprinted import fingerprint
from lss_dask.statistics.statistics import Statistics, TooWide, WavePoint

_KEPT_SHARE = 1.5  # of the sample size, over all waves
_SAMPLE_BYTES = 2**26
_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 8000, 30
_FEWEST_ROWS_PER_COLUMN = 15  # of a block that is worth a pilot


@dataclass(frozen=True, eq=False)
class Gather:
    """The task of one wave: it surveys each block, and expands it at `point`.

    Without a point, a task finds one from its own rows. `schema` is the blocks', or else `encoder`
    makes blocks of a table's batches. `earlier` rows were in earlier fits. Rows that are
    `identified` get a fingerprint, which keeps the draws of different days apart. With `must`,
    a sketch is made even where passes would be cheaper.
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

    def next_point(self, statistics: Statistics, share: float) -> WavePoint | None:
        """The minimum of statistics that hold this `share` of all the rows."""
        schema = self.schema
        if statistics.columns is not None:
            schema = statistics.columns.settled(statistics.survey.mean, self.drop_first)
        if schema is None or not schema.n_features:
            return None
        return steer(statistics, schema, self.options, share)


def gather_for(options: FitOptions, **fields: Any) -> Gather:
    """A task without `tol` and `max_passes`, so that a checkpoint also serves a longer rerun."""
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
        n_rows, is_sparse = task.n_rows and task.n_rows + task.earlier, not self.block.is_dense
        shape = Shape(self.block.X.shape[1], n_rows, is_sparse=is_sparse)
        self.size = _kept_rows(options, shape, self.block)
        self.seeds = options.seed, before + task.earlier + self.salt
        self.survey = self._survey(self.size, self.n_rows + task.earlier, self.seeds)
        layout = None if options.is_smooth else FactorLayout.for_fit(self.schema, (), False)
        levels = layout.sizes if layout else ()
        self.shape = replace(shape, n_classes=len(self.survey.label_weights), levels=levels)

    def statistics(self) -> Statistics:
        task, block = self.task, self.block
        obstacle = sketch_obstacle(task.options, self.shape, task.must)
        is_small = (task.n_rows or np.inf) <= self.size and not task.must
        if not task.sketching or obstacle or is_small:
            return Statistics(self.survey, None, 0, self.columns)
        expand, rng = self._expand(), self.place.rng(*self.seeds, 1)
        own = self.state.point if self.state else None
        point = task.point or (own if own and self.seen < 2 * own.n_rows else None)
        if expansion := self._in_schema(point):
            return Statistics(self.survey, expand(block, expansion, rng), 0, self.columns, point)
        return self._piloted(expand, rng)

    def _piloted(self, expand: Expand, rng: np.random.Generator) -> Statistics:
        """Expanded at the minimum of a sample of the block; or that sample, if there is none."""
        block, side = self.block, self.shape.n_outputs * (self.schema.n_features + 1)
        count = min(self.size, max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * side))
        count = max(count, int(expand.rate * len(block)))
        if self.seen < _FEWEST_ROWS_PER_COLUMN * side:
            count = self.seen
        pilot = self._survey(count, len(block), (*self.seeds, 2))
        assert pilot.sample is not None
        plain = Statistics(self.survey, expand.plain(block, pilot.sample), 0, self.columns)
        if count >= self.seen or self.task.point is not None:
            return plain
        found, share = plain, min(self.seen / self.n_rows, 1.0)
        for _ in range(1 if len(block) < 3 * count else 2):  # the block is at hand
            point = self.task.next_point(plus(self.state, replace(found, survey=pilot)), share)
            if (expansion := self._in_schema(point)) is None:
                return plain
            found = Statistics(self.survey, expand(block, expansion, rng), 0, self.columns, point)
        return found

    def _expand(self) -> Expand:
        """Each wave keeps as many rows, since the small first ones are furthest from the end."""
        task, options, folds = self.task, self.task.options, self.task.folds
        budget = self.size * min(_KEPT_SHARE / task.n_waves, 1.0)
        budget /= 4 if options.traits.quadratic and self.n_rows > self.size else 1
        budget *= 1.5 if task.for_path else 1
        rate = budget / (max(self.n_rows * task.wave_tasks / task.n_tasks, 1) + task.earlier)
        if task.edges:
            folds = Folds(SplitKeys.for_schema(self.schema, options.seed), task.edges)
        return Expand(rate, 4 * self.size, loss_name(options), folds, task.for_path)

    def _in_schema(self, point: WavePoint | None) -> ExpansionPoint | None:
        """The point in the block's schema; None if the block has a class that the point lacks."""
        expansion = point.in_schema(self.schema) if point else None
        if expansion is None or expansion.labels is None:
            return expansion
        is_known = self.survey.label_weights.keys() <= set(expansion.labels.classes.tolist())
        return expansion if is_known else None

    def _survey(self, size: int, n_rows: int, seeds: tuple[int, ...]) -> Survey:
        options, names = self.task.options, self.schema.feature_names
        # The first block of a task draws as any survey would, and the others independently.
        seed = int(np.random.default_rng(seeds).integers(2**62)) if any(seeds[1:]) else options.seed
        survey = SurveyPass(
            options.classify, size, max(n_rows, 1), 1, seed, options.sampling == "uniform", names
        )
        found = survey(self.block, self.place)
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
