"""What every reader is asked for, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from lss_dask.block import Block, Partition, Runner
from lss_dask.data.data_file import DataFile
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.data.schema import ROLES, Schema
from lss_dask.data.scratch import Scratch
from lss_dask.errors import InputError, option


class Carried(NamedTuple):
    """A `column` for `Block.carried`, and the name of the option that asks for it."""

    column: str
    asker: str


@dataclass(frozen=True)
class Vetted:
    """Says that an earlier read has checked the same files, and what it found, if that is known.

    `n_rows` are the rows that it kept, and `missing` counts each column's missing values.
    """

    n_rows: int | None = None
    missing: Mapping[str, int] = field(default_factory=dict)


@dataclass
class Request:
    """What to open, with the notes and counts gathered while opening.

    `classify` lets the target hold labels. With a `schema`, columns are matched to it, and
    `extend` adds new levels and classes to it. Without `need_target`, no row is dropped and the
    table gives no y. `keep` names columns to carry along in `Source.kept`.
    """

    columns: Columns = field(default_factory=Columns)
    options: ReadOptions = field(default_factory=ReadOptions)
    classify: bool = False
    schema: Schema | None = None
    need_target: bool = True
    keep: Sequence[str] = ()
    carried: Sequence[Carried] = ()
    need_weight: bool = False  # though there is no target, the weights and the filter apply
    extend: bool = False
    own_keys: frozenset[str] = frozenset()  # KEY=VALUE folders in the path that the user typed
    digit_folders: frozenset[str] = frozenset()  # those such as month=01, which are numbers too
    files: Sequence[DataFile] = ()  # where they have been listed already
    given: frozenset[str] = frozenset()  # roles that come as values, and not as columns
    target_name: str | None = None  # of a target that comes as values
    classes: Sequence[Any] = ()  # labels that count though no row may have them
    any_label: bool = False  # one that the schema lacks becomes -1, and is no error
    as_fitted: bool = False  # the result is wrong without the fit's own weights and offsets
    nameless: bool = False  # the table was made of an array
    absorbed: Sequence[str] = ()  # categories that keep their first level, whatever `drop_first`
    fit_intercept: bool = True  # without one, a formula's first category keeps all its levels
    told: int = 0  # notes that the user has seen
    spare_scan: bool = False  # the solver reads only once, so skip a scan if possible
    vetted: Vetted | None = None  # and `schema` has every level, so a scan would tell nothing
    is_read_once: bool = False  # so the first read need keep nothing in memory
    skip_idle_options: bool = False  # ignore options that were for the training data's format
    notes: list[str] = field(default_factory=list)
    changes: set[str] = field(default_factory=set)
    counts: dict[str, Any] = field(default_factory=dict)

    @property
    def has_target(self) -> bool:
        return self.need_target or "target" in self.given

    @property
    def is_weighted(self) -> bool:
        """Whether the rows are summed, so that they are weighted and filtered as in the fit."""
        return self.has_target or self.need_weight

    @property
    def missing(self) -> str:
        return self.columns.missing or (self.schema.missing if self.schema else "fill")

    @property
    def where(self) -> str | None:
        """The row filter. Rows that are only scored are all kept, so that each gets its score."""
        if self.columns.where is None and self.schema is not None:
            return self.schema.where if self.is_weighted else None
        return (self.columns.where or None) if self.is_weighted or self.schema is None else None

    @property
    def has_new_formula(self) -> bool:
        return self.schema is None and self.columns.formula is not None

    @property
    def names_columns(self) -> bool:
        return self.columns != Columns(
            drop_first=self.columns.drop_first, missing=self.columns.missing
        )

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(f"warning: {text}")

    def change(self, text: str) -> None:
        """A note that values were filled or rows dropped. Python, which shows no log, warns."""
        self.note(text)
        self.changes.add(text)

    def new_notes(self) -> list[str]:
        """The notes that no earlier call has given."""
        new, self.told = self.notes[self.told :], len(self.notes)
        return new

    def alarms(self) -> list[str]:
        """The notes that a user must see."""
        loud = (note for note in self.notes if note in self.changes or note.startswith("warning: "))
        return [note.removeprefix("warning: ") for note in loud]

    def lacks_weights(self, column: str | None) -> None:
        origin = f" from {column!r}" if column else ""
        problem = (
            f"the model was fitted with weights{origin}, and none are given: pass "
            f"{option('weight')}"
        )
        if self.as_fitted:
            raise InputError(problem)
        self.warn(f"{problem}. Every row counts alike")

    def roles(self) -> dict[str, str]:
        """The columns wanted beside the features: those named now, else the schema's."""
        named = {role: getattr(self.columns, role) for role in ROLES}
        stored = {role: getattr(self.schema, role, None) for role in ROLES}
        if self.given & {"offset", "exposure"} or named["offset"] or named["exposure"]:
            stored |= {"offset": None, "exposure": None}
        wanted = ROLES[0 if self.need_target else 1 if self.is_weighted else 2 :]
        chosen = {role: stored[role] if named[role] is None else named[role] for role in wanted}
        return {
            role: name
            for role, name in chosen.items()
            if name is not None and role not in self.given
        }


@dataclass(frozen=True)
class Workspace:
    """Where opening does its work. The workers may keep `room` bytes in memory."""

    runner: Runner
    scratch: Scratch | None = None
    room: float = 0


@dataclass(eq=False)
class Source(AbstractContextManager["Source"]):
    """An opened data set. Leaving its `with` block removes its scratch files.

    `kept[i]()` gives the `keep` columns for the rows of `partitions[i]`. `notes` are for people
    and `counts` for programs. `scans` is the number of reads of the data that opening took.

    A lazy frame has no partitions. Its blocks are `encode` of each of the engine's `chunks`, or
    what `stream()` gives on the driver; `block_rows` and `nbytes` are known if it was scanned.
    """

    schema: Schema
    partitions: list[Partition]
    kept: list[Callable[[], pa.Table]] = field(default_factory=list)
    scans: int = 0
    passes: int = 0  # reads that opening made for the solver too
    notes: list[str] = field(default_factory=list)
    counts: dict[str, Any] = field(default_factory=dict)
    scratch: Scratch | None = field(default=None, repr=False)
    runner: Any = field(default=None, repr=False)  # the `Runner` that holds what opening kept
    files: Sequence[DataFile] = ()
    in_memory: bool = False
    chunks: Any = None
    encode: Callable[[Any], Block] | None = None
    stream: Callable[[], Iterator[Block]] | None = None
    block_rows: list[int] | None = None
    nbytes: int | None = None

    def close(self) -> None:
        if self.scratch is not None:
            self.scratch.remove()

    @property
    def imputed(self) -> list[str]:
        """The columns whose missing values were filled."""
        return list(self.counts.get("filled", ()))

    def __exit__(self, *exception: object) -> None:
        self.close()


def listed(items: Iterable[Any], limit: int = 12) -> str:
    """The first few items, for a message."""
    first = [str(item) for item in islice(items, limit + 1)]
    return ", ".join(first[:limit] + ["..."] * (len(first) > limit))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
