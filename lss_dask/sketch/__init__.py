"""Linear sketches of rows, and their sums."""

from importlib import import_module
from typing import Any

_HOMES = {"GradientSketch": "gradient", "SubspaceSketch": "subspace"}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lss_dask.sketch' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
