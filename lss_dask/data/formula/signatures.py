"""The functions of a formula that stand outermost, and their options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from lss_dask.data.columns.cells import Spelling, conform
from lss_dask.data.levels.tokens import Tokens
from lss_dask.data.limits import MAX_FEATURES
from lss_dask.errors import InputError

_BOUNDS = ("lower_bound", "upper_bound")
SIGNATURES: dict[str, tuple[str, ...]] = {
    "C": ("contrast", "levels", "base", "sep"),
    "words": ("pairs", "binary", "buckets"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "cr": ("df", "knots", *_BOUNDS, "constraints"),
    "ns": ("df", "knots", *_BOUNDS),
    "s": ("df", "by", "k"),
    "poly": ("degree", "raw"),
    "center": (),
    "scale": (),
    "standardize": (),
    "offset": (),
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "bs": {"degree": 3, "extrapolation": "clip"},
    "s": {"df": 10},
    "poly": {"degree": 1},
}
_CHOICES: dict[str, tuple[Any, ...]] = {
    "include_intercept": (True, False),
    **dict.fromkeys(("raw", "pairs", "binary"), (True, False)),
    "extrapolation": ("clip", "linear", "extend"),
    "constraints": ("center",),
}
MOST_DF, MOST_DEGREE = 200, 12


def checked_options(function: str, given: Mapping[str, Any]) -> tuple[tuple[str, Any], ...]:
    """The options with their defaults, sorted so that equal calls compare equal."""
    if given.get("k") is not None:  # mgcv counts the knots, and the constant takes one of them
        if "df" in given:
            raise InputError("give df or k, which is df + 1")
        _check_whole(given, "k", 2, MOST_DF + 1)
        given = {**given, "df": given["k"] - 1, "k": None}
    options = _DEFAULTS.get(function, {}) | {k: v for k, v in given.items() if v is not None}
    for name in options.keys() & _CHOICES.keys():
        if options[name] not in _CHOICES[name]:
            raise InputError(f"{name} must be {' or '.join(map(repr, _CHOICES[name]))}")
    if "degree" in options:
        _check_whole(options, "degree", int(function == "poly"), MOST_DEGREE)
    if not all(_is_number(options.get(name, 0)) for name in _BOUNDS):
        raise InputError("a bound must be a number")
    if "df" in SIGNATURES[function]:
        _check_size(function, options)
    if "buckets" in options:
        _check_whole(options, "buckets", 2, MAX_FEATURES)
    if "sep" in options and not (isinstance(options["sep"], str) and options["sep"]):
        raise InputError("sep must be the text between two levels, as in sep='|'")
    if "base" in options:
        options["base"] = level_text(options["base"])
    if "levels" in options:
        levels = options["levels"]
        if not isinstance(levels, tuple) or not 0 < len(set(levels)) == len(levels):
            raise InputError("levels must be a list that has each level once")
        options["levels"] = tuple(map(level_text, levels))
    return tuple(sorted(options.items()))


def tokens_for(function: str, options: Mapping[str, Any]) -> Tokens | None:
    """How the call splits a text into levels, if it does."""
    if function == "words":
        return Tokens(None, True, bool(options.get("pairs")), not options.get("binary"))
    return Tokens(options["sep"]) if "sep" in options else None


def n_inner_knots(function: str, options: Mapping[str, Any]) -> int:
    if "knots" in options or "df" not in options:
        return len(options.get("knots", ()))
    return options["df"] - _df_without_knots(function, options)


def level_text(value: Any) -> str:
    """A value as the level that a column's cell with that value has."""
    if not (isinstance(value, str) or _is_number(value)):
        raise InputError("a level must be text or a number")
    cell = str(value) if isinstance(value, int) else value
    return conform(pa.array([cell]), "text", "", Spelling())[0].as_py()


def _df_without_knots(function: str, options: Mapping[str, Any]) -> int:
    if function == "bs":
        return options["degree"] + bool(options.get("include_intercept"))
    return 1 + (function == "cr" and "constraints" not in options)


def _check_size(function: str, options: Mapping[str, Any]) -> None:
    knots, fewest = options.get("knots", ()), _df_without_knots(function, options)
    if not (isinstance(knots, tuple) and len(knots) <= MOST_DF and all(map(_is_number, knots))):
        raise InputError(f"knots must be a list of at most {MOST_DF} numbers")
    if "df" in options:
        _check_whole(options, "df", max(fewest, 1), MOST_DF)
        if "knots" in options and options["df"] != fewest + len(knots):
            raise InputError(f"these knots give df={fewest + len(knots)}: leave df out")
    elif not knots and (function != "bs" or not fewest):
        raise InputError("give df or knots")


def _check_whole(options: Mapping[str, Any], name: str, low: int, high: int) -> None:
    if type(options[name]) is not int or not low <= options[name] <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, the limit")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e308
