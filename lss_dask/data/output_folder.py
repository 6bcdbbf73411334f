"""A folder of results, and how one run's parts take the place of another's.

Parts are staged in a subfolder that readers ignore, and then committed. A commit takes many
requests, so meanwhile the folder holds a guard: an invalid part, on which every reader fails.
Each name holds the id of its run, so that a late task never overwrites another run's file.
"""

from __future__ import annotations

import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lss_dask.block import Runner
from lss_dask.data.output import ENDINGS, ending_of
from lss_dask.data.patterns import Pattern
from lss_dask.errors import InputError, RunError, message_of, option
from lss_dask.files.access import (
    OBJECT_STORES,
    full_name,
    is_folder,
    is_local,
    reaching,
    remove,
    speaks,
)
from lss_dask.files.atomic import StorageOptions, check_writable, locate
from lss_dask.files.bulk import Move, delete_all, move_all, names_in
from lss_dask.files.tree import join

_SUCCESS = "_SUCCESS"
_RUN = "[0-9a-f]{16}"
_STAGING = re.compile(rf"_temporary-{_RUN}/.*")
_GUARD = "part--incomplete-"  # it sorts first, and any glob for the parts matches it
# No format's magic number, no valid text, ragged rows and a quote that is never closed.
_GUARD_CONTENT = b'\x00\x81\xff This output is incomplete: run lss-dask again.\n\x00,\t,\t\n"\x81\n'


def _new_run() -> str:
    return uuid.uuid4().hex[-16:]


class StagedFile(NamedTuple):
    path: str
    size: int


