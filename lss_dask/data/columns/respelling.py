"""When two texts are one level or one label. Each cell is decided by itself and by the plan."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.columns.cells import FALSE, TRUE, loosely
from lss_dask.data.columns.times import are_times, shortest_times
from lss_dask.data.levels.order import whole_numbers
from lss_dask.data.levels.search import Vocabulary, with_points

# One text of each form that a column had, with the level that it became.
Examples = Mapping[str, tuple[str, str]]
LABEL = "label"  # the form of a label that was matched to another
_WHOLE = {"": r"^-?\d+$", ".0": r"^-?\d+\.0$", ".00": r"^-?\d+\.00$"}
FLOAT_AS_PRINTED = re.compile(r"-?(0|[1-9]\d*)\.(0|\d*[1-9])|-?\d(\.\d+)?e[+-]\d+")
_TRUTH = dict.fromkeys(TRUE, "true") | dict.fromkeys(FALSE, "false")


class Points(Enum):
    """How to respell levels such as 3 and 3.0: the endings to replace, and their replacement."""

    KEEP = (), ""
    TRIM = (".0",), ""
    ADD = ("",), ".0"
    TRIM_ALL = (".0", ".00"), ""  # of labels, and of every level in a version 1 schema

    @staticmethod
    def for_levels(levels: pa.Array) -> Points:
        """The respelling that matches new rows to these levels. Codes must match exactly."""
        if not len(with_points(levels)):
            return Points.TRIM
        whole, pointed, padded = (
            pc.any(pc.match_substring_regex(levels, pattern)).as_py()
            for pattern in (_WHOLE[""], _WHOLE[".0"], r"^-?\d+\.\d+0$")
        )
        if pointed:
            return Points.KEEP if whole or padded else Points.ADD
        return Points.KEEP if padded and not whole else Points.TRIM

    def apply(self, levels: pa.Array) -> tuple[pa.Array, Examples]:
        changed, end = self.value
        if not changed:
            return levels, {}
        result, examples = levels, {}
        for form in ("", ".0", ".00") if self is Points.TRIM_ALL else ("", ".0"):
            found = pc.match_substring_regex(levels, _WHOLE[form])
            if (text := pc.min(levels.filter(found)).as_py()) is None:
                continue
            examples[form] = text, text.removesuffix(form) + end
            if form in changed:
                respelled = pc.replace_substring_regex(levels, r"^(-?\d+)(\.0+)?$", rf"\1{end}")
                result = pc.if_else(found, respelled, result)
        return result, examples


def are_printed_numbers(values: Iterable[str]) -> bool:
    """Whether a program may have printed these texts from one column of integers or of floats."""
    texts = set(values)
    return all(re.fullmatch(_WHOLE[""], text) for text in texts) or all(
        map(FLOAT_AS_PRINTED.fullmatch, texts)
    )


def are_mixed_truths(labels: Iterable[str]) -> bool:
    """Whether the labels say true and false, and in more than two ways."""
    distinct = set(labels)
    words = {label.lower() for label in distinct}
    has_word = bool(words & {"true", "false", "yes", "no"})
    return len(distinct) > 2 and has_word and words <= _TRUTH.keys()


def first_lookalikes(levels: pa.Array) -> tuple[str, str] | None:
    """The first two of these distinct levels that differ only in spelling, if any do."""
    if whole_numbers(levels) is not None:
        return None
    # There may be a million, so Python sees only those that need more than lower case.
    unusual = pc.match_substring_regex(levels, r"[^ -~]|  |^ |[ .]$|\.0$")
    loose = [loosely(level.removesuffix(".0")) for level in levels.filter(unusual).to_pylist()]
    keys = pc.replace_with_mask(pc.ascii_lower(levels), unusual, pa.array(loose, levels.type))
    keys = shortest_times(levels) if are_times(levels) else keys
    codes = keys.dictionary_encode().indices.to_numpy()  # they count up, until a key repeats
    repeats = np.flatnonzero(codes != np.arange(len(codes)))
    return (levels[codes[repeats[0]]].as_py(), levels[repeats[0]].as_py()) if len(repeats) else None


def shortest_decimals(texts: pa.Array) -> pa.Array:
    """Numbers without the zeros that end their fractions."""
    texts = pc.replace_substring_regex(texts, r"^(-?\d+\.\d*?)0+$", r"\1")
    return pc.replace_substring_regex(texts, r"^(-?\d+)\.$", r"\1")


def spelled_as(texts: pa.Array, known: Vocabulary, is_decimal: bool = False) -> pa.Array:
    """New texts as the known levels that they equal, where a type's unit decides the spelling.

    That is so of dates and times, and of a column that `is_decimal`.
    """
    if not (is_decimal or are_times(known.levels)) or not (is_new := ~known.knows(texts)).any():
        return texts
    shortest = shortest_decimals if is_decimal else shortest_times
    levels = pa.concat_arrays([known.levels, pa.array([known.baseline or ""])])
    found = levels.take(pc.index_in(shortest(texts), shortest(levels)))
    return pc.if_else(is_new, pc.coalesce(found, texts), texts)


def match_labels(
    labels: pa.Array, classes: Sequence[str], merge: bool
) -> tuple[pa.Array, Examples]:
    """Labels as the one class that each spells. With `merge`, the others take a plain spelling."""
    texts = labels.to_pylist()
    if not (others := sorted(set(texts).difference(classes, [""]))):
        return labels, {}
    # Among other classes, N may be north and not no.
    is_binary = {_TRUTH.get(loosely(name)) for name in classes} == {"true", "false"}

    def plain(label: str) -> str:
        loose = loosely(label) or label
        return _TRUTH.get(loose, loose) if is_binary or merge else loose

    counts = Counter(map(plain, classes))
    homes = {plain(name): name for name in classes if counts[plain(name)] == 1}
    spelled = {label: homes.get(plain(label), plain(label) if merge else label) for label in others}
    changed = [(label, name) for label, name in spelled.items() if label != name]
    matched = pa.array([spelled.get(text, text) for text in texts], pa.string())
    return matched, {LABEL: changed[0]} if changed and not merge else {}


def merge_examples(a: Examples, b: Examples) -> Examples:
    return {**a, **{form: min(example, a.get(form, example)) for form, example in b.items()}}
