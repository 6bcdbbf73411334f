"""From a block of a formula's variables to the block of its features."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import ceil, prod

import numpy as np
import pyarrow.compute as pc
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.data.columns.sets import ranges
from lss_dask.data.formula.basis import Basis
from lss_dask.data.schema import Schema
from lss_dask.matrix.mixed import Coded, MixedMatrix, code_type
from lss_dask.matrix.parts import spread

MOST_ZEROS = 256  # in a row's products of levels and numbers; past it, a block is sparse


@dataclass(frozen=True)
class _Codes:
    """The `slot`-th category, without its level `omitted`. Each level is `stride` features on."""

    slot: int
    size: int
    omitted: int
    stride: int

    def offsets(self, X: MixedMatrix, none: int) -> Array:
        table = np.arange(self.size + 1)
        if self.omitted >= 0:
            table[self.omitted :] -= 1
        table *= self.stride
        table[[self.omitted, -1]] = none
        return table[X.categories[self.slot].codes]


@dataclass(frozen=True)
class _Numbers:
    """`size` of the numbers from the `slot`-th on, or a basis of that one."""

    slot: int
    size: int
    basis: Basis | None
    stride: int

    def values(self, X: MixedMatrix) -> Array:
        if self.basis is not None:
            return self.basis(X.numbers[:, self.slot])
        return X.numbers[:, self.slot : self.slot + self.size]


@dataclass(frozen=True)
class _Set:
    """The `slot`-th set, of which a row has `size` levels on average."""

    slot: int
    size: float
    stride: int


@dataclass(frozen=True)
class _Product:
    start: int
    width: int
    categories: tuple[_Codes, ...]
    numbers: tuple[_Numbers, ...]
    sets: tuple[_Set, ...] = ()

    @property
    def n_filled(self) -> int:
        sizes = [factor.size for factor in self.numbers] + [factor.size for factor in self.sets]
        return ceil(prod(sizes)) if self.width else 0

    def codes(self, X: MixedMatrix) -> Array:
        """Each row's first feature, or -1 for none."""
        total = np.zeros(len(X.numbers), np.int64)
        for factor in self.categories:
            total += factor.offsets(X, -self.width - 1)
        return np.clip(total, -1, self.width - 1)  # a factor of one level leaves no feature

    def values(self, X: MixedMatrix) -> tuple[Array, Array]:
        """The numbers' products, (n, n_filled), and each one's distance from the first feature."""
        values, steps = np.ones((len(X.numbers), 1)), np.zeros(1, np.int64)
        for place, factor in enumerate(self.numbers):
            own = factor.values(X)
            pairs = own.T[:, None] * values.T if place else own.T
            values = pairs.reshape(len(steps) * factor.size, len(own)).T
            steps = (factor.stride * np.arange(factor.size)[:, None] + steps).ravel()
        return values, steps

    def sparse(self, X: MixedMatrix, sets: Sequence[Features]) -> Features:
        """Its features as a CSR array, which may hold zeros and need not be sorted."""
        if len(self.sets) == 1 and not (self.categories or self.numbers):
            return sets[self.sets[0].slot]
        (values, steps), codes, n = self.values(X), self.codes(X)[:, None], len(X.numbers)
        data, indices = np.where(codes >= 0, values, 0), np.maximum(codes, 0) + steps
        data, indices, ends = data.ravel(), indices.ravel(), np.arange(n + 1) * len(steps)
        for factor in self.sets:  # each entry is repeated for each level that its row has
            own, rows = sets[factor.slot], np.repeat(np.arange(n), np.diff(ends))
            counts = np.diff(own.indptr)[rows]
            taken = ranges(own.indptr[rows], counts)
            data = np.repeat(data, counts) * own.data[taken]
            indices = np.repeat(indices, counts) + own.indices[taken].astype(int) * factor.stride
            ends = np.append(0, np.cumsum(counts))[ends]
        index = np.int32 if len(data) < 2**31 else np.int64
        parts = data, indices.astype(index), ends.astype(index)
        return scipy.sparse.csr_array(parts, shape=(n, self.width))

    def write(self, X: MixedMatrix, out: Array) -> None:
        if not self.categories and len(self.numbers) == 1 and (basis := self.numbers[0].basis):
            basis(X.numbers[:, self.numbers[0].slot], out)
            return
        values, steps = self.values(X)
        if not self.categories:
            out[:] = values
            return
        codes = self.codes(X)
        rows = np.flatnonzero(codes >= 0)
        out[:] = 0
        for step, column in zip(steps, values.T, strict=True):
            out[rows, codes[rows] + step] = column[rows]


