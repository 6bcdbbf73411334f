"""Opening a job's files, and the one read of a partition that both judges and sketches it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place
from lss_dask.data.columns.encode import Encoder
from lss_dask.data.columns.inference import settle_schema
from lss_dask.data.columns.plan import ColumnPlan, Header
from lss_dask.data.data_file import DataFile
from lss_dask.data.request import Carried, Request, Source, Vetted
from lss_dask.data.schema import Schema
from lss_dask.data.unscanned import Batch, ReadUnit, UnscannedTable
from lss_dask.engine.client import capacity, current_client
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.opening import FirstRead, Opened, open_rows, scan
from lss_dask.engine.progress import Meter
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import as_matrix
from lss_dask.model.change import in_schema
from lss_dask.model.effects import unestimated
from lss_dask.model.model import Model
from lss_dask.retraining.job import Job
from lss_dask.retraining.partition_statistics import PartitionStatistics, PartitionSums, sum_block
from lss_dask.retraining.raw_columns import RawColumns
from lss_dask.retraining.window import DataPartition, columns_of
from lss_dask.sampling.holdout import HoldOut, SplitKeys
from lss_dask.solvers.waves.partitions import ExpandPart
from lss_dask.statistics.partition import PartitionSketch
from lss_dask.training import fit_request

SPLIT_RULE = 2  # the rule that decides the holdout; the first release's records name none
_MOST_AT_ONCE = 64
_SMALL_BYTES = 2**26  # of partitions that are read at once, however few the threads
Result = TypeVar("Result")


def hold_out(rows: Opened, share: float, by_group: bool = False) -> HoldOut:
    return HoldOut(_split_keys(rows.source.schema, rows.source.imputed, by_group), share)


def _split_keys(schema: Schema, imputed: Collection[str], by_group: bool) -> SplitKeys:
    return SplitKeys.of_column(0) if by_group else SplitKeys.lasting(schema, imputed)


@dataclass(frozen=True, eq=False)
class Examined(Additive):
    """What some blocks of a partition gave. `sketch` is None if any could not be sketched.

    `raw` is None if the columns were summed before they became blocks. For pair tables,
    `is_used` says which features some row has.
    """

    n_rows: int
    sums: PartitionSums
    sketch: PartitionSketch | None
    raw: RawColumns | None
    is_used: Array | None = None


@dataclass(frozen=True, eq=False)
class Examiner:
    """Measures rows with the model `judge`, and sketches them at the `expansion_point`, if any.

    `share` of the rows are held out. `old_share` is set if the current model comes from the first
    release, which chose its held-out rows by another rule.
    """

    judge: Model
    share: float
    old_share: float | None = None
    expansion_point: Model | None = None
    expand: ExpandPart | None = None


@dataclass(frozen=True, eq=False)
class _ExamineBlock:
    """Block function, for blocks of one schema. `folders` are the columns that a path gives."""

    by: Examiner  # with its models in the blocks' schema
    novel: np.ndarray
    held: HoldOut
    formerly_held: HoldOut | None
    identity: SplitKeys | None
    imputed: Collection[str]
    n_rows: float
    sums_columns: bool = False

    @staticmethod
    def of(
        by: Examiner, schema: Schema, imputed: Collection[str], folders: Collection[str], n: float
    ) -> _ExamineBlock:
        point = by.expansion_point and in_schema(by.expansion_point, schema)
        if by.expand is None or point is None or by.expand.obstacle(point):
            point = None
        dated = [c.name for c in schema.inputs if not set(c.sources).isdisjoint(folders)]
        judge = in_schema(by.judge, schema)
        return _ExamineBlock(
            replace(by, judge=judge, expansion_point=point),
            unestimated(judge),
            HoldOut(SplitKeys.lasting(schema, imputed), by.share),
            HoldOut.by_names(schema.feature_names, by.old_share) if by.old_share else None,
            SplitKeys.lasting(schema, imputed, dated) if dated else None,
            imputed,
            n,
        )

    def __call__(self, block: Block, place: Place, before: int = 0) -> Examined:
        content = self.held.split_keys.content(block.X)
        keys = self.held.split_keys.from_hashes(content)
        if block.carried:  # the job's split_by_group
            keys = SplitKeys.of_column(0).of(block)
        is_held, moved = keys < self.held.high, 0
        if old := self.formerly_held:
            moved = int(np.sum((old.split_keys.of(block) < old.high) != (keys < old.high)))
        content = self.identity.content(block.X) if self.identity else content
        counts = slice(None) if block.weight is None else block.weight != 0
        rows, among = present(block, place)
        facts = self.novel, content[counts], is_held[counts], moved
        sums, sketch = sum_block(rows, among, self.by.judge, *facts), None
        point, expand = self.by.expansion_point, self.by.expand
        if point and expand and not sums.new_labels:
            n_rows = max(self.n_rows, len(block))
            sketch = expand(block, is_held, point, place, n_rows, sums.content + before)
        schema = self.by.judge.schema
        raw = RawColumns.of_block(rows, schema, self.imputed, place) if self.sums_columns else None
        is_used = as_matrix(block.X).filled() > 0 if expand and expand.has_tables else None
        return Examined(len(block), sums, sketch, raw, is_used)


@dataclass(frozen=True, eq=False)
class _ExamineBatch:
    """Examines a table batch by batch. Each adds its own levels to the model's, without a scan."""

    by: Examiner
    header: Header
    plan: ColumnPlan
    request: Request
    folders: Collection[str]
    n_rows: int | None
    n_tasks: int

    def __call__(self, seen: Examined | None, batch: Batch, place: Place) -> Examined:
        schema = settle_schema(self.header, self.plan, batch.profile, self.request)
        encoder = Encoder.for_profile(schema, self.plan, batch.profile)
        block, before = encoder.block([batch.table]), seen.n_rows if seen else 0
        n_rows = self.n_rows or (before + len(block)) * self.n_tasks
        function = _ExamineBlock.of(self.by, schema, encoder.imputed, self.folders, n_rows)
        raw = RawColumns.of_batch(batch, self.plan, schema, place)
        more = replace(function(block, place, before), raw=raw)
        return seen + more if seen else more


