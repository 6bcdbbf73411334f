"""A formula's text as terms. formulaic finds its tree, which is expanded here at a bounded cost."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from lss_dask.data.formula.calls import Call, CallReader
from lss_dask.data.limits import MAX_FACTORS, MAX_FORMULA_NUMBERS
from lss_dask.errors import InputError

Product = tuple[Call, ...]
_Terms = dict[frozenset[int] | None, tuple[int, ...]]  # by their factors; None is "no intercept"
_ONE: frozenset[int] = frozenset()
_QUOTED = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""", re.DOTALL)
_MOST_CHARACTERS, _MOST_STEPS = 100_000, 500_000


@dataclass(frozen=True)
class Outline:
    """`terms` are in order of their number of factors. `absorbed` is as `absorb` takes it."""

    response: Call | None
    terms: tuple[Product, ...]
    offsets: tuple[Call, ...]
    has_intercept: bool
    absorbed: tuple[str, ...]
    removed: tuple[Call, ...]  # named in the text, but in no term
    has_dot: bool

    @property
    def calls(self) -> list[Call]:
        factors = (call for term in self.terms for call in term)
        return list(dict.fromkeys([*filter(None, [self.response]), *factors, *self.offsets]))


@lru_cache(maxsize=16)
def parse(text: str, others: tuple[str, ...] | None = None) -> Outline:
    """Parse a formula. `others` are the columns that `.` stands for, once the header is known."""
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"the formula has over {_MOST_CHARACTERS:,} characters, the limit")
    try:
        return _FormulaParser(text, others or ()).outline()
    except RecursionError:
        raise InputError("the formula is nested too deeply") from None


def fit_settings(text: str | None, absorb: Sequence[str] | None) -> dict[str, Any]:
    """The options of a fit that a formula sets. It absorbs its own columns besides `absorb`."""
    if text is None:
        return {}
    if not isinstance(text, str):
        raise InputError(f"formula must be text, not {text!r:.80}")
    outline = parse(text)
    settings: dict[str, Any] = {"absorb": (*outline.absorbed, *(absorb or ()))}
    return settings if outline.has_intercept else settings | {"fit_intercept": False}


