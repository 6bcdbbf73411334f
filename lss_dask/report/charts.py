"""Small SVG charts for the report, which may load no script."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from markupsafe import Markup, escape

_WIDTH, _HEIGHT = 520, 270
_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 500, 10, 226
_LONGEST_NAME, _LETTER = 16, 6.5
Numbers = Sequence[float] | np.ndarray


class Chart:
    """Axes that hold all of `xs` and `ys`, to draw on. With `log`, y is given as its log10.

    With `names`, x is the position of one of them.
    """

    def __init__(
        self,
        xs: Numbers,
        ys: Numbers,
        x_title: str,
        y_title: str,
        log: bool = False,
        names: Sequence[str] = (),
    ) -> None:
        self._x, self._y = (-0.6, len(names) - 0.4) if names else _padded(xs), _padded(ys)
        self._title, self._parts = f"{y_title} by {x_title}", list[str]()
        self._bottom = _BOTTOM
        if names:
            self._name_axis(names)
        else:
            for tick in _ticks(*self._x, whole=all(isinstance(x, int) for x in xs)):
                self._text(self._px(tick), _BOTTOM + 17, _label(tick, self._x), "middle")
        for tick in _ticks(*self._y, whole=log):
            self.line(self._x, (tick, tick), "grid")
            label = f"1e{tick:.0f}" if log else _label(tick, self._y)
            self._text(_LEFT - 7, self._py(tick) + 4, label, "end")
        self._text((_LEFT + _RIGHT) / 2, _HEIGHT - 6, x_title, "middle")
        self._text(-(_TOP + self._bottom) / 2, 12, y_title, "middle", ' transform="rotate(-90)"')

    def line(self, xs: Numbers, ys: Numbers, style: str = "line") -> None:
        points = " ".join(f"{self._px(x)},{self._py(y)}" for x, y in zip(xs, ys, strict=True))
        self._parts.append(f'<polyline class="{style}" points="{points}"/>')

    def band(self, xs: Numbers, lows: Numbers, highs: Numbers, style: str) -> None:
        corners = [*zip(xs, lows, strict=True), *reversed([*zip(xs, highs, strict=True)])]
        points = " ".join(f"{self._px(x)},{self._py(y)}" for x, y in corners)
        self._parts.append(f'<polygon class="{style}" points="{points}"/>')

    def dots(self, xs: Numbers, ys: Numbers, style: str = "") -> None:
        for x, y in zip(xs, ys, strict=True):
            self.mark(x, y, "", style)

    def shares(self, xs: Numbers, sizes: Numbers) -> None:
        """Pale bars behind the names' values, on a scale of their own."""
        width = min(0.7 * (self._px(1) - self._px(0)), 40)
        for x, size in zip(xs, sizes, strict=True):
            height = 0.3 * (self._bottom - _TOP) * size / max(sizes)
            place = f'x="{self._px(x) - width / 2:.1f}" y="{self._bottom - height:.1f}"'
            self._parts.append(
                f'<rect class="share" {place} width="{width:.1f}" height="{height:.1f}"/>'
            )

    def mark(self, x: float, y: float, label: str, style: str) -> None:
        """A dot that shows its label when pointed at."""
        place = f'class="{style}" cx="{self._px(x)}" cy="{self._py(y)}" r="3.5"'
        end = f"><title>{escape(label)}</title></circle>" if label else "/>"
        self._parts.append(f"<circle {place}{end}")

    def bars(self, edges: Numbers, heights: Numbers) -> None:
        for left, right, height in zip(edges, edges[1:], heights, strict=False):
            x, y = self._px(left), self._py(height)
            size = f'width="{self._px(right) - x:.1f}" height="{self._py(0) - y:.1f}"'
            self._parts.append(f'<rect x="{x}" y="{y}" {size}/>')

    def __html__(self) -> Markup:
        box = f'viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(self._title)}"'
        return Markup(f"<svg {box}>{''.join(self._parts)}</svg>")

    def _name_axis(self, names: Sequence[str]) -> None:
        """Draw the names, slanted if they would overlap. Pointing at a cut one shows it whole."""
        length = _LETTER * min(max(map(len, names)), _LONGEST_NAME)
        is_level = length <= (_RIGHT - _LEFT) / len(names)
        self._bottom -= 0 if is_level else max(round(0.7 * length) - 15, 0)
        for place, name in enumerate(names):
            x, y = self._px(place), self._bottom + (17 if is_level else 11)
            turn = "" if is_level else f' transform="rotate(-45 {x} {y})"'
            shown = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}\u2026"
            text = Markup("{}<title>{}</title>").format(shown, name)
            self._text(x, y, text, "middle" if is_level else "end", turn)

    def _text(self, x: float, y: float, text: str, anchor: str, more: str = "") -> None:
        place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}'
        self._parts.append(f"<text {place}>{escape(text)}</text>")

    def _px(self, x: float) -> float:
        return round(float(np.interp(x, self._x, (_LEFT, _RIGHT))), 1)

    def _py(self, y: float) -> float:
        return round(float(np.interp(y, self._y, (self._bottom, _TOP))), 1)


def _padded(values: Numbers) -> tuple[float, float]:
    low, high = min(values), max(values)
    margin = max(0.04 * (high - low), 1e-9 * abs(high)) if high > low else abs(high) / 2 or 1.0
    return low - margin, high + margin


def _ticks(low: float, high: float, whole: bool) -> list[float]:
    """Up to seven multiples of 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10((high - low) / 7))
    step = next(k * power for k in (1, 2, 5, 10, 20) if (high - low) / (k * power) <= 7)
    step = max(step, 1.0) if whole else step
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _label(tick: float, span: tuple[float, float]) -> str:
    digits = 3 + math.ceil(math.log10(max(map(abs, span)) / (span[1] - span[0])))
    return f"{tick:.0f}" if 100 <= abs(tick) < 1e6 and digits < 5 else f"{tick:.{digits}g}"