def _add_columns(
    plan: ColumnPlan, schema: Schema, seen: RawColumns | None, batch: Batch, place: Place
) -> RawColumns:
    more = RawColumns.of_batch(batch, plan, schema, place)
    return seen + more if seen else more


class PartitionReader:
    """Reads a job's partitions. It counts the rows, and passes on each note about them once."""

    def __init__(self, job: Job, say: Callable[[str], None]) -> None:
        self.job, self.say, self.rows_read = job, say, 0
        self._notes: set[str] = set()
        self._noted: set[str] = set()  # files
        self._lock = threading.Lock()
        self._last: tuple[Any, _ExamineBlock] | None = None

    def each(
        self, read: Callable[[DataPartition], Result], partitions: list[DataPartition]
    ) -> list[Result]:
        """`read` of each partition, several at once, since one may not keep the cluster busy.

        Local files without a cluster are read one at a time, since nothing has to be waited for.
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
        self,
        files: Sequence[DataFile],
        schema: Schema | None,
        first_read: FirstRead | None = None,
        vetted: Vetted | None = None,
    ) -> Iterator[Opened]:
        """Open the files in `schema`, extended by any levels that it lacks unless `vetted`."""
        job, paths = self.job, [file.path for file in files]
        columns = job.columns if schema else columns_of(job, files)
        request = Request(columns, job.reading, schema=schema, files=files, vetted=vetted)
        request.extend = bool(schema) and not vetted
        request = fit_request(request, job.options)
        if group := job.gate.split_by_group:
            request.carried = [Carried(group, "split_by_group")]
        request.is_read_once = first_read is not None

        def split_keys(found: Schema) -> SplitKeys:
            return _split_keys(found, list(request.counts.get("filled", ())), bool(group))

        prepare = None if first_read else split_keys  # so that workers cache the split keys
        with open_rows(paths, request, first_read=first_read, prepare=prepare) as opened:
            with self._lock:
                for note in () if self._noted.issuperset(paths) else opened.source.notes:
                    if note not in self._notes:
                        self._notes.add(note)
                        self.say(note)
                self._noted.update(paths)
            yield opened
            with self._lock:
                self.rows_read += opened.data.passes * opened.source.counts["rows"]

    def hold_out(self, rows: Opened, share: float) -> HoldOut:
        return hold_out(rows, share, bool(self.job.gate.split_by_group))

    def examine(
        self, partition: DataPartition, by: Examiner
    ) -> tuple[PartitionStatistics, PartitionSketch | None]:
        """A partition's statistics and sketch, from one read.

        A table with categories that is too wide for a sketch is first read for its levels and its
        raw columns.
        """
        schema = (by.expansion_point or by.judge).schema
        folders = tuple(partition.files[0].hive_keys)
        nothing = PartitionStatistics(
            target=schema.target or "y", drops_missing=schema.missing == "drop"
        )
        if not any(file.size for file in partition):
            return nothing, None
        found: list[Any] = []  # what the first read gave: all, or the raw columns
        is_at_once = not any(column.is_text for column in schema.plain.inputs)
        is_at_once = not by.expand.has_tables if by.expand else is_at_once

        def first_read(unscanned: UnscannedTable, units: Dataset) -> Source:
            if not units.n_tasks:
                return scan(unscanned, units)
            request = replace(unscanned.request, files=(), notes=[])
            sizes = unscanned.n_rows, units.n_tasks
            visit: Any = partial(_add_columns, unscanned.plan, schema)
            if is_at_once:
                visit = _ExamineBatch(
                    by, unscanned.header, unscanned.plan, request, folders, *sizes
                )
            scanned = units.reduce(ReadUnit(unscanned.batches, visit), large=True)
            if scanned.out_of_order:
                source = scan(unscanned, units)
                return replace(source, scans=source.scans + 1)
            found.extend(filter(None, [scanned.summary]))
            return unscanned.settle(scanned)

        with self.open(partition.files, schema, first_read) as rows:
            source, counts = rows.source, rows.source.counts
            if not counts["rows"]:
                left_out = counts.get("dropped_rows", 0), counts.get("filtered_rows", 0)
                return replace(nothing, unlabelled=left_out[0], filtered=left_out[1]), None
            examined = first = next(iter(found), None)
            if not isinstance(first, Examined):
                function = self._blocks(by, source, folders)
                function = replace(function, n_rows=counts["rows"], sums_columns=first is None)
                examined = rows.data.reduce(function, large=True)
                examined = replace(examined, raw=first or examined.raw)
        assert examined is not None
        sketch = examined.sketch
        if sketch and by.expand:
            sketch = sketch.thinned(*by.expand.sizes(counts["rows"], schema.n_features))
            sketch = sketch if examined.is_used is None else sketch.narrowed(examined.is_used)
        return examined.sums.statistics(by.judge, examined.raw, counts), sketch

    def _blocks(self, by: Examiner, source: Source, folders: Collection[str]) -> _ExamineBlock:
        """The block function. The last is reused, since hashing a million levels takes seconds."""
        key, last = (by, source.schema, source.imputed, folders), self._last
        if last is None or last[0] != key:
            self._last = last = key, _ExamineBlock.of(*key, 0)
        return last[1]
