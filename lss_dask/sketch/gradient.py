"""A linear sketch that draws gradients by their norms, at an x chosen after the pass."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.engine.inputs import as_dataset
from lss_dask.errors import InputError
from lss_dask.files.atomic import Location, StorageOptions
from lss_dask.files.zarr_groups import read_group, write_group
from lss_dask.matrix.validation import check_features, check_vectors
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import named_loss
from lss_dask.sketch import finder
from lss_dask.sketch.building import block_rows, whole_number
from lss_dask.sketch.cells import ID_BITS
from lss_dask.sketch.levels import MAX_BUCKETS
from lss_dask.sketch.tables import BUDGET_BYTES, BucketLayout, GradientTables

FORMAT, VERSION = "lss-dask-gradient-sketch", 1
LOSSES = ("squared", "absolute", "huber")
_FINEST_EPS = 0.2  # a smaller residual cannot be told from the noise of its cell


class GradientSketch:
    """A linear sketch of the rows [a_i, b_i], for queries about r_i = a_i.x - b_i at any later x.

    It follows Mahabadi, Woodruff and Zhou (2022). Rows of high leverage are kept whole. The
    others are summed into CountSketch tables of outer products, by bucket, class of norm and
    level of subsampling. Sketches of different rows add, and a part subtracts from a whole.

    With f the loss, row i's gradient is f'(r_i) a_i and its Hessian f''(r_i) a_i a_i^T. `loss`
    is "squared" (r^2 / 2), "absolute" or "huber" (of width `delta`). A query costs about one
    multiplication for each number in the sketch; further draws at the same x are cheap.
    """

    def __init__(self, tables: GradientTables) -> None:
        self._tables = tables
        self._recovered: dict[bytes | None, Block] = {}

    @classmethod
    def build(
        cls,
        X: Any,
        y: Any = None,
        buckets: int = 1,
        seed: int = 0,
        first_row: int = 0,
        max_bytes: int = BUDGET_BYTES,
    ) -> GradientSketch:
        """Sketch X of shape (n, d), a NumPy, SciPy, pandas, Zarr or Dask array or frame, and y.

        Rows are numbered from `first_row`; sketches to be added need different numbers and the
        same `buckets` and `seed`. Cost 4 n d (d + 50), in one read, after one more to count the
        rows if Dask does not know them. It refuses to grow past `max_bytes`.
        """
        layout = BucketLayout(
            whole_number("buckets", buckets, 1, MAX_BUCKETS),
            whole_number("seed", seed, 0, 2**64 - 1),
            True,
            whole_number("max_bytes", max_bytes, 1, 2**62),
        )
        with as_dataset(X, y) as data:
            counts = block_rows(data)
            n, d = sum(counts), data.n_features
            first_row = whole_number("first_row", first_row, 0, 2**ID_BITS - n)
            layout.check_size(layout.projected_bytes(n, d), d)
            starts = np.cumsum([first_row, *counts])
            return cls(data.reduce(partial(_tables_of, layout, starts), large=True))

    @staticmethod
    def projected_bytes(n_rows: int, n_features: int, buckets: int = 1) -> int:
        """8 (d + 2) (d + 50) for each of about 96 buckets log2(n / (34 buckets)) + 768 cells."""
        return BucketLayout(buckets, 0, True).projected_bytes(n_rows, n_features)

    @property
    def n_rows(self) -> int:
        return self._tables.coverage.n_rows

    @property
    def n_features(self) -> int:
        return self._tables.n_features

    @property
    def nbytes(self) -> int:
        return self._tables.nbytes

    def __repr__(self) -> str:
        layout = self._tables.layout
        return (
            f"GradientSketch({self.n_rows:,} rows, {self.n_features} columns, "
            f"buckets={layout.buckets}, seed={layout.seed}, {self.nbytes / 1e6:.1f} MB)"
        )

    def __add__(self, other: GradientSketch) -> GradientSketch:
        if not isinstance(other, GradientSketch):
            return NotImplemented
        total = self._tables + other._tables
        if (row := total.coverage.first_miscounted()) is not None:
            raise InputError(f"both sketches hold row {row}: build each with its own first_row")
        return GradientSketch(total)

    def __radd__(self, other: Any) -> GradientSketch:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: GradientSketch) -> GradientSketch:
        if not isinstance(other, GradientSketch):
            return NotImplemented
        rest = self._tables - other._tables
        if (row := rest.coverage.first_miscounted()) is not None:
            raise InputError(f"row {row} is not in the sketch, so it cannot be subtracted")
        return GradientSketch(rest)

    def gradient_mass(self, x: Any, loss: str = "squared", delta: float = 1.0) -> float:
        """An estimate of sum_i |f'(r_i) a_i|."""
        rows, slope = self._slopes(x, loss, delta)
        return float(np.abs(slope) @ np.linalg.norm(rows.X, axis=1))

    def draw(self, x: Any, loss: str = "squared", rng: Any = None, delta: float = 1.0) -> Array:
        """A one-row estimate of the mean gradient at x, of shape (d,).

        The row is drawn in proportion to its gradient's norm and divided by n times that
        probability. Draws from one sketch share its noise; those of other seeds are independent.
        """
        rows, slope = self._slopes(x, loss, delta)
        row, factor = self._choose(rows, slope, 1, rng)
        return factor * row

    def draw_hessian(
        self, x: Any, loss: str = "squared", rng: Any = None, delta: float = 1.0
    ) -> Array:
        """A one-row estimate of the mean Hessian, (d, d), drawn by its Frobenius norm."""
        query, rows = self._query(x), self._rows(None)
        curvature = _loss(loss, delta).curvature(rows.X @ query[:-2], rows.target)
        row, factor = self._choose(rows, rows.weight * curvature, 2, rng)
        return factor * np.outer(row, row)

    def heavy_rows(self, x: Any, eps: float = _FINEST_EPS) -> Array:
        """The numbers of the rows that dominate the residuals at x, the largest first.

        Those are the rows with |r_i| above about `eps` (at least 0.2) times the 2-norm of the
        residuals without their 1 / eps^2 largest.
        """
        return self._heavy(x, eps)[0]

    def heavy_gradients(self, x: Any, eps: float = _FINEST_EPS) -> Array:
        """Unbiased estimates of r_i a_i for `heavy_rows`, in their order; shape (k, d)."""
        return self._heavy(x, eps)[1]

    def save(self, path: Location, storage_options: StorageOptions = None) -> None:
        """Write a Zarr group atomically, to a path or fsspec URL."""
        layout, arrays = self._tables.pack()
        header = {"format": FORMAT, "version": VERSION, "layout": layout}
        write_group(path, header, arrays, storage_options)

    @classmethod
    def load(cls, path: Location, storage_options: StorageOptions = None) -> GradientSketch:
        """The sketch that `save` wrote."""
        header, arrays = read_group(path, FORMAT, VERSION, storage_options)
        try:
            return cls(GradientTables.unpack(header["layout"], arrays))
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from error

    def _query(self, x: Any) -> Array:
        point = np.asarray(x, dtype=float)
        if point.shape != (self.n_features,) or not np.isfinite(point).all():
            raise InputError(f"x must be {self.n_features} finite numbers, not shape {point.shape}")
        return np.append(point, [0.0, -1.0])

    def _rows(self, query: Array | None) -> Block:
        key = None if query is None else query.tobytes()
        rows = self._recovered.get(key)
        if rows is None:
            rows = Block.stack([self._tables.heavy, self._tables.light_rows(query)[0]])
            self._recovered = {key: rows}
        return rows

    def _slopes(self, x: Any, loss: str, delta: float) -> tuple[Block, Array]:
        query = self._query(x)
        rows = self._rows(query)
        return rows, rows.weight * _loss(loss, delta).slope(rows.X @ query[:-2], rows.target)

    def _choose(self, rows: Block, factors: Array, power: int, rng: Any) -> tuple[Array, float]:
        """A row by |factor| |a|^power, and its factor over n times its probability."""
        masses = np.abs(factors) * np.linalg.norm(rows.X, axis=1) ** power
        if not masses.any():
            return np.zeros(self.n_features), 0.0
        chances = masses / masses.sum()
        chosen = np.random.default_rng(rng).choice(len(rows), p=chances)
        return rows.X[chosen], factors[chosen] / (self.n_rows * chances[chosen])

    def _heavy(self, x: Any, eps: float) -> tuple[Array, Array]:
        if not eps >= _FINEST_EPS:
            raise InputError(f"eps must be at least {_FINEST_EPS}, not {eps!r}")
        tables, query = self._tables, self._query(x)

        def is_light(ids: Array) -> Array:
            return tables.coverage.holds(ids) & ~np.isin(ids, tables.heavy_ids)

        ids, residuals, gradients, energies = finder.search(
            tables.finder, query, tables.layout.seed, is_light
        )
        exact = tables.heavy.X @ query[:-2] - tables.heavy.y
        ids, sizes = np.append(tables.heavy_ids, ids), np.abs(np.append(exact, residuals))
        gradients = np.vstack([exact[:, None] * tables.heavy.X, gradients])
        tail = np.sort(np.append(energies, exact**2))[::-1][round(eps**-2) :].sum()
        rounding = 1e-13 * np.abs(query) @ np.sqrt(np.abs(tables.gram.diagonal))
        order = np.argsort(-sizes, kind="stable")
        order = order[sizes[order] > max(eps * np.sqrt(tail), rounding)]
        return ids[order], gradients[order]


def _tables_of(layout: BucketLayout, starts: Array, block: Block, place: Place) -> GradientTables:
    """One block's tables. `starts` holds each block's first row number."""
    check_vectors(block, place)
    values = block.X.data if block.is_sparse else block.X
    if values.size and not np.abs([values.min(), values.max()], dtype=float).max() < 1e140:
        check_features(block, place)
        raise InputError("X has values too large to square: rescale it")
    block = replace(block, y=np.zeros(len(block))) if block.y is None else block
    return GradientTables.of(block, int(starts[place.index]), layout)


def _loss(loss: Any, delta: float) -> Loss:
    if isinstance(loss, Loss) and loss.traits.of_residual:
        return loss
    if loss not in LOSSES:
        raise InputError(f"loss must be one of {', '.join(LOSSES)}, not {loss!r}")
    if not 0 < delta < np.inf:
        raise InputError(f"delta must be a number above 0, not {delta!r}")
    return named_loss(loss, delta=delta)
