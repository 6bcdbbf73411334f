"""Finding the column that a user or a model means."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from lss_dask.data.request import listed
from lss_dask.errors import InputError


def fold(name: str) -> str:
    """A name without what people do not see as a difference: case, spacing, accent encoding."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


class Names:
    """The column names of one table, which `origin` stands for in messages."""

    def __init__(self, names: Sequence[str], origin: str) -> None:
        self.names, self.origin = names, origin
        self._exact = set(names)
        self._folded: dict[str, list[str]] = {}
        for name in names:
            self._folded.setdefault(fold(name), []).append(name)
        if len(self._exact) < len(names):
            twice = next(same[0] for same in self._folded.values() if len(set(same)) < len(same))
            raise InputError(f"{origin} has more than one column named {twice!r}")

    def find(self, name: str) -> str | None:
        if name in self._exact:
            return name
        matches = self._folded.get(fold(name), [])
        if len(matches) > 1:
            raise InputError(f"{name!r} could be any of {listed(matches)} in {self.origin}")
        return matches[0] if matches else None

    def require(self, name: str, asker: str) -> str:
        found = self.find(name)
        if found is None:
            close = get_close_matches(name, self.names[:2000], n=1, cutoff=0.75)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(
                f"{self.origin} has no column {name!r}, which {asker} needs.{hint} "
                f"Its columns are {listed(self.names, 30)}"
            )
        return found

    def choose(self, word: str, asker: str) -> str:
        """The column that a user's word names, or whose position it gives."""
        position = {"first": "1", "last": "-1"}.get(fold(word), word.strip())
        if self.find(word) is not None or not re.fullmatch(r"-?\d{1,9}", position):
            return self.require(word, asker)
        number = int(position)
        if not 1 <= abs(number) <= len(self.names):
            raise InputError(
                f"{asker} {word}: the columns of {self.origin} are numbered from 1 to "
                f"{len(self.names)}; 'first' and 'last' work too"
            )
        return self.names[number - (number > 0)]

    def choose_all(self, words: Iterable[str], asker: str) -> list[str]:
        return list(dict.fromkeys(self.choose(word, asker) for word in words))
