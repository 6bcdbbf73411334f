"""Loops that Numba compiles on first use, as importing it takes longer than a small fit does."""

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
    """Decorates a loop that runs without the GIL. It may call other compiled loops."""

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
        """Numba reads this attribute when one compiled loop calls another."""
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
        built.compile = partial(self._compile, built.compile)
        return built

    def _compile(self, compile_for: Function, signature: Any) -> Any:
        try:
            return compile_for(signature)
        except Exception:  # intrinsics rest on Numba's internals, which any release may change
            for called in map(self._loop.__globals__.get, self._loop.__code__.co_names):
                if isinstance(called, intrinsic):
                    called._numba_type_ = called.plain._numba_type_
            return compile_for(signature)


class intrinsic:
    """A function that writes LLVM's instructions, for compiled loops to call.

    If a loop that calls it fails to compile, the loop is compiled again with `plain` in its place.
    """

    def __init__(self, plain: Function, write: Function) -> None:
        self.plain, self._write = compiled(plain), write

    @classmethod
    def or_else(cls, plain: Function) -> Callable[[Function], Any]:
        return partial(cls, plain)

    @cached_property
    def _numba_type_(self) -> Any:
        from numba import extending
        from numba.core.registry import cpu_target

        built = extending.intrinsic(self._write)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(built)
