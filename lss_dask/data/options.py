"""What a user can say about how to read data, and which columns play which part."""

from __future__ import annotations

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lss_dask.data.limits import MAX_FEATURES
from lss_dask.errors import InputError, option

FORMATS = ("csv", "parquet", "zarr", "npy", "libsvm", "arrow", "jsonl", "xlsx")
MISSING_POLICIES = ("fill", "drop", "error")
DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read files. None leaves a choice to be guessed; see docs/csv.md and docs/data.md."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quote: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip_rows: int | None = None
    header_rows: int | None = None
    skip_footer: int | None = None
    na_values: tuple[str, ...] = ()
    default_na: bool = True
    index_base: int | None = None
    full_scan: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    scratch: str | None = None
    table_version: int | None = field(default=None, kw_only=True)
    numeric: tuple[str, ...] = field(default=(), kw_only=True)
    sheet: str | int | None = field(default=None, kw_only=True)
    merge_labels: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _set(self, "na_values", _words(self.na_values))
        _set(self, "numeric", _words(self.numeric))
        characters = {name: mark for mark, name in DELIMITER_NAMES.items()}
        characters |= {"\\t": "\t", ", ": ",", "point": ".", "none": ""}
        for name in ("delimiter", "quote", "decimal", "thousands"):
            _set(self, name, characters.get(getattr(self, name), getattr(self, name)))
        _check_choice(self, "format", FORMATS)
        _check_choice(self, "decimal", (".", ","))
        _check_choice(self, "thousands", ("", ",", ".", " ", "'"))
        _check_choice(self, "quote", ("", '"', "'"))
        _check_choice(self, "index_base", (0, 1))
        for name in ("skip_rows", "header_rows", "skip_footer", "table_version"):
            count = getattr(self, name)
            if count is not None and not (isinstance(count, int) and count >= 0):
                raise InputError(f"{option(name)} must be a whole number, 0 or more, not {count!r}")
        mark = self.delimiter
        if mark is not None and (len(str(mark).encode()) != 1 or mark in ("\r", "\n", '"')):
            raise InputError(
                f"{option('delimiter')} must be one ASCII character or 'tab', not {mark!r}"
            )
        if self.decimal and self.decimal == self.thousands:
            raise InputError(f"{option('decimal')} and {option('thousands')} must differ")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except LookupError:
                raise InputError(f"{option('encoding')}: {self.encoding!r} is not known") from None
            _set(self, "encoding", codecs.lookup(self.encoding).name)


@dataclass(frozen=True)
class Columns:
    """The part each column plays. Columns are given by name, or by position from 1.

    `missing` is "fill", "drop" or "error"; None means the model's choice if there is one, else
    "fill". So too for the filter `where`, which "" turns off. `separators` has, for each text
    column that is a set of levels, the text between two.
    """

    target: str | None = None
    features: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    weight: str | None = None
    offset: str | None = None
    exposure: str | None = None
    categorical: tuple[str, ...] = ()
    hashed: tuple[str, ...] = ()
    hash_buckets: int = 4096
    drop_first: bool = False
    missing: str | None = None
    formula: str | None = field(default=None, kw_only=True)
    where: str | None = field(default=None, kw_only=True)
    separators: Mapping[str, str] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("features", "drop", "categorical", "hashed"):
            _set(self, name, _words(getattr(self, name)))
        for name in ("target", "weight", "offset", "exposure"):
            if getattr(self, name) is not None:
                _set(self, name, str(getattr(self, name)))
        _check_choice(self, "missing", MISSING_POLICIES)
        for name in ("formula", "where"):
            if not isinstance(text := getattr(self, name), str | None):
                raise InputError(f"{option(name)} must be text, not {text!r:.80}")
        marks = {} if self.separators is None else self.separators
        if not (isinstance(marks, Mapping) and all(m and type(m) is str for m in marks.values())):
            raise InputError(f"{option('separators')} must give each column a text, such as '|'")
        _set(self, "separators", {str(name): mark for name, mark in marks.items()} or None)
        for name in ("features", "hashed") if self.formula is not None else ():
            if getattr(self, name):
                raise InputError(
                    f"{option('formula')} names the features, so {option(name)} does not apply"
                )
        if self.offset is not None and self.exposure is not None:
            raise InputError(f"give {option('offset')} or {option('exposure')}, not both")
        if not (isinstance(self.hash_buckets, int) and 2 <= self.hash_buckets <= MAX_FEATURES):
            raise InputError(f"{option('hash_buckets')} must be from 2 to {MAX_FEATURES:,}")


def _set(options: object, name: str, value: Any) -> None:
    object.__setattr__(options, name, value)


def _words(value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    return (str(value),) if isinstance(value, str | int | float) else tuple(map(str, value))


def _check_choice(options: object, name: str, choices: tuple[Any, ...]) -> None:
    value = getattr(options, name)
    if value is not None and value not in choices:
        listed = ", ".join(repr("none" if choice == "" else choice) for choice in choices)
        raise InputError(f"{option(name)} must be one of {listed}, not {value!r}")


def with_absorbed(columns: Columns, absorb: Sequence[str] | None) -> Columns:
    """An absorbed column is read as a category, whatever it looks like."""
    if not absorb:
        return columns
    for name in set(absorb) & {*columns.drop, *columns.hashed, columns.target}:
        raise InputError(
            f"{name!r} cannot be absorbed: it is the target, or in {option('drop')} or "
            f"{option('hashed')}"
        )
    features = columns.features and (*columns.features, *absorb)
    return replace(columns, categorical=(*columns.categorical, *absorb), features=features)
