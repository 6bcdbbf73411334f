"""What a second worker gains, and what many small blocks cost."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import dask
import numpy as np

from benchmarks import workloads
from benchmarks.on_cluster import held_by_workers
from benchmarks.page import Page
from benchmarks.processes import median_seconds
from lss_dask import LSSClassifier
from lss_dask.block import Block, Partition
from lss_dask.engine.dataset import Dataset
from lss_dask.solvers.expansion.one_read import solve
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit
from tests.clusters import Cluster

COLUMNS = 100
ROW_BYTES = 8 * (COLUMNS + 1)


def _read(folder: Path, start: int, count: int) -> Block:
    X = np.fromfile(folder / "X", count=count * COLUMNS, offset=8 * start * COLUMNS)
    return Block(X.reshape(count, -1), np.fromfile(folder / "y", count=count, offset=8 * start))


def _fit_from_files(folder: Path, n: int, blocks: int) -> None:
    size = n // blocks
    reads = (partial(_read, folder, index * size, size) for index in range(blocks))
    data = Dataset.from_partitions([Partition(r, size, size * ROW_BYTES) for r in reads], COLUMNS)
    with dask.config.set({"lss_dask.cache": "never"}):
        solve(Fit(data, FitOptions(classify=True, loss="logistic", tol=1e-6)))


def scaling(page: Page) -> None:
    n, folder, columns = page.rows(2_000_000), page.scratch, []
    counts = n // workloads.BLOCK_ROWS, 1000, 10_000
    with open(folder / "X", "wb") as features, open(folder / "y", "wb") as targets:
        for X, y in workloads.blocks("dense", n):
            X.tofile(features), y.tofile(targets)
    for workers in (1, 2):
        with Cluster(folder / "cluster", workers) as cluster, cluster.client() as client:
            fits = [partial(_fit_from_files, folder, n, blocks) for blocks in counts]
            fits.append(partial(LSSClassifier(tol=1e-6).fit, *held_by_workers(client, "dense", n)))
            columns.append(median_seconds(*fits, repeats=page.repeats))
    names = [
        *(f"{count:,} blocks, read on each pass" for count in counts),
        "in the workers' memory",
    ]
    rows = [
        [name, f"{one:.2f}", f"{two:.2f}", f"**{one / two:.2f}**"]
        for name, one, two in zip(names, *columns, strict=True)
    ]
    page.table("workers", ["Data", "One worker, s", "Two, s", "Times faster"], rows)
