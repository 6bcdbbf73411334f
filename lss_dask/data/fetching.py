"""Reading the bytes of data files, and prefetching the byte ranges that a task will read."""

from __future__ import annotations

import io
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import pairwise
from operator import itemgetter
from typing import IO, Any, TypeAlias, cast

from lss_dask import block
from lss_dask.data.data_file import DataFile
from lss_dask.files.access import RemoteFile
from lss_dask.files.ranges import Answer, Range, fetch, has_ranges, start_fetching
from lss_dask.files.spool import Extent, spool
from lss_dask.loading import Load, Loaded, contents_in_use, using

ByteRange: TypeAlias = tuple[int, int]
SMALL_FILE_BYTES = 2**21  # fetching this much takes about as long as one more request would
_REQUEST_BYTES = 2**24  # one connection is slower than a worker's network, so long ranges are split
_SPOOLED_REQUESTS = 8  # at a time, for a result that goes to disk
_WASTE, _WIDEST_GAP = 0.08, 2**20
BLOCKS_IN_MEMORY = 4  # of one load; a larger result goes to disk
_STREAM_BYTES, _STREAM_PARTS = 2**23, 4
_LEAST_AHEAD, _MOST_AHEAD = 2**16, 2**22


@dataclass(frozen=True, eq=False)
class Want:
    """Ranges of a file. Once they are at hand, `then` gives further ones, as a footer does."""

    file: DataFile
    ranges: Sequence[ByteRange]
    then: Callable[[], Sequence[ByteRange]] | None = None

    @staticmethod
    def whole(file: DataFile) -> Want:
        return Want(file, [(0, file.size)])


@dataclass(eq=False)
class Fetched:
    """The fetched parts of each file, by its path, as sorted pairs of an offset and bytes."""

    parts: dict[str, list[tuple[int, bytes | Extent]]] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        return sum(len(part) for part in self._all() if isinstance(part, bytes))

    @property
    def is_portable(self) -> bool:
        return not any(isinstance(part, Extent) for part in self._all())

    def add(self, file: DataFile, start: int, content: bytes, on_disk: bool) -> None:
        parts = self.parts.setdefault(file.path, [])
        parts.append((start, spool(content) if on_disk else content))
        parts.sort(key=lambda part: part[0])

    def _all(self) -> Iterator[bytes | Extent]:
        return (part for parts in self.parts.values() for _, part in parts)


@dataclass(frozen=True, eq=False)
class Fetch(Load):
    """Fetches what is wanted of some files, side by side."""

    wants: Sequence[Want]

    def run(self) -> Fetched:
        fetched = Fetched()
        self._fetch(fetched, ((want.file, want.ranges) for want in self.wants))
        with using(Loaded("", fetched)):
            further = [(want.file, want.then()) for want in self.wants if want.then]
        self._fetch(fetched, further)
        return fetched

    def _fetch(self, into: Fetched, wanted: Iterable[tuple[DataFile, Sequence[ByteRange]]]) -> None:
        files: dict[DataFile, list[ByteRange]] = {}
        for file, ranges in wanted:
            files.setdefault(file, []).extend((max(a, 0), min(b, file.size)) for a, b in ranges)
        requests = [
            (file, part)
            for file, ranges in files.items()
            for whole in coalesced(ranges)
            for part in _split(*whole)
        ]
        is_large = self.on_disk and self.nbytes > block.BLOCK_BYTES
        step = _SPOOLED_REQUESTS if is_large else max(len(requests), 1)
        for first in range(0, len(requests), step):
            some = requests[first : first + step]
            for (file, part), content in zip(some, fetch_ranges(some), strict=True):
                into.add(file, part[0], content, self.on_disk)


def fetch_of(wants: Iterable[Want], nbytes: int | None = None, **keeping: bool) -> Fetch | None:
    """The load of those files that are remote. `nbytes` must be given where wants have a `then`."""
    remote = [want for want in wants if want.file.is_remote]
    if nbytes is None:
        nbytes = sum(min(b, w.file.size) - max(a, 0) for w in remote for a, b in w.ranges)
    if nbytes > BLOCKS_IN_MEMORY * block.BLOCK_BYTES:
        keeping["on_disk"] = True
    return Fetch(remote, nbytes=nbytes, **keeping) if remote else None  # type: ignore[arg-type]


def fetch_ranges(requests: Sequence[tuple[DataFile, ByteRange]]) -> list[bytes]:
    """Each range's bytes, provided that its file is still the one that was listed."""
    if any(file.is_local for file, _ in requests):
        return [read_range(file, *part) for file, part in requests]
    answers = fetch([Range(file.fs, file.key, *part) for file, part in requests])
    return [_checked(*request, answer) for request, answer in zip(requests, answers, strict=True)]


def loaded_parts(file: DataFile) -> list[list[tuple[int, bytes | Extent]]]:
    """What each of the loads in use has of a file."""
    loaded = (content for content in contents_in_use() if isinstance(content, Fetched))
    return [found.parts[file.path] for found in loaded if file.path in found.parts]


def coalesced(ranges: Iterable[ByteRange]) -> list[ByteRange]:
    """Fewer ranges that cover these. The narrowest gaps are closed while they add few bytes."""
    merged: list[ByteRange] = []
    for start, stop in sorted(part for part in ranges if part[1] > part[0]):
        if merged and start <= merged[-1][1]:
            start, stop = merged[-1][0], max(merged.pop()[1], stop)
        merged.append((start, stop))
    room, closed = _WASTE * sum(stop - start for start, stop in merged), set()
    for gap, index in sorted((b[0] - a[1], i) for i, (a, b) in enumerate(pairwise(merged), 1)):
        if gap > min(room, _WIDEST_GAP):
            break
        room -= gap
        closed.add(index)
    joined: list[ByteRange] = []
    for index, (start, stop) in enumerate(merged):
        joined.append((joined.pop()[0] if index in closed else start, stop))
    return joined


