"""Fetching ranges of bytes from remote files, side by side.

On S3 and HTTP a range takes one request, whose answer also tells which version of the file it is
from. Other file systems are asked for that afterwards.
"""

from __future__ import annotations

import asyncio
import random
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from fsspec.asyn import get_loop

from lss_dask.errors import InputError
from lss_dask.files.access import IN_FLIGHT, Info, full_name, reaching, speaks, stat

_TRIES, _FIRST_PAUSE = 4, 0.1
_SMALL_BYTES = 2**21
_LATE, _LEAST_LATE_SECONDS, _POLL_SECONDS = 2.5, 0.15, 0.05
_HEDGED_SHARE, _MOST_SAVED_HEDGES = 0.125, 32.0


@dataclass(frozen=True)
class Range:
    """Bytes `start` to `stop` of a file."""

    fs: Any
    path: str
    start: int
    stop: int


@dataclass(frozen=True)
class Answer:
    """`info` describes the file that the bytes came from, and is None if there is no such file."""

    content: bytes
    info: Info | None


def has_ranges(fs: Any) -> bool:
    """Whether a range costs one request. Elsewhere, as in an archive, seeking may be slow."""
    return speaks(fs, "s3", "http") and hasattr(fs, "set_session")


def start_fetching(ranges: Sequence[Range]) -> Future[list[Answer]]:
    return asyncio.run_coroutine_threadsafe(_fetch_all(ranges), get_loop())


def fetch(ranges: Sequence[Range]) -> list[Answer]:
    """An answer for each range. A failure names its URL, and ends the other requests."""
    if not ranges:
        return []
    fetching = start_fetching(ranges)
    try:
        return fetching.result()
    finally:
        fetching.cancel()


async def _fetch_all(ranges: Sequence[Range]) -> list[Answer]:
    slots, threads = asyncio.Semaphore(IN_FLIGHT), ThreadPoolExecutor(IN_FLIGHT)

    async def one(part: Range) -> Answer:
        async with slots:
            try:
                if not has_ranges(part.fs):
                    return await asyncio.wrap_future(threads.submit(_get_from_any, part))
                with reaching(part.fs, part.path, "read"):
                    return await _servers[part.fs].get(part)
            except FileNotFoundError:
                return Answer(b"", None)

    tasks = [asyncio.ensure_future(one(part)) for part in ranges]
    try:
        return await asyncio.gather(*tasks)
    finally:
        _cancel(tasks)
        threads.shutdown(wait=False, cancel_futures=True)


