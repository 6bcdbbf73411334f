"""Fits on a scheduler and workers in processes of their own."""

import math
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_client, get_task_stream, get_worker, worker_client
from sklearn.model_selection import cross_val_score

from benchmarks import workloads
from benchmarks.reference import Objective
from lss_dask import LSSClassifier, LSSRegressor, load_model
from lss_dask.block import Block, Partition
from lss_dask.cli.main import main
from lss_dask.engine.dataset import Dataset
from tests.clusters import Cluster

BLOCKS, ROWS = 20, 5000


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), n_workers=2) as running:
        yield running


def logged_rows(log):
    X, y = workloads.in_memory("easy", BLOCKS * ROWS)
    np.save(log.with_suffix(".npy"), np.column_stack([X, y]))

    def read(index):
        with Path(log).open("a") as file:
            file.write(".")
        return np.array(np.load(log.with_suffix(".npy"), mmap_mode="r")[index * ROWS :][:ROWS])

    both = da.concatenate(
        [da.from_delayed(dask.delayed(read)(i), (ROWS, 51), float) for i in range(BLOCKS)]
    )
    return both[:, :-1], both[:, -1]


def fit(X, y):
    return LSSClassifier(sample_size=8000, random_state=3).fit(X, y)


@pytest.mark.parametrize("cache", ["auto", "never"])
def test_a_cluster_gives_the_bits_that_threads_give(cluster, tmp_path, cache):
    log = tmp_path / "reads"
    X, y = logged_rows(log)
    on_threads = fit(X, y)
    log.unlink()
    with cluster.client(), dask.config.set({"lss_dask.cache": cache}):
        on_cluster = fit(X, y)
        reads = len(log.read_text())
        assert on_cluster.predict(X).sum().compute() == on_threads.predict(X).sum().compute()
    np.testing.assert_array_equal(on_cluster.coef_, on_threads.coef_)
    assert reads == BLOCKS * (1 if cache == "auto" else on_cluster.n_passes_)


def test_tangents_give_the_same_bits_on_a_cluster(cluster):
    rng = da.random.default_rng(0)
    X = rng.normal(size=(400_000, 5), chunks=(25_000, 5))
    y = X[:, 0] + rng.logistic(size=400_000, chunks=25_000) > 0
    on_threads = LSSClassifier(tol=1e-6, random_state=0).fit(X, y)
    with cluster.client():
        on_cluster = LSSClassifier(tol=1e-6, random_state=0).fit(X, y)
    assert on_cluster.details_["plan"]["route"] == "tangents" and on_cluster.n_passes_ == 1
    np.testing.assert_array_equal(on_cluster.coef_, on_threads.coef_)


def test_arrays_in_memory_and_persisted_ones(cluster):
    X, y = workloads.in_memory("easy", 50_000)
    expected = fit(X, y)
    with cluster.client() as client:
        np.testing.assert_array_equal(fit(X, y).coef_, expected.coef_)
        rows, labels = client.persist(
            [
                da.random.default_rng(0).normal(size=(50_000, 5), chunks=(9000, 5)),
                da.from_array(y, 9000),
            ]
        )
        assert fit(rows, labels).objective_ == pytest.approx(
            fit(rows.compute(), y).objective_, rel=1e-8
        )
        with pytest.raises(ValueError, match="NaN in column 'x0'"):
            fit(rows * np.nan, labels)


@pytest.mark.parametrize("cache", ["auto", "never"])
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_many_small_files_share_tasks(cluster, tmp_path, cache, form):
    X, y = workloads.in_memory("easy", 40_000)
    table = pd.DataFrame(X[:, :10]).add_prefix("x").assign(y=y)
    for number in range(400):
        part = table[100 * number : 100 * number + 100]
        getattr(part, f"to_{form}")(tmp_path / f"{number:03}.{form}", index=False)
    expected = fit(tmp_path, "y")
    objective = Objective(X[:, :10], y)
    found = objective(expected.coef_, expected.intercept_)
    assert found == pytest.approx(objective.minimum(), rel=1e-7)
    with cluster.client() as client, dask.config.set({"lss_dask.cache": cache}):
        with get_task_stream(client) as stream:
            np.testing.assert_array_equal(fit(tmp_path, "y").coef_, expected.coef_)
        assert 0 < len(stream.data) < 400 / 6


