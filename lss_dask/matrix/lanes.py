"""Inner loops in LLVM's vector instructions, for `kernels`, each with a plain Numba fallback.

They prefetch the rows to come while they compute. The processor's own prefetching does not run far
enough ahead, so a pass would wait for memory and compute by turns.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from lss_dask.block import Array
from lss_dask.matrix.compiling import intrinsic

LANES = 8
_AHEAD = 1024  # how many values past those in use are prefetched


class _VectorBuilder:
    """Writes the body of an intrinsic, whose arrays are C-contiguous. Vectors hold float64."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> None:
        from llvmlite import ir
        from numba.core import cgutils

        self.ir, self.utils, self.builder = ir, cgutils, builder
        self.vector, self.int32 = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        self.arguments = [
            context.make_array(kind)(context, builder, value) if hasattr(kind, "ndim") else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        self.width = builder.extract_value(self.arguments[0].shape, 1)
        self.number = self.width.type

    def at(self, pointer: Any, *offsets: Any) -> Any:
        for offset in offsets:
            index = self.number(offset) if isinstance(offset, int) else offset
            pointer = self.builder.gep(pointer, [index])
        return pointer

    def times(self, value: Any, factor: int) -> Any:
        return self.builder.mul(value, self.number(factor))

    def load(self, pointer: Any) -> Any:
        kind = self.ir.VectorType(pointer.type.pointee, LANES)
        values = self.builder.load(self.builder.bitcast(pointer, kind.as_pointer()), align=1)
        return self.builder.fpext(values, self.vector)

    def store(self, values: Any, pointer: Any) -> None:
        self.builder.store(values, self.builder.bitcast(pointer, self.vector.as_pointer()), align=1)

    def spread(self, pointer: Any) -> Any:
        """One value in every lane."""
        value = self.builder.fpext(self.builder.load(pointer), self.vector.element)
        first = self.builder.insert_element(self.vector(None), value, self.int32(0))
        return self.builder.shuffle_vector(
            first, first, self.ir.VectorType(self.int32, LANES)(None)
        )

    def multiply_add(self, left: Any, right: Any, total: Any) -> Any:
        product = self.builder.fmul(left, right, flags=["contract"])
        return self.builder.fadd(total, product, flags=["contract"])

    def total(self, values: Any) -> Any:
        double = self.vector.element
        return self._call(f"vector.reduce.fadd.v{LANES}f64", double, double(0), values, fast=True)

    def prefetch(self, pointer: Any) -> None:
        """It is only a hint, so the place may lie beyond the array."""
        place = self.builder.bitcast(self.at(pointer, _AHEAD), self.utils.voidptr_t)
        self._call("prefetch.p0", self.ir.VoidType(), place, *map(self.int32, (0, 2, 1)))

    def _call(self, name: str, result: Any, *values: Any, fast: bool = False) -> Any:
        kind = self.ir.FunctionType(result, [value.type for value in values])
        function = self.utils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, values, fastmath=["reassoc"] * fast)


def _plain_four_and_four(
    ahead: Array, x: Array, behind: Array, slope: Array, gradient: Array, i: int
) -> tuple[float, ...]:
    s = t = u = v = 0.0
    for j in range(ahead.shape[1] // LANES * LANES):
        s, t = s + ahead[i, j] * x[j], t + ahead[i + 1, j] * x[j]
        u, v = u + ahead[i + 2, j] * x[j], v + ahead[i + 3, j] * x[j]
        for k in range(i, i + 4):
            gradient[j] += slope[k] * behind[k, j]
    return s, t, u, v


@intrinsic.or_else(_plain_four_and_four, "f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], intp")
def four_and_four(
    _: Any, ahead: Any, x: Any, behind: Any, slope: Any, gradient: Any, i: Any
) -> Any:
    """Returns ahead @ x and adds slope @ behind to `gradient`, for rows i to i + 3.

    It covers only the columns that fill whole vectors.
    """
    from numba import float64, intp, types

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        w = _VectorBuilder(context, builder, signature, values)
        ahead, x, behind, slope, gradient, i = w.arguments
        starts = [builder.mul(builder.add(i, w.number(r)), w.width) for r in range(4)]
        slopes = [w.spread(w.at(slope.data, i, r)) for r in range(4)]
        sums = [w.utils.alloca_once_value(builder, w.vector(None)) for _ in starts]
        with w.utils.for_range(builder, builder.udiv(w.width, w.number(LANES))) as loop:
            j = w.times(loop.index, LANES)
            factors, total = w.load(w.at(x.data, j)), w.load(w.at(gradient.data, j))
            for start, own, partial in zip(starts, slopes, sums, strict=True):
                entries = w.at(ahead.data, start, j)
                w.prefetch(w.at(entries, w.times(w.width, 4)))
                builder.store(
                    w.multiply_add(w.load(entries), factors, builder.load(partial)), partial
                )
                total = w.multiply_add(w.load(w.at(behind.data, start, j)), own, total)
            w.store(total, w.at(gradient.data, j))
        totals = [w.total(builder.load(partial)) for partial in sums]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(float64, 4)(ahead, x, behind, slope, gradient, intp), generate


def _plain_eight_by_eight(X: Array, i: int, vectors: Array, out: Array) -> None:
    for r in range(min(LANES, len(X) - i)):
        for k in range(LANES):
            total = vectors[-1, k]
            for j in range(X.shape[1]):
                total += X[i + r, j] * vectors[j, k]
            out[r, k] = total


@intrinsic.or_else(_plain_eight_by_eight, "f8[:, ::1], intp, f8[:, ::1], f8[:, ::1]")
def eight_by_eight(_: Any, X: Any, i: Any, vectors: Any, out: Any) -> Any:
    """out = [X[i : i + 8], 1] @ vectors, of 8 columns. The last row stands for any that X lacks.

    Each row has a vector register. Numba vectorises along rows, which costs 64 horizontal sums.
    """
    from numba import intp, void

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        w = _VectorBuilder(context, builder, signature, values)
        X, i, vectors, out = w.arguments
        last, starts = builder.sub(builder.extract_value(X.shape, 0), w.number(1)), []
        for row in (builder.add(i, w.number(r)) for r in range(LANES)):
            within = builder.select(builder.icmp_signed("<", row, last), row, last)
            starts.append(w.at(X.data, builder.mul(within, w.width)))
        intercepts = w.load(w.at(vectors.data, w.times(w.width, LANES)))
        sums = [w.utils.alloca_once_value(builder, intercepts) for _ in starts]
        with w.utils.for_range(builder, w.width) as loop:
            passed = w.times(loop.index, LANES)
            w.prefetch(w.at(starts[-1], w.width, passed))
            factors = w.load(w.at(vectors.data, passed))
            for start, partial in zip(starts, sums, strict=True):
                entry = w.spread(w.at(start, loop.index))
                builder.store(w.multiply_add(entry, factors, builder.load(partial)), partial)
        for r, partial in enumerate(sums):
            w.store(builder.load(partial), w.at(out.data, LANES * r))

    return void(X, intp, vectors, out), generate


@intrinsic.or_else(lambda X, i: None, "f8[:, ::1], intp")
def prefetch_row(_: Any, X: Any, i: Any) -> Any:
    """Prefetches a row's worth of values, a little after row i."""
    from numba import intp, void

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        w = _VectorBuilder(context, builder, signature, values)
        X, i = w.arguments
        with w.utils.for_range_slice(builder, w.number(0), w.width, w.number(LANES)) as (j, _):
            w.prefetch(w.at(X.data, builder.mul(i, w.width), j))

    return void(X, intp), generate
