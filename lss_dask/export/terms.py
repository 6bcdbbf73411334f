"""What each input adds to the margins: a sum of products of its factors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.features import Factor, Input, split_index
from lss_dask.data.formula.basis import Basis
from lss_dask.data.formula.expression import Expression
from lss_dask.data.schema import MISSING_LEVEL, Schema
from lss_dask.errors import InputError
from lss_dask.export.arithmetic import MISSING, computed
from lss_dask.export.categories import Category, set_effects, spelling_of
from lss_dask.export.expression import (
    VOID,
    Cases,
    Dot,
    Node,
    Number,
    Time,
    Truth,
    Value,
    call,
    let,
    polynomial,
    total,
)

_MOST_COMPUTED_LEVELS = 5000  # each is a comparison


class _FactorGroup(NamedTuple):
    """Factors that are read together. `effects` takes coefficients of shape (width, K)."""

    places: list[int]
    width: int
    effects: Callable[[Array], list[Value]]


def effects(column: Input, coefficients: Array, schema: Schema) -> list[Value]:
    """What an input adds to each margin, from its `coefficients` of shape (width, K).

    The widest part takes the coefficients in, and the others are written out function by function.
    """
    factors = schema.factors_of(column)
    if len(factors) == 1:
        return _factor_effects(factors[0], schema, coefficients)
    n_outputs = coefficients.shape[1]
    if not column.width:
        return [0.0] * n_outputs
    *narrow, widest = sorted(_parts(factors, schema), key=lambda part: part.width)
    by_factor = coefficients.reshape([*(f.width for f in factors), n_outputs], order="F")
    order = [place for part in (widest, *narrow) for place in part.places]
    shape = [widest.width, *(part.width for part in narrow), n_outputs]
    by_part = by_factor.transpose([*order, len(factors)]).reshape(shape, order="F")
    values = widest.effects(by_part.reshape(widest.width, -1, order="F"))
    for part in narrow:
        functions = part.effects(np.eye(part.width))
        groups = [values[k : k + part.width] for k in range(0, len(values), part.width)]
        values = [total([call("*", *p) for p in zip(functions, g, strict=True)]) for g in groups]
    return values


def value_of(expression: Expression, schema: Schema, fill: float = VOID) -> Node:
    def read(leaf: Expression) -> Node:
        if leaf.op != "in":
            return _column(leaf.value, leaf.op, MISSING, schema)
        levels = [*dict.fromkeys(level for level in leaf.value if level), MISSING_LEVEL]
        category = Category.of(Input.category(leaf.args[0].value, levels), schema)
        return category.is_known(MISSING)

    return computed(expression, read, VOID if schema.missing == "error" else fill)


def _parts(factors: Sequence[Factor], schema: Schema) -> list[_FactorGroup]:
    """Plain categories make one part, with a key for each combination of their levels."""
    places = [
        place
        for place, f in enumerate(factors)
        if f.is_category
        and not (f.variable.expression or f.variable.is_set)
        and len(f.variable.sources) == 1
    ]
    parts = [
        _FactorGroup([place], factor.width, partial(_factor_effects, factor, schema))
        for place, factor in enumerate(factors)
        if place not in places
    ]
    if not places:
        return parts
    crossed = [factors[place] for place in places]
    width = math.prod(factor.width for factor in crossed)
    indices = split_index(crossed, np.arange(width))
    picks = [_kept(factor)[index] for factor, index in zip(crossed, indices, strict=True)]
    category = Category.crossed([Category.of(f.variable, schema) for f in crossed], picks)
    return [*parts, _FactorGroup(places, width, category.effects)]


def _kept(factor: Factor) -> Array:
    """Where the factor's levels are among its variable's."""
    every = np.arange(factor.variable.width)
    if factor.baseline is None:
        return every
    return np.delete(every, pc.index(factor.variable.levels, factor.baseline).as_py())


def _factor_effects(factor: Factor, schema: Schema, coefficients: Array) -> list[Value]:
    variable = factor.variable
    if variable.is_set:
        return set_effects(factor.name, variable, schema, coefficients)
    if variable.kind == "hashed":
        raise InputError(
            f"column {variable.name!r} is hashed, and an export cannot tell how a database spells "
            "each value that it hashes: fit with it as categorical"
        )
    if variable.kind == "category":
        every = np.zeros((variable.width, coefficients.shape[1]))
        every[_kept(factor)] = coefficients
        if variable.expression is None:
            return Category.of(variable, schema).effects(every)
        return _computed_levels(factor, value_of(variable.expression, schema, MISSING), every)
    is_filled = schema.missing != "error" and variable.fill is not None
    if variable.kind in ("vector", "array"):
        fills = np.array(variable.fill) if is_filled else np.full(variable.width, VOID)
        if variable.kind == "array":
            return [Dot("X", weights, fills, schema.input_names) for weights in coefficients.T]
        return [Dot(variable.sources[0], weights, fills) for weights in coefficients.T]
    fill = variable.number_fill if is_filled else VOID
    if variable.expression is None:
        x = _column(variable.sources[0], variable.kind, fill, schema)
    else:
        x = value_of(variable.expression, schema, fill)
    if factor.basis is None:
        return [x if slope == 1 else call("*", slope, x) for slope in coefficients[0].tolist()]
    basis = factor.basis
    return [let(x, partial(_piecewise, basis.times(own[:, None]))) for own in coefficients.T]


def _column(name: str, kind: str, fill: float, schema: Schema) -> Node:
    spelling = spelling_of(schema)
    words = tuple(dict.fromkeys(spelling.missing_numbers))
    if kind == "time":
        return Time(name, fill, (*words, "NaT"))
    if kind == "boolean":
        return Truth(name, fill, words)
    return Number(name, fill, tuple(spelling.missing_codes), words)


def _piecewise(basis: Basis, x: Value) -> Node:
    """The basis's first function."""
    pieces = zip((*basis.breaks, math.inf), basis.origins, basis.coefficients, strict=True)
    branches = []
    for end, origin, table in pieces:
        t = call("/", call("-", x, origin), basis.scale)
        branches.append((call("<", x, end), polynomial(t, [row[0] for row in table])))
    return Cases(tuple(branches))


def _computed_levels(factor: Factor, number: Node, coefficients: Array) -> list[Value]:
    """Each level is a number's shortest text, so the numbers themselves can be compared."""
    levels = factor.variable.levels
    if len(levels) > _MOST_COMPUTED_LEVELS:
        raise InputError(
            f"{factor.name} has {len(levels):,} computed levels, and an export holds "
            f"{_MOST_COMPUTED_LEVELS:,}: make it a column of the table"
        )
    if (expression := factor.variable.expression) and expression.op == "cut":
        levels = pc.index_in(levels, pa.array(expression.value.labels))
    else:
        levels = pc.if_else(pc.equal(levels, MISSING_LEVEL), None, levels)
    numbers = levels.cast(pa.float64()).fill_null(MISSING)

    def at_level(values: list[float], x: Value) -> Node:
        pairs = zip(numbers.to_pylist(), values, strict=True)
        known = [(call("=", x, level), value) for level, value in pairs if value]
        return Cases((*known, (call("<=", x, MISSING), 0.0)))

    return [let(number, partial(at_level, values)) for values in coefficients.T.tolist()]
