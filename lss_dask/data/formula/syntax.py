"""A formula's text as terms. formulaic finds its tree, which is expanded here at a bounded cost."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

from lss_dask.data.formula.calls import Call, CallReader
from lss_dask.data.limits import MAX_FACTORS, MAX_FORMULA_NUMBERS
from lss_dask.errors import InputError, option

Product = tuple[Call, ...]
_Terms = dict[frozenset[int] | None, tuple[int, ...]]  # by their factors; None is "no intercept"
_ONE: frozenset[int] = frozenset()
_QUOTED = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""", re.DOTALL)
_MOST_CHARACTERS, _MOST_STEPS = 100_000, 500_000


@dataclass(frozen=True)
class RandomTerm:
    """`effects` that vary by the levels of one column, or of several `groups` combined.

    The empty product among the effects is the intercept.
    """

    text: str
    effects: tuple[Product, ...]
    groups: tuple[Call, ...]
    is_correlated: bool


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
    random: tuple[RandomTerm, ...] = ()

    @property
    def calls(self) -> list[Call]:
        random = (term for each in self.random for term in (*each.effects, each.groups))
        factors = (call for term in (*self.terms, *random) for call in term)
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


@lru_cache(maxsize=16)
def parse_condition(text: str) -> Call:
    """Parse a row filter, which has the language of a formula's I()."""
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{option('where')} has over {_MOST_CHARACTERS:,} characters, the limit")
    parser = _FormulaParser(text, ())
    try:
        call = replace(parser.read_call, owner=option("where"))(" ".join(parser.masked.split()))
    except RecursionError:
        raise InputError(f"{option('where')} is nested too deeply") from None
    if call.function or not (call.column or call.expression.is_truth):
        raise InputError(f"{option('where')} must be a condition, such as price > 0")
    return call


