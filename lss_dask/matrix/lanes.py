"""Inner loops in LLVM's vector instructions, for `kernels`, each with a plain Numba fallback.

They prefetch the rows to come while they compute. The processor's own prefetching does not run far
enough ahead, so a pass would wait for memory and compute by turns. docs/benchmarks.md has the gain.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from lss_dask.block import Array
from lss_dask.matrix.compiling import intrinsic

LANES = 8
AHEAD = 1024  # how many values past those in use are prefetched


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

    def along_row(self, body: Callable[[Any, Any], None]) -> None:
        """Write `body(column, mask)` for each vector of a row. Only a partial one has a mask."""
        builder, lanes = self.builder, self.number(LANES)
        with self.utils.for_range(builder, builder.udiv(self.width, lanes)) as loop:
            body(self.times(loop.index, LANES), None)
        left = builder.urem(self.width, lanes)
        with builder.if_then(builder.icmp_unsigned(">", left, self.number(0))):
            numbers = self.ir.VectorType(self.number, LANES)(list(range(LANES)))
            body(
                builder.sub(self.width, left), builder.icmp_signed("<", numbers, self._splat(left))
            )

    def load(self, pointer: Any, mask: Any = None) -> Any:
        """Lanes outside the mask are 0, and their memory is not read."""
        element = pointer.type.pointee
        kind = self.ir.VectorType(element, LANES)
        place = self.builder.bitcast(pointer, kind.as_pointer())
        if mask is None:
            values = self.builder.load(place, align=1)
        else:
            name = f"masked.load.v{LANES}{element.intrinsic_name}.p0"
            values = self._call(name, kind, place, self.int32(1), mask, kind(None))
        return self.builder.fpext(values, self.vector)

    def store(self, values: Any, pointer: Any, mask: Any = None) -> None:
        place = self.builder.bitcast(pointer, self.vector.as_pointer())
        if mask is None:
            self.builder.store(values, place, align=1)
        else:
            name = f"masked.store.v{LANES}f64.p0"
            self._call(name, self.ir.VoidType(), values, place, self.int32(1), mask)

    def broadcast(self, pointer: Any) -> Any:
        """One value in every lane."""
        return self._splat(self.builder.fpext(self.builder.load(pointer), self.vector.element))

    def _splat(self, value: Any) -> Any:
        empty = self.ir.VectorType(value.type, LANES)(None)
        first = self.builder.insert_element(empty, value, self.int32(0))
        return self.builder.shuffle_vector(
            first, first, self.ir.VectorType(self.int32, LANES)(None)
        )

    def multiply_add(self, left: Any, right: Any, total: Any) -> Any:
        product = self.builder.fmul(left, right, flags=["contract"])
        return self.builder.fadd(total, product, flags=["contract"])

    def total(self, values: Any) -> Any:
        double = self.vector.element
        return self._call(f"vector.reduce.fadd.v{LANES}f64", double, double(0), values, fast=True)

    def prefetch(self, pointer: Any, ahead: int = AHEAD) -> None:
        """A prefetch is only a hint, so its address may lie beyond the array."""
        place = self.builder.bitcast(self.at(pointer, ahead), self.utils.voidptr_t)
        self._call("prefetch.p0", self.ir.VoidType(), place, *map(self.int32, (0, 2, 1)))

    def _call(self, name: str, result: Any, *values: Any, fast: bool = False) -> Any:
        kind = self.ir.FunctionType(result, [value.type for value in values])
        function = self.utils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, values, fastmath=["reassoc"] * fast)


def _plain_predict_four_rows(
    ahead: Array, x: Array, behind: Array, slope: Array, gradient: Array, i: int
) -> tuple[float, ...]:
    s = t = u = v = 0.0
    for j in range(ahead.shape[1]):
        s, t = s + ahead[i, j] * x[j], t + ahead[i + 1, j] * x[j]
        u, v = u + ahead[i + 2, j] * x[j], v + ahead[i + 3, j] * x[j]
        for k in range(i, i + 4):
            gradient[j] += slope[k] * behind[k, j]
    return s, t, u, v


@intrinsic.or_else(_plain_predict_four_rows)
def predict_four_rows(
    _: Any, ahead: Any, x: Any, behind: Any, slope: Any, gradient: Any, i: Any
) -> Any:
    """Returns ahead @ x and adds slope @ behind to `gradient`, for rows i to i + 3."""
    from numba import float64, intp, types

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        w = _VectorBuilder(context, builder, signature, values)
        ahead, x, behind, slope, gradient, i = w.arguments
        starts = [builder.mul(builder.add(i, w.number(r)), w.width) for r in range(4)]
        slopes = [w.broadcast(w.at(slope.data, i, r)) for r in range(4)]
        sums = [w.utils.alloca_once_value(builder, w.vector(None)) for _ in starts]

        def add(j: Any, mask: Any) -> None:
            factors, total = (w.load(w.at(v.data, j), mask) for v in (x, gradient))
            for start, own, partial in zip(starts, slopes, sums, strict=True):
                entries = w.at(ahead.data, start, j)
                w.prefetch(w.at(entries, w.times(w.width, 4)))
                builder.store(
                    w.multiply_add(w.load(entries, mask), factors, builder.load(partial)), partial
                )
                total = w.multiply_add(w.load(w.at(behind.data, start, j), mask), own, total)
            w.store(total, w.at(gradient.data, j), mask)

        w.along_row(add)
        totals = [w.total(builder.load(partial)) for partial in sums]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(float64, 4)(ahead, x, behind, slope, gradient, intp), generate


def _plain_multiply_eight_rows(X: Array, i: int, vectors: Array, out: Array) -> None:
    for r in range(min(LANES, len(X) - i)):
        for k in range(LANES):
            out[r, k] = vectors[-1, k]
        for j in range(X.shape[1]):
            value = X[i + r, j]
            for k in range(LANES):
                out[r, k] += value * vectors[j, k]


@intrinsic.or_else(_plain_multiply_eight_rows)
def multiply_eight_rows(_: Any, X: Any, i: Any, vectors: Any, out: Any) -> Any:
    """out = [X[i : i + 8], 1] @ vectors, for 8 vectors. Past its end, X repeats its last row.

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
                entry = w.broadcast(w.at(start, loop.index))
                builder.store(w.multiply_add(entry, factors, builder.load(partial)), partial)
        for r, partial in enumerate(sums):
            w.store(builder.load(partial), w.at(out.data, LANES * r))

    return void(X, intp, vectors, out), generate


