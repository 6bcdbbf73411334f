"""The one way in to tables and stored arrays: in memory, on disk or in object storage."""

from __future__ import annotations

import os
import re
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import IO, Any
from urllib.parse import unquote

from lss_dask.block import Runner
from lss_dask.data.binary.array_files import load_metadata
from lss_dask.data.binary.arrays import open_arrays
from lss_dask.data.binary.arrow_files import MAGIC, open_arrow
from lss_dask.data.binary.parquet import open_parquet
from lss_dask.data.binary.store import is_converted, open_stores
from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import read_range
from lss_dask.data.frames import open_frame
from lss_dask.data.given import Given
from lss_dask.data.listing import list_files
from lss_dask.data.options import ReadOptions
from lss_dask.data.request import Request, Source, Workspace
from lss_dask.data.scratch import Scratch
from lss_dask.data.skipping import matching_files
from lss_dask.data.text.csv_files import open_csv
from lss_dask.data.text.json_lines import looks_like_json_lines, open_json_lines
from lss_dask.data.text.libsvm import looks_like_libsvm, open_libsvm
from lss_dask.data.text.stream import open_pipe
from lss_dask.data.text.workbooks import open_workbooks
from lss_dask.data.unscanned import UnscannedTable
from lss_dask.errors import InputError, option
from lss_dask.files.atomic import Location
from lss_dask.loading import using

_READERS: dict[str, Callable[[Sequence[DataFile], Request, Workspace], Source | UnscannedTable]] = {
    "csv": open_csv,
    "parquet": open_parquet,
    "arrow": open_arrow,
    "jsonl": open_json_lines,
    "xlsx": open_workbooks,
    "libsvm": open_libsvm,
    "zarr": open_arrays,
    "npy": open_arrays,
    "converted": open_stores,
}
_EXTENSIONS = {
    "csv": r"\.(csv|tsv|tab)(\.(gz|bz2|xz|zst|zip))?$",
    "libsvm": r"\.(libsvm|svm|svmlight)(\.(gz|bz2|xz|zst|zip))?$",
    "parquet": r"\.(parquet|parq|pq)$",
    "arrow": r"\.(arrows?|feather|ipc)$",
    "jsonl": r"\.(jsonl|ndjson|json)(\.(gz|bz2|xz|zst|zip))?$",
    "xlsx": r"\.xls[xm]$",
    "npy": r"\.npy$",
}
TABLES = ("csv", "parquet", "arrow", "jsonl", "xlsx", "frame")
_APPLIES_TO = {
    **dict.fromkeys(("delimiter", "quote"), ("csv",)),
    **dict.fromkeys(("na_values", "default_na", "categorical", "hashed"), TABLES),
    **dict.fromkeys(("numeric", "merge_labels", "where", "separators"), TABLES),
    **dict.fromkeys(("skip_rows", "header_rows", "skip_footer"), ("csv", "xlsx")),
    **dict.fromkeys(("decimal", "thousands"), ("csv", "xlsx")),
    "sheet": ("xlsx",),
    "encoding": ("csv", "jsonl", "libsvm"),
    "index_base": ("libsvm",),
    "full_scan": TABLES,
}


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame, the values given beside it, and for a Dask frame the engine's handle on both."""

    frame: Any
    given: Given
    chunks: Any = None


@dataclass(frozen=True, eq=False)
class Pipe:
    """CSV that can be read only once."""

    file: IO[bytes]


def _scan(table: UnscannedTable) -> Source:
    assert table.scan is not None
    return table.scan()


def open_request(
    location: Location | Sequence[Location] | Frame | Pipe,
    request: Request,
    runner: Runner,
    first_read: Callable[[UnscannedTable], Source] = _scan,
    room: float = 0,
) -> Source:
    """Open files, folders, globs, URLs or a frame as encoded rows. Use it in a `with` block.

    A table's schema takes one read, which is `first_read` if that is given. Otherwise text and
    Arrow are parsed and kept, and of Parquet only the columns with text or nulls are read.
    Zarr and .npy are not read. The workers may keep `room` bytes of this read in memory.
    """
    if isinstance(location, Frame | Pipe):
        if isinstance(location, Pipe):
            if request.has_new_formula:
                raise InputError(
                    f"{option('formula')} takes a read for its levels and knots: give a file"
                )
            opened: Source | UnscannedTable = open_pipe(location.file, request)
        else:
            check_options("frame", "X", request)
            opened = open_frame(location.frame, location.given, location.chunks, request)
        source = opened if isinstance(opened, Source) else first_read(opened)
        return replace(source, notes=request.notes, counts=request.counts)
    files = request.files or list_files(location, request.options, say=request.note)
    files = _without_skipped(files, request)
    request.own_keys, scratch = _typed_keys(location), Scratch.name(request.options)
    try:
        with using(load_metadata(files)):
            kind = detect_format(files, request.options)
            check_options(kind, files[0].path, request)
            for column, asker in request.carried if kind not in TABLES else ():
                raise InputError(
                    f"{option(asker, column)} needs a table, and {files[0].path} is none"
                )
            opened = _READERS[kind](files, request, Workspace(runner, scratch, room))
        source = opened if isinstance(opened, Source) else first_read(opened)
    except BaseException:
        if scratch:
            scratch.remove()
        raise
    # Lazy results outlive any `with` block. They hold this handle, and the files go with it.
    source.scratch, source.runner = scratch and replace(scratch), runner
    if scratch and (source.scans or source.passes):
        weakref.finalize(source.scratch, scratch.remove)
    counts = {"files": len(files), **request.counts}
    return replace(source, notes=request.notes, counts=counts, files=files)


