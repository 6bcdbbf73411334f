"""The one way in to data on disk or in object storage."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from urllib.parse import unquote

from lss_dask.block import Runner
from lss_dask.data.binary.arrays import open_arrays
from lss_dask.data.binary.parquet import open_parquet
from lss_dask.data.binary.store import is_converted, open_stores
from lss_dask.data.listing import DataFile, list_files
from lss_dask.data.options import CSV_OPTIONS, Columns, ReadOptions, flag
from lss_dask.data.request import Request, Source, Workspace
from lss_dask.data.schema import Schema
from lss_dask.data.scratch import Scratch
from lss_dask.data.text.csv_files import open_csv
from lss_dask.data.text.libsvm import looks_like_libsvm, open_libsvm
from lss_dask.errors import InputError
from lss_dask.files.atomic import Location

__all__ = ["DataFile", "Source", "list_files", "open_source"]

_READERS: dict[str, Callable[[Sequence[DataFile], Request, Workspace], Source]] = {
    "csv": open_csv,
    "parquet": open_parquet,
    "libsvm": open_libsvm,
    "zarr": open_arrays,
    "npy": open_arrays,
    "converted": open_stores,
}
_EXTENSIONS = {
    "csv": r"\.(csv|tsv|tab)(\.(gz|bz2|xz|zst|zip))?$",
    "libsvm": r"\.(libsvm|svm|svmlight)(\.(gz|bz2|xz|zst|zip))?$",
    "parquet": r"\.(parquet|parq|pq)$",
    "npy": r"\.npy$",
}
_TABLES = ("csv", "parquet")
_APPLIES_TO = {
    **dict.fromkeys(CSV_OPTIONS, ("csv",)),
    **dict.fromkeys(("na_values", "default_na", "categorical", "hashed"), _TABLES),
    "encoding": ("csv", "libsvm"),
    "index_base": ("libsvm",),
    "full_scan": _TABLES,
}


def open_source(
    location: Location | Sequence[Location],
    runner: Runner,
    *,
    columns: Columns = Columns(),  # noqa: B008 (frozen)
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    classify: bool = False,
    schema: Schema | None = None,
    need_target: bool = True,
    keep: Sequence[str] = (),
    extend: bool = False,
) -> Source:
    """Open files, folders, globs or URLs as partitions of encoded rows. Use it in a `with` block.

    `classify` lets the target hold labels. With a `schema`, columns are matched to it, and
    `extend` adds new levels and classes to it. Without `need_target`, no row is dropped and
    blocks have no y or weight. `keep` names columns to carry along in `Source.kept`.

    Cost: text is parsed once into scratch files; of Parquet, the columns that hold text or nulls
    are read once; Zarr and .npy are not read.
    """
    files = list_files(location, options)
    kind = detect_format(files, options)
    _refuse_idle_options(kind, files[0].path, columns, options)
    own_keys = _typed_keys(location)
    request = Request(columns, options, classify, schema, need_target, keep, extend, own_keys)
    scratch = Scratch.name(options)
    try:
        source = _READERS[kind](files, request, Workspace(runner, scratch))
    except BaseException as error:
        scratch.remove()
        if type(error) is ValueError and "HTTP" in str(error):  # fsspec has no class for this
            raise InputError(
                f"the server cannot send parts of {files[0].path}: download it"
            ) from error
        raise
    counts = {"files": len(files), **request.counts}
    return replace(source, notes=request.notes, counts=counts, scratch=scratch)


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
        raise InputError(f"{files[0].path} is not in --format {options.format}")
    if named.keys() - {"csv"}:
        return next(iter(named))
    first = next((file for file in files if file.size), files[0])
    with first.open() as content:
        magic = content.read(6)
    if magic.startswith(b"PAR1\x15") or magic == b"\x93NUMPY":
        return "npy" if magic == b"\x93NUMPY" else "parquet"
    return "libsvm" if not named and looks_like_libsvm(first, options) else "csv"


def _format_by_name(file: DataFile) -> str | None:
    if file.members is not None:
        return "converted" if is_converted(file) else "zarr"
    name = file.name.lower()
    return next((kind for kind, ending in _EXTENSIONS.items() if re.search(ending, name)), None)


def _refuse_idle_options(kind: str, origin: str, columns: Columns, options: ReadOptions) -> None:
    for given in (columns, options):
        for field in fields(given):
            applies = kind in _APPLIES_TO.get(field.name, (kind,))
            if not applies and getattr(given, field.name) != field.default:
                name = "--no-default-na" if field.name == "default_na" else flag(field.name)
                raise InputError(f"{name} does not apply to {kind} data such as {origin}")
