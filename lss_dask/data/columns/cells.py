"""Single columns: their kinds, and the many spellings of numbers, levels and missing values."""

from __future__ import annotations

import hashlib
import re
import unicodedata
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.schema import MISSING_LEVEL
from lss_dask.errors import InputError, option

MISSING_TEXT = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "?", "#N/A", "<NA>", "\\N")
# These could be levels of a text column, but not numbers.
MISSING_NUMBER = (
    *("None", "none", "Null", "na", "N/a", "n.a.", "N.A.", "nil", "missing", "-", "--", "."),
    *("\N{EN DASH}", "\N{EM DASH}", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"),
)
TRUE, FALSE = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0")
FLOAT = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)$"
_NUMBER_LIKE = re.compile(
    r"[+\-\u2212(]?([.,]?\d+|\d+[.,]\d*|\d{1,3}([.,'\u2019 ]\d{3})+([.,]\d*)?)(e[+-]?\d+)?[)-]?"
    r"|[+-]?(inf|infinity|nan)",
    re.IGNORECASE,
)
_NOT_A_SET = (
    "it holds lists, where one value is expected: lists can only be sets of levels, in a fit with "
    f"{option('categorical')}, {option('hashed')} or C()"
)


class CellError(InputError):
    """A bad value at a row of some table. Whoever knows the file adds the place."""

    def __init__(self, row: int, column: str | None, problem: str, line: int | None = None):
        on_line = "" if line is None else f" (line {line + 1})"
        in_column = "" if column is None else f", column {column!r}"
        super().__init__(f"row {row + 1}{on_line}{in_column}: {problem}")
        self.row, self.column, self.problem, self.line = int(row), column, problem, line

    def after(self, rows: int, lines: int = 0) -> CellError:
        line = None if self.line is None else self.line + lines
        return CellError(self.row + rows, self.column, self.problem, line)

    def at(self, origin: str) -> InputError:
        return InputError(f"{origin}, {self.message}")

    def __reduce__(self) -> tuple[Any, ...]:
        return CellError, (self.row, self.column, self.problem, self.line)


@dataclass(frozen=True)
class Spelling:
    """How a source writes numbers and missing values."""

    na_values: tuple[str, ...] = ()
    default_na_text: bool = False
    default_na_numbers: bool = True
    decimal: str = "."
    thousands: str = ""

    @cached_property
    def missing_text(self) -> list[str]:
        given = [value.strip() for value in self.na_values]
        return ["", *given, *(MISSING_TEXT if self.default_na_text else ())]

    @cached_property
    def missing_numbers(self) -> list[str]:
        usual = (*MISSING_TEXT, *MISSING_NUMBER) if self.default_na_numbers else ()
        return [*self.missing_text, *usual]

    @cached_property
    def missing_codes(self) -> list[float]:
        """Numbers that stand for a missing value, so that -200 also covers -200.0."""
        codes = []
        for value in self.na_values:
            with suppress(ValueError):
                codes.append(float(value.replace(self.decimal, ".")))
        return codes


@dataclass(frozen=True, eq=False)
class LazyTable:
    """A table whose columns are made only when asked for, by `column(name)`."""

    num_rows: int
    column: Callable[[str], pa.ChunkedArray]

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        return self.column(name)


def looks_like_number(text: str) -> bool:
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text)
    return _NUMBER_LIKE.fullmatch(plain) is not None


def are_codes(values: Iterable[str]) -> bool:
    """Whether trimmed texts are digits, some with a zero in front, as no number has."""
    present = set(values).difference(Spelling().missing_numbers)
    return all(map(str.isdecimal, present)) and any(v[0] == "0" and v[1:] for v in present)


def guess_kind(values: Sequence[str], spelling: Spelling) -> str:
    """What trimmed texts hold: "number", "boolean", "text", or "unknown" if all are missing.

    A few odd words among numbers leave it a column of numbers, so that they get reported.
    """
    present = set(values).difference(spelling.missing_numbers)
    if not present:
        return "unknown"
    if {value.lower() for value in present} <= {"true", "false"}:
        return "boolean"
    words = {value for value in present if not looks_like_number(value)}
    many = len(words) >= 5 and sum(value in words for value in values) >= len(values) / 10
    return "text" if many or 2 * len(words) > len(present) else "number"


