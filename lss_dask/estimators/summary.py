"""The summary of a fit, as Python users have it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lss_dask.engine.opening import Opened
from lss_dask.errors import InputError, as_argument
from lss_dask.estimators.arguments import open_for_model, warn_caller
from lss_dask.estimators.row_frames import row_frame
from lss_dask.estimators.types import Data, RowFrame, Vector
from lss_dask.export.rating_table import write_rating_table
from lss_dask.files.atomic import Location, StorageOptions
from lss_dask.inference.marginal_effects import marginal_effects
from lss_dask.inference.summary import Inference
from lss_dask.report.summary_page import summary_html, summary_text


class FitSummary:
    """A fitted model with its coefficients' covariance V. It no longer needs the training rows.

    `LSSRegressor.summary` and `LSSClassifier.summary` make one, and `load_summary` reads one back.
    It prints as text, and shows as tables in a notebook. All its errors, tests and intervals use
    the one kind of covariance, and the level, that were asked for.
    """

    def __init__(self, found: Inference, read_options: Mapping[str, object] | None = None) -> None:
        self._found, self._read_options = found, read_options

    @property
    def table(self) -> pd.DataFrame:
        """A row for each coefficient, with coef, std_error, z, p_value, lower and upper.

        Under a log or logit link it has exp_coef too. If a row lacks an error, note says why.
        """
        return self._found.table()

    @property
    def terms(self) -> pd.DataFrame:
        """For each term, the Wald test that all its coefficients are 0: df, chi2 and p_value."""
        return self._found.terms()

    @property
    def statistics(self) -> pd.Series:
        """The figures of `fit_statistics`; for a loss that is no likelihood, only the last few."""
        return pd.Series(self._found.statistics, dtype=float)

    @property
    def covariance(self) -> pd.DataFrame:
        """V, with the rows of `table` as its rows and columns. What is not known is NaN."""
        return self._found.covariance_frame()

    def test(self, *restrictions: str) -> pd.Series:
        """The Wald test that all the `restrictions` R b = r hold: chi2, df and p_value.

        Write each with the names in `table`, as in "a = b", "2 * a - c = 1" or "zone=north = 0".
        A term's name stands for all its coefficients. With more than two classes, "a[cat]" is a's
        coefficient for the class cat. chi2 = (R b - r)^T (R V R^T)^-1 (R b - r), and where the
        table uses Student's t, chi2 / df is referred to the F distribution. If the data cannot
        support the test, chi2 and p_value are NaN, and a warning and the entry note say why.
        """
        figures, warning = self._found.test(restrictions)
        warn_caller(filter(None, [warning]))
        return pd.Series(figures)

    def predict(
        self, X: Data, offset: Vector = None, *, exposure: Vector = None, interval: str = "mean"
    ) -> RowFrame:
        """For each row of X: prediction, std_error, lower and upper. Cost O(n d^2).

        The prediction is the expected value, or the probability of the second of two classes. With
        more classes there are four columns for each, such as prediction_cat. The interval is that
        of the mean; for least squares, `interval="observation"` gives that of a new row of weight
        1. Files and Dask collections give a lazy Dask frame.
        """
        function = self._found.intervals(interval)
        rows = self._open(X, (None, None, offset, exposure), need_target=False)
        return row_frame(X, rows, function, function.names)

    def marginal_effects(
        self,
        X: Data,
        *,
        sample_weight: Vector = None,
        offset: Vector = None,
        exposure: Vector = None,
    ) -> pd.DataFrame:
        """Each raw column's average effect on the prediction: effect, std_error, lower, upper.

        For a number that is the derivative, through all its splines, functions and interactions.
        For a level, or a boolean, it is the change from the base level. Both are averaged over the
        rows of X with their weights, in one pass of O(n d) an effect. Errors are by the delta
        method. A note says what else there is to know of a row.
        """
        found, opener = self._found, partial(self._open, X, (None, sample_weight, offset, exposure))
        return marginal_effects(found.model, found.covariance, found.level, opener)

    def relativities(self, *, most_values: int = 100) -> pd.DataFrame:
        """By term and level: relativity, lower, upper, rows and exposure.

        A relativity is what the term multiplies the mean by, or under a logit link the odds,
        against its base: the base level, or a number's median. A number has a row for each of its
        values, or if those are over `most_values`, for each point of a grid of about that size.
        """
        if not (isinstance(most_values, int | np.integer) and most_values >= 4):
            raise InputError(
                f"most_values must be a whole number of at least 4, not {most_values!r}"
            )
        return self._found.relativities(most_values).frame()

    def write_rating_table(self, path: Location, storage_options: StorageOptions = None) -> None:
        """Write an .xlsx workbook with a base rate and a sheet of relativities for each term.

        Their product is the prediction for one unit of exposure. It needs the extra `excel`.
        """
        warn_caller(write_rating_table(self._found, path, storage_options))

    def save(self, path: Location, storage_options: StorageOptions = None) -> None:
        """Write it atomically, to a path or fsspec URL, for `load_summary`. It holds the model."""
        self._found.save(path, storage_options)

    def __repr__(self) -> str:
        return summary_text(self._found, as_argument)

    def _repr_html_(self) -> str:
        return summary_html(self._found, as_argument)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (*self._found.pack(), self._read_options)

    def _open(self, X: Data, roles: tuple[Vector, ...], **request: Any) -> Opened:
        model, options = self._found.model, self._read_options
        return open_for_model(model, X, roles, options, "the model", **request)


def load_summary(path: Location, storage_options: StorageOptions = None) -> FitSummary:
    """The summary in a file that `FitSummary.save` or the command `summary` wrote."""
    found = Inference.load(path, storage_options)
    return FitSummary(found, found.model.options.get("read_options"))


def _unpickled(header: Any, arrays: Any, read_options: Any) -> FitSummary:
    return FitSummary(Inference.unpack(header, arrays), read_options)
