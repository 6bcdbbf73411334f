"""A gradient sketch as the store of the one-pass solvers. Each of its buckets is one sampler."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, log2

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.errors import InputError, option
from lss_dask.sketch.cells import ID_BITS
from lss_dask.sketch.levels import MAX_BUCKETS
from lss_dask.sketch.tables import BucketLayout, GradientTables
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import Shape
from lss_dask.solvers.problem import Problem
from lss_dask.solvers.published.one_pass.buckets import Store, samplers_for
from lss_dask.solvers.refusals import LINEAR_STORE

_USUAL_BYTES, _USUAL_ROWS = 2**28, 10**7
_MOST_BUCKETS = 128
_COLUMNS_PER_BUCKET = 4  # a bucket gives back about 100 rows, and a column needs 25


@dataclass(frozen=True)
class KeepTables:
    """Makes a block's gradient sketch."""

    layout: BucketLayout

    def __call__(self, block: Block, place: Place, identity: int) -> GradientTables:
        return GradientTables.of(block, identity % (2**ID_BITS - len(block)), self.layout)


def linear_sketcher(options: FitOptions, shape: Shape, like: GradientTables | None) -> KeepTables:
    """Projects the sketch's size, and refuses before any row is read."""
    check_linear(options)
    d = shape.n_features
    if like is not None:
        layout = like.layout
    elif isinstance(options.steps, str):
        layout = BucketLayout(_usual_buckets(d), options.seed, False)
    else:
        layout = BucketLayout(min(samplers_for(options.steps), MAX_BUCKETS), options.seed, False)
    layout.check_size(layout.projected_bytes(shape.n_rows or _USUAL_ROWS, d), d)
    return KeepTables(layout)


def check_linear(options: FitOptions) -> None:
    LINEAR_STORE.check(option("store", "linear"), options)
    if options.is_set("sample_size"):
        raise InputError(
            f"{option('store', 'linear')} keeps no sample, so {option('sample_size')} does not "
            f"apply: use {option('steps')}"
        )


class LinearStore(Store):
    def __init__(self, problem: Problem, tables: GradientTables) -> None:
        super().__init__(problem)
        self.heavy, self.n_samplers, self._tables = tables.heavy, tables.layout.buckets, tables

    def sampler(self, index: int, coefficients: Array | None) -> Block:
        return self._tables.light_rows(_query(coefficients), index)[0]

    def light(self, coefficients: Array | None) -> tuple[Block, Array]:
        return self._tables.light_rows(_query(coefficients))

    def estimate(self, point: Array) -> Rows:
        light = self.light(self.problem.coordinates.coefficients(point))[0]
        return self.rows(Block.stack([self.heavy, light]))

    def blind_spots(self, curvature: Array) -> Array:
        """A tenth of the exact Gram matrix, since the rows read back may miss a rare column."""
        problem, weight = self.problem, self.sample.weight
        gram = problem.coordinates.hessian(self._tables.gram.moments[:-1, :-1]) / problem.weight
        values, vectors = np.linalg.eigh(gram)  # centring by algebra may leave it indefinite
        scale = 0.1 * float(weight @ curvature[:, 0]) / weight.sum()
        return scale * (vectors * np.maximum(values, 0.0)) @ vectors.T


def _usual_buckets(n_features: int) -> int:
    """A power of 2 that depends on the columns alone, so that days built apart will add."""
    affordable = _USUAL_BYTES / BucketLayout(1, 0, False).projected_bytes(
        _USUAL_ROWS // 32, n_features
    )
    needed = max(n_features / _COLUMNS_PER_BUCKET, 8)
    return 2 ** max(ceil(log2(needed)), int(log2(np.clip(affordable, 1, _MOST_BUCKETS))))


def _query(coefficients: Array | None) -> Array | None:
    return None if coefficients is None else np.append(coefficients[:, 0], -1.0)
