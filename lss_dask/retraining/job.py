"""The job file. Its keys are the fields of the options that they set."""

from __future__ import annotations

import difflib
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from lss_dask.data.formula.syntax import fit_settings
from lss_dask.data.options import Columns, ReadOptions, with_absorbed
from lss_dask.engine.cluster import ClusterOptions
from lss_dask.errors import InputError, Option, spell
from lss_dask.files.atomic import check_format
from lss_dask.files.redaction import remember_secrets
from lss_dask.objective.losses import loss_names, traits_of
from lss_dask.retraining.gate import Gate
from lss_dask.retraining.job_checks import check_columns, check_model
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.refusals import checked

FORMAT, VERSION = "lss-dask-job", 1
_PATHS = ("path", "scratch", "scheduler_file", "tls_ca_file", "tls_cert", "tls_key")
# What TOML may give for each word of a field's annotation.
_KINDS: dict[str, tuple[str, tuple[type, ...]]] = {
    "bool": ("true or false", (bool,)),
    "int": ("a whole number", (int,)),
    "float": ("a number", (int, float)),
    "str": ("text in quotes", (str,)),
    "tuple": ("a list", (list,)),
    "Mapping": ("a table", (dict,)),
}


@dataclass(frozen=True)
class Selection:
    """Which files a run reads: all at `path`, or those of the `window` newest partitions.

    The newest partition has weight 1, and one that is `half_life` partitions older has 1/2.
    """

    path: str
    window: int | None = None
    partition_by: str | None = None
    exclude: tuple[str, ...] = ()
    half_life: float | None = None

    @property
    def ageing(self) -> str | None:
        """A key that needs to know each partition's age, if one is set."""
        return "window" if self.window else "half_life" if self.half_life else None

    def __post_init__(self) -> None:
        if self.half_life is not None and not self.half_life > 0:
            raise InputError(f"half_life must be above 0, not {self.half_life}")
        if not all(isinstance(glob, str) and glob.strip("/") for glob in self.exclude):
            raise InputError("exclude must be a list of globs in quotes")
        if self.window is not None and self.window < 1:
            raise InputError(f"window must be at least 1, not {self.window}")
        if self.partition_by not in (None, "file", "folder"):
            raise InputError(f"partition_by must be file or folder, not {self.partition_by!r}")


@dataclass(frozen=True)
class RegistryOptions:
    """The [registry] table of a job file."""

    path: str
    keep: int | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.keep is not None and self.keep < 1:
            raise InputError(f"keep must be at least 1, not {self.keep}")


_SECTIONS: dict[str, tuple[Any, ...]] = {
    "data": (Selection, Columns, ReadOptions),
    "model": (FitOptions,),
    "gate": (Gate,),
    "cluster": (ClusterOptions,),
    "registry": (RegistryOptions,),
}
_KEYS = {
    section: {f.name: str(f.type) for part in parts for f in fields(part) if f.name != "classify"}
    for section, parts in _SECTIONS.items()
}
_KEYS["model"]["formula"] = _KEYS["data"]["formula"]  # it says as much of one as of the other
_KEYS["model"]["verbose"] = "bool"
_CLASSIFYING = Option("loss", "logistic")
_REQUIRED = (("data", "path"), ("model", "loss"), ("registry", "path"))


@dataclass(frozen=True)
class Job:
    selection: Selection
    columns: Columns
    reading: ReadOptions
    options: FitOptions
    gate: Gate
    cluster: ClusterOptions
    registry: RegistryOptions
    verbose: bool = False


