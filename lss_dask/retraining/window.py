"""The partitions that a job reads."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

from lss_dask.data.data_file import DataFile, file_stamps
from lss_dask.data.listing import list_files
from lss_dask.data.options import Columns
from lss_dask.data.patterns import Pattern
from lss_dask.data.request import counted, listed
from lss_dask.data.skipping import matching_files
from lss_dask.data.source import detect_format
from lss_dask.errors import InputError
from lss_dask.files.atomic import locate
from lss_dask.files.fingerprint import fingerprint
from lss_dask.retraining.job import Job

_TIME = re.compile(
    r"(.*[_-])?(y(ea)?r|y+|quarter|month|mm?|w(ee)?k|day|dd?|ds|dt|h(ou)?r|hh?|minute|period|ts)=.*"
    r"|[^=]*(date|time)[^=]*=.*|([^=]*=)?\D*(19|20)\d\d[-_.]?[01]\d([-_.]?[0-3]\d)?(\D.*)?",
    re.IGNORECASE,
)
_OLDEST = 300.0  # half-lives: a smaller weight might underflow
_NO_VALUE = ("=__HIVE_DEFAULT_PARTITION__", "=NULL")


@dataclass(frozen=True, eq=False)
class DataPartition:
    """A folder or a file. `name` is its path below the job's, as in country=DE/day=3.

    `age` is in half-lives, and is 0 in a job that has no `half_life`.
    """

    name: str
    files: tuple[DataFile, ...]
    age: float = 0.0

    @property
    def weight(self) -> float:
        return 0.5**self.age

    def __iter__(self) -> Iterator[DataFile]:
        return iter(self.files)

    @cached_property
    def stamp(self) -> str:
        """Changes when any of its files does."""
        return fingerprint(repr(file_stamps(self.files)))


@dataclass(frozen=True, eq=False)
class TrainingWindow:
    """The `partitions` to train on, oldest first. `listed` also names those that are too old."""

    partitions: list[DataPartition]
    listed: frozenset[str]


def find_window(job: Job, say: Callable[[str], None] = lambda text: None) -> TrainingWindow:
    """List the window's files. Age goes by name, so a corrected old day is still an old day."""
    partitions, size = _list_partitions(job, say), job.selection.window
    names = sorted(partitions, key=age_of)
    if key := job.selection.ageing:
        if timeless := [name for name in names if _is_timeless(name)]:
            say(f"warning: data.{key} leaves out {listed(timeless)}, whose age is not known")
        lines: dict[str, list[str]] = {}
        for name in (name for name in names if not _is_timeless(name)):
            lines.setdefault(_split(name)[0], []).append(name)
        names = sorted(
            (name for line in lines.values() for name in line[-(size or 0) :]), key=age_of
        )
    if not names:
        raise InputError(f"there are no data files at {job.selection.path} for the job to read")
    times = list(dict.fromkeys(map(_time_of, reversed(names))))
    half_life = job.selection.half_life or math.inf
    ages = {time: min(rank / half_life, _OLDEST) for rank, time in enumerate(times)}
    chosen = [DataPartition(name, tuple(partitions[name]), ages[_time_of(name)]) for name in names]
    return TrainingWindow(chosen, frozenset(partitions))


def files_of(partitions: Sequence[DataPartition]) -> list[DataFile]:
    return [file for partition in partitions for file in partition]


def age_of(name: str) -> tuple[list[str | int], ...]:
    """A key that sorts the oldest first, with numbers compared by value."""
    line, time = _split(name)
    return _natural(time), _natural(line)


def series_of(name: str) -> str:
    """The name of a partition's series: those that should be alike, such as one country's days."""
    kinds = [_split(name)[0], *_kinds_below(name), "(no time)" * _is_timeless(name)]
    return "/".join(filter(None, kinds))


def columns_of(job: Job, files: Sequence[DataFile]) -> Columns:
    """As for `train`, a KEY=VALUE folder that the job's path spells out is not a feature."""
    own = [key for key in files[0].hive_keys if f"/{key}=" in _root(job)]
    if not own or detect_format(files, job.reading) not in ("csv", "parquet"):
        return job.columns
    return replace(job.columns, drop=(*job.columns.drop, *own))


