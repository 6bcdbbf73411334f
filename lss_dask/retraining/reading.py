"""Opening a job's files, and the one read of a partition that both judges and sketches it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from lss_dask.block import Block, Place
from lss_dask.data.columns.encode import Encoder
from lss_dask.data.columns.inference import settle_schema
from lss_dask.data.columns.plan import Header, Plan
from lss_dask.data.draft import Draft, Portion, ReadUnit
from lss_dask.data.listing import DataFile
from lss_dask.data.request import Request, Source
from lss_dask.data.schema import Schema
from lss_dask.engine.client import capacity, current_client
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.opening import FirstRead, open_rows, scan
from lss_dask.engine.progress import Meter
from lss_dask.matrix.absent import present
from lss_dask.model.change import feature_positions, in_schema
from lss_dask.model.model import Model
from lss_dask.retraining.figures import Figures, Glance, glance_at
from lss_dask.retraining.job import Job
from lss_dask.retraining.window import Partition, columns_of
from lss_dask.sampling.holdout import HoldOut, SplitKeys
from lss_dask.solvers.expansion.parts import ExpandPart, PartitionSketch, why_unsketchable

LOTS = 2  # the rule that decides the holdout; the first release's records name none
_MOST_AT_ONCE = 64
_SMALL_BYTES = 2**26  # of partitions that are read at once, however few the threads
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Rows:
    """Opened files."""

    source: Source
    data: Dataset

    def hold_out(self, share: float) -> HoldOut:
        return HoldOut(SplitKeys.lasting(self.source.schema, self.source.gappy), share)


@dataclass(frozen=True, eq=False)
class Seen:
    """What some blocks of a partition gave. `expansions` is None if any could not be sketched."""

    n_rows: int
    glance: Glance
    expansions: PartitionSketch | None

    def __sizeof__(self) -> int:
        return self.glance.__sizeof__() + self.expansions.__sizeof__()

    def __add__(self, other: Seen) -> Seen:
        both = self.expansions and other.expansions and self.expansions + other.expansions
        return Seen(self.n_rows + other.n_rows, self.glance + other.glance, both)


@dataclass(frozen=True, eq=False)
class Examiner:
    """Judges rows by the model `judge`, and sketches them at `guide` if there is one.

    `old_share` is the share that a version of the first release held out.
    """

    judge: Model
    share: float
    old_share: float | None = None
    guide: Model | None = None
    expand: ExpandPart | None = None


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Block function, for blocks of one schema. `folders` are the columns that a path gives."""

    judge: Model
    guide: Model | None
    expand: ExpandPart | None
    novel: np.ndarray
    held: HoldOut
    formerly_held: HoldOut | None
    identity: SplitKeys | None
    gappy: Collection[str]
    n_rows: float

    @staticmethod
    def of(
        by: Examiner, schema: Schema, gappy: Collection[str], folders: Collection[str], n: float
    ) -> _Blocks:
        guide = by.guide and in_schema(by.guide, schema)
        if by.expand is None or why_unsketchable(by.expand.options, guide):
            guide = None
        dated = [c.name for c in schema.inputs if not set(c.sources).isdisjoint(folders)]
        return _Blocks(
            in_schema(by.judge, schema),
            guide,
            by.expand,
            feature_positions(schema, by.judge.schema) < 0,
            HoldOut(SplitKeys.lasting(schema, gappy), by.share),
            HoldOut.by_names(schema.feature_names, by.old_share) if by.old_share else None,
            SplitKeys.lasting(schema, gappy, dated) if dated else None,
            gappy,
            n,
        )

    def __call__(self, block: Block, place: Place, before: int = 0) -> Seen:
        content = self.held.split_keys.content(block.X)
        lots = self.held.split_keys.from_hashes(content)
        is_held, moved = lots < self.held.high, 0
        if old := self.formerly_held:
            moved = int(np.sum((old.split_keys.of(block) < old.high) != (lots < old.high)))
        content = self.identity.content(block.X) if self.identity else content
        counts = slice(None) if block.weight is None else block.weight != 0
        rows, among = present(block, place)
        facts = self.novel, content[counts], is_held[counts], self.gappy, moved
        glance, sketch = glance_at(rows, among, self.judge, *facts), None
        if self.guide and self.expand and not glance.new_labels:
            n_rows = max(self.n_rows, len(block))
            sketch = self.expand(block, is_held, self.guide, place, n_rows, glance.content + before)
        return Seen(len(block), glance, sketch)