def load_job(file: str | os.PathLike[str], cluster: Mapping[str, Any] | None = None) -> Job:
    """Read and check a job file. Its relative paths start from its own folder.

    `cluster` holds settings from the command line, which take precedence.
    """
    try:
        document = tomllib.loads(Path(file).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the job file {file}: {error}") from error
    check_format({"format": FORMAT, "version": document.pop("version", 1)}, FORMAT, VERSION, file)
    with _blaming(f"{file}:"):
        _check_keys(document)
    folder = Path(file).absolute().parent
    tables = {name: _anchored(document.get(name, {}), folder) for name in _SECTIONS}
    for name in ("data", "registry"):
        remember_secrets(tables[name].get("storage_options"))
    tables["cluster"] = _overridden(tables["cluster"], cluster or {})
    with _blaming(f"{file}: [model]"):
        _complete_model(tables["model"])
        formula = tables["model"].pop("formula", None)
        if formula is not None and tables["data"].setdefault("formula", formula) != formula:
            raise InputError("formula differs from the one under [data]: give it once")
    parts = []
    for section, kinds in _SECTIONS.items():
        for kind in kinds:
            names = {field.name for field in fields(kind)}
            with _blaming(f"{file}: [{section}]"):
                parts.append(kind(**{k: v for k, v in tables[section].items() if k in names}))
    job = replace(Job(*parts), verbose=tables["model"].get("verbose", False))
    with _blaming(f"{file}: [model]"):
        options = replace(
            job.options, **fit_settings(job.columns.formula, job.options.absorb, job.options.alpha)
        )
        job = replace(job, options=checked(options))
        with_absorbed(job.columns, options.absorb)  # to refuse a column that cannot be absorbed
        check_model(job.options, job.columns.formula)
    with _blaming(f"{file}: [data]"):
        if job.selection.half_life and job.options.reads_once:
            raise InputError(
                f"half_life cannot weight the summaries of the solver {job.options.solver!r}: "
                "use the default solver"
            )
        check_columns(job.selection.path, job.columns, job.reading, job.options)
    with _blaming(f"{file}: [gate]"):
        job.gate.check_metrics(job.options.loss)
    return job


def as_key(named: Option) -> str | None:
    """An option as a job file writes it, with its table. Cluster options may come as flags."""
    named = _CLASSIFYING if named.name == "classify" else named
    tables = [section for section in ("data", "model", "gate") if named.name in _KEYS[section]]
    return f"{tables[0]}.{_as_bare_key(named)}" if tables else None


def _as_bare_key(named: Option) -> str | None:
    name, value = named
    if not any(name in keys for keys in _KEYS.values()):
        return None
    return name if value is None else f"{name} = {json.dumps(value, ensure_ascii=False)}"


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place} {spell(error.message, _as_bare_key)}") from error


def _check_keys(document: Mapping[str, Any]) -> None:
    for section, table in document.items():
        if section not in _KEYS:
            raise InputError(f"unknown key {section!r}{_advice(section, _KEYS)}")
        if not isinstance(table, dict):
            raise InputError(f"{section} must be a table, under the heading [{section}]")
        for key, value in table.items():
            if key not in _KEYS[section]:
                raise InputError(f"unknown key {section}.{key}{_advice(key, _KEYS[section])}")
            _check_type(f"{section}.{key}", value, _KEYS[section][key])
    for section, key in _REQUIRED:
        if not document.get(section, {}).get(key):
            raise InputError(f"the key {section}.{key} is missing")
    if "hash_buckets" in document["data"] and "hashed" not in document["data"]:
        raise InputError("data.hash_buckets needs data.hashed")


def _advice(word: str, known: Mapping[str, Any]) -> str:
    if homes := [f"[{section}]" for section, keys in _KEYS.items() if word in keys]:
        return f": it belongs under {' or '.join(homes)}"
    if close := difflib.get_close_matches(word, known, 1):
        return f": did you mean {close[0]}?"
    return f": the keys are {', '.join(known)}"


def _check_type(name: str, value: Any, annotation: str) -> None:
    words = (part.partition("[")[0].strip() for part in annotation.split("|"))
    kinds = [_KINDS[word] for word in words if word in _KINDS]
    if kinds and not any(type(value) in types for _, types in kinds):
        raise InputError(f"{name} must be {' or '.join(wording for wording, _ in kinds)}")


def _anchored(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    def anchor(path: str) -> str:
        return path if "://" in path else os.path.normpath(folder / os.path.expanduser(path))

    return {key: anchor(value) if key in _PATHS else value for key, value in table.items()}


def _overridden(table: dict[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A flag that names a cluster sets aside the file's choice of one."""
    local, remote = {"workers", "memory_limit"}, {"scheduler", "scheduler_file"}
    if flags.keys() & local:
        table = {k: v for k, v in table.items() if k in local or k.endswith("_timeout")}
    elif flags.keys() & remote:
        table = {k: v for k, v in table.items() if k not in local | remote}
    return table | dict(flags)


def _complete_model(table: dict[str, Any]) -> None:
    """Check the keys whose annotations allow anything."""
    losses = loss_names()
    if table["loss"] not in losses:
        raise InputError(f"loss must be one of {', '.join(losses)}, not {table['loss']!r}")
    table["classify"] = traits_of(table["loss"]).classify
    if table.get("groups", "columns") != "columns":
        raise InputError('groups can only be "columns", since the features change with the data')
    weights = table.get("class_weight")
    if isinstance(weights, dict) and any(type(w) not in (int, float) for w in weights.values()):
        raise InputError("class_weight must give a number for each label")
