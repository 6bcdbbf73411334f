"""The features of rows as a model sees them, for users to look at."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Block, Place
from lss_dask.errors import InputError
from lss_dask.matrix.forms import take_columns
from lss_dask.matrix.validation import check_features
from lss_dask.model.effects import is_reported, own_coefficients
from lss_dask.model.model import Model

_MOST_VALUES = 2**28  # of one dense block, which is 2 GB


@dataclass(frozen=True, eq=False)
class DesignRows:
    """Block function: the features that `coef_` multiplies, of shape (n, d)."""

    model: Model
    is_sparse: bool = False

    @property
    def names(self) -> list[str]:
        return own_coefficients(self.model)[0]

    @property
    def offset(self) -> float | None:
        """What to open the rows with, so that they need no offset or exposure of their own."""
        return 0.0 if self.model.schema.has_role("offset", "exposure") else None

    def __call__(self, block: Block, place: Place) -> Array | scipy.sparse.csr_array:
        check_features(block, place, self.model.schema.feature_names)
        kept = np.flatnonzero(is_reported(self.model))
        own = take_columns(block.X, kept)
        if self.is_sparse:
            return scipy.sparse.csr_array(own.plain(), dtype=float)
        if not block.is_dense and len(block) * len(kept) > _MOST_VALUES:
            raise InputError(
                f"{len(block):,} rows of {len(kept):,} features are too many for a dense table: "
                "give fewer rows, or pass sparse=True"
            )
        return np.asarray(own.dense(), float)
