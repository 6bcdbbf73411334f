"""From a plan to its local model: the first read, and the callbacks that every route gets."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from lss_dask.engine.dataset import Together
from lss_dask.engine.threads import driver_threads
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import Measure, Measurement
from lss_dask.solvers.checks.directions import may_separate
from lss_dask.solvers.checks.outliers import OutlierCheck
from lss_dask.solvers.checks.separation import SeparationCheck
from lss_dask.solvers.checks.warm_start import warm_point
from lss_dask.solvers.hessians.pair_tables.tables import read_tables
from lss_dask.solvers.hyperparameters.delta import Delta
from lss_dask.solvers.hyperparameters.smoothing import Smoothing
from lss_dask.solvers.hyperparameters.theta import Theta, take_first_theta
from lss_dask.solvers.hyperparameters.variances import Variances
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import Callback, concluded, minimize
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.classes import ClassModel
from lss_dask.solvers.models.driver import DriverModel
from lss_dask.solvers.models.expansion import ExpansionModel
from lss_dask.solvers.models.expansion_path import ExpansionPathModel
from lss_dask.solvers.models.pair_tables import PairTablesModel
from lss_dask.solvers.models.sampled import SampledModel
from lss_dask.solvers.models.secant import SecantModel
from lss_dask.solvers.models.sketch import SketchModel
from lss_dask.solvers.models.stored_tables import StoredTablesModel
from lss_dask.solvers.models.tangents import TangentModel
from lss_dask.solvers.pilot import Pilot
from lss_dask.solvers.plan import Plan
from lss_dask.solvers.problem import Fit, Problem, Solution
from lss_dask.solvers.waves.gather import gather_for
from lss_dask.solvers.waves.read import Aim, read_blocks
from lss_dask.statistics.one_hot import find_overlaps
from lss_dask.statistics.pair_tables import Tabulate, shard_edges
from lss_dask.statistics.separation import SumSeparation
from lss_dask.statistics.statistics import Statistics

# The routes that go on from a survey's sample.
_FROM_SAMPLE: dict[str, Callable[..., LocalModel]] = {
    "driver": DriverModel,
    "sampled": SampledModel,
    "class_blocks": ClassModel,
    "secant": SecantModel,
}
_FROM_SKETCH = {"expansion": ExpansionModel, "tangents": TangentModel}
_THREADED_COLUMNS = 1024


def solve(fit: Fit, model: LocalModel | None = None) -> Solution:
    """The fit of one penalty, by the route that the plan gives unless a `model` is at hand."""
    with blas_threads(fit):
        model = model or local_model(fit)
        iterate = Iterate(model.problem.alpha, model.problem.penalty)
        if model.cold is not None:
            warm = warm_point(model.problem, fit.start, model.estimate, model.cold)
            if warm is not None:
                iterate.candidate, iterate.is_warm = warm, True
        callbacks = [*hyperparameters(model), *checks([iterate])]
        return concluded(minimize(model, [iterate], callbacks), iterate, callbacks)


def hyperparameters(model: LocalModel) -> list[Callback]:
    own = _of_the_loss(model)
    return [Variances(model, *own)] if model.fit.options.estimates_penalties else own


def _of_the_loss(model: LocalModel) -> list[Callback]:
    options = model.fit.options
    if options.has_auto_theta:
        return [] if model.folds else [Theta(model)]  # held-out losses compare only at one theta
    return [Delta()] if options.has_auto_delta else [Smoothing()] * options.traits.has_kink


def checks(iterates: list[Iterate]) -> list[Callback]:
    """The rank check is part of making a Hessian, and the one on warm starts comes before."""
    groups = ([each for each in iterates if bool(each.alpha) == flag] for flag in (True, False))
    return [OutlierCheck(), *(SeparationCheck(group) for group in groups if group)]


def local_model(
    fit: Fit, folds: Folds | None = None, expansion: Callable[..., LocalModel] | None = None
) -> LocalModel:
    """Make the first read, unless `fit.first` has it, and plan again with what it has told."""
    plan, measured = fit.plan, None
    if plan.route == "sketch":
        return SketchModel(fit, plan)
    if fit.shape.is_summed:
        return StoredTablesModel.of(fit, plan)
    if fit.first is None and plan.route != "pair_tables":
        measured = _first_read(fit, plan, folds)
    model: LocalModel | None
    problem = None
    if fit.first is not None:
        problem, sketch = fit.problem(fit.first.sampled()), fit.first.sketch
        fit.learn(sample_is_complete=problem.survey.is_complete, has_sketch=bool(sketch))
        fit.learn(has_tangents=bool(sketch) and sketch.has_tangents)
    if fit.plan.route == "pair_tables":
        if (model := _on_tables(fit, fit.plan, problem, folds)) is None:
            return local_model(fit, folds)
    else:
        assert problem is not None and fit.first is not None
        pilot = Pilot(problem)
        if problem.n_outputs > 1:
            fit.learn(suits_tiles=_suits_tiles(pilot))
        if (plan := fit.plan).fallback:
            kind = expansion or (ExpansionPathModel if folds else _FROM_SKETCH[plan.route])
            fallback = partial(_fallback, fit, plan.fallback)
            model = kind(fit, plan, pilot, fit.first.sketch, fallback, folds)
        else:
            model = _from_sample(fit, plan, folds, pilot, measured)
    if fit.options.has_auto_theta:
        take_first_theta(model)
    return model


def blas_threads(fit: Fit) -> AbstractContextManager[None]:
    """BLAS's own threads repay their spinning only where a factorisation is large."""
    shape = fit.shape
    is_big = not shape.is_sparse and shape.n_covariates > _THREADED_COLUMNS
    is_big &= not shape.n_rows or shape.n_rows * shape.n_features > 2**20
    return nullcontext() if is_big else driver_threads()


