"""What the one-pass solvers draw from: heavy rows kept whole, and buckets of samplers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.matrix.forms import affine
from lss_dask.sampling.measure import row_derivatives
from lss_dask.sampling.reservoir import Reservoir
from lss_dask.sampling.sample import scale_for_size
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.problem import Problem

# (slopes, curvatures), each of shape (n, K), and the rows' lengths -> the norms to draw by
Norms = Callable[[Array, Array, Array], Array]

_MAX_BUCKETS = 8
_SPARE_SAMPLERS = 1.15  # buckets are chosen by mass, so some are chosen more than their share
_FEWEST_ROWS = 8  # of a reservoir's sampler


def gradient_norms(slope: Array, curvature: Array, lengths: Array) -> Array:
    return np.linalg.norm(slope, axis=1) * lengths


def hessian_norms(slope: Array, curvature: Array, lengths: Array) -> Array:
    return np.linalg.norm(curvature, axis=1) * lengths**2


def samplers_for(steps: int) -> int:
    """Enough for each step to find a fresh one."""
    return ceil(_SPARE_SAMPLERS * steps / _MAX_BUCKETS + 1) * _MAX_BUCKETS


def fresh_steps(n_samplers: int) -> int:
    """The inverse of `samplers_for`."""
    return int((n_samplers - _MAX_BUCKETS) / _SPARE_SAMPLERS)


class Store(ABC):
    """The light rows are split at random among `n_samplers` independent samplers.

    A sampler answers with weighted rows whose sums estimate those of its share. Asked at some
    `coefficients`, it may favour large residuals there; asked at None, it gives exact rows.
    """

    heavy: Block
    n_samplers: int

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def sampler(self, index: int, coefficients: Array | None) -> Block: ...

    @abstractmethod
    def light(self, coefficients: Array | None) -> tuple[Block, Array]:
        """Every sampler's answer, and for each row the sampler that gave it."""

    def estimate(self, point: Array) -> Rows:
        """The rows that best estimate the objective and its gradient near `point`."""
        return self.sample

    def blind_spots(self, curvature: Array) -> Array | float:
        """A Hessian for the directions that `sample` may lack, given its rows' curvatures."""
        return 0.0

    @cached_property
    def exact_rows(self) -> Block:
        """Weighted rows that stand for all the data, whatever the point."""
        return Block.stack([self.heavy, self.light(None)[0]])

    @cached_property
    def sample(self) -> Rows:
        return self.rows(self.exact_rows)

    def rows(self, block: Block) -> Rows:
        return Rows(block, self.problem.coordinates, self.problem.weight)


