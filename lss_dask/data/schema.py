"""How source columns become the columns of X. A schema is stored in every model file."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate, groupby
from math import prod
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.formula.expression import Expression
from lss_dask.data.formula.terms import (
    MISSING_NAME,
    Factor,
    Formula,
    Term,
    penalties_of,
    product_positions,
    split_index,
)
from lss_dask.data.levels.order import MISSING_LEVEL as MISSING_LEVEL
from lss_dask.data.levels.order import escaped, sorted_levels
from lss_dask.data.levels.packing import pack_levels, unpack_levels
from lss_dask.data.levels.search import Vocabulary, positions
from lss_dask.data.levels.sharing import Shared
from lss_dask.data.limits import MAX_FEATURES
from lss_dask.errors import InputError
from lss_dask.files.atomic import check_format
from lss_dask.tags import tagged

FORMAT, VERSION = "lss-dask-schema", 4
MOST_LISTED_LEVELS = 10_000  # a stored category with more has them packed, which needs version 3
GAP = "\x1e"  # in a provisional schema, it starts the name of a mark of missing values
ROLES = ("target", "weight", "offset", "exposure")
KINDS = ("number", "boolean", "vector", "category", "hashed", "array")
_NAMES_AT_ONCE = 2**14


@tagged("input")
@dataclass(frozen=True)
class Input:
    """One source column, which gives `width` consecutive columns of X.

    number, boolean: one column; `fill` stands for a missing value.
    vector: a list column; `fill` has one number for each element.
    category: one column for each of `levels`; `baseline` is a known level that has none.
    hashed: a value sets column crc32(its UTF-8 text) mod `width`.
    array: all the nameless columns of a matrix, numbered from `first_index`.

    A category with `parts` is no column of the table: it is the combination of those columns.
    Nor is an input with an `expression`, which is computed from its `parts`. One with `factors` is
    their product, in a formula's `term`: a category if they all are, else a number or a vector.
    """

    name: str
    kind: str = "number"
    width: int = 1
    fill: float | tuple[float, ...] | None = None
    levels: Any = None  # an Arrow string array, which pickles quickly at a million levels
    baseline: str | None = None
    first_index: int | None = None
    parts: tuple[str, ...] | None = None
    expression: Expression | None = None
    factors: tuple[Factor, ...] | None = None
    term: str | None = None

    @staticmethod
    def category(name: str, levels: Any, baseline: str | None = None) -> Input:
        array = levels if isinstance(levels, pa.Array) else pa.array(levels, pa.string())
        return Input(name, "category", len(array), levels=array, baseline=baseline)

    @staticmethod
    def product(name: str, term: str, factors: Sequence[Factor]) -> Input:
        check_interactions([factors])
        width, first = prod(factor.width for factor in factors), factors[0]
        column = Input(name, "vector", width, factors=tuple(factors), term=term)
        if all(factor.is_category for factor in factors):
            if len(factors) == 1:
                return replace(
                    column, kind="category", levels=first.levels, baseline=first.baseline
                )
            own = zip(factors, split_index(factors, np.arange(width)), strict=True)
            texts = [escaped(factor.levels, ":").take(index) for factor, index in own]
            return replace(column, kind="category", levels=pc.binary_join_element_wise(*texts, ":"))
        if any(f.basis or f.variable.kind not in ("number", "boolean") for f in factors):
            return column
        return replace(column, kind="number", fill=None if factors[1:] else first.variable.fill)

    @property
    def sources(self) -> tuple[str, ...]:
        """The table's columns that it is made of."""
        if self.factors is None:
            return self.parts or (self.name,)
        return tuple(dict.fromkeys(name for f in self.factors for name in f.variable.sources))

    @property
    def number_fill(self) -> float:
        return 0.0 if isinstance(self.fill, tuple) else float(self.fill or 0.0)

    @property
    def is_text(self) -> bool:
        return self.kind in ("category", "hashed")

    @property
    def known_levels(self) -> Any:
        """The levels, and then the baseline if there is one."""
        if self.baseline is None:
            return self.levels
        return pa.concat_arrays([self.levels, pa.array([self.baseline])])

    def feature_name(self, index: int) -> str:
        if self.factors is not None:
            return ":".join(map(Factor.label, self.factors, split_index(self.factors, index)))
        if self.kind == "category":
            return f"{self.name}={self.levels[index].as_py() or MISSING_NAME}"
        if self.kind == "array":
            return f"{self.name}{index + (self.first_index or 0)}"
        if self.kind == "hashed":
            return f"{self.name}#{index}"
        return f"{self.name}[{index}]" if self.kind == "vector" else self.name

    def feature_names(self) -> Iterator[str]:
        if self.kind != "category" or len(self.factors or ()) > 1:
            yield from map(self.feature_name, range(self.width))
            return
        for start in range(0, self.width, _NAMES_AT_ONCE):
            levels = self.levels.slice(start, _NAMES_AT_ONCE).to_pylist()
            yield from (f"{self.name}={level or MISSING_NAME}" for level in levels)

    def without_first_level(self) -> Input:
        rest, first = self.levels[1:], self.levels[0].as_py()
        return replace(self, width=len(rest), levels=rest, baseline=first)

    def with_levels(self, levels: Any) -> Input:
        """This category, followed by those of `levels` that it lacks."""
        new = levels.filter(~Vocabulary(Shared(self.levels), self.baseline).knows(levels))
        if not len(new):
            return self
        every = pa.concat_arrays([self.levels, sorted_levels(new)])
        return replace(self, width=len(every), levels=every)

    def positions_in(self, other: Input) -> Array:
        """Where each feature lies in the same input with other levels, or -1."""
        if self.factors and other.factors:
            return product_positions(self.factors, other.factors)
        is_category = self.kind == "category"
        return positions(self.levels, other.levels) if is_category else np.arange(self.width)

    def to_json(self) -> dict[str, Any]:
        stored: dict[str, Any] = {}
        column = self
        if self.factors is not None:
            from lss_dask.data.formula.stored import stored_product

            return stored_product(self)
        if self.kind == "category" and self.width > MOST_LISTED_LEVELS:
            stored, column = {"packed_levels": pack_levels(self.levels)}, replace(self, levels=None)
        if self.expression is not None:
            stored["expression"] = self.expression.to_json()
        return {key: value for key, value in _plain(column).items() if value is not None} | stored

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Input:
        column = Input(**_known(Input, stored))
        if column.kind not in KINDS or not isinstance(column.width, int) or column.width < 0:
            raise ValueError(f"input {column.name} has kind {column.kind} and width {column.width}")
        if column.expression is not None:
            column = replace(column, expression=Expression.from_json(stored["expression"]))
        if column.kind != "category":
            return column
        packed = stored.get("packed_levels")
        levels = stored["levels"] if packed is None else unpack_levels(packed)
        if packed is not None and len(levels) != column.width:
            raise ValueError(f"input {column.name} has {len(levels)} of {column.width} levels")
        return replace(column, width=len(levels), levels=Input.category("", levels).levels)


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

    @cached_property
    def feature_names(self) -> Sequence[str]:
        return FeatureNames(self.inputs)

    @property
    def n_features(self) -> int:
        return len(self.feature_names)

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
        read = [(c.name, c.kind, c.fill, c.baseline) for c in self.plain.inputs]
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
        """Of any input. One that shares its name with a variable is read under another."""
        if column.factors is not None:
            return column.factors
        if self.formula and any(
            v.name == column.name and v != column for v in self.formula.variables
        ):
            return (
                Factor(column.name, replace(column, name=apart(column.name), parts=column.sources)),
            )
        return (Factor(column.name, column),)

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
                column = Input.product(column.name, column.term, factors)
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

    def with_roles(self, roles: Mapping[str, str]) -> Schema:
        target, weight, offset, exposure = map(roles.get, ROLES)
        return replace(self, target=target, weight=weight, offset=offset, exposure=exposure)

    def to_json(self) -> dict[str, Any]:
        inputs = [column.to_json() for column in self.inputs]
        version = 3 if any("packed_levels" in column for column in inputs) else 2
        stored = {"format": FORMAT, "version": version, **_plain(self), "inputs": inputs}
        if stored.pop("formula") is None:
            return stored
        from lss_dask.data.formula.stored import stored_formula

        return stored | {
            "version": VERSION,
            "formula": self.formula and stored_formula(self.formula),
        }

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Schema:
        from lss_dask.data.formula.stored import read_formula, read_product

        check_format(stored, FORMAT, VERSION, "the stored schema")
        try:
            values = _known(Schema, stored)
            if "formula" in stored:
                values["formula"] = read_formula(stored["formula"])
            values["inputs"] = tuple(
                read_product(c, values["formula"]) if "factors" in c else Input.from_json(c)
                for c in stored["inputs"]
            )
            values["units"] = tuple((name, unit) for name, unit in stored.get("units", ()))
            return Schema(**values)
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
            raise InputError(f"the stored schema is damaged: {error!r}") from error


