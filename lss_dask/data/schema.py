"""How source columns become the columns of X. A schema is stored in every model file."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, groupby, pairwise, starmap
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.features import (
    Factor,
    Formula,
    Input,
    Term,
    penalties_of,
    plain_fields,
    stored_fields,
)
from lss_dask.data.formula.dates import PARTS
from lss_dask.data.levels.order import MISSING_LEVEL as MISSING_LEVEL
from lss_dask.errors import InputError
from lss_dask.files.atomic import check_format
from lss_dask.tags import tagged

FORMAT, VERSION = "lss-dask-schema", 5
INDICATOR = "\x1e"  # starts the name of a provisional feature that is 1 where a value is missing
ROLES = ("target", "weight", "offset", "exposure")


class FeatureNames(Sequence[str]):
    """The names of X's columns, made on demand."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._inputs = inputs
        self._starts = [0, *accumulate(column.width for column in inputs)]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        position = range(len(self))[index]
        owner = bisect_right(self._starts, position) - 1
        return self._inputs[owner].feature_name(position - self._starts[owner])

    def __iter__(self) -> Iterator[str]:
        for column in self._inputs:
            yield from column.feature_names()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, FeatureNames) and self._inputs == other._inputs:
            return True
        if not isinstance(other, Sequence) or len(self) != len(other):
            return False
        return all(mine == theirs for mine, theirs in zip(self, other, strict=True))

    def __repr__(self) -> str:
        return repr(self[:20] + ["..."] * (len(self) > 20))


