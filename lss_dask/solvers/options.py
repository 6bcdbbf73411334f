"""The options of a fit. Each value is checked here, and their combinations in `refusals`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any

from lss_dask.errors import InputError, option
from lss_dask.objective.loss import Loss, Traits
from lss_dask.objective.losses import loss_names, named_loss, traits_of

SOLVERS = ("appm", "appm-paper", "trust-region", "sketch", "sgd", "sampled-newton")
SAMPLINGS = ("local", "leverage", "uniform")
LEVERAGE_ROUTES = ("auto", "cg", "sketch", "exact")
STORES = ("reservoir", "linear")
_LATER = ("absorb", "theta", "penalty_weights")  # options that the first release lacked


@dataclass(frozen=True, eq=False)
class FeatureWeights:
    """`penalty_weights` once the features are known: what was `given`, and a value for each."""

    given: Any
    values: Any


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The estimators' parameters, under the same names. `seed` stands for `random_state`."""

    classify: bool = False
    loss: Any = "squared"
    alpha: float | str = "auto"
    l1_ratio: float = 0.0
    groups: Any = None
    bounds: Any = None
    delta: float | str = "auto"
    quantile: float = 0.5
    power: float = 1.5
    class_weight: Any = None
    fit_intercept: bool = True
    standardize: bool = False
    solver: str = "appm"
    sampling: str = "local"
    leverage: str = "auto"
    store: str = "reservoir"
    steps: int | str = "auto"
    sample_size: int | str = "auto"
    tol: float = 1e-8
    max_passes: int = 50
    seed: int = 0
    absorb: Any = None
    theta: float | str = "auto"
    penalty_weights: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "absorb", column_names("absorb", self.absorb) or None)
        object.__setattr__(self, "penalty_weights", _checked_weights(self.penalty_weights))
        self._check_values()

    @property
    def traits(self) -> Traits:
        return traits_of(self.loss)

    @property
    def reads_once(self) -> bool:
        return self.solver in ("sgd", "sampled-newton")

    @property
    def is_smooth(self) -> bool:
        """Whether the penalty is, which it is without a lasso and bounds."""
        return not self.l1_ratio and self.bounds is None

    @property
    def estimates_penalties(self) -> bool:
        return isinstance(self.alpha, str) and self.alpha == "estimate"

    @property
    def has_auto_delta(self) -> bool:
        return self.traits.option == "delta" and not self.is_set("delta")

    @property
    def has_auto_theta(self) -> bool:
        return self.traits.option == "theta" and not self.is_set("theta")

    @property
    def given_weights(self) -> Any:
        """`penalty_weights` as the user gave them: None, a dict or a list."""
        weights = self.penalty_weights
        return weights.given if isinstance(weights, FeatureWeights) else weights

    @property
    def feature_weights(self) -> Any:
        """Each feature's factor in the penalty, or None for ones. `new_fit` works them out."""
        return None if self.penalty_weights is None else self.penalty_weights.values

    def make_loss(self, n_classes: int = 2) -> Loss:
        """An automatic delta or theta is 1, until a solver has seen residuals."""
        if isinstance(self.loss, Loss):
            return self.loss
        return named_loss(self.loss, n_classes, **vars(self))

    def is_set(self, name: str) -> bool:
        """Whether an option differs from its default."""
        value, default = getattr(self, name), getattr(FitOptions, name)
        return value is not None if default is None else bool(value != default)

    def to_json(self) -> dict[str, Any]:
        """Plain values. A loss object is recorded by its class's name only."""
        plain = {field.name: _plain(getattr(self, field.name)) for field in fields(self)}
        if isinstance(self.class_weight, Mapping):  # JSON keys would turn labels into text
            plain["class_weight"] = _plain(list(self.class_weight.items()))
        plain["penalty_weights"] = _plain(self.given_weights)
        for name in _LATER:  # so that what was stored without the option still matches
            if plain[name] == getattr(FitOptions, name) and name != self.traits.option:
                del plain[name]
        if not isinstance(self.loss, str):
            plain["loss"] = f"custom:{type(self.loss).__name__}"
        return plain

    def _check_values(self) -> None:
        if isinstance(self.loss, str):
            if self.loss in loss_names(not self.classify):
                other = option("classify", not self.classify)
                raise InputError(
                    f"{option('loss')} must be one of {', '.join(loss_names(self.classify))}: "
                    f"for {self.loss!r}, use {other}"
                )
            self._one_of("loss", loss_names(self.classify))
        elif not isinstance(self.loss, Loss):
            raise InputError(
                f"{option('loss')} must be a name or an lss_dask.Loss, not {self.loss!r}"
            )
        self._one_of("solver", SOLVERS)
        self._one_of("sampling", SAMPLINGS)
        self._one_of("leverage", LEVERAGE_ROUTES)
        self._one_of("store", STORES)
        self._one_of("fit_intercept", (True, False))
        self._one_of("standardize", (True, False))
        if not self.estimates_penalties:
            self._number("alpha", 0, inf)
        self._number("l1_ratio", 0, 1)
        self._number("delta", 0, inf, strict=True)
        self._number("theta", 0, inf, strict=True)
        self._number("quantile", 0, 1, strict=True)
        self._number("power", 1, 2)
        self._number("tol", 0, 1, strict=True)
        for name in ("sample_size", "steps", "max_passes"):
            self._number(name, 1, inf, whole=True)
        self._number("seed", 0, inf, whole=True)
        if not isinstance(self.class_weight, Mapping):
            self._one_of("class_weight", (None, "balanced"))
        is_pair = isinstance(self.bounds, tuple | list) and len(self.bounds) == 2
        if not (is_pair or isinstance(self.bounds, Mapping | None)):
            raise InputError(
                f"{option('bounds')} must be a pair (lower, upper), not {self.bounds!r}"
            )

    def _one_of(self, name: str, choices: tuple[Any, ...]) -> None:
        value = getattr(self, name)
        if getattr(value, "ndim", 0) or value not in choices:
            raise InputError(
                f"{option(name)} must be one of {', '.join(map(str, choices))}, not {value!r}"
            )

    def _number(
        self, name: str, low: float, high: float, strict: bool = False, whole: bool = False
    ) -> None:
        value, may_be_auto = getattr(self, name), getattr(FitOptions, name) == "auto"
        if may_be_auto and isinstance(value, str) and value == "auto":
            return
        if isinstance(value, Integral if whole else Real) and not isinstance(value, bool):
            number = float(value)
            if isfinite(number) and (low < number < high if strict else low <= number <= high):
                return
        kind = ("'auto' or " if may_be_auto else "") + ("a whole number" if whole else "a number")
        kind = "'estimate', " * (name == "alpha") + kind
        if high == inf:
            span = f"above {low}" if strict else f"of at least {low}"
        else:
            span = f"strictly between {low} and {high}" if strict else f"from {low} to {high}"
        raise InputError(f"{option(name)} must be {kind} {span}, not {value!r}")


