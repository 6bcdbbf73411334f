"""A summary's kept rows as named arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Block
from lss_dask.matrix.forms import expanded


def pack_rows(rows: Block) -> dict[str, Any]:
    rows = expanded(rows)
    X, arrays = rows.X, dict(zip(("y", "weight", "offset"), rows.vectors, strict=True))
    if rows.is_sparse:
        return arrays | {"X_data": X.data, "X_indices": X.indices, "X_indptr": X.indptr}
    return arrays | {"X": X}


def unpack_rows(arrays: dict[str, Array]) -> Block:
    X = arrays.get("X")
    if X is None:
        parts = arrays["X_data"], arrays["X_indices"], arrays["X_indptr"]
        X = scipy.sparse.csr_array(parts, shape=(len(arrays["y"]), len(arrays["mean"])))
    return Block(X, arrays["y"], arrays["weight"], arrays["offset"])


def with_class_codes(rows: Block, codes: list[int]) -> Block:
    return replace(rows, y=np.array(codes, rows.target.dtype)[rows.target.astype(np.intp)])
