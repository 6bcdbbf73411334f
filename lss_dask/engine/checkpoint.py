"""Checkpoints: the summary of each pass, or of each of its waves, in a file of its own.

A solver is a deterministic function of its seed and its summaries. Answering its passes from
the files therefore brings it back to the same state, whichever solver it is.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from typing import Any

from lss_dask.block import Array, Summary
from lss_dask.engine import codec
from lss_dask.engine.dataset import Wave
from lss_dask.errors import InputError, RunError, option
from lss_dask.files.access import is_file, is_local, reaching, side_by_side
from lss_dask.files.atomic import Location, StorageOptions, locate, read_archive, write_archive
from lss_dask.files.fingerprint import fingerprint
from lss_dask.files.tree import Tree

FORMAT, VERSION = "lss-dask-checkpoint", 2
_OURS = re.compile(r"\.?pass-(\d+)(?:-wave-(\d+))?\.zip(\.\w+\.partial)?")
_Step = tuple[int, int]  # a pass and a wave, both from 1; 0 for a pass that is whole


class OtherDataError(InputError):
    """A checkpoint was made from other data."""


def read_pass(
    location: Location, storage_options: StorageOptions = None
) -> tuple[dict[str, Any], Any]:
    """The header and the summary in one file of a checkpoint."""
    header, arrays = read_archive(location, FORMAT, VERSION, storage_options)
    return header, codec.decode(header["summary"], arrays)


class Checkpoint:
    """A `Journal` in `folder`. `data` and `setting` are fingerprints.

    `setting` covers whatever shapes a summary besides the data and the block function. A pass
    is answered from its file only if the setting and all requests so far are as they were then.
    A checkpoint of other data is an error, unless `data_may_change`, as a scheduled job's does.
    """

    def __init__(
        self,
        folder: Location,
        data: str,
        setting: str,
        storage_options: StorageOptions = None,
        say: Callable[[str], None] = lambda text: None,
        data_may_change: bool = False,
    ) -> None:
        self.folder, self.data, self.say = str(folder).rstrip("/"), data, say
        self.replayed, self._data_may_change = 0, data_may_change
        self._storage, self._chain, self._writable = storage_options, setting, True
        self._fs, self._path = locate(self.folder, storage_options)
        if is_file(self._fs, self._path):
            raise InputError(f"{self.folder} is a file, and a checkpoint needs a folder")
        self._stored = {n for path, n in self._files().items() if path.endswith(".zip")}

    @property
    def is_empty(self) -> bool:
        return not self._stored

    def __call__(
        self, number: int, function: Any, run: Callable[[], Summary], wave: Wave | None = None
    ) -> Summary:
        step = number + 1, 0 if wave is None else wave.number + 1
        self._chain = fingerprint(self._chain, function, *([wave] if wave else []))
        if step in self._stored and (found := self._recall(step)):
            self.replayed += wave is None or wave.last
            self.say(f"{_words(step)} is taken from the checkpoint {self.folder}")
            return found[0]
        summary = run()
        if self._writable:
            self._store(step, summary)
        return summary

    def depend_on(self, setting: str) -> None:
        """Make later passes depend on `setting` too, such as the schema that a first read found."""
        self._chain = fingerprint(self._chain, setting)

    def clear(self, first: _Step = (0, 0)) -> None:
        """Remove the passes from `first` on, and the folder if nothing else is in it."""
        with contextlib.suppress(OSError, RunError), reaching(self._fs, self._path, "delete"):
            stale = (path for path, step in self._files().items() if step >= first)
            side_by_side(self._fs.rm_file, stale)
            if is_local(self._fs):
                self._fs.rmdir(self._path)
        self._stored = {step for step in self._stored if step < first}

    def _recall(self, step: _Step) -> tuple[Any] | None:
        try:
            header, summary = read_pass(self._file(step), self._storage)
            data, request = header["data"], header["request"]
        except (OSError, KeyError, TypeError, ValueError) as error:
            reason = f"cannot be used ({error})"
        else:
            if data == self.data and request == self._chain:
                return (summary,)
            if data != self.data and not self._data_may_change:
                raise OtherDataError(
                    f"the checkpoint {self.folder} was made from other data: remove it to start "
                    f"afresh, or name another with {option('checkpoint')}"
                )
            reason = "was made with other data, options or software"
        self.say(f"{_words(step)} of the checkpoint {reason}: reading the data instead")
        self.clear(step)
        return None

    def _store(self, step: _Step, summary: Any) -> None:
        arrays: dict[str, Array] = {}
        header = {"format": FORMAT, "version": VERSION, "data": self.data, "request": self._chain}
        try:
            header["summary"] = codec.encode(summary, arrays)
        except TypeError as error:
            self.say(f"warning: {_words(step)} is not in the checkpoint: {error}")
            return
        try:
            write_archive(self._file(step), header, arrays, self._storage)
            self._stored.add(step)
        except (OSError, RunError) as error:
            # The fit matters more, and its model may need the room.
            self.say(f"warning: going on without a checkpoint in {self.folder}: {error}")
            self._writable = False
            self.clear()

    def _file(self, step: _Step) -> str:
        return f"{self.folder}/pass-{step[0]:04d}{f'-wave-{step[1]}' if step[1] else ''}.zip"

    def _files(self) -> dict[str, _Step]:
        matches = map(_OURS.fullmatch, Tree(self._fs).names(self._path))
        return {
            f"{self._path}/{match[0]}": (int(match[1]), int(match[2] or 0))
            for match in matches
            if match
        }


def _words(step: _Step) -> str:
    return f"wave {step[1]} of pass {step[0]}" if step[1] else f"pass {step[0]}"
