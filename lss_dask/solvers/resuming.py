"""What a fit's checkpoint must agree with, besides the data and each pass's request."""

from __future__ import annotations

from typing import Any

from lss_dask.data.schema import Schema
from lss_dask.files.fingerprint import fingerprint
from lss_dask.solvers.problem import Fit


def setting_of(fit: Fit, schema: Schema, *reading: Any) -> str:
    """A fingerprint. The options that say when to stop are left out, so a rerun may go further."""
    options = {k: v for k, v in fit.options.to_json().items() if k not in ("tol", "max_passes")}
    return fingerprint(options, schema, fit.data.block_rows, len(fit.data.places), reading)
