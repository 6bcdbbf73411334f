"""Exact rows kept in one pass, by sensitivity bounds that hold for every x."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import as_matrix
from lss_dask.objective.labels import class_numbers, count_labels, merge_label_weights
from lss_dask.sketch.gram import Gram, complete
from lss_dask.sketch.priority import take_marked, threshold_for
from lss_dask.tags import tagged


@tagged("reservoir")
@dataclass(frozen=True, eq=False)
class Reservoir:
    """At most `limit` rows, each kept with probability min(1, threshold * score).

    A score adds the row's share of the leverage of [a, 1, b], its share of the weight, the
    geometric mean of the two (which suits absolute and Huber loss), and its share of its class.
    Each term can only fall as rows are added, and so can the threshold. A merge therefore scores
    the survivors afresh and keeps those with uniform < threshold * score, as one draw from all
    the rows would have. The paper's heavy rows are those of probability 1.
    """

    rows: Block
    uniforms: Array
    scores: Array
    threshold: float
    limit: int
    gram: Gram
    label_weights: dict[Any, float] | None  # None where the target is a number

    @classmethod
    def of(
        cls, block: Block, place: Place, uniforms: Array, limit: int, classify: bool = False
    ) -> Reservoir:
        """One block's reservoir. Cost n d^2."""
        rows = complete(block)
        labels: dict[Any, float] | None = None
        if classify:
            kept, among = present(Block(np.empty((len(rows), 0)), rows.y, rows.weight), place)
            labels = count_labels(kept.target, kept.weight, among)[0] if len(kept) else {}
        gram = Gram.of(rows.X, _target(rows, classify), row_weights(rows))
        return _select([rows], uniforms, np.inf, limit, gram, labels)

    def __len__(self) -> int:
        return len(self.rows)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __add__(self, other: Reservoir) -> Reservoir:
        labels = None
        if self.label_weights is not None and other.label_weights is not None:
            labels = merge_label_weights(self.label_weights, other.label_weights)
        return _select(
            [self.rows, other.rows],
            np.append(self.uniforms, other.uniforms),
            min(self.threshold, other.threshold),
            min(self.limit, other.limit),
            self.gram + other.gram,
            labels,
        )

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + 2 * self.scores.nbytes + self.gram.moments.nbytes

    @property
    def probabilities(self) -> Array:
        return np.minimum(self.threshold * self.scores, 1.0)

    def weighted(self) -> Block:
        """The rows with weights divided by their probabilities, so that sums are unbiased."""
        return replace(self.rows, weight=self.rows.weight / self.probabilities)

    def thinned(self, limit: int) -> Reservoir:
        """The reservoir that a lower limit would have given."""
        return _select(
            [self.rows], self.uniforms, self.threshold, limit, self.gram, self.label_weights
        )

    def with_columns(self, positions: Array, n_features: int) -> Reservoir:
        rows = replace(self.rows, X=as_matrix(self.rows.X).moved(positions, n_features))
        return replace(self, rows=rows, gram=self.gram.with_columns(positions, n_features))


def _select(
    pieces: list[Block],
    uniforms: Array,
    threshold: float,
    limit: int,
    gram: Gram,
    labels: dict[Any, float] | None,
) -> Reservoir:
    scores = np.concatenate([_scores(piece, gram, labels) for piece in pieces])
    keys = np.divide(uniforms, scores, np.full(len(scores), np.inf), where=scores > 0)
    threshold = min(threshold, threshold_for(keys, limit))
    kept = keys < threshold
    rows = take_marked(pieces, kept)
    stacked = Block.stack([piece for piece in rows if len(piece)] or rows[:1])
    return Reservoir(stacked, uniforms[kept], scores[kept], threshold, limit, gram, labels)


def _scores(rows: Block, gram: Gram, labels: dict[Any, float] | None) -> Array:
    if not (len(rows) and gram.weight):
        return np.zeros(len(rows))
    weight = row_weights(rows)
    leverage = gram.leverage(rows.X, _target(rows, labels is not None), weight)
    leverage /= len(gram.diagonal)
    share = weight / gram.weight
    scores = leverage + 2.0 * np.sqrt(leverage * share) + 0.5 * share
    if labels:
        totals = np.maximum(list(labels.values()), np.finfo(float).tiny)
        scores += weight / totals[class_numbers(rows.target, np.array(list(labels), dtype=object))]
    return scores


def _target(rows: Block, classify: bool) -> Array:
    """The last column of [a, 1, b]. Labels are not numbers, so for them it is 0."""
    return np.zeros(len(rows)) if classify else rows.target - rows.offset
