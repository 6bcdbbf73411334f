"""Formulas give patsy's design and statsmodels' fit, however the rows are cut."""

import json
from unittest.mock import patch

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from benchmarks.formulas import FORMULA
from lss_dask import (
    LSSClassifier,
    LSSRegressor,
    coefficient_table,
    fit_statistics,
    load_model,
    regularization_path,
)
from lss_dask.data.binary import parquet_rows
from lss_dask.data.formula.histogram import MOST_BINS, Histogram
from tests.clusters import ROOT, Cluster
from tests.days import run, write_job

pytestmark = pytest.mark.filterwarnings("ignore:rows outside a spline", "ignore:The design matrix")
CURVED = "y ~ bs(age, df=5) + C(zone, base='c') * log(size) + offset(log(years))"
STORED = ROOT / "tests" / "fixtures" / "model-v1-schema-v4.lss"


def policies(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.uniform(18, 90, n), "size": rng.lognormal(size=n)})
    rows["zone"], rows["band"] = rng.choice(list("abcd"), n), rng.integers(1, 4, n)
    rows["years"] = rng.uniform(0.2, 1, n)
    rate = np.exp(1 + np.sin(rows["age"] / 12) + 0.2 * np.log(rows["size"]) * (rows["zone"] == "b"))
    return rows.assign(y=rng.poisson(rate * rows["years"]))


def poisson(formula=CURVED, **options):
    return LSSRegressor(
        "poisson", **{"alpha": 0, "tol": 1e-13, "random_state": 0} | options, formula=formula
    )


def write_parts(rows, folder, count):
    folder.mkdir()
    for index, part in enumerate(np.array_split(np.arange(len(rows)), count)):
        rows.iloc[part].to_parquet(folder / f"{index:03}.parquet", index=False)
    return str(folder)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("age + zone", None),
        ("zone * C(band)", None),
        ("zone:C(band)", None),
        ("zone:age + size - 1", None),
        ("zone + C(band) - 1", None),
        ("zone / age", None),
        ("(age + size + zone) ** 2 - age:size", None),
        ("np.log(size) + I(age ** 2 / 100) + I(size > 1) + center(age):scale(size)", None),
        ("bs(age, df=6) + bs(size, knots=[1, 2], degree=2):zone", None),
        ("cr(age, df=5) + size", None),
        ("poly(age, 3)", "center(age) + I(center(age) ** 2) + I(center(age) ** 3)"),
        ("C(age // 20) + clip(size, None, 2)", "C(age // 20) + np.minimum(size, 2)"),
        (". - years", "age + size + zone + band"),
        ("age | zone^band", "age + zone:C(band)"),
    ],
)
def test_a_formula_spans_patsys_design(ours, theirs):
    rows = policies()
    design = patsy.dmatrix(theirs or ours, rows)
    model = LSSRegressor(alpha=0, formula=f"y ~ {ours}", tol=1e-14).fit(rows)
    np.testing.assert_allclose(model.predict(rows), sm.OLS(rows["y"], design).fit().predict(), 1e-6)
    if "|" not in ours:
        assert len(model.coef_) + ("- 1" not in ours) == np.linalg.matrix_rank(design)


def test_a_natural_spline_has_its_knots_at_quantiles_and_is_straight_beyond():
    rows = policies()
    model = LSSRegressor(alpha=0, formula="y ~ ns(age, df=4)").fit(rows)
    knots = np.quantile(rows["age"], np.linspace(0, 1, 5))
    basis = CubicSpline(knots, np.eye(5), bc_type="natural")
    curve = CubicSpline(
        knots, sm.OLS(rows["y"], basis(rows["age"])).fit().params, bc_type="natural"
    )
    found = model.predict(pd.DataFrame({"age": [30, 60, knots[-1] + 50]}))
    beyond = curve(knots[-1]) + 50 * curve(knots[-1], 1)
    np.testing.assert_allclose(found, [*curve([30, 60]), beyond], 1e-7)


