"""A model's margins for one event, in microseconds: plain Python over dicts and lists."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lss_dask.block import Array
from lss_dask.data.columns.cells import Spelling
from lss_dask.data.features import Factor, Input
from lss_dask.data.formula.basis import Basis
from lss_dask.data.formula.expression import Expression
from lss_dask.data.schema import Schema
from lss_dask.model.event_values import UNUSUAL, Event, EventReader, Reader, Untold
from lss_dask.model.model import Model

_LARGEST_EXPONENT = 700
# Gives an event's margins, of shape (1, K), from a list of that one row.
ByTable = Callable[[list[Event], Any, Any], Array]
_SCALARS = frozenset([float, int, str])


def is_event(values: Event, schema: Schema | None) -> bool:
    """Whether a dict is one row, and not columns: it has a single value, or one row's set."""
    for value in values.values():
        if type(value) in _SCALARS or pd.api.types.is_scalar(value):
            return True
    inputs = schema.plain.inputs if schema else ()
    lists = (values.get(c.sources[0]) for c in inputs if c.tokens and c.tokens.is_list)
    is_listed = pd.api.types.is_list_like
    return any(is_listed(own) and not any(map(is_listed, own or ())) for own in map(_plain, lists))


def _plain(cell: Any) -> Any:
    return cell.tolist() if hasattr(cell, "tolist") else cell


class EventScorer:
    """A margin is a float, or with K classes an array of shape (K,).

    Building it takes time and memory in proportion to the number of features. An event then costs
    O(its values). `numbers` and `levels` hold the commonest inputs, whose usual values are added
    without a call.
    """

    def __init__(self, model: Model, spelling: Spelling) -> None:
        self.model, schema = model, model.schema
        self.reader = EventReader(spelling)
        self.numbers: list[tuple[str, Any, Reader]] = []
        self.levels: list[tuple[str, dict[Any, Any], Reader]] = []
        self.terms: list[Reader] = []
        self.intercept = _weights(model.coefficients[-1:])[0]
        self.is_plain = not (schema.is_array or schema.units or schema.labels)
        for column, span in schema.spans if self.is_plain else ():
            self._add(schema.factors_of(column), model.coefficients[span])
        self._offset = self._own_offset()
        self._classes = None if model.classes is None else np.array(model.classes)

    def margin(self, event: Any, offset: Any, exposure: Any, by_table: ByTable) -> Any:
        """`offset` and `exposure` are None, or one number."""
        untold = None
        try:
            total = self.intercept
            if offset is not None or exposure is not None or self._offset:
                total = total + self._offset_of(event, offset, exposure)
            for name, weight, term in self.numbers:
                value = event[name]
                is_usual = type(value) is float and value == value
                total = total + (weight * value if is_usual else term(event))
            for name, weights, term in self.levels:
                value = event[name]
                weight = weights.get(value) if type(value) is str else None
                total = total + (term(event) if weight is None else weight)
            for term in self.terms:
                total = total + term(event)
            if self.is_plain and math.isfinite(total if type(total) is float else total.sum()):
                return total
        except Untold as first:
            untold = first.args
        except (*UNUSUAL, OSError):
            pass
        found = _weights(by_table([event], offset, exposure))[0]
        if untold:
            self.reader.told.add(untold)
        return found

    def predictions(self, margin: Any) -> Array:
        """`Model.predictions` of one margin."""
        if self.model.classes is None and self.model.link != "log":
            return np.array((margin,))
        if self._classes is None:
            return np.exp((margin,))
        return self._classes[[int(margin > 0) if type(margin) is float else margin.argmax()]]

    def probabilities(self, margin: Any) -> Array:
        """`Model.probabilities` of one margin. NumPy's functions cost more than all the rest."""
        if self.model.link != "logit" or abs(margin) > _LARGEST_EXPONENT:
            return self.model.probabilities(np.reshape(margin, (1, -1)))
        odds = math.exp(margin)
        return np.array(((1 / (1 + odds), odds / (1 + odds)),))

    def _add(self, factors: Sequence[Factor], coefficients: Array) -> None:
        first, variable, weights = factors[0], factors[0].variable, _weights(coefficients)
        if len(factors) > 1 or variable.kind == "vector":
            self.terms.append(_product([self._values(f) for f in factors], factors, weights))
        elif variable.is_set:
            members, by_level = self.reader.members(variable), _by_level(first, weights, 0.0)
            self.terms.append(lambda event: sum([by_level[j] for j in members(event)]))
        elif variable.is_text:
            level, by_level = self.reader.level(variable), _by_level(first, weights, 0.0)
            known = {text: by_level[j] for text, j in self.reader.known(variable).items()}
            self._enter(self.levels, variable, known, lambda event: by_level[level(event)])
        elif first.basis:
            curve, number = _curve(first.basis.times(coefficients)), self._number(first)
            self.terms.append(lambda event: curve(number(event)))
        else:
            number, (weight,) = self.reader.number(variable), weights
            is_coded = variable.kind == "boolean" or self.reader.codes
            entries = None if is_coded else self.numbers
            self._enter(entries, variable, weight, lambda event: weight * number(event))

    def _enter(self, entries: Any, variable: Input, weights: Any, term: Reader) -> None:
        if entries is None or variable.expression or len(variable.sources) > 1:
            self.terms.append(term)
        else:
            entries.append((variable.sources[0], weights, term))

    def _number(self, factor: Factor) -> Reader:
        number, basis = self.reader.number(factor.variable), factor.basis
        if not (basis and basis.breaks):
            return number

        def within_knots(event: Event) -> float:
            if not basis.breaks[0] <= (value := number(event)) <= basis.breaks[-1]:
                self.reader.tell(factor.variable.name, "outside")
            return value

        return within_knots

    def _values(self, factor: Factor) -> Reader:
        """Gives the factor's features that are not 0, as pairs of a position and a value."""
        variable = factor.variable
        if variable.is_text:
            own = _by_level(factor, list(range(factor.width)), None)
            read = self.reader.members(variable) if variable.is_set else self.reader.level(variable)
            every = read if variable.is_set else lambda event: [read(event)]
            return lambda event: [(own[j], 1.0) for j in every(event) if own[j] is not None]
        if variable.kind == "vector":
            (name,), positions = variable.sources, range(variable.width)
            return lambda event: list(zip(positions, _floats(event[name]), strict=True))
        number = self._number(factor)
        if factor.basis is None:
            return lambda event: [(0, number(event))]
        curve = _curve(factor.basis)
        return lambda event: list(enumerate(np.ravel(curve(number(event))).tolist()))

    def _own_offset(self) -> Reader | None:
        """Gives the offset from the event's own values. None if the model has no offset."""
        schema = self.model.schema
        name, computed = schema.exposure or schema.offset, schema.formula and schema.formula.offset
        if name is None:
            return _lacking if schema.has_role("offset", "exposure") else None
        read = self.reader.computed(computed or Expression("number", (), name))
        return (lambda event: math.log(read(event))) if schema.exposure else read

    def _offset_of(self, event: Event, offset: Any, exposure: Any) -> float:
        if self._offset and offset is None and exposure is None:
            return self._offset(event)
        (value,) = _floats(value for value in (offset, exposure) if value is not None)
        if offset is None and self.model.link != "log":
            raise ValueError(exposure)
        return math.log(value) if offset is None else value


