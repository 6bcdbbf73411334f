"""Exact linear models on a Dask cluster in few reads of the data."""

from functools import cache
from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use, so that the command line starts without NumPy or Dask.
_HOMES = {
    "FitSummary": "lss_dask.estimators.summary",
    "LSSClassifier": "lss_dask.estimators.linear",
    "LSSRegressor": "lss_dask.estimators.linear",
    "Loss": "lss_dask.objective.loss",
    "coefficient_table": "lss_dask.estimators.analysis",
    "coreset": "lss_dask.estimators.row_scores",
    "fit_statistics": "lss_dask.estimators.analysis",
    "leverage_scores": "lss_dask.estimators.row_scores",
    "local_sensitivities": "lss_dask.estimators.row_scores",
    "regularization_path": "lss_dask.estimators.analysis",
    "load_model": "lss_dask.estimators.linear",
    "load_summary": "lss_dask.estimators.summary",
    "wald_tests": "lss_dask.estimators.analysis",
}
__all__ = list(_HOMES)


@cache
def _build() -> str:
    """A digest of the package's source, which tells apart two checkouts of one version."""
    import hashlib
    from importlib.resources import files

    digest, folders = hashlib.sha256(), [files(__name__)]
    while folders:
        for entry in sorted(folders.pop().iterdir(), key=lambda entry: entry.name):
            if entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
                folders.append(entry)
            elif entry.name.endswith(".py") and entry.name[:-3].isidentifier():
                digest.update(entry.name.encode() + entry.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def __getattr__(name: str) -> Any:
    if name == "__build__":
        return _build()
    if name not in _HOMES:
        raise AttributeError(f"module 'lss_dask' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