class ReservoirStore(Store):
    """A reservoir's light rows, dealt out to enough samplers for `steps` steps."""

    def __init__(
        self, problem: Problem, reservoir: Reservoir, steps: int, rng: np.random.Generator
    ) -> None:
        super().__init__(problem)
        rows, is_heavy = problem.encode(reservoir.weighted()), reservoir.probabilities == 1
        self.heavy = rows.take(np.flatnonzero(is_heavy))
        self._light = rows.take(rng.permutation(np.flatnonzero(~is_heavy)))
        self.n_samplers = max(min(samplers_for(steps), len(self._light) // _FEWEST_ROWS), 1)
        self._edges = np.linspace(0, len(self._light), self.n_samplers + 1).astype(int)

    def sampler(self, index: int, coefficients: Array | None) -> Block:
        return self._light.take(slice(*self._edges[index : index + 2]))

    def light(self, coefficients: Array | None) -> tuple[Block, Array]:
        return self._light, np.repeat(np.arange(self.n_samplers), np.diff(self._edges))


class Draws:
    """Batches of rows in proportion to `norms`, each from the heavy rows and a fresh sampler.

    A bucket is chosen by its estimated mass, and its next unused sampler answers. Masses may be
    stale: the weights use the probabilities that were really used, so sums stay unbiased.
    """

    def __init__(
        self, store: Store, norms: Norms, probes: Array, rng: np.random.Generator, exact: bool
    ) -> None:
        """|[a, 1] probes| is a row's length. With `exact`, samplers are not told the point."""
        self.store, self._norms, self._probes = store, norms, probes
        self._rng, self._exact = rng, exact
        self._heavy_lengths = self._lengths(store.heavy)
        self._light: tuple[Block, Array] | None = None
        n_buckets = min(_MAX_BUCKETS, ceil(store.n_samplers / 8))
        self._sizes = np.bincount(np.arange(store.n_samplers) % n_buckets)
        self._uses = np.zeros(n_buckets, int)
        self._chances = self._sizes / store.n_samplers
        self._queue: list[tuple[int, float]] = []
        self._has_light_rows = len(store.exact_rows) > len(store.heavy)

    def report(self) -> dict[str, Any]:
        reused = np.maximum(self._uses - self._sizes, 0).sum() if self._has_light_rows else 0
        return {
            "steps": int(self._uses.sum()),
            "heavy_rows": len(self.store.heavy),
            "buckets": len(self._sizes),
            "samplers": self.store.n_samplers,
            "reused_samplers": int(reused),
        }

    def estimate_masses(self, point: Array) -> None:
        coefficients = self.store.problem.coordinates.coefficients(point)
        rows, owners = self.store.light(None if self._exact else coefficients)
        if self._light is None or self._light[0] is not rows:
            self._light = rows, self._lengths(rows)
        scores = self._scores(rows, self._light[1], coefficients)
        masses = np.bincount(owners % len(self._sizes), scores, len(self._sizes))
        if 0 < masses.sum() < np.inf:  # a bucket without mass now may have some at the next point
            self._chances = 0.9 * masses / masses.sum() + 0.1 * self._sizes / self._sizes.sum()

    def batch(self, point: Array, size: int) -> Block:
        """About `size` rows, weighted so that their sums estimate those of all the data."""
        store, coefficients = self.store, self.store.problem.coordinates.coefficients(point)
        bucket, chance = self._next_bucket()
        turn = self._uses[bucket] % self._sizes[bucket]
        self._uses[bucket] += 1
        light = store.sampler(
            bucket + turn * len(self._sizes), None if self._exact else coefficients
        )
        light = _reweighted(light, self._sizes[bucket] / chance)
        scores = np.append(
            self._scores(store.heavy, self._heavy_lengths, coefficients),
            self._scores(light, self._lengths(light), coefficients),
        )
        chosen, chances = draw_in_proportion(scores, size, self._rng)
        split = np.searchsorted(chosen, len(store.heavy))
        parts = [store.heavy.take(chosen[:split]), light.take(chosen[split:] - len(store.heavy))]
        return _reweighted(Block.stack(parts), 1.0 / chances)

    def _next_bucket(self) -> tuple[int, float]:
        # Evenly spaced choices give each bucket its share of the steps, where independent ones
        # would use up some buckets' samplers by chance.
        if not self._queue:
            count = 4 * len(self._sizes)
            marks = (self._rng.random() + self._rng.permutation(count)) / count
            buckets = np.searchsorted(np.cumsum(self._chances)[:-1], marks, side="right")
            self._queue = [(int(bucket), float(self._chances[bucket])) for bucket in buckets]
        return self._queue.pop()

    def _lengths(self, rows: Block) -> Array:
        return np.linalg.norm(affine(rows.X, self._probes), axis=1)

    def _scores(self, rows: Block, lengths: Array, coefficients: Array) -> Array:
        if not len(rows):
            return np.empty(0)
        assert rows.y is not None and rows.weight is not None and rows.offset is not None
        problem, prediction = (
            self.store.problem,
            affine(rows.X, coefficients) + rows.offset[:, None],
        )
        _, slope, curvature = row_derivatives(
            problem.loss, prediction, rows.y.astype(float), problem.n_outputs, True
        )
        assert curvature is not None
        return rows.weight * self._norms(slope, curvature, lengths)


def draw_in_proportion(scores: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """About `size` sorted positions, and their probabilities min(1, c score), by even spacing."""
    candidates = np.flatnonzero((scores > 0) & np.isfinite(scores))
    if len(candidates) <= size:
        return candidates, np.ones(len(candidates))
    shares = scores[candidates] / scores[candidates].max()
    chances = np.minimum(scale_for_size(shares, np.ones(len(shares)), size) * shares, 1.0)
    marks = np.floor(np.cumsum(chances) + rng.random())
    chosen = np.flatnonzero(np.diff(marks, prepend=0.0) > 0)
    return candidates[chosen], chances[chosen]


def _reweighted(rows: Block, factor: Array | float) -> Block:
    assert rows.weight is not None
    return replace(rows, weight=rows.weight * factor)
