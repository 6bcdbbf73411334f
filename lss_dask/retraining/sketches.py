"""One-pass mode: a stored summary of each partition, so that a partition is sketched once."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

from lss_dask.data.listing import DataFile, file_stamps
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError
from lss_dask.files.fingerprint import fingerprint
from lss_dask.files.redaction import redact_url
from lss_dask.model.model import Model
from lss_dask.model.registry import Registry
from lss_dask.retraining.job import Job
from lss_dask.retraining.reading import LOTS, Reader
from lss_dask.summaries.stored import StoredSummary, fit_summary, summarise


@dataclass(eq=False)
class SketchShelf:
    """The summaries under a registry's `sketches/`, each named by all that it depends on."""

    registry: Registry
    reader: Reader
    encoding: str
    used: set[str] = field(default_factory=set)
    filled: list[list[DataFile]] = field(default_factory=list)  # the partitions that have rows

    @property
    def job(self) -> Job:
        return self.reader.job

    def fit(self, partitions: list[list[DataFile]], schema: Schema | None) -> Model:
        """A model of the partitions' sum. Two summaries are in memory at a time."""
        total = None
        for files in partitions:
            summary = (schema and self._recall(files, schema)) or self._sketch(files, schema, total)
            if summary:
                total = summary if total is None else total + summary
                schema = total.schema
                self.filled.append(files)
        if total is None:
            raise InputError(f"{self.job.selection.path} has no rows")
        return fit_summary(total, self.job.options)

    def tidy(self) -> None:
        """Remove the summaries that `fit` had no use for."""
        for name in set(self.registry.names("sketches")) - self.used:
            self.registry.remove(f"sketches/{name}")

    def _recall(self, files: list[DataFile], schema: Schema) -> StoredSummary | None:
        with suppress(InputError, FileNotFoundError):  # absent or damaged, so it is made again
            name = self._name(files, schema)
            return StoredSummary.load(self._location(name), self.registry.storage_options)
        return None

    def _sketch(
        self, files: list[DataFile], schema: Schema | None, like: StoredSummary | None
    ) -> StoredSummary | None:
        origin = redact_url(files[0].path)
        with self.reader.open(files, schema) as rows:
            if not rows.source.counts["rows"]:
                return None
            training = rows.data.transformed(rows.hold_out(self.job.gate.holdout).training)
            summary = summarise(training, rows.source.schema, self.job.options, origin, like)
        location = self._location(self._name(files, summary.schema))
        try:
            summary.save(location, self.registry.storage_options)
        except InputError:  # what lies there is damaged
            self.registry.remove(location.removeprefix(f"{self.registry.location}/"))
            summary.save(location, self.registry.storage_options)
        self.reader.say(f"sketched {summary.n_rows:,} rows of the partition of {origin}")
        return summary

    def _name(self, files: list[DataFile], schema: Schema) -> str:
        """Levels are not part of it, since summaries with different ones still add."""
        options = self.job.options
        name = fingerprint(
            file_stamps(files),
            self.encoding,
            schema.encoding,
            (options.store, options.sample_size, options.seed, self.job.gate.holdout, LOTS),
            options.steps if options.store == "linear" else None,
        )
        self.used.add(name)
        return name

    def _location(self, name: str) -> str:
        return f"{self.registry.location}/sketches/{name}"