@dataclass(frozen=True, eq=False)
class _Portions:
    """A table's visitor. A portion has the model's levels and its own, so none is scanned."""

    by: Examiner
    header: Header
    plan: Plan
    request: Request
    folders: Collection[str]
    n_rows: int | None
    n_tasks: int

    def __call__(self, seen: Seen | None, portion: Portion, place: Place) -> Seen:
        schema = settle_schema(self.header, self.plan, portion.profile, self.request)
        encoder = Encoder.for_profile(schema, self.plan, portion.profile)
        block, before = encoder.block([portion.table]), seen.n_rows if seen else 0
        n_rows = self.n_rows or (before + len(block)) * self.n_tasks
        function = _Blocks.of(self.by, schema, encoder.gappy, self.folders, n_rows)
        more = function(block, place, before)
        return seen + more if seen else more


class Reader:
    """Counts the rows that it reads, and tells each note once."""

    def __init__(self, job: Job, say: Callable[[str], None]) -> None:
        self.job, self.say, self.rows_read = job, say, 0
        self._notes: set[str] = set()
        self._noted: set[str] = set()  # files
        self._lock = threading.Lock()
        self._last: tuple[Any, _Blocks] | None = None

    def each(
        self, read: Callable[[Partition], Result], partitions: list[Partition]
    ) -> list[Result]:
        """Several are read at once, since one may be too small to keep the cluster busy.

        Threads that read local files have nothing to wait for, and so take one at a time.
        """
        is_remote = any(file.is_remote for partition in partitions for file in partition)
        if len(partitions) < 2 or not (is_remote or current_client()):
            return list(map(read, partitions))
        sizes = [sum(file.size for file in partition) for partition in partitions]
        meter, small = Meter("reading", sizes, "bytes"), _SMALL_BYTES // max(*sizes, 1)

        def counted(index: int) -> Result:
            result = read(partitions[index])
            meter.add([index])
            return result

        pool = ThreadPoolExecutor(min(max(capacity().threads, small), _MOST_AT_ONCE))
        try:
            results = list(pool.map(counted, range(len(partitions))))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        meter.finish()
        return results

    @contextmanager
    def open(
        self, files: Sequence[DataFile], schema: Schema | None, first_read: FirstRead | None = None
    ) -> Iterator[Rows]:
        """With the levels that `schema` lacks added to it."""
        job, paths = self.job, [file.path for file in files]
        columns = job.columns if schema else columns_of(job, files)
        request = Request(columns, job.reading, job.options.classify, schema, files=files)
        request.extend, request.absorbed = schema is not None, job.options.absorb or ()
        request.is_read_once = first_read is not None
        request.fit_intercept = job.options.fit_intercept

        def split_keys(found: Schema) -> SplitKeys:
            return SplitKeys.lasting(found, list(request.counts.get("filled", ())))

        prepare = None if first_read else split_keys  # so that workers cache the lots
        with open_rows(paths, request, first_read=first_read, prepare=prepare) as opened:
            with self._lock:
                for note in () if self._noted.issuperset(paths) else opened.source.notes:
                    if note not in self._notes:
                        self._notes.add(note)
                        self.say(note)
                self._noted.update(paths)
            yield Rows(opened.source, opened.data)
            with self._lock:
                self.rows_read += opened.data.passes * opened.source.counts["rows"]

    def examine(self, partition: Partition, by: Examiner) -> tuple[Figures, PartitionSketch | None]:
        """One read where it is sketched. A table too wide for that is scanned for levels first."""
        schema, folders = (by.guide or by.judge).schema, tuple(partition.files[0].hive_keys)
        nothing = Figures(target=schema.target or "y")
        if not any(file.size for file in partition):
            return nothing, None
        found: list[Seen] = []

        def first_read(draft: Draft, units: Dataset) -> Source:
            if not (by.guide and units.n_tasks):
                return scan(draft, units)
            request = replace(draft.request, files=(), notes=[])
            sizes = draft.n_rows, units.n_tasks
            visit = _Portions(by, draft.header, draft.plan, request, folders, *sizes)
            findings = units.reduce(ReadUnit(draft.portions, visit), large=True)
            if findings.out_of_order:
                source = scan(draft, units)
                return replace(source, scans=source.scans + 1)
            found.extend(filter(None, [findings.summary]))
            return draft.settle(findings)

        with self.open(partition.files, schema, first_read) as rows:
            source, counts = rows.source, rows.source.counts
            if not counts["rows"]:
                return replace(nothing, unlabelled=counts.get("dropped_rows", 0)), None
            if not found:
                function = replace(self._blocks(by, source, folders), n_rows=counts["rows"])
                found.append(rows.data.reduce(function, large=True))
        sketch = found[0].expansions
        if sketch and by.expand:
            sketch = sketch.thinned(*by.expand.sizes(counts["rows"], schema.n_features))
        return found[0].glance.figures(by.judge, counts), sketch

    def _blocks(self, by: Examiner, source: Source, folders: Collection[str]) -> _Blocks:
        """The last one serves again where it can, since a million levels take seconds to key."""
        key, last = (by, source.schema, source.gappy, folders), self._last
        if last is None or last[0] != key:
            self._last = last = key, _Blocks.of(*key, 0)
        return last[1]
