"""What the regressor and the classifier share: their options, fitting and pickling."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if

from lss_dask.block import Array
from lss_dask.data.formula.syntax import fit_settings
from lss_dask.errors import InputError
from lss_dask.estimators.arguments import (
    CHOOSING,
    new_request,
    open_arguments,
    warn_caller,
)
from lss_dask.estimators.fitted import FittedModel
from lss_dask.estimators.guesses import refuse_misplaced_formula
from lss_dask.estimators.pickling import restored_state, stored_state
from lss_dask.estimators.types import (
    ColumnNames,
    Data,
    Seed,
    Vector,
)
from lss_dask.model.effects import has_effects, own_coefficients
from lss_dask.model.model import Model
from lss_dask.model.notes import notes_on
from lss_dask.objective.loss import NAMED
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.refusals import checked
from lss_dask.summaries.stored import widened
from lss_dask.training import AlphaSearch, Training, fit_request, open_fit

_READING = ("categorical", "drop_first", "read_options", "formula")


def _keeps_summary(estimator: LinearModel) -> bool:
    if estimator.solver not in ("appm", "sgd", "sampled-newton"):
        raise AttributeError("partial_fit needs solver='appm', 'sgd' or 'sampled-newton'")
    return True


class LinearModel(FittedModel):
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
