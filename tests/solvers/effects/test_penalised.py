"""Penalised categories of many levels, against a direct sparse solve and scikit-learn."""

from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.preprocessing import OneHotEncoder

from benchmarks.reference import gap_of
from benchmarks.workloads import table
from lss_dask import LSSClassifier, LSSRegressor
from lss_dask.block import Block, Place
from lss_dask.engine.shards import Shards
from lss_dask.statistics.one_hot import find_overlaps
from tests.clusters import Cluster

IDS = ["user", "item", "shop", "region", "hour"]


def one_hot(frame, ids, **options):
    levels = OneHotEncoder(**options).fit_transform(frame[ids])
    return sp.hstack([frame.filter(like="x").to_numpy(), levels], format="csr")


@pytest.fixture(scope="module")
def nested():
    frame = table("clicks", 20_000)
    return frame.assign(user=np.random.default_rng(0).integers(5000, size=len(frame)))


@pytest.fixture(scope="module")
def chain():
    """Each worker links a firm to the next, the weakest that a connection can be."""
    rng, worker = np.random.default_rng(0), np.arange(24_000) // 4
    firm = (worker // 3 + rng.integers(2, size=len(worker))) % 2000
    x = np.sin(firm / 200) + rng.standard_normal(len(worker))
    y = x + 3 * np.cos(firm / 300) + rng.standard_normal(len(worker))
    return pd.DataFrame({"y": y, "x": x, "worker": worker, "firm": firm})


@pytest.mark.parametrize(
    "options",
    [{"alpha": 1e-9}, {"standardize": True}, {"fit_intercept": False}, {"drop_first": True}],
)
def test_ridge_on_weakly_connected_levels(chain, options):
    fitted = LSSRegressor(categorical=["worker", "firm"], **options).fit(chain, "y")
    X = one_hot(chain, ["worker", "firm"], drop="first" if fitted.drop_first else None)
    variance = np.ravel(X.power(2).mean(axis=0) - np.square(X.mean(axis=0)))
    ridge = fitted.alpha_ * (variance if fitted.standardize else np.ones(X.shape[1]))
    if fitted.fit_intercept:
        X, ridge = sp.hstack([X, np.ones((len(chain), 1))]), np.append(ridge, 0)
    hessian = (X.T @ X / len(chain) + sp.diags(ridge)).tocsc()
    exact = splu(hessian, diag_pivot_thresh=0).solve(X.T @ chain.y / len(chain))
    best = (np.mean((X @ exact - chain.y) ** 2) + ridge @ exact**2) / 2
    penalty = ridge[: len(fitted.coef_)] @ fitted.coef_**2
    reached = (np.mean((fitted.predict(chain) - chain.y) ** 2) + penalty) / 2
    assert (fitted.status_, fitted.n_passes_) == ("converged", 1)
    assert [reached, fitted.objective_] == pytest.approx([best, best], rel=1e-9)
    assert fitted.details_["cg_iterations"] < 60


@pytest.mark.parametrize("budget", ["1 GB", "500 kB"])
def test_logistic_with_nested_categories_from_a_file(nested, budget, tmp_path):
    nested.assign(y=np.where(nested.y, "yes", "no")).to_parquet(tmp_path / "t.parquet")
    with dask.config.set({"lss_dask.table_bytes": budget}):
        fitted = LSSClassifier(categorical=IDS).fit(tmp_path / "t.parquet", "y")
    X = one_hot(nested, IDS)
    peer = LogisticRegression(solver="newton-cg", tol=1e-9).fit(X, nested.y)
    best = log_loss(nested.y, peer.predict_proba(X)) + np.sum(peer.coef_**2) / 2 / len(nested)
    assert fitted.status_ == "converged" and fitted.n_passes_ <= 7
    assert fitted.objective_ == pytest.approx(best, rel=1e-9)
    assert fitted.coef_ == pytest.approx(peer.coef_, abs=1e-4)


def test_poisson_and_its_warm_start(nested):
    frame = nested.assign(y=np.random.default_rng(0).poisson(0.3 + 4 * nested.y))
    fitted = LSSRegressor("poisson", alpha=1e-3, categorical=IDS, warm_start=True).fit(frame, "y")
    X = one_hot(frame, IDS)
    peer = PoissonRegressor(alpha=1e-3, tol=1e-9, max_iter=500).fit(X, frame.y)
    best = (mean_poisson_deviance(frame.y, peer.predict(X)) + 1e-3 * peer.coef_ @ peer.coef_) / 2
    assert fitted.objective_ == pytest.approx(best, rel=1e-8)
    assert fitted.fit(frame, "y").n_passes_ == 2


def test_more_than_two_classes_go_to_the_sampling_solver(nested):
    frame = nested[:9000].assign(y=lambda rows: rows.y + (rows.x1 > 1), user=np.arange(9000) // 2)
    fitted = LSSClassifier(alpha=0.01, categorical=IDS, tol=1e-5).fit(frame, "y")
    assert fitted.status_ == "converged" and len(fitted.coef_) == 3


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_nested_categories_that_came_one_hot(loss):
    frame = table("clicks", 60_000)
    X, kind = one_hot(frame, IDS), LSSRegressor if loss == "squared" else LSSClassifier
    fitted = kind(loss).fit(X, frame.y)
    assert fitted.status_ == "converged" and fitted.n_passes_ <= (2 if loss == "squared" else 9)
    assert gap_of(fitted, X, frame.y.to_numpy(float)) < 1e-8


@given(st.integers(0, 10**6), st.floats(0.02, 0.5))
def test_the_categories_found_hold_at_most_one_1_a_row(seed, density):
    rng = np.random.default_rng(seed)
    X = (rng.random((12, 30)) < density) * rng.choice([1.0, 2.0], (12, 30), p=[0.97, 0.03])
    first, second = (find_overlaps(Block(sp.csr_array(part)), Place()) for part in (X[:5], X[5:]))
    layout = (first + second).layout()

    assume(layout is not None)

    def is_category(start, stop):
        return np.isin(X[:, start:stop], (0, 1)).all() and X[:, start:stop].sum(axis=1).max() <= 1

    for span in layout.features:
        assert is_category(span.start, span.stop)
        assert span.stop == 30 or not is_category(span.start, span.stop + 1)
    assert sum(column.size for column in layout.columns) + len(layout.covariates) == 30


def test_a_worker_dies_while_it_holds_tables(chain, tmp_path):
    chain.to_parquet(tmp_path / "chain.parquet")
    model, solve = LSSRegressor(alpha=0, absorb=["worker", "firm"]), Shards.changed
    with dask.config.set({"lss_dask.table_bytes": "100 kB"}):
        expected = model.fit(tmp_path / "chain.parquet", "y").coef_
        with Cluster(tmp_path, 1) as cluster, cluster.client():

            def after_a_death(*arguments):
                if len(cluster.workers) == 1:
                    cluster.add_worker()
                    cluster.workers[0].kill()
                return solve(*arguments)

            with patch.object(Shards, "changed", after_a_death):
                model.fit(tmp_path / "chain.parquet", "y")
            assert len(cluster.workers) == 2
    assert model.status_ == "converged" and model.coef_ == pytest.approx(expected, rel=1e-9)
