"""Atomic writes and format versions, shared by everything that the package stores."""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

import fsspec
import numpy as np

from lss_dask.errors import InputError, RunError, as_input_error
from lss_dask.files.access import (
    OBJECT_STORES,
    RemoteFile,
    is_file,
    is_folder,
    is_local,
    reaching,
    read_bytes,
    speaks,
)

Location = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
_DAMAGE = (zipfile.BadZipFile, KeyError, ValueError, EOFError, NotImplementedError)
_S3_CONNECTIONS = 256  # of one process, and well under the usual limit of 1,024 open files


def locate(location: Location, storage_options: StorageOptions = None) -> tuple[Any, str]:
    """The fsspec file system of a path or URL, and the path within it."""
    with as_input_error(f"cannot open {location}", ImportError, ValueError):
        fs, path = fsspec.url_to_fs(os.fspath(location), **(storage_options or {}))
    return _for_many_requests(fs) if speaks(fs, "s3") else fs, path


def _for_many_requests(fs: Any) -> Any:
    """The S3 file system with more connections, and without a size request before each read."""
    options = {"max_concurrency": 1, **fs.storage_options}
    pool = {"max_pool_connections": _S3_CONNECTIONS, **(options.get("config_kwargs") or {})}
    tuned = type(fs)(*fs.storage_args, **options | {"config_kwargs": pool})
    tuned.dircache = fs.dircache  # so that the user's own listings show what we write
    return tuned


@contextmanager
def atomic_write(location: Location, storage_options: StorageOptions = None) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `location` only once it is whole."""
    fs, path = locate(location, storage_options)
    if speaks(fs, *OBJECT_STORES):
        upload = RemoteFile(fs, path, "write")
        try:
            yield cast(IO[bytes], upload)
        except BaseException:
            upload.abandon()
            raise
        upload.close()
        return
    folder, _, name = path.rpartition("/")
    partial = f"{folder}/.{name}.{uuid.uuid4().hex}.partial"
    if is_local(fs):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
    else:
        _refuse_folder(fs, path, location)  # `mv` would move the file into it
    try:
        if is_local(fs):
            with open(partial, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
        else:
            with RemoteFile(fs, partial, "write") as remote:
                yield cast(IO[bytes], remote)
            with reaching(fs, path, "write"):
                fs.mv(partial, path)
    except BaseException:
        with suppress(OSError, RunError), reaching(fs, partial, "delete"):
            fs.rm_file(partial)
        raise


def _refuse_folder(fs: Any, path: str, location: Location) -> None:
    if os.fspath(location).endswith("/") or is_folder(fs, path):
        raise InputError(f"{location} is a folder, and the output needs a file name")


class OtherFormatError(InputError):
    """A sound file, of another kind than was asked for."""


def check_format(header: Any, name: str, newest: int, location: Location) -> int:
    """The version in a stored header, which must be of format `name` and not too new."""
    if not isinstance(header, Mapping) or header.get("format") != name:
        raise OtherFormatError(f"{location} is not in the {name} format")
    version = header.get("version")
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{location} has {name} version {version!r}, and this release reads up to {newest}: "
            "upgrade lss-dask"
        )
    return version


def write_archive(
    location: Location,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    storage_options: StorageOptions = None,
) -> None:
    """Atomically write a zip file of `header.json` and one `.npy` file for each array."""
    text = json.dumps(header, indent=1, allow_nan=False)
    with atomic_write(location, storage_options) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    location: Location, name: str, newest: int, storage_options: StorageOptions = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of an archive in format `name`. Checksums are verified."""
    fs, path = locate(location, storage_options)
    if (source := _archive_at(fs, path)) is None:
        raise InputError(f"there is no {name} file at {location}")
    damaged = f"{location} is damaged, or is not a {name} file"
    with as_input_error(damaged, *_DAMAGE), zipfile.ZipFile(source) as archive:
        header = json.loads(archive.read("header.json"))
        check_format(header, name, newest, location)
        arrays = {
            member.removesuffix(".npy"): np.load(io.BytesIO(archive.read(member)))
            for member in archive.namelist()
            if member.endswith(".npy")
        }
    return header, arrays


def _archive_at(fs: Any, path: str) -> str | IO[bytes] | None:
    """What `zipfile` can open, or None if there is no such file."""
    if not (speaks(fs, *OBJECT_STORES) and "/" in path.strip("/")) and not is_file(fs, path):
        return None  # an object store needs no asking: it cannot read a folder either
    try:
        return path if is_local(fs) else io.BytesIO(read_bytes(fs, path))
    except FileNotFoundError:
        return None


def check_writable(
    location: Location, storage_options: StorageOptions = None, reads: Sequence[Location] = ()
) -> None:
    """Refuse, before the work, an output that cannot be written or is also an input."""
    fs, path = locate(location, storage_options)
    _refuse_folder(fs, path, location)
    target = Path(path if is_local(fs) else location)
    if any(target.resolve() == Path(source).resolve() for source in reads):
        raise InputError(f"{location} is also an input, and would be overwritten")
    if not is_local(fs):
        return
    folder = next(parent for parent in target.parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"cannot write {location}: {folder} is not a writable folder")
