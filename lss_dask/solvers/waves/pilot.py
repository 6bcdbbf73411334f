"""The first wave's expansion point, where the driver holds the rows and can sample them all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError
from lss_dask.matrix.absent import present
from lss_dask.sampling.remainder import Expand
from lss_dask.sampling.sample import Sample
from lss_dask.sampling.survey import SurveyPass
from lss_dask.solvers.steering import loss_name
from lss_dask.solvers.waves.gather import Gather
from lss_dask.statistics.statistics import Statistics

_FEWEST_ROWS, _ROWS_PER_COLUMN = 4000, 20
_KEPT_ROWS = 200
_MOST_LOOKED_AT = 0.05  # of all the rows' targets


def pilot_statistics(data: Dataset, gather: Gather) -> Statistics | None:
    """A small sample, expanded at its minimum. None if the driver lacks the rows, or it has none.

    Its `point` serves the first wave. Its sums join those that steer the later ones, since they
    tell of levels that the first blocks lack. If most targets have one value, the other rows tell
    the most, and are taken more often.
    """
    if not (data.holds_blocks and data.n_rows):
        return None
    options, targets = gather.options, data.map_here(lambda block, _: block.target[::97])
    share = max(_FEWEST_ROWS, _ROWS_PER_COLUMN * (data.n_features + 1)) / data.n_rows
    usual, others = _most_frequent(np.concatenate(targets))
    looked_at = min(max(share, min(share / (2 * others or 1.0), _MOST_LOOKED_AT)), 1.0)
    chance = min((share / looked_at - others) / (1 - others), 1.0)

    def draw(block: Block, place: Place) -> Block:
        rng = place.rng(options.seed, 4)
        rows = np.sort(rng.choice(len(block), round(looked_at * len(block)), replace=False))
        return block.take(rows[(block.target[rows] != usual) | (rng.random(len(rows)) < chance)])

    rows = present(Block.stack(data.map_here(draw)), Place())[0]
    rates = np.where(rows.target == usual, chance, 1.0)
    weighted = replace(rows, weight=row_weights(rows) / rates)
    try:
        survey = SurveyPass(options.classify)(weighted, Place())
    except InputError:  # the first wave will say so, with the row's true number
        return None
    sample = Sample((rows,), rates, np.random.default_rng(0).random(len(rows)), len(rows))
    survey = replace(survey, n_rows=round(looked_at * data.n_rows), sample=sample)
    expand = Expand(1.0, len(rows), loss_name(options))
    sketch = expand.plain(rows, sample)
    if (point := gather.next_point(Statistics(survey, sketch), looked_at, True)) is None:
        return None
    expand = replace(expand, rate=_KEPT_ROWS / len(rows))
    sketch = expand(weighted, point.point, np.random.default_rng(options.seed))
    survey = survey if options.has_auto_delta else replace(survey, sample=None)  # as the waves do
    return Statistics(survey, sketch, point=point)


def _most_frequent(y: Array) -> tuple[object, float]:
    """The target that most rows may have, and the share of the others, up to a half."""
    candidates = y[:: -(-len(y) // 9)]
    counts = [np.count_nonzero(y == value) for value in candidates]
    return candidates[np.argmax(counts)], min(1 - max(counts) / len(y), 0.5)
