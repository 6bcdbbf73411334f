"""Fit statistics, intervals, Wald tests and penalised errors, against statsmodels and SciPy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.intervals import CASES, coverage
from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, fit_statistics, wald_tests
from lss_dask.errors import InputError

RNG, N = np.random.default_rng(0), 900
X, OFFSET, WEIGHT = RNG.standard_normal((N, 3)), RNG.normal(0, 0.5, N), np.arange(N) % 3
Z = X @ [0.5, -0.2, 0] + OFFSET
LINKS, FAMILIES = sm.families.links, sm.families
LIKELIHOODS = {
    "squared": (Z + RNG.standard_normal(N), FAMILIES.Gaussian()),
    "logistic": (1 * (Z + RNG.logistic(size=N) > 0), FAMILIES.Binomial()),
    "probit": (1 * (Z + RNG.normal(size=N) > 0), FAMILIES.Binomial(LINKS.Probit())),
    "poisson": (RNG.poisson(np.exp(Z)), FAMILIES.Poisson()),
    "negative_binomial": (
        RNG.poisson(RNG.gamma(2, np.exp(Z) / 2)),
        FAMILIES.NegativeBinomial(alpha=0.5),
    ),
    "gamma": (RNG.gamma(2, np.exp(Z) / 2), FAMILIES.Gamma(LINKS.Log())),
    "tweedie": (RNG.gamma(RNG.poisson(np.exp(Z)), 1.0), FAMILIES.Tweedie(LINKS.Log(), 1.5)),
}


def exact(loss="squared", **options):
    kind = LSSClassifier if loss in ("logistic", "probit") else LSSRegressor
    return kind(loss, **{"alpha": 0, "tol": 1e-12} | options)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": X[:, 0], "zone": rng.choice(list("abcd"), N)})
    rows["firm"] = rng.integers(30, size=N)
    mean = np.exp(0.3 * rows.x + 0.2 * (rows.zone == "b") + np.sin(rows.firm) / 3)
    return rows.assign(y=rng.poisson(mean))


@pytest.mark.parametrize("plain", [True, False], ids=["plain", "weights and offset"])
@pytest.mark.parametrize("loss", LIKELIHOODS)
def test_statistics_match_statsmodels(loss, plain):
    (y, family), roles = LIKELIHOODS[loss], () if plain else (WEIGHT, OFFSET)
    fitted = exact(loss, **({"theta": 2.0} if loss == "negative_binomial" else {}))
    found = fit_statistics(fitted.fit(X, y, *roles), da.from_array(X, (250, -1)), y, *roles)
    rows = np.repeat(np.arange(N), 1 if plain else WEIGHT)
    offset = None if plain else OFFSET[rows]
    peer = sm.GLM(y[rows], sm.add_constant(X[rows], False), family, offset).fit(tol=1e-12)
    expected = {
        "log_likelihood": peer.llf,
        "aic": peer.aic,
        "bic": peer.bic_llf,
        "deviance": peer.deviance,
        "null_deviance": peer.null_deviance,
        "dispersion": peer.scale,
        "pearson_chi2": peer.pearson_chi2,
        "df": 4,
        "df_residual": peer.df_resid,
        "n": len(rows),
    }
    assert found == pytest.approx(expected, rel=2e-6)
    table = coefficient_table(fitted, X, y, *roles, level=0.9)
    assert table[["lower", "upper"]].to_numpy() == pytest.approx(peer.conf_int(0.1), abs=2e-6)
    assert ("exp_coef" in table) == (loss not in ("squared", "probit"))


def test_many_classes():
    y = np.digitize(Z + np.random.default_rng(2).logistic(size=N), [-1, 1])
    fitted, peer = exact("logistic").fit(X, y), sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)
    found = fit_statistics(fitted, X, y)
    assert [found["aic"], found["null_deviance"]] == pytest.approx([peer.aic, -2 * peer.llnull])
    slopes, covariance = peer.params[1], peer.cov_params()[np.ix_([1, 5], [1, 5])]
    test = wald_tests(fitted, X, y).loc["x0"]
    assert [test.df, test.chi2] == pytest.approx([2, slopes @ np.linalg.solve(covariance, slopes)])


def test_quine(public_data):
    rows = pd.read_csv(public_data / "effects" / "quine.csv")
    fitted = exact("negative_binomial", drop_first=True).fit(rows, "Days")
    found, row = fit_statistics(fitted, rows), coefficient_table(fitted, rows).loc["Eth=N"]
    assert [found["log_likelihood"], round(found["aic"], 1)] == pytest.approx([-546.5755, 1109.2])
    assert [row.coef, row.std_error] == pytest.approx([-0.5693717, 0.1533334], rel=2e-6)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_absorbed_effects_count_as_parameters(frame, loss):
    fitted = exact(loss, absorb="firm", drop_first=True).fit(frame, "y")
    peer = smf.glm("y ~ x + zone + C(firm)", frame, family=LIKELIHOODS[loss][1]).fit(tol=1e-12)
    found = fit_statistics(fitted, frame)
    expected = [34, peer.aic, peer.null_deviance]
    assert [found["df"], found["aic"], found["null_deviance"]] == pytest.approx(expected)
    chi2 = peer.wald_test_terms(scalar=True).table.statistic[["x", "zone"]]
    assert wald_tests(fitted, frame).chi2.to_dict() == pytest.approx(chi2.to_dict(), rel=1e-5)


@pytest.mark.parametrize("drop_first", [True, False])
def test_wald_tests_match_statsmodels_however_levels_are_coded(frame, drop_first):
    fitted = exact("poisson", drop_first=drop_first, read_options={"features": ["x", "zone"]})
    tests = wald_tests(fitted.fit(frame, "y"), frame, cluster="firm")
    peer = smf.poisson("y ~ x + zone", frame)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": frame.firm}, "use_t": True}
    for kind, how in ("", {}), ("robust_", {"cov_type": "HC0"}), ("cluster_", clustered):
        table = peer.fit(disp=0, **how).wald_test_terms(scalar=True).table.loc[["x", "zone"]]
        chi2 = table.statistic * (table.df_constraint if how is clustered else 1)
        assert tests[f"{kind}chi2"].tolist() == pytest.approx(chi2.tolist(), rel=1e-5)
        assert tests[f"{kind}p_value"].tolist() == pytest.approx(table.pvalue.tolist(), rel=1e-3)
    assert tests.df.tolist() == [1, 3]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-5, 5), st.floats(-100, 100), st.permutations("abcd"))
def test_units_and_base_levels_change_no_test_or_statistic(frame, power, shift, names):
    zone = frame.zone.map(dict(zip("abcd", names, strict=True)))
    rows = frame.assign(x=(frame.x + shift) * 10**power, zone=zone)
    fitted, peer = (
        exact(drop_first=True).fit(rows, "y"),
        smf.ols("y ~ x + zone + firm", frame).fit(),
    )
    expected = peer.wald_test_terms(scalar=True).table.statistic[["x", "zone", "firm"]] * [1, 3, 1]
    assert wald_tests(fitted, rows).chi2.tolist() == pytest.approx(expected.tolist(), rel=1e-5)
    assert fit_statistics(fitted, rows)["aic"] == pytest.approx(peer.aic)


def test_each_row_without_an_error_says_why(frame):
    rows = frame.assign(twin=2 * frame.firm, one=1.0, never=(frame.y == 0) & (frame.index < 20))
    with pytest.warns(Warning, match="never"):
        fitted = exact("poisson", drop_first=True).fit(rows, "y")
    table = coefficient_table(fitted, rows)
    notes = table.note[table.note != ""].drop("(intercept)", errors="ignore").to_dict()
    assert notes == {
        "firm": "collinear",
        "twin": "collinear",
        "one": "constant",
        "never": "separated",
    }
    assert (table.std_error.isna() == (table.note != "")).all()
    assert wald_tests(fitted, rows).note["twin"] == "collinear"


def test_too_few_clusters_for_a_term(frame):
    rows = frame.assign(firm=frame.firm % 3)
    fitted = exact(drop_first=True, read_options={"features": ["x", "zone"]}).fit(rows, "y")
    assert wald_tests(fitted, rows, cluster="firm").note.tolist() == ["", "few_clusters"]
    row = coefficient_table(fitted, rows, cluster="firm").loc["x"]
    assert row.cluster_p_value == pytest.approx(2 * scipy.stats.t.sf(row.cluster_z, 2))


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"absorb": "firm"}], ids=str)
def test_a_weighted_ridge_gives_the_posterior_covariance(frame, options):
    rows = frame if "absorb" in options else frame.drop(columns="firm")
    fitted = exact("poisson", alpha=0.1, penalty_weights={"x": 0, "zone": 3}, **options)
    table = coefficient_table(fitted.fit(rows, "y"), rows)
    rest = pd.get_dummies(rows.firm) if "absorb" in options else np.ones(N)
    A = np.column_stack([rows.x, pd.get_dummies(rows.zone), rest]).astype(float)
    information, prior = A.T * fitted.predict(rows) @ A, np.zeros(A.shape[1])
    prior[1:5] = 0.3 * N * (A[:, 1:5].var(axis=0) if "standardize" in options else 1)
    posterior = np.linalg.inv(information + np.diag(prior))
    assert table.std_error[:5].tolist() == pytest.approx(np.diag(posterior)[:5] ** 0.5, rel=1e-5)
    assert fit_statistics(fitted, rows)["df"] == pytest.approx(np.trace(posterior @ information))
    assert "Bayesian" in table.attrs["note"]


def test_a_lassos_zeros_are_no_parameters():
    y = LIKELIHOODS["squared"][0]
    fitted = exact(alpha=0.1, l1_ratio=1).fit(X, y)
    assert fit_statistics(fitted, X, y)["df"] == np.count_nonzero(fitted.coef_) + 1 < 4


def test_statistics_need_a_likelihood():
    with pytest.raises(InputError, match="likelihood, which huber is not"):
        fit_statistics(LSSRegressor("huber").fit(X, Z), X, Z)


@pytest.mark.parametrize("name", list(CASES)[1::2])
def test_intervals_cover_where_plain_ones_do_not(name):
    shares = coverage(CASES[name], 40)
    assert shares[CASES[name].suited] >= 0.875 > shares["plain"]
