"""The `Matrix` of a table: dense numbers, beside categories that stay as integer codes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.matrix.compiling import compiled
from lss_dask.matrix.dense import DenseMatrix
from lss_dask.matrix.kernels import frozen
from lss_dask.tags import tagged

_WIDEST_ALWAYS_DENSE = 30


def code_type(n_levels: int) -> type:
    """The integer type of a category's codes. There are only two, as each is compiled apart."""
    return np.int16 if n_levels < 2**15 else np.int32


@tagged("coded-column")
@dataclass(frozen=True, eq=False)
class Coded:
    """A category in columns `start` to `start + size`. Row i has level `codes[i]`, or -1."""

    codes: Array
    start: int
    size: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def sums(self, values: Array) -> Array:
        """Each level's sum of the rows of `values`: shape (n, k) gives (size, k)."""
        total = np.zeros((self.size, values.shape[1]))
        _add_by_level(frozen(self.codes), frozen(values, float), total)
        return total

    def moved(self, places: Array) -> Coded:
        own = places[self.span]
        start = int(own[own >= 0].min()) if (own >= 0).any() else 0
        table = np.append(np.where(own >= 0, own - start, -1), -1)
        size = int(table.max()) + 1
        return Coded(table.astype(code_type(size))[self.codes], start, size)


@tagged("mixed-matrix")
@dataclass(frozen=True, eq=False)
class MixedMatrix:
    """`width` columns: those at `positions` are `numbers`, of shape (n, p); the others are coded.

    A category costs one small integer a row, however many levels it has.
    """

    numbers: Array
    positions: Array
    categories: tuple[Coded, ...]
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.numbers), self.width

    @property
    def dtype(self) -> np.dtype:
        return self.numbers.dtype

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes + sum(column.codes.nbytes for column in self.categories)

    @property
    def stored(self) -> MixedMatrix:
        return self

    def __getitem__(self, rows: Array | slice) -> MixedMatrix:
        categories = tuple(Coded(c.codes[rows], c.start, c.size) for c in self.categories)
        return MixedMatrix(self.numbers[rows], self.positions, categories, self.width)

    def astype(self, dtype: Any, copy: bool = True) -> MixedMatrix:
        return replace(self, numbers=self.numbers.astype(dtype, copy=copy))

    def stacked(self, others: Sequence[Features]) -> MixedMatrix | None:
        """These rows and then the others', or None if they are laid out differently."""
        parts = [self, *others]
        if not all(map(self._is_like, others)):
            return None
        categories = []
        for same in zip(*(part.categories for part in parts), strict=True):
            start = min(column.start for column in same)
            size = max(column.start + column.size for column in same) - start
            codes = [column.codes.astype(code_type(size), copy=False) for column in same]
            for index, column in enumerate(same):
                if column.start > start:
                    codes[index] = codes[index] + (codes[index] >= 0) * (column.start - start)
            categories.append(Coded(np.concatenate(codes, dtype=code_type(size)), start, size))
        numbers = np.concatenate([part.numbers for part in parts])
        return MixedMatrix(numbers, self.positions, tuple(categories), self.width)

    def matvec(self, vectors: Array) -> Array:
        table = frozen(vectors.reshape(self.width, -1), float)
        product = self.numbers @ table[self.positions]
        for column in self.categories:
            _add_effects(frozen(column.codes), table[column.span], product)
        return product.reshape(len(product), *vectors.shape[1:])

    def transpose_matvec(self, values: Array) -> Array:
        table = frozen(values[:, None] if values.ndim == 1 else values, float)
        total = np.zeros((self.width, table.shape[1]))
        total[self.positions] = self.numbers.T @ table
        for column in self.categories:
            _add_by_level(frozen(column.codes), table, total[column.span])
        return total.reshape(self.width, *values.shape[1:])

    def sandwich(self, weight: Array) -> Array:
        """Cost n (p + categories)^2."""
        weight, plain = frozen(weight, float), np.append(self.positions, self.width)
        weighted = np.empty((len(weight), len(plain)))
        np.multiply(self.numbers, weight[:, None], out=weighted[:, :-1])
        weighted[:, -1] = weight
        half = np.zeros((self.width + 1, self.width + 1))
        half[np.ix_(plain, plain)] = 0.5 * self._dense_part.sandwich(weight)
        for column in self.categories:
            sums, levels = column.sums(weighted), np.arange(column.start, column.span.stop)
            half[column.span, plain] += sums
            half[levels, levels] += 0.5 * sums[:, -1]
        for first, second in combinations(self.categories, 2):
            pairs = np.zeros((first.size, second.size))
            _add_by_pair(frozen(first.codes), frozen(second.codes), weight, pairs)
            half[first.span, second.span] += pairs
        return half + half.T

    def squared(self) -> MixedMatrix:
        return replace(self, numbers=self._dense_part.squared().stored)

    def moments(self, weight: Array) -> tuple[Array, Array, Array]:
        mean, spread = np.zeros((2, self.width))
        mean[self.positions], spread[self.positions], mass = self._dense_part.moments(weight)
        rarity, total = np.zeros((len(weight), 1)), max(float(weight.sum()), 1e-300)
        for column in self.categories:
            held = column.sums(weight[:, None])
            _add_effects(frozen(column.codes), frozen(1.0 / np.maximum(held, 1e-300)), rarity)
            share = held[:, 0] / total
            mean[column.span] += share
            # A level that every row has must come out constant, whatever the sums' rounding.
            spread[column.span] += held[:, 0] * (1 - share) * (share < 1 - 1e-12)
        return mean, spread, mass + weight * rarity[:, 0]

    def centred(self, centre: Array, overwrite: bool = False) -> tuple[MixedMatrix, Array]:
        shift = np.zeros(self.width)
        numbers, shift[self.positions] = self._dense_part.centred(centre[self.positions], overwrite)
        return replace(self, numbers=numbers.stored), shift

    def filled(self) -> Array:
        counts = np.zeros(self.width, int)
        counts[self.positions] = len(self.numbers)
        for column in self.categories:
            counts[column.span] += np.bincount(column.codes + 1, minlength=column.size + 1)[1:]
        return counts

    def constant_columns(self) -> Array:
        constant = np.isin(self.filled(), (0, len(self.numbers)))
        constant[self.positions] = self._dense_part.constant_columns()
        return constant

    def moved(self, places: Array, width: int) -> MixedMatrix:
        kept = places[self.positions] >= 0
        numbers = self.numbers if kept.all() else self.numbers[:, kept]
        categories = tuple(column.moved(places) for column in self.categories)
        return MixedMatrix(numbers, places[self.positions[kept]], categories, width)

    def first_non_finite(self) -> tuple[int, int, float] | None:
        found = self._dense_part.first_non_finite()
        return found and (found[0], int(self.positions[found[1]]), found[2])

    def plain(self) -> Features:
        """Sparse if there are over 30 columns, and at most a third of a row's can be filled."""
        n, slots = len(self.numbers), len(self.positions) + len(self.categories)
        if self.width <= max(_WIDEST_ALWAYS_DENSE, 3 * slots):
            return self.dense()
        data = np.column_stack([self.numbers, *(c.codes >= 0 for c in self.categories)])
        index = np.int32 if n * slots < 2**31 else np.int64
        indices = np.empty((n, slots), index)
        indices[:, : len(self.positions)] = self.positions
        for slot, column in enumerate(self.categories, len(self.positions)):
            indices[:, slot] = np.maximum(column.codes.astype(index) + column.start, 0)
        parts = data.ravel(), indices.ravel(), np.arange(n + 1, dtype=index) * slots
        X = scipy.sparse.csr_array(parts, shape=self.shape)
        X.eliminate_zeros()
        X.sort_indices()
        return X

    def dense(self) -> Array:
        X = np.zeros(self.shape, self.dtype)
        X[:, self.positions] = self.numbers
        for column in self.categories:
            rows = np.flatnonzero(column.codes >= 0)
            X[rows, column.start + column.codes[rows].astype(np.intp)] = 1
        return X

    @property
    def _dense_part(self) -> DenseMatrix:
        return DenseMatrix(self.numbers)

    def _is_like(self, other: Features) -> bool:
        return (
            isinstance(other, MixedMatrix)
            and len(other.categories) == len(self.categories)
            and np.array_equal(other.positions, self.positions)
        )


