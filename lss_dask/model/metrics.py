"""A model's quality, from sums that each block contributes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.errors import InputError
from lss_dask.matrix.absent import present
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.model import Model
from lss_dask.model.ranking import Ranking
from lss_dask.objective.labels import class_numbers
from lss_dask.objective.loss import Traits


@dataclass(frozen=True, eq=False)
class MetricSums:
    """Weighted sums by name; the target's mean and spread; with one output, the rows' ranking."""

    n_rows: int
    weight: float
    sums: dict[str, float]
    mean: float = 0.0
    spread: float = 0.0
    ranking: Ranking | None = None

    def __add__(self, other: MetricSums) -> MetricSums:
        weight = self.weight + other.weight
        share, apart = other.weight / weight if weight else 0.0, other.mean - self.mean
        return MetricSums(
            self.n_rows + other.n_rows,
            weight,
            {name: total + other.sums[name] for name, total in self.sums.items()},
            self.mean + share * apart,
            self.spread + other.spread + self.weight * share * apart**2,
            self.ranking and other.ranking and self.ranking + other.ranking,
        )

    def metrics(self, model: Model) -> dict[str, Any]:
        """Weighted means. `loss` is the model's own loss, without the penalty."""
        if self.weight == 0:
            raise InputError("there are no rows with any weight to evaluate")
        found: dict[str, Any] = {name: total / self.weight for name, total in self.sums.items()}
        if model.classes is None:
            squared = found.pop("squared")
            found["rmse"] = squared**0.5
            found["r2"] = (
                1 - squared * self.weight / self.spread if self.spread else float(not squared)
            )
        if self.ranking:
            found |= self.ranking.metrics(model.classes is not None)
        if model.traits.metric:
            name, factor = model.traits.metric
            found[name] = factor * found["loss"]
        return {"n_rows": self.n_rows, **found}


@dataclass(frozen=True, eq=False)
class Evaluate:
    """Block function that gives a model's `MetricSums`."""

    model: Model

    def __call__(self, block: Block, place: Place) -> MetricSums:
        model, n_rows = self.model, len(block)
        block, place = present(block, place)
        check_vectors(block, place, numeric_target=model.classes is None)
        margins, loss = model.margins(block, place), model.loss
        weight = row_weights(block)
        y = model.targets(block, place)
        total, rows = float(weight.sum()), {}
        if loss:
            if len(block):
                loss.check_targets(y.min(), y.max())
            rows["loss"] = loss.value(margins if margins.shape[1] > 1 else margins[:, 0], y)
        if model.classes is None:
            error = model.predictions(margins) - y
            rows |= {"squared": error * error, "mae": np.abs(error)}
        else:
            rows["accuracy"] = model.class_numbers(margins) == y
        sums = {name: float(weight @ values) for name, values in rows.items()}
        mean = float(weight @ y) / total if total else 0.0
        ranking = Ranking.of(model, block, margins, y) if margins.shape[1] == 1 else None
        return MetricSums(n_rows, total, sums, mean, float(weight @ (y - mean) ** 2), ranking)


@dataclass(frozen=True, eq=False)
class CountRight:
    """Block function: the weight of the rows predicted right, of all, and of unknown labels."""

    model: Model

    def __call__(self, block: Block, place: Place) -> Array:
        block, place = present(block, place)
        model, y = self.model, block.target
        check_vectors(block, place, numeric_target=False)
        numbers = class_numbers(model.labels(y), np.array(model.classes))
        if model.reading_schema.classes is not None:
            numbers[y < 0] = -1
        is_right = model.class_numbers(model.margins(block, place)) == numbers
        weight = row_weights(block)
        return np.array([weight @ is_right, weight.sum(), weight @ (numbers < 0)])


def check_lift(model: Model) -> None:
    if model.coefficients.shape[1] > 1:
        raise InputError("a lift table puts rows in order, so it needs at most two classes")


def metric_names(traits: Traits) -> tuple[str, ...]:
    """What `MetricSums.metrics` can give for a named loss."""
    own = traits.metric[:1] if traits.metric else ()
    if traits.classify:
        return ("loss", *own, "accuracy", "auc", "gini", "lift")
    return ("loss", "rmse", "mae", "r2", *own, "gini", "lift")
