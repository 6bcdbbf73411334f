"""What a command reports of the model that it has fitted. Text goes to standard error."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from lss_dask.cli.console import say
from lss_dask.inference.quality import Quality, quality_of
from lss_dask.inference.table import records_of
from lss_dask.model.components import components_frame
from lss_dask.model.effects import has_effects, own_coefficients
from lss_dask.model.model import Model
from lss_dask.report.leading import RATIO_NAMES, leading
from lss_dask.report.text import table_text
from lss_dask.solvers.problem import Problem

_LEADING = 10
_WORDS = {"deviance": "mean deviance", "loss": "mean loss", "log_loss": "log loss", "auc": "AUC"}


def describe(model: Model) -> dict[str, Any]:
    """The object that --json prints. Past two classes, `intercept` and `coef` go by class."""
    names = list(model.schema.feature_names)
    slopes = [dict(zip(names, own.tolist(), strict=True)) for own in model.coefficients[:-1].T]
    if has_effects(model):  # the effects stay out of `coef`, as they do of `coef_`
        pairs = zip(*own_coefficients(model), strict=True)
        slopes = [{name: float(slope) for name, slope in pairs}]
    intercepts = model.coefficients[-1].tolist()
    labels = [str(label) for label in model.classes or ()]
    one = len(slopes) == 1
    optional = {name: getattr(model, name) for name in ("classes", "delta", "theta", "warning")}
    if model.covariances:
        optional["variance_components"] = records_of(components_frame(model))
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


def summarise(model: Model, problem: Problem) -> None:
    """The fit's quality and its leading coefficients. Nothing is read."""
    quality = quality_of(model, problem)
    if rows := leading(model, _LEADING, quality.rows):
        say(_leading_text(model, rows), "coefficients")
    words = [_figure_text(model, quality, name) for name in quality.metrics]
    if words := words + _widths(model):
        sampled = f"{len(quality.rows):,} sampled rows" if quality.rows else "the solver's summary"
        source = f" (estimates are from {sampled})" if quality.estimated else ""
        facts: dict[str, Any] = {**quality.metrics, "estimated": sorted(quality.estimated)}
        say(f"on the training rows: {', '.join(words)}{source}", "quality", **facts)


def tell_variances(model: Model) -> None:
    if model.covariances:
        records = records_of(components_frame(model))
        text = table_text(list(records[0]), [list(record.values()) for record in records])
        say(
            f"estimated standard deviations, and effective degrees of freedom:\n{text}", "variances"
        )


def tell_statistics(model: Model, found: Mapping[str, Any]) -> None:
    share = 1 - found["deviance"] / found["null_deviance"] if found["null_deviance"] else math.nan
    first = [
        f"deviance {found['deviance']:.7g}",
        f"null deviance {found['null_deviance']:.7g}",
        _explained_text(model, share),
        *([] if model.traits.unit_dispersion else [f"dispersion {found['dispersion']:.5g}"]),
        *_widths(model),
    ]
    second = (
        f"log-likelihood {found['log_likelihood']:.7g}, AIC {found['aic']:.7g}, "
        f"BIC {found['bic']:.7g}, {found['df']:,.7g} degrees of freedom"
    )
    say(f"{', '.join(first)}\n{second}", "statistics", **found)


def _widths(model: Model) -> list[str]:
    known = {"theta": model.theta, "delta": model.delta}
    return [f"{name} {value:.5g}" for name, value in known.items() if value is not None]


def _figure_text(model: Model, quality: Quality, name: str) -> str:
    value, is_estimate = quality.metrics[name], name in quality.estimated
    if name == "explained":
        return _explained_text(model, value, quality.explained_error if is_estimate else None)
    return f"{_WORDS.get(name, name)} " + (f"about {value:.3g}" if is_estimate else f"{value:.5g}")


def _explained_text(model: Model, share: float, error: float | None = None) -> str:
    if model.traits.quadratic:
        return f"R2 {share:.4f}" if error is None else f"R2 about {share:.3f} +- {error:.3f}"
    text = f"{share:.2%}" if error is None else f"about {share:.1%} +- {error:.1%}"
    return f"deviance explained {text}"


def _leading_text(model: Model, rows: list[dict[str, Any]]) -> str:
    ratio = RATIO_NAMES.get(model.link)
    headings = ["feature", "coef", *([ratio] if ratio else []), "effect"]
    lines = []
    for row in rows:
        value = row["value"]
        own = [None, None] if value is None else [value, math.exp(min(value, 700))]
        lines.append([row["name"], *own[: 1 + bool(ratio)], row["effect"]])
    title = "leading coefficients, by the effect of one standard deviation:"
    return f"{title}\n{table_text(headings, lines, digits=4)}"
