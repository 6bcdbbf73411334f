"""A model of a fit's time from measured costs, checked against other runs and projected."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import numpy as np
import psutil
from dask.system import CPU_COUNT

from benchmarks import workloads
from benchmarks.on_cluster import held_by_workers
from benchmarks.page import Page
from benchmarks.processes import median_seconds
from lss_dask import LSSClassifier
from lss_dask.block import BLOCK_BYTES, Block, Partition
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.passes import batch_length
from lss_dask.solvers.expansion.one_read import solve
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit
from tests.clusters import Cluster

COLUMNS = 100
ROW_BYTES = 8 * (COLUMNS + 1)


@dataclass(frozen=True)
class Timing:
    passes: int
    seconds: float
    a_pass: float
    central: float  # a pass's CPU seconds in the scheduler and the driver


@dataclass(frozen=True)
class Costs:
    """In seconds. The first three fall on a worker, and `scheduling` on one central core."""

    byte: float
    block: float
    task: float
    scheduling: float
    driver: float

    def a_pass(self, nbytes: int, blocks: int, tasks: int, threads: int, cores: float) -> float:
        work = nbytes * self.byte + blocks * self.block + tasks * self.task
        central = tasks * self.scheduling
        return max(work / threads, central, (work + central) / cores)


def tasks_for(blocks: int, nbytes: int) -> int:
    return -(-blocks // batch_length(blocks, nbytes))


def _read(folder: Path, start: int, count: int) -> Block:
    X = np.fromfile(folder / "X", count=count * COLUMNS, offset=8 * start * COLUMNS)
    return Block(X.reshape(count, -1), np.fromfile(folder / "y", count=count, offset=8 * start))


def _timed_fit(cluster: Cluster, folder: Path, n: int, blocks: int, sized: bool = True) -> Timing:
    """Blocks whose size is not given get a task each."""
    size, scheduler, spent = n // blocks, psutil.Process(cluster.scheduler.pid), np.zeros(2)
    reads = (partial(_read, folder, index * size, size) for index in range(blocks))
    partitions = [Partition(read, size, size * ROW_BYTES if sized else None) for read in reads]
    data = Dataset.from_partitions(partitions, COLUMNS)

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time() + sum(scheduler.cpu_times()[:2])])

    def journal(_number, _function, run, _wave):
        before, summary = clocks(), run()
        spent[:] += clocks() - before
        return summary

    data.keep_journal(journal)
    start = time.perf_counter()
    with dask.config.set({"lss_dask.cache": "never"}):
        solve(Fit(data, FitOptions(classify=True, loss="logistic", tol=1e-6)))
    return Timing(data.passes, time.perf_counter() - start, *(spent / data.passes))


def _costs(cluster: Cluster, folder: Path, n: int, few: int) -> Costs:
    """Three runs on one worker: few blocks, many in batches, and as many with a task each."""
    many, nbytes = 2000, n * ROW_BYTES
    runs = [_timed_fit(cluster, folder, n, *how) for how in ((few,), (many,), (many, False))]
    counts = [[nbytes, few, few], [nbytes, many, tasks_for(many, nbytes)], [nbytes, many, many]]
    byte, block, task = np.linalg.solve(counts, [run.a_pass for run in runs])
    driver = runs[0].seconds - runs[0].passes * runs[0].a_pass
    return Costs(byte, block, task, runs[2].central / many, driver)


def _projection(page: Page, costs: Costs) -> None:
    nbytes, rows = 10**12, []
    blocks = nbytes // BLOCK_BYTES
    for threads in (1, 4):
        cells = [f"100 workers of {threads} thread{'s' * (threads > 1)}"]
        for tasks in (tasks_for(blocks, nbytes), blocks):
            a_pass = costs.a_pass(nbytes, blocks, tasks, 100 * threads, np.inf)
            limit = "scheduler" if a_pass == tasks * costs.scheduling else "workers"
            cells.append(f"{costs.driver + 4 * a_pass:.0f} s ({limit})")
        rows.append(cells)
    header = [f"{tasks_for(blocks, nbytes):,} tasks a pass, as built", f"If each of {blocks:,}"]
    page.table("projection", ["1 TB, 4 passes", header[0], f"{header[1]} blocks were a task"], rows)


def scaling(page: Page) -> None:
    n, folder = page.rows(2_000_000), page.scratch
    few, costs, checks, speeds = n // workloads.BLOCK_ROWS, None, [], []
    with open(folder / "X", "wb") as features, open(folder / "y", "wb") as targets:
        for X, y in workloads.blocks("dense", n):
            X.tofile(features), y.tofile(targets)
    for workers in (1, 2):
        with Cluster(folder / "cluster", workers) as cluster, cluster.client() as client:
            _timed_fit(cluster, folder, n, few)
            costs, runs = costs or _costs(cluster, folder, n, few), []
            for rows, blocks in ((n, few), (n // 2, few // 2), (n, 1000), (n, 10_000)):
                run, nbytes = _timed_fit(cluster, folder, rows, blocks), rows * ROW_BYTES
                tasks = tasks_for(blocks, nbytes)
                a_pass = costs.a_pass(nbytes, blocks, tasks, workers, CPU_COUNT)
                times = f"{costs.driver + run.passes * a_pass:.1f}", f"{run.seconds:.1f}"
                checks.append([workers, f"{rows:,}", f"{blocks:,}", tasks, run.passes, *times])
                runs.append(run)
            fit = partial(LSSClassifier(tol=1e-6).fit, *held_by_workers(client, "dense", n))
            speeds.append([runs[0].seconds, *median_seconds(fit, repeats=page.repeats)])
    figures = {
        "a worker's time for 1 GB, read from a file": f"{1e9 * costs.byte:.2f} s",
        "and for each block": f"{1e3 * costs.block:.2f} ms",
        "and for each task": f"{1e3 * costs.task:.2f} ms",
        "the scheduler's and driver's time for each task": f"{1e3 * costs.scheduling:.2f} ms",
        "the driver's solving, in a whole fit": f"{costs.driver:.2f} s",
    }
    page.table("costs", ["Cost", "Measured"], figures.items())
    header = ["Workers", "Rows", "Blocks", "Tasks a pass", "Passes", "Model, s", "Measured, s"]
    page.table("checks", header, checks)
    places = zip(("read on each pass", "in the workers' memory"), *speeds, strict=True)
    rows = [[at, f"{one:.2f}", f"{two:.2f}", f"**{one / two:.2f}**"] for at, one, two in places]
    page.table("workers", ["Data", "One worker, s", "Two, s", "Times faster"], rows)
    _projection(page, costs)
