"""Id columns keep their pair tables with every option. The peer is the driver's dense solve."""

import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet

from benchmarks.workloads import table
from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, regularization_path
from lss_dask.errors import InputError
from tests import routes

PENALTIES = [
    {"l1_ratio": 0.5, "alpha": 1e-3},
    {"l1_ratio": 1, "alpha": 1e-3, "standardize": True},
    {"l1_ratio": 0.8, "alpha": 1e-3, "groups": "columns"},
    {"bounds": (0.05, 0.3)},
    {"bounds": (0, None), "l1_ratio": 1, "alpha": 1e-3, "fit_intercept": False},
]


def problem(loss):
    frame, margin, rng = routes.table()
    frame["shop"] = frame.id.astype(str).str[1]
    if loss in ("logistic", "squared_hinge"):
        return LSSClassifier, frame, margin + rng.logistic(size=len(margin)) > 0
    noisy = (
        rng.poisson(np.exp(margin))
        if loss == "poisson"
        else margin + rng.standard_t(2, len(margin))
    )
    return LSSRegressor, frame, noisy


@pytest.mark.parametrize("options", PENALTIES)
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "huber", "squared_hinge"])
def test_every_penalty(loss, options):
    kind, frame, y = problem(loss)
    options = options | ({"delta": 1} if loss == "huber" else {})
    with dask.config.set({"lss_dask.table_bytes": 2000 if loss == "poisson" else "1 GB"}):
        found = kind(loss, sample_size=300, random_state=0, **options).fit(frame, y)
    peer = kind(loss, **options).fit(frame, y)
    assert (found.details_["plan"]["route"], peer.details_["plan"]["route"]) == (
        "pair_tables",
        "driver",
    )
    assert found.status_ == "converged" and found.n_passes_ <= (1 if loss == "squared" else 10)
    assert found.objective_ == pytest.approx(peer.objective_, rel=2e-8)


def test_a_lasso_beside_absorbed_effects_spares_them():
    _, frame, y = problem("squared")
    frame = frame[["a", "b", "id"]].assign(noise=np.random.default_rng(1).normal(size=len(y)))
    found = LSSRegressor(alpha=0.1, l1_ratio=1, absorb="id").fit(frame, y)
    within = frame.assign(y=y).groupby("id", observed=True).transform(lambda v: v - v.mean())
    peer = ElasticNet(0.1, l1_ratio=1, tol=1e-12).fit(within.drop(columns="y"), within.y)
    assert found.coef_ == pytest.approx(peer.coef_, abs=1e-7) and found.coef_[2] == 0


def test_an_automatic_delta_suits_the_residuals():
    frame, margin, rng = routes.table()
    y = 20 * margin + rng.normal(size=len(margin)) + 1e6 * (np.arange(len(margin)) % 50 == 0)
    model = LSSRegressor("huber", alpha=0, absorb="id", random_state=0).fit(frame, y)
    assert model.status_ == "converged" and 1.0 < model.delta_ < 1.8
    assert model.coef_ == pytest.approx([12, -6], abs=0.06)


@pytest.mark.parametrize("budget", ["1 GB", 3000])
@pytest.mark.parametrize("split", [{"cv": 3}, {"holdout": 0.3}])
@pytest.mark.parametrize(("loss", "ratio"), [("squared", 0), ("squared", 1), ("logistic", 0.5)])
def test_paths(loss, ratio, split, budget):
    kind, frame, y = problem(loss)
    alphas, options = [1e-2, 1e-3, 1e-4], {"l1_ratio": ratio, "random_state": 0}
    tables = kind(loss, sample_size=300, sampling="local", **options)
    with dask.config.set({"lss_dask.table_bytes": budget}):
        found = regularization_path(tables, frame, y, alphas=alphas, **split)
    peer = regularization_path(kind(loss, **options), frame, y, alphas=alphas, **split)
    assert found.converged.all() and found.best_alpha == peer.best_alpha
    assert found.holdout_losses == pytest.approx(peer.holdout_losses, rel=1e-4)
    assert found.best_estimator.objective_ == pytest.approx(peer.best_estimator.objective_, 1e-7)


@pytest.mark.filterwarnings("ignore:column .* gives")
@pytest.mark.parametrize(
    "options", [{"l1_ratio": 0.5}, {"bounds": (0, None)}, {"sample_size": 9000}]
)
def test_reads_on_clicks(options):
    model = LSSClassifier(
        categorical=["user", "item", "shop", "region", "hour"], tol=1e-6, **options
    )
    frame = table("clicks", 30_000).assign(user=lambda rows: rows.user + rows.index % 4 * 10**6)
    assert model.fit(frame, "y").status_ == "converged" and model.n_passes_ <= 9


@pytest.mark.parametrize(
    "formula",
    ["y ~ x:C(id) | id", "y ~ C(id) + C(id):x + z:C(id)", "y ~ C(id):poly(x, 2) | id + week"],
)
def test_each_of_5000_ids_gets_its_own_slopes(formula):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(5000), 8)
    x, z, week = rng.normal(10, 1, len(ids)), rng.normal(size=len(ids)), np.zeros(len(ids), int)
    y = x * rng.normal(size=5000)[ids] + rng.normal(size=len(ids))
    frame = pd.DataFrame({"id": ids, "x": x, "z": z, "week": week, "y": y})
    model = LSSRegressor(alpha=0, formula=formula).fit(frame)
    columns = [np.ones(len(x)), x, *[z] * ("z" in formula), *[x**2] * ("poly" in formula)]
    lines = np.column_stack(columns).reshape(5000, 8, -1)
    right = lines @ np.linalg.pinv(lines) @ y.reshape(5000, 8, 1)
    assert model.status_ == "converged" and model.n_passes_ <= 2
    assert model.predict(frame) == pytest.approx(right.ravel(), abs=1e-3)
    if formula == "y ~ x:C(id) | id":
        with pytest.raises(InputError, match="up to 4,096 features"):
            coefficient_table(model, frame)
