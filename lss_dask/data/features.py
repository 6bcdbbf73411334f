"""What a schema is made of: its inputs, and the variables, factors and terms of a formula."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.formula.basis import Basis
from lss_dask.data.formula.expression import Expression
from lss_dask.data.levels.order import MISSING_LEVEL, escaped, sorted_levels
from lss_dask.data.levels.packing import pack_levels, unpack_levels
from lss_dask.data.levels.search import Vocabulary, positions
from lss_dask.data.levels.sharing import Shared
from lss_dask.data.levels.tokens import Tokens
from lss_dask.data.limits import MAX_FEATURES
from lss_dask.errors import InputError
from lss_dask.tags import tagged

MISSING_NAME = "(missing)"
MOST_LISTED_LEVELS = 10_000  # a stored category with more has them packed, which needs version 3
KINDS = ("number", "boolean", "vector", "category", "hashed", "array")
_NAMES_AT_ONCE = 2**14
_COMPUTED_ROLES = ("response", "offset")


@tagged("input")
@dataclass(frozen=True)
class Input:
    """One source column, which gives `width` consecutive columns of X.

    number, boolean: one column; `fill` stands for a missing value.
    vector: a list column; `fill` has one number for each element.
    category: one column for each of `levels`; `baseline` is a known level that has none.
    hashed: a value sets column crc32(its UTF-8 text) mod `width`.
    array: all the nameless columns of a matrix, numbered from `first_index`.

    With `tokens`, a category or hashed input is a set: a row may have several of its levels.
    A category with `parts` is no column of the table: it is the combination of those columns.
    Nor is an input with an `expression`, which is computed from its `parts`. One with `factors` is
    their product, in a formula's `term`: a category if they all are, else a number or a vector.
    A product is `random` if that is not None. Its first factor is then the group, and the effects
    of all inputs with the same text there are correlated, unless that text is empty.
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
    random: str | None = None
    tokens: Tokens | None = None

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
    def is_set(self) -> bool:
        """Whether it is a set, or a product with one."""
        return bool(self.tokens) or any(f.variable.tokens for f in self.factors or ())

    @property
    def is_single(self) -> bool:
        """Whether it has levels, of which a row has at most one."""
        return self.is_text and not self.is_set

    def check_single(self, use: str) -> None:
        if self.is_set:
            raise InputError(f"{self.name!r} has several levels in a row, so it cannot be {use}")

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
        name = self.factors[0].name if self.factors else self.name
        for start in range(0, self.width, _NAMES_AT_ONCE):
            levels = self.levels.slice(start, _NAMES_AT_ONCE).to_pylist()
            yield from (f"{name}={level or MISSING_NAME}" for level in levels)

    def without_first_level(self) -> Input:
        rest, first = self.levels[1:], self.levels[0].as_py()
        return replace(self, width=len(rest), levels=rest, baseline=first)

    def with_levels(self, levels: Any) -> Input:
        """This category, followed by those of `levels` that it lacks."""
        levels = levels.filter(pc.not_equal(levels, MISSING_LEVEL)) if self.tokens else levels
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
        if self.factors is not None:  # its levels are made again from the factors
            factors = [factor.to_json() for factor in self.factors]
            own = {"name": self.name, "term": self.term, "width": self.width, "factors": factors}
            return own if self.random is None else own | {"random": self.random}
        stored: dict[str, Any] = {}
        column = self
        if self.kind == "category" and self.width > MOST_LISTED_LEVELS:
            stored, column = {"packed_levels": pack_levels(self.levels)}, replace(self, levels=None)
        if self.tokens is not None:
            stored["tokens"] = asdict(self.tokens)
        if self.expression is not None:
            stored["expression"] = self.expression.to_json()
        return {
            key: value for key, value in plain_fields(column).items() if value is not None
        } | stored

    @staticmethod
    def from_json(stored: Mapping[str, Any], variables: Sequence[Input] = ()) -> Input:
        """`variables` are those of the formula, which the factors of a product name."""
        if "factors" in stored:
            by_name = {variable.name: variable for variable in variables}
            factors = [Factor.from_json(factor, by_name) for factor in stored["factors"]]
            column = Input.product(stored["name"], stored["term"], factors)
            if column.width != (width := stored["width"]):
                raise ValueError(f"input {column.name} has {column.width} of {width} features")
            return replace(column, random=stored.get("random"))
        column = Input(**stored_fields(Input, stored))
        if column.kind not in KINDS or not isinstance(column.width, int) or column.width < 0:
            raise ValueError(f"input {column.name} has kind {column.kind} and width {column.width}")
        if column.tokens is not None:
            column = replace(column, tokens=Tokens(**stored["tokens"]))
        if column.expression is not None:
            column = replace(column, expression=Expression.from_json(stored["expression"]))
        if column.kind != "category":
            return column
        packed = stored.get("packed_levels")
        levels = stored["levels"] if packed is None else unpack_levels(packed)
        if packed is not None and len(levels) != column.width:
            raise ValueError(f"input {column.name} has {len(levels)} of {column.width} levels")
        return replace(column, width=len(levels), levels=Input.category("", levels).levels)


