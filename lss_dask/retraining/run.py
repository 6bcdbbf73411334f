"""One run of a job: judge the new partitions, fit, compare with the current model, publish."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from lss_dask.data.data_file import file_stamps
from lss_dask.data.request import Vetted, counted, listed
from lss_dask.engine.checkpoint import Checkpoint
from lss_dask.engine.cluster import use_cluster
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.opening import Opened
from lss_dask.errors import InputError, as_argument, spell
from lss_dask.files.atomic import check_writable
from lss_dask.files.fingerprint import fingerprint
from lss_dask.files.redaction import redact
from lss_dask.model.model import Model
from lss_dask.model.notes import notes_on
from lss_dask.model.registry import INDEX, OvertakenError, Registry
from lss_dask.retraining.cache import PartitionSketchCache
from lss_dask.retraining.decay import Decay
from lss_dask.retraining.expansion_file import ExpansionFile
from lss_dask.retraining.gate import MeanEstimate
from lss_dask.retraining.history import Incumbent, fingerprints, settled_by
from lss_dask.retraining.holdout import (
    HoldoutEvaluation,
    evaluate_rows,
    evaluate_sketch,
    why_incomparable,
)
from lss_dask.retraining.job import Job, as_key
from lss_dask.retraining.ledger import Ledger
from lss_dask.retraining.one_pass import OnePassSolver
from lss_dask.retraining.partition_statistics import PartitionStatistics
from lss_dask.retraining.reading import SPLIT_RULE, Examiner, PartitionReader
from lss_dask.retraining.staleness import WindowMoments, fills_of
from lss_dask.retraining.window import DataPartition, files_of, find_window, name_of
from lss_dask.retraining.window_solver import WindowSolver
from lss_dask.retraining.window_sums import NoSketchError, WindowSums, loss_setting
from lss_dask.solvers.problem import Progress
from lss_dask.solvers.resuming import setting_of
from lss_dask.solvers.waves.partitions import ExpandPart, TabulatePart, expand_part
from lss_dask.statistics.partition import PartitionSketch
from lss_dask.statistics.statistics import Statistics
from lss_dask.training import open_fit


@dataclass(frozen=True)
class Outcome:
    """What a run did: `action` is "promoted", "refused" or "unchanged".

    `record` describes the version in question.
    `rows_read` counts the rows of every read, those for judging and for the holdout included.
    """

    action: str
    record: dict[str, Any]
    current: int | None
    rows_read: int = 0


class Retraining:
    """A run of a job. `display()` gives a function that shows the passes of a fit."""

    def __init__(
        self, job: Job, say: Callable[[str], None], display: Callable[[], Progress]
    ) -> None:
        self.job, self.say, self.display = job, say, display
        self.registry = Registry(job.registry.path, job.registry.storage_options)
        self.window, self.reader = find_window(job, say), PartitionReader(job, say)
        self.files, marks = files_of(self.window.partitions), self.registry.accepted()
        self.accepted = {
            p.name: p.stamp for p in self.window.partitions if marks.get(p.name) == p.stamp
        }
        self.prints = fingerprints(job, self.files, self.accepted)

    def run(self, force: bool = False) -> Outcome:
        """With `force`, fit even if nothing has changed. The gate applies all the same."""
        registry = self.registry
        if not force and (outcome := self._settled()):
            return outcome
        check_writable(f"{registry.location}/{INDEX}", registry.storage_options)
        current = Incumbent.of(registry, self.prints)
        partitions = counted(len(self.window.partitions), "partition")
        news = f"{counted(len(self.files), 'file')} in {partitions}"
        if current:
            news += f"; {len(current.unseen(self.files)):,} new since version {current.number}"
        self.say(news)
        with use_cluster(self.job.cluster), ExitStack() as opened:
            night = _Night(self, current, opened)
            model, record = night.work()
        promote = not record["reasons"]
        try:
            number = registry.publish(model, record, current.number if current else None, promote)
        except OvertakenError:
            if outcome := self._settled():  # an overlapping run did the same work
                night.clear_checkpoint()
                return outcome
            raise
        record = registry.record(number)
        night.tidy()
        if self.job.registry.keep:
            registry.prune(self.job.registry.keep)
        action = "promoted" if promote else "refused"
        return Outcome(action, record, registry.index().current, self.reader.rows_read)

    def _settled(self) -> Outcome | None:
        record, current = settled_by(self.registry, self.prints), self.registry.index().current
        if record is None:
            return None
        action = "unchanged" if record["promoted"] or record["number"] == current else "refused"
        return Outcome(action, record, current, self.reader.rows_read)


class _Night:
    """The work between finding the window and publishing."""

    def __init__(self, run: Retraining, current: Incumbent | None, opened: ExitStack) -> None:
        self.run, self.job, self.say, self.current = run, run.job, run.say, current
        self.opened, self.alike = opened, current if current and current.alike else None
        self.schema = self.alike.model.schema if self.alike else None  # that a fit to rows extends
        self.usual = self.alike.usual if self.alike else None
        self.last = run.registry.newest_record()
        if self.last.get("fingerprints", {}).get("encoding") != run.prints["encoding"]:
            self.last = {}
        self.ledger = Ledger(self.last, run.window, self.job.gate, run.accepted)
        self.sums: WindowSums | None = None
        self.why_no_sums = ""
        self.rows: Opened | None = None  # of the last fit that read them
        self.weighted: Dataset | None = None  # the same rows, with the partitions' weights
        self.one_pass: OnePassSolver | None = None
        self.clear_checkpoint: Callable[[], None] = lambda: None
        self.sketches: set[str] = set()

    def work(self) -> tuple[Model, dict[str, Any]]:
        """A model of the sound partitions, and its record."""
        ledger, alike = self.ledger, self.alike
        ledger.reconsider(self.usual)
        candidates, model = ledger.usable(), None
        if alike is None or self._needs_new_expansion_point(alike.model):
            model = self._fit(candidates, is_judged=False) if candidates else None
        if expansion_point := model or (alike and alike.model):
            self._judge(expansion_point)
        sound = ledger.usable()
        if not any(ledger.entries[partition.name].statistics.rows for partition in sound):
            if alike is None:
                raise InputError("; ".join(self._bad_partitions()) or "the data has no rows")
            reasons = [*self._bad_partitions(), "no partition is left to train on"]
            return alike.model, self._record([], HoldoutEvaluation(), reasons)
        window = WindowMoments.of([ledger.entries[p.name].statistics for p in sound])
        # A bad partition may have affected the columns of a fit that came before its verdict.
        if self._renew_schema(window) or (model and sound != candidates):
            model = self._fit(sound)
            self._examiner(model)
        elif model is None or any(partition.age for partition in sound):
            model = self._solve(sound, model)
        evaluation = self._evaluate(model, sound)
        reasons = list(self._objections(model, evaluation, sound))
        if self.job.gate.on_bad_partition == "refuse":
            reasons = [*self._bad_partitions(), *reasons]
        else:
            for violation in self._bad_partitions():
                self.say(f"warning: training without {violation}")
        record = self._record(sound, evaluation, reasons) | self._encoding(model, window)
        # Where no value is missing, the fill serves only for scoring, and is free to change.
        return replace(model, schema=window.refilled(model.schema, window.missing)), record

    def tidy(self) -> None:
        """Remove what only a rerun would have needed, and the sketches that nothing needs."""
        self.clear_checkpoint()
        PartitionSketchCache(self.run.registry, ExpansionFile).keep_only(self.sketches)
        if self.one_pass:
            self.one_pass.cache.keep_only(self.one_pass.used)

    def _renew_schema(self, window: WindowMoments) -> bool:
        """Let the schema follow the window. Returns whether that takes a new fit to the rows."""
        if self.schema is None or self.alike is None or self.job.options.reads_once:
            return False
        if moved := window.moved_curves(self.schema, self.alike.record.get("deviations", {})):
            self.schema, what = None, "knots and scales"
        elif moved := window.moved_fills(self.schema):
            self.schema, what = (
                window.refilled(self.schema, keep=window.deviations(self.schema)),
                "fills",
            )
        if moved:
            self.say(f"reading the whole window for new {what}, since {listed(moved)} has moved")
        return bool(moved)

    def _encoding(self, model: Model, window: WindowMoments) -> dict[str, Any]:
        """For the record: the fills of the sketches, and the spreads that the knots were set by."""
        before = self.alike.record.get("deviations") if self.alike and self.schema else None
        deviations = before or window.deviations(model.schema)
        return {"fills": fills_of(model.schema), "deviations": deviations}

    def _needs_new_expansion_point(self, model: Model) -> bool:
        options = self.job.options
        is_same = loss_setting(model.options) == loss_setting(options.to_json())
        return not (is_same or isinstance(self._expand_part(model), str))

    def _expand_part(self, point: Model) -> ExpandPart | str:
        """What sketches the partitions at this point, or else why nothing can."""
        job, n_parts = self.job, round(sum(p.weight for p in self.run.window.partitions))
        factors = self.last.get("class_factors") if job.options.class_weight else None
        factors = factors if len(factors or ()) == len(point.classes or ()) else None
        return expand_part(job.options, point, n_parts, job.gate.holdout, factors)

    def _examiner(self, expansion_point: Model) -> Examiner:
        """How new partitions are read. Sets `sums`, if sketches can serve these options."""
        job, run, alike = self.job, self.run, self.alike
        old_share = alike.share if alike and alike.has_old_split else None
        by = Examiner(alike.model if alike else expansion_point, job.gate.holdout, old_share)
        self.sums = None
        if isinstance(expand := self._expand_part(expansion_point), str):
            self.why_no_sums = expand
        else:
            by = replace(by, expansion_point=expansion_point, expand=expand)
            self.sums = WindowSums(
                run.registry, run.reader, self.ledger, by, run.prints["encoding"]
            )
        return by

    def _judge(self, expansion_point: Model) -> None:
        by, ledger, current = self._examiner(expansion_point), self.ledger, self.current

        def examine(partition: DataPartition) -> PartitionStatistics | InputError:
            try:
                if self.sums:
                    return self.sums.examine(partition)
                return self.run.reader.examine(partition, by)[0]
            except InputError as error:
                if self.job.gate.on_bad_partition == "refuse":
                    raise
                return error

        new, found = ledger.unjudged(), {}
        for partition, result in zip(new, self.run.reader.each(examine, new), strict=True):
            if isinstance(result, PartitionStatistics):
                found[partition] = result
            else:
                problem = spell(spell(result.message, as_key), as_argument)
                ledger.unreadable[partition.name] = f"it cannot be read: {redact(problem)}"

        def is_trusted(partition: DataPartition) -> bool:
            return current is not None and not current.unseen(partition.files)

        origins = ledger.refused_origins(
            partial(name_of, self.job), bool(self.job.selection.exclude)
        )
        ledger.judge(found, self.usual, is_trusted, self.say, origins)

    def _solve(self, partitions: list[DataPartition], unweighted: Model | None) -> Model:
        """From the stored sums, as far as they go. `unweighted` is a fit of this same night."""
        reason, sums = self.why_no_sums, self.sums
        if unweighted:
            self.rows = self.weighted = None
        if sums:
            try:
                expand = sums.by.expand
                if isinstance(expand, TabulatePart) and not expand.is_exact:
                    return self._fit(partitions, unweighted, sums.total(partitions))
                return WindowSolver(sums, partitions).solve(self.run.display())
            except NoSketchError as error:
                reason = str(error)
        if not self.job.options.reads_once:
            self.say(f"reading the whole window, since {reason}")
        return self._fit(partitions, unweighted)

    def _fit(
        self,
        partitions: list[DataPartition],
        previous: Model | None = None,
        total: PartitionSketch | None = None,
        is_judged: bool = True,
    ) -> Model:
        """A fit to the rows, or in one-pass mode to their summaries.

        `total` has the partitions' stored pair tables. Until the partitions are judged, their
        numbers of rows are not known, so `half_life` cannot weight them.
        """
        job, run, registry = self.job, self.run, self.run.registry
        schema, encoding = self.schema, run.prints["encoding"]
        self.opened.close()
        if job.options.reads_once:
            self.one_pass = OnePassSolver(registry, run.reader, encoding)
            return self.one_pass.fit([list(partition) for partition in partitions], schema)
        files = files_of(partitions)
        opener = partial(run.reader.open, files, schema)
        if total:
            counts = self.ledger.counts(partitions)
            vetted = Vetted(counts["rows"], counts["filled"])
            opener = partial(run.reader.open, files, total.schema, vetted=vetted)
        ages = [partition.age for partition in partitions] if is_judged else []

        def select(rows: Opened) -> Dataset:
            self.weighted = self._weighted(rows, partitions) if is_judged else rows.data
            return self.weighted.transformed(run.reader.hold_out(rows, job.gate.holdout).training)

        checkpoint = Checkpoint(
            f"{registry.location}/checkpoint",
            fingerprint(file_stamps(files)),
            setting_of(job.options, encoding, job.gate.holdout, SPLIT_RULE, *filter(any, [ages])),
            registry.storage_options,
            self.say,
            data_may_change=True,
        )
        self.clear_checkpoint = checkpoint.clear
        opening = open_fit(
            opener,
            job.options,
            previous or (self.current.model if self.current else None),
            checkpoint=checkpoint,
            select=select,
            summed=Statistics(total.survey, total.training) if total else None,
        )
        training = self.opened.enter_context(opening)
        self.rows = training.rows
        model = training.solve(run.display())
        self.rows.data.keep_journal(None)
        for note in notes_on(model):
            self.say(f"warning: {note}")
        run.reader.rows_read -= checkpoint.replayed * self.rows.source.counts["rows"]
        return model

    def _evaluate(self, model: Model, partitions: list[DataPartition]) -> HoldoutEvaluation:
        rival, share = self._rival(model, partitions), self.job.gate.holdout
        share = min(share, rival.share) if rival else share
        by = self.sums and self.sums.by
        point = by.expansion_point if by and by.share == share else None
        if self.sums and point and point.classes == model.classes:
            with suppress(NoSketchError):
                return evaluate_sketch(self.sums.total(partitions), model, rival)
        rows, files = self.rows, files_of(partitions)
        if self.one_pass:  # old partitions are not read again, so the new ones compare the models
            files = [file for partition in self.one_pass.filled for file in partition]
            files = (rival.unseen(files) if rival else files) or self.one_pass.filled[-1]
        rows = rows or self.opened.enter_context(self.run.reader.open(files, model.schema))
        data = self.weighted or self._weighted(rows, partitions)
        return evaluate_rows(
            data.transformed(self.run.reader.hold_out(rows, share).held_out), model, rival
        )

    def _weighted(self, rows: Opened, partitions: list[DataPartition]) -> Dataset:
        """The rows of these partitions, with the weights that `half_life` gives them."""
        if not any(partition.age for partition in partitions):
            return rows.data
        sizes = [self.ledger.entries[partition.name].statistics.rows for partition in partitions]
        return rows.data.transformed(Decay.of(rows.data, [p.weight for p in partitions], sizes))

    def _rival(self, model: Model, partitions: list[DataPartition]) -> Incumbent | None:
        current = self.current
        if current is None:
            return None
        reason = why_incomparable(model, current)
        moved = sum(self.ledger.entries[p.name].statistics.moved for p in partitions)
        if moved and current.has_old_split and not reason:
            reason = (
                f"the holdout now goes by raw values, which moves {counted(moved, 'row')} "
                "across it, so the comparison starts afresh"
            )
        if reason:
            self.say(f"warning: there is no comparison with version {current.number}: {reason}")
        return None if reason else current

    def _bad_partitions(self) -> Iterator[str]:
        for name, violations in self.ledger.violations().items():
            yield f"partition {name}: {'; '.join(violations)}"

    def _objections(
        self, model: Model, evaluation: HoldoutEvaluation, sound: list[DataPartition]
    ) -> Iterator[str]:
        aims = ("converged", "approximate") if self.job.options.reads_once else ("converged",)
        if model.warning or model.status not in aims:
            yield model.warning or f"the fit is {model.status}, not converged"
        if self.alike and model.classes != self.alike.model.classes:
            before, now = set(self.alike.model.classes or ()), set(model.classes or ())
            entries = [self.ledger.entries[partition.name] for partition in sound]
            if not (before < now and any(entry.statistics.new_labels for entry in entries)):
                changed = sorted(before ^ now, key=str)[:10]
                yield f"its classes differ from the current model's in {changed}"
        if evaluation.loss is None:
            yield "no row was held out to test it on: raise gate.holdout"
        elif not math.isfinite(evaluation.loss.mean):
            yield "its held-out loss is not finite"
        else:
            yield from self.job.gate.objections(evaluation.metrics, evaluation.evidence)

    def _record(
        self, sound: list[DataPartition], evaluation: HoldoutEvaluation, reasons: list[str]
    ) -> dict[str, Any]:
        estimates = {"loss": evaluation.loss, **vars(evaluation.evidence)}
        if alike := self.alike:
            new = [self.ledger.entries[p.name].statistics for p in sound if alike.unseen(p.files)]
            recent = MeanEstimate.pooled([MeanEstimate(*f.held_loss) for f in new if f.held_loss])
            estimates |= {"recent": recent, "usual": recent and alike.usual}
        holdout = {name: found and _finite(asdict(found)) for name, found in estimates.items()}
        expand = self.sums and self.sums.by.expand
        self.sketches = self.sums.in_use() if self.sums else set()
        return {
            "reasons": reasons,
            "left_out": self.ledger.violations(),
            "metrics": _finite(evaluation.metrics),
            "holdout": {"share": self.job.gate.holdout, "lots": SPLIT_RULE, **holdout},
            "fingerprints": self.run.prints,
            "files": file_stamps(files_of(sound)),
            "diagnostics": evaluation.diagnostics,
            "partitions": self.ledger.to_json(),
            "class_factors": expand.factors if expand else None,
        }


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    """The values with None in place of NaN and infinity, which JSON lacks."""
    return {k: v if v is not None and math.isfinite(v) else None for k, v in values.items()}
