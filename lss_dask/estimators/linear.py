"""The scikit-learn estimators and their parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from lss_dask.aliases import admit_old_pickles
from lss_dask.block import Array
from lss_dask.estimators.base import LinearModel
from lss_dask.estimators.types import (
    Bounds,
    ClassWeights,
    ColumnNames,
    Data,
    RowValues,
    Seed,
    Vector,
)
from lss_dask.files.atomic import Location, StorageOptions
from lss_dask.model.model import Model
from lss_dask.model.registry import open_model
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import traits_of

admit_old_pickles()  # a pickle names the estimator's class first, and so imports this module first

_SHARED_DOC = """

    Minimises, with W the sum of the weights and the intercept b never penalised,

        (1/W) sum_i w_i f(a_i.x + b + offset_i, y_i)
            + alpha (l1_ratio |x|_1 + (1 - l1_ratio) / 2 |x|^2).

    X, of shape (n, d), is a NumPy, SciPy sparse, Zarr or Dask array; a pandas, Polars, Arrow or
    Dask frame; or a path, glob or URL, or a list of them. A table's text gives a feature for each
    level, and its missing numbers are filled with their column's mean. y, sample_weight, offset
    and exposure are arrays, or names of X's columns. Work runs on the current
    `distributed.Client`, or else on Dask's threads.

    Parameters
    ----------
    alpha
        "auto" is 1/W, which is scikit-learn's C=1. "estimate" takes a penalty from the data for
        each category or, with a formula, for each smooth and random term. See docs/mixed.md.
    l1_ratio
        From 0 (ridge) to 1 (lasso).
    groups
        A label for each column, or "columns" to group the levels of each text column. |x|_1 becomes
        sum_g sqrt(size_g) |x_g|_2.
    penalty_weights
        Factors of each feature's penalty, 1 by default and 0 for none: d numbers, or a dict by
        column, term or feature name.
    bounds
        (lower, upper), each None, a number or d numbers; or {feature name: (lower, upper)}.
    standardize
        Penalise the coefficients of standardised columns. `coef_` keeps your units.
    solver
        "appm" (exact), "appm-paper", "trust-region", "sketch", "sgd" or "sampled-newton".
    sampling
        "local", "leverage" or "uniform".
    leverage
        How leverage scores are found: "auto", "cg", "sketch" or "exact".
    store, steps
        The one-pass solvers' summary ("reservoir" or "linear") and number of steps.
    sample_size
        Rows that the driver solves. Data that fits is solved after one read.
    tol
        Bound on the estimated (F - F*) / F.
    max_passes
        Most reads of X.
    warm_start
        Start from the last fit's coefficients.
    random_state
        With the data, it fixes the result, whatever the number of workers.
    categorical
        Columns that hold categories whatever they look like, by name; of an array, by index.
    drop_first
        Give each category's first level no feature.
    read_options
        A dict of how to read a table, with the keys of a job file's [data].
    absorb
        Columns whose levels get effects without a penalty, which stay out of `coef_`. "a^b" has a
        level for each combination. For least squares and the GLMs.
    formula
        The model as text, such as "y ~ bs(age, df=5) + zone * tenure | firm". It names the target,
        the features and what to absorb; see docs/formulas.md.
    verbose
        Show the share done, the rate and the time left of each read, on standard error or in a
        notebook.

    Attributes
    ----------
    coef_, intercept_
        In scikit-learn's shapes.
    feature_names_
        A name for each coefficient.
    effects_
        For each absorbed column and random effect, a pandas Series of its values by level.
    effect_errors_
        The standard errors of the random effects, in the same form.
    variance_components_
        With estimated penalties, a DataFrame of each term's sd and edf.
    objective_, alpha_, n_passes_
        F at the result, the alpha used, and every read of X.
    status_
        "converged", "approximate" or "max_passes".
    gap_
        The estimated (F - F*) / F that `tol` was compared with; NaN if there is none.
    objective_error_
        The standard error of `objective_`; 0 where a pass measured it.
    history_
        A dict for each pass: pass, rows, objective, objective_error, gap, sample_rows and seconds.
    details_
        What the solver reports besides.
    """


def _gives_probabilities(estimator: LSSClassifier) -> bool:
    return isinstance(estimator.loss, str) and traits_of(estimator.loss).likelihood


class LSSRegressor(RegressorMixin, LinearModel):
    """Linear regression by local sensitivity sampling.

    With r = prediction - y, `loss` is "squared" (r^2 / 2), "huber" (r^2 / (2 delta) within
    `delta`, |r| - delta / 2 beyond), "absolute", "quantile" (pinball at `quantile`), "poisson",
    "gamma", "tweedie" (half deviance with a log link, at `power`), "negative_binomial" (the same,
    for the variance mu + mu^2 / theta), or a `Loss` of your own.
    delta="auto" is 1.345 robust standard deviations of the residuals, and is kept in `delta_`.
    theta="auto" maximises the likelihood jointly with the coefficients, and is kept in `theta_`."""

    __doc__ = (__doc__ or "") + _SHARED_DOC
    _classify = False
    theta: float | str = "auto"  # for the estimators that earlier releases pickled
    intercept_: float
    delta_: float
    score = LinearModel.score

    def __init__(
        self,
        loss: str | Loss = "squared",
        alpha: float | str = "auto",
        l1_ratio: float = 0.0,
        groups: ArrayLike | None = None,
        delta: float | str = "auto",
        quantile: float = 0.5,
        fit_intercept: bool = True,
        standardize: bool = False,
        solver: str = "appm",
        sampling: str = "local",
        sample_size: int | str = "auto",
        tol: float = 1e-8,
        max_passes: int = 50,
        warm_start: bool = False,
        random_state: Seed = None,
        *,
        power: float = 1.5,
        bounds: Bounds | None = None,
        leverage: str = "auto",
        store: str = "reservoir",
        steps: int | str = "auto",
        categorical: ColumnNames | None = None,
        drop_first: bool = False,
        read_options: Mapping[str, object] | None = None,
        absorb: str | Sequence[str] | None = None,
        theta: float | str = "auto",
        penalty_weights: ArrayLike | Mapping[str, float] | None = None,
        formula: str | None = None,
        verbose: bool = False,
    ) -> None:
        _keep_parameters(self, locals())

    @property
    def theta_(self) -> float:
        """The negative binomial's theta, given or estimated."""
        if not hasattr(self, "_model") or self._model.theta is None:
            raise AttributeError("theta_ needs a fit with loss='negative_binomial'")
        return self._model.theta