def column_names(name: str, value: Any) -> tuple[str, ...]:
    """One name or a list of them, each once."""
    names = [] if value is None else [value] if isinstance(value, str) else _plain(value)
    if not (isinstance(names, list) and all(isinstance(each, str) and each for each in names)):
        raise InputError(
            f"{option(name)} must be a column's name or a list of names, not {value!r:.80}"
        )
    return tuple(dict.fromkeys(names))


def _checked_weights(given: Any) -> Any:
    """A dict by name or a list, of floats. A number as a key stands for an array's column."""
    if given is None or isinstance(given, FeatureWeights):
        return given
    if hasattr(given, "to_dict") and all(isinstance(key, str) for key in given.to_dict()):
        given = given.to_dict()  # a Series goes by its names
    plain = _plain(given)
    if not isinstance(plain, dict | list):
        raise InputError(
            f"{option('penalty_weights')} must be a dict by name or a list of numbers, "
            f"not {given!r:.80}"
        )
    for key, weight in plain.items() if isinstance(plain, dict) else enumerate(plain):
        if type(weight) not in (int, float) or weight < 0:
            raise InputError(f"penalty_weights[{key!r}] must be a finite number of at least 0")
    if isinstance(plain, list):
        return [float(weight) for weight in plain]
    named = {f"x{k}" if isinstance(k, Integral) else str(k): float(w) for k, w in plain.items()}
    return named or None


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not isfinite(value) else value
