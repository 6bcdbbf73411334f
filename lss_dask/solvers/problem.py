"""The objective of a fit, put together from its options and the survey of its data."""

from __future__ import annotations

import operator
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.data.factors import FactorLayout
from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError, RunError, option
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.model.penalty_weights import not_absorbed
from lss_dask.objective.labels import EncodeLabels, check_class_count
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.robust_scale import OUTLYING, RobustScale
from lss_dask.sampling.survey import Survey, SurveyPass
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.penalties import unit_penalty
from lss_dask.solvers.plan import Plan, Shape, Use, plan_for
from lss_dask.statistics.statistics import Statistics

_EPSILON = float(np.finfo(float).eps)
_MOST_ROUNDING = 1e-7  # of the largest target
Progress = Callable[[dict[str, Any]], None]


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An earlier model: its coefficients (d + 1, K) in the user's units, classes and theta.

    `covariances` are those that it has estimated, over its dispersion, by their effects' names.
    """

    coefficients: Array
    classes: Array | None = None
    theta: float | None = None
    covariances: Mapping[tuple[str, ...], Array] = field(default_factory=dict)


@dataclass(eq=False)
class Fit:
    """What a solver is given: raw rows, options, and somewhere to report each pass.

    A fit to a stored sketch has no `dataset`, and counts the `reads` that made the sketch.
    """

    dataset: Dataset | None
    options: FitOptions
    schema: Schema
    shape: Shape  # which grows more exact as the rows are read
    start: WarmStart | None = None
    progress: Progress | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)
    use: Use = "fit"
    layout: FactorLayout | None = None  # of the id columns, if there are any
    first: Statistics | None = None  # of the first read, once it has been made
    solved: Problem | None = None  # set when the fit ends
    reads: int = 1
    _planned: tuple[tuple[FitOptions, Shape, Use], Plan] | None = None

    @property
    def data(self) -> Dataset:
        assert self.dataset is not None
        return self.dataset

    @property
    def plan(self) -> Plan:
        key = self.options, self.shape, self.use
        if self._planned is None or not all(map(operator.is_, key, self._planned[0])):
            self._planned = key, plan_for(*key)
        return self._planned[1]

    @property
    def passes(self) -> int:
        return self.reads if self.dataset is None else self.dataset.passes

    @property
    def passes_left(self) -> int:
        if self.dataset is None or self.use == "stored":
            return 0
        return self.options.max_passes - (self.dataset.passes - self.dataset.scans)

    def learn(self, **facts: Any) -> None:
        """Add what a read has told to the `shape`."""
        self.shape = replace(self.shape, **facts)

    def use_layout(self, layout: FactorLayout | None) -> None:
        if layout is None and self.options.estimates_penalties:
            layout = FactorLayout.without_factors(self.schema, self.options.fit_intercept)
        self.layout = layout
        self.learn(levels=layout.sizes if layout else ())

    def problem(self, survey: Survey) -> Problem:
        """The objective on the rows that the survey describes."""
        is_own = not_absorbed(self.schema, self.options.absorb) if self.options.absorb else None
        problem = make_problem(self.options, survey, self.schema.classes, is_own)
        self.learn(n_classes=len(problem.labels.classes) if problem.labels else 0)
        return problem

    def survey_pass(self, sample_size: int = 0) -> SurveyPass:
        """The block function that checks the rows and gathers what `make_problem` needs."""
        options, data = self.options, self.data
        return SurveyPass(
            options.classify,
            sample_size,
            data.n_rows,
            max(len(data.places), 1),
            options.seed,
            options.sampling == "uniform",
            self.schema.feature_names,
        )

    def record(
        self,
        rows: int,
        objective: float | None,
        gap: float | None = None,
        sample_rows: int = 0,
        objective_error: float = 0.0,
    ) -> None:
        """Note where the last pass has led. `gap` estimates F - F*; None stands for unknown."""
        if gap is not None and objective is not None:
            gap = gap / objective if objective > 0 else float(gap) * 0.0
        entry = {
            "pass": self.passes,
            "rows": int(rows),
            "objective": _finite(objective),
            "objective_error": _finite(objective_error),
            "gap": _finite(gap),
            "sample_rows": int(sample_rows),
            "seconds": time.perf_counter() - self.began,
        }
        if self.history and self.history[-1]["pass"] == self.passes:
            self.history[-1] = entry
            return
        self.history.append(entry)
        if self.progress:
            self.progress(entry)


@dataclass(frozen=True, eq=False)
class Problem:
    """F(point) = sum_i w_i loss_i / weight + penalty, in the solver's coordinates.

    With delta="auto", a Huber `loss` has delta 1 until `pilot.with_auto_delta` has set it.
    """

    options: FitOptions
    survey: Survey
    loss: Loss
    alpha: float
    penalty: Penalty
    coordinates: Coordinates
    weight: float
    labels: EncodeLabels | None
    robust_scale: RobustScale | None = None

    @property
    def n_outputs(self) -> int:
        return self.coordinates.n_outputs

    @property
    def balanced_classes(self) -> int:
        """The number of classes if the minimum's coefficients sum to 0 over them, else 0."""
        return self.n_outputs * (self.loss.link == "softmax" and self.penalty.is_smooth)

    @property
    def unsmoothed_loss(self) -> Loss:
        """The loss without the smoothing that a solver may have given it."""
        return self.loss._smoothed(0.0)

    @cached_property
    def second_moments(self) -> Array:
        """Each coordinate's mean square over the ordinary rows, flat."""
        coordinates = self.coordinates
        moments = self.mean_squares(coordinates.centre) / coordinates.scale**2
        return np.repeat(np.append(moments, 1.0) * coordinates.active, self.n_outputs)

    @cached_property
    def has_outlying_targets(self) -> bool:
        ends = np.array([self.survey.lowest_target, self.survey.highest_target])
        return self.robust_scale is not None and bool(self.robust_scale.is_outlier(ends).any())

    def mean_squares(self, centre: Array) -> Array:
        """Of each column less `centre`, over the ordinary rows."""
        squares = self.survey.variance + (self.survey.mean - centre) ** 2
        if robust := self.robust_scale:
            apart = robust.medians - centre[robust.columns]
            squares[robust.columns] = (2 * robust.deviations) ** 2 + apart**2
        return squares

    @cached_property
    def _sizes(self) -> Array:
        return np.append(np.sqrt(self.mean_squares(np.zeros(len(self.survey.mean)))), 1.0)

    def prediction_error(self, point: Array) -> float:
        """About how far rounding moves an ordinary row's prediction."""
        size = float((self._sizes @ np.abs(self.coordinates.coefficients(point))).max())
        if (robust := self.robust_scale) and self.has_outlying_targets:
            size = min(size, abs(robust.target) + OUTLYING * robust.target_deviation)
        # Huge coefficients that cancel must not excuse a poor fit.
        ends = () if self.labels else (self.survey.lowest_target, self.survey.highest_target)
        return min(4 * _EPSILON * size, _MOST_ROUNDING * (max(map(abs, ends), default=0) or 1.0))

    def rounding_floor(self, point: Array) -> float:
        """What rounding leaves of the mean loss when the fit is perfect."""
        target = self.survey.highest_target
        if robust := self.robust_scale:
            target = min(target, abs(robust.target) + 10 * robust.target_deviation)
        return self.loss._rounding_floor(self.prediction_error(point), target)

    def encode(self, block: Block) -> Block:
        """A raw block with class numbers for labels, and class weights applied."""
        return self.labels(block) if self.labels else block

    def encoded(self, data: Dataset) -> Dataset:
        return data.transformed(self.labels) if self.labels else data

    def on_tables(self, layout: FactorLayout) -> Problem:
        """In the coordinates of pair tables, which centre only the covariates.

        Absorbed effects need an intercept while they are solved for, even if none is reported.
        """
        old, robust, active = self.coordinates, self.robust_scale, self.coordinates.active.copy()
        active[:-1] |= layout.mask(layout.columns) | (layout.n_absorbed > 0)
        active[-1] |= layout.n_absorbed > 0
        coordinates = Coordinates(layout.centre, old.scale, active)
        if robust and old.outlier_limits is not None:
            kept = np.isin(robust.columns, layout.covariates)
            columns, medians, deviations = (
                each[kept] for each in (robust.columns, robust.medians, robust.deviations)
            )
            robust, limits = (
                replace(robust, columns=columns, medians=medians, deviations=deviations),
                np.full(layout.width, np.inf),
            )
            limits[columns] = OUTLYING * deviations + np.abs(medians - layout.centre[columns])
            coordinates = replace(coordinates, outlier_limits=limits if kept.any() else None)
        return replace(self, coordinates=coordinates, robust_scale=robust)

    def check_unchanged(self, n_rows: int) -> None:
        """Raise an error if a pass has found another number of rows than the survey did."""
        if n_rows != self.survey.n_rows:
            raise RunError(
                f"the data changed between passes, from {self.survey.n_rows:,} rows to {n_rows:,}"
            )

    def with_alpha(self, alpha: float) -> Problem:
        ratio = self.options.l1_ratio
        penalty = replace(self.penalty, ridge=alpha * (1 - ratio), lasso=alpha * ratio)
        return replace(self, alpha=alpha, penalty=penalty)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. `details` holds plain values that go into the model's file."""

    problem: Problem
    point: Array
    objective: float
    status: str  # "converged", "approximate" or "max_passes"
    warning: str | None = None  # why a solver that aims at the optimum did not get there
    details: dict[str, Any] = field(default_factory=dict)
    coefficients: Array | None = None  # in the user's units, where they are not the point's
    plan: Plan | None = None  # of the route that ended the fit
    effect_errors: Array | None = None  # as a `Model` has them


