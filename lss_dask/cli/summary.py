"""What `train` tells a person at its end. It goes to standard error, with the rest of the log."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from lss_dask.cli.console import say, table_text
from lss_dask.inference.quality import Quality, quality_of
from lss_dask.model.model import Model
from lss_dask.report.leading import RATIO_NAMES, leading
from lss_dask.solvers.problem import Problem

_LEADING = 10
_WORDS = {"deviance": "mean deviance", "loss": "mean loss", "log_loss": "log loss", "auc": "AUC"}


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
