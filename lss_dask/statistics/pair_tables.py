"""One read's gradient and exact Hessian, as tables that add over blocks."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import scipy.sparse
from dask.utils import parse_bytes

from lss_dask.block import Array, Block, Features, Place
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.shards import Shards, Split
from lss_dask.matrix.absent import present
from lss_dask.matrix.pair_tables import level_sums, pair_table
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.sampling.survey import Survey, SurveyPass
from lss_dask.statistics.theta import SumTheta, ThetaSums, theta_of
from lss_dask.tags import tagged

INFINITE = 1e8  # under a link, an effect of at least this size stands for one without bound
_BUDGET = "256 MiB"
_SHARDS_IN_BUDGET = 2
_UNKNOWN_BLOCK_ROWS = 10**6


class _Additive:
    def __add__(self: Any, other: Any) -> Any:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return type(self)(*(None if a is None else a + b for a, b in pairs))

    def __sizeof__(self: Any) -> int:
        parts = (getattr(self, field.name) for field in fields(self))
        return sum(
            12 * part.nnz if scipy.sparse.issparse(part) else part.__sizeof__() for part in parts
        )


@tagged("eliminated-factor-tables")
@dataclass(frozen=True, eq=False)
class LeadTables(_Additive):
    """For a run of the lead's levels: `sums` of (h, h * numbers, g), and h by level of the rest.

    Here g and h are a row's weighted slope and curvature.
    """

    sums: Array
    pairs: Features


@tagged("pair-tables")
@dataclass(frozen=True, eq=False)
class Tables(_Additive):
    """The same for the rest, whose `pairs` are the upper triangle; and `dense`, for (1, numbers).

    `rows` and `weight` leave out the `aside` rows, of levels without a finite effect. `stops`, of
    shape (2, levels), count the rows that keep each effect from falling and from rising for ever.
    """

    sums: Array
    pairs: Features
    dense: Array
    loss: float
    n_read: int
    aside: int
    weight: float
    stops: Array | None
    survey: Survey | None
    theta: ThetaSums | None = None


@dataclass(frozen=True, eq=False)
class Tabulate:
    """Block function: the tables at `coefficients`, with the lead's cut at `edges`.

    Without coefficients they are those of a least-squares problem whose solution is a good start:
    for a log link, of the loss's parabolas near each row's own target.
    """

    layout: FactorLayout
    loss: Loss
    edges: tuple[int, ...]
    coefficients: Array | None = None
    labels: EncodeLabels | None = None
    survey: SurveyPass | None = None
    sets_aside: bool = False
    expected: bool = False  # take the curvature's mean under the model
    sums_theta: bool = False

    def __call__(self, block: Block, place: Place) -> Split:
        n_read, survey = len(block), self.survey(block, place) if self.survey else None
        block = present(block, place)[0]
        block = self.labels(block) if self.labels else block
        codes, numbers = self.layout.parts(block.X)
        aside = self._aside(codes)
        if aside is not None:
            block, numbers = block.take(~aside), np.asfortranarray(numbers[~aside])
            codes = [column[~aside] for column in codes]
        with np.errstate(all="ignore"):
            value, g, h = self._terms(block, codes, numbers)
            if block.weight is not None:
                value, g, h = value * block.weight, g * block.weight, h * block.weight
            sums, pairs, lead = self._tables(codes, numbers, g, h)
            dense = _dense_sums(numbers, g, h)
        counts = n_read, 0 if aside is None else int(aside.sum()), block.total_weight
        stops = self._stops(block, codes)
        theta = None
        if self.sums_theta and self.coefficients is not None:
            theta = SumTheta(theta_of(self.loss), self.coefficients[:, None])(block, place)
        tables = Tables(sums, pairs, dense, float(value.sum()), *counts, stops, survey, theta)
        return Split(tables, lead)

    def _aside(self, codes: list[Array]) -> Array | None:
        if not self.sets_aside or self.coefficients is None:
            return None
        gone = rows_aside(self.layout, self.coefficients, codes)
        return gone if gone.any() else None

    def _terms(self, block: Block, codes: list[Array], numbers: Array) -> tuple[Array, ...]:
        y, n, loss = block.y, len(block), self.loss
        assert y is not None
        if self.coefficients is None and loss.traits.classify:  # the classes are not known yet
            return np.zeros(n), -1.0 * y if y.dtype.kind in "fiub" else np.zeros(n), np.ones(n)
        y, layout = np.asarray(y, float), self.layout
        margins = np.zeros(n) if block.offset is None else block.offset.astype(float)
        if self.coefficients is not None:
            slopes = self.coefficients[layout.numbers]
            margins += numbers @ slopes + (self.coefficients[-1] + layout.centre @ slopes)
            for column, span in zip(codes, layout.features, strict=True):
                margins += np.append(self.coefficients[span], 0.0)[column]
        elif loss.link == "log" and n:
            near = np.log(y + 0.1 * (y.mean() or 1.0))
            value, g = loss.value_and_slope(near, y)
            h = _curvature(loss, near, y, expected=True)
            return value, g + h * (margins - near), h
        return *loss.value_and_slope(margins, y), _curvature(loss, margins, y, self.expected)

    def _tables(
        self, codes: list[Array], numbers: Array, g: Array, h: Array
    ) -> tuple[Array, Features, tuple[LeadTables, ...]]:
        layout, n_rest = self.layout, self.layout.n_rest
        sums = np.zeros((n_rest, numbers.shape[1] + 2))
        rest = np.empty((len(codes) - 1, len(h)), np.int32)
        for column, span, shifted in zip(codes[1:], layout.spans, rest, strict=True):
            level_sums(column, h, numbers, g, sums[span])
            np.add(column, span.start, out=shifted)
            if span.start and column.min(initial=0) < 0:
                shifted[column < 0] = -1
        bands = [scipy.sparse.csr_array((0, n_rest))]
        for index, span in enumerate(layout.spans):
            size, later = span.stop - span.start, rest[index + 1 :]
            band = scipy.sparse.csr_array((size, n_rest))
            if len(later):
                table = pair_table(
                    codes[index + 1], later - span.stop, h, (size, n_rest - span.stop)
                )
                parts = table.data, table.indices + span.stop, table.indptr
                band = scipy.sparse.csr_array(parts, shape=band.shape)
            bands.append(band)
        lead_sums = np.zeros((layout.n_lead, sums.shape[1]))
        level_sums(codes[0], h, numbers, g, lead_sums)
        pairs = pair_table(codes[0], rest, h, (layout.n_lead, n_rest))
        pieces = [LeadTables(lead_sums, pairs)]
        if len(self.edges) > 2:
            cuts = pairwise(self.edges)
            pieces = [LeadTables(lead_sums[a:b].copy(), pairs[a:b]) for a, b in cuts]
        return sums, scipy.sparse.vstack(bands, format="csr"), tuple(pieces)

    def _stops(self, block: Block, codes: list[Array]) -> Array | None:
        # Rows of target 0 stop no fall, so that under a log link one look finds all.
        is_due = self.loss.traits.classify != (self.coefficients is None)
        if not (self.sets_aside and is_due):
            return None
        assert block.y is not None
        sides = self.loss._free_sides(np.asarray(block.y, float), 1)
        sides = np.zeros(len(block)) if sides is None else sides[:, 0]
        stops = np.zeros((2, self.layout.width), np.float32)
        for total, stopping in zip(stops, (sides >= 0, sides <= 0), strict=True):
            for column, span in zip(codes, self.layout.features, strict=True):
                total[span] = np.bincount(column + 1, stopping, span.stop - span.start + 1)[1:]
        return stops


def rows_aside(layout: FactorLayout, coefficients: Array, codes: list[Array]) -> Array:
    """Whether each row has a level without a finite effect."""
    gone = np.zeros(len(codes[0]), bool)
    for column, span in zip(codes, layout.features, strict=True):
        if (is_infinite := np.abs(coefficients[span]) >= INFINITE).any():
            gone |= np.append(is_infinite, False)[column]
    return gone


def shard_edges(layout: FactorLayout, data: Dataset) -> tuple[int, ...]:
    """One run of the lead's levels if its tables surely fit the driver's budget, and else more."""
    n, lead = data.n_rows or _UNKNOWN_BLOCK_ROWS * len(data.places), layout.n_lead
    entries = sum(min(n, lead * size) for _, size in layout.columns[1:])
    nbytes = 12 * entries + 8 * lead * (len(layout.numbers) + 2)
    budget = parse_bytes(dask.config.get("lss_dask.table_bytes", _BUDGET))
    count = 1 if nbytes <= budget else min(-(-_SHARDS_IN_BUDGET * nbytes // budget), lead, 1024)
    return tuple(np.linspace(0, lead, count + 1).astype(int).tolist())


def tabulate(data: Dataset, function: Tabulate) -> tuple[Tables, Shards]:
    """One read."""
    if len(function.edges) > 2:
        return data.reduce_to_shards(function, len(function.edges) - 1)
    whole = data.reduce(function, large=True)
    return whole.common, Shards(whole.pieces)


def _curvature(loss: Loss, margins: Array, y: Array, expected: bool) -> Array:
    mean = loss._expected_curvature(margins) if expected else None
    return loss.curvature(margins, y) if mean is None else mean


def _dense_sums(numbers: Array, g: Array, h: Array) -> Array:
    """Symmetric, over (1, numbers, g / h), with 0 in the last corner."""
    sums = np.zeros((numbers.shape[1] + 2,) * 2)
    sums[1:-1, 1:-1] = numbers.T @ (numbers * h[:, None])
    sums[0, :-1] = sums[:-1, 0] = np.append(h.sum(), h @ numbers)
    sums[-1, :-1] = sums[:-1, -1] = np.append(g.sum(), g @ numbers)
    return sums
