"""Class labels: finding them, and turning them into class numbers and weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lss_dask.block import Array, Block, Place
from lss_dask.errors import InputError
from lss_dask.tags import tagged

MAX_CLASSES = 10_000
_SURELY_CLASSES, _ROWS_PER_CLASS = 100, 20


def count_labels(y: Array, weight: Array | None, place: Place) -> tuple[dict[Any, float], Array]:
    """Each label's total weight, and for each row 1 / (rows with its label)."""
    if y.dtype.kind in "fiub":
        low, high = y.min(), y.max()
        is_high = y == high
        if (is_high | (y == low)).all():  # two classes need no hashing
            codes, labels = is_high.astype(np.intp), np.array([low, high])
        else:
            codes, labels = pd.factorize(y)
        if y.dtype.kind == "f" and (labels != np.round(labels)).any():
            raise InputError(
                "Unknown label type: the target is continuous, and a classifier needs classes"
            )
    else:
        codes, labels = pd.factorize(y)
        if codes.min() < 0:
            raise InputError(f"the target y is missing in {place.describe(int(codes.argmin()))}")
    counts = np.bincount(codes, minlength=len(labels))
    totals = counts if weight is None else np.bincount(codes, weight, len(labels))
    found = {
        label: float(t) for label, t, c in zip(labels.tolist(), totals, counts, strict=True) if c
    }
    return merge_label_weights(found, {}), (1.0 / np.maximum(counts, 1))[codes]


def label_totals(y: Array, weight: Array | None, place: Place) -> dict[Any, float]:
    """The totals of `count_labels`. Unweighted zeros and ones, the usual case, are just counted."""
    if weight is None and y.dtype.kind in "fiub":
        counts = {y.dtype.type(label).item(): np.count_nonzero(y == label) for label in (0, 1)}
        if sum(counts.values()) == len(y):
            return {label: float(count) for label, count in counts.items() if count}
    return count_labels(y, weight, place)[0]


def merge_label_weights(first: dict[Any, float], second: dict[Any, float]) -> dict[Any, float]:
    merged = {label: first.get(label, 0.0) + second.get(label, 0.0) for label in first | second}
    if len(merged) > MAX_CLASSES:
        raise InputError(f"the target has over {MAX_CLASSES:,} classes: is it a class label?")
    return merged


def check_class_count(labels: Sequence[Any], weights: Array, n_rows: int) -> None:
    """Refuse measurements that were passed as labels: many numbers, with few rows each.

    Classes that are numbered in order, or equally frequent, are meant as classes.
    """
    n_classes = len(labels)
    if n_classes <= max(_SURELY_CLASSES, n_rows / _ROWS_PER_CLASS):
        return
    if not all(isinstance(label, int | float) for label in labels):
        return
    is_numbered = min(labels) in (0, 1) and max(labels) <= 1.05 * n_classes
    if 2 * n_classes > n_rows or not (is_numbered or weights.min() == weights.max()):
        raise InputError(
            f"the target looks continuous: it has {n_classes:,} classes in {n_rows:,} rows. "
            "Use a regression loss, or give the labels as text if they are classes"
        )


def class_numbers(y: Array, classes: Array) -> Array:
    """The position of each label among the sorted `classes`, or -1."""
    if y.dtype.kind in "fiub" and classes.dtype.kind in "fiub":
        numbers = np.minimum(np.searchsorted(classes, y), len(classes) - 1)
        return np.where(classes[numbers] == y, numbers, -1)
    return pd.Index(classes, dtype=object).get_indexer(pd.Index(y, dtype=object))


@tagged("label-encoding")
@dataclass(frozen=True, eq=False)
class EncodeLabels:
    """Block transform: labels become class numbers, and class weights join the row weights."""

    classes: Array
    class_weights: Array | None = None

    def __call__(self, block: Block, place: Place | None = None) -> Block:
        if len(self.classes) == 2 and block.target.dtype.kind in "fiub":
            numbers = block.target == self.classes[1]
        else:
            numbers = class_numbers(block.target, self.classes)
        weight = block.weight
        if self.class_weights is not None:
            weight = self.class_weights[numbers.astype(np.intp)] * (1 if weight is None else weight)
        return replace(block, y=numbers.astype(float), weight=weight)
