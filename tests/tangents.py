"""The route of tangents, on data that is small enough for a test."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from lss_dask.block import row_slices
from lss_dask.engine import inputs
from lss_dask.solvers import plan


@contextmanager
def tangents_on_few_rows(n_blocks=12):
    """Lower the plan's thresholds, and cut arrays into as many blocks as large ones have."""

    def split(whole):
        return [whole.take(rows) for rows in row_slices(len(whole), -(-len(whole) // n_blocks))]

    with ExitStack() as stack:
        for name in ("_FEWEST_TANGENT_ROWS", "_TANGENT_ROWS_A_COLUMN", "_FEWEST_TANGENT_VALUES"):
            stack.enter_context(patch.object(plan, name, 1))
        stack.enter_context(patch.object(inputs, "split_evenly", split))
        yield