@tagged("formula")
@dataclass(frozen=True)
class Formula:
    """`variables` are read from a table as a plain model's inputs are, and factors use them.

    `response` and `offset` say how the schema's `target` and `offset` are computed, where those
    are no columns.
    """

    text: str
    variables: tuple[Input, ...]
    response: Expression | None = None
    offset: Expression | None = None

    def to_json(self) -> dict[str, Any]:
        roles = {role: e.to_json() for role in _COMPUTED_ROLES if (e := getattr(self, role))}
        return {"text": self.text, "variables": [v.to_json() for v in self.variables], **roles}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Formula:
        roles = {k: Expression.from_json(stored[k]) for k in _COMPUTED_ROLES if k in stored}
        variables = tuple(map(Input.from_json, stored["variables"]))
        return Formula(str(stored["text"]), variables, **roles)


@tagged("factor")
@dataclass(frozen=True)
class Factor:
    """`width` values for each row, made of one variable.

    Of a category: 1 or 0 for each of `levels`, which lack the `baseline`. Of a number: itself, or
    the functions of `basis` at it, once it is filled. Of a vector: its elements.
    """

    name: str
    variable: Input
    baseline: str | None = None
    basis: Basis | None = None

    @property
    def is_category(self) -> bool:
        return self.variable.kind == "category"

    @property
    def width(self) -> int:
        if self.basis is not None:
            return self.basis.width
        return self.variable.width - (self.baseline is not None)

    @cached_property
    def levels(self) -> Any:
        every = self.variable.levels
        return every if self.baseline is None else every.filter(pc.not_equal(every, self.baseline))

    def label(self, index: int) -> str:
        if self.is_category:
            return f"{self.name}={self.levels[index].as_py() or MISSING_NAME}"
        if self.basis is not None and self.basis.labels:
            label = self.basis.labels[index]
            return f"{self.name}[{label}]" if label.isdigit() else label or self.name
        is_single = self.basis is None and self.variable.kind != "vector"
        return self.name if is_single else f"{self.name}[{index}]"

    def to_json(self) -> dict[str, Any]:
        stored = {"name": self.name, "variable": self.variable.name, "baseline": self.baseline}
        basis = {} if self.basis is None else {"basis": self.basis.to_json()}
        return {key: value for key, value in stored.items() if value is not None} | basis

    @staticmethod
    def from_json(stored: Mapping[str, Any], variables: Mapping[str, Input]) -> Factor:
        basis = Basis.of(**stored["basis"]) if "basis" in stored else None
        return Factor(stored["name"], variables[stored["variable"]], stored.get("baseline"), basis)


@dataclass(frozen=True)
class Term:
    """Consecutive features that are tested, penalised and plotted together.

    `columns` are the table's columns that they depend on. A categorical term's features are all
    0 or 1, for levels or combinations of levels. `inputs` are the schema's that make it up.
    """

    name: str
    features: slice
    columns: tuple[str, ...]
    is_categorical: bool
    inputs: tuple[Input, ...] = ()


def split_index(factors: Sequence[Factor], index: Any) -> list[Any]:
    """Each factor's own index in a feature of their product. The first varies fastest."""
    found = []
    for factor in factors:
        index, own = divmod(index, max(factor.width, 1))
        found.append(own)
    return found


def product_positions(factors: Sequence[Factor], others: Sequence[Factor]) -> Array:
    """Where each feature of a product lies in the same product with other levels, or -1."""
    found, stride = np.zeros(1, np.int64), 1
    for mine, theirs in zip(factors, others, strict=True):
        own = positions(mine.levels, theirs.levels) if mine.is_category else np.arange(mine.width)
        own = own.astype(np.int64)[:, None]
        found = np.where((own >= 0) & (found >= 0), own * stride + found, -1).ravel()
        stride *= theirs.width
    return found


def penalties_of(factors: Sequence[Factor]) -> Array:
    own = [(f.basis and f.basis.penalties) or np.ones(f.width) for f in reversed(factors)]
    return reduce(np.kron, [np.asarray(weights, float) for weights in own])


def check_interactions(products: Sequence[Sequence[Factor]]) -> None:
    """Refuse products that are too wide, before any memory goes to their levels."""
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


def plain_fields(record: Any) -> dict[str, Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, pa.Array):
            return value.to_pylist()
        return list(map(convert, value)) if isinstance(value, tuple) else value

    return {field.name: convert(getattr(record, field.name)) for field in fields(record)}


def stored_fields(record: type, stored: Mapping[str, Any]) -> dict[str, Any]:
    values = {field.name: stored[field.name] for field in fields(record) if field.name in stored}
    tuples = ("fill", "na_values", "layout", "labels", "given", "parts")
    return {k: tuple(v) if k in tuples and isinstance(v, list) else v for k, v in values.items()}