class LSSClassifier(ClassifierMixin, LinearModel):
    """Linear classification by local sensitivity sampling.

    `loss` is "logistic" (multinomial past two classes), "probit" (two classes), "squared_hinge"
    (one against the rest past two), or a `Loss` of your own for two classes, which sees y as 0
    and 1. `class_weight` is None, "balanced" or {label: weight}, and multiplies the rows'
    weights."""

    __doc__ = (__doc__ or "") + _SHARED_DOC
    _classify = True
    intercept_: Array
    classes_: Array
    score = LinearModel.score

    def __init__(
        self,
        loss: str | Loss = "logistic",
        alpha: float | str = "auto",
        l1_ratio: float = 0.0,
        groups: ArrayLike | None = None,
        *,
        class_weight: str | ClassWeights | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        solver: str = "appm",
        sampling: str = "local",
        sample_size: int | str = "auto",
        tol: float = 1e-8,
        max_passes: int = 50,
        warm_start: bool = False,
        random_state: Seed = None,
        bounds: Bounds | None = None,
        leverage: str = "auto",
        store: str = "reservoir",
        steps: int | str = "auto",
        categorical: ColumnNames | None = None,
        drop_first: bool = False,
        read_options: Mapping[str, object] | None = None,
        absorb: str | Sequence[str] | None = None,
        penalty_weights: ArrayLike | Mapping[str, float] | None = None,
        formula: str | None = None,
        verbose: bool = False,
    ) -> None:
        _keep_parameters(self, locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = traits_of(self.loss).many_classes
        return tags

    def decision_function(
        self, X: Data, offset: Vector = None, *, exposure: Vector = None
    ) -> RowValues:
        """a.x + b + offset: shape (n,) for two classes, else (n, classes). Lazy like `predict`."""
        if scorer := self._scorer_of(X):
            return np.array((scorer.margin(X, offset, exposure, self._margins),))
        check_is_fitted(self)
        if len(self.classes_) == 2:
            return self._map(X, offset, exposure, np.ravel)
        return self._map(X, offset, exposure, np.asarray, width=len(self.classes_))

    @available_if(_gives_probabilities)
    def predict_proba(
        self, X: Data, offset: Vector = None, *, exposure: Vector = None
    ) -> RowValues:
        """Probabilities of shape (n, classes), in the order of `classes_`. Lazy like `predict`."""
        if scorer := self._scorer_of(X):
            return scorer.probabilities(scorer.margin(X, offset, exposure, self._margins))
        check_is_fitted(self)
        return self._map(X, offset, exposure, self._model.probabilities, width=len(self.classes_))

    @available_if(_gives_probabilities)
    def predict_log_proba(
        self, X: Data, offset: Vector = None, *, exposure: Vector = None
    ) -> RowValues:
        """The logarithm of `predict_proba`, which stays finite where that underflows."""
        finish = self._fitted().log_probabilities
        if scorer := self._scorer_of(X):
            return finish(np.reshape(scorer.margin(X, offset, exposure, self._margins), (1, -1)))
        return self._map(X, offset, exposure, finish, width=len(self.classes_))


Estimator = LSSClassifier | LSSRegressor


def load_model(path: Location, storage_options: StorageOptions = None) -> Estimator:
    """The fitted estimator in a model file, or the current one of a registry."""
    return estimator_of(open_model(path, storage_options))


def estimator_of(model: Model) -> Estimator:
    options = {**model.options, "random_state": model.options["seed"]}
    if model.schema.formula:
        options["formula"] = model.schema.formula.text
    if isinstance(options["class_weight"], list):
        options["class_weight"] = dict(options["class_weight"])
    estimator = LSSClassifier() if options["classify"] else LSSRegressor()
    estimator.set_params(
        **{name: options[name] for name in estimator.get_params() if name in options}
    )
    return estimator._adopt(model, warn=False)


def _keep_parameters(estimator: LinearModel, arguments: dict[str, Any]) -> None:
    for name in arguments.keys() - {"self"}:
        setattr(estimator, name, arguments[name])
