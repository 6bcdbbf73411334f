"""The most sensitive rows of tables of row scores, and their totals. These add over tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from lss_dask.block import Array
from lss_dask.inference.influential import ranking_keys
from lss_dask.sampling.top_k import smallest
from lss_dask.tags import tagged


@tagged("top-rows")
@dataclass(frozen=True, eq=False)
class TopRows:
    """Up to `limit` of `n_rows` consecutive rows, the most sensitive first.

    Each row's "row" counts from the first of the `n_rows`. Of those, `n_capped` have the bound 1.
    """

    rows: list[dict[str, Any]]
    keys: Array
    limit: int
    n_rows: int
    n_capped: int
    total_leverage: float
    total_sensitivity: float

    @staticmethod
    def of(table: pa.Table, limit: int) -> TopRows:
        """From a table with the columns leverage and sensitivity. Any row numbers are ignored."""
        table = table.select([name for name in table.column_names if name != "row"])
        leverage, sensitivity = table["leverage"].to_numpy(), table["sensitivity"].to_numpy()
        keys = ranking_keys(leverage, sensitivity)
        chosen = _ranked(keys, limit)
        # As Python values, since Arrow's could drag a whole dictionary or buffer along.
        rows = table.take(chosen).to_pylist()
        return TopRows(
            [{"row": int(number)} | row for number, row in zip(chosen, rows, strict=True)],
            keys[chosen],
            limit,
            len(table),
            int(np.sum(sensitivity >= 1)),
            float(leverage.sum()),
            float(sensitivity.sum()),
        )

    def __add__(self, later: TopRows) -> TopRows:
        rows = self.rows + [row | {"row": row["row"] + self.n_rows} for row in later.rows]
        keys = np.append(self.keys, later.keys)
        chosen = _ranked(keys, self.limit)
        return TopRows(
            [rows[index] for index in chosen],
            keys[chosen],
            self.limit,
            self.n_rows + later.n_rows,
            self.n_capped + later.n_capped,
            self.total_leverage + later.total_leverage,
            self.total_sensitivity + later.total_sensitivity,
        )


def _ranked(keys: Array, limit: int) -> Array:
    """The positions of the smallest keys, smallest first. Ties go to the earlier row."""
    chosen = smallest(keys, limit)
    return chosen[keys[chosen].argsort(kind="stable")]