def _list_partitions(job: Job, say: Callable[[str], None]) -> dict[str, list[DataFile]]:
    selection, root = job.selection, _root(job)
    registry = locate(job.registry.path, job.registry.storage_options)[1].rstrip("/")
    partitions: dict[str, list[DataFile]] = {}
    excluded = dict.fromkeys(selection.exclude, 0)
    files = list_files(selection.path, job.reading, say=say)
    if len(wanted := matching_files(files, job.columns.where)) < len(files):
        say(f"data.where rules out {counted(len(files) - len(wanted), 'file')}, by their folders")
    for file in wanted:
        if file.key.startswith(f"{registry}/"):
            continue
        key = file.key.partition("?")[0] if "://" in file.key else file.key  # less a signature
        below = key.rpartition("/")[0][len(root) :].strip("/")
        folder = _folder_in_log(file, below)
        name = f"{folder or below}/{file.name}".lstrip("/")
        if globs := [glob for glob in excluded if _matches(glob, root, name)]:
            excluded |= {glob: excluded[glob] + 1 for glob in globs}
            continue
        by = selection.partition_by or ("folder" if folder else "file")
        if by == "file" and selection.ageing and file.logged is not None:
            raise InputError(
                f"data.{selection.ageing} cannot tell the age of {file.path}, since a Delta "
                "table's files have random names: it needs partition folders"
            )
        partitions.setdefault((folder or ".") if by == "folder" else name, []).append(file)
    for glob, count in excluded.items():
        say(f"{'' if count else 'warning: '}data.exclude {glob!r} matches {counted(count, 'file')}")
    return partitions


def _folder_in_log(file: DataFile, below: str) -> str:
    """The folder that makes a file's partition. A Delta table's own folders may be random."""
    if file.table is None or "=" in file.key[len(file.table.root) :]:
        return below
    values = [(name, file.hive_keys[name]) for name in file.table.partitioned_by]
    return "/".join(f"{name}={value or '__HIVE_DEFAULT_PARTITION__'}" for name, value in values)


def name_of(job: Job, key: str) -> tuple[str, bool]:
    """The name that the file at `key` would have as a partition, and whether it is excluded."""
    name = key[len(root := _root(job)) :].strip("/")
    return name, any(_matches(glob, root, name) for glob in job.selection.exclude)


def _matches(glob: str, root: str, name: str) -> bool:
    """Whether the glob spells out the file, or a folder of it below the root, from any level."""
    pattern = Pattern(frozenset({tuple(filter(None, glob.rpartition("://")[2].split("/")))}))
    above = [level for level in root.split("/") if level]
    levels = above + name.split("/")
    return any(
        pattern.covers("/".join(levels[start:]))
        and not (start < len(above) and pattern.covers("/".join(above[start:])))
        for start in range(len(levels))
    )


@cache
def _split(name: str) -> tuple[str, str]:
    """The folders above the first that tells the time, and the rest."""
    *folders, _ = levels = name.split("/")
    first = next((i for i, level in enumerate(levels) if _TIME.fullmatch(level)), None)
    numbered = (
        i
        for i, folder in enumerate(folders)
        if re.search(r"\d", folder) and (first is None or "=" not in folder)
    )
    first = min(next(numbered, len(folders)), len(folders) if first is None else first)
    return "/".join(levels[:first]), "/".join(levels[first:])


def _kinds_below(name: str) -> list[str]:
    """The KEY=VALUE folders below the first that tells the time, less those that tell it too."""
    levels = _split(name)[1].split("/")[1:]
    return [level for level in levels if "=" in level and not _TIME.fullmatch(level)]


def _time_of(name: str) -> tuple[str, ...]:
    """The levels of a name that tell its time, which all series share."""
    kinds = _kinds_below(name)
    return tuple(level for level in _split(name)[1].split("/") if level not in kinds)


def _is_timeless(name: str) -> bool:
    first, *rest = _split(name)[1].split("/")
    return any(level.endswith(_NO_VALUE) for level in [first, *filter(_TIME.fullmatch, rest)])


def _root(job: Job) -> str:
    """The job's path down to the last folder without a wildcard."""
    path = locate(job.selection.path, job.reading.storage_options)[1]
    fixed, *rest = re.split(r"[*?[]", path)
    return fixed.rpartition("/")[0] if rest else fixed.rstrip("/")


def _natural(name: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
