"""Folders whose files a log governs. Delta tables are read; Hudi and Iceberg are refused."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from lss_dask.data.columns.cells import kind_of
from lss_dask.data.data_file import DataFile, DeltaVersion
from lss_dask.errors import InputError, RunError, option
from lss_dask.files.access import full_name, read_bytes, side_by_side
from lss_dask.files.tree import Tree, join

_LOG = "_delta_log"
# Features under which a live file, read as plain Parquet, gives the table's rows.
_HARMLESS = {"timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck", "variantType"}
_CHECKED = {"columnMapping", "deletionVectors"}


@dataclass(frozen=True)
class Snapshot:
    """One version of a table: for each live file's key, the values that the log gives it.

    The log should escape its paths, and some writers do not. So `unescaped` leads from a path as it
    is written to the key that it should mean.
    """

    name: str
    table: DeltaVersion
    files: Mapping[str, Mapping[str, str]]
    unescaped: Mapping[str, str]

    def describing(self, file: DataFile, key: str) -> DataFile:
        """The file, with what the log says of the one at `key`."""
        return replace(file, logged=self.files[key], table=self.table)

    @property
    def version(self) -> int:
        return self.table.version


@dataclass(frozen=True)
class Commit:
    """The files that a commit `added` and `removed`: by key, their partition values if it has them.

    It `is_rewrite` if the added files carry on rows of the removed ones, as after OPTIMIZE or
    DELETE, and it `changes_data` unless those rows are all the same.
    """

    added: Mapping[str, Any]
    removed: Mapping[str, Any]
    is_rewrite: bool
    changes_data: bool


def commits_before(file: DataFile) -> Iterator[Commit]:
    """The commits of a file's table, from its version backwards, as far as the log has them."""
    assert file.table is not None
    root = file.table.root
    for version in range(file.table.version, -1, -1):
        try:
            lines = read_bytes(file.fs, join(root, f"{_LOG}/{version:020}.json")).splitlines()
        except FileNotFoundError:
            return
        actions = [json.loads(line) for line in lines if line.strip()]
        adds, removes, info = (
            [a[k] for a in actions if a.get(k)] for k in ("add", "remove", "commitInfo")
        )
        added, removed = (
            {join(root, unquote(a["path"])): a.get("partitionValues") for a in own}
            for own in (adds, removes)
        )
        changes_data = any(action.get("dataChange", True) for action in adds)
        edits = any(own.get("operation") in ("DELETE", "UPDATE", "MERGE") for own in info)
        yield Commit(added, removed, edits or not changes_data, changes_data)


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
    kinds = {field.name: kind_of(field.type) for field in pa.schema(table.schema().to_arrow())}
    unescaped = {
        join(root, path): key for path, key in zip(paths, keys, strict=True) if "%" in path
    }
    found = DeltaVersion(root, table.version(), kinds, tuple(table.metadata().partition_columns))
    return Snapshot(name, found, dict(zip(keys, values, strict=True)), unescaped)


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
