"""What ordinary rows are like, by medians, where a few extreme ones drag the survey's moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block, Features
from lss_dask.matrix.forms import as_matrix
from lss_dask.sampling.survey import Survey

OUTLYING = 1000.0  # typical deviations from the median: no tail of ordinary data is this long
_DRAGGED = 10.0  # a standard deviation of so many typical ones comes from a few rows
_ROWS, _COLUMNS = 255, 512


@dataclass(frozen=True, eq=False)
class RobustScale:
    """The `columns` that a few rows dominate, with their `medians` and typical `deviations`.

    The target's are there too, for a regression.
    """

    columns: Array
    medians: Array
    deviations: Array
    target: float = 0.0
    target_deviation: float = np.inf

    @classmethod
    def of(cls, survey: Survey) -> RobustScale | None:
        """From the survey's sample, if it drew one. Only the most variable columns are examined."""
        if not survey.sample:
            return None
        pieces = [piece for piece in survey.sample.pieces if len(piece)]
        stride, d = -(-len(survey.sample) // _ROWS), len(survey.mean)
        starts = np.cumsum([0, *map(len, pieces)])
        X = Block.stack(
            [
                Block(piece.X[np.arange(-start % stride, len(piece), stride)])
                for piece, start in zip(pieces, starts, strict=False)
            ]
        ).X
        columns = np.arange(d)
        if d > _COLUMNS:
            columns = np.sort(np.argpartition(-survey.spread, _COLUMNS)[:_COLUMNS])
            places = np.full(d, -1)
            places[columns] = np.arange(_COLUMNS)
            X = as_matrix(X).moved(places, _COLUMNS)
        medians, deviations = _middles(as_matrix(X).dense())
        dragged = np.sqrt(survey.variance[columns]) > _DRAGGED * deviations
        found = columns[dragged], medians[dragged], deviations[dragged]
        if not survey.lowest_target <= survey.highest_target:  # the targets are labels
            return cls(*found)
        y = np.concatenate([piece.y for piece in pieces if piece.y is not None])
        target, deviation = _middles(y[:: -(-len(y) // 2**12), None])
        return cls(*found, float(target[0]), float(deviation[0]))

    def outliers_in(self, X: Features) -> Array:
        if not len(self.columns):
            return np.zeros(0, int)
        places = np.full(X.shape[1], -1)
        places[self.columns] = np.arange(len(self.columns))
        cells = as_matrix(as_matrix(X).moved(places, len(self.columns))).dense()
        return np.flatnonzero(
            (np.abs(cells - self.medians) > OUTLYING * self.deviations).any(axis=1)
        )

    def is_outlier(self, y: Array | float) -> Array:
        return np.abs(y - self.target) > OUTLYING * self.target_deviation


def _middles(table: Array) -> tuple[Array, Array]:
    """Each column's median, and the median distance from it of the values that differ.

    One or two such values may be the outliers themselves, and count for 1 at most.
    """
    columns = np.array(table.T, float, order="C")
    columns.sort()
    medians = columns[:, (len(table) - 1) // 2].copy()
    distances = np.sort(np.abs(columns - medians[:, None]))
    counts = np.count_nonzero(distances, axis=1)
    middle = distances[np.arange(len(columns)), len(table) - 1 - counts // 2]
    return medians, np.where(counts > 2, middle, np.where(counts, np.minimum(middle, 1.0), 1.0))
