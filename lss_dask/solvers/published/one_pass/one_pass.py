"""The solvers that read the data once, into a sketch, and then work on the driver alone."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, Place
from lss_dask.errors import InputError
from lss_dask.objective.labels import count_labels
from lss_dask.sampling.reservoir import Reservoir
from lss_dask.sampling.survey import Survey
from lss_dask.sketch.expansion import ExpansionSketch
from lss_dask.solvers.checks.separation import in_sample
from lss_dask.solvers.checks.warm_start import warm_point
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.pilot import null_point, rough_fit, smooth_start, with_auto_delta
from lss_dask.solvers.plan import Shape
from lss_dask.solvers.problem import Fit, Problem, Solution, WarmStart
from lss_dask.solvers.published.one_pass import sampled_newton, sgd
from lss_dask.solvers.published.one_pass.buckets import ReservoirStore, Store, fresh_steps
from lss_dask.solvers.published.one_pass.linear_store import (
    LinearStore,
    check_linear,
    linear_sketcher,
)
from lss_dask.statistics.fingerprinted import KeepRows, SketchPass
from lss_dask.statistics.statistics import Statistics

_FEWEST_ROWS, _MOST_ROWS, _ROWS_PER_COLUMN = 50_000, 200_000, 800
_FEWEST_STEPS = 20
_RESERVOIR_BYTES = 256 * 2**20
_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 10_000, 50


def solve(fit: Fit) -> Solution:
    return extend(fit, None)[0]


def extend(
    fit: Fit, summary: Statistics | None, classes: Any = None
) -> tuple[Solution, Statistics]:
    """Read `fit.data` once, add it to `summary`, and fit to the sum."""
    if fit.passes_left < 1:
        raise InputError(f"max_passes={fit.options.max_passes} was used up in opening the data")
    if summary is not None:
        check_store(fit.options, summary.sketch)
    earlier = 0 if summary is None else summary.survey.n_rows
    keep = sketcher(fit.options, fit.shape, None if summary is None else summary.sketch)
    statistics = fit.data.reduce(SketchPass(fit.survey_pass(), keep, earlier), large=True)
    total = statistics if summary is None else summary + statistics
    if classes is not None:
        total = total.with_classes(classes)
    solution = solve_sketch(total, fit)
    fit.record(statistics.survey.n_rows, solution.objective, None, solution.details["rows"], np.nan)
    return solution, total


def sketcher(options: FitOptions, shape: Shape, like: Any = None) -> Any:
    """What makes a block's store, of the kind that the options name; it will add to `like`."""
    if options.store == "linear":
        return linear_sketcher(options, shape, like)
    if not isinstance(options.sample_size, str):
        limit = options.sample_size
    elif like is not None:
        limit = like.limit
    else:
        limit = min(max(_ROWS_PER_COLUMN * (shape.n_features + 1), _FEWEST_ROWS), _MOST_ROWS)
        if not shape.is_sparse:
            limit = min(limit, max(_RESERVOIR_BYTES // max(8 * shape.n_features, 1), 1000))
    return KeepRows(int(limit), options.classify, options.seed)


def check_store(options: FitOptions, store: Any) -> None:
    """Refuse options that an existing store cannot honour."""
    if isinstance(store, ExpansionSketch):
        raise InputError(f"solver={options.solver!r} cannot use the summary that 'appm' made")
    kind = "reservoir" if isinstance(store, Reservoir) else "linear"
    if options.store != kind:
        raise InputError(f"store={options.store!r} does not suit the summary, which is {kind!r}")
    if kind == "linear":
        check_linear(options)
    elif not isinstance(options.sample_size, str) and options.sample_size > store.limit:
        raise InputError(
            f"sample_size={options.sample_size:,} is more than the {store.limit:,} rows "
            "that the summary was built to keep"
        )


def solve_sketch(statistics: Statistics, fit: Fit) -> Solution:
    """Fit with no read of the data."""
    kept, options = statistics.sketch, fit.options
    if not isinstance(options.sample_size, str) and options.sample_size < kept.limit:
        kept = kept.thinned(options.sample_size)
    problem = fit.problem(_survey_for(options, statistics))
    solver = sgd if options.solver == "sgd" else sampled_newton
    if not isinstance(options.steps, str):
        steps = int(options.steps)
    elif options.store == "linear":  # too few steps would be worse than a sampler used twice
        steps = max(min(fresh_steps(kept.layout.buckets), solver.AUTO_STEPS), _FEWEST_STEPS)
    else:
        steps = solver.AUTO_STEPS
    rng = np.random.default_rng([options.seed, 1])
    store = open_store(problem, kept, steps, rng)
    store.problem, point = _prepare(store, fit.start, rng)
    with np.errstate(over="ignore", invalid="ignore"):  # steps that overflow are taken back
        point, report = solver.minimise(store, point, steps, rng)
    problem = store.problem
    value = store.estimate(point).objective(problem.unsmoothed_loss, problem.penalty, point)
    details = {"store": options.store, "summary_bytes": int(kept.nbytes), "rows": len(store.sample)}
    solution = Solution(problem, point, value, "approximate", None, details | report)
    return in_sample(solution, store.sample, fit.schema.feature_names)


def open_store(problem: Problem, kept: Any, steps: int, rng: np.random.Generator) -> Store:
    if isinstance(kept, Reservoir):
        return ReservoirStore(problem, kept, steps, rng)
    return LinearStore(problem, kept)


def _prepare(
    store: Store, start: WarmStart | None, rng: np.random.Generator
) -> tuple[Problem, Array | None]:
    """The problem with its loss's width set from some of the rows, and a good point if any."""
    problem, block = store.problem, store.exact_rows
    size = max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * problem.coordinates.size)
    if isinstance(store, ReservoirStore) and len(block) > size:
        assert block.weight is not None
        chosen = np.sort(rng.permutation(len(block))[:size])
        block = replace(block.take(chosen), weight=block.weight[chosen] * (len(block) / size))
    rows = store.rows(block)
    objective = partial(rows.objective, problem.loss, problem.penalty)
    point = warm_point(problem, start, objective, null_point(problem, rows))
    is_sgd = problem.options.solver == "sgd"
    if is_sgd and isinstance(store, ReservoirStore):
        return with_auto_delta(problem, rows)[0], point
    smooth, first = smooth_start(problem, rows)
    if point is None:
        # A linear sketch has samplers for few steps, and its noise grows with the residuals.
        point = rough_fit(smooth, rows, first) if isinstance(store, LinearStore) else first
    return replace(smooth, loss=smooth.unsmoothed_loss) if is_sgd else smooth, point


def _survey_for(options: FitOptions, statistics: Statistics) -> Survey:
    survey, store = statistics.survey, statistics.sketch
    has_labels = getattr(store, "label_weights", None) is not None
    if has_labels and not options.classify:
        raise InputError(f"the summary holds class labels, which loss={options.loss!r} cannot fit")
    if not options.classify or not survey.weight:
        return survey
    totals = survey.label_weights
    if not has_labels:  # the target was read as numbers, so the kept rows tell its classes
        rows = store.weighted()
        totals = count_labels(rows.y, rows.weight * (survey.weight / rows.weight.sum()), Place())[0]
    return replace(survey, label_weights=totals)
