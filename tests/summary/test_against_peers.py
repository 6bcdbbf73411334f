"""A summary's figures, against statsmodels and against stored results of R's fixest."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from patsy import build_design_matrices
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table
from tests.summary.panel import LOSSES, fitted, panel

pytestmark = pytest.mark.filterwarnings("ignore")
ROWS = panel()
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
TERMS = "zone + x + np.log(size) + x:zone"
WEIGHTS = {None: None, "frequency": "copies", "analytic": "precision", "survey": "precision"}
FIXEST = pd.read_csv(Path(__file__).parents[1] / "fixtures/fixest.csv", keep_default_na=False)


def peer(loss, weight_type, errors):
    """Frequency weights become copies of the rows, since its sandwich squares any weight."""
    rows = ROWS.loc[ROWS.index.repeat(ROWS.copies)] if weight_type == "frequency" else ROWS
    weights = {"var_weights": rows.precision} if WEIGHTS[weight_type] == "precision" else {}
    model = smf.glm(f"{loss} ~ {TERMS}", rows, family=FAMILIES[loss], **weights)
    if errors == "cluster":
        return model.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": rows.firm}, use_t=True)
    is_robust = errors == "robust" or weight_type == "survey"
    return model.fit(tol=1e-13, cov_type="HC0" if is_robust else "nonrobust")


def averaged_effects(fit, weights):
    """By finite differences on the raw columns, with the peer's own design and covariance."""
    info = getattr(fit.model.data, "model_spec", None) or fit.model.data.design_info

    def effects(b):
        def mean(**changes):
            (X,) = build_design_matrices([info], ROWS.assign(**changes))
            return np.average(fit.family.link.inverse(X @ b), weights=weights)

        slopes = [
            (mean(**{c: ROWS[c] + 1e-5}) - mean(**{c: ROWS[c] - 1e-5})) / 2e-5
            for c in ("x", "size")
        ]
        return np.array([mean(zone="b") - mean(zone="a"), mean(zone="c") - mean(zone="a"), *slopes])

    slopes = approx_fprime(fit.params.to_numpy(), effects, 1e-3, centered=True)
    return effects(fit.params.to_numpy()), np.sqrt(
        np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T)
    )


@pytest.mark.parametrize("errors", ["plain", "robust", "cluster"])
@pytest.mark.parametrize("weight_type", WEIGHTS)
@pytest.mark.parametrize("loss", LOSSES)
def test_everything_agrees_with_statsmodels(loss, weight_type, errors):
    model, expected = (
        fitted(loss, TERMS, ROWS, WEIGHTS[weight_type]),
        peer(loss, weight_type, errors),
    )
    kind = {"cluster": "firm"} if errors == "cluster" else {"errors": errors}
    found = model.summary(ROWS, weight_type=weight_type or "frequency", level=0.9, **kind)
    names = expected.params.index.str.replace(r"\[T\.(.)\]", r"=\1", regex=True).str.replace(
        "np.", ""
    )
    ours = found.table.index.str.replace("np.", "").str.replace("(intercept)", "Intercept")
    order = [list(names).index(name) for name in ours]
    assert_allclose(
        found.covariance, expected.cov_params().iloc[order, order], rtol=1e-5, atol=1e-9
    )
    assert_allclose(found.table.p_value, expected.pvalues.iloc[order], rtol=1e-4)
    assert_allclose(found.table[["lower", "upper"]], expected.conf_int(0.1).iloc[order], rtol=1e-5)

    test = found.test("zone=b = 2 * zone=c", "x = 0.25")
    theirs = expected.wald_test("zone[T.b] = 2 * zone[T.c], x = 0.25", scalar=True)
    chi2 = theirs.statistic * (2 if errors == "cluster" else 1)
    assert_allclose(test[["chi2", "df", "p_value"]], [chi2, 2, theirs.pvalue], rtol=1e-5)

    intervals = expected.get_prediction(ROWS[:20]).summary_frame(0.1)
    if errors == "cluster":  # the peer's predictions forget the degrees of freedom of its table
        linear = expected.get_prediction(ROWS[:20], which="linear")
        ends = linear.predicted[:, None] + np.outer(linear.se, stats.t(29).ppf([0.05, 0.95]))
        intervals.iloc[:, 2:] = FAMILIES[loss].link.inverse(ends)
    assert_allclose(found.predict(ROWS[:20]), intervals, rtol=1e-5)

    effects = found.marginal_effects(ROWS).loc[["zone=b", "zone=c", "x", "size"]]
    weights = ROWS[WEIGHTS[weight_type]] if weight_type else None
    assert_allclose(
        effects[["effect", "std_error"]].T, averaged_effects(expected, weights), rtol=1e-5
    )

    figures = {"deviance": expected.deviance, "df_residual": expected.nobs - len(order)}
    if weight_type != "survey" and (loss, weight_type) != ("squared", "analytic"):
        figures["log_likelihood"] = expected.llf
    assert_allclose(found.statistics[list(figures)], list(figures.values()), rtol=1e-6)
    assert np.isnan(found.statistics["aic"]) == (weight_type == "survey")


