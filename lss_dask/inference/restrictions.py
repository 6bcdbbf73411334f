"""Linear restrictions on coefficients, written as text such as "2 * a - b = 1"."""

from __future__ import annotations

import ast
import difflib
import re
from collections.abc import Mapping, Sequence

import numpy as np

from lss_dask.block import Array
from lss_dask.errors import InputError

# For a name, the positions of its coefficients: one, several for a term, or none for a base level.
Places = Mapping[str, Sequence[int]]
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def parse_restrictions(texts: Sequence[str], places: Places, size: int) -> tuple[Array, Array]:
    """R of shape (q, size) and r of shape (q,), for the restrictions R b = r.

    A side without "=" is compared with 0. A name of several coefficients gives as many rows.
    """
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError("give each restriction as a text, such as 'a = b' or 'c = 0'")
    rows = np.vstack([row for text in texts for row in _rows(text, places, size)])
    return rows[:, :-1], -rows[:, -1]


def _rows(text: str, places: Places, size: int) -> list[Array]:
    """Each row has the coefficients' factors and then a constant, which together make 0."""
    # The longest name that fits is taken, since names may hold spaces and any signs.
    known = sorted((name for name in places if name in text), key=len, reverse=True)
    names = "|".join(rf"{re.escape(name)}(?![\w.])" for name in known) or "(?!)"
    token = re.compile(rf"\s*(?:`([^`]+)`|({names})|({_NUMBER}(?!\w)|[-+*/(),])|(==?))")
    found, words, at = list[str](), list[str](), 0
    while text[at:].strip():
        if not (match := token.match(text, at)) or (match[1] and match[1] not in places):
            raise _unknown(text, at, places)
        name, at = match[1] or match[2], match.end()
        words.append(f"v{len(found)}" if name else match[3] or "==")
        found += [name] * bool(name)

    def value(node: ast.expr) -> Array:
        if isinstance(node, ast.Name):
            own = places[found[int(node.id[1:])]]
            rows = np.zeros((max(len(own), 1), size + 1))
            rows[np.arange(len(own)), list(own)] = 1.0
            return rows
        if isinstance(node, ast.Constant):
            return np.append(np.zeros(size), float(node.value))[None]  # type: ignore[arg-type]
        if isinstance(node, ast.UnaryOp):
            return value(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
        if not isinstance(node, ast.BinOp):
            raise ValueError(node)
        left, right = value(node.left), value(node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not left[:, :-1].any():
            return left[0, -1] * right
        if right[:, :-1].any() or not isinstance(node.op, ast.Mult | ast.Div):
            raise ValueError(node)
        return left * (right[0, -1] if isinstance(node.op, ast.Mult) else 1 / float(right[0, -1]))

    try:
        tree, rows = ast.parse(" ".join(words), mode="eval").body, []
        for node in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else [node]
            first, *others = map(value, sides)
            rows += [first - other for other in others] or [first]
        if not np.isfinite(np.vstack(rows)).all():
            raise ValueError(text)
        return rows
    except (ArithmeticError, RecursionError, SyntaxError, ValueError):
        raise InputError(
            f"{text[:200]!r} is no linear restriction: write sums of coefficients times numbers, "
            "as in '2 * a - b = 1'"
        ) from None


def _unknown(text: str, at: int, places: Places) -> InputError:
    word = re.split(r"\s[-+*/=]|[+*/,]", text[at:].strip().strip("`"))[0].strip().strip("`")
    close = difflib.get_close_matches(word, places, 3) or list(places)[:5]
    return InputError(
        f"{word[:80]!r} in {text[:200]!r} is not a coefficient or a term with a covariance; some "
        f"that are: {', '.join(close)}"
    )
