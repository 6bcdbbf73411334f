"""One run of a job: fit, compare with the current model, publish."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from lss_dask.data.listing import DataFile, file_stamps
from lss_dask.data.request import Request, Source, counted
from lss_dask.data.schema import Schema
from lss_dask.engine.checkpoint import RollingCheckpoint
from lss_dask.engine.cluster import use_cluster
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.opening import open_rows
from lss_dask.files.atomic import check_writable
from lss_dask.model.model import Model
from lss_dask.model.registry import INDEX, OvertakenError, Registry
from lss_dask.retraining.history import Incumbent, fingerprints, settled_by
from lss_dask.retraining.job import Job
from lss_dask.retraining.sketches import SketchShelf
from lss_dask.retraining.trial import Trial, run_trial, why_incomparable, with_drift
from lss_dask.retraining.window import columns_of, find_partitions
from lss_dask.sampling.holdout import HoldOut
from lss_dask.solvers.fit import fit_model, new_fit
from lss_dask.solvers.problem import Progress
from lss_dask.solvers.resuming import resume, setting_of


@dataclass(frozen=True)
class Outcome:
    """`action` is "promoted", "refused" or "unchanged". `record` is the version's that it is about.

    `rows_read` counts the rows of every pass, those on the held-out rows included.
    """

    action: str
    record: dict[str, Any]
    current: int | None
    rows_read: int = 0


class Retraining:
    """`display()` gives a function that shows the passes of a fit."""

    def __init__(
        self,
        job: Job,
        say: Callable[[str], None],
        display: Callable[[], AbstractContextManager[Progress]],
    ) -> None:
        self.job, self.say, self.display = job, say, display
        self.registry = Registry(job.registry.path, job.registry.storage_options)
        self.partitions = find_partitions(job, say)
        self.files = [file for partition in self.partitions for file in partition]
        self.prints = fingerprints(job, self.files)
        self.rows_read = 0
        self._notes: set[str] = set()
        self._tidy: Callable[[], None] = lambda: None  # removes what only a rerun would need

    def run(self, force: bool = False) -> Outcome:
        """With `force`, fit even if nothing has changed. The gate applies all the same."""
        registry = self.registry
        if not force and (outcome := self._settled()):
            return outcome
        check_writable(f"{registry.location}/{INDEX}", registry.storage_options)
        current = Incumbent.of(registry, self.prints)
        news = f"{counted(len(self.files), 'file')} in {counted(len(self.partitions), 'partition')}"
        if current:
            news += f"; {len(current.unseen(self.files)):,} new since version {current.number}"
        self.say(news)
        with use_cluster(self.job.cluster):
            model, trial = (self._from_sketches if self.job.options.reads_once else self._fit)(
                current
            )
        reasons = list(self._objections(model, trial, current))
        record = self._record(trial, reasons)
        try:
            number = registry.publish(
                model, record, current.number if current else None, not reasons
            )
        except OvertakenError:
            if outcome := self._settled():  # an overlapping run did the same work
                self._tidy()
                return outcome
            raise
        record = registry.record(number)
        self._tidy()
        if self.job.registry.keep:
            registry.prune(self.job.registry.keep)
        action = "refused" if reasons else "promoted"
        return Outcome(action, record, registry.index().current, self.rows_read)

    def _settled(self) -> Outcome | None:
        record, current = settled_by(self.registry, self.prints), self.registry.index().current
        if record is None:
            return None
        accepted = record["promoted"] or record["number"] == current
        return Outcome("unchanged" if accepted else "refused", record, current, self.rows_read)

    def _fit(self, current: Incumbent | None) -> tuple[Model, Trial]:
        job, registry = self.job, self.registry
        with self._open(self.files, current.schema if current else None) as (source, data):
            with self.display() as show:
                rows = data.transformed(
                    HoldOut.by_names(source.schema.feature_names, job.gate.holdout).training
                )
                fit = new_fit(
                    rows, job.options, source.schema, current.model if current else None, show
                )
                setting = setting_of(job.options, self.prints["encoding"], job.gate.holdout)
                checkpoint = RollingCheckpoint(
                    f"{registry.location}/checkpoint",
                    self.prints["data"],
                    setting,
                    registry.storage_options,
                    self.say,
                )
                self._tidy = checkpoint.clear
                resume(fit, checkpoint)
                model = fit_model(fit, source.schema)
                data.keep_journal(None)
            self.rows_read -= checkpoint.replayed * source.counts["rows"]
            model = model.with_source(source.counts, source.scans)
            return model, self._try(model, current, data, self.files)

    def _from_sketches(self, current: Incumbent | None) -> tuple[Model, Trial]:
        """Old partitions are not read again, so the models are compared on the new ones."""
        shelf = SketchShelf(self.job, self.registry, self.prints["encoding"], self._open, self.say)
        model = shelf.fit(self.partitions, current.schema if current else None)
        self._tidy = shelf.tidy
        files = [file for partition in shelf.filled for file in partition]
        files = (current.unseen(files) if current else files) or shelf.filled[-1]
        with self._open(files, model.schema) as (_, data):
            return model, self._try(model, current, data, files)

    def _try(
        self, model: Model, current: Incumbent | None, data: Dataset, files: list[DataFile]
    ) -> Trial:
        if current and (reason := why_incomparable(model, current)):
            self.say(f"warning: there is no comparison with version {current.number}: {reason}")
            current = None
        if current is None:
            return run_trial(
                data.transformed(
                    HoldOut.by_names(model.schema.feature_names, self.job.gate.holdout).held_out
                ),
                model,
                None,
            )
        share = min(self.job.gate.holdout, current.record["holdout"]["share"])
        held_out = HoldOut.by_names(model.schema.feature_names, share).held_out
        trial = run_trial(data.transformed(held_out), model, current)
        unseen = current.unseen(files)
        if len(unseen) == len(files):
            return with_drift(trial, data.transformed(held_out), model, current)
        if unseen:
            with self._open(unseen, model.schema) as (_, recent):
                return with_drift(trial, recent.transformed(held_out), model, current)
        return trial

    def _objections(self, model: Model, trial: Trial, current: Incumbent | None) -> Iterator[str]:
        aims = ("converged", "approximate") if self.job.options.reads_once else ("converged",)
        if model.warning or model.status not in aims:
            yield model.warning or f"the fit is {model.status}, not converged"
        if current and current.alike and model.classes != current.model.classes:
            changed = set(model.classes or ()) ^ set(current.model.classes or ())
            yield f"its classes differ from the current model's in {sorted(changed, key=str)[:10]}"
        if trial.loss is None:
            yield "no row was held out to test it on: raise gate.holdout"
        elif not math.isfinite(trial.loss.mean):
            yield "its held-out loss is not finite"
        else:
            yield from self.job.gate.objections(trial.metrics, trial.evidence)

    def _record(self, trial: Trial, reasons: list[str]) -> dict[str, Any]:
        estimates = {"loss": trial.loss, **vars(trial.evidence)}
        holdout = {name: found and _finite(asdict(found)) for name, found in estimates.items()}
        return {
            "reasons": reasons,
            "metrics": _finite(trial.metrics),
            "holdout": {"share": self.job.gate.holdout, **holdout},
            "fingerprints": self.prints,
            "files": file_stamps(self.files),
            "diagnostics": trial.diagnostics,
        }

    @contextmanager
    def _open(
        self, files: list[DataFile], schema: Schema | None
    ) -> Iterator[tuple[Source, Dataset]]:
        job = self.job
        columns = job.columns if schema else columns_of(job, files)
        request = Request(columns, job.reading, job.options.classify, schema, files=files)
        request.extend = schema is not None
        paths = [file.path for file in files]
        with open_rows(
            paths,
            request,
            prepare=lambda schema: HoldOut.by_names(schema.feature_names, 1.0).lottery,
        ) as rows:
            source, data = rows.source, rows.data
            for note in source.notes:
                if note not in self._notes:
                    self._notes.add(note)
                    self.say(note)
            yield source, data
            self.rows_read += data.passes * source.counts["rows"]


def _finite(figures: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity."""
    return {k: v if v is not None and math.isfinite(v) else None for k, v in figures.items()}