def test_least_squares_as_stata_and_statsmodels_report_it():
    rows = ROWS[:40]
    model = fitted("squared", "x", rows, "precision")
    options = {"weight_type": "analytic", "small_sample": "stata"}
    expected = smf.wls("squared ~ x", rows, weights=rows.precision)
    for errors, kind in (("robust", "HC1"), ("plain", "nonrobust")):
        found, theirs = (
            model.summary(rows, errors=errors, **options),
            expected.fit(cov_type=kind, use_t=True),
        )
        assert_allclose(found.table.p_value[::-1], theirs.pvalues, rtol=1e-7)
    assert_allclose(found.statistics[["log_likelihood", "bic"]], [theirs.llf, theirs.bic])
    ends = theirs.get_prediction(rows[:3], weights=1).summary_frame().filter(like="obs_ci")
    assert_allclose(found.predict(rows[:3], interval="observation")[["lower", "upper"]], ends)


def test_statas_factors_for_maximum_likelihood_and_none_at_all():
    model, n = fitted("poisson", "x", ROWS), len(ROWS)
    expected = smf.poisson("poisson ~ x", ROWS)
    for ours, theirs, factor in [
        ({"errors": "robust"}, {"cov_type": "HC0"}, n / (n - 1)),
        (
            {"cluster": "firm"},
            {"cov_type": "cluster", "cov_kwds": {"groups": ROWS.firm, "use_correction": False}},
            30 / 29,
        ),
    ]:
        bare = expected.fit(disp=0, **theirs).cov_params().loc["x", "x"]
        for name, own in (("stata", factor), ("none", 1)):
            found = model.summary(ROWS, small_sample=name, **ours)
            assert found.covariance.loc["x", "x"] == pytest.approx(own * bare)
            assert "normal distribution" in str(found)


@pytest.mark.parametrize("case", FIXEST.itertuples(), ids=lambda case: " ".join(case[1:5]))
def test_fixests_errors_and_p_values(case):
    model = fitted(case.loss, f"x + zone {case.absorbed}", ROWS, case.weight or None)
    is_clustered = case.errors not in ("plain", "robust")
    kind = {"cluster": case.errors.split()} if is_clustered else {"errors": case.errors}
    found = model.summary(ROWS, weight_type="analytic", small_sample="fixest", **kind).table.loc[
        "x"
    ]
    assert_allclose([found.coef, found.std_error], [case.coef, case.std_error], rtol=2e-5)
    assert np.log(found.p_value) == pytest.approx(np.log(case.p_value), rel=1e-4)


@pytest.mark.parametrize("loss", ["logistic", "probit", "poisson"])
def test_marginal_effects_of_an_array_are_those_of_get_margeff(loss):
    X, y = ROWS[["x", "size"]].to_numpy(), ROWS["poisson" if loss == "poisson" else "logistic"]
    model = (LSSRegressor if loss == "poisson" else LSSClassifier)(loss, alpha=0, tol=1e-12).fit(
        X, y
    )
    kind = {"logistic": sm.Logit, "probit": sm.Probit, "poisson": sm.Poisson}[loss]
    expected = kind(y, sm.add_constant(X)).fit(disp=0, cov_type="HC0").get_margeff()
    found = model.summary(X, y, errors="robust").marginal_effects(X)
    assert_allclose(
        found[["effect", "std_error"]].T, [expected.margeff, expected.margeff_se], rtol=1e-5
    )


def test_many_classes_agree_with_mnlogit():
    rows = ROWS.assign(kind=ROWS.poisson.clip(0, 2))
    found = fitted("logistic", "kind ~ x + size", rows).summary(rows)
    expected = smf.mnlogit("kind ~ x + size", rows).fit(disp=0)
    effects, theirs = found.marginal_effects(rows), expected.get_margeff()
    assert_allclose(effects.effect, theirs.margeff.ravel(), rtol=1e-5)
    assert_allclose(effects.std_error, theirs.margeff_se.ravel(), rtol=1e-5)
    assert found.test("x[2] = x[0]").chi2 == pytest.approx(expected.tvalues.loc["x"].iloc[1] ** 2)
    assert found.test("x").df == 2

    def probabilities(b):
        return expected.model.predict(b.reshape(3, 2, order="F"), expected.model.exog[:1])[0]

    slopes = approx_fprime(expected.params.to_numpy().ravel("F"), probabilities, centered=True)
    errors = np.sqrt(np.diag(slopes @ expected.cov_params().to_numpy() @ slopes.T))
    intervals = found.predict(rows[:1])
    assert_allclose(intervals.filter(like="std_error").iloc[0], errors, rtol=1e-5)
    assert intervals["lower_1.0"][0] < intervals["prediction_1.0"][0] < intervals["upper_1.0"][0]


def test_a_tweedie_likelihood_with_analytic_weights():
    rows = ROWS.assign(cost=ROWS.gamma * (ROWS.poisson > 0))
    found = fitted("tweedie", "cost ~ x", rows, "precision").summary(rows, weight_type="analytic")
    family = sm.families.Tweedie(var_power=1.5)
    fit = smf.glm("cost ~ x", rows, family=family).fit()
    mean, scale = found.predict(rows).prediction.to_numpy(), found.statistics["dispersion"]
    each = [
        fit.family.loglike_obs(rows.cost.to_numpy()[[i]], mean[[i]], scale=scale / w)[0]
        for i, w in enumerate(rows.precision)
    ]
    assert found.statistics["log_likelihood"] == pytest.approx(sum(each), rel=1e-6)


def test_coefficient_table_shows_the_summaries_side_by_side():
    model = fitted("poisson", TERMS, ROWS)
    table = coefficient_table(model, ROWS, cluster="firm")
    for prefix, kind in {
        "": {},
        "robust_": {"errors": "robust"},
        "cluster_": {"cluster": "firm"},
    }.items():
        assert_allclose(
            model.summary(ROWS, **kind).table.p_value, table[f"{prefix}p_value"], rtol=1e-6
        )
