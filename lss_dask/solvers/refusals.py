"""What each solver takes, and the combinations of options that are refused before any read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from lss_dask.errors import InputError, option
from lss_dask.objective.loss import Traits
from lss_dask.objective.losses import loss_names, traits_of
from lss_dask.solvers.options import FitOptions

MAX_SKETCH_COLUMNS = 2048
_DEFAULT = option("solver", "appm")


@dataclass(frozen=True)
class Needs:
    """What a method needs of a problem. A limit of None is no limit.

    `suits` tells whether a loss will do, and `loss_wording` describes those that will.
    """

    suits: Callable[[Traits], bool] = lambda traits: True
    loss_wording: str = ""
    ridge_only: bool = False
    most_features: int | None = None
    most_classes: int | None = None
    instead: str = _DEFAULT

    def unmet(self, options: FitOptions, n_features: int = 0, n_classes: int = 0) -> str | None:
        """The first need that is not met, as the predicate of a sentence."""
        if not self.suits(options.traits):
            names = ", ".join(name for name in loss_names() if self.suits(traits_of(name)))
            which = "" if names in self.loss_wording else f" ({names})"
            return f"needs {self.loss_wording}{which}, not {options.loss!r}"
        if self.ridge_only and options.l1_ratio:
            return f"fits a ridge penalty only, so {option('l1_ratio')} must be 0"
        if self.most_features and n_features > self.most_features:
            return f"takes up to {self.most_features:,} columns, and the data has {n_features:,}"
        if self.most_classes and n_classes > self.most_classes:
            return f"takes two classes, and the target has {n_classes}"
        return None

    def check(self, who: str, options: FitOptions, n_features: int = 0, n_classes: int = 0) -> None:
        """Raise an error whose subject is `who`, if a need is not met."""
        if unmet := self.unmet(options, n_features, n_classes):
            raise InputError(f"{who} {unmet}; or use {self.instead}")


LEAST_SQUARES = Needs(lambda traits: traits.quadratic, "loss='squared'")
LINEAR_STORE = Needs(
    lambda traits: traits.of_residual,
    "a loss of the residual alone",
    instead=option("store", "reservoir"),
)
PAIR_TABLES = Needs(
    lambda traits: not traits.has_kink,
    "a smooth loss",
    most_classes=2,
    instead=f"{option('categorical')} in its place",
)
ESTIMATING = f"{option('alpha', 'estimate')}, which a random term implies,"
VARIANCES = Needs(
    PAIR_TABLES.suits,
    "a smooth loss",
    True,
    most_classes=2,
    instead=f"a number as {option('alpha')}",
)
_NOT_WITH_VARIANCES = ("bounds", "class_weight", "leverage", "penalty_weights", "sampling")
_PAPER = Needs(lambda traits: traits.has_curvature_range, "a smooth built-in loss", most_classes=2)
_SKETCH = Needs(LEAST_SQUARES.suits, LEAST_SQUARES.loss_wording, True, MAX_SKETCH_COLUMNS)
NEEDS = {"appm-paper": _PAPER, "trust-region": _PAPER, "sketch": _SKETCH}

_SAMPLERS, _ONE_PASS = ("appm", "appm-paper", "trust-region"), ("sgd", "sampled-newton")
# The options that not every solver takes, with the solvers that do.
TAKEN_BY = {
    "absorb": ("appm",),
    "bounds": ("appm",),
    "leverage": _SAMPLERS,
    "penalty_weights": ("appm", "sketch", *_ONE_PASS),
    "sampling": _SAMPLERS,
    "steps": _ONE_PASS,
    "store": _ONE_PASS,
    "tol": (*_SAMPLERS, "sketch"),
}


def checked(options: FitOptions) -> FitOptions:
    """The options, if they go together. Front ends call this before they open any data."""
    solver = option("solver", options.solver)
    for loss in loss_names():
        name = traits_of(loss).option
        if name and options.is_set(name) and name != options.traits.option:
            own = option("loss", options.to_json()["loss"])
            raise InputError(f"{option(name)} belongs to the {loss} loss, not to {own}")
    for name, solvers in TAKEN_BY.items():
        if options.is_set(name) and options.solver not in solvers:
            raise InputError(f"{solver} does not take the option {option(name)}")
    if options.has_auto_theta and options.solver != "appm":
        raise InputError(
            f"{solver} cannot estimate theta: give {option('theta')} a value, or use {_DEFAULT}"
        )
    if options.estimates_penalties:
        VARIANCES.check(ESTIMATING, options)
        for name in filter(options.is_set, (*_NOT_WITH_VARIANCES, "solver", "standardize")):
            if name != "penalty_weights" or options.given_weights is not None:
                raise InputError(f"{ESTIMATING} does not go with the option {option(name)}")
    if options.groups is not None and options.l1_ratio == 0:
        raise InputError(
            f"{option('groups')} act on the lasso term, so they need {option('l1_ratio')} above 0"
        )
    if options.groups is not None and not _fixes_signs(options.to_json()["bounds"]):
        raise InputError(
            f"with {option('groups')}, {option('bounds')} may only fix signs: each must be 0 "
            "or None"
        )
    if options.class_weight is not None and not options.classify:
        raise InputError(
            f"{option('class_weight')} needs a classification loss, not {options.loss!r}"
        )
    if options.absorb:
        PAIR_TABLES.check(option("absorb"), options)
        for name in filter(options.is_set, ("sampling", "leverage")):
            raise InputError(f"{option('absorb')} does not go with the option {option(name)}")
    if options.sampling == "uniform" and options.is_set("leverage"):
        raise InputError(
            f"{option('sampling', 'uniform')} uses no scores, so {option('leverage')} does not "
            "apply"
        )
    return options


def _fixes_signs(bounds: object) -> bool:
    """Whether every number among plain bounds, by name or by position, is 0."""
    if isinstance(bounds, dict | list):
        return all(map(_fixes_signs, bounds.values() if isinstance(bounds, dict) else bounds))
    return not bounds