def test_base_levels_and_a_categorys_own_order():
    rows = policies()
    rows["grade"] = pd.Categorical.from_codes(rows["band"] - 1, ["low", "mid", "high"])
    model = poisson("y ~ grade + C(zone, Treatment('c')) + offset(log(years))").fit(rows)
    expected = sm.GLM.from_formula(
        "y ~ grade + C(zone, Treatment('c'))",
        rows,
        family=sm.families.Poisson(),
        exposure=rows.years,
    ).fit()
    levels = [name.partition("=")[2] for name in model.feature_names_]
    assert levels == ["mid", "high", "a", "b", "d"]
    np.testing.assert_allclose([model.intercept_, *model.coef_], expected.params, atol=1e-7)


@given(st.integers(0, 99), st.sampled_from([50, 5000, 3 * MOST_BINS]), st.integers(2, 9))
def test_knots_do_not_depend_on_how_rows_are_cut(seed, n, count):
    values = np.random.default_rng(seed).standard_t(2, n)
    first, *others = (Histogram.of(part) for part in np.array_split(np.sort(values), count))
    shares = np.linspace(0, 1, 9)
    found = sum(others, first).quantiles(shares)
    assert np.array_equal(found, Histogram.of(values).quantiles(shares))
    atol = 1e-3 if n > MOST_BINS else 1e-12
    np.testing.assert_allclose(found, np.quantile(values, shares), atol=atol)


def test_claims_equal_statsmodels_in_any_partitions(public_data, tmp_path):
    rows = pd.read_csv(public_data / "csv" / "freMTPL2freq.csv.gz")
    y, design = patsy.dmatrices(FORMULA, rows)
    start = np.eye(design.shape[1])[0] * np.log(y.sum() / rows["Exposure"].sum())
    expected = sm.GLM(y, design, sm.families.Poisson(), exposure=rows["Exposure"])
    expected = expected.fit(method="newton", max_start_irls=0, start_params=start, tol=1e-10)
    whole = write_parts(rows, tmp_path / "one", 1)
    model = poisson(FORMULA, tol=1e-15).fit(whole, exposure="Exposure")
    np.testing.assert_allclose(model.predict(rows), expected.predict(), 1e-6)
    errors = coefficient_table(model, whole)["std_error"]
    np.testing.assert_allclose(np.sort(errors), np.sort(expected.bse), 1e-5)
    statistics = fit_statistics(model, whole)
    assert statistics["deviance"] == pytest.approx(expected.deviance, 1e-8)
    assert statistics["aic"] == pytest.approx(expected.aic, 1e-8)

    columns = ["DrivAge", "VehAge", "Area", "VehGas", "BonusMalus", "Density", "Region"]
    for name, order in {"cut": rows, "sorted": rows.sort_values(["DrivAge", "VehAge"])}.items():
        parts = write_parts(order, tmp_path / name, 50)
        again = poisson(FORMULA).fit(parts, exposure="Exposure")
        assert (np.abs(again.coef_ - model.coef_) < 1e-3 * errors[:-1]).all()
        plain = LSSRegressor(
            "poisson", alpha=0, drop_first=True, read_options={"features": columns}
        )
        plain.fit(parts, "ClaimNb", exposure="Exposure")
        with patch.object(parquet_rows, "read_rows", wraps=parquet_rows.read_rows) as read:
            reads = poisson(FORMULA, tol=1e-8).fit(parts, exposure="Exposure").n_passes_
        decoded = sum(call.args[3] - call.args[2] for call in read.call_args_list)
        assert len(rows) <= decoded <= reads * len(rows) and reads <= plain.n_passes_ + 1


def test_a_cluster_a_job_and_a_model_file_agree_with_python(tmp_path):
    rows = policies(6000)
    expected = poisson().fit(rows).predict(rows)
    parts = write_parts(rows.sort_values("age"), tmp_path / "parts", 5)
    words = ["--formula", CURVED, "--loss=poisson", "--alpha=0", "--tol=1e-13"]
    with Cluster(tmp_path / "cluster") as cluster:
        result = run(
            "train", parts, *words, "--out", tmp_path / "m", "--scheduler", cluster.address
        )
    assert result.code == 0, result.err
    np.testing.assert_allclose(load_model(tmp_path / "m").predict(rows), expected, 1e-5)

    model = {"loss": "poisson", "formula": CURVED, "alpha": 0}
    job = write_job(tmp_path, data={"target": "y"}, model=model)
    for day in (1, 2):
        (folder := tmp_path / "data" / f"day={day}").mkdir(parents=True)
        rows[3000 * (day - 1) : 3000 * day].to_parquet(folder / "part.parquet")
        assert (result := run("retrain", job)).code == 0, result.err
    found = load_model(tmp_path / "registry").predict(rows)
    assert np.abs(found / expected - 1).mean() < 0.02  # it holds some rows out


