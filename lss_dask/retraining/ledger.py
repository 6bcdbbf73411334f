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
from lss_dask.retraining.checks import DataChecks
from lss_dask.retraining.gate import Gate, MeanEstimate
from lss_dask.retraining.partition_statistics import PartitionStatistics
from lss_dask.retraining.rewrites import Origin, refused_origins
from lss_dask.retraining.window import DataPartition, TrainingWindow, age_of, series_of

_PEERS = 28  # four weeks of days
_MOST_VIOLATIONS = 5
_BY_THE_LOG = "log"  # the `limits` of a verdict that a Delta table's log gave, and no limit changes
_JSON_KEYS = {"statistics": "figures", "violations": "faults"}  # the fields that have another key


@dataclass(frozen=True)
class Entry:
    """The verdict on one partition.

    `serial` numbers the partitions in order of arrival. `limits` is a fingerprint of the gate's
    limits that found the `violations`, and `sketch` names a file of the cache.
    """

    stamp: str
    serial: int
    statistics: PartitionStatistics
    violations: list[str] = field(default_factory=list)
    limits: str = ""
    accepted: bool = False
    sketch: str | None = None

    @property
    def is_bad(self) -> bool:
        return bool(self.violations) and not self.accepted


class Ledger:
    """The `entries` of partitions, by name. An entry is dropped once its files have changed."""

    def __init__(
        self,
        record: Mapping[str, Any],
        window: TrainingWindow,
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

    def unjudged(self) -> list[DataPartition]:
        names = self.entries.keys() | self.unreadable.keys()
        return [partition for partition in self.window.partitions if partition.name not in names]

    def usable(self) -> list[DataPartition]:
        """The window's partitions that are not known to be bad."""
        bad = self.violations()
        return [partition for partition in self.window.partitions if partition.name not in bad]

    def with_rows(self, partitions: Sequence[DataPartition]) -> list[DataPartition]:
        return [p for p in partitions if self.entries[p.name].statistics.rows]

    def counts(self, partitions: Sequence[DataPartition]) -> dict[str, Any]:
        """What opening these partitions together would count."""
        seen = [self.entries[partition.name].statistics for partition in partitions]
        filled = Counter[str]()
        for own in seen:
            filled.update({name: round(share * own.rows) for name, share in own.missing.items()})
        filtered = sum(statistics.filtered for statistics in seen)
        return {
            "files": sum(len(partition.files) for partition in partitions),
            "rows": sum(statistics.rows for statistics in seen),
            "dropped_rows": sum(statistics.unlabelled for statistics in seen),
            "filled": dict(filled),
        } | ({"filtered_rows": filtered} if filtered else {})

    def violations(self) -> dict[str, list[str]]:
        """What is wrong with each bad partition of the window."""
        entries = ((p.name, self.entries.get(p.name)) for p in self.window.partitions)
        found = {name: entry.violations for name, entry in entries if entry and entry.is_bad}
        return found | {name: [violation] for name, violation in self.unreadable.items()}

    def reconsider(self, usual: MeanEstimate | None) -> None:
        """Check the bad partitions again, without a read, if the gate's limits have changed."""
        for partition in self.window.partitions:
            entry = self.entries.get(partition.name)
            if entry and entry.is_bad and entry.limits not in (self._limits, _BY_THE_LOG):
                now = self._check(partition, entry.statistics, usual, {}, True)
                self.entries[partition.name] = replace(entry, violations=now, limits=self._limits)

    def refused_origins(
        self, name_of: Callable[[str], tuple[str, bool]], excludes: bool
    ) -> dict[str, str]:
        """For each new file of a Delta table that has rows of a refused one, that one's name.

        `name_of(key)` gives a file's name, and whether the job excludes it, as it may if it
        `excludes` any. A rewrite within a partition's folder needs no such care, since that
        partition is judged afresh.
        """
        gone = {n for n, entry in self.entries.items() if entry.is_bad} - self.window.listed
        singles = (
            p for p in self.unjudged() if p.files[0].table and p.name.endswith(p.files[0].name)
        )
        names = {partition.files[0]: partition.name for partition in singles}
        if not (names and (gone or excludes)):
            return {}

        def origin_of(key: str) -> Origin:
            name, is_excluded = name_of(key)
            entry = self.entries.get(name)
            is_mixed = entry is not None and entry.limits == _BY_THE_LOG
            return Origin(name, entry is not None, is_excluded or name in gone, is_mixed)

        found = refused_origins(list(names), origin_of)
        return {name: found[file.key] for file, name in names.items() if file.key in found}

    def judge(
        self,
        found: Mapping[DataPartition, PartitionStatistics],
        usual: MeanEstimate | None,
        is_trusted: Callable[[DataPartition], bool],
        say: Callable[[str], None],
        origins: Mapping[str, str],
    ) -> None:
        """Check each partition, oldest first, against the sound ones so far.

        A first run checks each against all the others. The partitions that the current model was
        trained on are trusted, and go first so that the rest are compared with them. `origins` is
        what `refused_origins` gave.
        """
        is_first = not (self.entries or any(map(is_trusted, found)))
        first_run = {p.name: statistics for p, statistics in found.items()} if is_first else {}
        for partition in found:
            if partition.name not in self._serials:
                self._serials[partition.name], self._next = self._next, self._next + 1
        for partition in sorted(found, key=lambda partition: not is_trusted(partition)):
            name, statistics, trusted = partition.name, found[partition], is_trusted(partition)
            wrong = self._check(partition, statistics, usual, first_run, not (is_first or trusted))
            if wrong and trusted:
                say(f"warning: {name}, which the current model was trained on, stays: {wrong[0]}")
            is_accepted = self._accepted.get(name) == partition.stamp
            verdict = [] if trusted else wrong, self._limits, is_accepted
            if name in origins:
                problem = (
                    f"the Delta table has merged {origins[name]}, which was refused, into it: "
                    "delete those rows, and then accept it"
                )
                verdict = [problem], _BY_THE_LOG, is_accepted
            self.entries[name] = Entry(partition.stamp, self._serials[name], statistics, *verdict)

    def to_json(self) -> list[dict[str, Any]]:
        """The window's partitions, the bad ones that are still there, and the newest sound ones."""
        inside, counts = {p.name for p in self.window.partitions}, Counter[str]()
        stored = []
        for name in sorted(self.entries, key=age_of, reverse=True):
            entry, series = self.entries[name], series_of(name)
            counts[series] += not entry.is_bad
            is_peer = not entry.is_bad and counts[series] <= _PEERS
            if is_peer or name in inside or (entry.violations and name in self.window.listed):
                own = {_JSON_KEYS.get(key, key): value for key, value in vars(entry).items()}
                own["figures"] = vars(entry.statistics).copy()
                if not (is_peer or entry.violations):
                    own["figures"]["columns"] = {}
                own["sketch"] = entry.sketch if name in inside else None
                stored.append({"name": name, "series": series, "in_window": name in inside} | own)
        return stored[::-1]

    def _check(
        self,
        partition: DataPartition,
        statistics: PartitionStatistics,
        usual: MeanEstimate | None,
        first_run: Mapping[str, PartitionStatistics],
        counts_rows: bool,
    ) -> list[str]:
        series = series_of(partition.name)
        sound = {name: entry.statistics for name, entry in self.entries.items() if not entry.is_bad}
        twins = (name for name, found in sound.items() if found.content == statistics.content)
        present = (name for name in twins if name != partition.name and name in self.window.listed)
        if statistics.content and (twin := next(present, None)):
            return [f"its {statistics.rows:,} rows are a copy of those of {twin}"]
        waiting = {
            n: f for n, f in first_run.items() if n not in self.entries and series_of(n) == series
        }
        sound = {name: found for name, found in sound.items() if series_of(name) == series}
        if first_run:  # of two that differ, nothing tells which is wrong
            sound = sound | waiting if len(sound) + len(waiting) > 2 else {}
        names = sorted((n for n in sound if n != partition.name and sound[n].rows), key=age_of)
        names = names[-_PEERS:]
        # A table's log, and not the day, decides how many rows one of its files has.
        counts_rows &= (table := partition.files[0].table) is None or bool(table.partitioned_by)

        def against(peers: Sequence[str]) -> list[str]:
            checks = DataChecks(self.gate, [sound[name] for name in peers], usual, counts_rows)
            return checks.violations(statistics)[:_MOST_VIOLATIONS]

        violations = against(names)
        flagged = {name for name, entry in self.entries.items() if entry.violations}
        changes = [i for i, name in enumerate(names) if name in flagged]
        # A partition that resembles an accepted one is sound, since the change may be lasting.
        return [] if violations and changes and not against(names[changes[-1] :]) else violations


def entries_of(record: Mapping[str, Any]) -> dict[str, Entry]:
    entries = {}
    for stored in record.get("partitions", ()):
        values = {name: stored[_JSON_KEYS.get(name, name)] for name in Entry.__dataclass_fields__}
        known = PartitionStatistics.__dataclass_fields__
        own = {k: v for k, v in values["statistics"].items() if k in known}
        entries[stored["name"]] = replace(Entry(**values), statistics=PartitionStatistics(**own))
    return entries


def accept(registry: Registry, globs: Sequence[str]) -> list[str]:
    """Let the next run train on these bad partitions, as their files are now. Returns the names."""
    entries = entries_of(registry.newest_record())
    bad = {name: entry.stamp for name, entry in entries.items() if entry.violations}
    chosen: dict[str, str] = {}
    for glob in (glob.strip("/") for glob in globs):
        names = [name for name in bad if name == glob or fnmatchcase(name, glob)]
        if not names:
            others = f"the bad ones are {listed(bad)}" if bad else "none is bad"
            raise InputError(f"{registry.location} has no bad partition {glob!r}: {others}")
        chosen |= {name: bad[name] for name in names}
    registry.accept(chosen)
    return list(chosen)
