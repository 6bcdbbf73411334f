"""Standard errors against NumPy on explicit dummies, and the warnings where they would mislead."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, fit_statistics, wald_tests
from lss_dask.errors import InputWarning
from lss_dask.solvers.hessians.pair_tables import connections
from tests.warned import said

LINKS, FAMILIES = sm.families.links, sm.families
# The options, the peer's family, and whether there is a dispersion to estimate.
LOSSES = {
    "squared": ({}, FAMILIES.Gaussian(), True),
    "huber": ({"delta": 1.5}, None, True),
    "logistic": ({}, FAMILIES.Binomial(), False),
    "probit": ({}, FAMILIES.Binomial(LINKS.Probit()), False),
    "poisson": ({}, FAMILIES.Poisson(), False),
    "tweedie 1": ({"power": 1}, FAMILIES.Poisson(), True),
    "tweedie": ({"power": 1.4}, FAMILIES.Tweedie(LINKS.Log(), 1.4), True),
    "gamma": ({}, FAMILIES.Gamma(LINKS.Log()), True),
    "negative_binomial": ({"theta": 2.0}, FAMILIES.NegativeBinomial(alpha=0.5), False),
}


def exact(loss="squared", **options):
    kind = LSSClassifier if loss in ("logistic", "probit") else LSSRegressor
    return kind(loss, **{"alpha": 0, "random_state": 0} | options)


def draw_rows(loss, seed, n=700):
    """`a`, `b` and `c` are redundant beyond their connected sets: each pairs two of three ids."""
    rng = np.random.default_rng(seed)
    i, j, k = rng.integers(3, size=(3, n))
    rows = pd.DataFrame({"a": 3 * i + j, "b": 3 * j + k, "c": 3 * i + k})
    rows["x"], rows["z"] = rng.normal(size=n), 1e6 + 1e3 * rng.normal(size=n)
    rows["w"], rows["years"] = rng.integers(4, size=n), rng.uniform(0.5, 2, n)
    rows["town"], rows["day"] = rng.integers(30, size=n), rng.integers(25, size=n)
    margin = 0.6 * rows.x.to_numpy() + np.sin(rows.a.to_numpy()) / 3
    if loss in ("logistic", "probit"):
        return rows.assign(y=1 * (margin + rng.logistic(size=n) > 0))
    if loss in ("squared", "huber"):
        return rows.assign(y=margin + rng.standard_t(4, n) * (1 + np.abs(rows.x)))
    mean = rng.gamma(2, np.exp(1 + margin) / 2)
    return rows.assign(y=mean if loss == "gamma" else rng.poisson(mean))


def peer_terms(loss, A, y, offset):
    """The coefficients, the classical covariance, the inverse Hessian and each row's score."""
    _, family, has_dispersion = LOSSES[loss]
    n, k = A.shape
    if family is not None:
        model = sm.GLM(y, A, family, offset)
        fitted = model.fit(tol=1e-13, scale="X2" if has_dispersion else None)
        bread = np.linalg.inv(-model.hessian(fitted.params, 1.0, observed=True))
        return fitted.params, fitted.cov_params(), bread, model.score_obs(fitted.params, 1.0)
    coefficients = np.zeros(k)
    for _ in range(200):
        weights = np.minimum(1, 1.5 / np.abs(y - A @ coefficients))
        coefficients = np.linalg.solve(A.T * weights @ A, A.T * weights @ y)
    residuals = y - A @ coefficients
    psi, is_inside = np.clip(residuals, -1.5, 1.5), np.abs(residuals) <= 1.5
    bread = np.linalg.inv(A.T * is_inside @ A)
    return coefficients, psi @ psi / (n - k) / is_inside.mean() * bread, bread, A * psi[:, None]


