"""Folders whose files a log governs. Delta tables are read; Hudi and Iceberg are refused."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from lss_dask.errors import InputError, RunError, option
from lss_dask.files.access import full_name, read_bytes, side_by_side
from lss_dask.files.tree import Tree, join

_LOG = "_delta_log"
# Features under which a live file, read as plain Parquet, gives the table's rows.
_HARMLESS = {"timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck", "variantType"}
_CHECKED = {"columnMapping", "deletionVectors"}


@dataclass(frozen=True)
class Snapshot:
    """One version of a table: for each live file's key, the values that the log gives it."""

    name: str
    version: int
    files: Mapping[str, Mapping[str, str]]


@dataclass
class DeltaTables:
    """The tables of one file system, each looked for and loaded once."""

    tree: Tree
    version: int | None
    denied: list[str] = field(default_factory=list)
    _seen: dict[str, Snapshot | None] = field(default_factory=dict)
    _asked: set[tuple[str, str | None]] = field(default_factory=set)

    def around(self, key: str) -> Snapshot | None:
        """The table that a file lies in. Only for Parquet is it sought above the user's path."""
        for folder, child in self._folders_above(key):
            if folder not in self._seen:
                self._seen[folder] = self._at(folder, child)
            if table := self._seen[folder]:
                return table
        return None

    def questions_about(self, keys: Iterable[str]) -> list[Callable[[], Any]]:
        """The requests that `around` will make for these files, less those returned before."""
        places = dict.fromkeys(place for key in keys for place in self._folders_above(key))
        questions = {
            (folder, None if self._is_listed(folder) else name)
            for folder, child in places
            for name in (_LOG, ".hoodie", *["metadata"] * (child == "data"))
            if folder not in self.tree.listed
        }
        questions, self._asked = questions - self._asked, questions | self._asked
        return [
            partial(self.tree.stat, join(folder, name))
            if name
            else partial(self.tree.names, folder)
            for folder, name in questions
        ]

    def _folders_above(self, key: str) -> Iterator[tuple[str, str]]:
        """The folders that may be a table, nearest first, each with its child toward the file."""
        ask = key.endswith(".parquet") and not self.tree.is_web
        while key not in ("", "/"):
            above, slash, child = key.rpartition("/")
            key = above or slash
            if key in self._seen or key in self.tree.listed or (ask and above):
                yield key, child

    def _is_listed(self, folder: str) -> bool:
        """Whether to list the folder. For a partition that is cheaper than asking for each name."""
        return folder in self.tree.listed or "=" in folder.rpartition("/")[2]

    def _at(self, folder: str, child: str) -> Snapshot | None:
        name = full_name(self.tree.fs, folder)
        if self._holds(folder, _LOG):
            return _load(self.tree, folder, name, self.version)
        is_iceberg = (
            (child == "data" or folder in self.tree.listed)
            and self._holds(folder, "metadata")
            and any(".metadata.json" in file for file in self.tree.names(join(folder, "metadata")))
        )
        if is_iceberg or self._holds(folder, ".hoodie"):
            raise InputError(
                f"{name} is {'an Iceberg' if is_iceberg else 'a Hudi'} table, whose files may "
                "include deleted rows: export it as plain Parquet"
            )
        return None

    def _holds(self, folder: str, name: str) -> bool:
        try:
            if self._is_listed(folder):
                return self.tree.entries(folder).get(name, {}).get("type") == "directory"
            return (self.tree.stat(join(folder, name)) or {}).get("type") == "directory"
        except (RunError, PermissionError) as error:  # rights often begin at the user's own path
            if not isinstance(error.__cause__ or error, PermissionError):
                raise
            self.denied.append(full_name(self.tree.fs, folder))
            return False


def _load(tree: Tree, root: str, name: str, version: int | None) -> Snapshot:
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{name} is a Delta table, which needs the extra `delta`: pip install '.[delta]' in "
            "the clone of lss-dask"
        ) from None
    with _local_log(tree, root, version) as folder:
        try:
            table = deltalake.DeltaTable(folder, version=version)
            _refuse_unreadable(table, name)
            actions = pa.table(table.get_add_actions())
        except InputError:
            raise
        except Exception as error:  # deltalake raises plain Exception too
            which = "the log" if version is None else option("table_version", version)
            reason = " ".join(str(error).replace(folder, name).split())
            raise InputError(f"cannot read {which} of the Delta table {name}: {reason}") from error
    paths = actions["path"].to_pylist()
    if outside := [path for path in paths if re.match(r"/|\w+:/", path)]:
        raise InputError(
            f"the Delta table {name} is a shallow clone, with files elsewhere ({outside[0]}): "
            "make a deep clone"
        )
    values = _logged_values(table, actions) if paths else []
    keys = [join(root, unquote(path)) for path in paths]
    return Snapshot(name, table.version(), dict(zip(keys, values, strict=True)))


@contextmanager
def _local_log(tree: Tree, root: str, version: int | None) -> Iterator[str]:
    """A local folder with the table's log. A remote log is copied, so only fsspec needs access."""
    if tree.is_local:
        yield root
        return
    log = join(root, _LOG)
    names, first = [name for name, _ in tree.files_under(log)], 0
    if "_last_checkpoint" in names:
        first = json.loads(read_bytes(tree.fs, f"{log}/_last_checkpoint"))["version"]
        first = first if version is None or first <= version else 0
    with tempfile.TemporaryDirectory() as folder:

        def fetch(name: str) -> None:
            commit = re.fullmatch(r"(\d{20})\.(json|checkpoint\.[\w.-]+)", name)
            if int(commit[1]) >= first if commit else re.fullmatch(r"_sidecars/[\w.-]+", name):
                copy = Path(folder, _LOG, name)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(read_bytes(tree.fs, f"{log}/{name}"))

        side_by_side(fetch, names)
        yield folder


def _refuse_unreadable(table: Any, name: str) -> None:
    features = set(table.protocol().reader_features or ())
    advice = "export it as plain Parquet"
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        feature = "column mapping"
    elif "deletionVectors" in features and _has_deletion_vectors(table):
        feature, advice = "deletion vectors", "run REORG TABLE ... APPLY (PURGE) on it"
    else:
        feature = ", ".join(sorted(features - _HARMLESS - _CHECKED))
    if feature:
        raise InputError(f"the Delta table {name} uses {feature}, which cannot be read: {advice}")


def _has_deletion_vectors(table: Any) -> bool:
    try:
        return any(batch.num_rows for batch in table.deletion_vectors())
    except Exception:  # a vector in a file of its own, which a copy of the log lacks
        return True


def _logged_values(table: Any, actions: pa.Table) -> list[dict[str, str]]:
    """Partition values, and a missing value for columns that came after a file was written.

    A file has no statistics for such a column. Where it has the column after all, the file counts.
    """
    flat = actions.flatten()
    partitions = table.metadata().partition_columns
    values: dict[str, list[str]] = {}
    for column in (entry.name for entry in table.schema().fields):
        counts = f"null_count.{column}"
        if column in partitions:
            values[column] = flat[f"partition.{column}"].cast(pa.string()).fill_null("").to_pylist()
        elif counts not in flat.column_names or flat[counts].null_count:
            values[column] = [""] * len(flat)
    return [{column: cells[row] for column, cells in values.items()} for row in range(len(flat))]