def open_file(file: DataFile, is_streamed: bool = False) -> IO[bytes]:
    """Open a file for reading, provided that it is still the one that was listed.

    `is_streamed` promises that all of it will be read, in order.
    """
    if file.is_local:
        file.check_unchanged()
        return open(file.key, "rb")
    with using(file.made_by() if file.made_by else None):
        return cast(IO[bytes], RangeReader(file, is_streamed))


def read_range(file: DataFile, start: int, stop: int) -> bytes:
    with open_file(file) as content:
        content.seek(start)
        return content.read(stop - start)


class RangeReader(io.BufferedIOBase):
    """A remote file. It reads from the loads in use, and fetches whatever those lack.

    With `is_streamed`, all of the file will be read in order, so it fetches well ahead.
    """

    def __init__(self, file: DataFile, is_streamed: bool = False) -> None:
        self._file, self._is_streamed, self._position = file, is_streamed, 0
        self._loaded = loaded_parts(file)
        self._last: tuple[int, Any] = (0, b"")
        self._run = 0  # bytes that were fetched one after another
        self._stream: dict[int, Future[list[Answer]]] = {}
        self._handle: RemoteFile | None = None

    def read_buffer(self, size: int | None = -1) -> memoryview:
        """`read` without a copy, which Arrow looks for by this name."""
        stop = self._file.size if size is None or size < 0 else self._position + size
        stop, views = min(stop, self._file.size), []
        while self._position < stop:
            views.append(self._view(self._position, stop))
            self._position += len(views[-1])
        return views[0] if len(views) == 1 else memoryview(b"".join(views))

    def read(self, size: int | None = -1) -> bytes:
        view = self.read_buffer(size)
        is_whole = isinstance(view.obj, bytes) and len(view.obj) == len(view)
        return view.obj if is_whole else bytes(view)  # type: ignore[return-value]

    read1 = read

    def readinto(self, out: Any) -> int:
        room, done = memoryview(out).cast("B"), 0
        stop = min(self._position + len(room), self._file.size)
        while self._position < stop:
            view = self._view(self._position, stop)
            room[done : done + len(view)] = view
            done, self._position = done + len(view), self._position + len(view)
        return done

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._file.size)[whence]
        if position < 0:
            raise OSError("a seek before the start of the file")
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    seekable = readable

    def close(self) -> None:
        while self._stream:
            self._stream.popitem()[1].cancel()
        if self._handle is not None:
            self._handle.close()
        self._loaded, self._last = [], (0, b"")
        super().close()

    def _view(self, start: int, stop: int) -> memoryview:
        """Some bytes from `start` on, and at least one."""
        for parts in [*self._loaded, [self._last]]:
            # An earlier part may be the longer one, as where a footer was fetched twice.
            for first, part in reversed(parts[: bisect_right(parts, start, key=itemgetter(0))]):
                begin, end = start - first, min(stop - first, len(part))
                if begin < end:
                    return (
                        part.view(begin, end)
                        if isinstance(part, Extent)
                        else memoryview(part)[begin:end]
                    )
        self._last = self._fetch(start, stop)
        return self._view(start, stop)

    def _fetch(self, start: int, stop: int) -> tuple[int, bytes]:
        file = self._file
        if not has_ranges(file.fs):
            return start, self._read_by_handle(start, stop)
        if self._is_streamed:
            return self._fetch_streamed(start - start % _STREAM_BYTES)
        follows = self._last[1] and 0 <= start - self._last[0] - len(self._last[1]) < _LEAST_AHEAD
        self._run = self._run + len(self._last[1]) if follows else 0
        ahead = min(max(self._run // 4, _LEAST_AHEAD), _MOST_AHEAD) if follows else 0
        parts = _split(start, min(max(stop, start + ahead), file.size))
        return start, b"".join(fetch_ranges([(file, part) for part in parts]))

    def _fetch_streamed(self, start: int) -> tuple[int, bytes]:
        file = self._file
        for first in range(start, file.size, _STREAM_BYTES)[: _STREAM_PARTS - 1]:
            if first not in self._stream:
                part = Range(file.fs, file.key, first, min(first + _STREAM_BYTES, file.size))
                self._stream[first] = start_fetching([part])
        answer = self._stream[start].result()[0]
        while len(self._stream) > _STREAM_PARTS:
            self._stream.pop(next(iter(self._stream))).cancel()
        return start, _checked(file, (start, min(start + _STREAM_BYTES, file.size)), answer)

    def _read_by_handle(self, start: int, stop: int) -> bytes:
        if self._handle is None:
            self._file.check_unchanged()
            self._handle = RemoteFile(self._file.fs, self._file.key)
        if self._handle.tell() != start:
            self._handle.seek(start)
        if not (content := self._handle.read(stop - start)):
            raise self._file.changed()
        if start + len(content) >= self._file.size:
            self._file.check_unchanged()
        return content


def _split(start: int, stop: int) -> list[ByteRange]:
    count = -(-(stop - start) // _REQUEST_BYTES)
    return list(pairwise(start + (stop - start) * i // count for i in range(count + 1)))


def _checked(file: DataFile, part: ByteRange, answer: Answer) -> bytes:
    file.check_against(answer.info)
    if len(answer.content) != part[1] - part[0]:
        raise file.changed()
    return answer.content
