"""A variable's value in one event, a dict of plain Python values, without building a table.

Only what has one possible reading is read here. All else raises one of `UNUSUAL`, and is left to
the code for tables, which knows every spelling and gives the errors.
"""

from __future__ import annotations

import math
import operator
import re
import unicodedata
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from lss_dask.data.columns.cells import Spelling
from lss_dask.data.columns.combined import JOIN
from lss_dask.data.columns.respelling import Points, with_points
from lss_dask.data.columns.times import are_times
from lss_dask.data.features import Input
from lss_dask.data.formula.dates import ISO_TIME, PARTS, seconds_of, zone_named
from lss_dask.data.formula.expression import Expression
from lss_dask.data.levels.order import MISSING_LEVEL
from lss_dask.data.levels.tokens import Tokens, words_of

Event = Mapping[str, Any]
Reader = Callable[[Event], Any]
UNUSUAL = (ArithmeticError, LookupError, TypeError, ValueError)

_NUMBERS = (int, float, np.integer, np.floating)
_TRUTHS = ("True", "TRUE", "False", "FALSE")
_POINTED, _WHOLE, _TIME = map(re.compile, (r"-?\d+\.0+", r"-?\d+", ISO_TIME))
_OPERATIONS: dict[str, Any] = {
    **dict(zip("+-*/", (operator.add, operator.sub, operator.mul, operator.truediv), strict=True)),
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne, "**": math.pow},
    **{"abs": abs, "minimum": min, "maximum": max},
}


class EventReader:
    """Makes the functions that read each variable.

    The first event with a missing value or a new level in some variable must go through the code
    for tables, which warns of it or refuses it. `told` has those that it has let pass.
    """

    def __init__(self, spelling: Spelling) -> None:
        self.codes = frozenset(spelling.missing_codes)
        self.respelled = frozenset([*spelling.missing_text, *_TRUTHS])
        self.told: set[tuple[str, str]] = set()

    def tell(self, name: str, what: str) -> None:
        if (name, what) not in self.told:
            raise Untold(name, what)

    def number(self, variable: Input) -> Reader:
        """Gives a float, which is the fill if a value is missing."""
        name, fill = variable.name, variable.fill
        read = self.computed(
            variable.expression or Expression(variable.kind, (), variable.sources[0])
        )

        def number(event: Event) -> Any:
            if (value := read(event)) is None:
                self.tell(name, "missing")
                return fill
            return value

        return number

    def computed(self, expression: Expression) -> Reader:
        """Gives a finite number, or None if any of its columns is missing."""
        if not expression.args:
            return self._leaf(expression)
        nodes = (node for node in expression.nodes() if node.op == "in" or not node.args)
        leaves = list(dict.fromkeys(n for n in nodes if n.op not in ("constant", "text")))
        readers, evaluate = list(map(self._leaf, leaves)), _compiled(expression, leaves)

        def computed(event: Event) -> float | None:
            values = [read(event) for read in readers]
            if None in values:
                return None
            if not math.isfinite(value := evaluate(values)):
                raise ValueError(value)
            return value

        return computed

    def level(self, variable: Input) -> Reader:
        """Gives the position of the event's level among the variable's, or -1."""
        place = self.place(variable)
        if variable.expression is not None:
            compute, spell = self.computed(variable.expression), _speller(variable.expression)
            return lambda event: place(None if (x := compute(event)) is None else spell(x))
        if len(sources := variable.sources) == 1:
            (source,) = sources
            return lambda event: place(event[source])

        def combined(event: Event) -> int:
            texts = [self._text(event[source]) for source in sources]
            if any(JOIN in text or "\\" in text or not self._is_plain(text) for text in texts):
                raise ValueError(texts)
            return place(JOIN.join(texts))

        return combined

    def place(self, variable: Input) -> Callable[..., int]:
        """Gives the position of a value among the variable's levels, or -1."""
        name, width, known = variable.name, variable.width, self.known(variable)
        is_category, levels = variable.kind == "category", variable.levels
        is_pointed = is_category and Points.for_levels(levels) is Points.ADD
        is_combined = len(variable.sources) > 1 and variable.expression is None
        # Such levels may equal a text that is spelled otherwise.
        is_loose = is_category and (are_times(levels) or (is_combined and len(with_points(levels))))
        no_value = _positions(variable).get(MISSING_LEVEL, -1) if is_category else 0

        def place(value: Any) -> int:
            text = value if type(value) is str else self._text(value)
            if (found := known.get(text)) is not None:
                return found
            if not text:
                self.tell(name, "missing")
                return no_value
            is_respelled = is_loose or (is_pointed and _WHOLE.fullmatch(text))
            if is_respelled or not self._is_plain(text):
                raise ValueError(text)
            if not is_category:
                return zlib.crc32(text.encode()) % width
            self.tell(name, "new")
            return -1

        return place

    def known(self, variable: Input) -> dict[str, int]:
        """The texts that surely stand for a level, with their positions."""
        found = _positions(variable) if variable.kind == "category" else {}
        for text in self.respelled:
            found.pop(text, None)
        return found

    def members(self, variable: Input) -> Reader:
        """Gives the positions of a set's levels, as often as each counts."""
        tokens, (source,) = variable.tokens, variable.sources
        assert tokens is not None
        known, place = self.known(variable), self.place(variable)
        if tokens.words:
            known, place = {}, _word_place(variable)

        def members(event: Event) -> list[int]:
            cell = event[source]
            if type(cell) is str and not tokens.is_list and cell.strip():
                cell = self._split(cell, tokens)
            elif cell is None or (type(cell) is str and not tokens.is_list):
                self.tell(variable.name, "missing")
                return []
            elif tokens.words or not isinstance(cell, list | tuple | set | np.ndarray):
                raise TypeError(cell)
            texts = [own if type(own) is str else self._text(own) for own in cell]
            texts = texts if tokens.counts else list(dict.fromkeys(texts))
            found = [known[text] if text in known else place(text) for text in texts if text]
            return [position for position in found if position >= 0]

        return members

    def _split(self, text: str, tokens: Tokens) -> list[str]:
        if (text := text.strip()) in self.respelled:
            raise ValueError(text)
        if not tokens.words:
            return [part.strip(" ") for part in text.split(tokens.separator)]
        words = words_of(text)
        return [*words, *map(" ".join, pairwise(words))] if tokens.pairs else words

    def _leaf(self, node: Expression) -> Reader:
        name, codes = node.args[0].value if node.op == "in" else node.value, self.codes

        def number(event: Event) -> float | None:
            if (value := event[name]) is None or value != value:
                return None
            if not isinstance(value, _NUMBERS) or value in codes or value in (math.inf, -math.inf):
                raise TypeError(value)
            return float(value)

        def boolean(event: Event) -> float | None:
            if (value := event[name]) is not None and not isinstance(value, bool | np.bool_):
                raise TypeError(value)
            return None if value is None else float(value)

        def time(event: Event) -> float | None:
            if type(value := event[name]) is str and _TIME.fullmatch(value):
                value = datetime.fromisoformat(value)
            if value is not None and not isinstance(value, datetime):
                raise TypeError(value)
            return None if value is None else seconds_of(value)

        if node.op != "in":
            return {"number": number, "boolean": boolean, "time": time}[node.op]
        is_exact = not (are_times(pa.array(node.value)) or any("." in text for text in node.value))

        def among(event: Event) -> float | None:
            if (text := self._text(event[name])) and not (is_exact and self._is_plain(text)):
                raise ValueError(text)
            return float(text in node.value) if text else None

        return among

    def _text(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, bool):
            return "true" if value else "false"
        if isinstance(value, int | np.integer):
            return str(value)
        if value is None or (isinstance(value, float) and value != value):
            return MISSING_LEVEL
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        raise TypeError(value)

    def _is_plain(self, text: str) -> bool:
        """Whether a table would take the text as it is."""
        if text in self.respelled or not text.isprintable() or " " in (text[0], text[-1]):
            return False
        return not _POINTED.fullmatch(text) and unicodedata.is_normalized("NFC", text)


