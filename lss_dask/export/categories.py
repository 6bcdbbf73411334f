"""How a raw column's values find a category's levels, as the encoder finds them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, count
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.columns.cells import Spelling, conform, level_texts
from lss_dask.data.columns.combined import JOIN
from lss_dask.data.columns.respelling import Points
from lss_dask.data.features import Input
from lss_dask.data.schema import MISSING_LEVEL, Schema
from lss_dask.export.expression import VOID, Cases, IsMissing, Level, Lookup, Node, SetSum, Value
from lss_dask.export.spellings import TypedSpelling

_NUMBER = r"^-?([0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?|inf)$"
_PRINTED_ALIKE = r"^-?([0-9]{1,18}|[1-9][0-9]{0,6}\.[0-9]{1,8}|0\.0{0,2}[1-9][0-9]{0,11})$"
_PART = re.compile(r"((?:[^\\^]|\\.)*)\^", re.DOTALL)
_TRUTHS = ("True", "TRUE", "False", "FALSE")


@dataclass(frozen=True, eq=False)
class Keys:
    """Combinations of the levels of `columns`, each as one text."""

    columns: tuple[Level, ...]
    texts: Any
    separator: str = ""

    @staticmethod
    def of(columns: Sequence[Level], parts: Sequence[Any]) -> Keys:
        """`parts` has, for each column, its level in each combination."""
        if len(parts) == 1:
            return Keys(tuple(columns), parts[0])
        marks = chain(JOIN + "|~", map(chr, count(0xE000)))
        mark = next(m for m in marks if not any(pc.match_substring(p, m).true_count for p in parts))
        return Keys(tuple(columns), pc.binary_join_element_wise(*parts, mark), mark)

    def look_up(self, values: Array) -> Lookup:
        return Lookup(self.columns, self.texts, values, self.separator)


@dataclass(frozen=True, eq=False)
class Category:
    """An input's levels, as the raw columns spell them.

    `parts` has each column's texts. A combination's missing level is not among them, and its
    position among all levels is `missing_at`.
    """

    columns: tuple[Level, ...]
    parts: tuple[Any, ...]
    missing_at: int | None
    refuses_missing: bool

    @staticmethod
    def of(column: Input, schema: Schema) -> Category:
        levels, refuses = column.levels, schema.missing == "error"
        at = pc.index(levels, MISSING_LEVEL).as_py()
        names, is_combined = column.sources, len(column.sources) > 1
        points = Points.TRIM if is_combined else Points.for_levels(column.known_levels)
        points = points if schema.exact_text else Points.TRIM_ALL
        parts = [Points.TRIM.apply(levels)[0] if points is Points.ADD else levels]
        if is_combined:
            parts = _split(levels.filter(pc.not_equal(levels, MISSING_LEVEL)), len(names))
        spelling = spelling_of(schema) if refuses or at >= 0 else None
        columns = tuple(_level(*pair, points, spelling) for pair in zip(names, parts, strict=True))
        parts = [own.typed.keys(part) for own, part in zip(columns, parts, strict=True)]
        return Category(columns, tuple(parts), at if is_combined and at >= 0 else None, refuses)

    @staticmethod
    def crossed(categories: Sequence[Category], picks: Sequence[Array]) -> Category:
        """Cross single columns. `picks` has, for each, its level's position in each combination."""
        parts = tuple(c.parts[0].take(pick) for c, pick in zip(categories, picks, strict=True))
        columns = tuple(category.columns[0] for category in categories)
        return Category(columns, parts, None, categories[0].refuses_missing)

    def is_known(self, if_missing: float) -> Node:
        """1 for a row at one of the levels, and else 0."""
        known = Keys.of(self.columns, self.parts).look_up(np.ones(len(self.parts[0])))
        return self.checked(known, if_missing)

    def effects(self, coefficients: Array) -> list[Value]:
        """For each column of `coefficients`, of shape (levels, K), the one at a row's level."""
        keys, at = Keys.of(self.columns, self.parts), self.missing_at
        if at is None:
            return [self.checked(keys.look_up(values)) for values in coefficients.T]
        return [
            self.checked(keys.look_up(np.delete(values, at)), float(values[at]))
            for values in coefficients.T
        ]

    def checked(self, value: Node, if_missing: float | None = None) -> Node:
        if_missing = VOID if self.refuses_missing else if_missing
        if if_missing is None:
            return value
        return Cases(tuple((IsMissing(column), if_missing) for column in self.columns), value)


