"""Data four times the workers' memory, against bare reads of it by the same workers."""

from __future__ import annotations

import operator
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

from benchmarks import workloads
from benchmarks.page import Page
from benchmarks.processes import command, median_seconds
from benchmarks.reference import Objective
from lss_dask import LSSClassifier
from tests.clusters import Cluster

STEP = workloads.BLOCK_ROWS
WORKER = ("--memory-limit", "1GB", "--nanny")  # which ends a worker that passes its limit
UNCACHED = {"DASK_LSS_DASK__CACHE": "never"}


def write_zarr(path: Path, X: np.ndarray, y: np.ndarray) -> None:
    group = zarr.open_group(path, mode="w")
    group.create_array("X", data=X, chunks=(STEP, X.shape[1]))
    group.create_array("y", data=y, chunks=(STEP,))


def write_parquet(path: Path, X: np.ndarray, y: np.ndarray) -> None:
    path.mkdir()
    for start in range(0, len(y), STEP):
        rows = slice(start, start + STEP)
        columns = {f"x{j}": column for j, column in enumerate(X[rows].T.copy())}
        pq.write_table(pa.table(columns | {"y": y[rows]}), path / f"{start:012}.parquet")


def bare_read(client, path: Path, n: int) -> None:
    """zarr-python or pyarrow reads every block, and nothing is done with it. None means threads."""

    def read(start):
        if path.suffix == ".zarr":
            group = zarr.open_group(path, mode="r")
            return len(group["X"][start : start + STEP]) + len(group["y"][start : start + STEP])
        return len(pq.ParquetFile(path / f"{start:012}.parquet").read(use_threads=False))

    if client is None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(read, range(0, n, STEP)))
    else:
        client.gather(client.map(read, range(0, n, STEP), pure=False))


def train(path: Path) -> LSSClassifier:
    """What `lss-dask train` does, without starting Python."""
    return LSSClassifier(tol=1e-6, random_state=0).fit(
        path, None if path.suffix == ".zarr" else "y"
    )


def _worker_megabytes() -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _measure(page: Page, path: Path, objective: Objective) -> list[object]:
    n, models = len(objective.y), []
    with (
        Cluster(page.scratch / "cluster", worker_args=WORKER) as cluster,
        cluster.client() as client,
    ):
        workers = client.run(os.getpid)
        flags = ["--loss", "logistic", "--tol", 1e-6, "--out", page.scratch / "model"]
        flags += [] if path.suffix == ".zarr" else ["--target", "y"]
        driver = command("train", path, *flags, *cluster.arguments).megabytes
        worker = max(client.run(_worker_megabytes).values())
        ours, bare = median_seconds(
            lambda: models.append(train(path)), partial(bare_read, client, path, n), repeats=2
        )
        assert client.run(os.getpid) == workers, "a worker was killed"
    works = partial(train, path), partial(bare_read, None, path, n)
    on_threads = operator.truediv(*median_seconds(*works, repeats=page.repeats))
    found, passes = (models[-1].coef_, models[-1].intercept_), models[-1].n_passes_
    gap = objective(*found) / objective.minimum(*found) - 1
    data = f"{path.suffix[1:].title()}, {objective.X.nbytes / 1e9:g} GB"
    times = f"{ours:.1f}", f"{bare:.2f}", f"**{ours / bare:.2f}**", f"**{on_threads:.2f}**"
    return [data, passes, f"{gap:.0e}", *times, f"{driver:.0f}", f"{worker:.0f}"]


def storage(page: Page) -> None:
    n = page.rows(10_000_000)
    X, y = np.empty((n, 100)), np.empty(n)
    for start, block in zip(range(0, n, STEP), workloads.blocks("dense", n), strict=True):
        X[start : start + STEP], y[start : start + STEP] = block
    os.environ.update(UNCACHED)
    dask.config.refresh()
    rows = []
    for write, name, count in (
        (write_zarr, "data.zarr", n // 10),
        (write_parquet, "data.parquet", n // 10),
        (write_parquet, "data.parquet", n),
    ):
        write(page.scratch / name, X[:count], y[:count])
        os.sync()
        rows.append(_measure(page, page.scratch / name, Objective(X[:count], y[:count])))
        print(rows[-1], flush=True)
        shutil.rmtree(page.scratch / name)
    times = ["Fit, s", "One bare read, s", "Fit over one bare read", "The same on threads"]
    page.table("storage", ["Data", "Reads", "Gap", *times, "Driver, MB", "Worker, MB"], rows)