def kind_of(dtype: pa.DataType) -> str:
    """One of number, boolean, text, vector (a list of numbers), list, date, unknown and other."""
    types = pa.types
    if isinstance(dtype, pa.BaseExtensionType):
        return "date" if "period" in dtype.extension_name else kind_of(dtype.storage_type)
    if types.is_run_end_encoded(dtype):
        return kind_of(dtype.value_type)
    if types.is_integer(dtype) or types.is_floating(dtype) or types.is_decimal(dtype):
        return "number"
    if is_list(dtype):
        return kind_of_lists(kind_of(dtype.value_type))
    if types.is_dictionary(dtype) or "string" in str(dtype)[:12] or "binary" in str(dtype)[:17]:
        return "other" if types.is_nested(dtype) else "text"
    if types.is_temporal(dtype):
        return "date"
    return {pa.bool_(): "boolean", pa.null(): "unknown"}.get(dtype, "other")


def is_list(dtype: pa.DataType) -> bool:
    types = pa.types
    return types.is_list(dtype) or types.is_large_list(dtype) or types.is_fixed_size_list(dtype)


def kind_of_lists(elements: str) -> str:
    """The kind of a column of lists, from that of their elements."""
    if elements in ("number", "boolean"):
        return "vector"
    return "list" if elements in ("text", "date", "unknown") else "other"


def ordered_columns(schema: pa.Schema) -> frozenset[str]:
    """The categories that say they are ordered, or came from pandas, where all have an order."""
    coded = (field for field in schema if pa.types.is_dictionary(field.type))
    return frozenset(field.name for field in coded if field.type.ordered or schema.pandas_metadata)


def conform(column: Any, kind: str, name: str, spelling: Spelling) -> pa.Array:
    """Convert a column to the one Arrow type that the encoder takes for its kind.

    number: any integer or float type. boolean: bool. vector: fixed-size lists of floats.
    text: a dictionary of clean levels without nulls. Arrow's null type: no value at all.
    """
    if isinstance(column, pa.ChunkedArray):
        column = only_chunk(column)
    if isinstance(column, pa.ExtensionArray):
        column = plain_values(column)
    if isinstance(column, pa.RunEndEncodedArray):
        column = pc.run_end_decode(column)
    if "view" in str(column.type):
        column = without_views(column)
    if column.null_count == len(column) and kind_of(column.type) != kind:
        column = pa.nulls(len(column))
    if kind == "unknown":
        kind = _decide_kind(column, spelling)
    if kind == "list" or (kind == "text" and is_list(column.type)):
        raise CellError(0, name, _NOT_A_SET)
    if kind == "text":
        return _levels(column, name, spelling)
    if kind == "unknown" or pa.types.is_null(column.type):
        return pa.nulls(len(column))
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    found = kind_of(column.type)
    if found in ("date", "list", "other") or (found == "vector") != (kind == "vector"):
        raise CellError(0, name, f"expected a {kind}, but the column's type is {column.type}")
    if kind == "vector":
        return _vectors(column, name)
    if kind == "boolean":
        return column if found == "boolean" else _booleans(column, name, spelling)
    numbers = parse_numbers(column, name, spelling) if found == "text" else _plain_numbers(column)
    if spelling.missing_codes:
        values = numbers.to_numpy(zero_copy_only=False)
        codes = np.array(spelling.missing_codes, values.dtype if values.dtype.kind == "f" else None)
        return pa.array(values, mask=np.isin(values, codes) | np.isnan(values))
    return numbers


def whole_ids(column: Any) -> pa.Array | None:
    """A column of whole numbers as int64, with null for what is missing; None for any other."""
    if not (pa.types.is_integer(column.type) or column.type in (pa.float32(), pa.float64())):
        return None
    if isinstance(column, pa.ChunkedArray):
        column = only_chunk(column)
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
        if (pc.max(pc.abs(column)).as_py() or 0) >= 2.0**62:
            return None
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


def plain_values(column: pa.ExtensionArray) -> pa.Array:
    if column.type.extension_name != "arrow.uuid":
        return column.storage
    cells = column.storage.to_pylist()
    return pa.array([cell and str(uuid.UUID(bytes=cell)) for cell in cells], pa.string())


def _as_text(values: pa.Array) -> pa.Array:
    """Bytes that are not text, such as keys and shapes, get a name made from them."""

    def name(cell: bytes) -> str:
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.hex() if len(cell) <= 32 else hashlib.sha256(cell).hexdigest()

    try:
        return values.cast(pa.string())
    except pa.ArrowInvalid:
        cells = values.cast(pa.binary()).to_pylist()
        return pa.array([None if cell is None else name(cell) for cell in cells], pa.string())


