"""The kinds of summary."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError
from lss_dask.sampling.reservoir import Reservoir
from lss_dask.sketch.coverage import Coverage
from lss_dask.sketch.gram import Gram
from lss_dask.sketch.tables import GradientTables
from lss_dask.solvers.one_pass import one_pass
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.statistics.fingerprinted import MakeSketch
from lss_dask.statistics.statistics import Statistics
from lss_dask.summaries.expansion import ExpansionKind
from lss_dask.summaries.kind import BlockKind, Kind, LinearKind, Packed, Sketch
from lss_dask.summaries.rows import pack_rows, unpack_rows, with_class_codes
from lss_dask.summaries.subspace import SubspaceKind


class _SampledKind(BlockKind[Sketch]):
    """The kinds that `sgd` and `sampled-newton` draw from."""

    solvers = ("sampled-newton", "sgd")

    def sketcher(self, options: FitOptions, data: Dataset, like: Sketch | None) -> MakeSketch:
        return one_pass.keeper(options, data, like)

    def with_columns(self, sketch: Any, positions: Array, d: int) -> Sketch:
        return sketch.with_columns(positions, d)

    def solve(self, statistics: Statistics, fit: Fit) -> Solution:
        one_pass.check_store(fit.options, statistics.sketch)
        return one_pass.fit_digest(statistics, fit.options, fit.class_names, fit.start)


class _ReservoirKind(_SampledKind[Reservoir]):
    name, sketch_type = "reservoir", Reservoir

    def holds_labels(self, statistics: Statistics) -> bool:
        return statistics.sketch.label_weights is not None

    def with_classes(self, sketch: Reservoir, codes: list[int]) -> Reservoir:
        assert sketch.label_weights is not None
        weights = {codes[int(code)]: total for code, total in sketch.label_weights.items()}
        return replace(sketch, rows=with_class_codes(sketch.rows, codes), label_weights=weights)

    def describe(self, sketch: Reservoir) -> dict[str, Any]:
        heavy = int(np.count_nonzero(sketch.probabilities == 1))
        return {"sample_size": sketch.limit, "rows_kept": len(sketch), "heavy_rows": heavy}

    def pack(self, sketch: Reservoir) -> Packed:
        arrays, labels = pack_rows(sketch.rows), sketch.label_weights
        arrays |= {"uniforms": sketch.uniforms, "scores": sketch.scores}
        arrays["gram"] = sketch.gram.moments
        return {
            "limit": sketch.limit,
            "threshold": sketch.threshold if np.isfinite(sketch.threshold) else None,
            "label_weights": None if labels is None else list(labels.items()),
        }, arrays

    def unpack(self, settings: dict[str, Any], arrays: dict[str, Array]) -> Reservoir:
        labels = settings["label_weights"]
        return Reservoir(
            unpack_rows(arrays),
            arrays["uniforms"],
            arrays["scores"],
            np.inf if settings["threshold"] is None else settings["threshold"],
            settings["limit"],
            Gram(arrays["gram"]),
            None if labels is None else dict(labels),
        )


class _GradientKind(_SampledKind[GradientTables], LinearKind[GradientTables]):
    name, sketch_type = "linear", GradientTables

    def pack(self, sketch: GradientTables) -> Packed:
        return sketch.pack()

    def unpack(self, settings: dict[str, Any], arrays: dict[str, Array]) -> GradientTables:
        return GradientTables.unpack(settings, arrays)

    def size(self, sketch: GradientTables) -> int:
        return sketch.layout.buckets

    def folded(self, sketch: GradientTables, factor: int) -> GradientTables:
        return sketch.folded(factor)

    def coverage(self, sketch: GradientTables) -> Coverage:
        return sketch.coverage

    def describe(self, sketch: GradientTables) -> dict[str, Any]:
        layout = sketch.layout
        return {"buckets": layout.buckets, "seed": layout.seed, "heavy_rows": len(sketch.heavy)}


_ALL: tuple[Kind[Any], ...] = (_ReservoirKind(), _GradientKind(), SubspaceKind(), ExpansionKind())
KINDS = {kind.name: kind for kind in _ALL}


def kind_of(sketch: object) -> Kind[Any]:
    return next(kind for kind in _ALL if isinstance(sketch, kind.sketch_type))


def kind_for(options: FitOptions) -> str:
    """The kind of summary that the options' solver works from."""
    names = [kind.name for kind in _ALL if options.solver in kind.solvers]
    if not names:
        raise InputError(
            f"solver={options.solver!r} needs the raw data; a summary is fitted by "
            "appm, sampled-newton, sgd or sketch"
        )
    return options.store if options.store in names else names[0]
