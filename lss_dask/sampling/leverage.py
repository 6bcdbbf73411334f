"""The workers' share of leverage scores: products and factors of one block of a tall matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lss_dask.block import Array, Block, Place, row_slices, row_weights
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.design import Design
from lss_dask.matrix.forms import affine, affine_transpose, as_matrix
from lss_dask.matrix.gram import with_target
from lss_dask.sketch.subspace import SubspaceSketch, sketch_block
from lss_dask.tags import tagged

_DENSE_TILE_VALUES = 2**18
_SPARSE_TILE_VALUES = 2**22  # each tile's transposed product allocates d x k values


@dataclass(frozen=True, eq=False)
class TallMatrix:
    """The matrix C, with rows c_i = sqrt(weight_i) [a_i, 1, y_i] and p = d + 2 columns.

    `view` gives the weights and the last column of a block. Without it, the weights are the block's
    and that column is 0. [a_i, 1] is in `coordinates`, but the workers use the "raw" columns as
    they are stored, and the driver converts.
    """

    coordinates: Coordinates
    view: Callable[[Block], Block] | None = None

    @property
    def side(self) -> int:
        return len(self.coordinates.active) + 1

    @property
    def active(self) -> Array:
        return np.append(self.coordinates.active, self.view is not None)

    def rows(self, block: Block) -> Block:
        return self.view(block) if self.view else Block(block.X, weight=block.weight)

    def to_raw(self, vectors: Array) -> Array:
        """Converts V, of shape (p, k), so that the raw rows times the result give C V."""
        vectors = vectors * self.active[:, None]
        return np.vstack([self.coordinates.coefficients(vectors[:-1]), vectors[-1]])

    def from_raw(self, sums: Array) -> Array:
        """C^T U, of shape (p, k), from the same product with the raw rows."""
        return np.vstack(
            [self.coordinates.gradient(sums[:-1]).reshape(self.side - 1, -1), sums[-1]]
        )


@tagged("triangular-factor")
@dataclass(frozen=True, eq=False)
class Triangle:
    """The factor R of a QR factorisation. Two of them merge by factorising their stack."""

    upper: Array

    def __add__(self, other: Triangle) -> Triangle:
        return Triangle(_with_rows(self.upper, other.upper))


@dataclass(frozen=True, eq=False)
class TrianglePass:
    """Block function: the factor R of the raw columns. Cost 2 n p^2."""

    matrix: TallMatrix

    def __call__(self, block: Block, place: Place) -> Triangle:
        return triangle_of(self.matrix.rows(block))


@dataclass(frozen=True, eq=False)
class GramPass:
    """Block function: C^T C. Cost n p^2, or for sparse rows the squares of their lengths."""

    matrix: TallMatrix

    def __call__(self, block: Block, place: Place) -> Array:
        rows = self.matrix.rows(block)
        design, weight = Design(rows.X, self.matrix.coordinates), row_weights(rows)
        if rows.y is None:
            return np.pad(design.gram(weight), (0, 1))
        weighted = weight * rows.y
        cross = design.gradient(weighted[:, None])
        return with_target(design.gram(weight), cross, weighted @ rows.y)


@dataclass(frozen=True, eq=False)
class SketchedPass:
    """The raw columns' sparse sign embedding, of shape (size, p)."""

    matrix: TallMatrix
    size: int
    seed: int

    def __call__(self, block: Block, place: Place) -> Array:
        first = int(place.row_ids(1)[0])
        return raw_table(sketch_block(self.matrix.rows(block), first, self.size, self.seed))


@dataclass(frozen=True, eq=False)
class DiagonalPass:
    """Block function: the weighted sums of the raw columns and their squares, of shape (2, p)."""

    matrix: TallMatrix

    def __call__(self, block: Block, place: Place) -> Array:
        total = np.zeros((2, self.matrix.side))
        for tile in tiles(self.matrix.rows(block), 1):
            weight = row_weights(tile)[:, None]
            squares = Block(
                as_matrix(tile.X).squared().stored, None if tile.y is None else tile.y**2
            )
            total += np.hstack([_transposed(tile, weight), _transposed(squares, weight)]).T
        return total