def fit_settings(text: str | None, absorb: Sequence[str] | None, alpha: object) -> dict[str, Any]:
    """The options of a fit that a formula sets. It absorbs its own columns besides `absorb`."""
    if text is None:
        return {}
    if not isinstance(text, str):
        raise InputError(f"formula must be text, not {text!r:.80}")
    outline = parse(text)
    settings: dict[str, Any] = {"absorb": (*outline.absorbed, *(absorb or ()))}
    if outline.random:
        if not (isinstance(alpha, str) and alpha in ("auto", "estimate")):
            raise InputError(
                f"the penalty of {outline.random[0].text} is estimated, so leave {option('alpha')} "
                "out. To set it yourself, write the group as a category, C(...)"
            )
        settings["alpha"] = "estimate"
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
        self.bars: dict[str, tuple[str, ...]] = {}

    def outline(self) -> Outline:
        right, response, absorbed = self._tree(self._without_bars()), None, list[str]()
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
        bars = [term for term in products if any(call.column in self.bars for call in term)]
        if any(len(term) > 1 or term[0].function for term in bars):
            raise InputError("a random term is added with +, and cannot be in an interaction")
        terms = sorted((term for term in products if term not in offsets + bars), key=len)
        used = {call for term in products for call in term}
        removed = [c for c in calls if c in self.written - used and c.column not in self.bars]
        return Outline(
            response,
            tuple(terms),
            tuple(term[0] for term in offsets),
            None not in found,
            tuple(dict.fromkeys(absorbed)),
            tuple(removed),
            self.has_dot,
            tuple(each for (call,) in bars for each in self._random(*self.bars[call.subject])),
        )

    def _without_bars(self) -> str:
        """The masked text with a name in place of each random term, whose parts go to `bars`.

        The tree would not tell (1 | g) from the | before effects to absorb.
        """
        text, done, opened = self.masked, "", list[list[int]]()
        begin = 0
        for place, sign in enumerate(text):
            if sign in "([{":
                is_call = sign != "(" or re.search(r"[\w.]\s*$", text[max(place - 9, 0) : place])
                opened.append([-1 if is_call or (opened and opened[-1][0] < 0) else place])
            elif sign == "|" and opened:
                opened[-1].append(place)
            elif sign in ")]}" and opened:
                start, *marks = opened.pop()
                if start < 0 or not marks:
                    continue
                if start < begin or marks[-1] - marks[0] > 1:
                    raise InputError("a random term has one | or ||, as in (1 + x | group)")
                ends = start + 1, marks[0], marks[-1] + 1, place
                parts = tuple(text[a:b].strip() for a, b in pairwise(ends))
                names = {own: name for name, own in self.bars.items()}
                self.bars[name := names.get(parts, f"random{self.mark}{len(names)}r")] = parts
                done, begin = done + text[begin:start] + name, place + 1
        return done + text[begin:]

    def _random(self, left: str, bar: str, right: str) -> list[RandomTerm]:
        """A term for each group that `right` expands to: a/b stands for a and a:b."""
        text = self._restore(f"({left} {bar} {right})")
        if not (left and right):
            raise InputError(f"the formula's {text} needs both sides, as in (1 | group)")
        own, by = (self._terms(self._tree(side)) for side in (left, right.replace("^", ":")))
        calls = list(self.calls)
        effects = [tuple(calls[i] for i in term) for key, term in own.items() if key]
        effects = [()] * (None not in own) + sorted(effects, key=len)
        groups = [tuple(calls[i] for i in term) for term in by.values()]
        if not effects or any(c.function in ("s", "offset") for term in effects for c in term):
            raise InputError(f"the left of {text} takes 1, columns and functions but s and offset")
        if not all(map(_is_grouping, groups or [()])):
            raise InputError(f"the right of {text} takes columns, as in a, a:b or a/b")
        return [RandomTerm(text, tuple(effects), group, bar == "|") for group in groups]

    def _mask(self, match: re.Match[str]) -> str:
        self.masks[key := f"{self.mark}{len(self.masks)}q"] = match[0]
        return key

    def _restore(self, code: str, kept: Iterable[str] = ()) -> str:
        def original(match: re.Match[str]) -> str:
            return match[0] if match[0] in kept else self.masks.get(match[0], match[0])

        return re.sub(rf"{self.mark}\d+q", original, code)

    def _tree(self, masked: str) -> Any:
        from formulaic.errors import FormulaicError
        from formulaic.parser import DefaultOperatorResolver
        from formulaic.parser.algos import tokenize, tokens_to_ast

        try:
            tree = tokens_to_ast(tokenize(masked), DefaultOperatorResolver())
        except (FormulaicError, LookupError) as error:
            reason = self._restore(str(error).partition("\n")[0])
            raise InputError(f"cannot read the formula {self.text[:200]!r}: {reason}") from None
        if tree is None:
            raise InputError("the formula is empty")
        return tree

    def _call(self, token: Any) -> Call:
        word = token.token
        if word in self.bars:
            return Call.of_column(word)
        if token.kind.value == "python":
            return self.read_call(word)
        if token.kind.value != "name" or (self.mark in word and word not in self.names):
            raise InputError(
                f"{self._restore(word)} is no term of a formula: an odd name goes in backticks, "
                "and arithmetic in I()"
            )
        return Call.of_column(self.names.get(word, word))

    def _response(self, node: Any) -> Call:
        if _symbol(node) or (call := self._call(node)).function or call.column in self.bars:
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
        elif (call := self._call(node)).column and _is_grouping((call,)):
            if call.column in self.bars:
                raise InputError("a random term goes before the | of the effects to absorb")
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
            if by := calls[0].option("by"):  # s(x, by=g) is the interaction s(x):C(g)
                plain = tuple(pair for pair in calls[0].options if pair[0] != "by")
                smooth = replace(calls[0], text=f"s({calls[0].subject})", options=plain)
                group = replace(Call.of_column(by), text=f"C({by})", function="C")
                pair = tuple(self.calls.setdefault(c, len(self.calls)) for c in (smooth, group))
                return {frozenset(pair): pair}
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


def _is_grouping(calls: Product) -> bool:
    """Whether the calls give levels: one expression, or several plain columns."""
    is_plain = all(call.function in ("", "C") and not call.options for call in calls)
    return is_plain and (len(calls) == 1 or (bool(calls) and all(call.column for call in calls)))


def _symbol(node: Any) -> str:
    """The symbol of an operator's node, or "" for a token."""
    return node.operator.symbol if hasattr(node, "operator") else ""


def _too_many() -> InputError:
    return InputError(
        f"the formula expands to too many features: the limit is {MAX_FORMULA_NUMBERS:,} terms"
    )
