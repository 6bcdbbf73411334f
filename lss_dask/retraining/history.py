"""What earlier runs did, and whether this one would only repeat it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any

from lss_dask.data.data_file import DataFile, file_stamps
from lss_dask.data.options import with_absorbed
from lss_dask.errors import InputError
from lss_dask.files.fingerprint import fingerprint
from lss_dask.model.model import Model
from lss_dask.model.registry import Registry
from lss_dask.retraining.gate import MeanEstimate
from lss_dask.retraining.job import Job
from lss_dask.retraining.staleness import with_fills


def fingerprints(job: Job, files: list[DataFile], accepted: dict[str, str]) -> dict[str, str]:
    """Fingerprints of the files, of how they become rows, of the options, and of the gate."""
    reading = replace(job.reading, storage_options=None, scratch=None)
    columns = with_absorbed(job.columns, job.options.absorb)
    coding = [job.options.fit_intercept] if job.columns.formula else []
    split = filter(None, [job.gate.split_by_group])
    decay = filter(None, [job.selection.half_life])
    return {
        "data": fingerprint(file_stamps(files), *filter(None, [accepted])),
        "encoding": fingerprint(
            _chosen(columns), _chosen(reading), job.options.classify, *coding, *split
        ),
        "options": fingerprint(_chosen(job.options), job.gate.holdout, *decay),
        "gate": fingerprint(_chosen(job.gate)),
    }


def settled_by(registry: Registry, now: dict[str, str]) -> dict[str, Any] | None:
    """The record of the run that has already answered for these fingerprints, if one has.

    The newest version counts though it is not current, so that a rollback stands until the data
    changes. A refusal stands for as long as the gate and the current version do.
    """
    index = registry.index()
    for number in [*index.served[-1:], *index.versions[-1:]]:
        record = registry.record(number)
        then = record.get("fingerprints", {})
        if all(then.get(name) == now[name] for name in ("data", "encoding", "options")):
            same_question = then["gate"] == now["gate"] and record["parent"] == index.current
            if record["promoted"] or number == index.current or same_question:
                return record
    return None


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The current version. It is `alike` if it encodes rows as this run does.

    Its `model` has the fills with which its partitions were sketched.
    """

    number: int
    model: Model
    record: dict[str, Any]
    alike: bool

    @staticmethod
    def of(registry: Registry, now: dict[str, str]) -> Incumbent | None:
        number = registry.index().current
        if number is None:
            return None
        record = registry.record(number)
        alike = record.get("fingerprints", {}).get("encoding") == now["encoding"]
        try:
            model = registry.load(number)
        except InputError as error:
            raise InputError(
                f"{error.message}; `lss-dask registry` can make another current"
            ) from error
        model = replace(model, schema=with_fills(model.schema, record.get("fills", {})))
        return Incumbent(number, model, record, alike)

    @property
    def share(self) -> float:
        """The share of the rows that was held out from its training."""
        return self.record["holdout"]["share"]

    @property
    def has_old_split(self) -> bool:
        return "lots" not in self.record.get("holdout", {})

    @property
    def usual(self) -> MeanEstimate | None:
        """Its held-out loss when it was published."""
        loss = self.record.get("holdout", {}).get("loss")
        return MeanEstimate(**loss) if loss and None not in loss.values() else None

    def unseen(self, files: Sequence[DataFile]) -> list[DataFile]:
        seen = self.record.get("files", {}).items()
        return [file for file in files if not file_stamps([file]).items() <= seen]


def _chosen(options: Any) -> dict[str, Any]:
    """The options that differ from their defaults, so that a new option changes no fingerprint."""
    defaults = {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(options)
    }
    return {name: value for name, value in vars(options).items() if value != defaults[name]}
