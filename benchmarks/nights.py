"""Many nights of `lss-dask retrain`, in this process and without a cluster.

    python -m benchmarks.nights [exact] [growth] [size] [bad] [ordinary] [kills] [--day-rows N]

Rows are counted where Parquet is decoded. The reference is scikit-learn on the same training rows.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import random
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import workloads
from lss_dask import load_model
from lss_dask.model.registry import Registry
from tests.days import run, write_job
from tests.nights import SPOILS, Nights, counting_rows

NIGHTS, WINDOW, KILLS = 30, 20, 50
WEEK = (1.0, 1.1, 1.0, 0.9, 1.3, 0.5, 0.3)


def exact(folder: Path, rows: int) -> None:
    for drift in 0.0, 0.01, 0.05:
        nights = Nights(folder / str(drift), rows, WINDOW, drift)
        nights.start(WINDOW)
        gaps, reads, refused = [], [], 0
        for _ in range(NIGHTS):
            nights.add()
            with counting_rows() as counts:
                result = nights.retrain()
            assert counts.total() == result.json["rows_read"]
            refused += result.code != 0
            gaps.append(nights.gap())
            reads.append(counts.total() / rows)
        print(
            f"drift {drift:.0%} a day: largest gap {max(gaps):.1e}; rows read {np.mean(reads):.2f} "
            f"times the new ones, at most {max(reads):.0f}; {refused} nights refused"
        )


def growth(folder: Path, rows: int) -> None:
    jobs = {window: Nights(folder / str(window), rows, window) for window in (20, 200)}
    for window, nights in jobs.items():
        nights.start(window)
    for how, count in ("in process", 16), ("as a command", 3):
        seconds: dict[int, list[float]] = {window: [] for window in jobs}
        for window, nights in list(jobs.items()) * count:
            nights.add()
            began = time.perf_counter()
            if how == "in process":
                assert nights.retrain().code == 0
            else:
                command = [sys.executable, "-m", "lss_dask", "retrain", nights.job]
                subprocess.run(command, check=True, capture_output=True)
            seconds[window].append(time.perf_counter() - began)
        short, long = map(statistics.median, seconds.values())
        print(
            f"a night {how}: {short:.2f} s with 20 days, {long:.2f} s with 200, {long / short:.2f}x"
        )


def size(folder: Path, rows: int) -> None:
    day = folder / "data" / "day=1"
    day.mkdir(parents=True)
    for index, (X, y) in enumerate(workloads.blocks("dense", 1_000_000)):
        frame = pd.DataFrame(X).add_prefix("x").assign(label=y)
        frame.to_parquet(day / f"{index}.parquet", use_dictionary=False)
    assert run("retrain", write_job(folder)).code == 0
    data, sketch = (
        sum(path.stat().st_size for path in place.iterdir()) / 1e6
        for place in (day, folder / "registry" / "expansions")
    )
    print(f"1M rows of dense: {data:.0f} MB, and a sketch of {sketch:.1f} MB, {sketch / data:.1%}")


def bad(folder: Path, rows: int) -> None:
    nights = Nights(folder, rows, WINDOW, 0.002, gate={"on_bad_partition": "skip"})
    nights.start(WINDOW)
    for kind, (spoil, words) in SPOILS.items():
        name = nights.add(spoil=spoil)
        faults = nights.retrain().json["left_out"].get(name, ["NOT CAUGHT"])
        print(f"{kind}: {name}: {faults[0]}{'' if words in faults[0] else ' (NOT AS EXPECTED)'}")
        nights.add()
    gaps = []
    for _ in range(WINDOW):
        nights.add()
        assert nights.retrain().code == 0
        gaps.append(nights.gap())
    print(f"{WINDOW} nights on, against a fit to the sound days alone: largest gap {max(gaps):.1e}")


def ordinary(folder: Path, rows: int) -> None:
    nights, rng = Nights(folder, rows, WINDOW, 0.005), np.random.default_rng(0)
    nights.start(1)
    refused = []
    for night in range(200):
        nights.add(int(rows * WEEK[night % 7] * rng.lognormal(0, 0.1)))
        if (result := nights.retrain()).code:
            refused.append(result.json["reasons"])
    print(f"{len(refused)} of 200 ordinary nights refused", *refused[:3])


def kills(folder: Path, rows: int) -> None:
    """Each victim works on a copy of the same registry, on a night that reads old days again."""
    nights = Nights(folder, rows, 10, 0.05)
    nights.start(10)
    registry, before = nights.folder / "registry", folder / "before"
    while True:
        shutil.rmtree(before, ignore_errors=True)
        shutil.copytree(registry, before)
        nights.add()
        if nights.retrain().json["rows_read"] > rows:
            break
    undisturbed = load_model(registry).coef_
    context = multiprocessing.get_context("forkserver")  # spares each victim the imports
    context.set_forkserver_preload(["lss_dask.retraining.run", "tests.nights"])
    steps, moments, found = context.Value("q", 0, lock=False), random.Random(0), Counter[str]()

    def attempt(fatal_step: int) -> bool:
        shutil.rmtree(registry)
        shutil.copytree(before, registry)
        victim = context.Process(target=_retrain_until, args=(nights.job, fatal_step, steps))
        victim.start()
        victim.join()
        assert victim.exitcode in (0, -signal.SIGKILL)
        return victim.exitcode != 0

    attempt(0)
    total = steps.value
    while found.total() < KILLS:
        if attempt(moments.randint(1, total)):
            Registry(registry).load()
            action = nights.retrain().json["action"]
            is_same = np.array_equal(load_model(registry).coef_, undisturbed)
            found[f"{action}, {'the same bits' if is_same else 'ANOTHER MODEL'}"] += 1
    print(f"{KILLS} kills among {total:,} file operations; the next run: {dict(found)}")
    for path in (registry / "expansions").iterdir():
        path.write_bytes(path.read_bytes()[:-5000] + bytes(100) + path.read_bytes()[-4900:])
    nights.add()
    result = nights.retrain()
    print(f"every sketch damaged: {result.json['action']}, with a gap of {nights.gap():.1e}")


def _retrain_until(job: Path, fatal_step: int, steps: Any) -> None:
    """Gets SIGKILL just before it opens, lists, renames or removes something of the job's."""

    def count(event: str, arguments: tuple[Any, ...]) -> None:
        if event.startswith(("open", "os.")) and str(arguments[:1]).count(str(job.parent)):
            steps.value += 1
            if steps.value == fatal_step:
                os.kill(os.getpid(), signal.SIGKILL)

    steps.value = 0
    sys.addaudithook(count)
    sys.exit(run("retrain", job).code)


def main() -> None:
    parts = {part.__name__: part for part in (exact, growth, size, bad, ordinary, kills)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--day-rows", type=int, default=25_000)
    args = parser.parse_args()
    for name in args.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), args.day_rows)


if __name__ == "__main__":
    main()