@intrinsic.or_else(lambda X, i, further: None)
def prefetch_row(_: Any, X: Any, i: Any, further: Any) -> Any:
    """Prefetches a row's worth of values, from `further` values after the start of row i."""
    from numba import intp, void

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        w = _VectorBuilder(context, builder, signature, values)
        X, i, further = w.arguments
        with w.utils.for_range_slice(builder, w.number(0), w.width, w.number(LANES)) as (j, _):
            w.prefetch(w.at(X.data, builder.mul(i, w.width), j, further), 0)

    return void(X, intp, intp), generate


def _plain_sum_eight_rows(
    X: Array, i: int, shift: Array, weight: Array, slope: Array, sums: Array
) -> None:
    for k in range(i, i + LANES):
        for j in range(X.shape[1]):
            value = X[k, j] - shift[j]
            sums[0, j] += weight[k] * value
            sums[1, j] += weight[k] * value * value
            sums[2, j] += slope[k] * value


@intrinsic.or_else(_plain_sum_eight_rows)
def sum_eight_rows(_: Any, X: Any, i: Any, shift: Any, weight: Any, slope: Any, sums: Any) -> Any:
    """With v = X - shift over rows i to i + 7, `sums` gains weight @ v, weight @ v^2 and slope @ v.

    `sums` has shape (3, d).
    """
    from numba import intp, void

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        w = _VectorBuilder(context, builder, signature, values)
        X, i, shift, weight, slope, sums = w.arguments
        first = w.at(X.data, builder.mul(i, w.width))
        factors = [[w.broadcast(w.at(v.data, i, r)) for v in (weight, slope)] for r in range(LANES)]

        def add(j: Any, mask: Any) -> None:
            places = [w.at(sums.data, w.times(w.width, k), j) for k in range(3)]
            centre = w.load(w.at(shift.data, j), mask)
            plain, squares, gradient = (w.load(place, mask) for place in places)
            for r, (own_weight, own_slope) in enumerate(factors):
                value = builder.fsub(w.load(w.at(first, w.times(w.width, r), j), mask), centre)
                weighted = builder.fmul(own_weight, value)
                plain = builder.fadd(plain, weighted)
                squares = w.multiply_add(weighted, value, squares)
                gradient = w.multiply_add(own_slope, value, gradient)
            for total, place in zip((plain, squares, gradient), places, strict=True):
                w.store(total, place, mask)

        w.along_row(add)

    return void(X, intp, shift, weight, slope, sums), generate
