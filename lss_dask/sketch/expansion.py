"""A sketch of the objective: the sum of the rows' quadratic approximations, and a few rows.

Near a margin z0, a row's loss is about f0 + g0 (z - z0) + h0 (z - z0)^2 / 2. Such quadratics add,
whatever point each was made at. The kept rows, weighted by 1 / p, estimate what the quadratics
miss. So the sum of both is unbiased at every point, and for any loss.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Block, row_weights
from lss_dask.errors import InputError
from lss_dask.sketch.gram import complete
from lss_dask.sketch.priority import threshold_for
from lss_dask.sketch.summed_quadratic import SummedQuadratic
from lss_dask.tags import tagged


@tagged("quadratic-approximation")
@dataclass(frozen=True, eq=False)
class QuadraticApproximation(SummedQuadratic):
    """For each of F folds, value + gradient.t + t.hessian t / 2, summed over its rows.

    t is the change of the coefficients from `anchor`, of shape (d + 1, K), with the intercept taken
    at `centre`. Those two serve only to limit rounding. With P = (d + 1) K, shapes are (F,), (F, P)
    and (F, P, P). `travel` sums hessian_jj t_j^2 over moves of the anchor, which measures the
    rounding that they caused. `width` is the loss's automatic delta or smoothing, if it has one.
    """

    value: Array
    gradient: Array
    hessian: Array
    centre: Array
    anchor: Array
    classes: tuple[Any, ...] = ()
    width: float = 0.0
    travel: float = 0.0
    SUMS = (*SummedQuadratic.SUMS, "travel")

    @property
    def nbytes(self) -> int:
        return self.hessian.nbytes

    def at(self, anchor: Array) -> QuadraticApproximation:
        change = anchor - self.anchor
        if not change.any():
            return self
        change[-1] += self.centre @ change[:-1]
        step = change.ravel()
        product = self.hessian @ step
        return replace(
            self,
            value=self.value + (self.gradient + 0.5 * product) @ step,
            gradient=self.gradient + product,
            anchor=anchor,
            travel=self.travel + float(np.einsum("fjj,j->", self.hessian, step * step)),
        )

    def centred(self, centre: Array) -> QuadraticApproximation:
        shift = np.append(self.centre - centre, 0.0)
        if not shift.any():
            return self
        folds, (side, K) = len(self.value), self.anchor.shape
        gradient = self.gradient.reshape(folds, side, K)
        hessian = self.hessian.reshape(folds, side, K, side, K)
        hessian = hessian + shift[:, None, None, None] * hessian[:, -1:]
        hessian += shift[:, None] * hessian[:, :, :, -1:]
        return replace(
            self,
            gradient=(gradient + shift[:, None] * gradient[:, -1:]).reshape(self.gradient.shape),
            hessian=hessian.reshape(self.hessian.shape),
            centre=centre,
        )

    def mapped(self, features: Any, anchor: Array) -> QuadraticApproximation:
        """This quadratic at a new `anchor`, for rows mapped by the sparse matrix `features`."""
        whole = scipy.sparse.block_diag([features, [[1.0]]], format="csr")
        old = self.at(whole.T @ anchor)
        each = scipy.sparse.kron(whole, scipy.sparse.eye_array(anchor.shape[1]), format="csr")
        return replace(
            old,
            gradient=(each @ old.gradient.T).T,
            hessian=np.array([each @ (each @ matrix).T for matrix in old.hessian]),
            centre=features @ old.centre,
            anchor=anchor,
        )


@tagged("kept-rows")
@dataclass(frozen=True, eq=False)
class Kept:
    """Rows that were each kept with probability min(1, rate), so that their keys are under 1.

    `terms`, of shape (m, 1 + 4 K), holds each row's weighted part of the quadratic: the value, the
    margins, the slopes, and D and C of the Hessian diag(D) - C C^T. It is None if there is none.
    Where the quadratic has the curvature of drawn rows only, `chances` are those of that draw. The
    kept rows are among the drawn ones. None stands for chances of 1. `thinning` is what a sketch's
    limit has multiplied each rate by so far, and None stands for 1 there too.
    """

    rows: Block
    rates: Array
    keys: Array
    folds: Array
    terms: Array | None = None
    chances: Array | None = None
    thinning: Array | None = None

    def take(self, chosen: Array) -> Kept:
        figures = self.rates[chosen], self.keys[chosen], self.folds[chosen]
        optional = (
            v if v is None else v[chosen] for v in (self.terms, self.chances, self.thinning)
        )
        return Kept(self.rows.take(chosen), *figures, *optional)

    def scaled(self, factor: float) -> Kept:
        """With each row's weight multiplied by `factor`."""
        terms = self.terms
        if terms is not None:
            parts = np.repeat([1.0, factor, factor, np.sqrt(factor)], terms.shape[1] // 4)
            terms = terms * np.append(factor, parts)
        rows = replace(self.rows, weight=factor * row_weights(self.rows))
        return replace(self, rows=rows, terms=terms)

    def under(self, threshold: Array | float) -> Kept:
        """The rows with keys under a threshold of at most 1, with their rates lowered to match."""
        scaled = replace(self, rates=self.rates * threshold, keys=self.keys / threshold)
        return scaled.take(np.flatnonzero(self.keys < threshold))


@tagged("expansion-sketch")
@dataclass(frozen=True, eq=False)
class ExpansionSketch:
    """A quadratic, at most `limit` kept rows in `pieces`, and each fold's total in `weights`.

    The sketch of a partition with id columns has a `SparseQuadratic`, and rows without terms.
    """

    quadratic: Any
    pieces: tuple[Kept, ...]
    weights: Array
    limit: int
    loss: str = ""

    def __len__(self) -> int:
        return sum(len(piece.rows) for piece in self.pieces)

    def __sizeof__(self) -> int:
        sums = 0 if self.quadratic is None else self.quadratic.nbytes
        return sums + sum(piece.rows.nbytes + 8 * 8 * len(piece.rows) for piece in self.pieces)

    def __add__(self, other: ExpansionSketch) -> ExpansionSketch:
        if self.loss != other.loss:
            raise InputError(
                f"one sketch is of the loss {self.loss}, and the other of {other.loss}"
            )
        first, second = self.quadratic, other.quadratic
        if first and second and first.classes != second.classes:  # one lacked a class
            if len(first.classes) < len(second.classes):
                return self.without_quadratic() + other
            return self + other.without_quadratic()
        return ExpansionSketch(
            first + second if first and second else first or second,
            self.pieces + other.pieces,
            self.weights + other.weights,
            max(self.limit, other.limit),
            self.loss,
        ).bounded()

    @property
    def has_tangents(self) -> bool:
        """Whether some blocks gave the curvature of their drawn rows only."""
        return any(piece.chances is not None for piece in self.pieces)

    def scaled(self, factor: float) -> ExpansionSketch:
        """The sketch of the same rows with their weights multiplied by `factor`."""
        sums = self.quadratic and self.quadratic.scaled(factor)
        pieces = tuple(piece.scaled(factor) for piece in self.pieces)
        return replace(self, quadratic=sums, pieces=pieces, weights=factor * self.weights)

    def with_rows(self, change: Callable[[Block], Block]) -> ExpansionSketch:
        return replace(self, pieces=tuple(replace(p, rows=change(p.rows)) for p in self.pieces))

    def without_quadratic(self) -> ExpansionSketch:
        """The kept rows alone, which are still an unbiased sample."""
        pieces = tuple(replace(piece, terms=None, chances=None) for piece in self.pieces)
        return replace(self, quadratic=None, pieces=pieces)

    def bounded(self) -> ExpansionSketch:
        """This sketch, thinned by priority sampling if it has more than `limit` rows.

        Rows are ranked by the keys that they were drawn with. Otherwise each thinning would come on
        top of the last, and the oldest part of a long sum would lose all its rows.
        """
        if len(self) <= self.limit:
            return self
        size = 3 * self.limit // 4  # with room to spare, since each thinning adds variance
        before = [_or_ones(piece, piece.thinning) for piece in self.pieces]
        keys = np.concatenate([piece.keys for piece in self.pieces]) * np.concatenate(before)
        threshold, pieces = threshold_for(keys, size), []
        for piece, old in zip(self.pieces, before, strict=True):
            new = np.minimum(old, threshold)
            pieces.append(replace(piece, thinning=new).under(new / old))
        return replace(self, pieces=(stacked(pieces),))

    def recoded(
        self, rows: Callable[[Block], Block], features: Any, anchor: Callable[[Array], Array]
    ) -> ExpansionSketch:
        """This sketch in a new encoding, given as maps of rows, features and coefficients."""
        sums = self.quadratic and self.quadratic.mapped(features, anchor(self.quadratic.anchor))
        return replace(self.with_rows(rows), quadratic=sums)


def stacked(pieces: Sequence[Kept], with_features: bool = True) -> Kept:
    """One piece, with weights and offsets even where some had none."""
    pieces = [piece for piece in pieces if len(piece.rows)] or pieces[:1]
    width = max((piece.terms.shape[1] for piece in pieces if piece.terms is not None), default=0)
    terms = [np.zeros((len(p.rows), width)) if p.terms is None else p.terms for p in pieces]
    rows = [p.rows if with_features else Block(np.empty((len(p.rows), 0))) for p in pieces]
    return Kept(
        Block.stack(list(map(complete, rows)) if with_features else rows),
        np.concatenate([piece.rates for piece in pieces]),
        np.concatenate([piece.keys for piece in pieces]),
        np.concatenate([piece.folds for piece in pieces]),
        np.concatenate(terms) if width else None,
        _joined(pieces, [piece.chances for piece in pieces]),
        _joined(pieces, [piece.thinning for piece in pieces]),
    )


def _joined(pieces: Sequence[Kept], factors: Sequence[Array | None]) -> Array | None:
    if all(own is None for own in factors):
        return None
    return np.concatenate(list(map(_or_ones, pieces, factors)))


def _or_ones(piece: Kept, factors: Array | None) -> Array:
    return np.ones(len(piece.rows)) if factors is None else factors
