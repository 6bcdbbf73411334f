"""The groups of features that share a variance, when penalties are estimated from the data."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from math import prod

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.data.features import Factor, Input, penalties_of, split_index
from lss_dask.data.schema import Schema

_MOST_CURVES = 20  # of a smooth by a category: with more levels, all share one variance


@dataclass(frozen=True, eq=False)
class VarianceTerm:
    """k independent draws of q effects from one normal distribution with mean 0.

    `features` has shape (q, k), and there is a name for each effect. The draws are the levels of a
    `group`, or else the curves of a smooth. Each curve's variance is divided by its entry in
    `weights`, and the smooth's `lines` are not penalised.
    """

    names: tuple[str, ...]
    features: Array
    group: Input | None = None
    weights: Array | float = 1.0
    lines: Array = field(default_factory=lambda: np.zeros(0, int))

    @property
    def label(self) -> str:
        return " and ".join(self.names)


def variance_terms(schema: Schema, absorbed: Collection[str] = ()) -> list[VarianceTerm]:
    """A formula's smooth and random terms; or without a formula, the categories not absorbed."""
    if schema.formula is None:
        return [
            VarianceTerm((column.name,), np.r_[own][None], column)
            for column, own in schema.spans
            if column.is_text and column.width and column.name not in absorbed
        ]
    terms: list[VarianceTerm] = []
    for block, run in groupby(schema.spans, lambda pair: pair[0].random):
        if block is None:
            terms += [term for column, own in run for term in _smooths(column, own.start)]
            continue
        effects = [effect for column, own in run for effect in _effects(column, own.start)]
        for together in [effects] if block and effects else [[effect] for effect in effects]:
            names, features, groups = zip(*together, strict=True)
            terms.append(VarianceTerm(names, np.array(features), groups[0]))
    return terms


def has_correlated_effects(schema: Schema) -> bool:
    is_random = any(column.random for column in schema.inputs)
    return is_random and any(len(term.names) > 1 for term in variance_terms(schema))


def precision(
    terms: Sequence[VarianceTerm], covariances: Sequence[Array], size: int
) -> tuple[Array, Features | None]:
    """The inverse covariance of all `size` coefficients: its diagonal, and the rest if any."""
    diagonal, rest = np.zeros(size), None
    for term, covariance in zip(terms, covariances, strict=True):
        inverse = np.linalg.inv(covariance)
        diagonal[term.features] = np.diagonal(inverse)[:, None] * term.weights
        for i, j in zip(*np.triu_indices(len(inverse), 1), strict=True):
            values = np.full(term.features.shape[1], inverse[i, j])
            part = scipy.sparse.csr_array((values, tuple(term.features[[i, j]])), (size, size))
            rest = part + part.T if rest is None else rest + part + part.T
    return diagonal, rest


def unit_precision(terms: Sequence[VarianceTerm], size: int) -> Array:
    """The diagonal of `precision` where all variances are 1 and no effects are correlated."""
    diagonal = np.zeros(size)
    for term in terms:
        diagonal[term.features] = term.weights
    return diagonal


def _effects(column: Input, start: int) -> Iterator[tuple[str, Array, Input]]:
    """The name, the features and the group of each effect in a random input."""
    group, *factors = column.factors or ()
    for index in range(prod(factor.width for factor in factors)):
        effect = ":".join(map(Factor.label, factors, split_index(factors, index)))
        features = start + index * group.width + np.arange(group.width)
        yield f"{effect} | {group.name}" if effect else group.name, features, group.variable


def _smooths(column: Input, start: int) -> Iterator[VarianceTerm]:
    """One term for a smooth, or one for each level of the categories that it is crossed with."""
    factors = column.factors or ()
    if not any(factor.basis and factor.basis.penalties for factor in factors):
        return
    weights, indices = penalties_of(factors), split_index(factors, np.arange(column.width))
    by = [(f, own) for f, own in zip(factors, indices, strict=True) if f.is_category]
    by *= prod(factor.width for factor, _ in by) <= _MOST_CURVES
    for levels in np.ndindex(*(factor.width for factor, _ in by)):
        is_own, labels = np.ones(column.width, bool), {}
        for (factor, own), level in zip(by, levels, strict=True):
            is_own &= own == level
            labels[factor.name] = factor.label(level)
        name = ":".join(labels.get(factor.name, factor.name) for factor in factors)
        curves, lines = (np.flatnonzero(is_own & mask) for mask in (weights > 0, weights == 0))
        if len(curves):
            yield VarianceTerm((name,), start + curves[None], None, weights[curves], start + lines)