def test_cv_chooses_a_smooth_terms_penalty():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 1000)
    rows = pd.DataFrame({"x": x, "y": np.sin(x) + rng.normal(size=1000)})
    smooth = LSSRegressor(formula="y ~ s(x, df=40)", random_state=0)
    best = regularization_path(smooth, rows, alphas=25, cv=5).best_estimator

    def error(model):
        return np.std(model.predict(rows) - np.sin(x))

    assert error(best) < 0.6 * error(smooth.set_params(alpha=0).fit(rows))
    assert 3 < fit_statistics(best, rows)["df"] < 14
    line = smooth.set_params(alpha=1e9).fit(rows).predict(rows)
    np.testing.assert_allclose(line, np.polyval(np.polyfit(x, rows["y"], 1), x), atol=1e-5)


@pytest.mark.parametrize("more", ["--cv=3", "--alpha=0.01"])
def test_the_command_gives_a_smooth_terms_errors(tmp_path, more):
    policies().to_csv(path := tmp_path / "policies.csv", index=False)
    words = ["--formula", "y ~ s(age) + zone", "--loss=poisson", "--exposure=years", more]
    result = run("train", path, *words, "--standard-errors", "--out", tmp_path / "m")
    assert result.code == 0, result.err
    assert load_model(tmp_path / "m").alpha_ > 0 and "edf" in result.err


def test_later_batches_keep_the_first_ones_knots():
    rows = policies(6000)
    model = poisson("y ~ bs(age, knots=[40, 60], lower_bound=18, upper_bound=90) + zone", tol=1e-6)
    for part in (rows[:3000], rows[3000:]):
        found = model.partial_fit(part).coef_
    np.testing.assert_allclose(found, model.fit(rows).coef_, atol=2e-3)


def test_classes_from_a_computed_target():
    rows = policies()
    model = LSSClassifier(alpha=0, formula="I(y > 1) ~ bs(age, df=4)", tol=1e-13).fit(rows)
    expected = sm.Logit(rows["y"] > 1, patsy.dmatrix("bs(age, df=4)", rows)).fit(disp=False)
    np.testing.assert_allclose(model.predict_proba(rows)[:, 1], expected.predict(), 1e-6)


def test_the_stored_version_4_schema_opens():
    rows = policies()
    assert json.loads(np.load(STORED)["header.json"])["schema"]["version"] == 4
    np.testing.assert_allclose(
        load_model(STORED).predict(rows), poisson().fit(rows).predict(rows), 1e-6
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ agee", "agee"),
        ("yy ~ age", "yy"),
        ("y ~ age - height", "height"),
        ("y ~ log(band - 1)", r"log\(band - 1\)"),
        ("y ~ age + offset(log(band - 1))", r"log\(band - 1\)"),
        ("log(y) ~ age", r"log\(y\)"),
        ("y ~ tanh(age)", "tanh is not one of its functions"),
        ("y ~ I(__import__('os').getpid())", "not one of its functions"),
        ("y ~ I([age for age in size])", "not allowed"),
        ("y ~ I(age.__class__)", "age.__class__"),
        ("y ~ bs(age, df=200):bs(size, df=200)", "limit"),
        ("y ~ bs(age, df=10**9)", "option must be a number"),
        ("y ~ C(age):C(size):C(years)", "limit"),
        ("y ~ C(zone, base='z')", "not a level of zone"),
        ("y ~ bs(zone, df=4)", "needs numbers"),
        ("y ~ y + age", "is the target"),
        ("y ~ (age", "cannot read the formula"),
    ],
)
def test_bad_formulas_say_what_is_wrong(formula, message):
    with pytest.raises(ValueError, match=message):
        LSSRegressor(formula=formula).fit(policies())
