"""Faults and a week of retraining, on real `dask scheduler` and `dask worker` processes.

    python -m benchmarks.faults [processes] [week] [publishing] [--day-rows N] [--small-disk FOLDER]

Everything binds loopback. `--small-disk` names a file system that may be filled to the brim.
"""

from __future__ import annotations

import argparse
import io
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import workloads
from lss_dask.model.model import Model
from lss_dask.model.registry import Registry
from tests import days
from tests.clusters import Cluster, is_admitted, make_certificates, wait_until
from tests.days import Driver, run, write_job

WINDOW, KILLS, WORKER_TIMEOUT = 20, 50, 5
_LARGEST_SMALL_DISK = 2**26
_SYSTEM = ("posix", "fcntl", "io", "_io")


def write_day(folder: Path, day: int, rows: int, flipped: bool = False, shops: str = "abc") -> None:
    """A day of the `dense` workload, with a text column besides its 100 numbers."""
    X, y = workloads.block("dense", day, 1, rows=rows)
    frame = pd.DataFrame(X).add_prefix("x")
    frame["shop"] = np.random.default_rng(day).choice(list(shops), rows)
    frame["label"] = (y != flipped).astype(int)
    path = folder / "data" / f"day={day}" / "part.parquet"
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_parquet(path, use_dictionary=["shop"], compression=None)


def processes(folder: Path) -> None:
    """Each fault strikes in the first read, at wave 3. An undisturbed model is the measure."""
    out = folder / "model.lss"
    command = ["train", folder / "data", "--target=label", "--drop=day", "--loss=logistic"]
    command += ["--out", out, f"--worker-timeout={WORKER_TIMEOUT}"]

    def finish(driver: Driver) -> Model:
        assert driver.finish(600) == 0, driver.log
        return Model.load(out)

    def difference(driver: Driver) -> str:
        largest = np.abs(finish(driver).coefficients - expected.coefficients).max()
        return f"largest difference in a coefficient {largest:.1e}"

    def interrupt(cluster: Cluster, name: str, victims: list[Any]) -> int:
        with Driver(*command, *cluster.arguments, hold=2) as driver:
            driver.until_held()
            _into_next_pass(driver)
            for victim in victims or [driver.process]:
                victim.kill()
            began, code = time.monotonic(), driver.finish()
            print(f"{name} killed: exit code {code} after {time.monotonic() - began:.1f} s")
            return max(driver.steps)

    def resume(cluster: Cluster, done: int) -> None:
        with Driver(*command, *cluster.arguments) as driver:
            outcome = difference(driver)
            print(f"  rerun: {driver.replayed} of {done} finished waves recalled; {outcome}")

    with Cluster(folder / "first") as cluster:
        with Driver(*command, *cluster.arguments) as driver:
            expected = finish(driver)
        print(f"undisturbed: {expected.n_rows:,} rows, {expected.n_passes} passes")
        resume(cluster, interrupt(cluster, "driver", []))
        with Driver(*command, *cluster.arguments, hold=2) as driver:
            driver.until_held()
            _into_next_pass(driver)
            cluster.workers[0].kill()
            print(f"one of two workers killed: {difference(driver)}")
        # Cached blocks stay where they are, which would leave the newcomer idle.
        with (
            patch.dict(os.environ, DASK_LSS_DASK__CACHE="never"),
            Driver(*command, *cluster.arguments, hold=2) as driver,
        ):
            driver.until_held()
            with cluster.client() as client:
                before = set(client.nthreads())
                cluster.add_worker()
                (joined,) = wait_until(lambda: set(client.nthreads()) - before)
                outcome = difference(driver)
                tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)[joined]
            print(f"a worker joined and ran {tasks} tasks: {outcome}")
        done = interrupt(cluster, "every worker", cluster.workers)
    with Cluster(folder / "second") as cluster:
        resume(cluster, done)
        done = interrupt(cluster, "scheduler", [cluster.scheduler])
    with Cluster(folder / "third") as cluster:
        resume(cluster, done)


def _into_next_pass(driver: Driver) -> None:
    driver.release()
    time.sleep(0.02)


def week(folder: Path, rows: int) -> None:
    """An exact job and a one-pass job, over TLS. Days that need no reading cannot be read."""
    changes = {"data": {"window": WINDOW}, "cluster": {"workers": None}}
    sketching = {"model": {"solver": "sampled-newton", "tol": None}, "registry": {"path": "rough"}}
    one_pass = write_job(folder, **changes, **sketching).rename(folder / "one_pass.toml")
    exact = write_job(folder, **changes)
    events: list[tuple[str, int | None, dict[str, Any]]] = [
        ("first run", None, {}),
        ("5% new rows", 21, {}),
        ("unchanged", None, {}),
        ("5% new rows, with a new level", 22, {"shops": "abcd"}),
        ("flipped labels", 23, {"flipped": True}),
        ("labels corrected", 23, {}),
        ("5% new rows", 24, {}),
    ]
    with Cluster(folder / "tls", tls=make_certificates(folder / "certificates")) as cluster:
        for number, (name, day, options) in enumerate(events, 1):
            old = [path for path in folder.glob("data/*/*") if path.parent.name != f"day={day}"]
            if day:
                write_day(folder, day, rows, **options)
            print(f"day {number}, {name}")
            for job in exact, one_pass:
                spared = number > 1 and (job == one_pass or day is None)
                with days.unreadable(old if spared else []):
                    result = run("retrain", job, "--json", *cluster.arguments)
                assert result.out, result.err
                keys = "action", "current", "passes", "rows_read", "reasons"
                print(f"  {job.name}: exit code {result.code}", {k: result.json[k] for k in keys})
        for name, files in ("with", cluster.tls), ("without", cluster.tls[:1]):
            print(f"admitted {name} a certificate: {is_admitted(cluster.address, *files)}")


