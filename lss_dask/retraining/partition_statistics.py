"""What one read tells about a partition, for judging it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lss_dask.block import Array, Block, Place
from lss_dask.model.effects import rows_with
from lss_dask.model.model import Model
from lss_dask.objective.labels import class_numbers
from lss_dask.retraining.gate import LossSums, MeanEstimate, row_losses
from lss_dask.retraining.raw_columns import FEWEST_VALUES, RawColumns, describe
from lss_dask.sampling.holdout import feature_keys
from lss_dask.sketch.hashing import hash_rows

_SAMPLE_ROWS = 4096
_HUGE = 1e100  # stands for a loss that is not finite, which JSON cannot hold


@dataclass(frozen=True)
class PartitionStatistics:
    """What the data checks know of a partition, as plain values that a record stores.

    It has `rows` with a target, and `unlabelled` rows without one, or without any value that
    missing="drop" asks for, if it `drops_missing`. A filter has left out `filtered` rows.
    `content` is a hash of the rows, in any order; None where few of them differ. `loss` is that of
    a model, named by `measure`, on the rows whose levels it knows, and `held_loss` is the same on
    those held out. `agreement` is the rank correlation of its predictions with the targets, over
    `sampled` rows, of which the share `novel` have a new level. `moved` rows were on the other side
    of the holdout in the first release.

    `missing` has each column's share of missing values. For a raw column of numbers, `columns` has
    the share of values that differ from the commonest; then the mean logarithms of their size and
    of the distance between two, and the standard error of those. `moments` has the fields of each
    variable's `Moments`.
    """

    rows: int = 0
    unlabelled: int = 0
    content: str | None = None
    measure: str = ""
    loss: list[float] | None = None
    held_loss: list[float] | None = None
    agreement: float | None = None
    sampled: int = 0
    novel: float = 0.0
    moved: int = 0
    target: str = "y"
    only_target: str | None = None
    new_labels: list[str] = field(default_factory=list)
    missing: Mapping[str, float] = field(default_factory=dict)
    columns: Mapping[str, list[float]] = field(default_factory=dict)
    moments: Mapping[str, list[float]] = field(default_factory=dict)
    filtered: int = 0
    drops_missing: bool = False

    @property
    def forecast(self) -> MeanEstimate | None:
        return MeanEstimate(*self.loss) if self.loss else None


@dataclass(frozen=True, eq=False)
class PartitionSums:
    """Sums over some rows, and a uniform `sample` of them, which has the smallest `keys`.

    Its columns are the target, whether the row has a new level, and K margins.
    """

    content: int
    distinct: int
    loss: LossSums
    held_loss: LossSums
    moved: int
    targets: frozenset[Any]  # each block's lowest and highest
    new_labels: frozenset[Any]
    keys: Array
    sample: Array

    def __sizeof__(self) -> int:
        return self.sample.nbytes

    def __add__(self, other: PartitionSums) -> PartitionSums:
        keys = np.append(self.keys, other.keys)
        chosen = np.argsort(keys)[:_SAMPLE_ROWS]
        return PartitionSums(
            (self.content + other.content) % 2**64,
            max(self.distinct, other.distinct),
            self.loss + other.loss,
            self.held_loss + other.held_loss,
            self.moved + other.moved,
            self.targets | other.targets,
            self.new_labels | other.new_labels,
            keys[chosen],
            np.vstack([self.sample, other.sample])[chosen],
        )

    def statistics(
        self, model: Model, raw: RawColumns, counts: Mapping[str, Any]
    ) -> PartitionStatistics:
        """`counts` are those of the partition's source."""
        columns, target = raw.described(), model.schema.target or "y"
        y, is_novel, margins = np.split(self.sample, [1, 2], axis=1)
        columns[target] = describe(y[:, 0])[: 1 if model.classes else None]
        widths = {c.name: c.width for c in model.schema.inputs if c.kind == "vector"}
        n, missing = counts["rows"], counts.get("filled", {})
        return PartitionStatistics(
            rows=n,
            unlabelled=counts.get("dropped_rows", 0),
            filtered=counts.get("filtered_rows", 0),
            drops_missing=model.schema.missing == "drop",
            content=f"{self.content:016x}" if self.distinct >= FEWEST_VALUES else None,
            measure=model.options["loss"],
            loss=_plain(self.loss.estimate),
            held_loss=_plain(self.held_loss.estimate),
            agreement=_agreement(margins, y),
            sampled=len(y),
            novel=float(is_novel.mean()) if len(y) else 0.0,
            moved=self.moved,
            target=target,
            only_target=_text(*self.targets) if len(self.targets) == 1 else None,
            new_labels=sorted(map(_text, self.new_labels))[:10],
            missing={name: count / (n * widths.get(name, 1)) for name, count in missing.items()},
            columns=columns,
            moments={name: _finite(vars(own).values()) for name, own in raw.moments.items()},
        )


def sum_block(
    block: Block,
    place: Place,
    model: Model,
    novel: Array,
    content: Array,
    is_held: Array,
    moved: int,
) -> PartitionSums:
    """The sums of a block whose rows all have weight.

    `model` is in the rows' schema, and has no estimate for the levels that `novel` marks.
    `content` is a hash of each row's features.
    """
    assert block.y is not None and model.loss is not None
    y, classes = block.y.astype(float), model.schema.classes
    marks = (y + 0.0).view(np.uint64)
    if classes is not None:
        marks = feature_keys(list(map(str, classes)))[block.y.astype(np.intp)]
    hashes = hash_rows(0, 0, content + hash_rows(0, 1, marks))
    is_novel, is_strange = rows_with(block.X, novel), np.zeros(len(y), bool)
    labels = model.labels(block.y) if model.classes else y
    if model.classes:
        y = class_numbers(labels, np.array(model.classes)).astype(float)
        is_strange = y < 0
    is_known = ~(is_novel | is_strange)
    known = block if is_known.all() else block.take(np.flatnonzero(is_known))
    held = np.flatnonzero(is_held[is_known])
    total = int(hashes.sum())
    keys = place.rng(total).random(len(y))
    rows = np.argsort(keys)[:_SAMPLE_ROWS]
    rows = rows[~is_strange[rows]]
    few = block.take(rows)
    with np.errstate(all="ignore"):
        losses = row_losses(model.loss, model, known, place)
        sums = LossSums.of(losses, known), LossSums.of(losses[held], known.take(held))
    return PartitionSums(
        total,
        len(np.unique(hashes[rows])),
        *sums,
        moved,
        frozenset(labels[[y.argmin(), y.argmax()]].tolist() if len(y) else ()),
        frozenset(np.unique(labels[is_strange])[:10].tolist()),
        keys[rows],
        np.column_stack([y[rows], is_novel[rows], model.margins(few, place)]),
    )


def _agreement(margins: Array, y: Array) -> float | None:
    if len(y) < FEWEST_VALUES:
        return None
    if margins.shape[1] > 1:
        margins, y = margins - margins.mean(axis=1, keepdims=True), y == np.arange(margins.shape[1])
    first, second = (pd.DataFrame(v).rank().to_numpy() - (len(y) + 1) / 2 for v in (margins, y))
    size = math.sqrt(np.sum(first**2) * np.sum(second**2))
    return round(float(np.sum(first * second)) / size, 5) if size else None


def _plain(estimate: MeanEstimate | None) -> list[float] | None:
    return None if estimate is None else _finite(vars(estimate).values())


def _finite(values: Iterable[float]) -> list[float]:
    return [value if abs(value) < _HUGE else _HUGE for value in values]


def _text(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else repr(label)