class Untold(LookupError):
    """The user has yet to be warned. Its arguments are the variable's name, and of what."""


def _positions(variable: Input) -> dict[str, int]:
    found = dict(zip(variable.levels.to_pylist(), range(variable.width), strict=True))
    return found if variable.baseline is None else found | {variable.baseline: -1}


def _word_place(variable: Input) -> Callable[..., int]:
    """Words need no warning when they are new, and no check of their spelling."""
    if variable.kind == "hashed":
        return lambda word: zlib.crc32(word.encode()) % variable.width
    known = _positions(variable)
    return lambda word: known.get(word, -1)


def _speller(expression: Expression) -> Callable[[float], Any]:
    return expression.value.labels.__getitem__ if expression.op == "cut" else float


def _compiled(node: Expression, leaves: list[Expression]) -> Callable[[list[float]], Any]:
    """`Expression.evaluate` for one row, as a function of the values of the `leaves`."""
    if node in leaves:
        return operator.itemgetter(leaves.index(node))
    if node.op == "constant":
        return lambda values: node.value
    first, *rest = (_compiled(argument, leaves) for argument in node.args)
    if node.op == "where":
        return lambda values: rest[not _finite(first(values))](values)
    if node.op == "cut":
        edges, search = node.value.edges, bisect_left if node.value.right else bisect_right
        return lambda values: search(edges, _finite(first(values)))
    if node.op in PARTS:
        part, zone = PARTS[node.op], zone_named(node.value or "UTC")
        return lambda values: part(datetime.fromtimestamp(first(values) // 1, zone))
    function = _OPERATIONS.get(node.op) or getattr(math, node.op)
    if rest:
        return lambda values: _finite(function(first(values), rest[0](values)))
    return lambda values: function(first(values))


def _finite(value: float) -> float:
    """NaN spreads through NumPy's comparisons here, and would not through Python's."""
    if not math.isfinite(value):
        raise ValueError(value)
    return value
