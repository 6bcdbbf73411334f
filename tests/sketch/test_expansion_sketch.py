"""A sum of many expansion sketches stays a fair sample of all their rows."""

import numpy as np
import pytest

from lss_dask.block import Block
from lss_dask.sketch.expansion import ExpansionSketch, Kept, stacked
from lss_dask.summaries.expansion import ExpansionKind

DAYS, ROWS, LIMIT = 40, 1000, 2000


def sketch_of(day):
    rows = Block(np.full((ROWS, 1), float(day)), np.zeros(ROWS))
    keys = np.random.default_rng(day).random(ROWS)
    kept = Kept(rows, np.ones(ROWS), keys, np.zeros(ROWS, np.int8))
    return ExpansionSketch(None, (kept,), np.array([float(ROWS)]), LIMIT, "squared")


@pytest.mark.parametrize("is_stored_daily", [False, True])
def test_the_first_day_keeps_as_many_rows_as_the_last(is_stored_daily):
    total, kind = sketch_of(0), ExpansionKind()
    for day in range(1, DAYS):
        total += sketch_of(day)
        total = kind.unpack(*kind.pack(total)) if is_stored_daily else total
    kept = stacked(total.pieces)
    days = kept.rows.X[:, 0].astype(int)
    assert len(total) <= LIMIT
    assert np.bincount(days, minlength=DAYS).min() > 0.4 * len(total) / DAYS
    np.testing.assert_allclose(np.bincount(days, 1 / kept.rates), ROWS, rtol=0.5)
    assert (1 / kept.rates).sum() == pytest.approx(DAYS * ROWS, rel=0.08)
    assert kept.keys.max() < 1
