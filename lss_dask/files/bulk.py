"""Listing, moving and deleting many files with few requests."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from lss_dask.block import Runner
from lss_dask.errors import InputError, RunError
from lss_dask.files.access import (
    IN_FLIGHT,
    OBJECT_STORES,
    full_name,
    is_file,
    is_local,
    reaching,
    side_by_side,
    speaks,
)
from lss_dask.files.tree import Tree, join

T = TypeVar("T")
_DELETES_PER_REQUEST = 1000  # S3's limit
_LARGEST_COPY = 5 * 2**30  # S3's limit for a single request


class Move(NamedTuple):
    source: str
    target: str
    size: int


def names_in(fs: Any, folder: str) -> list[str]:
    """The names in a folder, where a subfolder's ends in a slash. NotADirectoryError for a file.

    An object store has no subfolders, and gives the path from `folder` of every object below it.
    """
    if speaks(fs, *OBJECT_STORES):
        fs.invalidate_cache()
        with reaching(fs, folder, "list"):
            found = fs.find(folder, detail=True)
        if found.get(folder, {}).get("size"):  # an empty object only marks the folder
            raise NotADirectoryError(folder)
        return sorted(filter(None, (path[len(folder) + 1 :] for path in found)))
    if is_file(fs, folder):
        raise NotADirectoryError(folder)
    tree = Tree(fs)
    kinds = {name: tree.entries(folder)[name]["type"] for name in tree.names(folder)}
    return [f"{name}/" if kind == "directory" else name for name, kind in kinds.items()]


def move_all(fs: Any, moves: Sequence[Move], runner: Runner) -> Exception | None:
    """Move files side by side on the workers. An object store keeps the sources too.

    The first failure is returned and not raised, so that every move has ended by then.
    """
    tasks = [partial(_move_some, fs, some) for some in _batches(moves, IN_FLIGHT)]
    return runner.reduce(tasks, _first_failure)


def delete_all(fs: Any, folder: str, names: Sequence[str]) -> None:
    """Delete those of a folder's files that are there, or raise."""
    paths = [join(folder, name) for name in names]
    side_by_side(partial(_delete_some, fs, folder), _batches(paths, _DELETES_PER_REQUEST))
    fs.invalidate_cache()


def _move_some(fs: Any, moves: Sequence[Move]) -> Exception | None:
    try:
        side_by_side(partial(_move, fs), moves)
    except (OSError, InputError, RunError) as error:
        return error
    return None


def _move(fs: Any, move: Move) -> None:
    with reaching(fs, move.target, "write"):
        if speaks(fs, "s3") and move.size <= _LARGEST_COPY:
            # s3fs's own copy first asks for the size, which is known.
            bucket, _, key = move.target.partition("/")
            fs.call_s3("copy_object", Bucket=bucket, Key=key, CopySource=_s3_object(move.source))
        elif speaks(fs, *OBJECT_STORES):
            fs.cp_file(move.source, move.target)
        else:
            rename = os.replace if is_local(fs) else fs.mv
            try:
                rename(move.source, move.target)
            except FileNotFoundError:
                if not is_file(fs, move.target):  # else this task has run before
                    raise


def _delete_some(fs: Any, folder: str, paths: Sequence[str]) -> None:
    with reaching(fs, folder, "delete from"):
        if speaks(fs, "s3"):
            # s3fs's own bulk delete passes over the objects that S3 refuses to delete.
            keys = {"Objects": [{"Key": _s3_object(path)["Key"]} for path in paths], "Quiet": True}
            answer = fs.call_s3("delete_objects", Bucket=folder.partition("/")[0], Delete=keys)
            if refused := answer.get("Errors"):
                reason = f"{refused[0].get('Key')}: {refused[0].get('Code')}"
                raise RunError(f"cannot delete from {full_name(fs, folder)} ({reason})")
        elif speaks(fs, *OBJECT_STORES):
            with suppress(FileNotFoundError):
                fs.rm([glob.escape(path) for path in paths])
        else:
            for path in paths:
                with suppress(FileNotFoundError):
                    fs.rm_file(path)


def _s3_object(path: str) -> dict[str, str]:
    bucket, _, key = path.partition("/")
    return {"Bucket": bucket, "Key": key}


def _batches(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def _first_failure(first: Exception | None, second: Exception | None) -> Exception | None:
    return second if first is None else first
