"""Which features are levels, with a place in the pair tables, and which are plain numbers."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError
from lss_dask.matrix.mixed import Coded, MixedMatrix

MOST_NUMBERS, MOST_CATEGORIES = 256, 40  # for which tables are chosen without being asked for


@dataclass(frozen=True, eq=False)
class FactorLayout:
    """`columns` are the categories' (first feature, levels), with the most levels first.

    The first is the "lead", which is eliminated. The levels of the others, the "rest", are numbered
    in one run. All other features are `numbers`, and are summed less their `centre`.
    """

    names: tuple[str, ...]
    columns: tuple[tuple[int, int], ...]
    numbers: Array
    centre: Array
    width: int

    @staticmethod
    def of(schema: Schema, names: Collection[str], centred: bool = True) -> FactorLayout:
        starts = accumulate((column.width for column in schema.inputs), initial=0)
        columns, centre = {}, []
        numbers: list[int] = []
        for column, start in zip(schema.inputs, starts, strict=False):
            if column.name in names:
                columns[column.name] = start, column.width
            else:
                numbers += range(start, start + column.width)
                centre += np.broadcast_to((centred and column.fill) or 0.0, column.width).tolist()
        order = tuple(sorted(columns, key=lambda name: -columns[name][1]))
        spans = tuple(columns[name] for name in order)
        return FactorLayout(
            order, spans, np.array(numbers, int), np.array(centre), schema.n_features
        )

    @property
    def features(self) -> list[slice]:
        """Each column's place among the features."""
        return [slice(start, start + size) for start, size in self.columns]

    @property
    def spans(self) -> list[slice]:
        """Each later column's place among the rest."""
        ends = accumulate((size for _, size in self.columns[1:]), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def n_lead(self) -> int:
        return self.columns[0][1]

    @property
    def n_rest(self) -> int:
        return sum(size for _, size in self.columns[1:])

    def rest_of(self, values: Array) -> Array:
        return np.concatenate([values[:0], *(values[span] for span in self.features[1:])])

    def assembled(self, lead: Array, rest: Array, dense: Array) -> Array:
        """Coefficients, with the intercept last. `dense` has the centred intercept first."""
        whole = np.zeros((self.width + 1, *lead.shape[1:]))
        whole[self.features[0]], whole[self.numbers] = lead, dense[1:]
        for features, span in zip(self.features[1:], self.spans, strict=True):
            whole[features] = rest[span]
        whole[-1] = dense[0] - self.centre @ dense[1:]
        return whole

    def parts(self, X: Features) -> tuple[list[Array], Array]:
        """Each column's codes, and the centred numbers."""
        coded = X.categories if isinstance(X, MixedMatrix) else ()
        own = {(column.start, column.size): column.codes for column in coded}
        if all(column in own for column in self.columns):
            codes = [own[column] for column in self.columns]
            numbers = X.numbers if len(X.positions) == len(self.numbers) else self._numbers(X)
        else:  # a store holds a column for each level
            X = scipy.sparse.csr_array(X.plain() if coded else X)
            codes = list(map(_codes, (X[:, span] for span in self.features), self.names))
            numbers = X[:, self.numbers].toarray()
        codes = [np.require(column, np.int32, ["C", "W"]) for column in codes]
        return codes, np.subtract(numbers, self.centre, dtype=float, order="F")

    def _numbers(self, X: MixedMatrix) -> Array:
        """With a column for each level of the categories that the tables do not hold."""
        others = tuple(
            Coded(column.codes, int(np.searchsorted(self.numbers, column.start)), column.size)
            for column in X.categories
            if (column.start, column.size) not in self.columns
        )
        positions = np.searchsorted(self.numbers, X.positions)
        return MixedMatrix(X.numbers, positions, others, len(self.numbers)).dense()


def _codes(levels: Features, name: str) -> Array:
    levels.eliminate_zeros()
    counts = np.diff(levels.indptr)
    if counts.max(initial=0) > 1 or (levels.data != 1).any():
        raise InputError(f"the features of the category {name!r} must be 0, or 1 in one of them")
    codes = np.full(len(counts), -1, np.int32)
    codes[counts > 0] = levels.indices
    return codes
