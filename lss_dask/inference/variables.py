"""A model's variables, read beside its features; and a term's features at other values of them.

The values of a number are an array of shape (n,). Those of any other variable are a CSR array with
a column for each of its levels or elements.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.data.columns.sets import ranges
from lss_dask.data.features import Factor, Input
from lss_dask.data.formula.expression import Expression
from lss_dask.data.schema import Schema
from lss_dask.matrix.forms import take_columns


def is_number(variable: Input) -> bool:
    return variable.kind in ("number", "boolean")


def label_of(variable: Input) -> str:
    """Its name as a user knows it: the column's, unless it is computed or combined."""
    return variable.name if variable.expression or variable.sources[1:] else variable.sources[0]


def auxiliary(name: str, expression: Expression) -> Input:
    """A computed number that is no part of the model, and is NaN where a value is missing."""
    return Input(name, fill=math.nan, parts=expression.columns, expression=expression)


def with_variables(schema: Schema, variables: Iterable[Input]) -> tuple[Schema, dict[str, int]]:
    """The schema to read rows with, and by name the input in it that holds each variable.

    Without a formula the variables are the inputs. With one, they come after the model's own.
    """
    inputs = list(schema.named().inputs)
    held = {
        schema.factors_of(column)[0].name: place
        for place, column in enumerate(inputs)
        if column.factors is None and schema.factors_of(column)[0].variable == column
    }
    if schema.formula is None:
        return schema, held
    known = {variable.name: variable for variable in schema.formula.variables}
    for variable in variables:
        if variable.name not in held:
            name, held[variable.name] = f"{variable.name} (values)", len(inputs)
            inputs.append(Input.product(name, name, [Factor(name, variable)]))
            known.setdefault(variable.name, variable)
    formula = replace(schema.formula, variables=tuple(known.values()))
    return replace(schema, inputs=tuple(inputs), formula=formula), held


@dataclass(frozen=True)
class VariableReader:
    """Takes variables out of blocks. Each has its first column, and a width unless a number."""

    spans: Mapping[str, tuple[int, int | None]]

    @staticmethod
    def of(opened: Schema, held: Mapping[str, int]) -> VariableReader:
        spans = opened.named().spans
        found = ((name, *spans[place]) for name, place in held.items())
        return VariableReader(
            {n: (s.start, None if is_number(c) else c.width) for n, c, s in found}
        )

    def __call__(self, X: Features, name: str) -> Features:
        start, width = self.spans[name]
        if width is None and isinstance(X, np.ndarray):
            return X[:, start].astype(float)
        own = take_columns(X, np.arange(start, start + (1 if width is None else width)))
        if width is None:
            return own.dense()[:, 0].astype(float)
        return scipy.sparse.csr_array(own.plain(), dtype=float)


def one_hot(codes: Array, width: int) -> Features:
    """The values of a category with these level numbers. -1 stands for no level."""
    has_level = codes >= 0
    parts = np.ones(has_level.sum()), codes[has_level], np.append(0, np.cumsum(has_level))
    return scipy.sparse.csr_array(parts, shape=(len(codes), width))


def factor_features(factor: Factor, values: Features) -> Features:
    """The factor's columns as a CSR array, at some values of its variable."""
    if is_number(factor.variable):
        return scipy.sparse.csr_array(factor.basis(values) if factor.basis else values[:, None])
    if factor.baseline is None:
        return values
    omitted = factor.variable.levels.index(factor.baseline).as_py()
    return values[:, np.delete(np.arange(factor.variable.width), omitted)]


def row_products(matrices: Iterable[Features]) -> Features:
    """Each row's products of one entry from every CSR array. The first one's varies fastest."""

    def times(first: Features, second: Features) -> Features:
        rows = np.repeat(np.arange(first.shape[0]), np.diff(second.indptr))
        counts = np.diff(first.indptr)[rows]
        taken = ranges(first.indptr[rows], counts)
        data = first.data[taken] * np.repeat(second.data, counts)
        columns = first.indices[taken] + first.shape[1] * np.repeat(
            second.indices.astype(int), counts
        )
        ends = np.append(0, np.cumsum(counts))[second.indptr]
        shape = first.shape[0], first.shape[1] * second.shape[1]
        return scipy.sparse.csr_array((data, columns, ends), shape=shape)

    return reduce(times, matrices)


def input_features(factors: Iterable[Factor], values: Mapping[str, Features]) -> Features:
    """An input's features as a CSR array, from its variables' values by name."""
    return row_products(factor_features(f, values[f.variable.name]) for f in factors)
