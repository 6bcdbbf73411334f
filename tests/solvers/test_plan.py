"""From options and the data's shape to a route."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import combinations
from lss_dask import LSSClassifier, LSSRegressor, load_model
from lss_dask.errors import InputError
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import Shape, plan_for
from tests import routes
from tests.days import run

MANY = 10**7
LOGISTIC = {"classify": True, "loss": "logistic"}


def narrow(**facts):
    return Shape(**{"n_features": 50, "n_rows": MANY} | facts)


def with_ids(*levels, covariates=5, **facts):
    shape = {"n_rows": MANY, "is_sparse": True, "levels": levels} | facts
    return Shape(sum(levels) + covariates, **shape)


IDS = with_ids(10_000, 2000, 100)
TABLE = [
    ({}, narrow(n_rows=1000), "fit", "driver"),
    ({}, narrow(n_rows=None, sample_is_complete=True), "fit", "driver"),
    ({}, narrow(), "fit", "tangents"),
    ({}, narrow(n_rows=10**6), "fit", "sampled"),
    ({}, narrow(is_warm=True), "fit", "sampled"),
    ({}, narrow(is_sparse=True), "fit", "sampled"),
    ({"sample_size": 50_000}, narrow(), "fit", "sampled"),
    ({"l1_ratio": 1, "bounds": (0, 1)}, narrow(), "fit", "tangents"),
    ({}, narrow(n_features=1000, n_rows=500_000), "fit", "sampled"),
    ({}, narrow(is_stored=True), "fit", "expansion"),
    ({"max_passes": 1}, narrow(), "fit", "expansion"),
    (LOGISTIC, narrow(is_stored=True), "fit", "tangents"),
    (LOGISTIC, narrow(is_stored=True, n_rows=100_000), "fit", "expansion"),
    (LOGISTIC, narrow(is_stored=True, has_sketch=True, has_tangents=False), "fit", "expansion"),
    (LOGISTIC, narrow(is_stored=True, n_classes=3), "fit", "expansion"),
    (LOGISTIC, narrow(is_stored=True), "stored", "expansion"),
    (LOGISTIC, narrow(is_stored=True, has_sketch=False), "fit", "sampled"),
    (LOGISTIC, narrow(is_stored=True, n_features=1500), "fit", "sampled"),
    ({}, narrow(is_stored=True, n_features=1500), "fit", "expansion"),
    (LOGISTIC | {"sampling": "uniform"}, narrow(is_stored=True), "fit", "sampled"),
    ({"loss": "quantile"}, narrow(is_stored=True), "fit", "sampled"),
    ({"loss": "negative_binomial"}, narrow(), "fit", "expansion"),
    (LOGISTIC, narrow(), "cv", "expansion"),
    (LOGISTIC, narrow(), "holdout", "sampled"),
    (LOGISTIC, narrow(n_classes=5), "fit", "sampled"),
    (LOGISTIC, narrow(n_classes=20), "fit", "class_blocks"),
    (LOGISTIC | {"l1_ratio": 0.5}, narrow(n_classes=20), "fit", "sampled"),
    (LOGISTIC, narrow(n_classes=20, suits_tiles=False), "fit", "sampled"),
    ({"sample_size": 100}, narrow(), "fit", "secant"),
    ({}, narrow(n_features=10**6, is_sparse=True, levels=None), "fit", "secant"),
    (LOGISTIC, IDS, "fit", "pair_tables"),
    (LOGISTIC, IDS, "cv", "pair_tables"),
    (LOGISTIC, IDS, "holdout", "pair_tables"),
    (LOGISTIC | {"l1_ratio": 0.5}, IDS, "fit", "pair_tables"),
    (LOGISTIC | {"l1_ratio": 1, "groups": "columns"}, IDS, "fit", "pair_tables"),
    (LOGISTIC | {"bounds": (0, None)}, IDS, "fit", "pair_tables"),
    (LOGISTIC | {"sample_size": 20_000}, IDS, "fit", "pair_tables"),
    (LOGISTIC | {"alpha": 0}, IDS, "fit", "pair_tables"),
    (LOGISTIC | {"sampling": "uniform"}, IDS, "fit", "pair_tables"),
    (LOGISTIC | {"sampling": "uniform"}, with_ids(3000), "fit", "sampled"),
    ({"loss": "huber"}, IDS, "fit", "pair_tables"),
    (LOGISTIC, with_ids(3000), "fit", "pair_tables"),
    (LOGISTIC, with_ids(3000, is_stored=True), "fit", "pair_tables"),
    (LOGISTIC, with_ids(3000, n_rows=5000), "fit", "pair_tables"),
    ({}, with_ids(3000, is_stored=True), "fit", "expansion"),
    ({"l1_ratio": 1}, with_ids(1500, is_stored=True), "fit", "pair_tables"),
    ({"l1_ratio": 1, "max_passes": 1}, with_ids(500, is_stored=True), "fit", "expansion"),
    (LOGISTIC, with_ids(300), "fit", "sampled"),
    (LOGISTIC | {"sample_size": 1000}, with_ids(300), "fit", "pair_tables"),
    (LOGISTIC, with_ids(10_000, covariates=2000), "fit", "secant"),
    (LOGISTIC, with_ids(10_000, n_classes=3), "fit", "secant"),
    ({"loss": "quantile"}, IDS, "fit", "secant"),
    ({"absorb": "id"}, with_ids(10, n_rows=100), "fit", "pair_tables"),
    ({"solver": "sgd"}, IDS, "fit", "sgd"),
    ({"solver": "sketch"}, narrow(), "fit", "sketch"),
]


@pytest.mark.parametrize(("options", "shape", "use", "route"), TABLE)
def test_the_route(options, shape, use, route):
    assert plan_for(FitOptions(**options), shape, use).route == route


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"solver": "sketch"}, narrow(n_features=3000), "up to 2,048 columns"),
        ({"solver": "sketch", "loss": "huber"}, narrow(), "needs loss='squared'"),
        (LOGISTIC | {"solver": "appm-paper"}, narrow(n_classes=3), "two classes"),
        (LOGISTIC | {"absorb": "id"}, with_ids(10, n_classes=3), "two classes"),
        ({"absorb": "id"}, with_ids(10, covariates=5000), "5,000 features are too many"),
        ({"absorb": "id", "loss": "absolute"}, with_ids(10), "needs a smooth loss"),
        ({"leverage": "cg"}, IDS, "too wide for a sample"),
    ],
)
def test_refusals(options, shape, message):
    with pytest.raises(InputError, match=message):
        plan_for(FitOptions(**options), shape)


@given(st.integers(2, 10**5), st.integers(0, 200), st.booleans(), st.integers(10, 10**9))
def test_no_number_of_levels_falls_between_two_routes(levels, covariates, is_stored, n_rows):
    shape = with_ids(levels, covariates=covariates, is_stored=is_stored, n_rows=n_rows)
    plan = plan_for(FitOptions(**LOGISTIC), shape)
    if shape.n_features >= 2050:
        assert plan.route == "pair_tables"
    else:
        assert (plan.fallback or plan).route in ("driver", "sampled")


def test_leaving_the_pair_tables_is_explained():
    reason = plan_for(FitOptions(loss="quantile"), IDS).reason
    assert "pair tables needs a smooth loss" in reason


@pytest.mark.parametrize("route", routes.OPTIONS)
def test_the_model_records_its_route_and_one_function_decides_convergence(
    route, tmp_path, monkeypatch
):
    frame, margin, rng = routes.table()
    y = margin + rng.normal(size=len(margin))
    model = routes.fitted(route, LSSRegressor, frame, y, tmp_path)
    assert (model.status_, model.details_["plan"]["route"]) == ("converged", route)
    monkeypatch.setattr("lss_dask.solvers.models.base.is_converged", lambda *_: False)
    with pytest.warns(match="not converged|stalled"):
        routes.fitted(route, LSSRegressor, frame, y, tmp_path, max_passes=3)


def test_many_classes_are_recorded():
    rng = np.random.default_rng(0)
    model = LSSClassifier(sample_size=600, tol=1e-3, alpha=0.1, random_state=0)
    model.fit(rng.normal(size=(1500, 55)), rng.integers(12, size=1500))
    assert model.details_["plan"]["route"] == "class_blocks"


def test_the_command_logs_the_reason(tmp_path):
    frame, margin, _ = routes.table(n=200)
    frame.assign(y=margin).to_csv(tmp_path / "t.csv", index=False)
    flags = "--target=y", "--loss=squared", "--workers=0", "--out", tmp_path / "m"
    result = run("train", tmp_path / "t.csv", *flags)
    plan = load_model(tmp_path / "m").details_["plan"]
    assert plan["route"] == "driver" and plan["reason"] in result.err


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 12, 96, 107, 109, 140, 147])
def test_a_combination_reaches_an_independent_optimum_or_is_refused(seed):
    outcome = combinations.try_case(combinations.generate(seed))
    assert outcome.is_fine, outcome
