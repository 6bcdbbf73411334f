"""The state of a gradient sketch: heavy rows kept whole, and tables that sum all the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, row_weights
from lss_dask.errors import InputError
from lss_dask.matrix.forms import as_matrix
from lss_dask.sketch import finder, levels
from lss_dask.sketch.cells import Cells, cell_bytes
from lss_dask.sketch.coverage import Coverage
from lss_dask.sketch.gram import Gram, complete
from lss_dask.tags import tagged

BUDGET_BYTES = 2**30
_HEAVY_SHARE = 1 / 16  # of one bucket's sum of squared residuals, at the worst x for the row


@tagged("gradient-sketch-layout")
@dataclass(frozen=True)
class BucketLayout:
    """What sketches must share to be added. Only `searchable` ones have a heavy-row finder."""

    buckets: int
    seed: int
    searchable: bool
    max_bytes: int = BUDGET_BYTES

    def projected_bytes(self, n_rows: int, n_features: int) -> int:
        searched = self.searchable * finder.TABLES * min(finder.SLOTS, n_rows)
        return (levels.expected_cells(n_rows, self.buckets) + searched) * cell_bytes(n_features)

    def check_size(self, nbytes: int, n_features: int) -> None:
        if nbytes > self.max_bytes:
            raise InputError(
                f"a gradient sketch of {n_features:,} columns with buckets={self.buckets} would "
                f"take about {nbytes / 1e6:,.1f} MB, and the budget is {self.max_bytes / 1e6:,.1f} "
                "MB. Use row reservoirs, which are far smaller and are the one-pass solvers' "
                "default (the store, or the kind of sketch, 'reservoir')"
            )


@tagged("gradient-sketch-tables")
@dataclass(frozen=True, eq=False)
class GradientTables:
    """Heavy rows, whose leverage in [a, 1, b] is at least 1 / (16 buckets), and cells of the rest.

    Leverage only falls as rows are added, so every split of the data ends with the same heavy rows,
    at most 16 buckets (d + 2) of them, and with the same tables.
    """

    layout: BucketLayout
    samplers: Cells
    finder: Cells
    heavy: Block
    heavy_ids: Array
    gram: Gram
    coverage: Coverage

    @classmethod
    def of(cls, block: Block, first_row: int, layout: BucketLayout) -> GradientTables:
        """One block's tables. Cost n d (d + 50), and four times that if they are searchable."""
        block, n = complete(block), len(block)
        X = as_matrix(block.X).dense()
        rows = Block(X, block.target - block.offset, row_weights(block).astype(float), np.zeros(n))
        nothing = Cells.of(rows.take(slice(0)), np.arange(0), np.empty((0, 1), int), np.empty(0))
        gram, coverage = Gram.of(X, rows.target, row_weights(rows)), Coverage.span(first_row, n)
        ids = np.arange(first_row, first_row + n)
        return cls(layout, nothing, nothing, rows, ids, gram, coverage)._settled()

    def __sizeof__(self) -> int:
        return self.nbytes

    def __add__(self, other: GradientTables) -> GradientTables:
        self._check_alike(other)
        self._check_cells(other.samplers.keys)
        return GradientTables(
            self.layout,
            self.samplers + other.samplers,
            self.finder + other.finder,
            Block.stack([self.heavy, other.heavy]),
            np.append(self.heavy_ids, other.heavy_ids),
            self.gram + other.gram,
            self.coverage + other.coverage,
        )._settled()

    def __sub__(self, other: GradientTables) -> GradientTables:
        """Rows that would be heavy again stay in the tables, since they cannot be read back."""
        self._check_alike(other)
        mine = self._demoted(other.coverage.holds(self.heavy_ids) & ~self._shared_with(other))
        theirs = other._demoted(~other._shared_with(self))
        return replace(
            mine._keeping(~mine._shared_with(theirs)),
            samplers=mine.samplers - theirs.samplers,
            finder=mine.finder - theirs.finder,
            gram=self.gram - other.gram,
            coverage=self.coverage - other.coverage,
        )

    @property
    def n_features(self) -> int:
        return self.heavy.X.shape[1]

    @property
    def nbytes(self) -> int:
        return sum(
            part.nbytes for part in (self.samplers, self.finder, self.heavy, self.gram.moments)
        )

    def light_rows(self, query: Array | None, bucket: int | None = None) -> tuple[Block, Array]:
        """Weighted rows that stand for one bucket or all, and each one's bucket.

        At a `query` (x, intercept, -1) they favour large residuals; at None they are exact.
        """
        cells = self.samplers if bucket is None else levels.bucket_of(self.samplers, bucket)
        if query is None:
            return levels.recover_exact(cells)
        return levels.recover(cells, query, self.layout.seed, self.layout.buckets)

    def with_columns(self, positions: Array, n_features: int) -> GradientTables:
        self.layout.check_size(len(self.samplers.keys) * cell_bytes(n_features), n_features)
        return replace(
            self,
            samplers=self.samplers.with_columns(positions, n_features),
            finder=self.finder.with_columns(positions, n_features),
            heavy=replace(self.heavy, X=as_matrix(self.heavy.X).moved(positions, n_features)),
            gram=self.gram.with_columns(positions, n_features),
        )

    def folded(self, factor: int) -> GradientTables:
        """The tables that `factor` times fewer buckets would have given."""
        layout = replace(self.layout, buckets=self.layout.buckets // factor)
        samplers = levels.folded(self.samplers, factor)
        return replace(self, layout=layout, samplers=samplers)._settled()

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Plain values and arrays, for a file."""
        heavy = self.heavy
        arrays = {"heavy_X": heavy.X, "heavy_y": heavy.target, "heavy_weight": row_weights(heavy)}
        arrays |= {"heavy_ids": self.heavy_ids, "gram": self.gram.moments}
        for name in ("samplers", "finder", "coverage"):
            arrays |= {f"{name}_{key}": array for key, array in vars(getattr(self, name)).items()}
        return vars(self.layout), arrays

    @classmethod
    def unpack(cls, settings: dict[str, Any], arrays: dict[str, Array]) -> GradientTables:
        def named(prefix: str, *names: str) -> list[Array]:
            return [arrays[f"{prefix}_{name}"] for name in names]

        X, target, weight, ids = named("heavy", "X", "y", "weight", "ids")
        return cls(
            BucketLayout(**settings),
            Cells(*named("samplers", "keys", "counts", "sums")),
            Cells(*named("finder", "keys", "counts", "sums")),
            Block(X, target, weight, np.zeros(len(ids))),
            ids,
            Gram(arrays["gram"]),
            Coverage(*named("coverage", "edges", "changes")),
        )

    def _settled(self) -> GradientTables:
        """These tables after moving the rows that are no longer heavy into their buckets."""
        leverage = self.gram.leverage(self.heavy.X, self.heavy.target, row_weights(self.heavy))
        return self._demoted(leverage < _HEAVY_SHARE / self.layout.buckets)

    def _demoted(self, is_light: Array) -> GradientTables:
        """These tables with some heavy rows moved into their buckets."""
        if not is_light.any():
            return self._keeping(~is_light)
        layout, moving = self.layout, is_light & (row_weights(self.heavy) > 0)
        rows = self.heavy if moving.all() else self.heavy.take(np.flatnonzero(moving))
        ids, searched = self.heavy_ids[moving], self.finder
        keys, signs = levels.addresses(rows, ids, layout.seed, layout.buckets)
        self._check_cells(keys)
        samplers = Cells.of(rows, ids, keys[:, None], signs) + self.samplers
        if layout.searchable:
            searched = Cells.of(rows, ids, *finder.addresses(ids, layout.seed)) + searched
        return replace(self._keeping(~is_light), samplers=samplers, finder=searched)

    def _keeping(self, mask: Array) -> GradientTables:
        kept = np.flatnonzero(mask)
        kept = kept[np.argsort(self.heavy_ids[kept], kind="stable")]
        return replace(self, heavy=self.heavy.take(kept), heavy_ids=self.heavy_ids[kept])

    def _shared_with(self, other: GradientTables) -> Array:
        return np.isin(self.heavy_ids, other.heavy_ids)

    def _check_cells(self, keys: Array) -> None:
        """Refuse to add cells past the budget, as the projected size is only an estimate."""
        count = len(np.union1d(self.samplers.keys, keys))
        nbytes = count * cell_bytes(self.n_features) + self.finder.nbytes
        self.layout.check_size(nbytes, self.n_features)

    def _check_alike(self, other: GradientTables) -> None:
        pairs = {
            "columns": (self.n_features, other.n_features),
            "buckets": (self.layout.buckets, other.layout.buckets),
            "seed": (self.layout.seed, other.layout.seed),
        }
        for name, (mine, theirs) in pairs.items():
            if mine != theirs:
                raise InputError(f"the sketches differ in their {name}: {mine} and {theirs}")
