"""Fits seeded combinations of options, and judges each against an independent optimum.

    python -m benchmarks.combinations 0 999
    python -m benchmarks.combinations --seeds 17 204 630

A case is fine if it reaches the optimum, is refused as the docs say, or warns that it has no finite
optimum; a solver that is documented as approximate may also stop short. Any other is printed.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.combination_cases import TABLES, Case, documented_refusal, generate
from benchmarks.combination_judge import Undecided, WrongAnswer, check_fit, check_path
from benchmarks.page import Page
from lss_dask import regularization_path
from lss_dask.errors import InputError

SOUND = ("optimum", "refused", "reported")


@dataclass(frozen=True)
class Outcome:
    """`kind` is one of SOUND, or a fault: "false converged", "traceback", "wrongly refused",
    "refused late", "silent" (not converged, with no warning) or "undecided" (the judge's own).

    `gap` is the true gap over tol. A report `is_excused` if no optimum could be expected.
    """

    kind: str
    reason: str = ""
    route: str = "unknown"
    reads: int = 0
    gap: float = 0.0
    is_excused: bool = False

    @property
    def is_fine(self) -> bool:
        return self.kind in ("optimum", "refused") or self.is_excused


def fit(case: Case, form: str, reads: list[int]) -> tuple[Any, Any, str]:
    """The fitted estimator, the path if the case has one, and the warnings."""
    model, path = case.estimator(), None
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if case.drawn["warm_start"]:  # from a fit to fewer rows, under another penalty
            model.set_params(alpha=0.02).fit(*case.arguments(form, Path(folder), reads, 0.6))
            model.set_params(alpha=case.options.get("alpha", "auto"), warm_start=True)
            caught.clear()
        arguments = case.arguments(form, Path(folder), reads)
        if case.path:
            path = regularization_path(model, *arguments, **case.path)
        model = path.best_estimator if path else model.fit(*arguments)
    return model, path, " ".join(str(warning.message) for warning in caught)


def try_case(case: Case) -> Outcome:
    try:
        model, path, warned = fit(case, case.drawn["input"], [])
    except InputError as error:
        return _judge_refusal(case, str(error))
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        return Outcome("traceback", f"{error!r:.300} at {last.filename}:{last.lineno}")
    return judge(case, model, path, warned)


def judge(case: Case, model: Any, path: Any = None, warned: str = "") -> Outcome:
    route = model.details_.get("plan", {}).get("route", "unknown")
    outcome = Outcome("optimum", route=route, reads=model.n_passes_)
    is_converged = model.status_ == "converged"
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            gap = check_fit(case, model) if is_converged else 0.0
            outcome = replace(outcome, gap=max(gap, check_path(case, path)))
    except WrongAnswer as error:
        return replace(outcome, kind="false converged", reason=str(error))
    except Undecided as error:
        return replace(outcome, kind="undecided", reason=str(error))
    if is_converged and (path is None or path.converged.all()):
        return outcome
    is_approximate = case.drawn["solver"] not in ("appm", "sketch")
    # "If the classes are separable" is a guess, which does not name a separation.
    is_named = "separated" in model.details_ or "no finite" in warned
    is_named &= model.status_ == "approximate"
    status = "some alphas not converged" if is_converged else model.status_
    return replace(
        outcome,
        kind="reported" if warned or is_approximate or is_converged else "silent",
        reason=f"{status}{', no finite optimum' * is_named}: {warned:.300}",
        is_excused=is_approximate or is_named,
    )


def _judge_refusal(case: Case, message: str) -> Outcome:
    """Reads are counted at the source, so the case is tried again with a Dask input."""
    when, reads = documented_refusal(case.drawn), list[int]()
    if when is None:
        return Outcome("wrongly refused", message)
    if when == "at once" and case.drawn["input"] != "csr":
        try:
            fit(case, "dask frame" if case.drawn["input"] in TABLES else "dask array", reads)
        except InputError:
            if reads:
                return Outcome("refused late", f"after {len(reads)} blocks were read: {message}")
        else:
            return Outcome("wrongly refused", f"though a Dask input is taken: {message}")
    return Outcome("refused", message)


def run(seeds: Any, verbose: bool = False) -> list[Outcome]:
    """Prints a line for each case that is not fine, or with `verbose` for each case."""
    outcomes = []
    for seed in seeds:
        case, began = generate(seed), time.perf_counter()
        outcomes.append(outcome := try_case(case))
        if verbose or not outcome.is_fine:
            cost = f"{outcome.route}, {outcome.reads} reads, {time.perf_counter() - began:.1f} s"
            reason = " ".join(outcome.reason.split()) or f"{outcome.gap:.2f} tol"
            print(f"{seed} {outcome.kind} ({cost}): {reason} || {case}", flush=True)
    return outcomes


def combinations(page: Page) -> None:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = pool.map(run, ([seed] for seed in range(page.rows(1000))))
        outcomes, rows = [outcome for (outcome,) in found], []
    by_route: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        is_unfitted = "refused" in outcome.kind or outcome.kind == "traceback"
        by_route.setdefault("no fit" if is_unfitted else outcome.route, []).append(outcome)
    for route, some in [*sorted(by_route.items()), ("all", outcomes)]:
        counts = [sum(outcome.kind == kind for outcome in some) for kind in SOUND]
        worst = f"{max(outcome.gap for outcome in some):.2f}", max(o.reads for o in some)
        rows.append([route, len(some), *counts, len(some) - sum(counts), *worst])
    header = ["Route", "Cases", "Converged", "Refused", "Reported as not converged", "Faults"]
    page.table("combinations", [*header, "Worst true gap, over `tol`", "Most reads"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("range", nargs="*", type=int, metavar="SEED", help="the first and the last")
    parser.add_argument("--seeds", nargs="+", type=int, help="these seeds, in place of a range")
    parser.add_argument("--verbose", action="store_true", help="print a line for every case")
    args = parser.parse_args()
    if len(args.range) != (0 if args.seeds else 2):
        parser.error("give the first and the last seed, or --seeds")
    outcomes = run(args.seeds or range(args.range[0], args.range[1] + 1), args.verbose)
    counts = Counter(outcome.kind for outcome in outcomes)
    print(", ".join(f"{count} {kind}" for kind, count in counts.most_common()))
    sys.exit(any(kind not in SOUND for kind in counts))


if __name__ == "__main__":
    main()
