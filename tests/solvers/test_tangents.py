"""The route of tangents, alone and crossed with the other features."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit

from benchmarks import honesty, workloads
from benchmarks.hard_problems import stored
from benchmarks.reference import gap_of
from lss_dask import LSSClassifier, LSSRegressor, block
from lss_dask.errors import InputError
from lss_dask.sampling.remainder import Expand
from tests.tangents import tangents_on_few_rows

N = 120_000


@pytest.fixture(autouse=True)
def _few_rows():
    with tangents_on_few_rows():
        yield


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 6)) * [1, 10, 0.1, 1, 1, 1] + [0, 100, 0, 0, 0, 0]
    margin = X @ [0.5, 0.03, 4, 0, 0, -0.4] - 3
    return X, 1.0 * (rng.random(N) < expit(margin)), margin


def route_of(model):
    return model.details_["plan"]["route"], model.status_


def test_one_read_of_storage_takes_the_curvature_of_few_rows(rows, monkeypatch):
    (X, y, _), reads, drawn, beside = rows, [], [], Expand.beside
    monkeypatch.setattr(
        Expand, "beside", lambda e, b, t, p: drawn.append(len(t.rows)) or beside(e, b, t, p)
    )
    model = LSSClassifier(tol=1e-5, random_state=0).fit(stored(X, 16, reads), y)
    assert route_of(model) == ("tangents", "converged") and sorted(reads) == list(range(16))
    assert gap_of(model, X, y) <= model.gap_ <= 1e-5 and 0 < sum(drawn) < N / 2


def test_a_tight_tol_in_memory_is_reached_by_reads_of_the_gradient(rows):
    X, y, _ = rows
    model = LSSClassifier(tol=1e-11, random_state=0).fit(X, y)
    assert route_of(model) == ("tangents", "converged") and 2 <= model.n_passes_ <= 4
    assert gap_of(model, X, y) <= 1e-11


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        ("logistic", {"class_weight": "balanced"}),
        ("logistic", {"alpha": 3e-3, "l1_ratio": 1.0, "standardize": True}),
        ("logistic", {"bounds": (0, None), "fit_intercept": False}),
        ("logistic", {"alpha": 1e-2, "l1_ratio": 0.9, "groups": [0, 0, 1, 2, 2, 3]}),
        ("squared_hinge", {"penalty_weights": [0, 1, 1, 1, 5, 1]}),
        ("probit", {"alpha": 0}),
        ("squared", {"l1_ratio": 0.5}),
        ("huber", {"delta": 0.7}),
        ("poisson", {"alpha": 0}),
        ("negative_binomial", {"theta": 2.0}),
    ],
)
def test_options_reach_the_optimum_of_all_rows(rows, loss, options):
    (X, y, margin), rng = rows, np.random.default_rng(1)
    kind = LSSClassifier if loss in ("logistic", "squared_hinge", "probit") else LSSRegressor
    y = np.where(y, "yes", "no") if kind is LSSClassifier else rng.poisson(np.exp(margin))
    weight, offset = rng.uniform(0, 2, N) * (rng.random(N) > 0.1), rng.normal(0, 0.2, N)
    X = np.where(weight[:, None] > 0, X, np.nan)
    model = kind(loss, tol=1e-9, random_state=0, **options).fit(X, y, weight, offset)
    peer = kind(loss, sample_size=N, **options).fit(X, y, weight, offset)
    assert route_of(model) == ("tangents", "converged") and route_of(peer)[0] == "driver"
    assert model.objective_ == pytest.approx(peer.objective_, abs=4 * model.objective_error_ + 1e-9)
    assert np.abs((model.coef_ - peer.coef_) * rows[0].std(axis=0)).max() < 2e-4
    assert ((model.coef_ == 0) == (peer.coef_ == 0)).all()


def test_a_table_with_late_levels_and_missing_numbers(rows, tmp_path, monkeypatch):
    (X, y, _), rng = rows, np.random.default_rng(2)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y, town=rng.choice(["a", "b"], N))
    table.loc[70_000:70_400, "town"], table.loc[rng.random(N) < 0.05, "x1"] = "late", np.nan
    table.to_parquet(tmp_path / "t.parquet", row_group_size=N // 20)
    monkeypatch.setattr(block, "BLOCK_BYTES", 400_000)
    model = LSSClassifier(tol=1e-5, random_state=0).fit(tmp_path / "t.parquet", "y")
    assert route_of(model) == ("tangents", "converged") and model.n_passes_ == 1
    design = pd.get_dummies(table.fillna({"x1": table.x1.mean()}), prefix_sep="=")
    assert gap_of(model, design[list(model.feature_names_)].to_numpy(float), y) <= 1e-5


def test_the_automatic_delta_is_that_of_all_rows():
    X, y = workloads.in_memory("robust", 100_000)
    model = LSSRegressor("huber", tol=1e-5, random_state=0).fit(X, y)
    residual = model.predict(X) - y
    scale = 1.4826 * np.median(np.abs(residual - np.median(residual)))
    assert route_of(model) == ("tangents", "converged") and gap_of(model, X, y) <= 1e-5
    assert model.delta_ == pytest.approx(1.345 * scale, rel=0.1)


def test_bad_values_are_named_with_their_row(rows):
    X, y = rows[0].copy(), rows[1].copy()
    X[77_777, 4] = np.nan
    with pytest.raises(InputError, match=r"NaN in column 'x4', row 77777"):
        LSSClassifier().fit(X, y)
    y[5] = -1
    with pytest.raises(InputError, match="negative targets"):
        LSSRegressor("poisson").fit(rows[0], y)


def test_a_third_class_in_one_row_is_not_lost(rows):
    X, y = rows[0], rows[1].copy()
    y[61_234] = 2
    model = LSSClassifier(tol=1e-6, random_state=0).fit(X, y)
    peer = LSSClassifier(sample_size=N).fit(X, y)
    assert model.classes_.tolist() == [0, 1, 2] and model.status_ == "converged"
    assert model.objective_ == pytest.approx(peer.objective_, rel=2e-6)


def test_separation_is_found(rows):
    X, y = np.c_[rows[0], np.zeros(N)], rows[1]
    X[np.flatnonzero(y == 0)[::3000], -1] = 1
    with pytest.warns(match="separated: 'x6'"):
        assert LSSClassifier(alpha=0, random_state=0).fit(X, y).status_ == "approximate"


def test_sparse_blocks_from_storage(rows):
    X, y = rows[0] * (np.random.default_rng(3).random((N, 6)) < 0.3), rows[1]
    lazy = stored(X, 16).map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array((0, 0)))
    model = LSSClassifier(tol=1e-5, random_state=0).fit(lazy, y)
    assert route_of(model) == ("tangents", "converged") and gap_of(model, X, y) <= 1e-5


def test_the_model_does_not_depend_on_the_threads(rows):
    X, y, _ = rows
    models = []
    for count in (1, 3):
        with dask.config.set(num_workers=count):
            models.append(LSSClassifier(random_state=4).fit(X, y))
    assert (models[0].coef_ == models[1].coef_).all()


def test_partial_fit_goes_on_from_tangents_and_survives_a_pickle(rows):
    X, y, _ = rows
    model = LSSClassifier(tol=1e-4, random_state=0).fit(X[:100_000], y[:100_000])
    assert route_of(model) == ("tangents", "converged")
    model = pickle.loads(pickle.dumps(model.partial_fit(X[100_000:110_000], y[100_000:110_000])))
    model.partial_fit(X[110_000:], y[110_000:])
    assert gap_of(model, X, y) <= model.gap_ <= 1e-3


# 334, 369 and 669: a rare level's curvature is stale. 766: the gap has few degrees of freedom.
# 1845: the objective starts at 1e79.
@pytest.mark.parametrize("seed", [7, 16, 47, 167, 334, 369, 669, 766, 1467, 1845])
def test_the_estimate_is_honest(seed):
    for outcome in honesty.try_tangents(seed):
        assert outcome.status == "converged" and outcome.truth <= outcome.tol


def test_a_start_that_overflows_on_a_rare_level_is_given_up():
    assert [outcome.status for outcome in honesty.try_tangents(1416)] == ["approximate"] * 2


def test_waves_that_draw_every_row_make_a_plain_expansion_sketch(rows):
    """Sorted rows drift too far for tangents, and a trimmed surrogate would cost them a read."""
    order = np.argsort(rows[1], kind="stable")
    X, y = rows[0][order], rows[1][order]
    model = LSSClassifier(tol=1e-6, random_state=0).fit(stored(X, 16), y)
    assert route_of(model) == ("expansion", "converged") and model.n_passes_ <= 2
    assert gap_of(model, X, y) <= 1e-6


def test_a_lone_large_block_reaches_a_tight_tol_in_one_read(tmp_path):
    rng, n = np.random.default_rng(0), 600_000
    table = pd.DataFrame({"x": rng.normal(size=n), "town": rng.zipf(2, n).clip(0, 30)})
    table["y"] = 1.0 * (table.x + rng.logistic(size=n) > 2)
    table.to_parquet(tmp_path / "t.parquet")
    model = LSSClassifier(tol=1e-12, categorical=["town"], random_state=0)
    model.fit(tmp_path / "t.parquet", "y")
    design = pd.get_dummies(table, columns=["town"], prefix_sep="=")[list(model.feature_names_)]
    assert model.n_passes_ == 1 and gap_of(model, design.to_numpy(float), table.y.values) <= 1e-12
