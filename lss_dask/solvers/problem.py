"""The objective of a fit, put together from its options and the survey of its data."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.objective.labels import EncodeLabels, check_class_count
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.robust_scale import OUTLYING, RobustScale
from lss_dask.sampling.survey import Survey, SurveyPass
from lss_dask.solvers.newton.curvature import balanced
from lss_dask.solvers.options import FitOptions

Progress = Callable[[dict[str, Any]], None]


@dataclass(frozen=True, eq=False)
class Start:
    """A model to start from: coefficients (d + 1, K) in the user's units, and its classes."""

    coefficients: Array
    classes: Array | None = None
    theta: float | None = None


@dataclass(eq=False)
class Fit:
    """What a solver is given: raw rows, options, and somewhere to report each pass."""

    data: Dataset
    options: FitOptions
    feature_names: Sequence[str] | None = None
    class_names: Sequence[Any] | None = None  # where y holds positions in this list
    start: Start | None = None
    progress: Progress | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)
    schema: Schema | None = None
    first: Any = None  # the `Statistics` of a read that opened a table
    solved: Problem | None = None  # set by `fit_model`

    @property
    def passes_left(self) -> int:
        return self.options.max_passes - (self.data.passes - self.data.scans)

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
            self.feature_names,
        )

    def record(
        self,
        rows: int,
        objective: float | None,
        gap: float | None = None,
        sample_rows: int = 0,
        objective_error: float = 0.0,
    ) -> None:
        """Note the pass just made. `gap` estimates (F - F*) / F; None stands for unknown."""
        entry = {
            "pass": self.data.passes,
            "rows": int(rows),
            "objective": _finite(objective),
            "objective_error": _finite(objective_error),
            "gap": _finite(gap),
            "sample_rows": int(sample_rows),
            "seconds": time.perf_counter() - self.began,
        }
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
        """The loss without the rounding that a solver may have given it."""
        return self.loss._smoothed(0.0)

    @property
    def second_moments(self) -> Array:
        """Each coordinate's mean square over the ordinary rows, flat."""
        coordinates = self.coordinates
        moments = self.mean_squares(coordinates.centre) / coordinates.scale**2
        return np.repeat(np.append(moments, 1.0) * coordinates.active, self.n_outputs)

    @property
    def has_outlying_targets(self) -> bool:
        ends = np.array([self.survey.lowest_target, self.survey.highest_target])
        return self.robust_scale is not None and bool(self.robust_scale.is_outlier(ends).any())

    def mean_squares(self, centre: Array) -> Array:
        """Of each column less `centre`, over the ordinary rows."""
        squares = self.survey.variance + (self.survey.mean - centre) ** 2
        if typical := self.robust_scale:
            apart = typical.medians - centre[typical.columns]
            squares[typical.columns] = (2 * typical.deviations) ** 2 + apart**2
        return squares

    def encode(self, block: Block) -> Block:
        """A raw block with class numbers for labels, and class weights applied."""
        return self.labels(block) if self.labels else block

    def encoded(self, data: Dataset) -> Dataset:
        return data.transformed(self.labels) if self.labels else data

    def with_alpha(self, alpha: float) -> Problem:
        ratio = self.options.l1_ratio
        penalty = replace(self.penalty, ridge=alpha * (1 - ratio), lasso=alpha * ratio)
        return replace(self, alpha=alpha, penalty=penalty)

    def starting_point(self, start: Start | None) -> Array | None:
        """A warm start as a point, or None if there is none or it is for other classes."""
        shape = (len(self.coordinates.active), self.n_outputs)
        if start is None or start.coefficients.shape != shape:
            return None
        if self.labels and not np.array_equal(self.labels.classes, np.asarray(start.classes)):
            return None
        point = self.coordinates.point(start.coefficients)
        return self.penalty.project(balanced(point, self.balanced_classes))


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. `details` holds plain values that go into the model's file."""

    problem: Problem
    point: Array
    objective: float
    status: str  # "converged", "approximate" or "max_passes"
    warning: str | None = None  # why a solver that aims at the optimum did not get there
    details: dict[str, Any] = field(default_factory=dict)
    coefficients: Array | None = None  # in the user's units, where the point would lose digits


def make_problem(
    options: FitOptions, survey: Survey, class_names: Sequence[Any] | None = None
) -> Problem:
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
    if typical := RobustScale.of(survey):
        coordinates = coordinates.around(
            typical.columns, typical.medians, OUTLYING * typical.deviations
        )
    penalty = _unit_penalty(options, coordinates)
    alpha = 1.0 / weight if isinstance(options.alpha, str) else float(options.alpha)
    problem = Problem(options, survey, loss, 0.0, penalty, coordinates, weight, labels, typical)
    return problem.with_alpha(alpha)


def check_penalty(options: FitOptions, n_features: int) -> None:
    """Refuse groups or bounds that do not suit the columns, before any row is read."""
    ones = np.ones(n_features)
    _unit_penalty(options, Coordinates(ones, ones, np.ones(n_features + 1, bool)))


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
        raise InputError(f"class_weight names {list(class_weight)}, but the classes are {names}")
    factors = np.array([given.get(text, 1.0) for text in texts], dtype=float)
    if not (np.isfinite(factors).all() and factors.min() >= 0):
        raise InputError("class_weight must hold finite numbers of at least 0")
    return factors


def _label_text(label: Any) -> str:
    text = {"true": "1", "false": "0"}.get(str(label).lower(), str(label))
    return text.removesuffix(".0").removeprefix("+")


def _unit_penalty(options: FitOptions, coordinates: Coordinates) -> Penalty:
    d, groups, bounds = len(coordinates.scale), None, None
    if options.groups is not None:
        if np.ndim(np.asarray(options.groups, dtype=object)) != 1 or len(options.groups) != d:
            raise InputError(f"groups must give one label for each of the {d} columns")
        if any(np.ndim(label) for label in options.groups[:1]):
            raise InputError("groups must give each column's label, not lists of columns")
        groups = np.unique(np.asarray(options.groups), return_inverse=True)[1]
    if options.bounds is not None:
        lower, upper = _bound(options.bounds[0], -np.inf, d), _bound(options.bounds[1], np.inf, d)
        if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise InputError("bounds must have lower <= upper, and hold no NaN")
        if groups is not None and any((np.isfinite(b) & (b != 0)).any() for b in (lower, upper)):
            raise InputError("with groups, bounds may only fix signs: each must be 0 or None")
        bounds = lower * coordinates.scale, upper * coordinates.scale
    return Penalty(
        d, coordinates.n_outputs, groups=groups, bounds=bounds, weights=options.feature_weights
    )


def _bound(given: Any, absent: float, d: int) -> Array:
    items = given if np.ndim(given) else [given]
    try:
        values = np.array([absent if item is None else item for item in items], dtype=float)
        return np.broadcast_to(values if np.ndim(given) else values[0], d)
    except (TypeError, ValueError):
        raise InputError(f"each of the bounds must be None, a number or {d} numbers") from None


def _finite(number: float | None) -> float | None:
    return float(number) if number is not None and np.isfinite(number) else None
