"""Text files as UTF-8 chunks of whole records: decompression, decoding and cutting."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import IO, Any

import numpy as np
import pyarrow as pa

from lss_dask.data.data_file import DataFile
from lss_dask.data.fetching import open_file
from lss_dask.data.limits import MAX_LINE_BYTES
from lss_dask.errors import InputError, option

CHUNK_BYTES = 16 * 2**20
HEAD_BYTES = 2**18
LINE_SEARCH_BYTES = 2**14  # read past the end of a span, to find where its last line ends
GUESSED_UTF8 = "utf-8, else cp1252"
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("lss-dask-cp1252", _as_cp1252)


@dataclass(frozen=True)
class Chunk:
    """Whole records, in UTF-8. `repaired` says that some bytes were read as cp1252."""

    data: bytes
    first: bool
    last: bool
    repaired: bool = False


@dataclass(frozen=True)
class Head:
    """The start of a file, in UTF-8. A `seekable` file can be cut into spans of bytes."""

    data: bytes
    whole: bool
    encoding: str
    seekable: bool = False


@dataclass(frozen=True)
class Quoting:
    """A quote mark opens a quoted field only at the start of one; a doubled mark is literal."""

    mark: bytes = b""
    separators: bytes = b","

    def left_open(self, data: bytes, end: int) -> int | None:
        """Where the quoted field starts that is still open at `end`, if there is one."""
        if not self.mark or data.find(self.mark, 0, end) < 0:
            return None
        starters = self.separators + b"\r\n"
        content = np.frombuffer(data, np.uint8, end)
        marks = np.flatnonzero(content == self.mark[0])
        openers = marks[::2]
        allowed = np.zeros(256, bool)
        allowed[list(starters + self.mark)] = True
        if len(marks) % 2 == 0 and allowed[content[openers[openers > 0] - 1]].all():
            return None
        # Counting is not enough where marks stand inside unquoted fields, as in 5" disk.
        pattern = rb"Q(?<![^S]Q)(?:[^Q]++|QQ)*+(Q|\Z)".replace(b"Q", self.mark)
        fields = re.compile(pattern.replace(b"S", re.escape(starters)))
        start = 3 if data.startswith(codecs.BOM_UTF8) else 0
        view = memoryview(data)[start:end]
        return next((start + f.start() for f in fields.finditer(view) if not f.group(1)), None)

    def last_boundary(self, data: bytes) -> int:
        """The end of the last whole record, or 0."""
        end = len(data)
        while end := data.rfind(b"\n", 0, end) + 1 or data.rfind(b"\r", 0, max(end - 1, 0)) + 1:
            opened = self.left_open(data, end)
            if opened is None:
                break
            end = opened
        return end


@contextmanager
def open_text(file: DataFile, is_streamed: bool = False) -> Iterator[tuple[IO[bytes], bool]]:
    """The file's content, and whether it had to be decompressed."""
    with ExitStack() as stack:
        raw = stack.enter_context(open_file(file, is_streamed))
        magic = raw.read(10)
        raw.seek(0)
        content: Any = None
        try:
            content = _decompressed(raw, magic, file.path)
            yield stack.enter_context(content), content is not raw
        except (*_DAMAGE, OSError) as error:
            if content is raw or getattr(error, "errno", None):
                raise
            raise InputError(f"{file.path} is truncated or damaged: {error}") from error


def _decompressed(raw: IO[bytes], magic: bytes, path: str) -> Any:
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(pa.PythonFile(raw, "r"), "zstd")
    if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        return bz2.BZ2File(raw)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(raw)
    if not magic.startswith(b"PK\x03\x04"):
        return raw
    archive = zipfile.ZipFile(raw)
    if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
        raise InputError(
            f"{path} is a spreadsheet or document: save its table as .xlsx or CSV, or "
            f"give {option('format', 'xlsx')} if it is one"
        )
    skipped = re.compile(r"(^|/)(\.|__MACOSX|readme|licen[cs]e)|/$", re.IGNORECASE)
    members = [info for info in archive.infolist() if not skipped.search(info.filename)]
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError(f"{path} must hold one file, without a password: unpack it first")
    return archive.open(members[0])


def read_head(file: DataFile, encoding: str | None) -> Head:
    with open_text(file) as (content, compressed):
        raw, whole = read_start(content)
    return make_head(raw, whole, encoding, file.path, seekable=not compressed)


def read_start(content: IO[bytes]) -> tuple[bytes, bool]:
    """Enough bytes to guess from, and whether they are all there are."""
    raw = b""
    while len(raw) < HEAD_BYTES or max(raw.count(b"\n"), raw.count(b"\r")) < 20:
        more = content.read(max(HEAD_BYTES, len(raw)))
        raw += more
        if not more or len(raw) > 2 * MAX_LINE_BYTES:
            return raw, not more
    return raw, False


