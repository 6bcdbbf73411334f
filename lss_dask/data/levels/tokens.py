"""How one cell gives several levels: as a list, as a delimited text, or as words."""

from __future__ import annotations

import re
import sys
import unicodedata
from dataclasses import dataclass
from functools import cache
from itertools import chain, groupby

from lss_dask.tags import tagged

_ASCII_WORD = re.compile(r"\w+", re.ASCII)
_PLANES_IN_USE = (range(0x40000), range(0xE0000, min(0xE1000, sys.maxunicode)))


@tagged("tokens")
@dataclass(frozen=True)
class Tokens:
    """The levels are a list's elements, a text's parts between each `separator`, or its `words`.

    With `pairs`, two words in a row are a level too. A level that a cell repeats is 1, unless the
    features are `counts`.
    """

    separator: str | None = None
    words: bool = False
    pairs: bool = False
    counts: bool = False

    @property
    def is_list(self) -> bool:
        return not (self.words or self.separator)


def words_of(text: str) -> list[str]:
    """The runs of letters, digits and underscores, with their marks, in lower case."""
    if text.isascii():
        return _ASCII_WORD.findall(text.lower())
    return _word().findall(lower_case(unicodedata.normalize("NFC", text)))


def lower_case(text: str) -> str:
    """One letter for each letter, whatever its neighbours, which a database can do as well."""
    text = text.replace("\N{LATIN CAPITAL LETTER I WITH DOT ABOVE}", "i").lower()
    return text.replace("\N{GREEK SMALL LETTER FINAL SIGMA}", "\N{GREEK SMALL LETTER SIGMA}")


@cache
def character_ranges(categories: str) -> str:
    """The inside of a regular expression's [], for the Unicode categories with these initials."""
    runs = groupby(chain(*_PLANES_IN_USE), lambda c: unicodedata.category(chr(c))[0] in categories)
    members = (list(run) for is_member, run in runs if is_member)
    return "".join(f"\\U{run[0]:08x}-\\U{run[-1]:08x}" for run in members)


@cache
def _word() -> re.Pattern[str]:
    """No word starts with a mark, since emoji end in one."""
    return re.compile(rf"\w[\w{character_ranges('M')}]*")
