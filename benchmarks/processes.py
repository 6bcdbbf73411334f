"""Times work, and watches the memory of processes."""

from __future__ import annotations

import contextlib
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass

import psutil


def median_seconds(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """Each work's median time after a warm-up. They take turns, so a slow spell hits them all."""
    times = [[] for _ in works]
    for _ in range(repeats + 1):
        for work, seconds in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            seconds.append(time.perf_counter() - start)
    return [statistics.median(seconds[1:]) for seconds in times]


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float  # the peak of its largest process
    output: str

    @property
    def json(self) -> dict:
        return json.loads(self.output)


def python(*words: object) -> Run:
    start, peak = time.perf_counter(), 0
    line = [sys.executable, *map(str, words)]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        process = psutil.Popen(line, stdout=output, stderr=errors)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, *(member.memory_info().rss for member in family))
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        output.seek(0), errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{line} failed: {errors.read()}")
        return Run(seconds, peak / 1e6, output.read())


def command(*words: object) -> Run:
    """One run of lss-dask."""
    return python("-m", "lss_dask", *words)
