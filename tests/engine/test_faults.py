"""Real scheduler, worker and driver processes on loopback."""

import os
import signal
import socket
import threading
import time

import numpy as np
import psutil
import pytest

from lss_dask import LSSClassifier, block
from lss_dask.engine.cluster import ClusterOptions, use_cluster
from lss_dask.engine.runner import TaskRunner
from lss_dask.errors import RunError
from lss_dask.model.model import Model
from tests.clusters import Cluster, wait_until
from tests.days import Driver, make_day, run, write_day

BLOCK_BYTES = 2**17
FIT = ["--target=label", "--loss=logistic", "--sample-size=400", "--tol=1e-13"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("faults") / "rows.parquet"
    make_day(1, 30_000).drop(columns="amount").to_parquet(path, row_group_size=1000)
    return path


@pytest.fixture(scope="module")
def undisturbed(data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block, "BLOCK_BYTES", BLOCK_BYTES)
        assert run("train", data, *FIT, "--out", f"{data}.lss", "--workers=0").code == 0
    model = Model.load(f"{data}.lss")
    assert model.n_passes >= 2  # faults strike after each of the first one's three waves
    return model


@pytest.fixture
def start(data, tmp_path):
    def driver(*flags, hold=0):
        command = "train", data, *FIT, "--out", tmp_path / "model.lss", *flags
        return Driver(*command, hold=hold, block_bytes=BLOCK_BYTES)

    return driver


def assert_same(tmp_path, undisturbed):
    model = Model.load(tmp_path / "model.lss")
    np.testing.assert_allclose(model.coefficients, undisturbed.coefficients, rtol=0, atol=1e-9)
    assert model.n_passes == undisturbed.n_passes


def test_workers_die_in_mid_pass_and_another_joins(start, tmp_path, undisturbed):
    with Cluster(tmp_path, 2) as cluster, cluster.client(set_as_default=False) as client:
        flags = "--scheduler-file", cluster.scheduler_file, "--wait-for-workers=2"
        with start(*flags, hold=2) as driver:
            driver.until_held()
            cluster.workers[0].send_signal(signal.SIGSTOP)  # the next wave waits for its blocks
            driver.release()
            first = set(client.nthreads())
            cluster.add_worker()
            (joined,) = wait_until(lambda: set(client.nthreads()) - first)
            assert driver.process.poll() is None
            for worker in cluster.workers[:2]:
                worker.kill()
            assert driver.finish() == 0
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count, workers=[joined])
    assert counts[joined] > 0
    assert_same(tmp_path, undisturbed)


def test_a_fit_survives_the_loss_of_driver_workers_and_scheduler(start, tmp_path, undisturbed):
    def fail(done, victims, *flags):
        with start(*cluster.arguments, *flags, hold=done + 1) as driver:
            driver.until_held()
            assert driver.replayed == done  # no finished wave is repeated
            for victim in victims or [driver.process]:
                victim.kill()
                victim.wait()
            assert driver.finish(50) == (1 if victims else -signal.SIGKILL)
            return driver.log[-1]["message"]

    with Cluster(tmp_path, 1) as cluster:
        fail(0, [])
        assert "no worker for 4 s" in fail(1, cluster.workers, "--worker-timeout=4")
        cluster.add_worker()
        assert "the connection to the scheduler was lost" in fail(2, [cluster.scheduler])
    with start("--workers=0") as driver:
        assert driver.finish() == 0 and driver.replayed == 3
    assert_same(tmp_path, undisturbed)
    assert not (tmp_path / "model.lss.checkpoint").exists()


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_the_local_cluster_binds_loopback_and_stops_cleanly(start, tmp_path, stop):
    with start("--workers=1", hold=1) as driver:
        driver.until_held()
        family = [top := psutil.Process(driver.process.pid), *top.children(recursive=True)]
        ports = [c.laddr for p in family for c in p.net_connections() if c.status == "LISTEN"]
        assert len(ports) >= 2 and {address.ip for address in ports} == {"127.0.0.1"}
        for child in family[1:]:  # so that the next pass cannot end before the signal comes
            child.suspend()
        driver.release()
        time.sleep(0.2)
        # A terminal sends Ctrl-C to the whole group, and a supervisor SIGTERM to the driver.
        (os.killpg if stop == signal.SIGINT else os.kill)(driver.process.pid, stop)
        os.killpg(driver.process.pid, signal.SIGCONT)
        assert driver.finish() == 128 + stop
    assert driver.log[-1]["message"] == f"stopped by {stop.name}"
    assert (tmp_path / "model.lss.checkpoint" / "pass-0001-wave-1.zip").exists()
    wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family))