def make_problem(
    options: FitOptions,
    survey: Survey,
    class_names: Sequence[Any] | None = None,
    is_own: Array | None = None,
) -> Problem:
    """`class_names` are the labels that y numbers. Features that are not `is_own` are absorbed."""
    if survey.n_rows == 0:
        raise InputError("the data has no rows (0 samples)")
    if survey.weight == 0:
        raise InputError("every sample_weight is zero")
    labels, weight = None, survey.weight
    if options.classify:
        labels, weight = _labels(options, survey, class_names)
    n_classes = len(labels.classes) if labels else 1
    loss = options.make_loss(n_classes)
    if loss is options.loss and n_classes > 2:
        raise InputError(f"a loss of your own takes two classes, but the target has {n_classes}")
    if not options.classify:
        _check_targets(loss, survey)
    coordinates = Coordinates.for_columns(
        survey.mean,
        np.sqrt(survey.variance),
        bool(options.fit_intercept),
        bool(options.standardize),
        n_classes if n_classes > 2 else 1,
    )
    if robust := RobustScale.of(survey):
        coordinates = coordinates.around(
            robust.columns, robust.medians, OUTLYING * robust.deviations
        )
    penalty = unit_penalty(options, coordinates, is_own)
    alpha = 1.0 / weight if isinstance(options.alpha, str) else float(options.alpha)
    problem = Problem(options, survey, loss, 0.0, penalty, coordinates, weight, labels, robust)
    return problem.with_alpha(alpha)