def publishing(folder: Path, small_disk: Path | None) -> None:
    """Whole runs of `lss-dask retrain` on small data, cut short while they publish."""
    days.write_day(folder, 1)
    with Cluster(folder / "cluster", 1) as cluster:
        job = write_job(folder, cluster={"workers": None})
        command = ["retrain", str(job), "--force", *cluster.arguments]
        _kill_publishers(command, Registry(folder / "registry"))
        if small_disk:
            with tempfile.TemporaryDirectory(dir=small_disk) as place:
                registry = {"path": f"{place}/registry"}
                write_job(folder, cluster={"workers": None}, registry=registry)
                _fill_disk(command, Registry(registry["path"]), Path(place, "filler"))


def _kill_publishers(command: list[str], registry: Registry) -> None:
    context = multiprocessing.get_context("forkserver")  # spares each victim the imports
    context.set_forkserver_preload(["distributed", "lss_dask.retraining.run"])
    steps, moments, found = context.Value("q", 0, lock=False), random.Random(0), Counter[str]()

    def attempt(fatal_step: int) -> bool:
        victim = context.Process(target=_publish_until, args=(command, fatal_step, steps))
        victim.start()
        victim.join()
        assert victim.exitcode in (0, -signal.SIGKILL)
        return victim.exitcode != 0

    attempt(0)
    attempt(0)
    total = steps.value
    while found.total() < KILLS:
        before = registry.index().current
        if attempt(moments.randint(1, total)):
            _check_whole(registry)
            found["old" if registry.index().current == before else "new"] += 1
    assert not attempt(0)
    print(f"{KILLS} kills among {total:,} possible moments; the model that loaded: {dict(found)}")


def _publish_until(command: list[str], fatal_step: int, steps: Any) -> None:
    """Retrain, and get SIGKILL just before or after one of `Registry.publish`'s file operations."""
    publish, steps.value = Registry.publish, 0

    def count(frame: object, event: str, function: Any) -> None:
        owner = getattr(function, "__self__", None) if event.startswith("c_") else None
        if not (isinstance(owner, io.IOBase) or getattr(owner, "__name__", "") in _SYSTEM):
            return
        steps.value += 1
        if steps.value == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def doomed(*arguments: Any) -> int:
        sys.setprofile(count)
        number = publish(*arguments)
        sys.setprofile(None)
        return number

    Registry.publish = doomed
    sys.exit(run(*command).code)


def _fill_disk(command: list[str], registry: Registry, filler: Path) -> None:
    """Retrain with no room, then with a page more each time, until a run gets through."""
    assert run(*command).code == 0
    for pages in range(100):
        for debris in "checkpoint", "versions/000002":  # the next run would gain their room
            registry.remove(debris)
        with _leaving(filler, 4096 * pages):
            result = run(*command)
            _check_whole(registry)
        if result.code == 0:
            break
        assert result.code == 1 and registry.index().current == 1, result.err
        message = result.err.splitlines()[-1]
    print(f"full disk: {pages} runs failed and left version 1 whole ({message})")
    print(f"  with {4 * pages} kB free, version {registry.index().current} became current")


@contextmanager
def _leaving(filler: Path, room: int) -> Iterator[None]:
    filler.write_bytes(bytes(max(shutil.disk_usage(filler.parent).free - room, 0)))
    try:
        yield
    finally:
        filler.unlink()


def _check_whole(registry: Registry) -> None:
    """Loading verifies the file's checksums."""
    assert registry.load().objective == registry.record(registry.index().current)["objective"]


def main() -> None:
    parts = ("processes", "week", "publishing")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=parts, help=f"some of {', '.join(parts)}")
    parser.add_argument("--day-rows", type=int, default=25_000)
    parser.add_argument("--small-disk", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    if args.small_disk and shutil.disk_usage(args.small_disk).total > _LARGEST_SMALL_DISK:
        parser.error("--small-disk gets filled, so it must be a file system of at most 64 MiB")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for day in range(1, WINDOW + 1) if {"processes", "week"} & set(args.parts) else ():
            write_day(folder, day, args.day_rows)
        if "processes" in args.parts:
            processes(folder)
        if "week" in args.parts:
            week(folder, args.day_rows)
        if "publishing" in args.parts:
            publishing(folder / "small", args.small_disk)


if __name__ == "__main__":
    main()