@dataclass
class _Server:
    """What this process has seen of one server. Only fsspec's event loop touches it.

    A request whose answer is far later than usual is hedged: it is sent a second time, and the
    first answer counts. `hedges` is a token bucket that keeps those to a small share.
    """

    delays: dict[bool, deque[float]] = field(  # until the answer began, for small and large ranges
        default_factory=lambda: defaultdict(lambda: deque(maxlen=64))
    )
    hedges: float = 1.0
    waiting: int = 0
    newest_answered: tuple[float, float] = (0.0, 0.0)  # when it was sent, and its delay
    connecting: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def get(self, part: Range) -> Answer:
        async with self.connecting:  # or each of the first requests would make a client
            await part.fs.set_session()
        self.hedges = min(self.hedges + _HEDGED_SHARE, _MOST_SAVED_HEDGES)
        answered, sent = asyncio.Event(), time.monotonic()
        delays = self.delays[part.stop - part.start <= _SMALL_BYTES]

        def on_answer() -> None:
            if not answered.is_set():
                answered.set()
                delays.append(time.monotonic() - sent)
                self.newest_answered = max(self.newest_answered, (sent, delays[-1]))

        tries = [asyncio.ensure_future(_retried(part, on_answer))]
        try:
            self.waiting += 1
            try:
                while not (await asyncio.wait(tries, timeout=_POLL_SECONDS))[0]:
                    if answered.is_set():
                        break
                    if len(tries) < 3 and self._is_late(sent, delays, len(tries)):
                        self.hedges -= 1
                        tries.append(asyncio.ensure_future(_retried(part, on_answer)))
            finally:
                self.waiting -= 1
            return await _first_success(tries)
        finally:
            _cancel(tries)

    def _is_late(self, sent: float, delays: deque[float], n_tries: int) -> bool:
        """Whether to hedge. A busy server delays all, so the request must be overtaken or alone."""
        if self.hedges < 1 or len(delays) < 3:
            return False
        usual = sorted(delays)[(len(delays) - 1) * 4 // 5]
        if self.newest_answered[0] > sent:
            usual = max(usual, self.newest_answered[1])
        elif self.waiting > 2:
            return False
        return time.monotonic() - sent > n_tries * max(_LATE * usual, _LEAST_LATE_SECONDS)


_servers: dict[Any, _Server] = defaultdict(_Server)


async def _first_success(tries: Sequence[asyncio.Future[Answer]]) -> Answer:
    left = set(tries)
    while True:
        done, left = await asyncio.wait(left, return_when=asyncio.FIRST_COMPLETED)
        best = min(done, key=lambda attempt: attempt.exception() is not None)
        if best.exception() is None or not left:
            return best.result()


def _cancel(tasks: Sequence[asyncio.Future[Any]]) -> None:
    for task in tasks:
        if not task.cancel() and not task.cancelled():
            task.exception()  # or asyncio would log it as never seen


class _TransientError(Exception):
    """Its cause is a failure that the file system's own client does not retry."""


async def _retried(part: Range, on_answer: Callable[[], None]) -> Answer:
    get: Callable[..., Awaitable[Answer]] = _get_from_s3 if speaks(part.fs, "s3") else _get_from_web
    tries, attempt = getattr(part.fs, "retries", _TRIES), 0
    while True:
        try:
            return await get(part, on_answer)
        except _TransientError as error:
            if (attempt := attempt + 1) >= tries:
                raise error.__cause__ or error from None
        await asyncio.sleep(_FIRST_PAUSE * 2**attempt * random.random())


async def _get_from_s3(part: Range, on_answer: Callable[[], None]) -> Answer:
    fs, (bucket, key, version) = part.fs, part.fs.split_path(part.path)
    request = {"Bucket": bucket, "Key": key, "Range": _header(part), **fs.req_kw}
    request |= {"VersionId": version} if version else {}
    try:
        found = await fs._call_s3("get_object", **request)  # `cat_file` would drop the ETag
    except OSError as error:
        if getattr(error.__cause__, "response", {}).get("Error", {}).get("Code") != "InvalidRange":
            raise
        return Answer(b"", {"size": 0})  # the file has shrunk
    on_answer()
    try:
        content = await found["Body"].read()
    except Exception as error:
        raise _TransientError from error
    finally:
        found["Body"].close()
    if "ContentRange" not in found:
        return Answer(content[part.start : part.stop], {**found, "size": len(content)})
    return Answer(content, {**found, "size": _size_in(found["ContentRange"])})


async def _get_from_web(part: Range, on_answer: Callable[[], None]) -> Answer:
    import aiohttp

    fs, options = part.fs, dict(part.fs.kwargs)
    headers = {**options.pop("headers", {}), "Range": _header(part), "Accept-Encoding": "identity"}
    session = await fs.set_session()
    try:
        async with session.get(fs.encode_url(part.path), headers=headers, **options) as found:
            if found.status in (404, 410, 416):
                return Answer(b"", {"size": 0} if found.status == 416 else None)
            found.raise_for_status()
            on_answer()
            info = {name: found.headers.get(name) for name in ("ETag", "Last-Modified")}
            if found.status == 206:
                size = _size_in(found.headers.get("Content-Range", ""))
                return Answer(await found.read(), {**info, "size": size})
            return Answer(await _part_of_whole(found, part), {**info, "size": found.content_length})
    except (aiohttp.ClientError, TimeoutError, asyncio.IncompleteReadError) as error:
        if 400 <= (status := getattr(error, "status", 0)) < 500 and status != 429:
            raise
        raise _TransientError from error


async def _part_of_whole(found: Any, part: Range) -> bytes:
    """Take a range from a response that has the whole file. This works only near its start."""
    if part.start > _SMALL_BYTES:
        url = full_name(part.fs, part.path)
        raise InputError(f"the server cannot send parts of {url}: download it")
    stop = min(part.stop, found.content_length or part.stop)
    return bytes((await found.content.readexactly(stop))[part.start :])


def _get_from_any(part: Range) -> Answer:
    with reaching(part.fs, part.path, "read"):
        content = part.fs.cat_file(part.path, start=part.start, end=part.stop)
    return Answer(content, stat(part.fs, part.path))


def _header(part: Range) -> str:
    return f"bytes={part.start}-{part.stop - 1}"


def _size_in(content_range: str) -> int | None:
    size = content_range.rpartition("/")[2]
    return int(size) if size.isdecimal() else None
