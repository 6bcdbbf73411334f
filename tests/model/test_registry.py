import errno
import json
import resource
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import fsspec
import numpy as np
import pandas as pd
import pytest

from lss_dask import load_model
from lss_dask.errors import InputError, RunError
from lss_dask.files import locking
from lss_dask.model.registry import OvertakenError, Registry, open_model
from tests.clusters import ROOT
from tests.days import run, write_day, write_job
from tests.split_keys import split_keys_of

JOB = ROOT / "tests" / "fixtures" / "job-v1"
STORED = ROOT / "tests" / "fixtures" / "registry-v1"


@pytest.fixture
def model():
    return open_model(STORED)


@pytest.fixture(params=["folder", "url"])
def registry(request, tmp_path):
    return Registry(tmp_path / "registry" if request.param == "folder" else f"memory:/{tmp_path}")


def publish(registry, model, mark, promote=True):
    return registry.publish(replace(model, objective=mark), {}, registry.index().current, promote)


def test_publish_roll_back_promote_and_prune(registry, model):
    for mark, promote in enumerate([True, True, True, False, False, False], 1):
        assert publish(registry, model, mark, promote) == mark
    assert open_model(registry.location).objective == 3
    assert registry.prune(2) == [1, 4]
    assert registry.roll_back() == 2 == registry.load().objective
    with pytest.raises(InputError, match="no earlier current version"):
        registry.roll_back()
    with pytest.raises(InputError, match="no version 4"):
        registry.promote(4)
    registry.promote(5)
    with pytest.raises(OvertakenError):
        registry.publish(model, {}, parent=2)
    assert publish(registry, model, 7) == 7
    assert (registry.roll_back(), registry.roll_back()) == (5, 2)
    assert sorted(registry.names("versions")) == [f"00000{n}" for n in (2, 3, 5, 6, 7)]


