"""Numba, on first use. Importing it and loading a loop take longer than a small fit does."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial, update_wrapper
from typing import Any

from lss_dask.block import Array

Function = Callable[..., Any]
_SMALL_ROWS, _SMALL_VALUES = 2047, 2**18


def is_small(X: Array) -> bool:
    """Whether X is left to NumPy. Only the shape decides, since Numba rounds differently."""
    return len(X) <= _SMALL_ROWS and X.size <= _SMALL_VALUES


class compiled:
    """Decorates a loop that runs without the GIL. It may call others of its kind."""

    def __init__(self, loop: Function, small: Function | None = None) -> None:
        self._loop, self._small = loop, small
        update_wrapper(self, loop)

    @classmethod
    def unless_small(cls, small: Function) -> Callable[[Function], compiled]:
        """`small` does the same in NumPy, and is taken if the first argument is small."""
        return partial(cls, small=small)

    def __call__(self, *arguments: Any) -> Any:
        if self._small and is_small(arguments[0]):
            return self._small(*arguments)
        return self._built(*arguments)

    def __reduce__(self) -> str:
        return self._loop.__qualname__

    @property
    def _numba_type_(self) -> Any:
        """By this, Numba recognises it within another loop."""
        return self._built._numba_type_

    @cached_property
    def _built(self) -> Any:
        import numba

        from lss_dask.matrix.kernel_cache import KernelCache

        # Sums may be reordered, but NaN and infinity must survive: the survey looks for them.
        options: dict[str, Any] = {
            "nogil": True,
            "fastmath": {"reassoc", "contract", "nsz"},
            "error_model": "numpy",
            "no_cfunc_wrapper": True,
        }
        built = numba.njit(**options)(self._loop)
        with suppress(RuntimeError):  # no writable folder for the cache
            built._cache = KernelCache(self._loop)  # where cache=True would put Numba's own
        return built


class intrinsic:
    """A function that writes LLVM's instructions, for compiled loops to call.

    Where they cannot be built for arguments of the Numba `types`, loops call `plain` instead.
    """

    def __init__(self, plain: Function, types: str, write: Function) -> None:
        self._plain, self._types, self._write = compiled(plain), types, write

    @classmethod
    def or_else(cls, plain: Function, types: str) -> Callable[[Function], Any]:
        return partial(cls, plain, types)

    @cached_property
    def _numba_type_(self) -> Any:
        from numba import extending, njit
        from numba.core.registry import cpu_target

        try:
            built = extending.intrinsic(self._write)
            njit(f"(Tuple(({self._types})),)")(lambda arguments: built(*arguments))
            cpu_target.typing_context.refresh()
            return cpu_target.typing_context.resolve_value_type(built)
        except Exception:  # this rests on Numba's internals, which any release may change
            return self._plain._numba_type_
