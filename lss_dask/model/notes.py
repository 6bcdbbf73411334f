"""What a user must be told of a fit that has converged: where its answer may mislead."""

from __future__ import annotations

from lss_dask.data.formula.syntax import parse
from lss_dask.data.request import counted, listed
from lss_dask.errors import option
from lss_dask.model.components import notes_on_variances
from lss_dask.model.model import Model

# With T rows a level the bias is about 1 / T. A few levels cause none, however small they are.
_FEWEST_ROWS_A_LEVEL, _FEW_LEVELS = 20, 20
_VISIBLE_PENALTY = 0.01  # of the share of the rows that a level has on average


def notes_on(model: Model) -> list[str]:
    return [
        *_on_effects(model),
        *_on_small_levels(model),
        *_on_exposure(model),
        *notes_on_variances(model),
        *_on_base_levels(model),
    ]


def modelled_class(model: Model) -> str | None:
    """Of a classifier with two classes, which one its coefficients are for."""
    if model.classes is None or len(model.classes) != 2:
        return None
    other, own = model.classes
    subject = "coefficients and odds ratios" if model.link == "logit" else "coefficients"
    return f"the {subject} are for the class {own!r}, against {other!r}"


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
    is_given = schema.has_role("exposure")
    if not is_given or (schema.formula and parse(schema.formula.text).offsets):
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


def _on_base_levels(model: Model) -> list[str]:
    """A base that the user has named is always told of, and any other under a strong penalty."""
    schema, weights, found = model.schema, model.penalty_weights, []
    calls = parse(schema.formula.text).calls if schema.formula and model.alpha else []
    named = {call.label for call in calls if call.option("base") or call.option("levels")}
    for column, own in schema.spans if model.alpha else ():
        alpha = model.alpha * (1.0 if weights is None else weights[own].max(initial=0.0))
        is_strong = (
            model.options["alpha"] not in ("auto", "estimate")
            and alpha * column.width > _VISIBLE_PENALTY
        )
        found += [
            factor.name
            for factor in column.factors or (column,)
            if factor.baseline is not None and alpha and (is_strong or factor.name in named)
        ]
    if not found:
        return []
    return [
        f"the penalty shrinks the other levels towards the base level of "
        f"{listed(dict.fromkeys(found))}, so the predictions depend on which level that is. With "
        f"{option('alpha', 0)} they do not, nor for a category that keeps all its levels"
    ]