@tagged("schema")
@dataclass(frozen=True)
class Schema:
    """The inputs of a model, the other columns' roles, and what counts as missing.

    `classes` are the labels that y's codes stand for, or None when y holds plain numbers.
    `layout` names all the columns of the training table in order, so that a file without a
    header can be matched to it; `positional` says that the training table had none.
    `labels` are a frame's own labels for the inputs, where their names were made up. `given` are
    the roles that the fit took as values and not as columns. `delimiter` and `decimal` are how the
    training files wrote numbers, where they showed it, and `units` pairs columns with the units
    that their numbers had. Without `exact_text`, as in version 1, 3.0 and 3.00 are the level 3 and
    units are not known. A `formula` has the variables of the inputs that are products.
    `where` is the filter that the training rows met.
    """

    inputs: tuple[Input, ...]
    target: str | None = None
    weight: str | None = None
    offset: str | None = None
    exposure: str | None = None
    classes: list[Any] | None = None
    missing: str = "fill"
    na_values: tuple[str, ...] = ()
    default_na: bool = False
    layout: tuple[str, ...] = ()
    positional: bool = False
    labels: tuple[str, ...] = ()
    given: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    units: tuple[tuple[str, str], ...] = ()
    exact_text: bool = False
    formula: Formula | None = None
    where: str | None = None

    @staticmethod
    def for_array(n_features: int, names: Sequence[str] | None = None) -> Schema:
        """The schema of a plain matrix, whose columns are x0, x1, ... unless named."""
        if names is None:
            return Schema((Input("x", "array", int(n_features)),), missing="error")
        if len(names) != n_features:
            raise InputError(f"there are {len(names)} names for {n_features} features")
        return Schema(tuple(Input(str(name)) for name in names), missing="error")

    @property
    def is_array(self) -> bool:
        """Whether the features are the nameless columns of a matrix."""
        return len(self.inputs) == 1 and self.inputs[0].kind == "array"

    @property
    def has_sets(self) -> bool:
        return any(column.is_set for column in self.inputs)

    @cached_property
    def feature_names(self) -> Sequence[str]:
        return FeatureNames(self.inputs)

    @property
    def n_features(self) -> int:
        return len(self.feature_names)

    @property
    def spans(self) -> list[tuple[Input, slice]]:
        """Each input, with its place among the features."""
        ends = pairwise(accumulate((column.width for column in self.inputs), initial=0))
        return list(zip(self.inputs, starmap(slice, ends), strict=True))

    @property
    def starts(self) -> dict[str, int]:
        """By the name of each input, the position of its first feature."""
        return {column.name: own.start for column, own in self.spans}

    @property
    def input_names(self) -> Sequence[str]:
        return self.feature_names if self.is_array else [column.name for column in self.inputs]

    @property
    def source_names(self) -> Sequence[str]:
        """The columns that a table must have: `input_names`, with each combination's parts."""
        if self.is_array:
            return self.input_names
        inputs = (*self.inputs, *self.plain.inputs) if self.formula else self.inputs
        return list(dict.fromkeys(name for c in inputs for name in c.sources))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """A formula's terms, and each other input, in the order of the features."""
        terms, start = [], 0
        for name, group in groupby(self.named().inputs, lambda column: column.term or column.name):
            inputs = tuple(group)
            span = slice(start, start := start + sum(column.width for column in inputs))
            columns = tuple(dict.fromkeys(source for c in inputs for source in c.sources))
            terms.append(Term(name, span, columns, all(c.is_text for c in inputs), inputs))
        return tuple(terms)

    @property
    def penalty_factors(self) -> Array | None:
        """What the formula multiplies each feature's penalty by, (d,); None if all are 1."""
        if not any(f.basis and f.basis.penalties for c in self.inputs for f in c.factors or ()):
            return None
        return np.concatenate([penalties_of(self.factors_of(column)) for column in self.inputs])

    @property
    def encoding(self) -> list[Any]:
        """All that decides a row's features, but for which levels there are."""
        read: list[Any] = [(c.name, c.kind, c.fill, c.baseline) for c in self.plain.inputs]
        read += [(c.name, c.tokens) for c in self.plain.inputs if c.tokens]
        return read + [(f.name, f.baseline, f.basis) for c in self.inputs for f in c.factors or ()]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each variable's interval within the boundary knots of all its splines."""
        found: dict[str, tuple[float, float]] = {}
        for factor in (factor for column in self.inputs for factor in column.factors or ()):
            if factor.basis and (breaks := factor.basis.breaks):
                low, high = found.get(factor.variable.name, (-np.inf, np.inf))
                found[factor.variable.name] = max(low, breaks[0]), min(high, breaks[-1])
        return found

    @property
    def plain(self) -> Schema:
        """What is read from a table: this schema, with the variables in place of the products."""
        if self.formula is None:
            return self
        others = [self.factors_of(c)[0].variable for c in self.inputs if c.factors is None]
        inputs = {column.name: column for column in (*self.formula.variables, *others)}
        return replace(self, inputs=tuple(inputs.values()), formula=None)

    def factors_of(self, column: Input) -> tuple[Factor, ...]:
        """An input's factors. A plain input that shares a variable's name is read under another."""
        if column.factors is not None:
            return column.factors
        variables, read = self.formula.variables if self.formula else (), column
        if any(v.name == column.name and v != column for v in variables):
            read = replace(column, name=apart(column.name), parts=column.sources)
        return (Factor(column.name, read),)

    def with_plain(self, plain: Schema) -> Schema:
        """The inverse of `plain`, for one whose categories have gained levels."""
        if self.formula is None:
            return plain
        read, inputs = {column.name: column for column in plain.inputs}, []
        for column in self.inputs:
            factors = [replace(f, variable=read[f.variable.name]) for f in self.factors_of(column)]
            if column.term is None:
                column = replace(factors[0].variable, name=column.name, parts=column.parts)
            elif tuple(factors) != column.factors:
                product = Input.product(column.name, column.term, factors)
                column = replace(product, random=column.random)
            inputs.append(column)
        variables = tuple(read[variable.name] for variable in self.formula.variables)
        return replace(
            plain, inputs=tuple(inputs), formula=replace(self.formula, variables=variables)
        )

    @property
    def feature_groups(self) -> Array:
        """For each feature, the position of its term; shape (d,)."""
        if self.is_array:
            return np.arange(self.n_features)
        widths = [term.features.stop - term.features.start for term in self.terms]
        return np.repeat(np.arange(len(widths)), widths)

    def named(self) -> Schema:
        """The same features, with an input of its own for each column of an array."""
        return replace(self, inputs=tuple(map(Input, self.input_names))) if self.is_array else self

    def has_role(self, *roles: str) -> bool:
        """Whether the fit had any of these ROLES, as a column or as values."""
        return any(getattr(self, role) is not None or role in self.given for role in roles)

    def with_roles(self, roles: Mapping[str, str]) -> Schema:
        target, weight, offset, exposure = map(roles.get, ROLES)
        return replace(self, target=target, weight=weight, offset=offset, exposure=exposure)

    def to_json(self) -> dict[str, Any]:
        inputs = [column.to_json() for column in self.inputs]
        version = 3 if any("packed_levels" in column for column in inputs) else 2
        stored = {"format": FORMAT, "version": version, **plain_fields(self), "inputs": inputs}
        del stored["formula"], stored["where"]
        if self.formula is not None:
            stored |= {"version": 4, "formula": self.formula.to_json()}
        if self.where is not None:
            stored["where"] = self.where
        return stored | {"version": 5} if self._needs_version_5 else stored

    @property
    def _needs_version_5(self) -> bool:
        formula = self.formula or Formula("", ())
        computed = (formula.response, formula.offset, *(v.expression for v in formula.variables))
        ops = {node.op for expression in filter(None, computed) for node in expression.nodes()}
        is_random = any(column.random is not None for column in self.inputs)
        has_filter = self.where is not None or self.missing == "drop"
        return is_random or has_filter or self.has_sets or bool(ops & {"time", "cut", *PARTS})

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Schema:
        check_format(stored, FORMAT, VERSION, "the stored schema")
        try:
            values = stored_fields(Schema, stored)
            formula = Formula.from_json(stored["formula"]) if "formula" in stored else None
            variables, values["formula"] = formula.variables if formula else (), formula
            values["inputs"] = tuple(Input.from_json(c, variables) for c in stored["inputs"])
            values["units"] = tuple((name, unit) for name, unit in stored.get("units", ()))
            return Schema(**values)
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
            raise InputError(f"the stored schema is damaged: {error!r}") from error


def apart(name: str) -> str:
    """The name under which a column is read as a category, where it is also read otherwise."""
    return f"{name} (levels)"
