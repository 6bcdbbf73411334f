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
from lss_dask.summaries.expansion import Expansions
from lss_dask.summaries.kind import BlockKind, Kind, LinearKind, Packed, Store
from lss_dask.summaries.rows import pack_rows, unpack_rows, with_class_codes
from lss_dask.summaries.subspace import SubspaceSketches


class _Sampled(BlockKind[Store]):
    """The kinds that `sgd` and `sampled-newton` draw from."""

    solvers = ("sampled-newton", "sgd")

    def keeper(self, options: FitOptions, data: Dataset, like: Store | None) -> MakeSketch:
        return one_pass.keeper(options, data, like)

    def with_columns(self, store: Any, positions: Array, d: int) -> Store:
        return store.with_columns(positions, d)

    def solve(self, digest: Statistics, fit: Fit) -> Solution:
        one_pass.check_store(fit.options, digest.sketch)
        return one_pass.fit_digest(digest, fit.options, fit.class_names, fit.start)


class _Reservoirs(_Sampled[Reservoir]):
    name, store_type = "reservoir", Reservoir

    def holds_labels(self, digest: Statistics) -> bool:
        return digest.sketch.label_weights is not None

    def with_classes(self, store: Reservoir, codes: list[int]) -> Reservoir:
        assert store.label_weights is not None
        weights = {codes[int(code)]: total for code, total in store.label_weights.items()}
        return replace(store, rows=with_class_codes(store.rows, codes), label_weights=weights)

    def describe(self, store: Reservoir) -> dict[str, Any]:
        heavy = int(np.count_nonzero(store.probabilities == 1))
        return {"sample_size": store.limit, "rows_kept": len(store), "heavy_rows": heavy}

    def pack(self, store: Reservoir) -> Packed:
        arrays, labels = pack_rows(store.rows), store.label_weights
        arrays |= {"uniforms": store.uniforms, "scores": store.scores, "gram": store.gram.moments}
        return {
            "limit": store.limit,
            "threshold": store.threshold if np.isfinite(store.threshold) else None,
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


class _GradientSketches(_Sampled[GradientTables], LinearKind[GradientTables]):
    name, store_type = "linear", GradientTables

    def pack(self, store: GradientTables) -> Packed:
        return store.pack()

    def unpack(self, settings: dict[str, Any], arrays: dict[str, Array]) -> GradientTables:
        return GradientTables.unpack(settings, arrays)

    def size(self, store: GradientTables) -> int:
        return store.layout.buckets

    def folded(self, store: GradientTables, factor: int) -> GradientTables:
        return store.folded(factor)

    def coverage(self, store: GradientTables) -> Coverage:
        return store.coverage

    def describe(self, store: GradientTables) -> dict[str, Any]:
        layout = store.layout
        return {"buckets": layout.buckets, "seed": layout.seed, "heavy_rows": len(store.heavy)}


_ALL: tuple[Kind[Any], ...] = (_Reservoirs(), _GradientSketches(), SubspaceSketches(), Expansions())
KINDS = {kind.name: kind for kind in _ALL}


def kind_of(store: object) -> str:
    return next(kind.name for kind in _ALL if isinstance(store, kind.store_type))


def kind_for(options: FitOptions) -> str:
    """The kind of summary that the options' solver works from."""
    names = [kind.name for kind in _ALL if options.solver in kind.solvers]
    if not names:
        raise InputError(
            f"solver={options.solver!r} needs the raw data; a summary is fitted by "
            "appm, sampled-newton, sgd or sketch"
        )
    return options.store if options.store in names else names[0]
