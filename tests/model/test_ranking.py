"""Gini, lift, actual against expected and the design matrix, against pandas, patsy and sklearn."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import auc, roc_auc_score

from lss_dask import LSSClassifier, LSSRegressor
from lss_dask.errors import InputError
from tests.summary.panel import fitted, panel

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
ROWS = panel(4000).assign(years=lambda rows: rows.precision / 3)
FORMULA = "poisson ~ zone + x"
MODEL = LSSRegressor("poisson", formula=FORMULA).fit(ROWS, sample_weight="copies", exposure="years")


def sums(rows, model=MODEL):
    own = {"exposure": rows.years, "actual": rows.poisson, "expected": model.predict(rows)}
    return pd.DataFrame(own).mul(rows.copies, axis=0)


def lorenz(rows, model=MODEL):
    reached = sums(rows, model).groupby(model.predict(rows, exposure=1.0)).sum().cumsum()
    return np.vstack([np.zeros(3), reached]).T


@pytest.mark.parametrize("terms", ["zone + x", "zone", "1", "x | firm", "s(x) + (1 | firm)"])
def test_gini_and_lift_rank_by_the_rate_and_share_ties(terms):
    model = LSSRegressor("poisson", formula=f"poisson ~ {terms}")
    model.fit(ROWS, sample_weight="copies", exposure="years")
    exposure, actual, expected = lorenz(ROWS, model)
    found, table = model.evaluate(dd.from_pandas(ROWS, 7)), model.lift_table(ROWS)
    area = auc(exposure / exposure[-1], actual / actual[-1])
    assert found["gini"] == pytest.approx(1 - 2 * area, abs=2e-5)
    tenths = np.linspace(0, exposure[-1], 11)
    for name, totals in (("actual", actual), ("expected", expected)):
        rates = np.diff(np.interp(tenths, exposure, totals)) / tenths[1]
        assert_allclose(table[name], rates, rtol=5e-3)
    assert found["lift"] == pytest.approx(table.actual[10] / (actual[-1] / exposure[-1]))
    assert_allclose(table.exposure, tenths[1])
    assert table.cumulative_share[10] == pytest.approx(1)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(["logistic", "probit", "squared_hinge"]), st.floats(-6, 6))
def test_a_classifiers_gini_is_from_its_auc_however_small_the_margins(loss, power):
    model = LSSClassifier(loss, alpha=10.0**power, formula="logistic ~ x + zone", tol=1e-3)
    found = model.fit(ROWS, sample_weight="precision").evaluate(ROWS)
    area = roc_auc_score(ROWS.logistic, model.decision_function(ROWS), sample_weight=ROWS.precision)
    assert_allclose([found["auc"], found["gini"]], [area, 2 * area - 1], atol=2e-5)


def test_what_has_no_gini_says_so():
    model = fitted("squared", "x", ROWS)
    assert model.evaluate(ROWS)["gini"] is None and model.evaluate(ROWS)["lift"] is None
    table = model.lift_table(ROWS, groups=4)
    assert table.lift.isna().all() and table.actual.mean() == pytest.approx(ROWS.squared.mean())
    assert MODEL.evaluate(ROWS[ROWS.poisson == 0])["gini"] is None
    with pytest.raises(InputError, match="at most two classes"):
        fitted("logistic", "zone ~ x", ROWS, tol=1e-4).lift_table(ROWS)
    with pytest.raises(InputError, match="groups must be"):
        MODEL.lift_table(ROWS, groups=1)


@pytest.mark.parametrize("source", ["frame", "dask", "csv", "parquet"])
@pytest.mark.parametrize("by", ["zone", "year", "gaps", "word", "signed", "firm", "year^zone"])
def test_actual_against_expected_by_any_column(tmp_path, source, by):
    rows = panel(30_000 if by == "signed" else 900).assign(years=lambda rows: rows.precision / 3)
    rows["gaps"], rows["signed"] = rows.year.where(rows.firm > 3), rows.squared
    rows["word"] = ("w" + rows.year.astype(str)).where(rows.firm > 3)
    data = dd.from_pandas(rows, 3) if source == "dask" else rows
    if source in ("csv", "parquet"):
        getattr(rows, f"to_{source}")(data := tmp_path / f"rows.{source}", index=False)
    found = MODEL.actual_vs_expected(data, by=by)
    if by in ("signed", "firm"):
        keys = pd.cut(rows[by], found.index).cat.codes
        assert len(found) == 20
    else:
        keys = rows.year.astype(str) + rows.zone if "^" in by else rows[by]
        assert (found.index[-1] == "(missing)") == (by in ("gaps", "word"))
    groups = sums(rows).groupby(keys, dropna=False)
    exposure, actual, expected = groups.sum().to_numpy().T
    figures = [groups.size(), exposure, actual / exposure, expected / exposure, actual / expected]
    assert_allclose(found, np.transpose(figures), rtol=1e-6)


def test_codes_of_a_category_stay_levels_in_their_order():
    found = fitted("poisson", "C(firm)", ROWS).actual_vs_expected(ROWS, by="firm")
    assert list(found.index) == [str(k) for k in range(30)]
    assert_allclose(found.ratio, 1, rtol=1e-5)


def test_filters_and_rows_without_weight_leave_the_groups_right():
    rows = ROWS.assign(copies=ROWS.copies * (ROWS.year > 0), y=ROWS.gamma.where(ROWS.firm > 2))
    options = {"quantile": 0.8, "formula": "y ~ x", "read_options": {"where": "size < 3"}}
    model = LSSRegressor("quantile", **options).fit(rows, sample_weight="copies")
    found, kept = model.actual_vs_expected(rows, by="year"), rows.query("size < 3 and year > 0")
    kept = kept.dropna().assign(under=lambda own: own.y <= model.predict(own))
    shares = (kept.under * kept.copies).groupby(kept.year).sum() / kept.groupby("year").copies.sum()
    assert_allclose(found[["actual", "expected"]], shares.to_frame().assign(expected=0.8))


def test_a_bad_column_is_named():
    for by, words in [("nothing", "'nothing', which by needs"), (ROWS.zone, "name of a column")]:
        with pytest.raises(InputError, match=words):
            MODEL.actual_vs_expected(ROWS, by=by)
    with pytest.raises(InputError, match="so large"):
        MODEL.actual_vs_expected(ROWS.assign(key=2**60 + ROWS.year), by="key")
    many = pd.concat([ROWS] * 26, ignore_index=True).assign(key=lambda r: "k" + r.index.astype(str))
    with pytest.raises(InputError, match="by='key' has over 100,000 levels"):
        MODEL.actual_vs_expected(many, by="key")


def test_the_design_matrix_is_patsys(tmp_path):
    terms, rows = "zone + x + x:zone + np.log(size)", ROWS[:200].set_axis(range(5, 205))
    model = LSSRegressor("poisson", formula=f"poisson ~ {terms}").fit(ROWS, exposure="years")
    found = model.design_matrix(rows[["zone", "x", "size"]])
    assert list(found) == list(model.feature_names_) and found.index.equals(rows.index)
    expected = patsy.dmatrix(terms, rows)[:, 1:]
    assert_allclose(np.sort(found, axis=1), np.sort(expected, axis=1))
    assert_allclose(
        np.exp(found @ model.coef_ + model.intercept_), model.predict(rows, exposure=1.0)
    )
    assert_allclose(model.design_matrix(rows, sparse=True).toarray(), found)
    rows.to_parquet(path := tmp_path / "rows.parquet")
    assert_allclose(model.design_matrix(path).compute(), found)
    with pytest.raises(InputError, match="in memory"):
        model.design_matrix(path, sparse=True)


def test_the_design_matrix_goes_with_coef():
    model = fitted("squared", "x + zone | firm", ROWS)
    found = model.design_matrix(ROWS) @ model.coef_ + model.intercept_
    assert_allclose(found + model.effects_["firm"][ROWS.firm].to_numpy(), model.predict(ROWS))
    X = ROWS[["x", "size"]].to_numpy()
    assert_allclose(LSSClassifier().fit(X, ROWS.zone).design_matrix(X), X)
    hashed = LSSRegressor(read_options={"hashed": ["zone"], "hash_buckets": 2**18})
    rows = ROWS[["zone", "x"]]
    found = hashed.fit(rows, ROWS.squared).design_matrix(rows, sparse=True)
    assert_allclose(found @ hashed.coef_ + hashed.intercept_, hashed.predict(rows))
    with pytest.raises(InputError, match="sparse=True"):
        hashed.design_matrix(rows)