def make_head(
    raw: bytes, whole: bool, encoding: str | None, origin: str, seekable: bool = False
) -> Head:
    encoding = encoding or _guess_encoding(raw, origin)
    data = b"".join(transcode([raw], encoding, origin, final=whole))
    if not whole:
        data = data[: max(data.rfind(b"\n"), data.rfind(b"\r")) + 1]
        if not data:
            raise _too_long(origin)
    data = _valid_utf8(data, encoding, origin)[0]
    controls = len(data) - len(data.translate(None, bytes([*range(9), *range(14, 26)])))
    if controls > max(4, len(data) // 20) and encoding == GUESSED_UTF8:
        raise _not_text(origin)
    return Head(data, whole, encoding, seekable and _is_utf8(encoding) and b"\n" in data)


def _not_text(origin: str) -> InputError:
    return InputError(
        f"{origin} is not text, nor in another known format (see {option('encoding')}, "
        f"{option('format')})"
    )


def _guess_encoding(raw: bytes, origin: str) -> str:
    for mark, encoding in _BOMS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 4 and min(even, odd) <= max(even, odd) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    # Western text has accents here and there; whole words of such bytes are another script.
    words = set(() if raw.isascii() else re.findall(rb"[\x80-\xff]{4,}+(?=[\x00-\x7f])", raw))
    if any(word.decode("utf-8", "ignore").encode() != word for word in words):
        if raw.count(0) > len(raw) // 1000:
            raise _not_text(origin)
        raise InputError(
            f"{origin} is not in UTF-8 or a Western code page: give its {option('encoding')}, such "
            "as cp1251, gbk, shift_jis or euc_kr"
        )
    return GUESSED_UTF8


def _is_utf8(encoding: str) -> bool:
    return encoding in (GUESSED_UTF8, "utf-8", "utf-8-sig")


def transcode(
    blocks: Iterable[bytes], encoding: str, origin: str, final: bool = True
) -> Iterator[bytes]:
    """Convert blocks to UTF-8. Those that should be UTF-8 already are validated later."""
    if _is_utf8(encoding):
        yield from blocks
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in blocks:
            yield decoder.decode(block).encode()
        yield decoder.decode(b"", final).encode()
    except UnicodeError as error:
        raise InputError(
            f"{origin} is not valid {encoding} ({error}): see {option('encoding')}"
        ) from error


def _valid_utf8(data: bytes, encoding: str, origin: str) -> tuple[bytes, bool]:
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        if encoding != GUESSED_UTF8:
            raise InputError(
                f"{origin} is not valid UTF-8 ({error}): see {option('encoding')}"
            ) from error
        return data.decode("utf-8", "lss-dask-cp1252").encode(), True
    return data, False


def _too_long(origin: str) -> InputError:
    return InputError(
        f"{origin} has a line of over {MAX_LINE_BYTES // 2**20} MiB, the limit, or a quote mark "
        f"that is never closed (see {option('quote')})"
    )


def cut_stream(
    blocks: Iterable[bytes], encoding: str, quoting: Quoting, origin: str
) -> Iterator[Chunk]:
    """Blocks of any size, cut again at the ends of records."""
    ready, rest, first = b"", b"", True
    for block in transcode(blocks, encoding, origin):
        rest += block
        # A short tail joins the chunk before it, so that a footer lies within the last chunk.
        end = quoting.last_boundary(rest) if len(rest) >= CHUNK_BYTES // 2 else 0
        if end:
            if ready:
                yield make_chunk(ready, first, False, encoding, origin)
                first = False
            ready, rest = rest[:end], rest[end:]
        if len(rest) > MAX_LINE_BYTES:
            raise _too_long(origin)
    yield make_chunk(ready + rest, first, True, encoding, origin)


def make_chunk(data: bytes, first: bool, last: bool, encoding: str, origin: str) -> Chunk:
    data, repaired = _valid_utf8(data, encoding, origin)
    return Chunk(data.removeprefix(codecs.BOM_UTF8) if first else data, first, last, repaired)


def read_blocks(content: IO[bytes]) -> Iterator[bytes]:
    while block := content.read(CHUNK_BYTES):
        yield block


def byte_spans(size: int) -> list[tuple[int, int]]:
    count = max(1, round(size / CHUNK_BYTES))
    return list(pairwise(size * i // count for i in range(count + 1)))


def read_span(file: DataFile, start: int, stop: int) -> bytes:
    """The lines that start after byte `start` (or at 0), up to and including at `stop`."""
    with open_file(file) as content:
        edges = []
        for position in (start, stop):
            content.seek(position)
            while position and (block := content.read(LINE_SEARCH_BYTES)):
                found = block.find(b"\n")
                position += len(block) if found < 0 else found + 1
                if found >= 0:
                    break
                if position - stop > MAX_LINE_BYTES:
                    raise _too_long(file.path)
            edges.append(position)
        content.seek(edges[0])
        return content.read(edges[1] - edges[0])


def count_lines(data: bytes) -> int:
    content, size = np.frombuffer(data, np.uint8), 2**19  # so that the flags stay in cache
    parts = (content[start : start + size] == 10 for start in range(0, len(data), size))
    return int(sum(map(np.count_nonzero, parts))) or data.count(b"\r")
