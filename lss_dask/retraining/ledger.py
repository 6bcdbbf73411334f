"""The verdict on each partition. A version's record holds them, for the next run too."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any

from lss_dask.data.request import listed
from lss_dask.errors import InputError
from lss_dask.files.fingerprint import fingerprint
from lss_dask.model.registry import Registry
from lss_dask.retraining.faults import Standard
from lss_dask.retraining.figures import Figures
from lss_dask.retraining.gate import Estimate, Gate
from lss_dask.retraining.window import Partition, Window, age_of, series_of

_PEERS = 28  # four weeks of days
_MOST_FAULTS = 5


@dataclass(frozen=True)
class Entry:
    """`serial` counts partitions as they came. `limits` stands for the gate that found `faults`."""

    stamp: str
    serial: int
    figures: Figures
    faults: list[str] = field(default_factory=list)
    limits: str = ""
    accepted: bool = False
    sketch: str | None = None

    @property
    def is_bad(self) -> bool:
        return bool(self.faults) and not self.accepted


class Ledger:
    """`entries` are by name. Those of partitions whose files have changed are gone."""

    def __init__(
        self,
        record: Mapping[str, Any],
        window: Window,
        gate: Gate,
        accepted: Mapping[str, str],
    ) -> None:
        self.window, self.gate, self.entries = window, gate, entries_of(record)
        self._limits = fingerprint(
            gate.max_drift, gate.min_volume, gate.max_missing, gate.max_rescale
        )[:8]
        self._serials = {name: entry.serial for name, entry in self.entries.items()}
        self._next = max(self._serials.values(), default=-1) + 1
        self._accepted = accepted
        self.unreadable: dict[str, str] = {}  # for this run alone
        for partition in window.partitions:
            entry = self.entries.pop(partition.name, None)
            if entry and entry.stamp == partition.stamp:
                is_accepted = accepted.get(partition.name) == entry.stamp
                self.entries[partition.name] = replace(entry, accepted=is_accepted)

    def unjudged(self) -> list[Partition]:
        names = self.entries.keys() | self.unreadable.keys()
        return [partition for partition in self.window.partitions if partition.name not in names]

    def usable(self) -> list[Partition]:
        """Those of the window that are not known to be bad."""
        bad = self.faults()
        return [partition for partition in self.window.partitions if partition.name not in bad]

    def faults(self) -> dict[str, list[str]]:
        """Of the window's bad partitions."""
        entries = ((p.name, self.entries.get(p.name)) for p in self.window.partitions)
        found = {name: entry.faults for name, entry in entries if entry and entry.is_bad}
        return found | {name: [fault] for name, fault in self.unreadable.items()}

    def reconsider(self, usual: Estimate | None) -> None:
        """Judge again, from their figures, the bad partitions that other limits condemned."""
        for partition in self.window.partitions:
            entry = self.entries.get(partition.name)
            if entry and entry.is_bad and entry.limits != self._limits:
                faults = self._faults_of(partition, entry.figures, usual, {}, True)
                self.entries[partition.name] = replace(entry, faults=faults, limits=self._limits)

    def judge(
        self,
        found: Mapping[Partition, Figures],
        usual: Estimate | None,
        is_trusted: Callable[[Partition], bool],
        say: Callable[[str], None],
    ) -> None:
        """Oldest first, against the sound ones so far. A first run sets each against the others.

        What the current model was trained on is trusted, and serves as the standard.
        """
        is_first = not (self.entries or any(map(is_trusted, found)))
        crowd = {p.name: figures for p, figures in found.items()} if is_first else {}
        for partition in found:
            if partition.name not in self._serials:
                self._serials[partition.name], self._next = self._next, self._next + 1
        for partition in sorted(found, key=lambda partition: not is_trusted(partition)):
            name, figures, trusted = partition.name, found[partition], is_trusted(partition)
            faults = self._faults_of(partition, figures, usual, crowd, not (is_first or trusted))
            if faults and trusted:
                say(f"warning: {name}, which the current model was trained on, stays: {faults[0]}")
            is_accepted = self._accepted.get(name) == partition.stamp
            verdict = [] if trusted else faults, self._limits, is_accepted
            self.entries[name] = Entry(partition.stamp, self._serials[name], figures, *verdict)

    def to_json(self) -> list[dict[str, Any]]:
        """The window's partitions, the bad ones that are still there, and the newest sound ones."""
        inside, counts = {p.name for p in self.window.partitions}, Counter[str]()
        stored = []
        for name in sorted(self.entries, key=age_of, reverse=True):
            entry, series = self.entries[name], series_of(name)
            counts[series] += not entry.is_bad
            is_peer = not entry.is_bad and counts[series] <= _PEERS
            if is_peer or name in inside or (entry.faults and name in self.window.listed):
                figures: Any = vars(entry.figures) | (
                    {} if is_peer or entry.faults else {"columns": {}}
                )
                more = {"figures": figures, "sketch": entry.sketch if name in inside else None}
                place = {"name": name, "series": series, "in_window": name in inside}
                stored.append(place | vars(entry) | more)
        return stored[::-1]

    def _faults_of(
        self,
        partition: Partition,
        figures: Figures,
        usual: Estimate | None,
        crowd: Mapping[str, Figures],
        counts_rows: bool,
    ) -> list[str]:
        series = series_of(partition.name)
        sound = {name: entry.figures for name, entry in self.entries.items() if not entry.is_bad}
        if twin := self._original(partition.name, figures, sound):
            return [f"its {figures.rows:,} rows are a copy of those of {twin}"]
        waiting = {
            n: f for n, f in crowd.items() if n not in self.entries and series_of(n) == series
        }
        sound = {name: found for name, found in sound.items() if series_of(name) == series}
        if crowd:  # of two that differ, nothing tells which is wrong
            sound = sound | waiting if len(sound) + len(waiting) > 2 else {}
        names = sorted((n for n in sound if n != partition.name and sound[n].rows), key=age_of)
        names = names[-_PEERS:]
        # A table's log, and not the day, decides how many rows one of its files has.
        counts_rows &= partition.files[0].logged is None or bool(partition.files[0].logged)

        def against(peers: Sequence[str]) -> list[str]:
            standard = Standard(self.gate, [sound[name] for name in peers], usual, counts_rows)
            return standard.faults(figures)[:_MOST_FAULTS]

        faults = against(names)
        changes = [i for i, n in enumerate(names) if n in self.entries and self.entries[n].faults]
        # What is like an accepted partition is sound: the change may last.
        return [] if faults and changes and not against(names[changes[-1] :]) else faults

    def _original(self, name: str, figures: Figures, sound: Mapping[str, Figures]) -> str | None:
        twins = (other for other, found in sound.items() if found.content == figures.content)
        present = (other for other in twins if other != name and other in self.window.listed)
        return next(present, None) if figures.content else None


def entries_of(record: Mapping[str, Any]) -> dict[str, Entry]:
    entries = {}
    for stored in record.get("partitions", ()):
        values = {name: stored[name] for name in Entry.__dataclass_fields__}
        known = Figures.__dataclass_fields__
        figures = Figures(**{k: v for k, v in stored["figures"].items() if k in known})
        entries[stored["name"]] = replace(Entry(**values), figures=figures)
    return entries


def accept(registry: Registry, globs: Sequence[str]) -> list[str]:
    """Let the next run train on these bad partitions, as their files are now. Returns the names."""
    entries = entries_of(registry.newest_record())
    bad = {name: entry.stamp for name, entry in entries.items() if entry.faults}
    chosen: dict[str, str] = {}
    for glob in (glob.strip("/") for glob in globs):
        names = [name for name in bad if name == glob or fnmatchcase(name, glob)]
        if not names:
            others = f"the bad ones are {listed(bad)}" if bad else "none is bad"
            raise InputError(f"{registry.location} has no bad partition {glob!r}: {others}")
        chosen |= {name: bad[name] for name in names}
    registry.accept(chosen)
    return list(chosen)
