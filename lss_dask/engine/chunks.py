"""The chunks of Dask collections as nodes of a graph, with other vectors cut to match them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import dask
import numpy as np
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef

from lss_dask.block import Array
from lss_dask.data.given import Given, check_length, to_vector
from lss_dask.engine.sharing import fresh_name
from lss_dask.engine.submission import Graph, compute
from lss_dask.errors import COLUMN_ARGUMENTS, InputError, warn_user

_SHUFFLING = ("diskshuffle", "p2p", "hash-join", "shuffle-transfer")  # the others keep an order
_SORTING = ("sort", "setindex", "set_index")


@dataclass(frozen=True, eq=False)
class Chunks:
    """A task for each part of a collection. `passes` were spent on counting its rows."""

    graph: Graph
    nodes: list[Any]
    passes: int = 0


class Aligned:
    """X's bands of rows, each a list of chunks, and the vectors that were given beside it."""

    def __init__(self, X: Any, given: Given) -> None:
        self.graph, self.bands = _chunks(X)
        self.given, self.rows, self.passes = given, _known_rows(X), 0
        self._chunks: dict[str, list[Any]] = {}
        self._lengths: dict[str, list[int] | None] = {}
        own = set(self.graph)
        for role, values in given.by_row.items():
            if dask.is_dask_collection(values):
                if values.ndim == 0 or (values.ndim > 1 and values.shape[1:] != (1,)):
                    raise InputError(
                        f"{COLUMN_ARGUMENTS[role]} must have one value for each row, not shape "
                        f"{values.shape}"
                    )
                graph, bands = _chunks(values)
                _check_order(own, set(graph), COLUMN_ARGUMENTS[role])
                self.graph |= graph
                self._chunks[role] = [band[0] for band in bands]
                self._lengths[role] = _known_rows(values)
            else:
                _check_order(own, set(), COLUMN_ARGUMENTS[role])
        if not self._are_split_alike():
            self._count_rows(own)

    def given_for(self, spans: Sequence[slice]) -> list[Any]:
        """For each run of bands, a node that gives its `Given`."""
        roles = tuple(self._chunks)
        rest = Given({k: v for k, v in self.given.values.items() if k not in roles})
        bare = Given({}, self.given.classify, self.given.classes, self.given.any_label)
        if self.rows is None:
            own = [[List(*self._chunks[role][span]) for role in roles] for span in spans]
            return [Task(None, _joined, bare, rest, roles, *pieces) for pieces in own]
        starts = [0, *accumulate(self.rows)]
        edges = [*(starts[span.start] for span in spans), starts[-1]]
        columns = [_cut(self._chunks[role], self._lengths[role] or [], edges) for role in roles]
        return [
            Task(None, _joined, bare, rest.part(slice(*ends)), roles, *(c[i] for c in columns))
            for i, ends in enumerate(pairwise(edges))
        ]

    def _are_split_alike(self) -> bool:
        """Whether vectors of unknown chunk sizes may be taken to come from the same frame as X."""
        return self.rows is None and all(
            self._lengths.get(role, []) is None and len(self._chunks[role]) == len(self.bands)
            for role in self.given.by_row
        )

    def _count_rows(self, own: set[Any]) -> None:
        """Count, in one read, the rows of every collection whose chunk sizes are unknown."""
        unknown = {role: self._chunks[role] for role, n in self._lengths.items() if n is None}
        if self.rows is None:
            unknown["X"] = [band[0] for band in self.bands]
        if unknown:
            name = fresh_name("rows")
            chunks = [chunk for column in unknown.values() for chunk in column]
            tasks = {(name, i): Task((name, i), len_of, chunk) for i, chunk in enumerate(chunks)}
            graph = cull(self.graph | tasks, list(tasks))[0]
            counts = iter(compute(graph, list(tasks)))
            found = {role: [next(counts) for _ in column] for role, column in unknown.items()}
            self.rows, self.passes = found.pop("X", self.rows), int(not own.isdisjoint(graph))
            self._lengths |= found
        n_rows = sum(self.rows or ())
        for role, lengths in self._lengths.items():
            check_length(role, sum(lengths or ()), n_rows)
        others = {k: v for k, v in self.given.values.items() if k not in self._chunks}
        Given(others).check_length(n_rows)
        if self.given.by_row and not n_rows:
            raise InputError("the data has no rows (0 samples)")


def len_of(chunk: Any) -> int:
    return chunk.shape[0]


def _chunks(collection: Any) -> tuple[Graph, list[list[Any]]]:
    """The graph of a collection, and references to its chunks: a list for each band of rows."""
    # Optimising X and y apart would fuse a source that they share into both, and read it twice.
    delayed = collection.to_delayed(optimize_graph=False)
    if not isinstance(delayed, np.ndarray):  # a frame gives a list
        delayed = np.fromiter(delayed, dtype=object, count=len(delayed))
    keys = [[chunk.key for chunk in band] for band in delayed.reshape(len(delayed), -1)]
    graph = dict(delayed.flat[0].__dask_graph__())
    return cull(graph, keys)[0], [[TaskRef(key) for key in band] for band in keys]


def _known_rows(collection: Any) -> list[int] | None:
    rows = getattr(collection, "chunks", None) if hasattr(collection, "rechunk") else None
    return None if rows is None or np.isnan(rows[0]).any() else list(rows[0])


def _check_order(of_X: set[Any], of_vector: set[Any], name: str) -> None:
    """Refuse or warn if X and a vector come from different shuffles, which reorder rows."""

    def steps(keys: set[Any], words: Sequence[str]) -> set[Any]:
        names = {key[0] if isinstance(key, tuple) else key for key in keys}
        return {n for n in names if any(word in str(n).lower() for word in words)}

    mine, theirs = steps(of_X, _SHUFFLING), steps(of_vector, _SHUFFLING)
    if mine == theirs:
        return
    problem = (
        f"X and {name} do not come from the same shuffle (a merge, groupby or sort), so their rows "
        f"may be in different orders: pass the Dask frame itself, and {name} as a column's name"
    )
    if mine and theirs and not steps(of_X | of_vector, _SORTING):
        raise InputError(problem)
    warn_user(problem)


def _cut(chunks: Sequence[Any], lengths: Sequence[int], edges: Sequence[int]) -> list[Any]:
    """For each run of rows between two edges, the pieces of the chunks that hold it."""
    starts = np.cumsum([0, *lengths])
    runs = []
    for first, stop in pairwise(edges):
        low, high = np.searchsorted(starts, first, "right") - 1, np.searchsorted(starts, stop)
        ends = [(i, max(first - starts[i], 0), stop - starts[i]) for i in range(low, high)]
        runs.append(List(*(Task(None, _piece, chunks[i], int(a), int(b)) for i, a, b in ends)))
    return runs


def _piece(chunk: Any, start: int, stop: int) -> Array:
    return np.asarray(chunk)[start:stop]


def _joined(bare: Given, rest: Given, roles: Sequence[str], *pieces: Sequence[Any]) -> Given:
    values = dict(rest.values)
    for role, chunks in zip(roles, pieces, strict=True):
        parts = [to_vector(chunk, role, numeric=False) for chunk in chunks] or [np.empty(0)]
        values[role] = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return bare.with_values(values)
