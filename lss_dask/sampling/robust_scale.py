"""Medians and robust deviations, for columns whose mean and variance a few outliers distort."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block, Features
from lss_dask.matrix.forms import as_matrix, take_columns
from lss_dask.sampling.survey import Survey

OUTLYING = 1000.0  # robust deviations from the median: no tail of ordinary data is this long
_INFLATED = 10.0  # a standard deviation of so many robust ones comes from a few rows
_ROWS, _COLUMNS = 255, 512


@dataclass(frozen=True, eq=False)
class RobustScale:
    """The `columns` that a few rows dominate, with their `medians` and robust `deviations`.

    For a regression, `target` and `target_deviation` are the same for the target.
    """

    columns: Array
    medians: Array
    deviations: Array
    target: float = 0.0
    target_deviation: float = np.inf

    @classmethod
    def of(cls, survey: Survey) -> RobustScale | None:
        """Estimated from the survey's sample, if it has one, for the most variable columns."""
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
            X = take_columns(X, columns).stored
        medians, deviations = _medians_and_deviations(as_matrix(X).dense())
        inflated = np.sqrt(survey.variance[columns]) > _INFLATED * deviations
        found = columns[inflated], medians[inflated], deviations[inflated]
        if not survey.lowest_target <= survey.highest_target:  # the targets are labels
            return cls(*found)
        y = np.concatenate([piece.y for piece in pieces if piece.y is not None])
        target, deviation = _medians_and_deviations(y[:: -(-len(y) // 2**12), None])
        return cls(*found, float(target[0]), float(deviation[0]))

    def outliers_in(self, X: Features) -> Array:
        """The numbers of the rows with an outlying value in any of the `columns`."""
        if not len(self.columns):
            return np.zeros(0, int)
        distances = np.abs(take_columns(X, self.columns).dense() - self.medians)
        return np.flatnonzero((distances > OUTLYING * self.deviations).any(axis=1))

    def is_outlier(self, y: Array | float) -> Array:
        return np.abs(y - self.target) > OUTLYING * self.target_deviation


def _medians_and_deviations(table: Array) -> tuple[Array, Array]:
    """Each column's median, and the median distance from it of the values that differ.

    If only one or two differ, they may be the outliers themselves, so the distance is at most 1.
    """
    columns = np.array(table.T, float, order="C")
    columns.sort()
    medians = columns[:, (len(table) - 1) // 2].copy()
    distances = np.sort(np.abs(columns - medians[:, None]))
    counts = np.count_nonzero(distances, axis=1)
    middle = distances[np.arange(len(columns)), len(table) - 1 - counts // 2]
    return medians, np.where(counts > 2, middle, np.where(counts, np.minimum(middle, 1.0), 1.0))
