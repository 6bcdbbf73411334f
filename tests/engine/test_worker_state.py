"""What workers hold during a fit, and that they hold nothing after it."""

import gc
import os
import subprocess
import sys
from contextlib import suppress

import dask
import numpy as np
import pandas as pd
import pytest

from lss_dask import LSSRegressor, block
from lss_dask.data.options import Columns
from lss_dask.data.request import Request
from lss_dask.data.text import text
from lss_dask.engine.opening import open_rows
from lss_dask.errors import InputError
from tests.clusters import Cluster, wait_until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), n_workers=2) as running:
        yield running


@pytest.fixture
def visits(tmp_path):
    """Its levels are large enough to be sent to the workers apart from the tasks."""
    rng, user = np.random.default_rng(0), np.arange(60_000) % 20_000
    rows = pd.DataFrame({"user": [f"user-{k:060}" for k in user], "x": rng.normal(size=60_000)})
    rows["y"] = rng.poisson(np.exp(2 + rows.x / 2))
    (tmp_path / "visits").mkdir()
    for number in range(6):
        rows[number::6].to_csv(tmp_path / "visits" / f"{number}.csv", index=False)
    return tmp_path / "visits"


def spooled(cluster):
    """The files without a name that the workers hold open."""
    paths = []
    for entry in (entry for w in cluster.workers for entry in os.scandir(f"/proc/{w.pid}/fd")):
        with suppress(FileNotFoundError):
            paths.append(os.readlink(entry.path))
    return [path for path in paths if path.startswith(str(cluster.folder)) and "deleted" in path]


def state(cluster, client):
    on_scheduler = client.run_on_scheduler(
        lambda dask_scheduler: (
            sorted(map(str, dask_scheduler.tasks)),
            sorted(dask_scheduler.worker_plugins),
        )
    )
    held = client.run(lambda dask_worker: len(dask_worker.data))
    return *on_scheduler, sum(held.values()), spooled(cluster)


@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
@pytest.mark.parametrize("cache", ["auto", "never"])
@pytest.mark.parametrize("end", ["well", "fails", "killed"])
def test_a_fit_leaves_nothing(cluster, visits, tmp_path, cache, end):
    model = LSSRegressor("poisson", absorb=["user"])
    with cluster.client() as client, dask.config.set({"lss_dask.cache": cache}):
        clean = state(cluster, client)
        assert clean[0] == [] and clean[2:] == (0, [])
        gc.disable()  # nothing may wait for a collection
        try:
            if end == "well":
                model.fit(visits, "y")
            elif end == "fails":
                with (visits / "5.csv").open("a") as file:
                    file.write("user-0,0.5,-3\n")
                with pytest.raises(InputError) as kept_with_its_frames:
                    model.fit(visits, "y")
                assert kept_with_its_frames.traceback
            else:
                kill_in_mid_fit(cluster, client, visits, tmp_path, cache)
            wait_until(lambda: state(cluster, client) == clean, 20, "the cluster to be clean")
        finally:
            gc.enable()


def kill_in_mid_fit(cluster, client, visits, tmp_path, cache):
    words = f"train {visits} --target y --loss poisson --absorb user --out {tmp_path}/m"
    command = [sys.executable, "-m", "lss_dask", *words.split(), *cluster.arguments]
    with subprocess.Popen(command, env=os.environ | {"DASK_LSS_DASK__CACHE": cache}) as driver:
        try:
            wait_until(lambda: any("lss-shared" in key for key in state(cluster, client)[0]))
            assert bool(spooled(cluster)) == (cache == "never")
        finally:
            driver.kill()


def column_sums(rows, place):
    return np.append(rows.X.sum(axis=0), rows.y.sum())


@pytest.mark.parametrize("cache", ["auto", "never"])
def test_text_stays_with_its_worker_and_is_parsed_again_if_that_is_lost(
    tmp_path, monkeypatch, cache
):
    monkeypatch.setattr(block, "BLOCK_BYTES", 2**14)
    monkeypatch.setattr(text, "CHUNK_BYTES", 2**14)
    table = pd.DataFrame(np.random.default_rng(0).integers(999, size=(20_000, 3)), columns=[*"aby"])
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    hidden = tmp_path / "hidden.csv"
    with (
        Cluster(tmp_path / "cluster", n_workers=0) as cluster,
        dask.config.set({"lss_dask.cache": cache}),
    ):
        cluster.add_worker()
        with cluster.client(), open_rows(path, Request(Columns("y"))) as rows:
            assert rows.data.n_tasks > 8 and rows.source.scratch is None
            path.rename(hidden)
            assert rows.data.reduce(column_sums).tolist() == table.sum().tolist()
            hidden.rename(path)
            cluster.workers[0].kill()
            cluster.add_worker()
            assert rows.data.reduce(column_sums).tolist() == table.sum().tolist()