@settings(max_examples=90)
@given(
    st.sampled_from(list(LOSSES)),
    st.booleans(),
    st.booleans(),
    st.sampled_from([[], ["a"], ["a", "b"], ["a", "b", "c"]]),
    st.booleans(),
    st.sampled_from([["town"], ["town", "day"]]),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore")
def test_errors_match_explicit_dummies(loss, weighted, exposed, ids, absorbs, clusters, seed):
    rows, name = draw_rows(loss, seed), loss.split()[0]
    exposed &= name in ("poisson", "tweedie", "gamma", "negative_binomial")
    options = {"absorb" if absorbs else "categorical": ids or None, **LOSSES[loss][0]}
    fitted = exact(name, read_options={"features": ["x", "z", *ids]}, **options)
    fitted.fit(rows, "y", "w" if weighted else None, exposure="years" if exposed else None)
    table, text = said(coefficient_table, fitted, rows, cluster=clusters)
    assert "not those of the fit" not in text

    rows = rows.loc[rows.index.repeat(rows.w if weighted else 1)]
    dummies = np.column_stack([np.ones(len(rows)), *(pd.get_dummies(rows[c]) for c in ids)])
    effects = scipy.linalg.orth(dummies) * np.sqrt(len(rows))
    A = np.column_stack([rows.x, (rows.z - 1e6) / 1e3, effects])
    offset = np.log(rows.years.to_numpy()) if exposed else None
    coefficients, plain, bread, scores = peer_terms(loss, A, rows.y.to_numpy(float), offset)
    (n, k), influence, clustered = A.shape, pd.DataFrame(scores @ bread), 0.0
    ways = [(1, [c]) for c in clusters] + [(-1, clusters)] * (len(clusters) == 2)
    for sign, keys in ways:
        sums = influence.groupby([rows[c].to_numpy() for c in keys]).sum()
        clustered += sign * (sums**2).sum() * len(sums) / (len(sums) - 1) * (n - 1) / (n - k)
    variances = np.column_stack([np.diagonal(plain), (influence**2).sum(), clustered])[:2]
    found = table.loc[["x", "z"]].drop(columns="note", errors="ignore").mul([1, 1e3], axis=0)
    assert found.coef.to_numpy() == pytest.approx(coefficients[:2], abs=2e-4)
    errors = found[["std_error", "robust_std_error", "cluster_std_error"]].to_numpy()
    assert errors == pytest.approx(np.sqrt(variances), rel=1e-4, nan_ok=True)


@pytest.mark.parametrize("form", ["dense", "sparse", "levels", "absorbed"])
@pytest.mark.parametrize("loss", ["squared", "gamma", "logistic"])
def test_powers_of_a_year_keep_their_rank(loss, form):
    rows = draw_rows(loss, 0, 3000).assign(year=lambda rows: 2000.0 + rows.day)
    rows["t"], ids = rows.day / 12 - 1, {"levels": "+ C(a)", "absorbed": "| a"}.get(form, "")
    centred = exact(loss, tol=1e-12, formula=f"y ~ poly(t, 3, raw=True) {ids}").fit(rows)
    raw = exact(loss, formula=f"y ~ poly(year, 3, raw=True) {ids}").fit(rows)
    data, extra = (rows,), {"cluster": "town"}
    expected = coefficient_table(centred, rows, **extra).filter(like="std_error").iloc[2] / 12**3
    tests = [wald_tests(model, rows, **extra).iloc[0].to_numpy() for model in (raw, centred)]
    assert tests[0] == pytest.approx(tests[1], rel=2e-3)
    if not ids:
        X = np.vander(rows.year, 4, increasing=True)[:, 1:]
        data, extra = (scipy.sparse.csr_array(X) if form == "sparse" else X, rows.y), {}
        raw = exact(loss).fit(*data)
    found = coefficient_table(raw, *data, **extra).filter(like="std_error").iloc[2]
    assert found.to_numpy() == pytest.approx(expected[found.index].to_numpy(), rel=2e-4)
    assert fit_statistics(raw, *data)["df"] == fit_statistics(centred, rows)["df"]


def test_dependent_columns_beside_nearly_dependent_ones():
    rows = draw_rows("squared", 1, 3000).assign(year=lambda rows: 2000.0 + rows.day)
    rows["z"] = rows.z.round()
    terms = "x + I(year**2) + I(year**3) + year"
    expected = coefficient_table(exact(formula=f"y ~ {terms} + z").fit(rows), rows)
    fitted = exact(formula=f"y ~ {terms} + z + I(z - year)").fit(rows)
    table = coefficient_table(fitted, rows)
    assert table.std_error[:3].to_numpy() == pytest.approx(expected.std_error[:3], rel=1e-4)
    assert table.note[3:6].tolist() == ["collinear"] * 3
    assert fit_statistics(fitted, rows)["df"] == 6


@pytest.mark.parametrize("name", ["Longley", "Norris"])
@pytest.mark.filterwarnings("ignore")
def test_certified_errors(public_data, name):
    lines = (public_data / "certified" / f"{name}.dat").read_text().splitlines()
    found = (re.fullmatch(r"\s*B\d\s+\S+\s+(\S+)\s*", line) for line in lines[:60])
    certified = [float(match[1]) for match in found if match]
    rows = np.loadtxt(lines[60:])
    X, y = rows[:, 1:], rows[:, 0]
    found = coefficient_table(exact().fit(X, y), X, y).std_error
    assert np.roll(found, 1) == pytest.approx(certified, rel=1e-7)


@pytest.mark.parametrize("loss", ["squared", "poisson", "gamma", "logistic"])
@pytest.mark.parametrize(
    "formula", ["y ~ treated * after", "y ~ I(treated * after) | treated + after"]
)
def test_a_clustered_variance_of_zero_gives_no_error(loss, formula):
    rows = draw_rows(loss, 2).assign(treated=lambda r: r.town % 2, after=lambda r: r.day % 2)
    fitted = exact(loss, formula=formula).fit(rows)
    table, tests = (f(fitted, rows, cluster="treated") for f in (coefficient_table, wald_tests))
    assert table[["cluster_std_error", "cluster_p_value", "lower"]].isna().all(axis=None)
    assert tests.cluster_p_value.isna().all() and table.robust_p_value.notna().all()
    assert {*table.note, *tests.note} == {"singular"}


def test_a_level_of_one_row_has_no_robust_error():
    rows = draw_rows("squared", 3).assign(a=lambda rows: rows.a.where(rows.index > 0, -1))
    table = coefficient_table(exact(formula="y ~ 0 + C(a)").fit(rows), rows)
    assert table.robust_p_value.isna().tolist() == [True] + [False] * 9
    assert table.p_value.notna().all()


@pytest.mark.parametrize("loss", ["squared", "gamma"])
@pytest.mark.parametrize("effects", ["", "| a"])
def test_a_perfect_fit_gives_no_p_value(loss, effects):
    rows = draw_rows(loss, 4)
    rows["y"] = np.exp(rows.x / 3) if loss == "gamma" else 5 + rows.x / 3
    fitted = exact(loss, formula=f"y ~ x + years {effects}").fit(rows)
    for table in coefficient_table(fitted, rows), wald_tests(fitted, rows):
        assert table.filter(like="p_value").isna().all(axis=None)
        assert set(table.note) == {"perfect_fit"}


@pytest.mark.parametrize("options", [{}, {"absorb": "a"}, {"categorical": "a"}])
def test_ordinary_fits_get_no_warning(options):
    rows = draw_rows("poisson", 5)[["x", "a", "w", "years", "y"]]
    fitted, text = said(exact("poisson", **options).fit, rows, "y", "w", exposure="years")
    for function in coefficient_table, wald_tests, fit_statistics:
        text += said(function, fitted, rows)[1]
    assert not text


@pytest.mark.parametrize("function", [coefficient_table, wald_tests, fit_statistics])
@pytest.mark.parametrize("absorb", [None, "a"])
def test_other_rows_and_survey_weights_are_warned_of(function, absorb):
    rows = draw_rows("squared", 6)[["x", "a", "y"]]
    fitted = exact(absorb=absorb).fit(rows, "y")
    others = [pd.concat([rows, rows])] + [draw_rows("squared", 7)] * (absorb is None)
    for other in others:
        with pytest.warns(InputWarning, match="not those of the fit"):
            function(fitted, other)
    for weight in 0.5 + rows.a, 1000 + rows.a:
        with pytest.warns(InputWarning, match="a weight counts as that many copies"):
            function(fitted.fit(rows, "y", weight), rows, "y", weight)


@pytest.mark.parametrize("formula", ["y ~ x | pair", "y ~ x + C(pair)"])
def test_the_warning_on_robust_errors_gives_the_factor_of_hc1(formula):
    rows = draw_rows("squared", 8, 200).assign(pair=np.arange(200) // 2)
    table, text = said(coefficient_table, exact(formula=formula).fit(rows), rows)
    peer = sm.OLS(rows.y.to_numpy(), np.c_[rows.x, np.eye(100)[rows.pair]]).fit()
    assert f"multiply them by {peer.HC1_se[0] / table.robust_std_error['x']:.4g} " in text


def test_few_rows_are_warned_of():
    rows = draw_rows("squared", 9, 12)
    assert "Student's t" in said(coefficient_table, exact(formula="y ~ x").fit(rows), rows)[1]


@pytest.mark.parametrize("loss", ["logistic", "probit", "negative_binomial", "poisson"])
@pytest.mark.parametrize("formula", ["y ~ x | person", "y ~ x + C(person)"])
def test_small_levels_bias_all_but_poisson(loss, formula):
    rows = draw_rows(loss, 10, 600).assign(person=np.arange(600) // 10)
    text = said(exact(loss, formula=formula).fit, rows)[1]
    assert ("incidental parameters" in text) == (loss != "poisson")
    assert "incidental" not in said(exact(loss, formula=formula).fit, rows, None, 30.0)[1]


@pytest.mark.parametrize(
    ("loss", "words"),
    [("tweedie", "only an offset"), ("gamma", "only an offset"), ("squared", "log link")],
)
def test_an_exposure_that_gives_no_rate_is_warned_of(loss, words):
    rows = draw_rows(loss, 11)
    assert words in said(exact(loss, formula="y ~ x").fit, rows, exposure="years")[1]
    assert words in said(exact(loss).fit, rows[["x"]], rows.y, exposure=rows.years)[1]
    assert not said(exact(loss, formula="y ~ x + offset(log(years))").fit, rows)[1]


def test_levels_too_many_to_check_are_warned_of(monkeypatch):
    cells = np.array(list(itertools.product(range(5), range(5), range(3))))
    rows = pd.DataFrame(cells @ [[1, 0, 1], [0, 1, 5], [5, 5, 0]], columns=list("abc"))
    rows[["x", "y"]] = np.random.default_rng(0).normal(size=(len(rows), 2))
    fitted = exact(absorb=list("abc")).fit(rows, "y")
    rank = np.linalg.matrix_rank(pd.get_dummies(rows, columns=list("abc"), dtype=float)) - 1
    assert fit_statistics(fitted, rows)["df"] == rank
    assert "redundant" not in said(coefficient_table, fitted, rows)[1]
    monkeypatch.setattr(connections, "MAX_DENSE_SIDE", 10)
    assert fit_statistics(fitted, rows)["df"] > rank
    assert "redundant" in said(coefficient_table, fitted, rows)[1]
