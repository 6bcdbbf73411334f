"""A subspace sketch as a stored summary: small, quick and subtractable, for least squares only."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import ceil, log2
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.errors import InputError
from lss_dask.matrix.forms import as_matrix
from lss_dask.sampling.leverage import raw_table
from lss_dask.sketch.coverage import Coverage
from lss_dask.sketch.subspace import COPIES, SubspaceSketch, check_table_size, sketch_block
from lss_dask.solvers.checks.warm_start import warm_point
from lss_dask.solvers.models.sketch import SketchedProblem
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import Shape
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.solvers.refusals import LEAST_SQUARES
from lss_dask.statistics.fingerprinted import MakeSketch
from lss_dask.statistics.statistics import Statistics
from lss_dask.summaries.kind import LinearKind, Packed

_FEWEST_ROWS, _ROWS_PER_COLUMN, _LEAST_ROWS_PER_COLUMN = 2**14, 200, 4
_USUAL_NUMBERS = 2**25


def _sketch_of(size: int, seed: int, block: Block, place: Place, identity: int) -> SubspaceSketch:
    """One block's sketch, with the offset taken out of the target."""
    y = block.target.astype(float) - (0.0 if block.offset is None else block.offset)
    return sketch_block(Block(block.X, y, block.weight), identity >> 3, size, seed)


class SubspaceKind(LinearKind[SubspaceSketch]):
    name, solvers, sketch_type = "subspace", ("sketch",), SubspaceSketch

    def sketcher(
        self, options: FitOptions, shape: Shape, like: SubspaceSketch | None
    ) -> MakeSketch:
        LEAST_SQUARES.check("a subspace sketch", options)
        side = shape.n_features + 1
        if like is not None:
            return partial(_sketch_of, like.size, like.seed)
        if isinstance(options.sample_size, str):  # a power of 2, so that days built apart will add
            size = min(max(_ROWS_PER_COLUMN * side, _FEWEST_ROWS), _USUAL_NUMBERS // side)
            size = 2 ** ceil(log2(max(size, _LEAST_ROWS_PER_COLUMN * side)))
        elif (size := options.sample_size) < _LEAST_ROWS_PER_COLUMN * side:
            raise InputError(f"sample_size must be at least {_LEAST_ROWS_PER_COLUMN * side:,} here")
        check_table_size(size, shape.n_features, "sample_size")
        return partial(_sketch_of, size, options.seed)

    def with_columns(self, sketch: SubspaceSketch, positions: Array, d: int) -> SubspaceSketch:
        return replace(sketch, table=as_matrix(sketch.table).moved(np.append(positions, d), d + 1))

    def size(self, sketch: SubspaceSketch) -> int:
        return sketch.size

    def folded(self, sketch: SubspaceSketch, factor: int) -> SubspaceSketch:
        """The sketch that `factor` times fewer rows would have given: neighbouring rows join."""
        size = sketch.size // factor
        if size % COPIES:
            raise InputError(f"a sketch of {sketch.size:,} rows does not fold into {size:,}")
        table, ones = sketch.table.reshape(size, factor, -1), sketch.ones.reshape(size, factor)
        return replace(sketch, table=table.sum(axis=1), ones=ones.sum(axis=1))

    def coverage(self, sketch: SubspaceSketch) -> Coverage:
        return Coverage(*sketch.edges.T)

    def describe(self, sketch: SubspaceSketch) -> dict[str, Any]:
        return {"sample_size": sketch.size, "seed": sketch.seed}

    def pack(self, sketch: SubspaceSketch) -> Packed:
        arrays = {"table": sketch.table, "ones": sketch.ones, "edges": sketch.edges}
        return {"seed": sketch.seed, "weight": sketch.weight}, arrays

    def unpack(self, settings: dict[str, Any], arrays: dict[str, Array]) -> SubspaceSketch:
        values = settings["seed"], True, settings["weight"], arrays["edges"]
        return SubspaceSketch(arrays["table"], arrays["ones"], *values)

    def solve(self, statistics: Statistics, fit: Fit) -> Solution:
        """The minimum over the sketch's rows, with any penalty. Cost size d^2."""
        options, sketch = fit.options, statistics.sketch
        LEAST_SQUARES.check("a subspace sketch", options)
        if options.is_set("tol"):
            raise InputError("tol needs passes over the raw data, which a summary does not have")
        if options.is_set("sample_size") and options.sample_size != sketch.size:
            raise InputError(f"sample_size was fixed at {sketch.size:,} when the sketch was built")
        problem = fit.problem(statistics.survey)
        sketched = SketchedProblem(problem, raw_table(sketch))
        zero = problem.penalty.project(np.zeros(problem.coordinates.size))
        point = sketched.minimum(warm_point(problem, fit.start, sketched.value, zero))
        details = {"store": self.name, "summary_bytes": sketch.table.nbytes, "rows": sketch.size}
        return Solution(problem, point, sketched.estimate(point), "approximate", None, details)
