"""Exact linear models on a Dask cluster in one read of the data, or two."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that the command line starts without NumPy or Dask.
_HOMES = {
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
    "wald_tests": "lss_dask.estimators.analysis",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lss_dask' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