@dataclass(frozen=True)
class FormulaDesign:
    """Builds a formula's features from its variables. It has no levels, so it is cheap to send."""

    products: tuple[_Product, ...]
    width: int
    is_sparse: bool

    @staticmethod
    def of(schema: Schema, set_sizes: Mapping[str, float] | None = None) -> FormulaDesign:
        """`set_sizes` has the mean number of levels in a row of each set, where it is known."""
        slots, used = {}, Counter[tuple[bool, bool]]()
        for variable in schema.plain.inputs:
            slots[variable.name] = used[kind := (variable.is_text, variable.is_set)]
            used[kind] += 1 if variable.is_text else variable.width
        products = []
        for column, span in schema.spans:
            categories, numbers, sets, stride = [], [], [], 1
            for factor in schema.factors_of(column):
                variable, slot = factor.variable, slots[factor.variable.name]
                if variable.is_set:
                    sets.append(_Set(slot, (set_sizes or {}).get(variable.name, 1), stride))
                elif not variable.is_text:
                    numbers.append(_Numbers(slot, factor.width, factor.basis, stride))
                elif factor.baseline is None:
                    categories.append(_Codes(slot, variable.width, -1, stride))
                else:
                    omitted = pc.index(variable.levels, factor.baseline).as_py()
                    categories.append(_Codes(slot, variable.width, omitted, stride))
                stride *= factor.width
            factors = tuple(categories), tuple(numbers), tuple(sets)
            products.append(_Product(span.start, column.width, *factors))
        n_zeros = sum(p.width - p.n_filled for p in products if p.numbers)
        return FormulaDesign(
            tuple(products), schema.n_features, n_zeros > MOST_ZEROS or schema.has_sets
        )

    @property
    def row_values(self) -> int:
        return sum(
            p.width if p.numbers and not self.is_sparse else p.n_filled for p in self.products
        )

    @property
    def row_bytes(self) -> int:
        if self.is_sparse:
            return 12 * self.row_values
        return sum(8 * p.width if p.numbers else 4 for p in self.products)

    def __call__(self, X: Features, sets: Sequence[Features] = ()) -> Features:
        """`X` has the variables that are no sets, and `sets` a CSR array for each of those."""
        if not isinstance(X, MixedMatrix):
            X = MixedMatrix(X, np.arange(X.shape[1]), (), X.shape[1])
        with np.errstate(all="ignore"):  # a row of weight 0 may hold anything
            return self._sparse(X, sets) if self.is_sparse else self._mixed(X)

    def _mixed(self, X: MixedMatrix) -> Features:
        dense = [product for product in self.products if product.numbers and product.width]
        places = [product.start + j for product in dense for j in range(product.width)]
        numbers = np.empty((len(X.numbers), len(places)), order="F")
        slots = list(accumulate((product.width for product in dense), initial=0))
        spread(lambda k: dense[k].write(X, numbers[:, slots[k] : slots[k + 1]]), range(len(dense)))
        coded = tuple(
            Coded(product.codes(X).astype(code_type(product.width)), product.start, product.width)
            for product in self.products
            if not product.numbers
        )
        return MixedMatrix(numbers, np.array(places, int), coded, self.width) if coded else numbers

    def _sparse(self, X: MixedMatrix, sets: Sequence[Features]) -> Features:
        parts = [product.sparse(X, sets) for product in self.products if product.width]
        matrix = scipy.sparse.csr_array(scipy.sparse.hstack(parts, format="csr"))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix
