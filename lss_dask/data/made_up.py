"""The features of one term, at raw values that come from no table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from lss_dask.block import Array
from lss_dask.data.formula.terms import Formula, Term
from lss_dask.data.frames import open_frame
from lss_dask.data.given import Given
from lss_dask.data.request import Request, Source
from lss_dask.data.schema import Schema
from lss_dask.matrix.forms import as_matrix


def encode_term(schema: Schema, term: Term, columns: Mapping[str, Any]) -> Array:
    """Shape (n, the term's width), from n values for each of `term.columns`."""
    variables = {f.variable.name: f.variable for c in term.inputs for f in c.factors or ()}
    formula = Formula(term.name, tuple(variables.values())) if variables else None
    alone = replace(Schema(term.inputs), formula=formula, exact_text=schema.exact_text)
    request = Request(schema=alone, need_target=False)
    source = open_frame(pd.DataFrame(dict(columns)), Given(), None, request)
    assert isinstance(source, Source)
    return as_matrix(source.partitions[0].read().X).dense()
