"""Following refused rows through a Delta table's log, when it moves them into other files."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from lss_dask.data.data_file import DataFile
from lss_dask.data.delta import Commit, commits_before


class Origin(NamedTuple):
    """What is known of a file that a rewrite removed. A mixed one had refused rows among others."""

    name: str
    is_judged: bool
    is_refused: bool
    is_mixed: bool


def refused_origins(new: Sequence[DataFile], origin_of: Callable[[str], Origin]) -> dict[str, str]:
    """For each of the `new` files that has rows of a refused file, that file's name; by key.

    The search goes back to the files that an earlier run has judged. A change to the rows of one
    refused file alone may have mended them, so its result is left to be judged afresh.
    """
    wanted, rewrites = {file.key for file in new}, list[Commit]()
    for commit in commits_before(new[0]):
        if commit.is_rewrite and not wanted.isdisjoint(commit.added):
            rewrites.append(commit)
            wanted.update(key for key in commit.removed if not origin_of(key).is_judged)
        if not (wanted := wanted - commit.added.keys()):
            break
    origins: dict[str, str] = {}
    for commit in reversed(rewrites):
        for key, partition in commit.added.items():
            sources = [old for old, own in commit.removed.items() if own in (None, partition)]
            may_mend = commit.changes_data and len(sources) == 1
            for source, origin in zip(sources, map(origin_of, sources), strict=True):
                if origin.is_refused and (origin.is_mixed or not may_mend):
                    origins[key] = origin.name
                elif source in origins:
                    origins[key] = origins[source]
    return origins
