"""Results with a row for each row of X, as frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lss_dask.block import Array, BlockFunction
from lss_dask.engine.opening import Opened
from lss_dask.estimators.types import Data, RowFrame


def row_frame(
    X: Data, rows: Opened, function: BlockFunction[Array], names: Sequence[str]
) -> RowFrame:
    """`function` of each block, with a pandas X's index. It is lazy unless X is in memory."""
    function = rows.keeping(function)
    if not rows.data.is_on_driver:
        return rows.data.map_frame(function, names)
    values = np.concatenate(rows.data.map_here(function))
    return pd.DataFrame(values, X.index if isinstance(X, pd.DataFrame) else None, list(names))
