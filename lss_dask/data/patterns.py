"""Which names a path covers, and which of those are not data."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import reduce

from lss_dask.errors import InputError

_MARKER = re.compile(
    r"_(success|temporary|(common_|spark_)?metadata|(started|committed)_\w+|delta_log|change_data)"
    r"|__(macosx|pycache)__|\.(ds_store|git\w*|ipynb_checkpoints|keep|lock|_.*)|thumbs\.db"
    r"|desktop\.ini|~\$.*|.*(_\$folder\$|\.(crc|md5|sha256|partial))",
    re.IGNORECASE,
)
_DOCUMENT = re.compile(
    r"(readme|licen[cs]e)[^.]*(\.txt)?|.*\.(md|rst|ya?ml|toml|names|py|ipynb|html|pdf|png)",
    re.IGNORECASE,
)
_DOUBTFUL = (".json", ".log", ".tmp", ".bak")


@dataclass(frozen=True)
class Reason:
    """Why something is left out, and whether it could be data all the same."""

    text: str
    warns: bool = False


@dataclass(frozen=True)
class Pattern:
    """The rest of a glob, as each sequence of parts that may still match. () matches everything."""

    ways: frozenset[tuple[str, ...]] = frozenset({()})

    @staticmethod
    def split(path: str) -> tuple[str, Pattern]:
        """The folder above a glob's first wildcard, and the rest."""
        parts = path.split("/")
        fixed = next(i for i, part in enumerate(parts) if glob.has_magic(part))
        rest = list(filter(None, parts[fixed:]))
        if any("**" in part and part != "**" for part in rest):
            raise InputError(f"in {path}, ** must stand alone between slashes, as in **/*.csv")
        while rest and rest[-1] == "**":
            rest.pop()
        folder = "/".join(parts[:fixed]) or "/" * path.startswith("/")
        return folder, Pattern(frozenset({tuple(rest)}))

    @property
    def takes_all(self) -> bool:
        return () in self.ways

    def after(self, name: str) -> Pattern:
        return Pattern(frozenset(rest for way in self.ways for _, rest in _steps(way, name)))

    def covers(self, path: str) -> bool:
        return reduce(Pattern.after, path.split("/"), self).takes_all

    def reason_to_skip(self, name: str, is_folder: bool, json_is_data: bool) -> Reason | None:
        """Why a name is not data. A name that the glob spells out, as `*.log` does, is kept."""
        typed = [part for way in self.ways for part, _ in _steps(way, name)]
        if name in typed:
            return None
        if _MARKER.fullmatch(name) and not (is_folder and "=" in name):
            return Reason("markers, checksums and the like")
        is_hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
        if is_hidden and not any(part.startswith(name[0]) for part in typed):
            return Reason("names that start with . or _ are hidden", warns=True)
        ending = "." + name.rpartition(".")[2]
        if is_folder or any(part.endswith(ending) for part in typed):
            return None
        if _DOCUMENT.fullmatch(name):
            return Reason("documents and code")
        if ending.lower() in _DOUBTFUL and not (json_is_data and ending == ".json"):
            return Reason(f"{ending} files are read only by a path that ends so", warns=True)
        return None


def _steps(way: tuple[str, ...], name: str) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each part of a glob that can match `name`, with what then remains."""
    if not way or way[0] == "**":
        yield "**", way
        if way:
            yield from _steps(way[1:], name)
    elif way[0] == name or fnmatchcase(name, way[0]):
        yield way[0], way[1:]
