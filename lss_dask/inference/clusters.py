"""Each row's influence on the coefficients, summed by cluster. Such sums add over blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block
from lss_dask.data.columns.combined import JOIN
from lss_dask.data.names import Names
from lss_dask.data.schema import ROLES, Input, Schema
from lss_dask.errors import InputError
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.solvers.options import column_names
from lss_dask.tags import tagged

CORRECTIONS = ("gk", "g", "none")


@dataclass(frozen=True)
class Clustering:
    """Rows are read with `schema`: the model's, and then the cluster columns that it lacks.

    `inputs` are the clusters' positions among its inputs, of which the model has `n_own`.
    """

    names: tuple[str, ...]
    schema: Schema
    inputs: tuple[int, ...]
    n_own: int
    correction: str = "gk"

    @staticmethod
    def of(schema: Schema, cluster: object, correction: str = "gk") -> Clustering:
        names = check_clusters(cluster, correction.removeprefix("fewest_"))
        inputs, places = list(schema.inputs), []
        if schema.is_array:
            raise InputError("cluster names columns, so the fit must be to a frame or a table")
        own = [column.name for column in inputs]
        for name in names:
            found = Names(own, "the model").find(name)
            if found and inputs[own.index(found)].kind == "category":
                inputs[own.index(found)].check_single("a cluster")
                places.append(own.index(found))
                continue
            is_whole = JOIN not in name or name in schema.layout
            parts = (name,) if is_whole else tuple(part.strip() for part in name.split(JOIN))
            is_taken = found or name in (getattr(schema, role) for role in ROLES)
            column = Input.category(f"{name} (cluster)" if is_taken else name, [])
            places.append(len(inputs))
            inputs.append(replace(column, parts=parts) if is_taken or not is_whole else column)
        wider = replace(schema, inputs=tuple(inputs)) if len(inputs) > len(own) else schema
        return Clustering(names, wider, tuple(places), len(own), correction)

    @property
    def needs_levels(self) -> bool:
        """Whether opening must find the levels of a column that the model lacks."""
        return len(self.schema.inputs) > self.n_own

    def reader(self, opened: Schema) -> ClusterReader:
        """The reader of the clusters in blocks whose schema is `opened`."""
        for before, after in zip(self.schema.inputs[: self.n_own], opened.inputs, strict=False):
            if before.width != after.width:
                raise InputError(f"{before.name!r} has new levels: these are not the fit's rows")
        starts = [*(own.start for _, own in opened.spans), opened.n_features]
        columns = tuple((starts[place], opened.inputs[place].width) for place in self.inputs)
        return ClusterReader(columns, self.names, self.correction)


@dataclass(frozen=True)
class ClusterReader:
    """`columns` are the clusters' (first feature, levels)."""

    columns: tuple[tuple[int, int], ...]
    names: tuple[str, ...]
    correction: str

    def codes(self, block: Block) -> list[Array]:
        """For each cluster column, each row's cluster number. A baseline level has the number 0."""
        if block.is_sparse:
            spans = ((block.X[:, start : start + size], size) for start, size in self.columns)
            return [(part @ np.arange(1.0, size + 1)).astype(np.int64) for part, size in spans]
        if not isinstance(block.X, MixedMatrix):
            raise InputError("clusters are read from a table's columns, and not from a store")
        found = {(column.start, column.size): column.codes for column in block.X.categories}
        return [found[column].astype(np.int64) + 1 for column in self.columns]


@tagged("cluster-gram")
@dataclass(frozen=True, eq=False)
class ClusterGram(Additive):
    """A `count` of clusters, and the Gram `matrix` of their sums. Disjoint sets of clusters add."""

    count: int
    matrix: Array


def clustered_covariance(
    reader: ClusterReader, totals: Sequence[ClusterGram], weight: float, n_parameters: float
) -> tuple[Array, dict[str, object]]:
    """The covariance, and how it was made. Two-way clustering gives V1 + V2 - V12.

    With G clusters, N = `weight` and K parameters, a term is multiplied by g = G / (G - 1), and
    the whole by k = (N - 1) / (N - K). A correction that starts with "fewest_" gives all terms the
    least G.
    """
    counts = [total.count for total in totals]
    for name, count in zip(reader.names, counts, strict=False):
        if count < 2:
            raise InputError(f"clustered errors need two clusters or more, and {name!r} has one")
    variance, factors = np.zeros_like(totals[0].matrix), reader.correction.removeprefix("fewest_")
    for sign, count, total in zip((1, 1, -1), counts, totals, strict=False):
        count = count if factors == reader.correction else min(counts)
        g = count / (count - 1) if factors != "none" else 1.0
        variance += sign * g * total.matrix
    if factors == "gk":
        variance *= (weight - 1) / (weight - n_parameters) if weight > n_parameters else np.nan
    facts = {
        "clusters": dict(zip(reader.names, counts, strict=False)),
        "correction": reader.correction,
        "N": weight,
        "K": n_parameters,
    }
    return variance, facts


def check_clusters(cluster: object, correction: str) -> tuple[str, ...]:
    names = column_names("cluster", cluster)
    if not 1 <= len(names) <= 2:
        raise InputError(f"cluster takes one column or two, not {len(names)}")
    if correction not in CORRECTIONS:
        raise InputError(f"the correction must be {', '.join(CORRECTIONS)}, not {correction!r}")
    return names
