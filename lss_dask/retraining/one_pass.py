"""One-pass mode: a stored summary of each partition, so that a partition is sketched once."""

from __future__ import annotations

from lss_dask.data.data_file import DataFile, file_stamps
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError
from lss_dask.files.fingerprint import fingerprint
from lss_dask.files.redaction import redact_url
from lss_dask.model.model import Model
from lss_dask.model.registry import Registry
from lss_dask.retraining.cache import PartitionSketchCache
from lss_dask.retraining.reading import SPLIT_RULE, PartitionReader
from lss_dask.summaries.stored import StoredSummary, fit_summary, summarise


class OnePassSolver:
    """Fits to the sum of the partitions' summaries. `used` names the cached ones that it needed."""

    def __init__(self, registry: Registry, reader: PartitionReader, encoding: str) -> None:
        self.reader, self.job, self.encoding = reader, reader.job, encoding
        self.cache, self.used = PartitionSketchCache(registry, StoredSummary), set[str]()
        self.filled: list[list[DataFile]] = []  # the partitions that have rows

    def fit(self, partitions: list[list[DataFile]], schema: Schema | None) -> Model:
        """A model of the partitions' sum. Two summaries are in memory at a time."""
        total = None
        for files in partitions:
            cached = self.cache.load(self._name(files, schema)) if schema else None
            if summary := cached or self._sketch(files, schema, total):
                total = summary if total is None else total + summary
                schema = total.schema
                self.filled.append(files)
        if total is None:
            raise InputError(f"{self.job.selection.path} has no rows")
        return fit_summary(total, self.job.options)

    def _sketch(
        self, files: list[DataFile], schema: Schema | None, like: StoredSummary | None
    ) -> StoredSummary | None:
        origin = redact_url(files[0].path)
        with self.reader.open(files, schema) as rows:
            if not rows.source.counts["rows"]:
                return None
            training = rows.data.transformed(
                self.reader.hold_out(rows, self.job.gate.holdout).training
            )
            summary = summarise(training, rows.source.schema, self.job.options, origin, like)
        self.cache.save(self._name(files, summary.schema), summary)
        self.reader.say(f"sketched {summary.n_rows:,} rows of the partition of {origin}")
        return summary

    def _name(self, files: list[DataFile], schema: Schema) -> str:
        """A fingerprint without the levels, since summaries with different levels still add."""
        options = self.job.options
        name = fingerprint(
            file_stamps(files),
            self.encoding,
            schema.encoding,
            (options.store, options.sample_size, options.seed, self.job.gate.holdout, SPLIT_RULE),
            options.steps if options.store == "linear" else None,
        )
        self.used.add(name)
        return name
