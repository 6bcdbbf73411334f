"""Which features belong to factors, which have a place in the pair tables, and which do not."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.data.features import Input
from lss_dask.data.formula.design import MOST_ZEROS
from lss_dask.data.names import Names
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, option
from lss_dask.matrix.forms import as_matrix
from lss_dask.matrix.mixed import Coded, MixedMatrix

MOST_COVARIATES = 1024  # beside factors that are not absorbed
MOST_FACTORS = 40  # a row costs a table entry for each pair of them
_FEW_LEVELS = 64


@dataclass(frozen=True)
class FactorColumn:
    """`size` features, `stride` apart from `start` on, of which a row has at most one.

    That one is 1, unless the column `has_values`, as slopes by id do. Columns with the same `ids`
    have their levels from the same columns of the table.
    """

    name: str
    start: int
    size: int
    stride: int = 1
    has_values: bool = False
    ids: frozenset[str] = frozenset()
    is_random: bool = False

    @property
    def features(self) -> slice:
        return slice(self.start, self.start + self.stride * (self.size - 1) + 1, self.stride)


@dataclass(frozen=True, eq=False)
class FactorLayout:
    """The factors among `width` features. The first `n_absorbed` of the `columns` are absorbed.

    The first column is eliminated from Newton's system. The levels of the other factors are
    numbered in one run. All other features are covariates, and are summed less their `centre`,
    which has a value for every feature.
    """

    columns: tuple[FactorColumn, ...]
    centre: Array
    n_absorbed: int = 0

    @staticmethod
    def absorbing(schema: Schema, names: Collection[str]) -> FactorLayout:
        """With the absorbed columns as the only factors."""
        found = _largest_first(c for c in _candidates(schema) if c.name in names)
        return FactorLayout(tuple(found), np.zeros(schema.n_features), len(found))._centred(schema)

    @staticmethod
    def for_fit(schema: Schema, absorb: Sequence[str], centred: bool) -> FactorLayout | None:
        """With every column that is cheaper as a factor than as covariates; None if none is."""
        found = _candidates(schema)
        if sum(column.size - 1 for column in found if column.has_values) <= MOST_ZEROS:
            found = [c for c in found if c.is_random or not c.has_values]  # blocks are not sparse
        if not absorb:
            found = _largest_first(_most_needed(found))
            layout = FactorLayout(tuple(found), np.zeros(schema.n_features))
            return None if not found else layout._centred(schema) if centred else layout
        layout = FactorLayout.absorbing(schema, _absorbed_names(schema, absorb))
        is_wide = len(layout.covariates) > MOST_ZEROS
        wide = (c for c in found if c.is_random or (is_wide and c.size > _FEW_LEVELS))
        more = _largest_first(_most_needed(c for c in wide if c not in layout.columns))
        return replace(layout, columns=(*layout.columns, *more))._centred(schema)

    @staticmethod
    def without_factors(schema: Schema, centred: bool) -> FactorLayout:
        """Every feature is a covariate, so the tables are a dense Hessian."""
        layout = FactorLayout((FactorColumn("", 0, 0),), np.zeros(schema.n_features))
        return layout._centred(schema) if centred else layout

    @property
    def width(self) -> int:
        return len(self.centre)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(column.size for column in self.columns)

    @property
    def features(self) -> list[slice]:
        """Each factor's place among the features."""
        return [column.features for column in self.columns]

    @property
    def spans(self) -> list[slice]:
        """The place of each factor but the first, among the levels of those factors."""
        ends = accumulate((column.size for column in self.columns[1:]), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def covariates(self) -> Array:
        return np.flatnonzero(~self.mask(self.columns))

    @property
    def dense(self) -> Array:
        """The positions of the intercept and the covariates, in a vector of width + 1."""
        return np.append(self.width, self.covariates)

    @property
    def n_others(self) -> int:
        return sum(column.size for column in self.columns[1:])

    def mask(self, columns: Iterable[FactorColumn]) -> Array:
        """Whether each feature belongs to one of the columns."""
        found = np.zeros(self.width, bool)
        for column in columns:
            found[column.features] = True
        return found

    def others_of(self, values: Array) -> Array:
        return np.concatenate([values[:0], *(values[span] for span in self.features[1:])])

    def assembled(self, eliminated: Array, others: Array, dense: Array) -> Array:
        """Values for every feature and then the intercept, from those of the three parts."""
        whole = np.zeros((self.width + 1, *eliminated.shape[1:]))
        whole[self.features[0]], whole[self.dense] = eliminated, dense
        for features, span in zip(self.features[1:], self.spans, strict=True):
            whole[features] = others[span]
        return whole

    def parts(self, X: Features) -> tuple[list[Array], list[Array | None], Array]:
        """Each factor's codes, -1 for none; its values, or None for ones; centred covariates."""
        coded = X.categories if isinstance(X, MixedMatrix) else ()
        own = {(column.start, column.size): column.codes for column in coded}
        found: list[tuple[Array, Array | None]]
        if not any(self.sizes):
            found, numbers = [(np.full(X.shape[0], -1), None)], as_matrix(X).dense()
        elif all((column.start, column.size) in own for column in self.columns):
            found = [(own[column.start, column.size], None) for column in self.columns]
            numbers = X.numbers if len(X.positions) == len(self.covariates) else self._dense(X)
        else:  # a store holds a column for each level, and slopes by id are sparse
            X = scipy.sparse.csr_array(X.plain() if coded else X)
            found = [_codes_and_values(X[:, column.features], column) for column in self.columns]
            numbers = X[:, self.covariates].toarray()
        codes = [np.require(column, np.int32, ["C", "W"]) for column, _ in found]
        centred = np.subtract(numbers, self.centre[self.covariates], dtype=float, order="F")
        return codes, [values for _, values in found], centred

    def _centred(self, schema: Schema) -> FactorLayout:
        """With the covariates centred on their fills, which are means or near them."""
        fills = [np.broadcast_to(column.fill or 0.0, column.width) for column in schema.inputs]
        return replace(self, centre=np.concatenate(fills) * ~self.mask(self.columns))

    def _dense(self, X: MixedMatrix) -> Array:
        """The covariates, with a column for each level of the categories that are no factors."""
        factors, covariates = {(c.start, c.size) for c in self.columns}, self.covariates
        others = tuple(
            Coded(column.codes, int(np.searchsorted(covariates, column.start)), column.size)
            for column in X.categories
            if (column.start, column.size) not in factors
        )
        positions = np.searchsorted(covariates, X.positions)
        return MixedMatrix(X.numbers, positions, others, len(covariates)).dense()


def _absorbed_names(schema: Schema, absorb: Sequence[str]) -> list[str]:
    inputs = {column.name: column for column in schema.inputs}
    names = [Names(list(inputs), "the data").require(name, option("absorb")) for name in absorb]
    for name in names:
        if inputs[name].kind != "category":
            raise InputError(f"{name!r} must be in {option('categorical')} to be absorbed")
        inputs[name].check_single("absorbed")
        if inputs[name].baseline is not None:
            raise InputError(
                f"{name!r} was encoded with {option('drop_first')}, and cannot be absorbed"
            )
    return names


def _largest_first(columns: Iterable[FactorColumn]) -> list[FactorColumn]:
    """Slopes come after all plain factors."""
    return sorted(columns, key=lambda column: (column.has_values, -column.size))


def _most_needed(columns: Iterable[FactorColumn]) -> list[FactorColumn]:
    """All the random ones, and the largest of the others."""
    ranked = sorted(columns, key=lambda column: (not column.is_random, -column.size))
    return [c for place, c in enumerate(ranked) if c.is_random or place < MOST_FACTORS]


def _candidates(schema: Schema) -> list[FactorColumn]:
    starts = accumulate((column.width for column in schema.inputs), initial=0)
    pairs = zip(schema.inputs, starts, strict=False)
    return [found for column, start in pairs for found in _factor_columns(schema, column, start)]


def _factor_columns(schema: Schema, column: Input, start: int) -> list[FactorColumn]:
    """One for a category, one for each slope of a product of categories and numbers, or none."""
    if column.is_set or not (column.width and (column.is_text or column.factors)):
        return []
    factors = schema.factors_of(column)
    if column.random is not None:
        size, ids, is_slope = factors[0].width, frozenset(factors[0].variable.sources), factors[1:]
        starts = range(start, start + column.width, size)
        return [FactorColumn(column.name, at, size, 1, bool(is_slope), ids, True) for at in starts]
    texts = [factor for factor in factors if factor.variable.is_text]
    ids = frozenset(source for factor in texts for source in factor.variable.sources)
    if column.is_text:
        return [FactorColumn(column.name, start, column.width, ids=ids)]
    size = prod(factor.width for factor in texts)
    count = column.width // size
    # The first factor of a product varies fastest.
    kinds = [factor.variable.is_text for factor in factors if factor.width > 1]
    if size <= _FEW_LEVELS or kinds not in (sorted(kinds), sorted(kinds, reverse=True)):
        return []
    step, stride = (size, 1) if kinds[0] else (1, count)
    return [
        FactorColumn(column.name, start + k * step, size, stride, True, ids) for k in range(count)
    ]


def _codes_and_values(levels: Features, column: FactorColumn) -> tuple[Array, Array | None]:
    levels.eliminate_zeros()
    counts = np.diff(levels.indptr)
    if counts.max(initial=0) > 1 or not (column.has_values or (levels.data == 1).all()):
        raise InputError(
            f"the features of the category {column.name!r} must be 0, or 1 in one of them"
        )
    codes, values = np.full(len(counts), -1, np.int32), np.zeros(len(counts))
    codes[counts > 0], values[counts > 0] = levels.indices, levels.data
    return codes, values if column.has_values else None