def _weights(coefficients: Array) -> list[Any]:
    return coefficients[:, 0].tolist() if coefficients.shape[1] == 1 else list(coefficients)


def _by_level(factor: Factor, values: list[Any], nothing: Any) -> list[Any]:
    """A value for each of the variable's levels, and one for -1. The baseline has `nothing`."""
    found = [*values, nothing]
    if factor.baseline is not None:
        found.insert(factor.variable.levels.index(factor.baseline).as_py(), nothing)
    return found


def _curve(basis: Basis) -> Callable[[float], Any]:
    """The basis at one number: a float if it has one function, and else an array."""
    tables = [_weights(np.array(piece))[::-1] for piece in basis.coefficients]

    def curve(x: float) -> Any:
        piece, value = bisect_right(basis.breaks, x), 0.0
        t = (x - basis.origins[piece]) / basis.scale
        for coefficient in tables[piece]:
            value = value * t + coefficient
        return value

    return curve


def _product(readers: Sequence[Reader], factors: Sequence[Factor], weights: list[Any]) -> Reader:
    """The first factor's position varies fastest."""
    later = list(zip(readers, (factor.width for factor in factors), strict=True))[::-1]

    def product(event: Event) -> Any:
        found = later[0][0](event)
        for read, width in later[1:]:
            own = read(event)
            found = [(i * width + j, x * y) for i, x in found for j, y in own]
        return sum([weights[position] * value for position, value in found])

    return product


def _floats(values: Any) -> list[float]:
    found = list(values)
    if not all(isinstance(value, int | float | np.number) for value in found):
        raise TypeError(found)
    return list(map(float, found))


def _lacking(event: Event) -> float:
    raise LookupError("the offset was given to the fit as values")
