"""A formula's arithmetic is NumPy's, at the edges of each domain too."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from lss_dask import LSSRegressor
from lss_dask.data.features import Input
from lss_dask.data.formula.expression import COMPARISONS, FUNCTIONS, Expression, arity
from lss_dask.estimators.linear import estimator_of
from tests.export.runtimes import assert_scores

OPERATIONS = [*FUNCTIONS, *COMPARISONS, "+", "-", "*", "/", "**", "where"]
A, B = (Expression("number", value=name) for name in "ab")
FILL = -7.0


def constant(value):
    return Expression("constant", value=float(value))


def apply(op, *args):
    return Expression(op, args)


@cache
def plain_model():
    return LSSRegressor().fit(pa.table({"a": [1.0, 2.0]}), [1.0, 2.0])._model


def check(runtime, expression, a, b):
    columns = dict(zip("ab", np.array(list(itertools.product(a, b))).T, strict=True))
    with np.errstate(all="ignore"):
        expected = expression.evaluate(lambda leaf: columns[leaf.value])
    expected = np.where(np.isfinite(expected), expected, np.nan)
    expected[np.any([np.isnan(columns[name]) for name in expression.columns], axis=0)] = FILL
    column = Input("computed", fill=FILL, parts=expression.columns, expression=expression)
    model = plain_model()
    schema = replace(model.schema, inputs=(column,))
    model = replace(model, schema=schema, coefficients=np.array([[1.0], [0.0]]))
    assert_scores(runtime, estimator_of(model), pa.table(columns), expected)


def test_each_operation(runtime):
    a = [-2.5, -2, -1, 0, 1e-12, 0.001, 1, 8, 100, np.nan]
    for op in OPERATIONS:
        check(runtime, apply(op, *(A, B, constant(5))[: arity(op)]), a, [-2, 0, 0.5, 1, 3, np.nan])


@pytest.mark.parametrize(("function", "base"), [("log10", 10.0), ("log2", 2.0)])
def test_logarithms_are_exact_at_powers(runtime, function, base):
    powers = [*(base**k for k in range(-9, 32 if base == 2 else 19)), 999.99, 1e30]
    check(runtime, apply("floor", apply(function, A)), powers[:-1], [0])
    check(runtime, apply("ceil", A), powers, [0])


def test_infinities_along_the_way(runtime):
    ratio, values = apply("/", A, B), [-2, 0, 0.5, 3]
    for inner in (
        ratio,
        apply("-", ratio, ratio),
        apply("log", A),
        apply("/", A, constant(0)),
        apply("sin", ratio),
        apply("log10", ratio),
        *(apply("**", apply("abs", ratio), constant(power)) for power in (-2, 1.5, 2)),
    ):
        clipped = apply("minimum", apply("maximum", inner, constant(-9)), constant(9))
        check(runtime, clipped, values, values)


def test_a_deep_expression(runtime):
    expression = A
    for _ in range(8):
        expression = apply("log1p", apply("/", expression, B))
    check(runtime, expression, [-1, 0, 3, np.nan], [0, 0.5])


def operations_on(arguments):
    exact = ["+", "-", "*", "/", "abs", "sqrt", "floor", "ceil", "minimum", "maximum", "where"]
    return st.sampled_from([*exact, *COMPARISONS]).flatmap(
        lambda op: st.tuples(*[arguments] * arity(op)).map(lambda args: apply(op, *args))
    )


LEAVES = st.sampled_from([A, B, A, B, constant(2), constant(0.5)])


@settings(max_examples=15)
@given(operations_on(st.recursive(LEAVES, operations_on, max_leaves=4)))
def test_any_expression(runtime, expression):
    assume(expression.columns)
    check(runtime, expression, [-2, 0, 0.5, 3, np.nan], [-1, 0, 2])