@dataclass(frozen=True, eq=False)
class NoisePass:
    """Raw C^T G for a Gaussian G of shape (n, width), which is never stored."""

    matrix: TallMatrix
    width: int
    seeds: tuple[int, ...]

    def __call__(self, block: Block, place: Place) -> Array:
        rng, total = place.rng(*self.seeds), np.zeros((self.matrix.side, self.width))
        for tile in tiles(self.matrix.rows(block), self.width):
            noise = rng.standard_normal((len(tile), self.width))
            if tile.weight is not None:
                noise *= np.sqrt(tile.weight)[:, None]
            total += _transposed(tile, noise)
        return total


@dataclass(frozen=True, eq=False)
class ProductPass:
    """Raw C^T C V, for raw `vectors` of shape (p, k). Cost 4 k for each non-zero."""

    matrix: TallMatrix
    vectors: Array

    def __call__(self, block: Block, place: Place) -> Array:
        total = np.zeros(self.vectors.shape)
        for tile in tiles(self.matrix.rows(block), self.vectors.shape[1]):
            product = _times(tile, self.vectors)
            if tile.weight is not None:
                product *= tile.weight[:, None]
            total += _transposed(tile, product)
        return total


@dataclass(frozen=True, eq=False)
class LeveragePass:
    """Each row's min(1, |c_i Z|^2), for raw `probes` Z."""

    matrix: TallMatrix
    probes: Array

    def __call__(self, block: Block, place: Place) -> Array:
        rows = self.matrix.rows(block)
        scores = squared_lengths(rows, self.probes)
        return np.minimum(scores * row_weights(rows), 1.0)


def squared_lengths(rows: Block, vectors: Array) -> Array:
    """|[a_i, 1, y_i] vectors|^2, without the weights."""
    products = (_times(tile, vectors) for tile in tiles(rows, vectors.shape[1]))
    return np.concatenate([np.empty(0), *(np.einsum("ik,ik->i", p, p) for p in products)])


def raw_table(sketch: SubspaceSketch) -> Array:
    """The sketch of [X, 1, y]."""
    last = sketch.table[:, -1] if sketch.has_target else np.zeros(sketch.size)
    return np.column_stack([sketch.table[:, : sketch.n_features], sketch.ones, last])


def triangle_of(rows: Block) -> Triangle:
    """The factor R of sqrt(weight) [X, 1, y]."""
    side = rows.X.shape[1] + 2
    upper, size = np.zeros((side, side), order="F"), max(_DENSE_TILE_VALUES // (4 * side), 512)
    for tile in map(rows.take, row_slices(len(rows), size)):
        dense = np.empty((len(tile), side), order="F")
        dense[:, :-2] = as_matrix(tile.X).dense()
        dense[:, -2], dense[:, -1] = 1.0, 0.0 if tile.y is None else tile.y
        if tile.weight is not None:
            dense *= np.sqrt(tile.weight)[:, None]
        upper = _with_rows(upper, dense)
    return Triangle(upper)


def tiles(block: Block, width: int) -> Iterator[Block]:
    """Runs of rows in float64, whose product with `width` vectors is small."""
    if not block.is_dense:
        size = max(_SPARSE_TILE_VALUES // max(width, 1), 1)
    else:
        size = max(_DENSE_TILE_VALUES // (block.X.shape[1] + width), 512)
    for rows in row_slices(len(block), size):
        tile = block if size >= len(block) else block.take(rows)
        yield Block(tile.X.astype(float, copy=False), *tile.vectors)


def _times(tile: Block, vectors: Array) -> Array:
    product = affine(tile.X, vectors[:-1])
    if tile.y is not None:
        product += tile.y[:, None] * vectors[-1]
    return product


def _transposed(tile: Block, values: Array) -> Array:
    last = np.zeros(values.shape[1]) if tile.y is None else tile.y @ values
    return np.vstack([affine_transpose(tile.X, values), last])


def _with_rows(upper: Array, rows: Array) -> Array:
    return lapack.dtpqrt(0, min(16, len(upper)), upper, rows)[0]
