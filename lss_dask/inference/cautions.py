"""Warnings for errors and statistics that follow a fair convention, but would mislead."""

from __future__ import annotations

import math

from lss_dask.data.variance_terms import precision
from lss_dask.errors import option
from lss_dask.inference.conventions import Conventions
from lss_dask.inference.covariance import CLUSTERED, PLAIN, ROBUST, Covariance, ridge_diagonal
from lss_dask.inference.residuals import PearsonSums
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss

_LARGEST_USUAL_COUNT = 50  # a mean weight above it is likelier a survey's than a count of copies
_VISIBLE_SHARE = 0.04  # of the degrees of freedom: it changes an error by 2%
_FEW_DEGREES = 30
_VISIBLE_SHORTFALL = 0.05  # a third of a standard error


def are_of_the_fit(model: Model, weight: float, loss: float) -> bool:
    """Whether rows of this summed weight and loss are those that the model was fitted to."""
    if not math.isclose(weight, model.details.get("total_weight", weight), rel_tol=1e-6):
        return False
    if "absorbed" in model.details:  # the pass for their errors tests the effects themselves
        return True
    if not model.is_settled or (model.alpha and model.options["l1_ratio"]):
        return True  # the objective is only an estimate, or has more than the ridge
    objective = loss / weight + 0.5 * (ridge_diagonal(model) @ model.coefficients[:-1] ** 2).sum()
    if model.covariances:
        coupling = precision(
            model.variance_terms, list(model.covariances.values()), len(model.means)
        )[1]
        slopes = model.coefficients[:-1, 0]
        objective += 0.0 if coupling is None else 0.5 * model.alpha * slopes @ (coupling @ slopes)
    slack = 1e-5 * model.objective + 6 * model.objective_error + 1e-12
    return abs(objective - model.objective) <= slack


def cautions_on_rows(model: Model, sums: PearsonSums, copies: bool = True) -> list[str]:
    found = []
    if not are_of_the_fit(model, sums.total_weight, sums.loss):
        found.append(
            "these rows, weights or offsets are not those of the fit, so the errors and statistics "
            "do not describe it: give the training data"
        )
    if copies and (sums.n_fractions or sums.total_weight > _LARGEST_USUAL_COUNT * sums.n_rows):
        found.append(
            f"a weight counts as that many copies of its row, so {sums.n_rows:,} rows count as "
            f"{sums.total_weight:,.6g}. If the weights are precisions or a survey's, take a "
            f"summary with {option('weight_type', 'analytic')} or {option('weight_type', 'survey')}"
        )
    return found


def cautions_on_errors(
    model: Model, loss: Loss, found: Covariance, sums: PearsonSums, conventions: Conventions
) -> tuple[str, ...]:
    cautions = cautions_on_rows(model, sums, conventions.weights_are_copies)
    shown = {PLAIN, ROBUST} if conventions.errors is None else {found.kind}
    shown = shown - {CLUSTERED} if conventions.small_sample is None else set()
    is_short = found.shortfall > _VISIBLE_SHORTFALL and not found.is_perfect_fit
    if is_short and are_of_the_fit(model, sums.total_weight, sums.loss):
        cautions.append(
            f"the coefficients are up to {math.sqrt(2 * found.shortfall):.2g} standard errors from "
            f"their optimum: lower {option('tol')}, and centre columns that are nearly dependent"
        )
    count = found.n_coefficients / model.coefficients.shape[1]
    left = sums.size - count
    is_understated = count > _VISIBLE_SHARE * sums.size and not model.has_random_effects
    if ROBUST in shown and is_understated and left > 0:
        cautions.append(
            f"the robust errors have no small-sample factor, though {count:,.6g} coefficients and "
            f"effects are fitted to {sums.size:,.6g} rows: multiply them by "
            f"{math.sqrt(sums.size / left):.4g} to allow for that, as HC1 does"
        )
    if shown and 0 < left < _FEW_DEGREES and not loss.traits.unit_dispersion:
        cautions.append(
            "plain and robust p-values and intervals use the normal distribution, and are too "
            f"small with only {left:.3g} residual degrees of freedom: use Student's t"
        )
    if found.n_doubtful > _VISIBLE_SHARE * left:
        cautions.append(
            f"up to {found.n_doubtful:,} of the absorbed levels may be redundant, and they are too "
            "many to check. All count in the degrees of freedom, so the errors may be too large"
        )
    return tuple(cautions)
