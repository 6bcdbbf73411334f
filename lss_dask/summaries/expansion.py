"""The expansion sketch as a kind of summary."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Block
from lss_dask.matrix.forms import as_matrix, expanded
from lss_dask.sketch.expansion import ExpansionSketch, Kept, QuadraticApproximation, stacked
from lss_dask.solvers import stored
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.statistics.statistics import Statistics
from lss_dask.summaries.kind import Kind, Packed
from lss_dask.summaries.rows import pack_rows, unpack_rows, with_class_codes

_SUMS = ("value", "gradient", "hessian", "centre", "anchor")


class ExpansionKind(Kind[ExpansionSketch]):
    name, solvers, sketch_type, version = "expansion", ("appm",), ExpansionSketch, 2

    def read(self, fit: Fit, like: Statistics | None) -> Statistics:
        return stored.read_sketch(fit, None, stored.minimum_of(like, fit) if like else None)

    def solve(self, statistics: Statistics, fit: Fit) -> Solution:
        return stored.solve_sketch(statistics, fit)

    def holds_labels(self, statistics: Statistics) -> bool:
        return bool(statistics.survey.label_weights)

    def with_columns(self, sketch: ExpansionSketch, positions: Array, d: int) -> ExpansionSketch:
        count = len(positions)
        moves = scipy.sparse.csr_array((np.ones(count), (positions, np.arange(count))), (d, count))

        def rows(block: Block) -> Block:
            return replace(block, X=as_matrix(expanded(block).X).moved(positions, d))

        return sketch.recoded(rows, moves, lambda old: np.vstack([moves @ old[:-1], old[-1]]))

    def with_classes(self, sketch: ExpansionSketch, codes: list[int]) -> ExpansionSketch:
        return sketch.with_rows(partial(with_class_codes, codes=codes))

    def describe(self, sketch: ExpansionSketch) -> dict[str, Any]:
        return {"loss": sketch.loss, "rows_kept": len(sketch)}

    def pack(self, sketch: ExpansionSketch) -> Packed:
        kept, sums = stacked(sketch.pieces), sketch.quadratic
        settings: dict[str, Any] = {"loss": sketch.loss, "limit": sketch.limit}
        arrays = pack_rows(kept.rows) | {"rates": kept.rates, "keys": kept.keys}
        optional = {"terms": kept.terms, "thinning": kept.thinning}
        arrays |= {name: values for name, values in optional.items() if values is not None}
        if sums is not None:
            settings |= {"classes": list(sums.classes), "width": sums.width, "travel": sums.travel}
            arrays |= {name: getattr(sums, name) for name in _SUMS}
        return settings, arrays | {"total_weight": sketch.weights}

    def unpack(self, settings: dict[str, Any], arrays: dict[str, Array]) -> ExpansionSketch:
        rates, sums = arrays["rates"], None
        folds = np.zeros(len(rates), np.int8)
        kept = Kept(unpack_rows(arrays), rates, arrays["keys"], folds, arrays.get("terms"))
        kept = replace(kept, thinning=arrays.get("thinning"))
        if "hessian" in arrays:
            figures = {name: settings[name] for name in ("width", "travel")}
            figures |= {name: arrays[name] for name in _SUMS}
            sums = QuadraticApproximation(classes=tuple(settings["classes"]), **figures)
        limit, loss = settings["limit"], settings["loss"]
        return ExpansionSketch(sums, (kept,), arrays["total_weight"], limit, loss)
