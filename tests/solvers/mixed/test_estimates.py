"""Estimated variances against published values, a dense reference, and each other route."""

from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lss_dask import coefficient_table, fit_statistics, wald_tests
from lss_dask.solvers.inner import working_model
from tests.mixed import DenseMixedModel, estimator, grouped
from tests.warned import said

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
LOSSES = ["squared", "logistic", "probit", "poisson", "negative_binomial"]
QUASI = ["gamma", "tweedie", "huber", "squared_hinge"]
# The effects of each random term, and their group.
STRUCTURES = {
    "(1 | g)": [("1", "g")],
    "(1 | g) + (1 | h)": [("1", "g"), ("1", "h")],
    "(1 | h/g)": [("1", "h"), ("1", "hg")],
    "(1 + x | g)": [("1x", "g")],
    "(1 + x || g) + (1 | h)": [("1", "g"), ("x", "g"), ("1", "h")],
    "(1 | g) + (1 + x + u | h)": [("1", "g"), ("1xu", "h")],
    "(0 + x | g)": [("x", "g")],
    "(1 + f | h)": [("1bc", "h")],
}
# From lme4: a coefficient, its error, the sd's, and the loss and its likelihood if by Laplace.
PUBLISHED = {
    "effects/insteval.csv.gz": (
        "y ~ service + (1 | s) + (1 | d)",
        "service",
        -0.0911322,
        0.0132711,
        [0.325046, 0.521041, 1.177546],
        None,
    ),
    "mixed/penicillin.csv": (
        "diameter ~ 1 + (1 | plate) + (1 | sample)",
        "(intercept)",
        22.972222,
        0.808574,
        [0.846704, 1.931559, 0.549923],
        None,
    ),
    "mixed/dyestuff2.csv": (
        "Yield ~ 1 + (1 | Batch)",
        "(intercept)",
        5.6656,
        0.678388,
        [0, 3.715684],
        None,
    ),
    "mixed/sleepstudy.csv": (
        "Reaction ~ Days + (1 + Days | Subject)",
        "Days",
        10.46729,
        1.545789,
        [24.7404, 5.92213, 25.5918],
        None,
    ),
    "mixed/verbagg.csv.gz": (
        "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
        "Anger",
        0.0574302,
        0.0168379,
        [1.339709, 0.495305],
        ("logistic", -4075.6999),
    ),
    "mixed/grouseticks.csv": (
        "TICKS ~ C(YEAR) + I(cHEIGHT / 100) + (1 | INDEX) + (1 | BROOD) + (1 | LOCATION)",
        "I(cHEIGHT / 100)",
        -2.376041,
        0.343837,
        [0.541508, 0.750031, 0.528720],
        ("poisson", -890.2714),
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_lme4s_values(public_data, name):
    formula, feature, coefficient, error, deviations, laplace = PUBLISHED[name]
    model = estimator(laplace[0] if laplace else "squared", formula=formula).fit(public_data / name)
    found = coefficient_table(model, public_data / name).loc[feature]
    assert model.status_ == "converged" and found.coef == pytest.approx(coefficient, rel=2e-4)
    assert found.std_error == pytest.approx(error, rel=1e-2 if laplace else 1e-4)
    assert model.variance_components_.sd.tolist() == pytest.approx(deviations, rel=3e-4)
    if laplace:
        found = fit_statistics(model, public_data / name)["log_likelihood"]
        assert found == pytest.approx(laplace[1], abs=1e-3)


def test_lme4s_slopes(public_data):
    path = public_data / "mixed/sleepstudy.csv"
    found = estimator(formula="Reaction ~ Days + (Days | Subject)").fit(path).variance_components_
    assert found.index.tolist() == ["Subject", "Days | Subject", "(residual)"]
    assert found.correlation["Days | Subject"] == pytest.approx(0.06555, abs=1e-4)
    found = estimator(formula="Reaction ~ Days + (Days || Subject)").fit(path).variance_components_
    assert found.sd.tolist() == pytest.approx([25.0513, 5.98817, 25.5653], rel=1e-4)


def test_mgcvs_values(public_data):
    rows = pd.read_csv(public_data / "mixed/mcycle.csv")
    model = estimator(alpha="estimate", formula="accel ~ s(times, k=20)").fit(rows)
    found = model.variance_components_
    assert [found.edf.iloc[0] + 1, found.sd.iloc[1] ** 2] == pytest.approx([12.7849, 509.012], 1e-4)
    assert model.predict(pd.DataFrame({"times": [20, 30]})) == pytest.approx(
        [-112.289, 29.554], 1e-4
    )
    assert wald_tests(model, rows).edf.iloc[0] == pytest.approx(found.edf.iloc[0])
    smooths = "s(DrivAge, k=20) + s(VehAge, k=20) + s(BonusMalus, k=20) + s(log(Density), k=10)"
    model = estimator(
        "poisson", formula=f"ClaimNb ~ {smooths} + VehGas + (1 | Region) + (1 | VehBrand)"
    )
    found = model.fit(
        public_data / "csv/freMTPL2freq.csv.gz", exposure="Exposure"
    ).variance_components_
    assert found.edf[:4].tolist() == pytest.approx([12.42, 11.57, 16.15, 3.74], abs=0.15)
    assert found.sd[4:].tolist() == pytest.approx([0.09642, 0.05055], rel=5e-3)
    assert model.n_passes_ <= 3


def dense_twin(loss, rows, structure, **roles):
    own = {"1": 1.0, "b": rows.f == "b", "c": rows.f == "c", "hg": rows.h * 1000 + rows.g}
    columns = rows.assign(**own)
    terms = [
        (columns[by], columns[list(names)].to_numpy(float)) for names, by in STRUCTURES[structure]
    ]
    X = columns[["x", "b", "c", "1"]].to_numpy(float)
    return DenseMixedModel(loss, X, terms, rows.y, **roles)


@settings(max_examples=30)
@given(
    st.sampled_from(LOSSES),
    st.sampled_from(list(STRUCTURES)),
    st.booleans(),
    st.integers(0, 99),
    st.sampled_from([0.0, 0.7]),
)
def test_no_step_raises_a_dense_likelihood(loss, structure, is_weighted, seed, sd):
    rows, roles = grouped(loss, 300, seed, 12, sd), {"sample_weight": "w"} if is_weighted else {}
    roles |= {"exposure": "e"} if loss == "poisson" else {}
    model = estimator(loss, formula=f"y ~ x + f + {structure}").fit(rows, **roles)
    assert model.status_ == "converged" or "theta_unbounded" in model.details_
    offset = np.log(rows.e) * (loss == "poisson")
    twin = dense_twin(loss, rows, structure, weight=rows.w if is_weighted else 1, offset=offset)
    facts = model.details_["variances"]
    roots = [
        np.linalg.cholesky(facts["dispersion"] * np.array(t["covariance"])) for t in facts["terms"]
    ]
    fixed, own = (
        np.append(model.coef_, model.intercept_),
        model.details_.get("theta", facts["dispersion"]),
    )
    best = twin.log_likelihood(fixed, roots, own)
    assert fit_statistics(model, rows)["log_likelihood"] == pytest.approx(best, abs=2e-3)
    errors = np.sqrt(np.diagonal(twin.covariance))
    if "/" not in structure:  # whose levels are in another order
        assert np.concatenate(list(model.effects_.values())) == pytest.approx(
            twin.mode[4:], abs=2e-3
        )
        assert np.concatenate(list(model.effect_errors_.values())) == pytest.approx(
            errors[4:], abs=2e-3
        )
    if loss in ("squared", "logistic", "poisson"):  # for the others it has the expected Hessian
        assert coefficient_table(model, rows).std_error.tolist() == pytest.approx(
            errors[:4], rel=2e-3
        )
    rng = np.random.default_rng(0)
    for _ in range(3):
        moves = [rng.normal(0, 0.003, np.shape(part)) for part in (fixed, own, *roots)]
        for sign in 1, -1:
            a, b, *others = (sign * move for move in moves)
            moved = [root + move for root, move in zip(roots, others, strict=True)]
            assert twin.log_likelihood(fixed + a, moved, own * np.exp(b)) < best + 1e-4


@pytest.mark.parametrize("loss", LOSSES + QUASI)
@pytest.mark.parametrize(
    "terms", ["s(u) + s(x, by=f) + f", "x + (1 | g) + (1 | h)", "s(u) + (1 + x || g)"]
)
def test_a_sketch_gives_what_all_the_rows_give(loss, terms):
    rows, options = grouped(loss, 30_000), {"alpha": "estimate", "formula": f"y ~ {terms}"}
    options |= {"delta": 1.0} if loss == "huber" else {}
    whole = estimator(loss, sample_size=len(rows), **options).fit(rows, sample_weight="w")
    model = estimator(loss, sample_size=8000, **options).fit(rows, sample_weight="w")
    assert whole.status_ == model.status_ == "converged"
    assert model.details_["plan"]["route"] == ("pair_tables" if loss == "squared" else "expansion")
    assert model.variance_components_.edf.tolist() == pytest.approx(
        whole.variance_components_.edf.tolist(), abs=0.1
    )
    assert model.details_.get("theta", 0) == pytest.approx(whole.details_.get("theta", 0), rel=1e-3)
    assert model.coef_ == pytest.approx(whole.coef_, abs=3e-3)


@pytest.mark.parametrize("loss", ["squared", "logistic", "gamma"])
@pytest.mark.parametrize(
    "terms",
    [
        "x + (1 | g) + (1 | k) + (1 | h)",
        "s(u) + (1 + x | g) + (1 | k)",
        "C(h) + (1 | g) + (1 + x | k)",
        "x + (1 | k) | g + h",
    ],
)
def test_probes_and_shards_stay_near_the_exact_traces(loss, terms):
    rows, formula = grouped(loss, 6000, levels=200), f"y ~ {terms}"
    rows["k"] = (rows.g + rows.h * np.arange(len(rows)) // 100) % 150  # it has no effect of its own
    exact = estimator(loss, formula=formula).fit(rows)
    with (
        patch.object(working_model, "MOST_EXACT_TRACES", 0),
        dask.config.set({"lss_dask.table_bytes": "40 kB"}),
    ):
        probed = estimator(loss, formula=formula).fit(rows)
        statistics, table = fit_statistics(probed, rows), coefficient_table(probed, rows)
    assert probed.status_ == "converged" and probed.details_["variances"]["traces"] == "probed"
    found, expected = probed.variance_components_, exact.variance_components_
    is_plain = expected.edf > 5
    assert found.sd[is_plain].tolist() == pytest.approx(expected.sd[is_plain].tolist(), rel=0.05)
    expected = fit_statistics(exact, rows)["log_likelihood"]
    assert 0 < statistics["log_likelihood_error"] < 2
    assert (
        abs(statistics["log_likelihood"] - expected) < 4 * statistics["log_likelihood_error"] + 0.1
    )
    assert table.std_error.tolist() == pytest.approx(
        coefficient_table(exact, rows).std_error.tolist(), rel=0.05
    )


@pytest.mark.parametrize("loss", ["squared", "poisson", "gamma"])
def test_a_weight_counts_as_copies(loss):
    rows, formula = grouped(loss), "y ~ x + (1 + x | g) + (1 | h)"
    weighted = estimator(loss, formula=formula).fit(rows, sample_weight="w")
    copied = estimator(loss, formula=formula).fit(rows.loc[rows.index.repeat(rows.w)])
    pd.testing.assert_frame_equal(
        weighted.variance_components_, copied.variance_components_, rtol=1e-3
    )


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("terms", ["s(u) + x", "s(u) + (1 | k)"])
def test_absorbed_effects_are_fixed_ones(loss, terms):
    rows = grouped(loss, 2000).assign(k=lambda rows: (3 * rows.x).round())
    absorbed = estimator(loss, alpha="estimate", formula=f"y ~ {terms} | g + h").fit(rows)
    coded = estimator(loss, alpha="estimate", formula=f"y ~ {terms} + C(g) + C(h)").fit(rows)
    pd.testing.assert_frame_equal(
        absorbed.variance_components_, coded.variance_components_, rtol=2e-3
    )
    assert absorbed.predict(rows) == pytest.approx(coded.predict(rows), rel=1e-3, abs=1e-4)
    found, expected = coefficient_table(absorbed, rows), coefficient_table(coded, rows)
    assert found.std_error.tolist() == pytest.approx(
        expected.std_error[found.index].tolist(), rel=2e-3
    )


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_category_is_a_random_term(loss):
    rows = grouped(loss)[["y", "x", "g", "h"]]
    plain = estimator(loss, alpha="estimate", categorical=["g", "h"]).fit(rows, "y")
    written = estimator(loss, formula="y ~ . + (1 | g) + (1 | h)").fit(rows)
    pd.testing.assert_frame_equal(
        plain.variance_components_, written.variance_components_, rtol=1e-3
    )
    assert plain.effects_["g"].sort_index().tolist() == pytest.approx(
        written.effects_["g"].tolist(), abs=1e-3
    )
    assert list(written.feature_names_) == ["x"] and plain.coef_.size == 1 + 25 + 8
    assert coefficient_table(plain, rows).index.tolist() == ["x", "(intercept)"]


def test_the_units_of_the_columns_do_not_matter():
    rows, formula = grouped(), "y ~ x + (1 + x | g) + (1 | h)"
    expected = estimator(formula=formula).fit(rows)
    moved = rows.assign(y=1e9 + 1e4 * rows.y, x=2000 + 10 * rows.x)
    model = estimator(formula=formula).fit(moved)
    assert model.status_ == "converged"
    assert (model.predict(moved) - 1e9) / 1e4 == pytest.approx(expected.predict(rows), abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_too_little_data_ends_in_an_answer_or_a_warning(seed):
    loss = ["gamma", "huber", "probit"][seed % 3]
    model = estimator(loss, formula="y ~ x + f + (1 + x | g) + (1 + f | h)")
    text = said(model.fit, grouped(loss, 100, seed, 12, 1.5))[1]
    assert np.isfinite(model.coef_).all() and (model.status_ == "converged") != ("settle" in text)


def test_redundant_fixed_columns_change_nothing():
    rows = grouped().assign(z=lambda rows: 2 * rows.x, same=lambda rows: rows.f, one=1.0)
    plain = estimator(formula="y ~ x + f + u + (1 | g)").fit(rows)
    model = estimator(formula="y ~ x + z + f + same + one + u + (1 | g)").fit(rows)
    pd.testing.assert_frame_equal(model.variance_components_, plain.variance_components_, rtol=1e-4)
    table = coefficient_table(model, rows)
    assert table.std_error["u"] == pytest.approx(
        coefficient_table(plain, rows).std_error["u"], 1e-4
    )
    assert table.note[["x", "z", "f=b", "one"]].tolist() == ["collinear"] * 3 + ["constant"]


def test_a_variance_of_zero_is_said():
    rows = grouped()
    rows["y"] -= rows.groupby("h").y.transform("mean")
    model, text = said(estimator(formula="y ~ (1 | h)").fit, rows)
    assert "the variance of h is estimated as 0" in text and model.status_ == "converged"
    assert model.variance_components_.sd.tolist() == [0, pytest.approx(rows.y.std())]
    assert not model.effects_["h"].any()


def test_groups_that_are_alike_are_said():
    rows = grouped().assign(name=lambda rows: "n" + rows.g.astype(str))
    model, text = said(estimator(formula="y ~ x + (1 | g) + (1 | name)").fit, rows)
    assert "g and name group the rows alike" in text
    assert model.predict(rows) == pytest.approx(
        estimator(formula="y ~ x + (1 | g)").fit(rows).predict(rows), abs=1e-3
    )


def test_separation_beside_a_random_term_is_found():
    rows = grouped("logistic")
    rows.loc[rows.f == "c", "y"] = 0
    model, text = said(estimator("logistic", formula="y ~ x + f + (1 | g)").fit, rows)
    rest = estimator("logistic", formula="y ~ x + f + (1 | g)").fit(rows[rows.f != "c"])
    assert "separated" in text and model.status_ == "approximate"
    assert model.variance_components_.sd["g"] == pytest.approx(
        rest.variance_components_.sd["g"], 2e-3
    )
    assert coefficient_table(model, rows).note["f=c"] == "separated"


def test_clustered_errors_are_those_of_generalised_least_squares():
    rows = grouped().assign(area=lambda rows: rows.g // 2)
    model = estimator(formula="y ~ x + (1 | g)").fit(rows)
    sd, X = model.variance_components_.sd, np.c_[rows.x, np.ones(len(rows))]
    V = sd["g"] ** 2 * np.equal.outer(*[rows.g.to_numpy()] * 2) + sd["(residual)"] ** 2 * np.eye(
        len(rows)
    )
    influence = np.linalg.solve(V, X) @ np.linalg.inv(X.T @ np.linalg.solve(V, X))
    residuals = rows.y.to_numpy() - X @ np.append(model.coef_, model.intercept_)
    sums = pd.DataFrame(influence * residuals[:, None]).groupby(rows.area).sum()
    table = coefficient_table(model, rows, cluster="area", cluster_correction="none")
    assert table.cluster_std_error.tolist() == pytest.approx(
        np.sqrt((sums**2).sum()).tolist(), 1e-5
    )
    with pytest.raises(ValueError, match="to lie within one cluster"):
        coefficient_table(model, rows, cluster="h")
