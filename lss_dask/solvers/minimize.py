"""The one loop of the default solver: step, check, and read until every iterate has converged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from lss_dask.block import BlockFunction
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.problem import Solution


class Callback:
    """A check or a hyperparameter: it acts between a step and the decision to stop.

    It may add sums of its own to the next pass, and finds their total in `found` at the next
    `update`.
    """

    found: Any = None

    def update(self, model: LocalModel, iterates: list[Iterate]) -> None:
        """Look at the iterates that have just stepped. It may move, restart or doubt them."""

    def request(self, model: LocalModel, iterates: list[Iterate]) -> BlockFunction[Any] | None:
        """What the next pass should also sum, over rows whose labels are class numbers."""
        return None

    def conclude(self, model: LocalModel, iterate: Iterate, solution: Solution) -> Solution:
        """The solution with whatever the user must be told."""
        return solution


def minimize(
    model: LocalModel,
    iterates: list[Iterate],
    callbacks: Sequence[Callback] = (),
    select: Callable[[LocalModel], list[Iterate]] | None = None,
) -> LocalModel:
    """Run until no iterate is wanted or no pass is left. Returns the model that ended the fit.

    `select` gives the iterates that need more work; by default those that are still open.
    """
    stepped = [iterate for iterate in iterates if iterate.is_started]
    while True:
        for callback in callbacks if stepped else ():
            callback.update(model, stepped)
            callback.found = None
        for iterate in iterates:
            iterate.is_converged = model.has_converged(iterate)
        wanted = select(model) if select else [each for each in iterates if each.is_open]
        if stepped := [iterate for iterate in wanted if not iterate.is_started]:
            model.start(stepped)
            for iterate in stepped:
                iterate.is_started = True
            continue
        if not wanted or model.passes_left < 1:
            return model
        if not model.is_local:
            model.record(max(wanted, key=lambda iterate: iterate.gap))
        if (successor := model.successor(wanted)) is not model:
            for iterate in iterates:
                iterate.restart(iterate.candidate)
                iterate.is_started = False
            model = successor
            continue
        stepped = model.batch(wanted)
        riders = {each: rider for each in callbacks if (rider := each.request(model, stepped))}
        statistics, sums = model.read(model.request(stepped), list(riders.values()))
        for callback, total in zip(riders, sums, strict=True):
            callback.found = total
        for iterate in stepped:
            iterate.is_doubted = False
        model.update(stepped, statistics)
        model.step(stepped)


def concluded(model: LocalModel, iterate: Iterate, callbacks: Sequence[Callback] = ()) -> Solution:
    """The iterate as the fit's answer. It is also the last entry of the history."""
    model.record(iterate)
    solution = model.solution(iterate)
    for callback in callbacks:
        solution = callback.conclude(model, iterate, solution)
    return replace(solution, plan=model.plan)