def numbered(index):
    return Block(np.random.default_rng(index).normal(size=(3, 1)) * 10.0 ** (index % 9))


def total(block, place):
    return block.X.sum()


def test_tasks_follow_the_threads_and_the_bits_do_not(cluster):
    partitions = [Partition(partial(numbered, index), 3, 24) for index in range(2100)]
    with dask.config.set(num_workers=300):  # a task for each block
        expected = Dataset.from_partitions(partitions, 1).reduce(total)
    with cluster.client() as client, get_task_stream(client) as stream:
        assert Dataset.from_partitions(partitions, 1).reduce(total) == expected
    assert 256 <= len(stream.data) < 300
    assert expected == pytest.approx(math.fsum(total(p.read(), None) for p in partitions))


@pytest.fixture
def empty_cluster():
    """In this process, with no worker yet. A worker will have one thread."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **options) as running:
        yield running


@pytest.mark.parametrize("way", ["python", "command"])
def test_an_adaptive_cluster_starts_from_no_workers(empty_cluster, tmp_path, way):
    X = np.random.default_rng(0).normal(size=(200, 2))
    empty_cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=200)
    if way == "python":
        with Client(empty_cluster):
            model = LSSRegressor(alpha=0).fit(X, X @ [2, -1])
    else:
        np.save(tmp_path / "rows.npy", np.column_stack([X, X @ [2, -1]]))
        flags = (
            f"--target last --loss squared --alpha 0 --scheduler {empty_cluster.scheduler_address}"
        )
        words = ["train", tmp_path / "rows.npy", *flags.split(), "--out", tmp_path / "model"]
        assert main(list(map(str, words))) == 0
        model = load_model(tmp_path / "model")
    np.testing.assert_allclose(model.coef_, [2, -1])
    assert len(empty_cluster.workers) == 1


@pytest.mark.parametrize("way", ["joblib", "submit", "submit with a client", "seceded"])
def test_fits_within_tasks_that_fill_the_workers(cluster, way):
    X = np.random.default_rng(0).normal(size=(200, 2))

    def score(_):
        if way == "submit with a client":
            get_client()
        with worker_client() if way == "seceded" else nullcontext():
            return (
                LSSRegressor(alpha=0).fit(da.from_array(X, 50), X @ [2, -1]).score(X, X @ [2, -1])
            )

    with cluster.client() as client:
        if way == "joblib":
            with joblib.parallel_config(backend="dask"):
                scores = cross_val_score(LSSRegressor(alpha=0), X, X @ [2, -1], cv=4, n_jobs=4)
        else:
            scores = [future.result(120) for future in client.map(score, range(4), pure=False)]
    np.testing.assert_allclose(scores, [1] * 4)


def whose(heavy, block, place):
    return [get_worker().address]


def test_tasks_that_need_a_large_value_go_to_every_worker(cluster):
    partitions = [Partition(partial(numbered, index), 3, 24) for index in range(2)]
    with cluster.client(), warnings.catch_warnings(action="error"):  # such as of a large graph
        homes = Dataset.from_partitions(partitions, 1).reduce(partial(whose, np.ones(2**21)))
    assert len(set(homes)) == 2


@pytest.mark.parametrize("cache", ["auto", "always"])
def test_threads_keep_blocks_only_if_told_to(tmp_path, cache):
    X, y = logged_rows(log := tmp_path / "reads")
    with dask.config.set({"lss_dask.cache": cache}):
        passes = fit(X, y).n_passes_
    assert passes > 1 and len(log.read_text()) == BLOCKS * (1 if cache == "always" else passes)