# The loops index by unsigned numbers, which spares a check for negative ones.


def _add_few_effects(codes: Array, effects: Array, product: Array) -> None:
    product[codes >= 0] += effects[codes[codes >= 0]]


def _add_few_by_level(codes: Array, values: Array, total: Array) -> None:
    np.add.at(total, codes[codes >= 0], values[codes >= 0])


def _add_few_by_pair(first: Array, second: Array, weight: Array, total: Array) -> None:
    has_both = (first >= 0) & (second >= 0)
    np.add.at(total, (first[has_both], second[has_both]), weight[has_both])


@compiled.unless_small(_add_few_effects)
def _add_effects(codes: Array, effects: Array, product: Array) -> None:
    if product.shape[1] == 1:
        for i in range(len(codes)):
            if codes[i] >= 0:
                product[i, 0] += effects[np.uintp(codes[i]), 0]
        return
    for i in range(len(codes)):
        level = codes[i]
        if level >= 0:
            for k in range(product.shape[1]):
                product[i, k] += effects[np.uintp(level), k]


@compiled.unless_small(_add_few_by_level)
def _add_by_level(codes: Array, values: Array, total: Array) -> None:
    if values.shape[1] == 1:
        for i in range(len(codes)):
            if codes[i] >= 0:
                total[np.uintp(codes[i]), 0] += values[i, 0]
        return
    for i in range(len(codes)):
        level = codes[i]
        if level >= 0:
            for k in range(values.shape[1]):
                total[np.uintp(level), k] += values[i, k]


@compiled.unless_small(_add_few_by_pair)
def _add_by_pair(first: Array, second: Array, weight: Array, total: Array) -> None:
    for i in range(len(weight)):
        if first[i] >= 0 and second[i] >= 0:
            total[np.uintp(first[i]), np.uintp(second[i])] += weight[i]
