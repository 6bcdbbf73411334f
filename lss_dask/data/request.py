"""What every reader is asked for, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Self

import pyarrow as pa

from lss_dask.block import Partition, Runner
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.data.schema import ROLES, Schema
from lss_dask.data.scratch import Scratch


@dataclass
class Request:
    """The arguments of `open_source`, with the notes and counts gathered while opening."""

    columns: Columns = field(default_factory=Columns)
    options: ReadOptions = field(default_factory=ReadOptions)
    classify: bool = False
    schema: Schema | None = None
    need_target: bool = True
    keep: Sequence[str] = ()
    extend: bool = False
    own_keys: frozenset[str] = frozenset()  # KEY=VALUE folders in the path that the user typed
    notes: list[str] = field(default_factory=list)
    counts: dict[str, Any] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(f"warning: {text}")

    def roles(self) -> dict[str, str]:
        """The columns wanted beside the features: those named now, else the schema's."""
        named = {role: getattr(self.columns, role) for role in ROLES}
        stored = {role: getattr(self.schema, role, None) for role in ROLES}
        if named["offset"] is not None or named["exposure"] is not None:
            stored |= {"offset": None, "exposure": None}
        wanted = ROLES if self.need_target else ("offset", "exposure")
        chosen = {role: stored[role] if named[role] is None else named[role] for role in wanted}
        return {role: name for role, name in chosen.items() if name is not None}


@dataclass(frozen=True)
class Workspace:
    """Where opening does its work."""

    runner: Runner
    scratch: Scratch


@dataclass(eq=False)
class Source:
    """An opened data set. Leaving its `with` block removes its scratch files.

    `kept[i]()` gives the `keep` columns for the rows of `partitions[i]`. `notes` are for people
    and `counts` for programs. `scans` is the number of reads of the data that opening took.
    """

    schema: Schema
    partitions: list[Partition]
    kept: list[Callable[[], pa.Table]] = field(default_factory=list)
    scans: int = 0
    notes: list[str] = field(default_factory=list)
    counts: dict[str, Any] = field(default_factory=dict)
    scratch: Scratch | None = field(default=None, repr=False)

    def close(self) -> None:
        if self.scratch is not None:
            self.scratch.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def listed(items: Iterable[Any], limit: int = 12) -> str:
    """The first few items, for a message."""
    first = [str(item) for item in islice(items, limit + 1)]
    return ", ".join(first[:limit] + ["..."] * (len(first) > limit))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
