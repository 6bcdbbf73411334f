"""What a wide cluster, a second worker and many small files do to the time of a fit."""

from __future__ import annotations

import shutil
import time
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import workloads
from benchmarks.on_cluster import held_by_workers
from benchmarks.page import Page
from benchmarks.processes import command, median_seconds
from lss_dask import LSSClassifier
from tests.clusters import Cluster

_LATE_ROWS, _LATE_COLUMNS = 4000, 10


def _fit(*data: object) -> LSSClassifier:
    return LSSClassifier(tol=1e-6, random_state=0).fit(*data)


def late_block(index: int, delay: float, rows: int = _LATE_ROWS) -> np.ndarray:
    """Features and then the target, after a wait."""
    time.sleep(delay)
    rng = np.random.default_rng(index)
    X = rng.normal(size=(rows, _LATE_COLUMNS))
    return np.column_stack([X, rng.logistic(size=rows) < X[:, 0]])


def late_rows(count: int, delay: float) -> da.Array:
    """Its chunks' lengths are not declared, so that no two are joined into one block."""
    shape = np.nan, _LATE_COLUMNS + 1
    blocks = (dask.delayed(late_block)(index, delay) for index in range(count))
    return da.concatenate([da.from_delayed(block, shape, float) for block in blocks])


def waiting(page: Page) -> None:
    """Blocks that take `delay` seconds each to read, and hardly any arithmetic."""
    rows = []
    for threads, blocks, delay in (128, 256, 4), (128, 1024, 4), (1024, 2048, 30):
        threads, blocks = (threads // 8, blocks // 8) if page.quick else (threads, blocks)
        delay, each = page.cap(delay), ("--nthreads", str(threads // 2))
        with (
            Cluster(page.scratch / "cluster", worker_args=each) as cluster,
            cluster.client() as client,
            dask.config.set({"lss_dask.cache": "never"}),
        ):
            warm, data = late_rows(blocks // 8, 0), late_rows(blocks, delay)
            _fit(warm[:, :-1], warm[:, -1])
            began = time.perf_counter()
            client.gather(client.compute([dask.delayed(len)(b) for b in data.to_delayed().flat]))
            between = time.perf_counter()
            passes = _fit(data[:, :-1], data[:, -1]).n_passes_
            bare, ours = between - began, time.perf_counter() - between
        times = f"{ours:.1f}", f"{bare:.1f}", f"**{ours / bare:.2f}**"
        rows.append([f"{threads:,}", f"{blocks:,}", f"{delay:g}", passes, *times])
        print(rows[-1], flush=True)
    header = ["Threads", "Blocks", "Delay, s", "Reads", "Fit, s", "Bare read, s", "Times as long"]
    page.table("waiting", header, rows)


def write_files(folder: Path, X: np.ndarray, y: np.ndarray, count: int) -> Path:
    folder.mkdir()
    table = pa.table({f"x{j}": column for j, column in enumerate(X.T.copy())} | {"y": y})
    for number in range(count):
        part = table.slice(number * (len(y) // count), len(y) // count)
        pq.write_table(part, folder / f"{number:05}.parquet")
    return folder


def files(page: Page) -> None:
    """The same rows in 50 local Parquet files and in 5,000."""
    rows, flags = [], ["--target", "y", "--loss", "logistic", "--tol", 1e-6]
    flags += ["--out", page.scratch / "model"]
    for n, d in (10_000_000, 6), (5_000_000, 20), (2_000_000, 100):
        X, y = workloads.in_memory("dense", page.rows(n))
        folders = [write_files(page.scratch / str(k), X[:, :d], y, k) for k in (50, 5000)]
        del X
        row = [f"{len(y):,} x {d}"]
        for train in _fit_folder, lambda folder: command("train", folder, *flags):
            few, many = median_seconds(*(partial(train, f) for f in folders), repeats=2)
            row += [f"{few:.2f}", f"{many:.2f}", f"**{many / few:.2f}**"]
        print(row, flush=True)
        rows.append(row)
        for folder in folders:
            shutil.rmtree(folder)
    header = ["Rows x columns", "`fit`: 50 files, s", "5,000, s", "Times as long"]
    page.table("files", [*header, "`train`: 50 files, s", "5,000, s", "Times as long"], rows)


def _fit_folder(folder: Path) -> None:
    _fit(folder, "y")


def workers(page: Page) -> None:
    """`dense` in this process, and on workers of one thread each."""
    n = page.rows(2_000_000)
    X, y = workloads.in_memory("dense", n)
    folder, rows = write_files(page.scratch / "files", X, y, 40), []
    with (
        Cluster(page.scratch / "one", 1) as first,
        Cluster(page.scratch / "two", 2) as second,
        first.client(set_as_default=False) as one,
        second.client(set_as_default=False) as two,
    ):

        def on(client, *data):
            with client.as_current():
                _fit(*data)

        held = [held_by_workers(client, "dense", n) for client in (one, two)]
        for title, data in ("in memory", [(X, y), *held]), ("from Parquet", [(folder, "y")] * 3):
            fits = partial(_fit, *data[0]), partial(on, one, *data[1]), partial(on, two, *data[2])
            times = median_seconds(*fits, repeats=3 * page.repeats)
            rows.append([title, *(f"{t:.2f}" for t in times), f"**{times[2] / times[0]:.2f}**"])
    header = ["Data", "In one process, s", "One worker, s", "Two, s", "Two, over one process"]
    page.table("workers", header, rows)