def parse_numbers(column: pa.Array, name: str, spelling: Spelling) -> pa.Array:
    """Texts as float64. Anything that is neither a number nor missing is an error."""
    original = pc.utf8_trim_whitespace(column.cast(pa.string()))
    texts = pc.if_else(_is_in(original, spelling.missing_numbers), None, original)
    if spelling.decimal == "." and not spelling.thousands:
        with suppress(pa.ArrowInvalid):
            return texts.cast(pa.float64())
    texts = pc.utf8_normalize(texts, "NFKC")
    texts = pc.replace_substring(pc.replace_substring(texts, "\u2212", "-"), "\u2019", "'")
    texts = pc.replace_substring_regex(texts, r"^(?:\(([\d.,' ]+)\)|([\d.,' ]+)-)$", r"-\1\2")
    if spelling.thousands:
        mark, point = f"[{spelling.thousands}]", f"[{spelling.decimal}]"
        grouped = rf"^[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+({point}\d*)?$"
        bare = pc.replace_substring(texts, spelling.thousands, "")
        texts = pc.if_else(pc.match_substring_regex(texts, grouped), bare, texts)
    if spelling.decimal == ",":
        # Before an exponent, a point cannot be a thousands mark.
        texts = pc.replace_substring_regex(texts, r"^([+-]?\d)\.(\d+[eE][+-]?\d+)$", r"\1,\2")
        texts = pc.replace_substring(pc.replace_substring(texts, ".", "!"), ",", ".")
    row = pc.index(pc.match_substring_regex(texts, FLOAT), False).as_py()
    if row >= 0:
        text = original[row].as_py()
        marks = f"check {option('decimal')} and {option('thousands')}"
        other = (
            f"correct it, list it in {option('na_values')}, or name the column in "
            f"{option('categorical')} or {option('drop')}"
        )
        advice = marks if looks_like_number(text) else other
        raise CellError(row, name, f"{text[:60]!r} is not a number: {advice}")
    return texts.cast(pa.float64())


def level_texts(values: pa.Array) -> pa.Array:
    """Values as labels, so that 3, 3.0 and " 3" are one whatever file they came from."""
    return pc.replace_substring_regex(_clean_texts(values), r"^(-?\d+)\.0{1,2}$", r"\1")


def _clean_texts(values: pa.Array) -> pa.Array:
    """Numbers in their shortest form, and texts without the differences that cannot be seen."""
    if pa.types.is_floating(values.type):
        values = _plain_numbers(values)
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**62))
        digits = pc.if_else(whole, values, 0).cast(pa.int64(), safe=False).cast(pa.string())
        rest = pc.if_else(pc.is_nan(values), None, values.cast(pa.string()))
        return pc.if_else(whole, digits, rest)
    texts = pc.utf8_trim_whitespace(pc.utf8_trim(_as_text(values), "\0\ufeff"))
    if pc.all(pc.string_is_ascii(texts)).as_py() is False:
        normal = [text and unicodedata.normalize("NFC", text) for text in texts.to_pylist()]
        texts = pa.array(normal, pa.string())
    is_truth = _is_in(texts, ("True", "TRUE", "False", "FALSE"))
    return pc.if_else(is_truth, pc.ascii_lower(texts), texts)


def loosely(level: str) -> str:
    """A level without its case, spacing, letter width and final full stop."""
    return " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())


def label_texts(labels: Iterable[Any]) -> pa.Array:
    """Class labels as the levels that they match."""
    return level_texts(pa.array([str(label) for label in labels], pa.string()))


def to_floats(column: pa.Array) -> Array:
    """A conformed number, boolean or vector column, with NaN for what is missing."""
    if pa.types.is_fixed_size_list(column.type):
        width = column.type.list_size
        flat = column.values.slice(column.offset * width, len(column) * width)
        return to_floats(flat).reshape(len(column), width)
    if pa.types.is_null(column.type) or pa.types.is_boolean(column.type):
        column = column.cast(pa.float64())
    return column.to_numpy(zero_copy_only=False)


def only_chunk(column: pa.ChunkedArray) -> pa.Array:
    if column.num_chunks == 1:
        return column.chunk(0)
    if column.num_chunks and pa.types.is_dictionary(column.type):
        column = pa.chunked_array(list(map(_joinable, column.chunks)))
    return column.combine_chunks()


