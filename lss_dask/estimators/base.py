"""What the regressor and the classifier share: fitting, scoring, saving and exporting."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, vstack
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from lss_dask.block import Array, Block, Place
from lss_dask.data.columns.cells import Spelling
from lss_dask.data.formula.syntax import fit_settings
from lss_dask.engine.opening import Opened
from lss_dask.engine.progress import watching
from lss_dask.engine.progress_display import python_display
from lss_dask.errors import InputError
from lss_dask.estimators.arguments import (
    CHOOSING,
    new_request,
    open_arguments,
    open_for_model,
    warn_caller,
)
from lss_dask.estimators.guesses import refuse_misplaced_formula
from lss_dask.estimators.pickling import restored_state, stored_state
from lss_dask.estimators.row_frames import row_frame
from lss_dask.estimators.summary import FitSummary
from lss_dask.estimators.types import (
    ClassLabel,
    ColumnNames,
    Data,
    RowFrame,
    RowValues,
    Seed,
    Vector,
)
from lss_dask.export import onnx_graph, sql
from lss_dask.export.scoring import Scoring
from lss_dask.files.atomic import Location, StorageOptions
from lss_dask.inference.actuals import GROUPS, SumActuals
from lss_dask.inference.conventions import Conventions
from lss_dask.inference.summary import Inference
from lss_dask.model.components import components_frame
from lss_dask.model.design import DesignRows
from lss_dask.model.effects import effects_of, has_effects, own_coefficients, random_series
from lss_dask.model.events import EventScorer, is_event
from lss_dask.model.metrics import CountRight, Evaluate, check_lift
from lss_dask.model.model import Model
from lss_dask.model.notes import notes_on
from lss_dask.model.ranking import DECILES, Ranking, checked_groups
from lss_dask.objective.loss import NAMED, Loss
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.refusals import checked
from lss_dask.summaries.stored import widened
from lss_dask.training import AlphaSearch, Training, fit_request, open_fit

if TYPE_CHECKING:
    import onnx

_READING = ("categorical", "drop_first", "read_options", "formula")


def _keeps_summary(estimator: LinearModel) -> bool:
    if estimator.solver not in ("appm", "sgd", "sampled-newton"):
        raise AttributeError("partial_fit needs solver='appm', 'sgd' or 'sampled-newton'")
    return True


class LinearModel(BaseEstimator):
    _classify: ClassVar[bool]
    loss: str | Loss
    solver: str
    warm_start: bool
    random_state: Seed
    # Defaults here serve the estimators that earlier releases pickled.
    categorical: ColumnNames | None = None
    drop_first: bool = False
    read_options: Mapping[str, object] | None = None
    absorb: str | Sequence[str] | None = None
    formula: str | None = None
    verbose: bool = False
    penalty_weights: ArrayLike | Mapping[str, float] | None = None
    # Set by a fit.
    coef_: Array
    feature_names_: Sequence[str]
    feature_names_in_: Array
    n_features_in_: int
    objective_: float
    objective_error_: float
    alpha_: float
    gap_: float
    n_passes_: int
    status_: str
    history_: list[dict[str, float | None]]
    details_: dict[str, Any]  # plain JSON values, which differ by solver

    def fit(
        self,
        X: Data,
        y: Vector = None,
        sample_weight: Vector = None,
        offset: Vector = None,
        *,
        exposure: Vector = None,
    ) -> Self:
        """Fit to X of shape (n, d). The others have shape (n,), or name a column of X.

        A weight, offset or exposure may be one number for all rows. The logarithm of `exposure`
        is the offset. Only files that hold their own target, such as LIBSVM, need no y.
        """
        with self._training(X, (y, sample_weight, offset, exposure)) as training:
            if training.fit.options.reads_once:
                return self._add_rows(training, None)
            model = training.solve()
            self.__dict__.pop("_summary", None)
            self._leftover = training.summary()
            return self._adopt(model.with_reading(**self._reading()))

    @available_if(_keeps_summary)
    def partial_fit(
        self,
        X: Data,
        y: Vector = None,
        sample_weight: Vector = None,
        offset: Vector = None,
        classes: ArrayLike | None = None,
        *,
        exposure: Vector = None,
    ) -> Self:
        """Add rows to the summary of those before, in one read, and fit to all of them.

        The default solver keeps an expansion sketch, at O(d^2) a row, and `gap_` says how near it
        comes. New levels are admitted. A classifier needs `classes` if the first rows lack a class.
        """
        if self._options().absorb:
            raise InputError("partial_fit does not go with absorb: call fit on all rows")
        summary = getattr(self, "_summary", None) or getattr(self, "_leftover", None)
        if summary is None and hasattr(self, "_model"):
            raise InputError(
                "this model keeps no summary of its rows: call fit, or partial_fit on a new one"
            )
        if classes is not None and not self._classify:
            raise InputError("classes applies to a classifier only")
        known = None if summary is None else self._model.schema
        if summary is not None:
            self._check_same_features()
        declared = [] if classes is None else np.asarray(classes).ravel().tolist()
        fields: dict[str, Any] = {"schema": known, "extend": known is not None, "classes": declared}
        roles = y, sample_weight, offset, exposure
        with self._training(X, roles, is_partial=True, **fields) as training:
            schema = training.rows.schema
            if summary is not None and known is not None:
                summary = widened(summary, known, schema)
            if declared and schema.classes is not None:
                declared = [code for code, label in enumerate(schema.classes) if label in declared]
            return self._add_rows(training, summary, declared or None)

    def predict(self, X: Data, offset: Vector = None, *, exposure: Vector = None) -> RowValues:
        """Predictions of shape (n,); a lazy Dask array for Dask, Zarr or files. Cost O(n d).

        A dict of column names and values is one event, which is scored in microseconds.
        """
        if scorer := self._scorer_of(X):
            return scorer.predictions(scorer.margin(X, offset, exposure, self._margins))
        check_is_fitted(self)
        dtype = self.classes_.dtype if self._classify else float
        return self._map(X, offset, exposure, self._model.predictions, dtype)

    def score(
        self,
        X: Data,
        y: Vector = None,
        sample_weight: Vector = None,
        offset: Vector = None,
        *,
        exposure: Vector = None,
    ) -> float:
        """Accuracy for a classifier and R^2 for a regressor, computed on the workers.

        A row whose label the model lacks counts as wrong.
        """
        if not self._classify:
            return cast(float, self.evaluate(X, y, sample_weight, offset, exposure=exposure)["r2"])
        roles = y, sample_weight, offset, exposure
        with self._progress(), self._known_rows(X, roles, any_label=True) as rows:
            right, total, unknown = rows.data.reduce(CountRight(self._model))
        if not total:
            raise InputError("there are no rows with any weight to evaluate")
        if unknown:
            share = f"{unknown / total:.2%} of the rows"
            warnings.warn(
                f"{share} have a label that the model lacks, and count as wrong", stacklevel=2
            )
        return float(right / total)

    def evaluate(
        self,
        X: Data,
        y: Vector = None,
        sample_weight: Vector = None,
        offset: Vector = None,
        *,
        exposure: Vector = None,
    ) -> dict[str, float | None]:
        """The metrics that suit the loss, from one pass. By default y is the fit's own column.

        All have n_rows and loss. A regressor has rmse, mae and r2, and a classifier accuracy, and
        with two classes auc. gini is twice the area between the diagonal and the Lorenz curve, or
        for two classes 2 auc - 1. lift is that of the top tenth in `lift_table`. Both are None if
        a target is negative. Cost O(n d).
        """
        with self._progress(), self._known_rows(X, (y, sample_weight, offset, exposure)) as rows:
            return rows.data.reduce(Evaluate(self._model)).metrics(self._model)

    def lift_table(
        self,
        X: Data,
        y: Vector = None,
        *,
        sample_weight: Vector = None,
        offset: Vector = None,
        exposure: Vector = None,
        groups: int = DECILES,
    ) -> pd.DataFrame:
        """The rows in `groups` of equal exposure, from the lowest predicted rate to the highest.

        Columns: exposure, which is weighted, and is the weight if the model has none; actual and
        expected, for each unit of it; their ratio; lift, which is actual over that of all rows;
        and cumulative_share of the actual total, which is the Lorenz curve. One pass, O(n d).
        """
        check_lift(self._fitted())
        count = checked_groups(groups)
        with self._progress(), self._known_rows(X, (y, sample_weight, offset, exposure)) as rows:
            return cast(Ranking, rows.data.reduce(Evaluate(self._model)).ranking).table(count)

    def actual_vs_expected(
        self,
        X: Data,
        y: Vector = None,
        *,
        by: str,
        sample_weight: Vector = None,
        offset: Vector = None,
        exposure: Vector = None,
        groups: int = GROUPS,
    ) -> pd.DataFrame:
        """For each value of the column `by`: rows, and exposure, actual, expected and ratio.

        The last four are as in `lift_table`. The column need not be a feature, and "a^b" combines
        two. If it has more distinct numbers than `groups`, they are put in intervals of about
        equal exposure. A quantile model compares the share of the rows under its prediction, and
        one of many classes the share that it gets right. One pass, O(n d).
        """
        function, count = SumActuals(self._fitted(), [by]), checked_groups(groups)
        roles = y, sample_weight, offset, exposure
        with self._progress(), self._known_rows(X, roles, carried=function.carried) as rows:
            return rows.data.reduce(function).parts[0].table(count)

    def design_matrix(self, X: Data, *, sparse: bool = False) -> RowFrame | csr_array:
        """The features that the model makes of X, of shape (n, d), named by `feature_names_`.

        Times `coef_`, plus the intercept, any offset and any absorbed or random effects, they give
        the linear prediction. Files and Dask collections give a lazy Dask frame. With `sparse`,
        which needs X in memory, the result is a SciPy CSR array.
        """
        function = DesignRows(self._fitted(), bool(sparse))
        rows = self._known_rows(X, (None, None, function.offset), need_target=False)
        if not sparse:
            return row_frame(X, rows, function, function.names)
        with rows:
            if not rows.data.is_on_driver:
                raise InputError("sparse=True needs X in memory: give one partition at a time")
            return vstack(rows.data.map_here(function), format="csr")

    def summary(
        self,
        X: Data,
        y: Vector = None,
        cluster: str | Sequence[str] | None = None,
        errors: str = "plain",
        weight_type: str = "frequency",
        level: float = 0.95,
        *,
        sample_weight: Vector = None,
        offset: Vector = None,
        exposure: Vector = None,
        small_sample: str | None = None,
    ) -> FitSummary:
        """The fit's errors, tests and statistics, from one pass over its training rows X.

        `errors` is "plain" or "robust"; with `cluster`, one or two columns of X, they are
        clustered. `weight_type` says what a weight is: "frequency", a number of copies of the row;
        "analytic", the inverse of its variance; or "survey", the inverse of its chance to be
        sampled, which makes the errors robust. `small_sample` is "stata", "fixest" or "none"; by
        default only clustered variances get factors. `level` is that of the intervals.

        The loss must be smooth, and any penalty a ridge, which counts as a prior. Cost O(n d^2).
        Absorbed or random effects take a second pass.
        """
        conventions = Conventions(errors or "", weight_type, small_sample)
        roles = y, sample_weight, offset, exposure
        found = self._inference(X, roles, conventions, cluster=cluster, level=level)
        return FitSummary(found, self.read_options)

    def save(self, path: Location, storage_options: StorageOptions = None) -> None:
        """Write the model atomically, to a path or fsspec URL, for `load_model`."""
        self._fitted().save(path, storage_options)

    def to_sql(
        self,
        dialect: str = "duckdb",
        *,
        output: str = "prediction",
        label: ClassLabel | None = None,
        offset: str | float | None = None,
        exposure: str | float | None = None,
        lookup: str | None = None,
    ) -> str:
        """One SQL expression over the raw columns, which is NULL where `predict` would refuse.

        `dialect` is "duckdb", "sqlite", "postgres" or "spark". `output` is "prediction",
        "probability" or "margin"; the last two are of the class `label`, by default the second of
        two. `offset` or `exposure`, a column's name or a number, replaces the model's. With
        `lookup`, the name of a table that holds `lookup_table()`, categories of over 1,000 levels
        are read from there. The text grows with the number of features that stay in it.
        """
        return sql.to_sql(Scoring(self._fitted(), offset, exposure), dialect, output, label, lookup)

    def lookup_table(self) -> pd.DataFrame:
        """The rows for `to_sql(lookup=...)`: a text key, which needs an index, and a double.

        There is a row for each level and output of each category of over 1,000 levels.
        """
        return sql.lookup_table(Scoring(self._fitted(), 0.0, None)).to_pandas()

    def to_onnx(
        self,
        *,
        output: str | None = None,
        label: ClassLabel | None = None,
        offset: str | float | None = None,
        exposure: str | float | None = None,
    ) -> onnx.ModelProto:
        """An `onnx.ModelProto` with an input for each raw column, of shape (n,).

        Categories are strings, and all else is double. The outputs are `prediction` and, where
        there are any, `probabilities` of shape (n, classes); or the one `output`, as in `to_sql`.
        """
        return onnx_graph.to_onnx(Scoring(self._fitted(), offset, exposure), output, label)

    @cached_property
    def effects_(self) -> dict[str, pd.Series]:
        """For each absorbed column and each random effect, its values by level."""
        if not (hasattr(self, "_model") and (found := effects_of(self._model))):
            raise AttributeError("effects_ needs a fit with absorb, or with estimated variances")
        return found

    @property
    def effect_errors_(self) -> dict[str, pd.Series]:
        """The standard errors of the random effects in `effects_`, as predictions."""
        if not (hasattr(self, "_model") and (errors := self._model.effect_errors) is not None):
            raise AttributeError("effect_errors_ needs a fit with estimated variances")
        return random_series(self._model, errors)

    @property
    def variance_components_(self) -> pd.DataFrame:
        """For each estimated variance, its sd and edf; and the residual's, if the loss has one."""
        if not (hasattr(self, "_model") and self._model.covariances):
            raise AttributeError("variance_components_ needs a fit with alpha='estimate'")
        return components_frame(self._model)

    def __getstate__(self) -> dict[str, Any]:
        return stored_state(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = restored_state(state)
        if "_model" in attributes:
            self._adopt(attributes["_model"], warn=False)
        super().__setstate__(attributes)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        loss = NAMED.get(self.loss) if isinstance(self.loss, str) else self.loss
        tags.target_tags.positive_only = getattr(loss, "link", None) == "log"
        return tags

    def _options(self, seed: int = 0) -> FitOptions:
        refuse_misplaced_formula(self.loss)
        others = (*_READING, "warm_start", "random_state", "verbose")
        parameters = {k: v for k, v in self.get_params(deep=False).items() if k not in others}
        options = FitOptions(self._classify, seed=seed, **parameters)
        return checked(
            replace(options, **fit_settings(self.formula, options.absorb, options.alpha))
        )

    def _progress(self) -> AbstractContextManager[None]:
        if not isinstance(self.verbose, int | np.integer | np.bool_):
            raise InputError(f"verbose must be True or False, not {self.verbose!r}")
        return watching(python_display() if self.verbose else None)

    def _fitted(self) -> Model:
        """The model, or scikit-learn's error if there has been no fit."""
        check_is_fitted(self)
        return self._model

    def _reading(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _READING}

    @contextmanager
    def _training(
        self,
        X: Data,
        roles: Sequence[Vector],
        search: AlphaSearch | None = None,
        is_partial: bool = False,
        **fields: Any,
    ) -> Iterator[Training]:
        """X, opened for a fit. `fields` are those of its `Request`."""
        options = self._options(seed_from(self.random_state))
        spare_scan = options.reads_once or is_partial
        request = new_request(**self._reading(), **fields, spare_scan=spare_scan)
        request.carried = search.carried if search else ()
        opener = partial(
            open_arguments, X, roles, fit_request(request, options), type(self).__name__
        )
        previous = getattr(self, "_model", None) if self.warm_start else None
        opening = open_fit(opener, options, previous, search=search, is_partial=is_partial)
        with self._progress(), opening as training:
            yield training

    def _check_same_features(self) -> None:
        """Refuse to add rows if the options that make the features have changed since the fit."""
        before = self._model.options
        now = replace(self._model, options={}).with_reading(**self._reading()).options
        for name in _READING:
            if _choice_of_columns(name, before) != _choice_of_columns(name, now):
                raise InputError(
                    f"{name} has changed since the earlier rows were summed, and their features "
                    "cannot be made again: call fit on all rows, or partial_fit on a new estimator"
                )

    def _add_rows(self, training: Training, summary: Any, classes: Any = None) -> Self:
        model, self._summary = training.extend(summary, classes)
        self.__dict__.pop("_leftover", None)
        return self._adopt(model.with_reading(**self._reading()))

    def _adopt(self, model: Model, warn: bool = True) -> Self:
        self._model, schema = model, model.schema
        slopes, intercept = model.coefficients[:-1].T, model.coefficients[-1]
        self.feature_names_ = schema.feature_names
        if has_effects(model):
            self.feature_names_, own = own_coefficients(model)
            slopes = own[None]
        self.coef_ = slopes if self._classify else slopes[0]
        self.intercept_: float | Array = intercept if self._classify else float(intercept[0])
        self.n_features_in_ = len(schema.source_names)
        for name in ("feature_names_in_", "delta_", "effects_"):
            self.__dict__.pop(name, None)
        if not (
            schema.is_array or schema.labels or (schema.positional and schema.layout[:1] == ("x0",))
        ):
            self.feature_names_in_ = np.array(schema.source_names, dtype=object)
        if model.classes is not None:
            self.classes_ = np.array(model.classes)
        if model.delta is not None:
            self.delta_ = model.delta
        self.objective_, self.alpha_, self.n_passes_ = model.objective, model.alpha, model.n_passes
        self.gap_, self.objective_error_ = model.gap, model.objective_error
        self.status_, self.history_, self.details_ = model.status, model.history, model.details
        warn_caller(notes_on(model) if warn else ())
        if warn and model.warning:
            warnings.warn(model.warning, ConvergenceWarning, stacklevel=3)
        return self

    def _known_rows(self, X: Data, roles: Sequence[Any], **request: Any) -> Opened:
        """Rows as the fitted model reads them."""
        model, owner = self._fitted(), type(self).__name__
        return open_for_model(model, X, roles, self.read_options, owner, **request)

    def _inference(
        self, X: Data, roles: Sequence[Vector], conventions: Conventions, **choices: Any
    ) -> Inference:
        own_loss = None if isinstance(self.loss, str) else self.loss
        model, opener = self._fitted(), partial(self._known_rows, X, roles)
        with self._progress():
            found = Inference.of(model, opener, conventions, own_loss=own_loss, **choices)
        warn_caller(found.covariance.cautions)
        return found

    def _scorer_of(self, X: Any) -> EventScorer | None:
        """None unless X is one event. It is kept until the model or its options are replaced."""
        if type(X) is not dict:
            return None
        scorer, options = vars(self).get("_events", (None, None))
        if scorer is None or scorer.model is not self._model or options is not self.read_options:
            schema, given = self._fitted().schema, new_request(self.read_options).options
            spelling = Spelling((*schema.na_values, *given.na_values), schema.default_na)
            self._events = (scorer := EventScorer(self._model, spelling)), self.read_options
        return scorer if is_event(X, scorer.model.schema) else None

    def _margins(self, X: Any, offset: Vector, exposure: Vector) -> Array:
        return self._map(X, offset, exposure, np.asarray)

    def _map(
        self,
        X: Data,
        offset: Vector,
        exposure: Vector,
        finish: Callable[[Array], Array],
        dtype: Any = float,
        width: int | None = None,
    ) -> Any:
        rows = self._known_rows(X, (None, None, offset, exposure), need_target=False)
        function = rows.keeping(partial(_predict_block, self._model, finish))
        if not rows.data.is_on_driver:
            return rows.data.map_rows(function, dtype, width)
        return np.concatenate(rows.data.map_here(function))


def _choice_of_columns(name: str, options: Mapping[str, Any]) -> Any:
    """A stored option of reading, without the keys that only say how a file is written."""
    if name != "read_options":
        return options.get(name)
    return {k: v for k, v in options.get(name, {}).items() if k in CHOOSING - {"missing", "where"}}


def seed_from(random_state: Seed) -> int:
    """The one number that all of a fit's random choices follow from."""
    if isinstance(random_state, int | np.integer):
        if random_state < 0:
            raise InputError(f"random_state must be at least 0, not {random_state}")
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def _predict_block(
    model: Model, finish: Callable[[Array], Array], block: Block, place: Place
) -> Array:
    return finish(model.margins(block, place))