def check_interactions(products: Sequence[Sequence[Factor]]) -> None:
    """Before their levels are made."""
    sizes = {
        ":".join(factor.name for factor in factors): prod(factor.width for factor in factors)
        for factors in products
        if len(factors) > 1
    }
    if (total := sum(sizes.values())) > MAX_FEATURES:
        raise InputError(
            f"the formula's interactions expand to {total:,} features, of which "
            f"{max(sizes, key=sizes.__getitem__)} gives most; the limit is {MAX_FEATURES:,}"
        )


def apart(name: str) -> str:
    """The name under which a column is read as a category, where it is also read otherwise."""
    return f"{name} (levels)"


def sort_levels(levels: Sequence[str]) -> list[str]:
    return sorted_levels(pa.array(levels, pa.string())).to_pylist()


def _plain(record: Any) -> dict[str, Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, pa.Array):
            return value.to_pylist()
        return list(map(convert, value)) if isinstance(value, tuple) else value

    return {field.name: convert(getattr(record, field.name)) for field in fields(record)}


def _known(record: type, stored: Mapping[str, Any]) -> dict[str, Any]:
    values = {field.name: stored[field.name] for field in fields(record) if field.name in stored}
    tuples = ("fill", "na_values", "layout", "labels", "given", "parts")
    return {k: tuple(v) if k in tuples and isinstance(v, list) else v for k, v in values.items()}
