"""The terms of docs/cluster.md's cost model, a check of it on other runs, and what it predicts."""

from __future__ import annotations

import io
import math
import threading
import time
from dataclasses import dataclass, replace
from unittest.mock import patch

import dask
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import workloads
from benchmarks.object_storage import DATA
from benchmarks.page import Page
from benchmarks.storage_faults import FlakyS3, flaky_s3
from lss_dask import LSSClassifier, block
from lss_dask.engine.merging import FAN_IN
from lss_dask.engine.passes import batch_length
from lss_dask.files.access import IN_FLIGHT
from lss_dask.solvers.waves.read import waves_of
from tests.clusters import Cluster

OPENING_TRIPS = 6  # the path, its listing, the search for a table's log, and the first footer
PAGE_FILES = 1000


@dataclass(frozen=True)
class Job:
    """`rate` is in bytes a second, for the whole cluster."""

    nbytes: float
    files: int
    blocks: int
    cores: int
    threads: int
    delay: float
    rate: float = math.inf

    @property
    def tasks(self) -> int:
        """Of the footers, the blocks and the merges, and the loads that run ahead."""
        waves = [len(wave.tasks) for wave in waves_of(self.blocks)]
        reads = sum(-(-size // batch_length(size, self.threads)) for size in waves)
        ahead = sum(min(size, self.threads) for size in waves[1:])
        return -(-self.files // IN_FLIGHT) + reads + reads // (FAN_IN - 1) + ahead


@dataclass(frozen=True)
class Terms:
    """CPU seconds."""

    worker_byte: float
    worker_file: float
    scheduler_task: float
    driver_file: float
    driver_wave: float

    def parts(self, job: Job) -> dict[str, float]:
        work = job.nbytes * self.worker_byte + job.files * self.worker_file
        trips = OPENING_TRIPS + job.files // PAGE_FILES + -(-job.files // IN_FLIGHT // job.threads)
        return {
            "opening": trips * job.delay,
            "driver": job.files * self.driver_file + len(waves_of(job.blocks)) * self.driver_wave,
            "bytes": job.nbytes / job.rate,
            "cores": work / job.cores,
            "threads": (work + job.blocks * job.delay) / job.threads,
            "scheduler": job.tasks * self.scheduler_task,
        }

    def seconds(self, job: Job) -> float:
        parts = self.parts(job)
        return parts.pop("opening") + parts.pop("driver") + max(parts.values())


@dataclass(frozen=True)
class Run:
    """`server` is the CPU time of the S3 server, which shares the cores here."""

    job: Job
    seconds: float
    workers: float
    scheduler: float
    driver: float
    server: float
    tasks: int


def _files(count: int, rows: int) -> dict[str, bytes]:
    X, y = workloads.in_memory("dense", count * rows)
    table, objects = pa.table({f"x{j}": c for j, c in enumerate(X.T.copy())} | {"y": y}), {}
    for number in range(count):
        pq.write_table(table.slice(number * rows, rows), file := io.BytesIO(), use_dictionary=False)
        objects[f"data/{number:05}.parquet"] = file.getvalue()
    return objects


def _clocks(cluster: Cluster, client) -> np.ndarray:
    """The server's threads are in this process, so the driver's are timed one by one."""
    own = [t for t in threading.enumerate() if t.name in ("MainThread", "fsspecIO", "IO loop")]
    driver = sum(time.clock_gettime(time.pthread_getcpuclockid(thread.ident)) for thread in own)
    *workers, scheduler = (
        sum(psutil.Process(process.pid).cpu_times()[:2])
        for process in (*cluster.workers, cluster.scheduler)
    )
    tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    server = time.process_time() - driver
    return np.array([time.perf_counter(), sum(workers), scheduler, driver, server, tasks])


def _run(
    page: Page, s3: FlakyS3, files: int, rows: int, threads: int, delay: float, rate: float
) -> Run:
    """One read of `dense`, in which each file is a block."""
    s3.reset(objects := _files(files, rows))
    job = Job(sum(map(len, objects.values())), files, files, 2, threads, delay, rate)
    options = {"storage_options": s3.options}
    model = LSSClassifier(tol=1e-2, max_passes=1, read_options=options, random_state=0)
    with (
        Cluster(page.scratch / "cluster", worker_args=("--nthreads", str(threads // 2))) as cluster,
        cluster.client() as client,
        dask.config.set({"lss_dask.cache": "never"}),
        patch.object(block, "BLOCK_BYTES", rows * 808),
    ):
        model.fit(DATA, "y")  # the workers import and compile
        s3.delay, s3.rate, before = delay, rate, _clocks(cluster, client)
        model.fit(DATA, "y")
        return Run(job, *(_clocks(cluster, client) - before).tolist())


def _terms(large: Run, small: Run) -> Terms:
    """From a run of few large files, and one of many small files."""
    runs = large, small
    worker = np.linalg.solve([[r.job.nbytes, r.job.files] for r in runs], [r.workers for r in runs])
    counts = [[r.job.files, len(waves_of(r.job.blocks))] for r in runs]
    driver = np.linalg.solve(counts, [r.driver for r in runs])
    return Terms(*worker, small.scheduler / small.tasks, *driver)


def cost_model(page: Page) -> None:
    big, few = page.rows(60_000), 32 if page.quick else 1000
    with flaky_s3(retries=True) as s3:
        terms = _terms(
            _run(page, s3, 20, big, 2, 0, math.inf), _run(page, s3, few, 300, 2, 0, math.inf)
        )
        checks = {
            "a limited rate": _run(page, s3, 12, big, 4, 0.05, 40e6),
            "a long delay and few threads": _run(page, s3, 64, big // 20, 4, 1.0, math.inf),
            "a long delay and many threads": _run(page, s3, 256, big // 20, 128, 1.0, math.inf),
            "the cores alone": _run(page, s3, 80, big // 3, 4, 0.01, math.inf),
        }
    values = {
        "A worker, for each GB": f"{1e9 * terms.worker_byte:.1f} s",
        "A worker, for each file": f"{1e3 * terms.worker_file:.0f} ms",
        "The scheduler, for each task": f"{1e3 * terms.scheduler_task:.1f} ms",
        "The driver, for each file": f"{1e3 * terms.driver_file:.1f} ms",
        "The driver, for each wave": f"{terms.driver_wave:.2f} s",
    }
    page.table("terms", ["Term", "CPU time"], values.items(), "cluster.md")
    rows = []
    for name, run in checks.items():
        # Here the scheduler and the server take their time from the workers' two cores.
        shared = run.server + run.job.tasks * terms.scheduler_task
        here = replace(terms, worker_file=terms.worker_file + shared / run.job.files)
        job, predicted = run.job, here.seconds(run.job)
        shape = f"{job.nbytes / 1e6:,.0f} MB in {job.files} files, {job.threads} threads"
        ratio = f"{run.seconds / predicted:.2f}"
        rows.append([name, shape, f"{predicted:.1f}", f"{run.seconds:.1f}", ratio])
    header = ["Limited by", "Run", "Model, s", "Measured, s", "Measured over model"]
    page.table("check", header, rows, "cluster.md")
    blocks = 10**13 // block.BLOCK_BYTES
    parts = terms.parts(job := Job(1e13, blocks, blocks, 1000, 2000, 0.05, 125 * 1.25e9))
    row = [*(f"{seconds:.0f}" for seconds in parts.values()), f"**{terms.seconds(job):.0f}**"]
    page.table("prediction", [*map(str.title, parts), "In all, s"], [row], "cluster.md")
