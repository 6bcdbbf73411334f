"""A subspace sketch as a stored summary: small, quick and subtractable, for least squares only."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, log2
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError
from lss_dask.matrix.forms import as_matrix
from lss_dask.sketch.coverage import Coverage
from lss_dask.sketch.subspace import COPIES, SubspaceSketch, check_table_size, sketch_block
from lss_dask.solvers.digest import Digest
from lss_dask.solvers.newton.curvature import DenseCurvature
from lss_dask.solvers.newton.quadratic import newton_target
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit, Solution, make_problem

_FEWEST_ROWS, _ROWS_PER_COLUMN, _LEAST_ROWS_PER_COLUMN = 2**14, 200, 4
_USUAL_NUMBERS = 2**25
_REFINEMENTS = 4  # the normal equations lose digits, and each step with the table wins them back


@dataclass(frozen=True)
class KeepEmbedding:
    """Makes a block's subspace sketch."""

    size: int
    seed: int

    def __call__(self, block: Block, place: Place, identity: int) -> SubspaceSketch:
        assert block.y is not None
        y = block.y.astype(float) - (0.0 if block.offset is None else block.offset)
        return sketch_block(Block(block.X, y, block.weight), identity >> 3, self.size, self.seed)


class SubspaceSketches:
    def keeper(self, options: FitOptions, data: Dataset, like: SubspaceSketch | None) -> Any:
        _check_loss(options)
        side = data.n_features + 1
        if like is not None:
            return KeepEmbedding(like.size, like.seed)
        if isinstance(options.sample_size, str):  # a power of 2, so that days built apart will add
            size = min(max(_ROWS_PER_COLUMN * side, _FEWEST_ROWS), _USUAL_NUMBERS // side)
            size = 2 ** ceil(log2(max(size, _LEAST_ROWS_PER_COLUMN * side)))
        elif (size := options.sample_size) < _LEAST_ROWS_PER_COLUMN * side:
            raise InputError(f"sample_size must be at least {_LEAST_ROWS_PER_COLUMN * side:,} here")
        check_table_size(size, data.n_features, "sample_size")
        return KeepEmbedding(size, options.seed)

    def with_columns(self, store: SubspaceSketch, positions: Array, d: int) -> SubspaceSketch:
        return replace(store, table=as_matrix(store.table).moved(np.append(positions, d), d + 1))

    def size(self, store: SubspaceSketch) -> int:
        return store.size

    def folded(self, store: SubspaceSketch, factor: int) -> SubspaceSketch:
        """The sketch that `factor` times fewer rows would have given: neighbouring rows join."""
        size = store.size // factor
        if size % COPIES:
            raise InputError(f"a sketch of {store.size:,} rows does not fold into {size:,}")
        table, ones = store.table.reshape(size, factor, -1), store.ones.reshape(size, factor)
        return replace(store, table=table.sum(axis=1), ones=ones.sum(axis=1))

    def coverage(self, store: SubspaceSketch) -> Coverage:
        return Coverage(*store.edges.T)

    def describe(self, store: SubspaceSketch) -> dict[str, Any]:
        return {"sample_size": store.size, "seed": store.seed}

    def pack(self, store: SubspaceSketch) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"table": store.table, "ones": store.ones, "edges": store.edges}
        return {"seed": store.seed, "weight": store.weight}, arrays

    def unpack(self, settings: dict[str, Any], arrays: dict[str, Array]) -> SubspaceSketch:
        values = settings["seed"], True, settings["weight"], arrays["edges"]
        return SubspaceSketch(arrays["table"], arrays["ones"], *values)

    def solve(self, digest: Digest, fit: Fit) -> Solution:
        """The minimum over the sketch's rows, with any penalty. Cost size d^2."""
        options, sketch = fit.options, digest.store
        _check_loss(options)
        if options.is_set("tol"):
            raise InputError("tol needs passes over the raw data, which a summary does not have")
        if options.is_set("sample_size") and options.sample_size != sketch.size:
            raise InputError(f"sample_size was fixed at {sketch.size:,} when the sketch was built")
        problem = make_problem(options, digest.survey)
        coordinates, penalty = problem.coordinates, problem.penalty
        raw = np.vstack([sketch.table[:, :-1].T, sketch.ones]) / np.sqrt(problem.weight)
        columns = coordinates.gradient(raw).reshape(raw.shape)
        target = sketch.table[:, -1] / np.sqrt(problem.weight)
        hessian = DenseCurvature(columns @ columns.T + np.diag(penalty.ridge_diagonal))
        point = problem.starting_point(fit.start)
        point = np.zeros(len(raw)) if point is None else point
        for _ in range(_REFINEMENTS):
            gradient = columns @ (point @ columns - target) + penalty.ridge_diagonal * point
            point = newton_target(hessian, gradient, point, penalty)
        # The sketch's own minimum flatters it by 1 - share, and the data's loss there is higher.
        share = min(np.count_nonzero(point) / sketch.size, 0.5)
        mean_loss = 0.5 * float(np.sum((point @ columns - target) ** 2)) / (1 - share) ** 2
        details = {"store": "subspace", "summary_bytes": sketch.table.nbytes, "rows": sketch.size}
        return Solution(
            problem, point, mean_loss + penalty.value(point), "approximate", None, details
        )


def _check_loss(options: FitOptions) -> None:
    if options.loss != "squared":
        raise InputError(f"a subspace sketch serves loss='squared' only, not {options.loss!r}")