def _check_targets(loss: Loss, survey: Survey) -> None:
    loss.check_targets(survey.lowest_target, survey.highest_target)
    if loss.link == "log" and survey.highest_target == 0:
        raise InputError("every target is 0, which a log link cannot reach")


def _labels(
    options: FitOptions, survey: Survey, class_names: Sequence[Any] | None
) -> tuple[EncodeLabels, float]:
    totals = survey.label_weights
    try:
        found = sorted(totals)
    except TypeError:
        raise InputError("the target y mixes text and numbers as labels") from None
    names = found if class_names is None else [class_names[int(code)] for code in found]
    weights = np.array([totals[label] for label in found])
    seen = weights > 1e-11 * survey.weight  # `partial_fit` may declare classes ahead of their rows
    if seen.all():
        check_class_count(names, weights, survey.n_rows - survey.absent_rows)
    factors = None
    if isinstance(options.class_weight, str):
        factors = weights.sum() / (len(weights) * np.where(weights > 0, weights, np.inf))
    elif options.class_weight is not None:
        factors = class_factors(options.class_weight, names)
    weights = weights if factors is None else weights * factors
    if np.count_nonzero(weights) < 2:
        raise InputError(
            f"the target has only one class, {names[int(weights.argmax())]!r}, among the rows "
            "with any weight; a classifier needs two"
        )
    return EncodeLabels(np.array(found), factors), float(weights.sum())


def class_factors(class_weight: Mapping[Any, float], names: list[Any]) -> Array:
    # Command lines and job files can only give labels as text.
    given = {_label_text(label): factor for label, factor in class_weight.items()}
    texts = [_label_text(name) for name in names]
    if set(given) - set(texts) and set(texts) - set(given):
        raise InputError(
            f"{option('class_weight')} names {list(class_weight)}, but the classes are {names}"
        )
    factors = np.array([given.get(text, 1.0) for text in texts], dtype=float)
    if not (np.isfinite(factors).all() and factors.min() >= 0):
        raise InputError(f"{option('class_weight')} must hold finite numbers of at least 0")
    return factors


def _label_text(label: Any) -> str:
    text = {"true": "1", "false": "0"}.get(str(label).lower(), str(label))
    return text.removesuffix(".0").removeprefix("+")


def _finite(number: float | None) -> float | None:
    return float(number) if number is not None and np.isfinite(number) else None
