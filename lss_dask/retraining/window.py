"""The partitions that a job reads."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

from lss_dask.data.listing import DataFile, list_files
from lss_dask.data.options import Columns
from lss_dask.data.source import detect_format
from lss_dask.errors import InputError
from lss_dask.files.atomic import locate
from lss_dask.retraining.job import Job


def find_partitions(job: Job, say: Callable[[str], None] | None = None) -> list[list[DataFile]]:
    """The files of each partition in the window, oldest first. Reads no rows.

    Age goes by name, with numbers compared by value: a corrected old day is still an old day.
    """
    selection, root = job.selection, _root(job)
    registry = locate(job.registry.path, job.registry.storage_options)[1].rstrip("/")
    partitions: dict[str, list[DataFile]] = {}
    for file in list_files(selection.path, job.reading, say=say):
        if not file.key.startswith(f"{registry}/"):
            folder = file.key.rpartition("/")[0]
            by = selection.partition_by or ("folder" if len(folder) > len(root) else "file")
            if by == "file" and selection.window and file.logged is not None:
                raise InputError(
                    f"data.window cannot tell the age of {file.path}, since a Delta table's files "
                    "have random names: it needs partition folders"
                )
            partitions.setdefault(folder if by == "folder" else file.key, []).append(file)
    if not partitions:
        raise InputError(f"there are no data files at {selection.path} outside the registry")
    names = sorted(partitions, key=_natural)
    return [partitions[name] for name in names[-(selection.window or len(names)) :]]


def columns_of(job: Job, files: list[DataFile]) -> Columns:
    """As for `train`, a KEY=VALUE folder that the job's path spells out is not a feature."""
    own = [key for key in files[0].hive_keys if f"/{key}=" in _root(job)]
    if not own or detect_format(files, job.reading) not in ("csv", "parquet"):
        return job.columns
    return replace(job.columns, drop=(*job.columns.drop, *own))


def _root(job: Job) -> str:
    """The job's path down to the last folder without a wildcard."""
    path = locate(job.selection.path, job.reading.storage_options)[1]
    fixed, *rest = re.split(r"[*?[]", path)
    return fixed.rpartition("/")[0] if rest else fixed.rstrip("/")


def _natural(name: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
