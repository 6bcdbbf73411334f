"""A fitted model as an expression over its raw columns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from lss_dask.block import Array
from lss_dask.data.formula.expression import Expression
from lss_dask.data.request import listed
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, option
from lss_dask.export.categories import spelling_of
from lss_dask.export.expression import (
    VOID,
    Cases,
    Label,
    Node,
    Number,
    Softmax,
    Value,
    call,
    let,
    logarithm,
    polynomial,
    total,
)
from lss_dask.export.terms import effects, value_of
from lss_dask.model.model import Model

OUTPUTS = ("prediction", "probability", "margin")
_TAIL_CENTRE, _TAIL_DEGREE = 5.0, 20


@dataclass(frozen=True, eq=False)
class Scoring:
    """`offset` or `exposure`, a column's name or a number, takes the place of the model's."""

    model: Model
    offset: str | float | None = None
    exposure: str | float | None = None

    @property
    def names(self) -> list[str]:
        """The raw columns, in order."""
        shift: list[str] = []
        for value in self._shift.values():
            shift += [value] if isinstance(value, str) else getattr(value, "columns", ())
        return list(dict.fromkeys([*self.model.schema.source_names, *shift]))

    @cached_property
    def margins(self) -> tuple[Value, ...]:
        """a.x + b + offset, for each of the model's K outputs."""
        schema, coefficients = self.model.schema, self.model.coefficients
        if not np.isfinite(coefficients).all():
            raise InputError("the model has coefficients that are not finite")
        terms = [coefficients[-1].tolist()]
        terms += [effects(column, coefficients[own], schema) for column, own in schema.spans]
        shift = [_shift(role, value, schema) for role, value in self._shift.items()]
        return tuple(total([*parts, *shift]) for parts in zip(*terms, strict=True))

    def outputs(self, output: str, label: Any = None) -> list[Value]:
        """One expression, or one for each of over two classes if no `label` chooses among them."""
        if output not in OUTPUTS:
            raise InputError(f"output must be one of {listed(OUTPUTS)}, not {output!r}")
        model, margins = self.model, self.margins
        if label is not None and (output == "prediction" or model.classes is None):
            raise InputError("a label chooses the class of a classifier's probability or margin")
        if output == "prediction" and model.classes is not None:
            return [Label(margins, tuple(model.classes))]
        if output == "prediction":
            return [call("exp", margins[0]) if model.link == "log" else margins[0]]
        chosen = self._classes(label)
        if output == "margin":
            return [margins[k] if len(margins) > 1 else _toward(k, margins[0]) for k in chosen]
        return [self.probability(k) for k in chosen]

    def probability(self, k: int) -> Value:
        link, margins = self.model.link, self.margins
        if link == "softmax":
            return Softmax(margins, k)
        if link == "logit":
            return call("/", 1.0, call("+", 1.0, call("exp", _toward(1 - k, margins[0]))))
        if link == "probit":
            return normal_distribution(_toward(k, margins[0]))
        raise InputError(f"the {self.model.options['loss']} loss gives no probabilities")

    def _classes(self, label: Any) -> list[int]:
        classes = self.model.classes or []
        if label is None:
            return list(range(len(classes))) if len(classes) > 2 else [1]
        texts = [str(known) for known in classes]
        if str(label) in texts:
            return [texts.index(str(label))]
        spelled = [k for k, known in enumerate(classes) if _spells(label, known)]
        if not spelled:
            raise InputError(f"{label!r} is not one of the model's classes, {listed(texts)}")
        return spelled[:1]

    @cached_property
    def _shift(self) -> dict[str, Any]:
        schema, roles = self.model.schema, ("offset", "exposure")
        given = {role: value for role in roles if (value := getattr(self, role)) is not None}
        if len(given) > 1:
            raise InputError("give offset or exposure, not both")
        for role in set(roles).intersection(() if given else schema.given):
            raise InputError(
                f"the model's {role} was given as values, so its column has no name: pass "
                f"{option(role)}"
            )
        own: dict[str, Any] = {role: name for role in roles if (name := getattr(schema, role))}
        if schema.formula and schema.formula.offset:
            own["offset"] = schema.formula.offset
        return given or own


def _spells(label: Any, known: Any) -> bool:
    """Whether `label`, which may be text from a command line, is this boolean or number."""
    if isinstance(known, bool):
        return str(label).lower() in (str(known).lower(), str(int(known)))
    try:
        return isinstance(known, Real) and float(label) == known
    except (TypeError, ValueError):
        return False


def _toward(k: int, margin: Value) -> Value:
    """The margin in favour of class k of two."""
    return margin if k else call("-", 0.0, margin)


def _shift(role: str, value: Any, schema: Schema) -> Value:
    if isinstance(value, Expression):
        return value_of(value, schema)
    if isinstance(value, str):
        column = Number(value, VOID, tuple(spelling_of(schema).missing_codes))
        return logarithm(column) if role == "exposure" else column
    lowest = 0 if role == "exposure" else -math.inf
    if not (isinstance(value, Real) and lowest < float(value) < math.inf):
        kind = "positive" if role == "exposure" else "finite"
        raise InputError(f"{role} must be a column's name or one {kind} number")
    return math.log(value) if role == "exposure" else float(value)


def normal_distribution(margin: Value) -> Node:
    """Phi(margin), to a relative 1e-12 in the lower tail. Few runtimes have erf for doubles."""

    def from_tail(z: Value) -> Node:
        reach = call("+", _TAIL_CENTRE, call("abs", z))
        u = call("-", call("/", 2 * _TAIL_CENTRE, reach), 1.0)
        divisor = call("/", reach, let(u, lambda x: polynomial(x, _tail_coefficients())))
        tail = call("/", call("exp", call("*", -0.5, z, z)), divisor)
        return Cases(((call("<=", z, 0.0), tail),), call("-", 1.0, tail))

    return let(margin, from_tail)


@cache
def _tail_coefficients() -> list[float]:
    """(c + z) exp(z^2 / 2) Phi(-z) is smooth in u = (c - z) / (c + z), which lies in (-1, 1]."""

    def scaled_tail(u: Array) -> Any:
        z = _TAIL_CENTRE * (1 - u) / (1 + u)
        return (_TAIL_CENTRE + z) * erfcx(z / math.sqrt(2)) / 2

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_tail, _TAIL_DEGREE)).tolist()
