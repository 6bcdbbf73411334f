"""Times a contestant to a gap of 1e-6, at the loosest of its settings that gets there."""

from __future__ import annotations

import contextlib
import multiprocessing
import statistics
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import psutil

from benchmarks.reference import Objective

GAP = 1e-6
Solver = Callable[[Any], tuple[Any, Any, int | None]]  # setting -> coef, intercept, iterations


@dataclass(frozen=True)
class Contestant:
    """`prepare` loads the data in the contestant's form, untimed. `settings` go loosest first."""

    name: str
    prepare: Callable[[Objective], Solver]
    settings: Sequence[Any]


@dataclass(frozen=True)
class Result:
    """`seconds` is the median to reach the gap, or None; then `spent` bought the gap `gap`."""

    seconds: float | None = None
    gap: float | None = None
    iterations: int | None = None
    spent: float = 0.0
    failure: str = ""

    def __str__(self) -> str:
        if self.seconds is not None:
            return f"{self.seconds:.3g}"
        reached = "" if self.gap is None else f", gap {self.gap:.0e}"
        return self.failure or f"over {self.spent:.3g}{reached}"

    @property
    def at_least(self) -> float:
        return self.spent if self.seconds is None else self.seconds

    def times_as_long_as(self, other: Result) -> str:
        if other.seconds is None or self.failure:
            return "-"
        ratio = f"{self.at_least / other.seconds:.1f}"
        return ratio if self.seconds is not None else f"over {ratio}"


def race(
    contestant: Contestant, objective: Objective, least: float, cap: float, repeats: int
) -> Result:
    """Runs in a process of its own, which is ended when one fit takes more than `cap` seconds.

    The runs that search for the setting are the warm-up.
    """
    ours, theirs = multiprocessing.Pipe()
    arguments = (theirs, contestant, objective, least, repeats)
    child = multiprocessing.get_context("fork").Process(target=_run, args=arguments)
    child.start()
    theirs.close()
    gap, reached = None, None
    try:
        if failed := ours.recv():  # else the data is loaded
            return failed[0]
        patience = 2 * cap  # the first run also compiles and imports
        while ours.poll(patience):
            result, is_final = ours.recv()
            if is_final:
                return result
            gap, patience = result.gap, cap
            reached = result if result.seconds is not None else reached
        return reached or Result(gap=gap, spent=patience)
    except EOFError:  # the system ended it
        return Result(failure="crashed")
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):  # a contestant's cluster goes with it
            for process in [*psutil.Process(child.pid).children(recursive=True), child]:
                process.kill()
        child.join()


def _run(
    pipe: Any, contestant: Contestant, objective: Objective, least: float, repeats: int
) -> None:
    warnings.simplefilter("ignore")
    try:
        result = _search(pipe, contestant, objective, least, repeats)
    except NotImplementedError:
        result = Result(failure="lacks the loss")
    except MemoryError:
        result = Result(failure="out of memory")
    except Exception:
        traceback.print_exc()
        result = Result(failure="crashed")
    pipe.send((result, True))
    pipe.recv()  # stay, so that the processes started here can still be found


def _search(
    pipe: Any, contestant: Contestant, objective: Objective, least: float, repeats: int
) -> Result:
    solve = contestant.prepare(objective)
    pipe.send(None)

    def attempt(setting: Any) -> Result:
        began = time.perf_counter()
        coef, intercept, iterations = solve(setting)
        seconds, gap = time.perf_counter() - began, objective(coef, intercept) / least - 1
        result = Result(seconds if gap <= GAP else None, gap, iterations, seconds)
        pipe.send((result, False))
        return result

    for setting in contestant.settings:
        result = attempt(setting)
        if result.seconds is not None:
            count = repeats * (3 if result.seconds < 1 else 1) if result.seconds < 8 else 1
            runs = [attempt(setting) for _ in range(count)] if result.seconds < 30 else [result]
            if all(run.seconds is not None for run in runs):
                seconds = statistics.median(run.spent for run in runs)
                return Result(seconds, runs[-1].gap, runs[-1].iterations)
    return Result(gap=result.gap, failure=f"stops at gap {result.gap:.0e}")
