"""The model at which a read replaces the rows' losses by tangents or quadratics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from lss_dask.block import Array
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.tags import tagged


@tagged("expansion-point")
@dataclass(frozen=True, eq=False)
class ExpansionPoint:
    """The model at which losses are expanded, in the user's units.

    |[a, 1] probes|^2 estimates a margin's variance. `classes` are the labels that `labels` numbers.
    """

    loss: Loss
    coefficients: Array
    probes: Array
    labels: EncodeLabels | None = None
    classes: tuple[Any, ...] = ()