@pytest.mark.parametrize("has_locks", [True, False])
def test_overlapping_publishers_lose_no_version(tmp_path, model, monkeypatch, has_locks):
    def no_lock(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    if not has_locks:  # leases take over, as in an object store
        monkeypatch.setattr(locking.locket, "lock_file", no_lock)
    registry = Registry(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        numbers = list(pool.map(lambda mark: publish(registry, model, mark, False), range(8)))
    assert sorted(numbers) == registry.index().versions == list(range(1, 9))
    assert [registry.load(number).objective for number in numbers] == list(range(8))


def test_a_dead_runs_claim_lapses(tmp_path, model, monkeypatch):
    monkeypatch.setattr(locking, "LEASE_SECONDS", 0.3)
    registry = Registry(f"memory:/{tmp_path}")
    registry.fs.pipe_file(f"{registry.path}/.claims/dead", b"")
    began = time.monotonic()
    assert publish(registry, model, 1) == 1 and time.monotonic() - began > 0.3
    assert registry.names(".claims") == []


def test_a_lease_outlives_a_slow_publisher(tmp_path, model, monkeypatch):
    monkeypatch.setattr(locking, "LEASE_SECONDS", 0.8)
    registry, save, saving = Registry(f"memory:/{tmp_path}"), type(model).save, threading.Event()

    def slowly(*arguments):
        if not saving.is_set():
            saving.set()
            time.sleep(2)
        save(*arguments)

    monkeypatch.setattr(type(model), "save", slowly)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(publish, registry, model, 1, False)
        saving.wait()
        assert (publish(registry, model, 2, False), slow.result()) == (2, 1)
    assert [registry.load(number).objective for number in (1, 2)] == [1, 2]
    assert registry.names(".claims") == []


def test_a_publisher_whose_lease_ran_out_publishes_nothing(tmp_path, model, monkeypatch):
    registry, save = Registry(f"memory:/{tmp_path}"), type(model).save
    publish(registry, model, 1)

    def after_a_long_stall(*arguments):
        monkeypatch.setattr(locking, "LEASE_SECONDS", 0.0)
        save(*arguments)

    monkeypatch.setattr(type(model), "save", after_a_long_stall)
    with pytest.raises(RunError, match="ran out"):
        publish(registry, model, 2)
    assert registry.index().versions == [1]


def test_fifty_kills_of_two_overlapping_publishers(tmp_path):
    model_file = Registry(STORED).model_file(1)
    command = [sys.executable, "-m", "tests.model.kills", tmp_path, model_file, "50"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["with_debris"] > 0  # kills did land within a publication
    files = [path.name for path in tmp_path.rglob("*") if path.is_file()]
    assert sorted(files) == [".lock", "model.lss", "record.json", "registry.json"]


def test_a_write_that_fails_at_any_size_leaves_the_current_model(tmp_path, model):
    registry, limits = Registry(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    publish(registry, model, 1)
    for size in range(0, 20_000, 1000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(OSError, match="too large"):
                registry.publish(model, {"padding": "x" * 20_000}, parent=1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert open_model(tmp_path).objective == 1
    assert publish(registry, model, 2) == 2 and not list(tmp_path.rglob("*.partial"))


def test_versions_without_an_index_are_not_overwritten(tmp_path, model):
    shutil.copytree(STORED / "versions", tmp_path / "versions")
    with pytest.raises(InputError, match="restore it"):
        publish(Registry(tmp_path), model, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["promote", STORED], "needs a VERSION"),
        (["rollback", STORED, 1], "no other action takes one"),
        (["prune", STORED], "needs --keep"),
        (["prune", STORED, "--keep", 0], "at least 1"),
        (["list", JOB], "there is no registry"),
    ],
)
def test_misuse(words, message):
    result = run("registry", *words)
    assert result.code == 2 and message in result.err


def test_a_registry_of_the_first_release(tmp_path):
    listed = run("registry", "list", STORED, "--json").json
    assert listed["current"] == 1 and [v["promoted"] for v in listed["versions"]] == [True, False]
    assert [line.split()[1] for line in run("registry", "list", STORED).out.splitlines()] == [
        "state",
        "current",
        "refused",
    ]
    np.testing.assert_allclose(
        load_model(STORED).coef_[0],
        [0.500660568, 0.138233523, 0.492161069, -0.630394592],
        rtol=1e-7,
    )
    flags = "--delimiter", ";", "--workers", 0, "--out", tmp_path / "p.csv"
    assert run("predict", STORED, JOB / "days" / "1.csv", *flags).code == 0
    assert len(pd.read_csv(tmp_path / "p.csv")) == 60

    # Today's release goes on from it, and holds out the same rows.
    shutil.copytree(JOB, tmp_path / "job")
    shutil.copytree(STORED, tmp_path / "job" / "registry")
    outcome = run("retrain", tmp_path / "job" / "job.toml", "--json").json
    stored = listed["versions"][0]["metrics"]["loss"]
    assert outcome["current"] == 3 and outcome["holdout"]["current"]["mean"] == pytest.approx(
        stored
    )
    lots = split_keys_of(np.array([[1.5, 0], [1.5, 0], [0, -2]]), "ab")
    np.testing.assert_allclose(lots, [0.2130557198, 0.9687732797, 0.620238561], rtol=1e-7)


def test_a_job_on_s3_keeps_its_credentials_to_itself(tmp_path):
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"key": "dummy-key-4711", "secret": "dummy-secret-4711", "endpoint_url": endpoint}
        fs = fsspec.filesystem("s3", **options)
        fs.mkdir("nightly")
        access = {f"storage_options.{name}": value for name, value in options.items()}
        job = write_job(
            tmp_path,
            data={"path": "s3://nightly/data/day=*/*.parquet", **access},
            registry={"path": "s3://nightly/models", "keep": 1, **access},
        )
        results = []
        for day in 1, 2, 2:
            fs.put_file(write_day(tmp_path, day, 500), f"nightly/data/day={day}/part.parquet")
            results.append(run("retrain", job, "--json"))
        assert [r.json["action"] for r in results] == ["promoted", "promoted", "unchanged"]
        flags = [f"--storage-option={name}={value}" for name, value in options.items()]
        results.append(run("report", "s3://nightly/models", "--out", tmp_path / "r.html", *flags))
        results.append(run("registry", "list", "s3://nightly/models", "--json", *flags))
        results.append(run("registry", "list", "x", "--storage-optoin=secret=dummy-other-4711"))
        fs.invalidate_cache()
        stored = fs.cat("nightly/models", recursive=True, on_error="omit")
        assert load_model("s3://nightly/models", options).n_features_in_ == 9
    finally:
        server.stop()
    assert len(stored) == 5 and [r.code for r in results[3:]] == [0, 0, 2]
    written = [
        *(r.out + r.err for r in results),
        *stored.values(),
        (tmp_path / "r.html").read_text(),
    ]
    assert not any("dummy-" in str(text) for text in written)
