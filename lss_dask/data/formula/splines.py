"""The basis that a formula's function gives, from its options and its variable's distribution."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import factorial
from typing import Any

import numpy as np
import scipy.linalg

from lss_dask.block import Array
from lss_dask.data.formula.basis import Basis
from lss_dask.data.formula.calls import Call
from lss_dask.data.formula.histogram import Histogram
from lss_dask.data.formula.signatures import n_inner_knots
from lss_dask.errors import InputError


def spans_constant(call: Call) -> bool:
    """Whether its functions sum to 1, so that one must go where the model has a constant."""
    is_free = call.function == "cr" and not call.option("constraints")
    return is_free or bool(call.option("include_intercept"))


def make_basis(call: Call, seen: Histogram, mean: float, warn: Callable[[str], None]) -> Basis:
    function, options = call.function, dict(call.options)
    if function == "center":
        return Basis.of([], [mean], 1.0, [[[0], [1]]], labels=[""])
    if function == "poly" and options.get("raw"):
        powers = np.eye(options["degree"] + 1)[None, :, 1:]
        return Basis.of([], [0], 1.0, powers, labels=range(1, options["degree"] + 1))
    if function == "poly":
        return _polynomials(call, seen)
    if function in ("scale", "standardize"):
        _require_values(call, seen, 2)
        variance = seen.counts @ (seen.middles - mean) ** 2
        variance /= seen.counts.sum() - (function == "scale")
        return Basis.of([], [mean], variance**0.5, [[[0], [1]]], labels=[""])
    knots = _knots(call, seen)
    if (lost := n_inner_knots(function, options) + 2 - len(knots)) > 0:
        warn(f"{call.text} has {lost} fewer features than asked, as so many values are equal")
    if function == "bs":
        return _b_splines(knots, options)
    basis = _natural_splines(knots)
    if function == "s":
        return _smooth(basis, seen)
    if options.get("constraints"):
        means = seen.shares @ basis(seen.middles)
        return basis.times(scipy.linalg.qr(means[:, None])[0][:, 1:])
    return basis.without_first() if function == "ns" else basis


def _require_values(call: Call, seen: Histogram, count: int) -> None:
    if len(seen.lows) < count:
        raise InputError(
            f"the formula's {call.text} needs {count} different values, and {call.subject} has "
            f"{len(seen.lows)}"
        )


def _knots(call: Call, seen: Histogram) -> Array:
    """The knots, with the two bounds. A knot that would add no function is left out."""
    options = dict(call.options)
    low, high = options.get("lower_bound", seen.lows[0]), options.get("upper_bound", seen.highs[-1])
    if "knots" in options:
        inner = np.sort(np.array(options["knots"], float))
        if not (low < high and ((low <= inner) & (inner <= high)).all()):
            raise InputError(
                f"the knots of {call.text} must lie between its bounds, {low:g} and {high:g} "
                "(see lower_bound and upper_bound)"
            )
    else:
        _require_values(call, seen := seen.between(low, high), 2)
        count = n_inner_knots(call.function, options)
        if call.function != "bs":
            count = min(count, len(seen.lows) - 2)
        by = seen.distinct() if call.function in ("cr", "s") else seen
        inner = by.quantiles(np.linspace(0, 1, count + 2)[1:-1])
    places, repeats = np.unique(inner[(low < inner) & (inner < high)], return_counts=True)
    most = options["degree"] + 1 if call.function == "bs" else 1
    return np.concatenate([[low], np.repeat(places, np.minimum(repeats, most)), [high]])


def _b_splines(knots: Array, options: Mapping[str, Any]) -> Basis:
    from scipy.interpolate import BSpline

    degree = options["degree"]
    padded = np.pad(_unit(knots), degree, mode="edge")
    spline = BSpline(padded, np.eye(len(padded) - degree - 1), degree)
    outside = {"clip": 0, "linear": 1, "extend": degree}[options["extrapolation"]]
    basis = _pieces(spline, np.unique(knots), degree, outside)
    return basis if options.get("include_intercept") else basis.times(np.eye(basis.width)[:, 1:])


def _natural_splines(knots: Array) -> Basis:
    """Natural cubic splines, each of which is 1 at its own knot and 0 at the others."""
    from scipy.interpolate import CubicSpline

    return _pieces(CubicSpline(_unit(knots), np.eye(len(knots)), bc_type="natural"), knots, 3, 1)


def _unit(knots: Array) -> Array:
    return (knots - knots[0]) / (knots[-1] - knots[0])


def _pieces(spline: Any, breaks: Array, degree: int, degree_outside: int) -> Basis:
    """Taylor's series at each break, of a spline over the unit interval."""
    origins = np.append(breaks[0], breaks)
    table = np.stack([spline(_unit(origins), k) / factorial(k) for k in range(degree + 1)], axis=1)
    table[[0, -1], degree_outside + 1 :] = 0
    return Basis.of(breaks, origins, breaks[-1] - breaks[0], table)


def _smooth(natural: Basis, seen: Histogram) -> Basis:
    """The Demmler-Reinsch basis: a line, then ever rougher curves, orthonormal over the rows.

    The integral of f''^2 is then a sum of squared coefficients, each times its factor.
    """
    values, knots = natural(seen.middles), _unit(np.array(natural.breaks))
    gram = values.T @ (values * seen.shares[:, None])
    line = knots - seen.shares @ values @ knots
    line /= np.sqrt(line @ gram @ line)
    if len(knots) == 2:
        return natural.times(line[:, None], [0])
    # f'' is linear between its values at the knots.
    bends, steps = 2 * np.array(natural.coefficients)[1:, 2], np.diff(knots)[:, None]
    middle, change = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0)
    roughness = middle.T @ (steps * middle) + change.T @ (steps * change) / 12
    rest = scipy.linalg.qr(gram @ np.column_stack([np.ones(len(knots)), line]))[0][:, 2:]
    factors, curves = scipy.linalg.eigh(rest.T @ roughness @ rest, rest.T @ gram @ rest)
    curves = rest @ curves
    curves *= np.where(curves[-1] < 0, -1, 1)
    factors = np.maximum(factors, factors[-1] * 1e-15)  # below that they are rounding
    return natural.times(np.column_stack([line, curves]), [0, *factors / factors[0]])


def _polynomials(call: Call, seen: Histogram) -> Basis:
    """Polynomials that are orthonormal over the rows: each has mean 0 and mean square 1."""
    degree = call.option("degree")
    _require_values(call, seen, degree + 1)
    origin = seen.shares @ seen.middles
    scale = np.abs(seen.middles - origin).max()
    powers = np.vander((seen.middles - origin) / scale, degree + 1, increasing=True)
    triangle = np.linalg.qr(powers * np.sqrt(seen.shares)[:, None], mode="r")
    table = scipy.linalg.solve_triangular(triangle, np.diag(np.sign(np.diag(triangle))))
    return Basis.of([], [origin], scale, table[None, :, 1:], labels=range(1, degree + 1))