def set_effects(name: str, column: Input, schema: Schema, coefficients: Array) -> list[Value]:
    """For each column of `coefficients`, of shape (width, K), its sum over a row's levels."""
    assert column.tokens is not None
    source, buckets = column.sources[0], column.width * (column.kind == "hashed")
    if buckets:  # any level may come, so it takes all the cleaning that text can need
        element = _level(source, pa.array(["true", "false", "0", "\xe9"]), Points.KEEP, None)
        keys = pa.array(np.arange(buckets)).cast(pa.string())
    elif column.tokens.words:
        element, keys = Level(source), column.levels
    else:
        element = _level(source, column.levels, Points.KEEP, None)
        keys = element.typed.keys(column.levels)
    missing = tuple(spelling_of(schema).missing_text), VOID if schema.missing == "error" else 0.0
    return [
        SetSum(name, element, column.tokens, keys, values, buckets, *missing)
        for values in coefficients.T
    ]


def spelling_of(schema: Schema) -> Spelling:
    return Spelling(schema.na_values, schema.default_na)


def with_decomposed(keys: Any) -> tuple[Any, Array]:
    """The keys, and then those with accents written apart; and which key each one spells.

    It serves formats that cannot normalise Unicode.
    """
    places = np.flatnonzero(~pc.string_is_ascii(keys).to_numpy(zero_copy_only=False))
    composed = keys.take(places)
    apart = pa.array([unicodedata.normalize("NFD", key) for key in composed.to_pylist()], keys.type)
    is_new = pc.not_equal(apart, composed).to_numpy(zero_copy_only=False)
    homes = np.concatenate([np.arange(len(keys)), places[is_new]])
    return pa.concat_arrays([keys, apart.filter(is_new)]), homes


def _split(levels: Any, n_parts: int) -> list[Any]:
    """The inverse of `combine`."""
    if pc.match_substring(levels, "\\").true_count:
        parts = [
            [re.sub(r"\\([\\^])", r"\1", part) for part in _PART.findall(level + JOIN)]
            for level in levels.to_pylist()
        ]
        lists = pa.array(parts, pa.list_(pa.string()))
    else:
        lists = pc.split_pattern(levels, JOIN)
    return [pc.list_element(lists, k) for k in range(n_parts)]


def _level(name: str, levels: Any, points: Points, missing: Spelling | None) -> Level:
    """How to read a column as text, with only the cleaning steps that these levels need."""
    spelling = missing or Spelling()
    words = [word for word in spelling.missing_text if word]
    words += [word + end for word in words for end in (".0", ".00")] + list(_TRUTHS)
    read = conform(pa.array(words, pa.string()), "text", name, spelling).to_pylist()
    respellings = {
        word: level
        for word, level in zip(words, read, strict=True)
        if level != word and (level == MISSING_LEVEL or pc.index(levels, level).as_py() >= 0)
    }
    typed = TypedSpelling.of(name, levels)
    printed = pa.concat_arrays([levels, pa.array(list(typed.levels), levels.type)])
    numbers = printed.filter(pc.match_substring_regex(printed, _NUMBER))
    odd = pc.unique(numbers.filter(pc.invert(pc.match_substring_regex(numbers, _PRINTED_ALIKE))))
    floats = odd.filter(pc.equal(level_texts(odd.cast(pa.float64())), odd)).to_pylist()
    zeros = {Points.KEEP: 0, Points.TRIM_ALL: 2}.get(points, 1) if len(numbers) else 0
    is_ascii = not pc.string_is_ascii(levels).false_count
    traits = len(numbers) > 0, tuple(floats), is_ascii, bool(missing), typed
    return Level(name, respellings, zeros, *traits)
