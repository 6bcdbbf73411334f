"""NumPy and SciPy, imported on first use, since the help text lists losses and must be quick."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Array", "np", "special"]


class _DeferredModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        value = getattr(import_module(self._name), attribute)
        setattr(self, attribute, value)
        return value


if TYPE_CHECKING:
    import numpy as np
    from scipy import special

    from lss_dask.block import Array
else:
    Array, np, special = Any, _DeferredModule("numpy"), _DeferredModule("scipy.special")
