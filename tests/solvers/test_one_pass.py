"""solver="sgd" and solver="sampled-newton", and partial_fit."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import cvxpy as cp
import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from distributed import Client

from benchmarks import one_pass_steps, real_data, workloads
from benchmarks.one_pass import SOLVERS, counted_source
from benchmarks.reference import gap_of
from lss_dask import LSSClassifier, LSSRegressor, load_model
from lss_dask.errors import InputError

STORES = ("reservoir", "linear")
GAPS = {"sgd": 1e-2, "sampled-newton": 1e-3}
RNG = np.random.default_rng(0)
X = RNG.standard_t(5, (20_000, 6)) * [1, 2, 1, 0.5, 1, 1] + [0, 3, 0, 0, -1, 0]
Y = X @ [2, -1, 0, 0, 1, 0.5] + 4 + RNG.standard_t(3, len(X))
GROUPS = [0, 0, 1, 1, 2, 2]
PENALTIES = {"ridge": {}, "lasso": {"l1_ratio": 1}, "group": {"l1_ratio": 1, "groups": GROUPS}}


def small(store):
    return {"store": store, "sample_size": 5000} if store == "reservoir" else {"store": store}


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_block_is_read_once(solver, store):
    rows, target, reads = counted_source(6, 3000, 4)
    fitted = LSSRegressor("huber", solver=solver, **small(store)).fit(rows, target)
    assert reads == dict.fromkeys(range(6), 1)
    assert (fitted.n_passes_, fitted.status_, len(fitted.history_)) == (1, "approximate", 1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_zarr_chunk_is_fetched_once(solver):
    fetched = Counter()

    class Counting(zarr.storage.MemoryStore):
        async def get(self, key, *args, **options):
            fetched[key] += 1
            return await super().get(key, *args, **options)

    group = zarr.open_group(Counting(), mode="w")
    arrays = [
        group.create_array(k, data=v, chunks=(5000, *v.shape[1:])) for k, v in (("X", X), ("y", Y))
    ]
    fetched.clear()
    LSSRegressor(solver=solver, sample_size=2000).fit(*arrays)
    assert [count for key, count in fetched.items() if "/c/" in key] == [1] * 8


@pytest.mark.parametrize(("store", "growth"), [("reservoir", 1), ("linear", 2.5)])
def test_ten_times_the_rows_make_a_summary_little_larger(store, growth):
    model = LSSRegressor(solver="sampled-newton", steps=5, **small(store))
    sizes = [
        model.fit(*counted_source(k, 20_000, 3)[:2]).details_["summary_bytes"] for k in (1, 10)
    ]
    assert sizes[1] <= growth * sizes[0]


@pytest.fixture(scope="module", params=["robust", "flights"])
def huber_problem(request):
    if request.param == "robust":
        return workloads.in_memory("robust", 200_000)
    return real_data.flights("huber")


@pytest.mark.parametrize("solver", SOLVERS)
def test_defaults_reach_their_gaps(solver, huber_problem):
    fitted = LSSRegressor("huber", solver=solver, random_state=0).fit(*huber_problem)
    assert fitted.details_["rows"] < len(huber_problem[1]) / 2
    assert fitted.details_["reused_samplers"] == 0
    assert gap_of(fitted, *huber_problem) <= GAPS[solver]


def test_sgd_needs_ten_times_fewer_steps_than_tuned_uniform_sgd():
    problem = one_pass_steps.problem_of("Example 1.1")
    steps, batch = one_pass_steps.default_steps(problem, seeds=3)
    assert one_pass_steps.tuned_gaps(problem, 10 * steps, batch).min() > one_pass_steps.TARGET


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", ["squared", "absolute", "huber"])
def test_losses_and_penalties_against_cvxpy(loss, penalty):
    x, b, alpha = cp.Variable(6), cp.Variable(), 0.2
    r = X @ x + b - Y
    rows = {"squared": cp.square(r) / 2, "absolute": cp.abs(r), "huber": cp.huber(r, 1) / 2}[loss]
    terms = {
        "ridge": cp.sum_squares(x) / 2,
        "lasso": cp.norm1(x),
        "group": np.sqrt(2) * sum(cp.norm(x[j : j + 2]) for j in (0, 2, 4)),
    }
    objective = cp.mean(rows) + alpha * terms[penalty]
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    options = PENALTIES[penalty] | ({"delta": 1.0} if loss == "huber" else {})
    for solver in SOLVERS:
        for store in STORES:
            model = LSSRegressor(loss, alpha, solver=solver, random_state=0, **options)
            model.set_params(**small(store)).fit(X, Y)
            x.value, b.value = model.coef_, np.array(model.intercept_)
            assert objective.value / best - 1 < 1e-2, (solver, store)
            assert model.objective_ == pytest.approx(objective.value, rel=0.1)
            assert model.coef_[2:4].any() == (penalty == "ridge"), (solver, store)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_reservoirs_serve_other_losses(loss, solver):
    margin, rng = X @ [0.3, -0.1, 0, 0, 0.2, 0.1], np.random.default_rng(1)
    y = rng.poisson(np.exp(margin)) if loss == "poisson" else rng.logistic(margin) > 0
    kind = LSSRegressor if loss == "poisson" else LSSClassifier
    fitted = kind(loss, solver=solver, sample_size=5000, random_state=0).fit(X, y)
    assert gap_of(fitted, X, y.astype(float)) < 1e-2


@pytest.mark.parametrize("store", STORES)
def test_weights_offsets_and_sparse_rows(store):
    weight = np.where(np.arange(len(Y)) % 2, 9.0, 1.0)
    y = Y + np.where(weight == 1, 10, 0) + X[:, 2]
    exact = np.linalg.lstsq(
        np.c_[X, 0 * Y + 1] * weight[:, None] ** 0.5, (y - X[:, 2]) * weight**0.5
    )[0]
    fitted = LSSRegressor(solver="sampled-newton", random_state=0, **small(store))
    fitted.set_params(warm_start=True)
    for sign in (-1, 1):  # cold, and then from the opposite point
        fitted.fit(scipy.sparse.csr_array(X), sign * y, sample_weight=weight, offset=sign * X[:, 2])
        np.testing.assert_allclose([*fitted.coef_, fitted.intercept_], sign * exact, atol=0.3)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_steps_reach_the_minimum_from_far_away(solver, store):
    """A cold fit to a linear store starts from a fit to some rows, which is near already."""
    model = LSSRegressor("huber", delta=1.0, random_state=0).fit(X, -Y)
    assert gap_of(model, X, Y) > 5
    model.set_params(solver=solver, warm_start=True, **small(store)).fit(X, Y)
    assert gap_of(model, X, Y) < 1e-2


def test_reuse_of_samplers_is_counted():
    details = LSSRegressor(solver="sgd", sample_size=400, steps=300).fit(X, Y).details_
    assert details["steps"] == 300
    assert details["reused_samplers"] == 300 - details["samplers"] > 0


def test_a_cluster_gives_the_result_of_threads():
    lazy = dask.array.from_array(X, (4000, -1)), dask.array.from_array(Y, 4000)
    models = [LSSRegressor(solver="sgd", random_state=0, **small(store)) for store in STORES]
    expected = [model.fit(*lazy).coef_ for model in models]
    local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local):
        np.testing.assert_allclose([model.fit(*lazy).coef_ for model in models], expected, 1e-8)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_partial_fit_remembers_every_batch(solver, store):
    model = LSSRegressor("huber", solver=solver, warm_start=True, random_state=0, **small(store))
    for rows in np.array_split(np.argsort(Y), 4):  # no batch is like the whole
        model.partial_fit(X[rows], Y[rows])
    assert gap_of(model, X, Y) < 1e-2


def test_partial_fit_keeps_its_summary_after_a_bad_batch():
    careful, careless = (LSSRegressor(solver="sgd", sample_size=900, random_state=0) for _ in "ab")
    for model in (careful, careless):
        model.partial_fit(X[:3000], Y[:3000])
    with pytest.raises(InputError, match="NaN"):
        careless.partial_fit(X[:10] * np.nan, Y[:10])
    for model in (careful, careless):
        model.partial_fit(X[3000:6000], Y[3000:6000])
    np.testing.assert_array_equal(careless.coef_, careful.coef_)


@pytest.mark.parametrize("store", STORES)
def test_partial_fit_takes_levels_that_come_later(store):
    city = np.repeat(["x", "y", "x", "new"], 5000)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    frame.insert(0, "city", city)
    y = Y + 5 * (city == "new")
    model = LSSRegressor(solver="sampled-newton", warm_start=True, random_state=0, **small(store))
    model.partial_fit(frame[:10_000], y[:10_000]).partial_fit(frame[10_000:], y[10_000:])
    coef = dict(zip(model.feature_names_, model.coef_, strict=True))
    assert [coef["city=new"] - coef["city=x"], coef["a"]] == pytest.approx([5, 2], abs=0.3)


def test_partial_fit_takes_classes_that_come_later():
    labels = np.where(Y > 2, "high", np.where(Y > -1, "mid", "low"))
    model = LSSClassifier(solver="sampled-newton", sample_size=3000, random_state=0)
    for label in ("low", "mid", "high"):
        model.partial_fit(
            X[labels == label], labels[labels == label], classes=["high", "low", "mid"]
        )
    assert model.score(X, labels) > LSSClassifier().fit(X, labels).score(X, labels) - 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"store": "linear", "loss": "poisson"}, "not 'poisson'; or use store='reservoir'"),
        ({"store": "linear", "sample_size": 100}, "sample_size does not apply"),
        ({"store": "linear", "steps": 10**6}, "budget"),
        ({"tol": 1e-3}, "does not take the option tol"),
    ],
)
def test_bad_options_are_refused_before_the_read(options, message):
    rows, target, reads = counted_source(20, 50_000, 8)
    with pytest.raises(InputError, match=message):
        LSSRegressor(solver="sgd", **options).fit(rows, target)
    assert not reads


def test_the_stream_job(tmp_path):
    table = pd.DataFrame(X, columns=list("abcdef")).assign(y=Y)
    job = Path(__file__).parents[2] / "jobs" / "stream.py"
    command = [sys.executable, job, "y", tmp_path / "m.lss", "--rows", "8000"]
    text = table.to_csv(index=False)
    done = subprocess.run(command, input=text, text=True, capture_output=True, check=True)
    assert done.stdout.splitlines()[-1].startswith("fitted to 20,000 rows; R^2")
    assert gap_of(load_model(tmp_path / "m.lss"), X, Y) < 1e-3
