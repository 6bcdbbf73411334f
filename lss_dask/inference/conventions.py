"""The choices behind a standard error: its kind, what a weight means, and small-sample factors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from lss_dask.errors import InputError, option
from lss_dask.inference.covariance import CLUSTERED, PLAIN, ROBUST, Covariance
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss

ERRORS = ("plain", "robust")
WEIGHT_TYPES = ("frequency", "analytic", "survey")
SMALL_SAMPLE = ("none", "stata", "fixest")


@dataclass(frozen=True)
class Conventions:
    """`errors` is None where all kinds are shown side by side.

    Without `small_sample`, only clustered variances have factors, and only they use Student's t.
    """

    errors: str | None = None
    weight_type: str = "frequency"
    small_sample: str | None = None

    def __post_init__(self) -> None:
        choices = {"errors": ERRORS, "weight_type": WEIGHT_TYPES, "small_sample": SMALL_SAMPLE}
        for name, allowed in choices.items():
            value = getattr(self, name)
            if not (value is None and name != "weight_type") and value not in allowed:
                raise InputError(f"{option(name)} must be {', '.join(allowed)}, not {value!r:.60}")

    @property
    def weights_are_copies(self) -> bool:
        return self.weight_type == "frequency"

    @property
    def has_expected_bread(self) -> bool:
        """Whether a sandwich uses the expected Hessian, as R does, and not the observed one."""
        return self.small_sample == "fixest"

    def check(self, model: Model) -> None:
        if model.has_random_effects and self.small_sample is not None:
            raise InputError(f"{option('small_sample')} does not go with random effects")
        if model.covariances and model.schema.has_role("weight") and not self.weights_are_copies:
            raise InputError(
                f"{option('weight_type', self.weight_type)} does not go with estimated penalties "
                "or random effects, whose fit took each weight as a number of copies"
            )

    def cluster_correction(self, loss: Loss) -> str:
        """The factors of a clustered variance, as `clustered_covariance` names them."""
        if self.small_sample == "stata":
            return "fewest_gk" if loss.traits.quadratic else "fewest_g"
        return {None: "gk", "none": "none", "fixest": "fewest_gk"}[self.small_sample]

    def applied(self, found: Covariance, loss: Loss, size: float) -> Covariance:
        """The covariance with its factors, its reference distributions and its chosen kind.

        `size` is the number of observations.
        """
        left = size - found.n_coefficients
        factors, degrees = dict[str, float](), {CLUSTERED: found.n_clusters - 1}
        if self.small_sample is not None:
            is_linear, is_fixest = loss.traits.quadratic, self.small_sample == "fixest"
            uses_t = is_linear or (is_fixest and not loss.traits.unit_dispersion)
            degrees = degrees | dict.fromkeys((PLAIN, ROBUST), left) if uses_t else {}
            share = size / left if left > 0 else math.nan
            factors[ROBUST] = share if is_linear or is_fixest else size / max(size - 1, 1)
            if is_fixest and not is_linear:
                factors[PLAIN] = share * (size - 1) / size
        if self.small_sample == "none":
            factors, degrees = {}, {}
        is_robust = self.errors == "robust" or self.weight_type == "survey"
        return replace(
            found,
            matrices={kind: factors.get(kind, 1.0) * own for kind, own in found.matrices.items()},
            t_degrees=degrees,
            kind=CLUSTERED if found.clustering else ROBUST if is_robust else PLAIN,
        )
