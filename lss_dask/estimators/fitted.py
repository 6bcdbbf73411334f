"""What an estimator does once it is fitted: scoring, evaluating, summarising and exporting."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from lss_dask.block import Array, Block, Place
from lss_dask.data.columns.cells import Spelling
from lss_dask.engine.opening import Opened
from lss_dask.engine.progress import watching
from lss_dask.engine.progress_display import python_display
from lss_dask.errors import InputError
from lss_dask.estimators.arguments import (
    new_request,
    open_for_model,
    warn_caller,
)
from lss_dask.estimators.row_frames import row_frame
from lss_dask.estimators.summary import FitSummary
from lss_dask.estimators.types import (
    ClassLabel,
    Data,
    RowFrame,
    RowValues,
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
from lss_dask.model.effects import effects_of, random_series
from lss_dask.model.events import EventScorer, is_event
from lss_dask.model.metrics import CountRight, Evaluate, check_lift
from lss_dask.model.model import Model
from lss_dask.model.ranking import DECILES, Ranking, checked_groups
from lss_dask.objective.loss import Loss

if TYPE_CHECKING:
    import onnx


class FittedModel(BaseEstimator):
    """The methods that need only the fitted model. `LinearModel` fits it."""

    _classify: ClassVar[bool]
    _model: Model
    classes_: Array
    loss: str | Loss
    read_options: Mapping[str, object] | None
    verbose: bool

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

    def _progress(self) -> AbstractContextManager[None]:
        if not isinstance(self.verbose, int | np.integer | np.bool_):
            raise InputError(f"verbose must be True or False, not {self.verbose!r}")
        return watching(python_display() if self.verbose else None)

    def _fitted(self) -> Model:
        """The model, or scikit-learn's error if there has been no fit."""
        check_is_fitted(self)
        return self._model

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


def _predict_block(
    model: Model, finish: Callable[[Array], Array], block: Block, place: Place
) -> Array:
    return finish(model.margins(block, place))