def _without_skipped(files: Sequence[DataFile], request: Request) -> Sequence[DataFile]:
    if not (wanted := matching_files(files, request.where)):
        raise InputError(f"no file's folders meet {option('where')}: the first is {files[0].path}")
    if len(wanted) < len(files):
        request.counts["skipped_files"] = len(files) - len(wanted)
    return wanted


def _typed_keys(location: Location | Sequence[Location]) -> frozenset[str]:
    """The KEY=VALUE folders that a single path fixes. A list of files keeps all its keys."""
    if not isinstance(location, str | os.PathLike):
        return frozenset()
    typed = os.fspath(location)
    fixed = re.sub(r"[^/]*[*?[].*", "", typed if "://" in typed else os.path.abspath(typed))
    return frozenset(map(unquote, re.findall(r"([^/=]+)=", fixed)))


def detect_format(files: Sequence[DataFile], options: ReadOptions) -> str:
    """The one format of all the files, by their names or else by the first one's content."""
    named = {kind: file for file in reversed(files) if (kind := _format_by_name(file))}
    stores = {"zarr", "converted"}
    if options.format not in (None, "zarr") and not stores & named.keys():
        return str(options.format)
    if stores & named.keys() and (loose := [file for file in files if file.members is None]):
        named["plain files"] = loose[0]
    if len(named) > 1:
        examples = " and ".join(file.path for file in named.values())
        raise InputError(f"{examples} are in different formats: choose one kind with a glob")
    if options.format is not None and (options.format == "zarr") != bool(stores & named.keys()):
        raise InputError(f"{files[0].path} is not in {option('format', options.format)}")
    if named.keys() - {"csv"}:
        return next(iter(named))
    first = next((file for file in files if file.size), files[0])
    magic = read_range(first, 0, 6)
    if magic.startswith(b"PAR1\x15") or magic == b"\x93NUMPY":
        return "npy" if magic == b"\x93NUMPY" else "parquet"
    if magic.startswith(MAGIC):
        return "arrow"
    if not named and looks_like_json_lines(first, options):
        return "jsonl"
    return "libsvm" if not named and looks_like_libsvm(first, options) else "csv"


def _format_by_name(file: DataFile) -> str | None:
    if file.members is not None:
        return "converted" if is_converted(file) else "zarr"
    return format_of_name(file.name)


def format_of_name(name: str) -> str | None:
    endings = _EXTENSIONS.items()
    return next((kind for kind, ending in endings if re.search(ending, name.lower())), None)


def check_options(kind: str, origin: str, request: Request) -> None:
    """Refuse an option that would do nothing, or drop it if it was meant for other data."""
    if kind not in TABLES and (request.columns.formula or getattr(request.schema, "formula", None)):
        raise InputError(
            f"a formula needs a table's own columns, and {origin} holds {kind} data, which is "
            "encoded already"
        )
    if kind not in TABLES and request.schema and request.where:
        request.warn(f"{option('where')} cannot be applied to {origin}, so all its rows are used")
    if kind not in TABLES and request.columns.missing == "drop" and not request.schema:
        raise InputError(f"{option('missing', 'drop')} does not apply to {kind} data")
    for part in ("columns", "options"):
        given = getattr(request, part)
        for field in fields(given):
            is_for_files = part == "options" and field.name not in _APPLIES_TO
            applies = kind in _APPLIES_TO.get(field.name, (kind,))
            applies &= not (is_for_files and kind == "frame")
            if applies or getattr(given, field.name) == field.default:
                continue
            if not request.skip_idle_options:
                raise InputError(
                    f"{option(field.name)} does not apply to {kind} data such as {origin}"
                )
            setattr(request, part, replace(getattr(request, part), **{field.name: field.default}))
