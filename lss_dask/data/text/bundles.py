"""Files that will be parsed, in the bundles that tasks take; and the first look at each file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, groupby
from typing import TypeVar

from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import Want, fetch_of
from lss_dask.data.layout import bundled
from lss_dask.data.request import Workspace
from lss_dask.data.text import text
from lss_dask.files.access import IN_FLIGHT
from lss_dask.loading import Load, Loading

Result = TypeVar("Result")
_FEWEST_BUNDLES = 16  # where the data allows, since parsing is slow enough to share out
_GROWTH = 4  # from a file's size to that of its tables, at a guess


class Bundles:
    """Small files are bundled, and a large one is a bundle of its own.

    A bundle of small remote files has a load, which fetches them whole. It is kept from the first
    look until they are parsed, so each of them takes one request.
    """

    def __init__(self, files: Sequence[DataFile], workspace: Workspace) -> None:
        self.files, self.workspace = files, workspace
        total, most = sum(file.size for file in files), text.CHUNK_BYTES
        self.on_disk = _GROWTH * total > workspace.room
        is_small = [file.size <= most // 4 and not file.made_by for file in files]
        sizes = [f.size if small else 2 * most for f, small in zip(files, is_small, strict=True)]
        runs = bundled(sizes, min(max(total // _FEWEST_BUNDLES, most // 16), most))
        self._numbers = {files[i].path: number for number, run in enumerate(runs) for i in run}
        self.loads: list[Load | None] = [
            fetch_of((Want.whole(files[i]) for i in run), keep=True, on_disk=self.on_disk)
            if is_small[run[0]]
            else files[run[0]].made_by
            for run in runs
        ]
        self._are_small = [is_small[run[0]] for run in runs]

    def number_of(self, file: DataFile) -> int:
        return self._numbers[file.path]

    def look(
        self,
        function: Callable[[DataFile], Result],
        files: Sequence[DataFile],
        head_bytes: int | None = None,
        tail_bytes: int = 0,
    ) -> list[Result]:
        """`function` of some of the files, on the workers. It reads about so much of each end."""
        tasks, head = [], text.HEAD_BYTES if head_bytes is None else head_bytes
        for number, run in groupby(files, self._own_task):
            own = list(run)
            step = IN_FLIGHT if number is None else len(own)
            for some in (own[first : first + step] for first in range(0, len(own), step)):
                ends = (
                    Want(file, [(0, head), (file.size - tail_bytes, file.size)]) for file in some
                )
                load = fetch_of(ends) if number is None else self.loads[number]
                tasks.append(Loading(load, partial(_each, function, some), len(some), "files"))
        return list(chain.from_iterable(self.workspace.runner.stream(tasks)))

    def _own_task(self, file: DataFile) -> int | None:
        """The file's bundle, or None for a large file, which can be looked at beside any other."""
        number = self.number_of(file)
        return number if self._are_small[number] or file.made_by else None


def _each(function: Callable[[DataFile], Result], files: Sequence[DataFile]) -> list[Result]:
    return list(map(function, files))
