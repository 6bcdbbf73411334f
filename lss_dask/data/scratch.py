"""A folder that all workers share, for parsed text as Arrow files: the option `scratch`."""

from __future__ import annotations

import contextlib
import os
import tempfile
import uuid
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from lss_dask.data.options import ReadOptions
from lss_dask.errors import RunError, as_input_error, option
from lss_dask.files.access import is_local
from lss_dask.files.atomic import locate

_MARK = "in-use"


@dataclass(frozen=True)
class Scratch:
    fs: Any
    folder: str

    @staticmethod
    def name(options: ReadOptions) -> Scratch | None:
        """A place for a new folder, which `create` makes; or None if the options name none."""
        if not (parent := options.scratch):
            return None
        fs, path = locate(parent, options.storage_options if "://" in str(parent) else None)
        return Scratch(fs, f"{path.rstrip('/')}/lss-dask-{uuid.uuid4().hex}")

    @property
    def is_local(self) -> bool:
        return is_local(self.fs)

    def create(self) -> None:
        with as_input_error(f"cannot use {self.folder} for {option('scratch')}", OSError):
            if self.is_local:
                # In the system's temporary folder the data is nobody else's business. A folder
                # chosen by the user may be shared with workers that run as another user.
                private = os.path.dirname(self.folder) == tempfile.gettempdir()
                os.makedirs(self.folder, mode=0o700 if private else 0o777, exist_ok=True)
            self.fs.pipe_file(f"{self.folder}/{_MARK}", b"")

    def remove(self) -> None:
        self.fs.invalidate_cache()
        with contextlib.suppress(OSError):
            self.fs.rm(self.folder, recursive=True)

    def write(self, table: pa.Table, name: str) -> None:
        """Store a table atomically, so that a task that runs twice does no harm."""
        self._check_seen()
        path = f"{self.folder}/{name}.arrow"
        try:
            partial = f"{path}.{uuid.uuid4().hex}"
            sink = pa.OSFile(partial, "wb") if self.is_local else self.fs.open(path, "wb")
            with sink, pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table)
            if self.is_local:
                os.replace(partial, path)
        except OSError as error:
            raise RunError(
                f"cannot write to {self.folder} ({error}): see {option('scratch')}"
            ) from error

    def read(self, name: str) -> pa.Table | None:
        """A stored table, or None. A local one is mapped, so unused columns cost nothing."""
        path = f"{self.folder}/{name}.arrow"
        try:
            if self.is_local:
                with pa.memory_map(path) as file:
                    content = file.read_buffer()
            else:
                content = pa.py_buffer(self.fs.cat_file(path))
        except FileNotFoundError:
            self._check_seen()
            return None
        return pa.ipc.open_stream(content).read_all()

    def _check_seen(self) -> None:
        try:
            self.fs.info(f"{self.folder}/{_MARK}")
        except FileNotFoundError:
            raise RunError(
                f"a worker cannot see the scratch folder {self.folder}: give {option('scratch')} a "
                "folder or URL that all workers and this machine share"
            ) from None
