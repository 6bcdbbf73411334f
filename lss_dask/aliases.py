"""The names under which earlier releases stored classes and their fields.

Before there were tags, pickles, checkpoints and a registry's sketches named a class by its module.
Each such name is mapped to a tag here, so that renaming or moving a class cannot break it.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

from lss_dask.tags import CLASSES

# By module, the classes that a pickled estimator may hold. None marks a cache, which is dropped.
_IN_PICKLES: dict[str, dict[str, str | None]] = {
    "block": {"Block": "block"},
    "data.formula.basis": {"Basis": "basis"},
    "data.formula.expression": {"Expression": "expression"},
    "data.formula.terms": {"Factor": "factor", "Formula": "formula", "Term": None},
    "data.schema": {"Input": "input", "Schema": "schema", "FeatureNames": None},
    "estimators.base": {"_Unpickled": None},
    "matrix.mixed": {"Coded": "coded-column", "MixedMatrix": "mixed-matrix"},
    "model.model": {"Model": "model"},
    "sampling.reservoir": {"Reservoir": "reservoir"},
    "sampling.survey": {"Survey": "survey"},
    "sketch.cells": {"Cells": "sketch-cells"},
    "sketch.coverage": {"Coverage": "coverage"},
    "sketch.expansion": {
        "ExpansionSketch": "expansion-sketch",
        "Kept": "kept-rows",
        "Parabolas": "quadratic-approximation",
    },
    "sketch.gram": {"Gram": "gram"},
    "sketch.tables": {"Layout": "gradient-sketch-layout", "Tables": "gradient-sketch-tables"},
    "solvers.digest": {"Digest": "statistics"},
}
# Those that only files hold. A checkpoint's pass that holds any other class is read again.
_IN_FILES: dict[str, dict[str, str | None]] = {
    "data.columns.profile": {"ColumnProfile": "column-profile", "Profile": "profile"},
    "data.columns.provisional": {"Provisional": "provisional-schema"},
    "data.draft": {"Findings": "table-scan", "Tally": "row-counts"},
    "data.formula.histogram": {"Histogram": "histogram"},
    "data.levels.gathering": {"LevelSet": "level-set"},
    "engine.dataset": {"Summaries": "summaries"},
    "engine.measure": {"Measurement": "measurement"},
    "sampling.leverage": {"Triangle": "triangular-factor"},
    "sampling.measure": {"Measurement": "measurement"},
    "sampling.sample": {"Sample": "sample"},
    "sampling.sensitivity": {"Totals": "sensitivity-totals"},
    "sampling.shortlist": {"Shortlist": "top-k"},
    "sketch.subspace": {"SubspaceSketch": "subspace-sketch"},
    "solvers.expansion.harvest": {"Harvest": "statistics"},
    "solvers.expansion.parts": {"Expansions": "partition-sketch"},
}
# By tag, the fields that have been renamed.
_FIELDS = {
    "expansion-sketch": {"parabolas": "quadratic"},
    "measurement": {"rounding": "smoothing"},
    "statistics": {"store": "sketch", "bearing": "point"},
}


def tag_of(path: str) -> str:
    """The tag for an old `module:Class`. A path that has none is returned as it is."""
    module, _, name = path.removeprefix("lss_dask.").partition(":")
    return (_IN_PICKLES | _IN_FILES).get(module, {}).get(name) or path


def current_form(tag: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A stored object's tag and fields, as this release names them."""
    if tag == "statistics" and fields["survey"] is None:
        return "too-wide", {}
    renamed = _FIELDS.get(tag, {})
    return tag, {renamed.get(name, name): value for name, value in fields.items()}


class _Dropped:
    """Stands in for a class whose instances need not be restored."""


def admit_old_pickles() -> None:
    """Let `pickle` find each old name. The classes that the tags stand for must be imported."""
    for path, tags in _IN_PICKLES.items():
        path = f"lss_dask.{path}"
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError:
            module = sys.modules[path] = types.ModuleType(path)
        for name, tag in tags.items():
            vars(module).setdefault(name, CLASSES[tag] if tag else _Dropped)
