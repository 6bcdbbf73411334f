"""What a report learns from rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.features import Term
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.errors import InputError, option
from lss_dask.inference.actuals import SumActuals
from lss_dask.inference.cautions import are_of_the_fit
from lss_dask.inference.covariance import Covariance
from lss_dask.inference.extra_columns import FirstFeatures, OnFirstFeatures
from lss_dask.inference.influential import most_influential
from lss_dask.inference.likelihood import SumLikelihood, has_likelihood
from lss_dask.inference.standard_errors import check_inference, covariance
from lss_dask.inference.stored import inference_details, stored_half_width
from lss_dask.inference.table import LEVEL, coefficient_frame
from lss_dask.inference.wald import wald_frame
from lss_dask.model.effects import is_fixed
from lss_dask.model.metrics import Evaluate, MetricSums
from lss_dask.model.model import Model
from lss_dask.report.columns import Column, Groups, SumByColumn
from lss_dask.report.diagnostics import DescribeRows, Diagnose
from lss_dask.sketch.building import count_rows

_INFLUENTIAL, _MOST_COEFFICIENTS = 10, 1000


@dataclass(frozen=True, eq=False)
class ReportData:
    """What rows have told about a model. `origin` says which rows they were.

    `inference` is what training with standard errors would have stored, and `no_errors` says why
    there is none. `outcome` names what `groups` compare.
    """

    origin: str = ""
    metrics: Mapping[str, Any] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    influential: Sequence[Mapping[str, Any]] = ()
    groups: Sequence[Groups] = ()
    asked: Sequence[Groups] = ()  # by the columns that the user named
    outcome: str = ""
    covariance: Covariance | None = None
    inference: Mapping[str, Any] = field(default_factory=dict)
    no_errors: str = f"give the training rows as DATA, or train with {option('standard_errors')}"

    def half_width(self, model: Model, term: Term, contrasts: Array, output: int) -> Array:
        """Half the band of each row of `contrasts` times the term's coefficients, or NaN."""
        if (found := self.covariance) is None:
            return stored_half_width(model, term, contrasts, output)
        places = found.places(np.arange(term.features.start, term.features.stop), output)
        if len(places) < contrasts.shape[1]:
            return np.full(len(contrasts), np.nan)
        return found.quantile(found.kind, LEVEL) * found.errors_of(contrasts, places)


def examine(
    model: Model, wide: Dataset, columns: Sequence[Column], asked: SumActuals, origin: str
) -> ReportData:
    """Gather a report's figures from `wide`, which has the schema that `columns_of` gave."""
    wide.keep_in_memory()
    width, figures = len(model.means), (Evaluate(model), Diagnose(model), count_rows, asked)
    data, own = wide.transformed(FirstFeatures(width)), OnFirstFeatures(Together(figures), width)
    expects = model.has_probabilities or model.coefficients.shape[1] == 1
    functions = [SumByColumn.of(model, columns)] * expects
    first, *by_column = wide.reduce(Together((own, *functions))).parts
    totals, diagnostics, lengths, actuals = first.parts
    rows = most_influential(data, model, _INFLUENTIAL) if model.loss else []
    if rows:
        starts = [0, *accumulate(lengths)]
        facts = dict(data.reduce(DescribeRows(model, [row["row"] for row in rows], starts)))
        rows = [{"row": row["row"], **facts[row["row"]], **row} for row in rows]
    found = ReportData(
        origin, totals.metrics(model), diagnostics.figures(model, totals.ranking), rows
    )
    found = replace(found, asked=[Groups.of(sums) for sums in actuals.parts])
    for sums in by_column:
        found = replace(found, groups=sums.groups(columns), outcome=sums.outcome(model))
    if "coefficient_table" in model.details:
        return found
    try:
        return _with_errors(model, data, found, totals)
    except InputError as error:
        return replace(found, no_errors=error.message)


def _with_errors(
    model: Model, data: Dataset, findings: ReportData, totals: MetricSums
) -> ReportData:
    check_inference(model.options, is_prior=True)
    n_features = is_fixed(model).sum()
    if n_features * model.coefficients.shape[1] > _MOST_COEFFICIENTS:
        raise InputError(
            f"a report computes them for at most {_MOST_COEFFICIENTS:,} coefficients: train with "
            + option("standard_errors")
        )
    if (
        model.loss
        and model.is_settled
        and not are_of_the_fit(model, totals.weight, totals.sums["loss"])
    ):
        raise InputError(
            "these are not the training rows: give those, or train with "
            f"{option('standard_errors')}"
        )
    beside = [SumLikelihood(model)] * has_likelihood(model)
    found, sums = covariance(model, data, beside=beside, any_ridge=True)
    statistics = sums[0].statistics(model, found.n_coefficients, found.marginal) if sums else None
    frames = coefficient_frame(model, found), wald_frame(model, found)
    details = inference_details(model, found, *frames, statistics)
    return replace(findings, covariance=found, inference=details)
