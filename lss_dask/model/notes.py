"""What a user must be told of a fit that has converged: where its answer may mislead."""

from __future__ import annotations

from lss_dask.data.request import counted, listed
from lss_dask.errors import option
from lss_dask.model.model import Model

# With T rows a level the bias is about 1 / T. A few levels cause none, however small they are.
_FEWEST_ROWS_A_LEVEL, _FEW_LEVELS = 20, 20


def notes_on(model: Model) -> list[str]:
    return [*_on_effects(model), *_on_small_levels(model), *_on_exposure(model)]


def _on_effects(model: Model) -> list[str]:
    facts, notes = model.details.get("absorbed", {}), []
    if facts.get("rows_set_aside"):
        counts = facts["levels_set_aside"].items()
        levels = listed(f"{counted(count, 'level')} of {name!r}" for name, count in counts if count)
        notes.append(
            f"set aside {counted(facts['rows_set_aside'], 'row')}, in levels whose targets are all "
            f"alike and that have no finite effect: {levels}"
        )
    if facts.get("explained"):
        notes.append(
            "the absorbed effects, with the features before, explain these wholly, so they get no "
            f"coefficient: {listed(facts['explained'])}"
        )
    return notes


def _on_small_levels(model: Model) -> list[str]:
    has_own_theta = model.theta is not None and model.options.get("theta", "auto") == "auto"
    if not (model.traits.classify or has_own_theta):
        return []
    categories = (column for column in model.schema.inputs if column.is_text)
    count = sum(c.width for c in categories if c.name in model.absorbed or not model.alpha)
    rows = max(model.details.get("total_weight", 0.0), model.n_rows) / max(count, 1)
    if count <= _FEW_LEVELS or rows >= _FEWEST_ROWS_A_LEVEL:
        return []
    biased = "theta is biased upwards" if has_own_theta else "the slopes are biased away from 0"
    return [
        f"{count:,} levels have an effect without a penalty, and there are only {rows:.3g} rows "
        f"for each. So {biased}, however many levels there are (the incidental parameters "
        "problem). The squared and Poisson losses have no such bias"
    ]


def _on_exposure(model: Model) -> list[str]:
    schema, name = model.schema, model.options["loss"]
    is_given = schema.exposure is not None or "exposure" in schema.given
    if not is_given or (schema.formula and "offset(" in schema.formula.text):
        return []
    if model.link != "log":
        return [
            f"the logarithm of the exposure is added to the margin, which gives a rate only under "
            f"a log link, and the {name} loss has none. If that is meant, pass it as "
            f"{option('offset')}"
        ]
    if getattr(model.loss, "power", 1) == 1:
        return []
    return [
        f"the exposure is only an offset. For the {name} loss that differs from the usual model of "
        f"a rate, which divides the target by the exposure and passes that as {option('weight')}. "
        f"If an offset is meant, pass the logarithm as {option('offset')}"
    ]
