"""A fit's summary as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from html import escape

import pandas as pd

from lss_dask.errors import Speller, spell
from lss_dask.inference.covariance import CLUSTERED, PLAIN, ROBUST
from lss_dask.inference.summary import Inference
from lss_dask.inference.table import REASONS
from lss_dask.model.components import components_frame
from lss_dask.model.notes import modelled_class
from lss_dask.report.text import frame_text, printable

_MOST_ROWS, _WIDTH = 100, 100
_KINDS = {PLAIN: "plain", ROBUST: "robust", CLUSTERED: "clustered"}
_Part = tuple[str, pd.DataFrame | None]  # a paragraph, and a table under it


def summary_text(found: Inference, speller: Speller) -> str:
    def below(table: pd.DataFrame | None) -> str:
        return "" if table is None else f"\n{frame_text(table)}"

    parts = _parts(found, speller)
    return "\n\n".join(textwrap.fill(printable(text), _WIDTH) + below(t) for text, t in parts)


def summary_html(found: Inference, speller: Speller) -> str:
    def html(table: pd.DataFrame | None) -> str:
        return "" if table is None else table.to_html(float_format="{:.5g}".format, border=0)

    parts = (f"<p>{escape(text)}</p>{html(table)}" for text, table in _parts(found, speller))
    return f"<div>{''.join(parts)}</div>"


def _parts(found: Inference, speller: Speller) -> Iterator[_Part]:
    model, covariance, table, terms = found.model, found.covariance, found.table(), found.terms()
    subject = model.schema.formula.text if model.schema.formula else model.schema.target
    yield f"Model: {model.options['loss']} loss" + (f", {subject}" if subject else ""), None
    degrees = covariance.degrees_of_freedom(covariance.kind)
    reference = "the normal distribution"
    if covariance.kind in covariance.t_degrees:
        reference = f"Student's t with {degrees:,.6g} degrees of freedom"
    shown = f"; the first {_MOST_ROWS} of {len(table):,}" * (len(table) > _MOST_ROWS)
    yield (
        f"Coefficients, with {_KINDS[covariance.kind]} errors and {100 * found.level:g}% intervals "
        f"from {reference}{shown}:",
        table[:_MOST_ROWS],
    )
    if (terms["df"] > 1).any():  # the test of one coefficient is in the table already
        yield "Wald tests that a term adds nothing:", terms[:_MOST_ROWS]
    if model.covariances:
        yield "Estimated standard deviations:", components_frame(model)
    figures = {k: f"{v:,.7g}" for k, v in (found.statistics or {}).items() if v == v}
    yield "Statistics of the fit:", pd.Series(figures, name="value").rename_axis("name").to_frame()
    notes = [modelled_class(model), table.attrs.get("note")]
    if model.schema.has_role("weight"):
        notes.append(f"the weights are {found.conventions.weight_type} weights")
    reasons = dict.fromkeys([*table.get("note", ()), *terms.get("note", ())])
    notes += [f"{reason}: {REASONS[reason]}" for reason in reasons if reason]
    for label, texts in ("Note", notes), ("Warning", covariance.cautions):
        yield from ((f"{label}: {spell(text, speller)}.", None) for text in texts if text)