@dataclass(frozen=True)
class OutputFolder:
    """The place of one run's parts, whose format is `ending`. Tasks carry this."""

    fs: Any
    path: str
    ending: str
    run: str = field(default_factory=_new_run)

    def __str__(self) -> str:
        return join(full_name(self.fs, self.path), "")

    @property
    def is_local(self) -> bool:
        return is_local(self.fs)

    @property
    def staging(self) -> str:
        return join(self.path, f"_temporary-{self.run}")

    @property
    def guard(self) -> str:
        return f"{_GUARD}{self.run}{self.ending}"

    def part_name(self, number: int, count: int) -> str:
        """The name of part `number` of `count`. Names sort as the numbers do."""
        return f"part-{number:0{max(len(str(count - 1)), 5)}}-{self.run}{self.ending}"

    def is_part(self, name: str) -> bool:
        """Whether this is the name of a part or a guard, of any run."""
        return bool(re.fullmatch(rf"(part-\d+-|{_GUARD}){_RUN}{re.escape(self.ending)}", name))

    def stage(self, content: bytes) -> StagedFile:
        """Write a part under a new name, so that a task that runs twice harms nothing."""
        path = f"{self.staging}/{uuid.uuid4().hex}.staged"
        if self.is_local and not os.path.isdir(self.staging):
            raise RunError(
                f"a worker cannot see {self}: give {option('out')} a folder or URL that all "
                "workers and this machine share, or a file name"
            )
        self.write(path, content)
        return StagedFile(path, len(content))

    def write(self, path: str, content: bytes) -> None:
        """Write a file without making its folder, which a failed run may have removed."""
        if not self.is_local:
            with reaching(self.fs, path, "write"):
                self.fs.pipe_file(path, content)
            return
        try:
            with open(path, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise RunError(f"cannot write to {self} ({error.strerror})") from error


class Replacement:
    """The driver's side of a run that replaces a folder's parts.

    Making one refuses a folder that holds other files, or overlaps one of the paths in `reads`.
    """

    def __init__(self, location: str, options: StorageOptions, reads: Sequence[str]) -> None:
        fs, path = locate(location, options if "://" in location else None)
        path = path.rstrip("/") or path
        self.folder = folder = OutputFolder(fs, path, ending_of(path) or ".parquet")
        for read in reads:
            if _overlaps(folder, read, options):
                raise InputError(f"cannot write {location}: it overlaps the input {read}")
        try:
            self._before = names_in(fs, path)
        except NotADirectoryError:
            raise InputError(f"cannot write parts to {location}: a file has that name") from None
        except FileNotFoundError:
            raise InputError(f"cannot write {location}: there is no such bucket") from None
        if other := next((name for name in self._before if not self._is_output(name)), None):
            raise InputError(
                f"cannot write {location}: it holds {other}, which is not from an earlier "
                f"{option('out')}; choose a new or empty folder"
            )
        if folder.is_local:
            check_writable(join(path, _SUCCESS))
        self._is_new = folder.is_local and not os.path.lexists(path)
        self._has_parts = any(map(folder.is_part, self._before))
        self._took_success = False
        self._can_undo = True

    @contextmanager
    def staging(self) -> Iterator[OutputFolder]:
        """Stage and `commit` within this. An error puts the folder back as it was."""
        folder = self.folder
        try:
            self._delete([name for name in self._before if _STAGING.fullmatch(name)])
            if not speaks(folder.fs, *OBJECT_STORES):
                with reaching(folder.fs, folder.path, "write"):
                    folder.fs.makedirs(folder.staging, exist_ok=True)
            if not self._has_parts:  # some readers take a folder without parts for an empty table
                self._write(folder.guard, _GUARD_CONTENT)
            yield folder
        except BaseException as error:
            if self._can_undo:
                with suppress(OSError, RunError):  # the first error is the one to report
                    self._undo()
            elif isinstance(error, OSError | RunError):
                raise RunError(
                    f"{message_of(error)}; {folder} is incomplete: run this again"
                ) from error
            raise

    def commit(self, parts: dict[str, StagedFile], runner: Runner) -> None:
        """Give the staged files these names, and delete all that earlier runs wrote."""
        folder = self.folder
        if self._has_parts:
            self._write(folder.guard, _GUARD_CONTENT)
        if _SUCCESS in self._before:
            self._took_success = True
            self._delete([_SUCCESS])
        moves = [Move(f.path, join(folder.path, name), f.size) for name, f in parts.items()]
        # If the runner fails, remote copies may land at any later time, so the guard must stay.
        self._can_undo = folder.is_local
        failure = move_all(folder.fs, moves, runner)
        self._can_undo = True
        if failure is not None:
            raise failure
        names = set(filter(self._is_output, names_in(folder.fs, folder.path)))
        stale = names - {*parts, folder.guard}
        has_new_guard = any(name.startswith(_GUARD) for name in stale - set(self._before))
        if has_new_guard or not names.issuperset(parts):
            raise RunError(f"another run is writing to {folder}")
        self._can_undo = False
        self._delete(sorted(stale))
        self._delete([folder.guard])
        self._write(_SUCCESS, b"")

    def _undo(self) -> None:
        folder = self.folder
        if folder.is_local:
            self._delete([os.path.basename(folder.staging) + "/"])  # this stops late moves
        names = names_in(folder.fs, folder.path)
        self._delete([name for name in names if folder.run in name and name != folder.guard])
        # Late tasks can still stage remote files, which alone would read as an empty table.
        if folder.guard in names and (self._has_parts or folder.is_local):
            self._delete([folder.guard])
        if self._took_success:
            self._write(_SUCCESS, b"")
        if self._is_new:
            os.rmdir(folder.path)

    def _is_output(self, name: str) -> bool:
        return name == _SUCCESS or self.folder.is_part(name) or bool(_STAGING.fullmatch(name))

    def _write(self, name: str, content: bytes) -> None:
        self.folder.write(join(self.folder.path, name), content)

    def _delete(self, names: Sequence[str]) -> None:
        fs, path = self.folder.fs, self.folder.path
        folders = [] if speaks(fs, *OBJECT_STORES) else [n for n in names if n.endswith("/")]
        delete_all(fs, path, [name for name in names if name not in folders])
        for name in folders:
            if not self.folder.is_local:
                remove(fs, join(path, name))
                continue
            with suppress(FileNotFoundError):
                # Under another name, it gets no more files from tasks that are still running.
                renamed = join(path, f"_temporary-{_new_run()}")
                os.rename(join(path, name[:-1]), renamed)
                shutil.rmtree(renamed)


def open_output(location: str, options: StorageOptions, reads: Sequence[str]) -> Replacement | None:
    """Check an output before the work. It is None for one file, and else a folder of parts."""
    if location.endswith("/"):
        return Replacement(location, options, reads)
    try:
        if ending_of(location) is None:
            raise InputError(
                f"cannot write {location}: the name must end in {', '.join(ENDINGS)} for one "
                "file, or in / for a folder of parts"
            )
        check_writable(location, options, reads)
    except InputError:  # asking only now spares a remote file the requests
        if is_folder(*locate(location, options)):
            return Replacement(location, options, reads)
        raise
    return None


def _overlaps(folder: OutputFolder, read: str, options: StorageOptions) -> bool:
    """Whether the folder holds the path or glob `read`, or `read` would cover a part."""
    fs, path = locate(read, options)
    if type(fs) is not type(folder.fs):
        return False

    def resolved(name: str) -> str:
        return join(os.path.realpath(name) if folder.is_local else name, "")

    own, readings = resolved(folder.path), [(path, Pattern())]
    if glob.has_magic(path):
        readings.append(Pattern.split(path))
    for start, pattern in readings:
        start = resolved(start)
        part = own.removeprefix(start) + folder.part_name(0, 1)
        if start.startswith(own) or (own.startswith(start) and pattern.covers(part)):
            return True
    return False