def _first_read(fit: Fit, plan: Plan, folds: Folds | None) -> Measurement | None:
    """Sets `fit.first`. Returns a measurement at the warm start, if the read could make one."""
    data, options = fit.data, fit.options
    if plan.route != "driver" and fit.passes_left > 1:
        data.keep_in_memory()
    if plan.route in _FROM_SKETCH:
        gather = gather_for(options, folds=folds, for_path=folds is not None, schema=fit.schema)
        fit.first = read_blocks(data, gather, aim=Aim(options, fit.shape, fit.use))
        return None
    riders: list[Any] = [find_overlaps] if plan.finds_levels else _at_warm_start(fit, plan)
    function = Together((fit.survey_pass(plan.sample_size), *riders))
    survey, *found = data.reduce(function, large=plan.finds_levels).parts
    fit.first = Statistics(survey)
    if plan.finds_levels:
        fit.use_layout(found.pop().layout())
    if not (found and fit.start and survey.weight):
        return None
    # The measurement stands only if the start is unchanged in the solver's coordinates.
    is_changed = fit.start.coefficients[~fit.problem(survey).coordinates.active].any()
    return None if is_changed else found[0]


def _at_warm_start(fit: Fit, plan: Plan) -> list[Measure]:
    """Its loss and gradient, if the objective is known before the survey."""
    options, start = fit.options, fit.start
    is_unknown = options.traits.has_kink or options.has_auto_delta or options.has_auto_theta
    is_unknown |= isinstance(options.loss, Loss) or options.is_set("class_weight")
    if start is None or is_unknown or options.bounds is not None or plan.route != "sampled":
        return []
    K, labels = start.coefficients.shape[1], start.classes
    encode = None if labels is None else EncodeLabels(labels)
    return [Measure(options.make_loss(max(K, 2)), start.coefficients, K, labels=encode)]


def _from_sample(
    fit: Fit, plan: Plan, folds: Folds | None, pilot: Pilot, measured: Measurement | None
) -> LocalModel:
    model = _FROM_SAMPLE[plan.route](fit, plan, pilot, folds)
    if isinstance(model, SampledModel):
        model.at_hand = measured
    return model


def _fallback(
    fit: Fit, plan: Plan, folds: Folds | None, pilot: Pilot, measured: Measurement | None
) -> LocalModel:
    plan = replace(plan, reason=f"{plan.reason}, and a sketch alone did not reach tol")
    tables = _on_tables(fit, plan, pilot.problem, folds) if plan.route == "pair_tables" else None
    return tables or _from_sample(fit, plan, folds, pilot, measured)


def _on_tables(
    fit: Fit, plan: Plan, problem: Problem | None, folds: Folds | None
) -> PairTablesModel | None:
    """Read the first tables, with the survey if there is none. None if it finds many classes."""
    assert fit.layout is not None
    loss, riders = fit.options.make_loss(), list[Any]()
    if problem is None:
        riders.append(fit.survey_pass(plan.sample_size))
    has_tallies = fit.options.absorb and loss.traits.may_separate and not loss.traits.classify
    riders += [SumSeparation(loss)] if has_tallies else []
    is_local = problem is not None and problem.survey.is_complete and plan.is_local
    if problem and not (is_local or (fit.history and fit.history[-1]["pass"] == fit.passes)):
        fit.record(problem.survey.n_rows, None)
    if not is_local:
        fit.data.keep_in_memory()
    sample = problem.survey.sample if problem and is_local else None
    request = Tabulate(fit.layout, loss, shard_edges(fit.layout, fit.data))
    (tables,), sums = read_tables(sample.rows() if sample else fit.data, [request], riders)
    problem = problem or fit.problem(sums[0])
    if problem.n_outputs > 1 and fit.plan.route != "pair_tables":  # or else the plan refuses them
        fit.record(problem.survey.n_rows, None)
        return None
    model = PairTablesModel(fit, plan, problem, request, tables, folds)
    model.first_tallies = sums[-1] if has_tallies else None
    return model


def _suits_tiles(pilot: Pilot) -> bool:
    design = pilot.rows.design
    is_dense = 10 * design.matrix.filled().sum() >= len(pilot.rows) * design.matrix.shape[1]
    return bool(is_dense and not (may_separate(pilot.problem) or len(design.outliers)))
