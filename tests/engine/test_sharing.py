import gc
import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from lss_dask import LSSRegressor, block
from lss_dask.data.levels import sharing
from lss_dask.data.options import Columns
from lss_dask.data.request import Request
from lss_dask.engine import passes
from lss_dask.engine import sharing as engine_sharing
from lss_dask.engine.opening import open_rows
from lss_dask.engine.sharing import pack
from lss_dask.errors import InputError
from tests.clusters import wait_until
from tests.days import run

N_LEVELS = 3000


def count_held():
    gc.collect()
    return len(sharing.held)


@pytest.fixture
def client(monkeypatch):
    """Its workers are threads, but every task is pickled on its way to them."""
    monkeypatch.setattr(sharing, "LARGE_BYTES", 1000)
    monkeypatch.setattr(passes, "_HEAVY_READ_BYTES", 10_000)
    monkeypatch.setattr(engine_sharing, "_HEAVY_BYTES", 20_000)
    monkeypatch.setattr(engine_sharing, "MESSAGE_BYTES", 10_000)
    monkeypatch.setattr(block, "BLOCK_BYTES", 3000)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client
        wait_until(lambda: not count_held(), 20, "the values to go")


@pytest.fixture
def table(tmp_path):
    ids = np.random.default_rng(0).permutation(2 * N_LEVELS) // 2
    frame = pd.DataFrame({"user": [f"user {k:04d}" for k in ids], "y": ids * 1.0})
    frame.to_parquet(tmp_path / "users.parquet", row_group_size=1000)
    return frame, tmp_path / "users.parquet"


def wrong_codes(rows, place):
    return int(np.count_nonzero(rows.X.categories[0].codes != rows.y))


def test_tasks_name_the_levels_and_a_late_worker_gets_them(client, table):
    with open_rows(table[1], Request(Columns("y", categorical=("user",)))) as rows:
        read = rows.source.partitions[0].read
        assert len(rows.source.partitions) > 1 and b"user 1234" not in pack(read, client).pickled
        assert b"user 1234" in pickle.dumps(rows.schema)
        for count in (0, 1):
            client.cluster.scale(count)
            client.cluster.sync(client.cluster._correct_state)
            wait_until(lambda count=count: count_held() == count, 20, "the worker's copy")
        assert rows.data.reduce(wrong_codes) == 0
    assert wrong_codes(pickle.loads(pickle.dumps(read))(), None) == 0


def test_a_failed_opening_leaves_nothing_on_the_workers(client, table):
    frame, path = table
    with open_rows(frame, Request(Columns("y", categorical=("user",)))) as rows:
        assert not sharing.held
    frame.assign(y=np.inf).to_parquet(path)
    with pytest.raises(InputError, match="infinite"):
        open_rows(path, Request(schema=rows.schema))


def test_scores_are_right_and_a_lazy_graph_holds_the_levels_outside_its_tasks(
    client, table, tmp_path
):
    frame, path = table
    with warnings.catch_warnings(action="ignore"):
        model = LSSRegressor(categorical=["user"], max_passes=2).fit(frame, "y")
    expected = model.intercept_ + model.coef_[frame.y.astype(int)]
    for X in (path, dd.from_pandas(frame, npartitions=5)):
        lazy = model.predict(X)
        np.testing.assert_allclose(lazy.compute(), expected)
        holders = [b"user 0000user 0001" in pickle.dumps(task) for task in dict(lazy.dask).values()]
        assert lazy.npartitions > 2 and sum(holders) == 2  # the model and the encoder
    model.save(tmp_path / "model.lss")
    scheduler = "--scheduler", client.scheduler.address
    result = run("predict", tmp_path / "model.lss", path, "--out", tmp_path / "p.csv", *scheduler)
    assert result.code == 0, result.err
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").prediction, expected)
