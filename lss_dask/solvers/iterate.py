"""The state of the search for one minimum, and what a pass found at one point."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective at a point. It is the true one, even where `loss` is smoothed."""

    point: Array
    loss: Loss
    objective: float
    gradient: Array | None = None  # of the mean loss; None if no pass was made at this point
    slack: float = 0.0  # bounds what the smoothing of `loss` costs
    diagonal: Array | None = None  # of the mean loss's Hessian
    held_out: float | None = None  # the mean loss of the fold that was left out
    error: float = 0.0  # the standard error of an objective that a sketch estimates


@dataclass(eq=False)
class Iterate:
    """One penalty on all rows, or on all but one `fold`. The iterates of a path share each pass."""

    alpha: float
    penalty: Penalty
    fold: int | None = None
    candidate: Array = field(default_factory=lambda: np.empty(0))  # the next point to evaluate
    is_warm: bool = False  # the first candidate was given
    is_started: bool = False
    best: Evaluation | None = None
    last: Evaluation | None = None
    gap: float = np.inf  # estimates best.objective - F*
    predicted: float = np.inf  # the decrease that `candidate` should bring
    shrinkage: float = np.inf  # of the predicted decrease over the last pass
    damping: float = 0.0
    is_converged: bool = False  # only the loop sets it
    is_doubted: bool = False  # a check needs more passes
    is_stalled: bool = False  # no further step can help
    is_separable: bool = False  # every row is classified rightly, so there is no minimum
    separation: Array | None = None  # a direction in which some rows' losses fall for ever

    @property
    def is_open(self) -> bool:
        return not (self.is_converged or self.is_stalled or self.is_separable)

    @property
    def is_improved(self) -> bool:
        """Whether the last point that was evaluated is the best."""
        return self.best is not None and self.best is self.last

    @property
    def point(self) -> Array:
        return self.candidate if self.best is None else self.best.point

    @property
    def relative_gap(self) -> float:
        if self.best is None or not 0 < self.best.objective < np.inf:
            return np.inf if self.gap else 0.0
        return self.gap / self.best.objective

    def doubt(self) -> None:
        """Withhold convergence until the next step."""
        self.gap, self.is_doubted = np.inf, True

    def restart(self, candidate: Array) -> None:
        """Forget the evaluations, since later ones will not compare with them."""
        self.candidate, self.best, self.last = candidate, None, None
        self.gap, self.predicted, self.damping, self.is_stalled = np.inf, np.inf, 0.0, False

    def accept(self, found: Evaluation, noise: float) -> None:
        """Keep the better point, and set the damping by how well the decrease was predicted.

        `noise` is how far rounding may move the objective.
        """
        assert found.gradient is not None
        best, self.last = self.best, found
        is_finite = np.isfinite(found.objective) and np.isfinite(found.gradient).all()
        if best is None or best.gradient is None:
            self.best = found if is_finite else None
            return
        decrease = best.objective - found.objective + best.slack + noise
        if not (is_finite and decrease >= 0):
            self.damping = max(10 * self.damping, 0.05)
            return
        self.best = found
        if decrease < 0.25 * self.predicted:
            self.damping = max(3 * self.damping, 0.01)
        elif decrease > 0.5 * self.predicted:
            self.damping = self.damping / 5 if self.damping > 1e-3 else 0.0


def by_fold(iterates: list[Iterate]) -> dict[int | None, list[Iterate]]:
    groups: dict[int | None, list[Iterate]] = {}
    for iterate in iterates:
        groups.setdefault(iterate.fold, []).append(iterate)
    return groups