class _FormulaParser:
    """Expands a formula into terms. It masks quoted parts, whose brackets formulaic would count."""

    def __init__(self, text: str, others: Sequence[str]) -> None:
        self.text, self.others, self.steps = text, others, 0
        self.mark = "q" + "_" * (max(map(len, re.findall("_+", text)), default=0) + 1)
        self.masks: dict[str, str] = {}
        self.masked = _QUOTED.sub(self._mask, text)
        self.names = {k: v[1:-1] for k, v in self.masks.items() if v.startswith("`")}
        self.read_call = CallReader(self.names, self._restore)
        self.calls: dict[Call, int] = {}
        self.written: set[Call] = set()
        self.spellings: dict[Call, dict[str, None]] = {}
        self.has_dot = False

    def outline(self) -> Outline:
        right, response, absorbed = self._tree(), None, list[str]()
        if _symbol(right) == "~":
            *left, right = right.args
            response = self._response(left[0]) if left else None
        if _symbol(right) == "|":
            right, effects = right.args
            if _symbol(right) == "|" or _symbol(effects) == "|":
                raise InputError("a formula has at most one |, before the effects to absorb")
            absorbed = self._effects(effects)
        found, calls = self._terms(right), list(self.calls)
        products = [tuple(calls[i] for i in term) for key, term in found.items() if key]
        offsets = [term for term in products if any(c.function == "offset" for c in term)]
        if any(len(term) > 1 for term in offsets):
            raise InputError("offset() is a term by itself, and cannot be in an interaction")
        terms = sorted((term for term in products if term not in offsets), key=len)
        used = {call for term in products for call in term}
        return Outline(
            response,
            tuple(terms),
            tuple(term[0] for term in offsets),
            None not in found,
            tuple(dict.fromkeys(absorbed)),
            tuple(call for call in calls if call in self.written and call not in used),
            self.has_dot,
        )

    def _mask(self, match: re.Match[str]) -> str:
        self.masks[key := f"{self.mark}{len(self.masks)}q"] = match[0]
        return key

    def _restore(self, code: str, kept: Iterable[str] = ()) -> str:
        def original(match: re.Match[str]) -> str:
            return match[0] if match[0] in kept else self.masks.get(match[0], match[0])

        return re.sub(rf"{self.mark}\d+q", original, code)

    def _tree(self) -> Any:
        from formulaic.errors import FormulaicError
        from formulaic.parser import DefaultOperatorResolver
        from formulaic.parser.algos import tokenize, tokens_to_ast

        try:
            tree = tokens_to_ast(tokenize(self.masked), DefaultOperatorResolver())
        except (FormulaicError, LookupError) as error:
            reason = self._restore(str(error).partition("\n")[0])
            raise InputError(f"cannot read the formula {self.text[:200]!r}: {reason}") from None
        if tree is None:
            raise InputError("the formula is empty")
        return tree

    def _call(self, token: Any) -> Call:
        word = token.token
        if token.kind.value == "python":
            return self.read_call(word)
        if token.kind.value != "name" or (self.mark in word and word not in self.names):
            raise InputError(
                f"{self._restore(word)} is no term of a formula: an odd name goes in backticks, "
                "and arithmetic in I()"
            )
        return Call.of_column(self.names.get(word, word))

    def _response(self, node: Any) -> Call:
        if _symbol(node) or (call := self._call(node)).function:
            raise InputError(
                "the left of ~ is one column, or a function such as log(y) or I(a / b)"
            )
        return call

    def _effects(self, node: Any, marks: tuple[str, ...] = ("+", "^", ":")) -> list[str]:
        if symbol := _symbol(node):
            if symbol in marks and len(node.args) == 2:
                inner = marks if symbol == "+" else marks[-2:]
                sides = [word for side in node.args for word in self._effects(side, inner)]
                return sides if symbol == "+" else ["^".join(sides)]
        elif (call := self._call(node)).column and call.function in ("", "C") and not call.options:
            return [call.column]
        raise InputError("after | a formula takes columns, as in | firm + exporter^year")

    def _terms(self, node: Any) -> _Terms:
        later = []
        while _symbol(node) in ("+", "-") and len(node.args) == 2:  # a long sum is a deep tree
            later.append((_symbol(node), node.args[1]))
            node = node.args[0]
        total = self._operand(node)
        for sign, side in reversed(later):
            self._add(total, sign, self._terms(side))
        return total

    def _operand(self, node: Any) -> _Terms:
        symbol = _symbol(node)
        if not symbol:
            return self._leaf(node)
        if symbol in ("+", "-"):
            return self._add({}, symbol, self._terms(node.args[0]))
        if symbol in ("~", "|"):
            raise InputError(f"the formula has {symbol} in the wrong place")
        left = self._terms(node.args[0])
        if symbol in ("**", "^"):
            return self._power(left, node.args[1])
        right = self._terms(node.args[1])
        if symbol in ("/", "in"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            every = tuple(dict.fromkeys(factor for term in outer.values() for factor in term))
            return self._add(outer, "+", self._times({frozenset(every): every}, inner))
        self._check_apart(left, right)
        product = self._times(left, right)
        return product if symbol == ":" else self._add(self._add(left, "+", right), "+", product)

    def _leaf(self, token: Any) -> _Terms:
        if token.token in ("0", "1"):
            return {_ONE if token.token == "1" else None: ()}
        if token.token == ".":
            calls, self.has_dot = list(map(Call.of_column, self.others)), True
        else:
            self.written.update(calls := [self._call(token)])
        for call in (call for call in calls if call.function != "C"):
            self.spellings.setdefault(call, {})[call.text] = None
        numbers = [self.calls.setdefault(call, len(self.calls)) for call in calls]
        return self._add({}, "+", {frozenset([number]): (number,) for number in numbers})

    def _add(self, total: _Terms, sign: str, terms: _Terms) -> _Terms:
        """Add `terms` to `total`, or remove them from it, in place."""
        self._spend(len(terms))
        for key, term in terms.items():
            if not key:
                is_wanted = (key is not None) == (sign == "+")
                total.pop(None if is_wanted else _ONE, None)
                total[_ONE if is_wanted else None] = ()
            elif sign == "+":
                total.setdefault(key, term)
            else:
                total.pop(key, None)
        if len(total) > MAX_FORMULA_NUMBERS:
            raise _too_many()
        return total

    def _times(self, left: _Terms, right: _Terms) -> _Terms:
        self._spend(len(left) * len(right))
        product: _Terms = {}
        for a, first in left.items():
            for b, second in right.items():
                if a is not None and b is not None and a | b not in product:
                    product[a | b] = tuple(dict.fromkeys(first + second))
            if len(product) > MAX_FORMULA_NUMBERS:
                raise _too_many()
        if max(map(len, product.values()), default=0) > MAX_FACTORS:
            raise InputError(
                f"the formula expands to interactions of over {MAX_FACTORS} factors, the limit: "
                "that is too many features"
            )
        return product

    def _check_apart(self, left: _Terms, right: _Terms) -> None:
        """A factor crossed with itself is itself, but R takes x:I(x) for the square."""
        own, other = ({n for term in side.values() for n in term} for side in (left, right))
        for call, texts in self.spellings.items():
            if len(texts) > 1 and self.calls[call] in own & other:
                raise InputError(
                    f"the formula crosses {' with '.join(texts)}, which are the same: for a "
                    "square, write I(x**2)"
                )

    def _power(self, base: _Terms, exponent: Any) -> _Terms:
        if _symbol(exponent) or not re.fullmatch(r"[1-9]\d{0,8}", exponent.token):
            raise InputError(
                "** and ^ take a whole number, as in (a + b + c)**2; a:b is an interaction"
            )
        if len(base) == 1 and not self.has_dot and exponent.token != "1":
            raise InputError("** and ^ cross terms with each other: for a power, write I(x**2)")
        total = dict(base)
        for _ in range(min(int(exponent.token) - 1, MAX_FACTORS)):
            self._add(total, "+", self._times(total, base))
        return total

    def _spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > _MOST_STEPS:
            raise _too_many()


def _symbol(node: Any) -> str:
    """The symbol of an operator's node, or "" for a token."""
    return node.operator.symbol if hasattr(node, "operator") else ""


def _too_many() -> InputError:
    return InputError(
        f"the formula expands to too many features: the limit is {MAX_FORMULA_NUMBERS:,} terms"
    )
