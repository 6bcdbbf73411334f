"""Whether a new model may replace the current one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.errors import InputError
from lss_dask.matrix.absent import present
from lss_dask.model.effects import rows_with
from lss_dask.model.metrics import metric_names
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import traits_of

_STANDARD_ERRORS = 2.0
_ROUNDING = 1e-12  # two perfect fits differ by any factor


@dataclass(frozen=True)
class MeanEstimate:
    """A weighted mean over rows. `rows` is their effective number, (sum w)^2 / sum w^2."""

    mean: float
    deviation: float
    rows: float

    @property
    def error(self) -> float:
        return self.deviation / math.sqrt(self.rows)

    @staticmethod
    def pooled(parts: Sequence[MeanEstimate]) -> MeanEstimate | None:
        """The mean over all parts, each weighted by its rows."""
        sums = [e.rows * np.array([1, 1, e.mean, e.deviation**2 + e.mean**2]) for e in parts]
        return LossSums(np.sum(sums, axis=0)).estimate if parts else None


@dataclass(frozen=True)
class Evidence:
    """Mean losses on held-out rows; None where there is nothing to compare.

    `difference` is the new model's loss less `current`, row by row. `recent` is the current
    model's loss on the files that it has not seen, and `usual` is what it scored when it was
    published.
    """

    current: MeanEstimate | None = None
    difference: MeanEstimate | None = None
    recent: MeanEstimate | None = None
    usual: MeanEstimate | None = None


@dataclass(frozen=True)
class Gate:
    """The [gate] table of a job file. docs/gate.md says what each limit does."""

    holdout: float = 0.1
    max_loss_increase: float = 0.01
    max_drift: float = 0.25
    min: Mapping[str, float] = field(default_factory=dict)
    max: Mapping[str, float] = field(default_factory=dict)
    on_bad_partition: str = "refuse"
    min_volume: float = 0.2
    max_missing: float = 0.25
    max_rescale: float = 1.5
    split_by_group: str | None = None

    def __post_init__(self) -> None:
        if not 0 < self.holdout <= 0.5:
            raise InputError(f"holdout must be above 0 and at most 0.5, not {self.holdout}")
        for name in ("max_loss_increase", "max_drift"):
            if not getattr(self, name) > -1:
                raise InputError(f"{name} must be above -1, not {getattr(self, name)}")
        if self.on_bad_partition not in ("refuse", "skip"):
            raise InputError(
                f"on_bad_partition must be refuse or skip, not {self.on_bad_partition!r}"
            )
        for name in ("min_volume", "max_missing"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {getattr(self, name)}")
        if not self.max_rescale > 1:
            raise InputError(f"max_rescale must be above 1, not {self.max_rescale}")

    def check_metrics(self, loss: str) -> None:
        known = ("n_rows", *metric_names(traits_of(loss)))
        for side, name, limit in self._limits():
            if name not in known:
                raise InputError(f"{side}.{name}: the {loss} loss has only {', '.join(known)}")
            if type(limit) not in (int, float) or math.isnan(limit):
                raise InputError(f"{side}.{name} must be a number")
        for name in self.min.keys() & self.max.keys():
            if self.min[name] > self.max[name]:
                raise InputError(f"min.{name} is above max.{name}, so no model could pass")

    def objections(self, metrics: Mapping[str, Any], evidence: Evidence) -> Iterator[str]:
        """Why the model with these held-out metrics may not be promoted. NaN never passes."""
        for side, name, limit in self._limits():
            value = metrics.get(name)
            if value is None:
                yield f"the held-out rows give no {name}, which gate.{side} asks for"
            elif not (value >= limit if side == "min" else value <= limit):
                yield f"the held-out {name} is {value:.6g}, and gate.{side}.{name} is {limit:g}"
        current, difference = evidence.current, evidence.difference
        if current and difference:
            # A wild model must not earn an allowance by its own spread.
            noise = min(difference.error, current.error)
            if _exceeds(difference.mean, self.max_loss_increase, current.mean, noise):
                yield (
                    f"the held-out loss is {current.mean + difference.mean:.6g} against the "
                    f"current model's {current.mean:.6g}, beyond "
                    f"max_loss_increase={self.max_loss_increase:g}"
                )

    def drifts(self, recent: MeanEstimate, usual: MeanEstimate) -> bool:
        """Whether a partition's loss is too far above the usual, whose spread alone counts."""
        noise = usual.deviation * math.sqrt(1 / recent.rows + 1 / usual.rows)
        noise *= 1.5  # three standard errors, since a false alarm lasts until a person answers it
        return _exceeds(recent.mean - usual.mean, self.max_drift, usual.mean, noise)

    def _limits(self) -> Iterator[tuple[str, str, float]]:
        for side, limits in (("min", self.min), ("max", self.max)):
            yield from ((side, name, limit) for name, limit in limits.items())


def _exceeds(rise: float, share: float, base: float, noise: float) -> bool:
    return share < math.inf and not rise <= share * base + _STANDARD_ERRORS * noise + _ROUNDING


@dataclass(frozen=True, eq=False)
class LossSums(Additive):
    """The four sums of w, w^2, w v and w v^2, for each row's weight w and some value v."""

    sums: Array

    @staticmethod
    def of(values: Array, block: Block) -> LossSums:
        weight = row_weights(block)
        sums = [weight.sum(), weight @ weight, weight @ values, weight @ values**2]
        return LossSums(np.array(sums, dtype=float))

    @property
    def estimate(self) -> MeanEstimate | None:
        weight, squares, first, second = map(float, self.sums)
        if not weight:
            return None
        mean = first / weight
        deviation = math.sqrt(max(second / weight - mean * mean, 0.0))
        return MeanEstimate(mean, deviation, weight**2 / squares)


@dataclass(frozen=True, eq=False)
class SumLosses:
    """Block function: `loss` at the predictions of `model`, less that at those of `baseline`.

    Rows with a level that is `skipped` do not count.
    """

    loss: Loss
    model: Model
    skipped: Array
    baseline: Model | None = None

    def __call__(self, block: Block, place: Place) -> LossSums:
        weight = row_weights(block) * ~rows_with(block.X, self.skipped)
        block, place = present(Block(block.X, block.y, weight, block.offset), place)
        with np.errstate(all="ignore"):
            values = row_losses(self.loss, self.model, block, place)
            if self.baseline:
                values = values - row_losses(self.loss, self.baseline, block, place)
            return LossSums.of(values, block)


def row_losses(loss: Loss, model: Model, block: Block, place: Place) -> Array:
    margins, y = model.margins(block, place), model.targets(block, place)
    return loss.value(margins if margins.shape[1] > 1 else margins[:, 0], y)
