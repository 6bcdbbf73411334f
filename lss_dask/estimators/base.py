"""What the regressor and the classifier share: fitting, scoring and saving."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from lss_dask.block import Array, Block, Place
from lss_dask.data.formula.syntax import fit_settings
from lss_dask.data.options import with_absorbed
from lss_dask.engine.opening import Opened
from lss_dask.engine.progress import watching
from lss_dask.engine.progress_display import python_display
from lss_dask.errors import InputError
from lss_dask.estimators.arguments import new_request, open_arguments
from lss_dask.estimators.pickling import restored_state, stored_state
from lss_dask.files.atomic import Location, StorageOptions
from lss_dask.model.effects import effects_of, notes_on, own_coefficients
from lss_dask.model.metrics import CountRight, Evaluate
from lss_dask.model.model import Model
from lss_dask.solvers.expansion import growing
from lss_dask.solvers.expansion.waves import first_read_for
from lss_dask.solvers.fit import build_model, fit_model, new_fit
from lss_dask.solvers.needs import SOLVERS
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit
from lss_dask.summaries.stored import widened

_READING = ("categorical", "drop_first", "read_options", "formula")


def _keeps_summary(estimator: LinearModel) -> bool:
    solver = SOLVERS.get(estimator.solver)
    if not (solver and (solver.reads_once or estimator.solver == "appm")):
        raise AttributeError("partial_fit needs solver='appm', 'sgd' or 'sampled-newton'")
    return True


class LinearModel(BaseEstimator):
    _classify: ClassVar[bool]
    solver: str
    warm_start: bool
    random_state: Any
    # Defaults here serve the estimators that earlier releases pickled.
    categorical: Any = None
    drop_first: bool = False
    read_options: Mapping[str, Any] | None = None
    absorb: Any = None
    formula: str | None = None
    verbose: bool = False

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        exposure: Any = None,
    ) -> Self:
        """Fit to X of shape (n, d). The others have shape (n,), or name a column of X.

        A weight, offset or exposure may be one number for all rows. The logarithm of `exposure`
        is the offset. Only files that hold their own target, such as LIBSVM, need no y.
        """
        with self._fitting(X, (y, sample_weight, offset, exposure)) as (fit, rows):
            if fit.options.reads_once:
                return self._add_rows(fit, rows, None)
            model = fit_model(fit, rows.schema)
            self.__dict__.pop("_summary", None)
            self._leftover = fit.first and growing.digest_of(fit.first, fit.options)
            return self._adopt(self._described(model, rows))

    @available_if(_keeps_summary)
    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        classes: Any = None,
        *,
        exposure: Any = None,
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
        declared = [] if classes is None else np.asarray(classes).ravel().tolist()
        request = {"schema": known, "extend": known is not None, "classes": declared}
        with self._fitting(X, (y, sample_weight, offset, exposure), None, **request) as (fit, rows):
            if summary is not None and known is not None:
                summary = widened(summary, known, rows.schema)
            if declared and (labels := rows.schema.classes) is not None:
                declared = [code for code, label in enumerate(labels) if label in declared]
            return self._add_rows(fit, rows, summary, declared or None)

    def predict(self, X: Any, offset: Any = None, *, exposure: Any = None) -> Any:
        """Predictions of shape (n,); a lazy Dask array for Dask, Zarr or files. Cost O(n d)."""
        check_is_fitted(self)
        dtype = self.classes_.dtype if self._classify else float
        return self._map(X, offset, exposure, self._model.predictions, dtype)

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        exposure: Any = None,
    ) -> float:
        """Accuracy for a classifier and R^2 for a regressor, computed on the workers.

        A row whose label the model lacks counts as wrong.
        """
        if not self._classify:
            return self.evaluate(X, y, sample_weight, offset, exposure=exposure)["r2"]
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
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        exposure: Any = None,
    ) -> dict[str, Any]:
        """The metrics that suit the loss, from one pass. By default y is the fit's own column."""
        with self._progress(), self._known_rows(X, (y, sample_weight, offset, exposure)) as rows:
            return rows.data.reduce(Evaluate(self._model)).metrics(self._model)

    def save(self, path: Location, storage_options: StorageOptions = None) -> None:
        """Write the model atomically, to a path or fsspec URL, for `load_model`."""
        check_is_fitted(self)
        self._model.save(path, storage_options)

    @cached_property
    def effects_(self) -> dict[str, Any]:
        if not (hasattr(self, "_model") and "absorbed" in self._model.details):
            raise AttributeError("effects_ needs a fit with absorb")
        return effects_of(self._model)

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self, seed: int = 0) -> FitOptions:
        others = (*_READING, "warm_start", "random_state", "verbose")
        parameters = {k: v for k, v in self.get_params(deep=False).items() if k not in others}
        options = FitOptions(self._classify, seed=seed, **parameters)
        return replace(options, **fit_settings(self.formula, options.absorb))

    def _progress(self) -> AbstractContextManager[None]:
        if not isinstance(self.verbose, int | np.integer | np.bool_):
            raise InputError(f"verbose must be True or False, not {self.verbose!r}")
        return watching(python_display() if self.verbose else None)

    @contextmanager
    def _fitting(
        self, X: Any, roles: Sequence[Any], edges: tuple[float, ...] | None = (), **request: Any
    ) -> Iterator[tuple[Fit, Opened]]:
        """`edges` part the folds of a first read. With None, that read only opens the table."""
        options = self._options(seed_from(self.random_state))
        reading = {name: getattr(self, name) for name in _READING}
        request |= {"classify": self._classify, "spare_scan": options.reads_once or edges is None}
        previous = getattr(self, "_model", None) if self.warm_start else None
        owner, began = type(self).__name__, time.perf_counter()
        first = None if edges is None else first_read_for(options, edges)
        asked = new_request(**reading, **request, absorbed=options.absorb or ())
        asked.fit_intercept = options.fit_intercept
        if options.absorb and edges:
            raise InputError("a path does not go with absorbed effects: make them terms instead")
        asked.columns = with_absorbed(asked.columns, options.absorb)
        with self._progress(), open_arguments(X, roles, asked, owner, first) as rows:
            fit = new_fit(rows.data, options, rows.schema, previous)
            yield replace(fit, first=first and first.harvest, began=began), rows

    def _add_rows(self, fit: Fit, rows: Opened, summary: Any, classes: Any = None) -> Self:
        from lss_dask.solvers.one_pass import one_pass

        extend = one_pass.extend if fit.options.reads_once else growing.extend
        solution, self._summary = extend(fit, summary, classes)
        self.__dict__.pop("_leftover", None)
        model = build_model(solution, rows.schema, fit.data.passes, fit.history)
        return self._adopt(self._described(model, rows))

    def _described(self, model: Model, rows: Opened) -> Model:
        reading = {name: getattr(self, name) for name in _READING}
        return model.with_source(rows.source.counts, rows.source.scans, **reading)

    def _adopt(self, model: Model, warn: bool = True) -> Self:
        self._model, schema = model, model.schema
        slopes, intercept = model.coefficients[:-1].T, model.coefficients[-1]
        self.feature_names_ = schema.feature_names
        if "absorbed" in model.details:
            self.feature_names_, own = own_coefficients(model)
            slopes = own[None]
        self.coef_ = slopes if self._classify else slopes[0]
        self.intercept_ = intercept if self._classify else float(intercept[0])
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
        for note in notes_on(model) if warn else ():
            warnings.warn(note, stacklevel=3)
        if warn and model.warning:
            warnings.warn(model.warning, ConvergenceWarning, stacklevel=3)
        return self

    def _known_rows(self, X: Any, roles: Sequence[Any], **request: Any) -> Opened:
        """Rows as the fitted model reads them."""
        check_is_fitted(self)
        request = {"schema": self._model.reading_schema, "classify": self._classify} | request
        return open_arguments(
            X, roles, new_request(self.read_options, **request), type(self).__name__
        )

    def _map(
        self,
        X: Any,
        offset: Any,
        exposure: Any,
        finish: Callable[[Array], Array],
        dtype: Any = float,
        width: int | None = None,
    ) -> Any:
        rows = self._known_rows(X, (None, None, offset, exposure), need_target=False)
        function = rows.keeping(partial(_predict_block, self._model, finish))
        if not rows.data.is_on_driver:
            return rows.data.map_rows(function, dtype, width)
        return np.concatenate(rows.data.map_here(function))


def seed_from(random_state: Any) -> int:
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
