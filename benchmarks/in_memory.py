"""Races in one process's memory: against the peers, and among the three ways of sampling."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks import real_data, workloads
from benchmarks.contestants import (
    GLUM,
    LIBLINEAR,
    SNAP_ML,
    intelex,
    product,
    product_solver,
    scikit_learn,
)
from benchmarks.page import Page
from benchmarks.race import Contestant, Result, race
from benchmarks.reference import Multinomial, Objective

NEWTON, LBFGS = scikit_learn("newton-cholesky"), scikit_learn("lbfgs")
FOR_CLASSES = [product(), scikit_learn("newton-cg"), LBFGS, *intelex("lbfgs")]
ROWS = {"easy": 4_000_000, "dense": 2_000_000, "rare": 2_000_000, "wide": 600_000}


def problem(name: str, page: Page) -> Objective:
    if name == "flights":
        return Objective(*real_data.flights())
    if name == "freMTPL2freq":
        X, claims, exposure = real_data.claims()
        return Objective(X, claims, "poisson", offset=np.log(exposure))
    if name == "small":
        return Objective(*workloads.in_memory("dense", 10_000))
    return Objective(*workloads.in_memory(name, page.rows(ROWS.get(name, 1_000_000))))


def title(name: str, objective: Objective) -> str:
    return "{}, {:,} x {:,}".format(name, *objective.X.shape)


def races(
    objective: Objective,
    contestants: list[Contestant],
    page: Page,
    cap: float = 600,
    least: float | None = None,
) -> dict[str, Result]:
    """Once a peer has finished, the later ones get little more time than it took."""
    least, results = objective.minimum() if least is None else least, {}
    for contestant in contestants:
        result = race(contestant, objective, least, max(page.cap(cap), 10), page.repeats)
        if result.seconds and not contestant.name.startswith("lss_dask"):
            cap = min(cap, 1.25 * result.seconds)
        print(f"  {contestant.name}: {result}", flush=True)
        results[contestant.name] = result
    return results


def summary(results: dict[str, Result]) -> list[object]:
    """Our passes, each contestant's seconds, and the fastest peer's time over ours."""
    ours, *peers = results.values()
    fastest = min((p for p in peers if not p.failure), key=lambda p: (not p.seconds, p.at_least))
    return [ours.iterations, *results.values(), f"**{fastest.times_as_long_as(ours)}**"]


def table_of(page: Page, name: str, panels: dict[str, dict[str, Result]]) -> None:
    header = ["Problem", "Passes", *next(iter(panels.values())), "Times faster"]
    page.table(name, header, [[title, *summary(results)] for title, results in panels.items()])


def _panels(
    page: Page, names: list[str], run: Callable[[Objective], dict[str, Result]]
) -> dict[str, dict[str, Result]]:
    panels = {}
    for name in names:
        print(name, flush=True)
        objective = problem(name, page)
        panels[title(name, objective)] = run(objective)
    return panels


def peers(page: Page) -> None:
    names = [*ROWS, "flights", *(["freMTPL2freq"] * real_data.PUBLIC_DATA.exists()), "small"]
    contestants = [product(), NEWTON, LBFGS, GLUM, *intelex("lbfgs", "newton-cg")]
    contestants += [LIBLINEAR, *SNAP_ML]
    panels = _panels(page, names, lambda objective: races(objective, contestants, page))
    table_of(page, "peers", panels)
    page.bars("peers", dict(list(panels.items())[:-1]))


def sparse(page: Page) -> None:
    contestants = [product(), *map(scikit_learn, ("newton-cg", "lbfgs", "saga"))]
    contestants += [LIBLINEAR, *SNAP_ML]
    table_of(page, "sparse", _panels(page, ["sparse"], lambda o: races(o, contestants, page)))


def classes(page: Page) -> None:
    problems = {"classes": lambda: workloads.in_memory("classes", page.rows(200_000))}
    if real_data.FASHION.exists():
        problems["Fashion-MNIST"] = lambda: [a[: page.rows(60_000)] for a in real_data.fashion()]
    panels = {}
    for name, rows in problems.items():
        objective = Multinomial(*rows())
        with ProcessPoolExecutor(1) as pool:  # a race cannot fork beside threads
            start = pool.submit(_near_minimum, objective).result()
        panels[title(name, objective)] = races(
            objective, FOR_CLASSES, page, cap=40, least=objective.minimum(*start)
        )
    table_of(page, "classes", panels)


def _near_minimum(objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    return product_solver(objective)(1e-10)[:2]


def sampling(page: Page) -> None:
    kinds = ("local", "leverage", "uniform")
    contestants = [product(kind, sampling=kind) for kind in kinds]
    panels = _panels(page, ["dense", "rare", "flights"], lambda o: races(o, contestants, page))
    rows = [
        [title, *(f"{r.iterations} ({r} s)" if r.seconds else r for r in results.values())]
        for title, results in panels.items()
    ]
    page.table("sampling", ["Problem", *kinds], rows)
