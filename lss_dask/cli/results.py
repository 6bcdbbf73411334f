"""What a command that fits a model prints and returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say

if TYPE_CHECKING:
    from lss_dask.model.model import Model


def describe(model: Model) -> dict[str, Any]:
    """The object that --json prints. Past two classes, `intercept` and `coef` go by class."""
    names = list(model.schema.feature_names)
    slopes = [
        dict(zip(names, column.tolist(), strict=True)) for column in model.coefficients[:-1].T
    ]
    intercepts = model.coefficients[-1].tolist()
    labels = [str(label) for label in model.classes or ()]
    one = len(slopes) == 1
    optional = {name: getattr(model, name) for name in ("classes", "delta", "theta", "warning")}
    return {
        "n_rows": model.n_rows,
        "n_features": len(names),
        "loss": model.options["loss"],
        "alpha": model.alpha,
        "objective": model.objective,
        "objective_error": model.objective_error,
        "gap": model.gap,
        "status": model.status,
        "passes": model.n_passes,
        "intercept": intercepts[0] if one else dict(zip(labels, intercepts, strict=True)),
        "coef": slopes[0] if one else dict(zip(labels, slopes, strict=True)),
        **{name: value for name, value in optional.items() if value is not None},
        "history": model.history,
        "details": model.details,
    }


def conclude(model: Model, location: str | None) -> int:
    """Say how the fit ended, and give the exit code: 3 if it fell short of its solver's aim."""
    if model.warning:
        say(f"warning: {model.warning}")
    passes = f"{model.n_passes} pass{'es' * (model.n_passes != 1)}"
    say(
        f"{model.status} after {passes} over {model.n_rows:,} rows and "
        f"{model.schema.n_features:,} features: objective {model.objective:.10g}"
        + (f"; wrote {location}" if location else "")
    )
    return 3 if model.warning or model.status == "max_passes" else 0
