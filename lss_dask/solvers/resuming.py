"""What a fit's checkpoint must agree with, besides the data and each pass's request."""

from __future__ import annotations

from typing import Any

from lss_dask.engine.checkpoint import Checkpoint
from lss_dask.files.fingerprint import fingerprint
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit


def setting_of(options: FitOptions, *reading: Any) -> str:
    """A fingerprint. The options that say when to stop are left out, so a rerun may go further."""
    kept = {k: v for k, v in options.to_json().items() if k not in ("tol", "max_passes")}
    return fingerprint(kept, reading)


def resume(fit: Fit, checkpoint: Checkpoint) -> None:
    """Have the fit's passes stored, or answered from an earlier run with the same blocks."""
    checkpoint.depend_on(fingerprint(fit.schema, fit.data.block_rows, len(fit.data.places)))
    fit.data.keep_journal(checkpoint)
