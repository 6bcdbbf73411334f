"""Each solver's module, the options that it takes, and what it needs of a problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lss_dask.errors import InputError, option
from lss_dask.objective.loss import Traits
from lss_dask.objective.losses import loss_names, traits_of

if TYPE_CHECKING:
    from lss_dask.solvers.options import FitOptions

MAX_SKETCH_COLUMNS = 2048


@dataclass(frozen=True)
class Needs:
    """`suits` tells a loss that will do, and `loss_wording` describes those. None is no limit."""

    suits: Callable[[Traits], bool] = lambda traits: True
    loss_wording: str = ""
    ridge_only: bool = False
    most_features: int | None = None
    most_classes: int | None = None
    instead: str = "solver='appm'"

    def check(self, who: str, options: FitOptions, n_features: int = 0, n_classes: int = 0) -> None:
        """`who` names the solver or store in the message."""
        if not self.suits(options.traits):
            names = ", ".join(name for name in loss_names() if self.suits(traits_of(name)))
            which = "" if names in self.loss_wording else f" ({names})"
            problem = f"needs {self.loss_wording}{which}, not {options.loss!r}"
        elif self.ridge_only and options.l1_ratio:
            problem = "fits a ridge penalty only, so l1_ratio must be 0"
        elif self.most_features and n_features > self.most_features:
            problem = f"takes up to {self.most_features:,} columns, and the data has {n_features:,}"
        elif self.most_classes and n_classes > self.most_classes:
            problem = f"takes two classes, and the target has {n_classes}"
        else:
            return
        raise InputError(f"{who} {problem}; or use {self.instead}")


@dataclass(frozen=True)
class Solver:
    """`module` has `solve(Fit) -> Solution`. `options` are those that not every solver takes."""

    module: str
    options: tuple[str, ...]
    needs: Needs = Needs()
    reads_once: bool = False


LEAST_SQUARES = Needs(lambda traits: traits.quadratic, "loss='squared'")
LINEAR_STORE = Needs(
    lambda traits: traits.of_residual, "a loss of the residual alone", instead="store='reservoir'"
)
PAIR_TABLES = Needs(
    lambda traits: traits.quadratic or traits.may_separate,
    "least squares or a generalised linear model",
    ridge_only=True,
    most_classes=2,
    instead=f"{option('categorical')} in its place",
)
_PAPER = Solver(
    "paper",
    ("sampling", "leverage", "tol"),
    Needs(lambda traits: traits.has_curvature_range, "a smooth built-in loss", most_classes=2),
)
_ONE_PASS = Solver("one_pass.one_pass", ("store", "steps", "penalty_weights"), reads_once=True)
SOLVERS = {
    "appm": Solver(
        "expansion.one_read", ("sampling", "leverage", "tol", "bounds", "absorb", "penalty_weights")
    ),
    "appm-paper": _PAPER,
    "trust-region": _PAPER,
    "sketch": Solver(
        "sketched",
        ("tol", "penalty_weights"),
        Needs(LEAST_SQUARES.suits, LEAST_SQUARES.loss_wording, True, MAX_SKETCH_COLUMNS),
    ),
    "sgd": _ONE_PASS,
    "sampled-newton": _ONE_PASS,
}