def test_a_cluster_that_cannot_do_the_work_says_why(tmp_path):
    command = ["train", write_day(tmp_path, 1, 100), *FIT, "--out", tmp_path / "model.lss"]
    with Cluster(tmp_path, 1) as cluster, cluster.client(set_as_default=False) as client:
        command += cluster.arguments
        result = run(*command, "--wait-for-workers=2", "--worker-timeout=0.2")
        assert result.code == 1 and "1 workers after 0.2 s, and needs 2" in result.err

        options = ClusterOptions(cluster.address)
        with use_cluster(options), pytest.raises(ZeroDivisionError):
            TaskRunner().reduce([lambda: 1 / 0], max)

        client.run(exec, "import lss_dask; lss_dask.__build__ = 'another checkout'")
        result = run(*command)
        assert result.code == 1 and "has other code than this" in result.err
        with cluster.client(), pytest.raises(RunError, match="has other code than this"):
            LSSClassifier().fit(command[1], "label")
        client.run(exec, "import lss_dask; lss_dask.__version__ = '0.0.1'")
        result = run(*command)
        assert result.code == 1 and "has lss-dask 0.0.1: install" in result.err
        client.run(exec, "import sys; sys.modules['lss_dask'] = None")
        assert "cannot import lss_dask: install" in run(*command).err
        client.run_on_scheduler(exec, "import sys; sys.modules['lss_dask'] = None")
        assert "the scheduler cannot import lss_dask (2 processes" in run(*command).err


def test_a_scheduler_that_stops_answering_is_given_up(tmp_path):
    with Cluster(tmp_path, 1) as cluster, pytest.raises(RunError, match="not answered for 1 s"):  # noqa: SIM117
        with use_cluster(ClusterOptions(cluster.address, worker_timeout=1)):
            threading.Timer(0.3, cluster.scheduler.send_signal, [signal.SIGSTOP]).start()
            TaskRunner().reduce([lambda: time.sleep(300)], max)


def test_connecting_has_a_timeout(tmp_path):
    command = ["train", write_day(tmp_path, 1, 100), *FIT, "--out", tmp_path / "model.lss"]
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        result = run(*command, "--scheduler", address, "--connect-timeout=0.5")
    assert result.code == 1 and f"scheduler at {address} within 0.5 s" in result.err
    result = run(*command, "--scheduler-file", tmp_path / "none.json", "--connect-timeout=0.2")
    assert result.code == 1 and "no scheduler wrote" in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scheduler=127.0.0.1:1 --workers=2", "does not go with --scheduler"),
        ("--scheduler=127.0.0.1:1 --scheduler-file=x", "not both"),
        ("--scheduler=tls://127.0.0.1:1", "needs --tls-ca-file"),
        ("--scheduler=127.0.0.1:1 --tls-ca-file=x", "TLS is mutual"),
        ("--scheduler=127.0.0.1:1 --tls-ca-file=x --tls-cert=x", "cannot read x"),
        ("--scheduler=odd://127.0.0.1:1", "is not a scheduler's address"),
        ("--wait-for-workers=2", "needs the address"),
        ("--workers=-1", "at least 0"),
        ("--memory-limit=lots", "such as 2GB"),
        ("--connect-timeout=0", "above 0"),
    ],
)
def test_bad_cluster_flags(data, tmp_path, flags, message):
    result = run("train", data, *FIT, "--out", tmp_path / "model.lss", *flags.split())
    assert result.code == 2 and message in result.err