def _joinable(chunk: pa.DictionaryArray) -> pa.DictionaryArray:
    """Arrow cannot join dictionaries that hold a null, or whose union outgrows their indices."""
    codes, values = chunk.indices.cast(pa.int32()), chunk.dictionary
    if values.null_count:
        is_valid = values.is_valid().to_numpy(zero_copy_only=False)
        codes = pa.array(np.cumsum(is_valid) - 1, pa.int32(), mask=~is_valid).take(codes)
    return pa.DictionaryArray.from_arrays(
        codes, without_views(values).drop_null(), ordered=chunk.type.ordered
    )


def without_views(column: pa.Array) -> pa.Array:
    """The column with plain strings in place of Polars' views, which few Arrow functions take."""
    return column.cast(plain_type(column.type))


def plain_type(dtype: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(dtype):
        return pa.dictionary(pa.int32(), plain_type(dtype.value_type))
    views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return views.get(str(dtype), dtype)


def missing_cells(column: pa.Array) -> Array:
    """Which cells of a conformed column are missing."""
    if isinstance(column, pa.DictionaryArray):
        empty = pc.equal(column.dictionary, MISSING_LEVEL).to_numpy(zero_copy_only=False)
        return empty[column.indices.to_numpy()]
    if isinstance(column, pa.ListArray):
        return column.is_null().to_numpy(zero_copy_only=False)
    return np.isnan(to_floats(column))


def _is_in(texts: pa.Array, words: Sequence[str]) -> pa.Array:
    return pc.is_in(texts, pa.array(words, pa.string()))


def _decide_kind(column: pa.Array, spelling: Spelling) -> str:
    if kind_of(column.type) != "text":
        return kind_of(column.type)
    distinct = pc.unique(pc.utf8_trim_whitespace(_as_text(column))).drop_null()
    return guess_kind(distinct[:1000].to_pylist(), spelling)


def _plain_numbers(column: pa.Array) -> pa.Array:
    if pa.types.is_decimal(column.type):  # by way of text, which rounds correctly
        return column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_float16(column.type):
        return column.cast(pa.float32())
    return column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column


def _levels(column: pa.Array, name: str, spelling: Spelling) -> pa.Array:
    try:
        if not pa.types.is_dictionary(column.type):
            plain = column.cast(pa.string()) if pa.types.is_null(column.type) else column
            column = _plain_numbers(plain) if pa.types.is_float16(plain.type) else plain
            column = column.dictionary_encode()
        is_decimal = pa.types.is_decimal(column.dictionary.type)
        levels = (level_texts if is_decimal else _clean_texts)(column.dictionary)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise CellError(
            0, name, f"cannot read it as text ({error}): use {option('drop')}"
        ) from error
    compared = level_texts(levels) if spelling.na_values else levels  # -200 covers -200.0
    levels = pc.if_else(_is_in(compared, spelling.missing_text), None, levels)
    codes = column.indices.cast(pa.int32()).fill_null(len(levels))
    levels = pa.concat_arrays([levels.fill_null(MISSING_LEVEL), pa.array([MISSING_LEVEL])])
    return pa.DictionaryArray.from_arrays(codes, levels, safe=False)


def _booleans(column: pa.Array, name: str, spelling: Spelling) -> pa.Array:
    texts = level_texts(column)
    missing = pc.or_(_is_in(texts, spelling.missing_numbers), texts.is_null())
    lower = pc.utf8_lower(texts)
    row = pc.index(pc.or_(missing, _is_in(lower, TRUE + FALSE)), False).as_py()
    if row >= 0:
        raise CellError(
            row,
            name,
            f"{texts[row].as_py()[:60]!r} is neither true nor false: correct it, list it in "
            f"{option('na_values')}, or name the column in {option('categorical')}",
        )
    return pc.if_else(missing, None, _is_in(lower, TRUE))


def _vectors(column: pa.Array, name: str) -> pa.Array:
    lengths = pc.list_value_length(column).fill_null(-1).to_numpy()
    present = lengths >= 0
    if not present.any():
        return pa.nulls(len(column))
    width = int(lengths[present.argmax()])
    odd = present & ((lengths != width) | (lengths == 0))
    if odd.any():
        row = int(odd.argmax())
        problem = f"a list of length {lengths[row]}, where the first has length {width}"
        raise CellError(
            row, name, f"{problem}: vectors need one length above 0 (or use {option('drop')})"
        )
    values = to_floats(_plain_numbers(column.flatten()))
    if not present.all():
        spread = np.full((len(column), width), np.nan)
        spread[present] = values.reshape(-1, width)
        values = spread.ravel()
    return pa.FixedSizeListArray.from_arrays(pa.array(values), width)
