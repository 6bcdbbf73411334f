"""The order of levels, and those that are whole numbers."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array

MISSING_LEVEL = ""  # no real level is empty


def whole_numbers(levels: pa.Array) -> pa.Array | None:
    """The int64 values that print as exactly these levels, with null for the missing one."""
    empty = pc.equal(levels, MISSING_LEVEL)
    texts = pc.if_else(empty, None, levels) if empty.true_count else levels
    try:
        texts[:16].cast(pa.int64())  # a cast that fails is slow, and goes on to the end
        numbers = texts.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    return numbers if numbers.cast(pa.string()).equals(texts) else None


def as_texts(values: pa.Array) -> pa.Array:
    """The inverse of `whole_numbers`."""
    return values.cast(pa.string()).fill_null(MISSING_LEVEL)


def escaped(levels: pa.Array, mark: str) -> pa.Array:
    """Escape `mark`, so that joined levels stay apart: a^ with b differs from a with ^b."""
    return pc.replace_substring(pc.replace_substring(levels, "\\", "\\\\"), mark, "\\" + mark)


def is_null(values: pa.Array) -> Array:
    return values.is_null().to_numpy(zero_copy_only=False)


def sorted_levels(levels: pa.Array) -> pa.Array:
    """Sort by value if all are whole numbers, else by code point, with the missing level last."""
    if (numbers := whole_numbers(levels)) is not None:
        is_sorted = (
            not numbers[:-1].null_count and not pc.less(numbers[1:], numbers[:-1]).true_count
        )
        return levels if is_sorted else levels.take(pc.sort_indices(numbers))
    present = levels.filter(pc.not_equal(levels, MISSING_LEVEL))
    keys = {"text": present}
    if _are_digits(present[:16]) and _are_digits(present):
        keys = {"value": _long_numbers(present), **keys}
    order = pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys])
    missing = pa.array([MISSING_LEVEL] * (len(present) < len(levels)), pa.string())
    return pa.concat_arrays([present.take(order), missing])


def _are_digits(texts: pa.Array) -> bool:
    is_whole = pc.all(pc.match_substring_regex(texts, r"^-?\p{Nd}+$")).as_py()
    return bool(is_whole) and pc.max(pc.utf8_length(texts)).as_py() < 40


def _long_numbers(digits: pa.Array) -> pa.Array:
    if not pc.all(pc.string_is_ascii(digits)).as_py():
        digits = pa.array([str(int(text)) for text in digits.to_pylist()])
    return digits.cast(pa.decimal256(40))
