"""Puts tables between their markers in the benchmarks page, and draws its plots."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.race import Result

ROOT = Path(__file__).parents[1]
OURS, THEIRS = "#0b6bcb", "#9aa3ad"


@dataclass(frozen=True)
class Page:
    """A quick run has a twentieth of the rows, and writes to build/ instead of docs/."""

    quick: bool
    scratch: Path

    @property
    def folder(self) -> Path:
        return ROOT / ("build" if self.quick else "docs")

    @property
    def repeats(self) -> int:
        return 1 if self.quick else 3

    def rows(self, full: int) -> int:
        return full // 20 if self.quick else full

    def cap(self, seconds: float) -> float:
        return seconds / 12 if self.quick else seconds

    def table(
        self,
        name: str,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        page: str = "benchmarks.md",
    ) -> None:
        lines = [header, ["---"] * len(header), *rows]
        table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        print(f"\n{table}", flush=True)
        path = self.folder / page
        text = (path if path.exists() else ROOT / "docs" / path.name).read_text()
        start, end = f"<!-- table: {name} -->\n", "<!-- end -->"
        text, count = re.subn(f"(?s){start}.*?{end}", lambda _: start + table + end, text)
        if count != 1:
            raise LookupError(f"{path} has no place for the table {name!r}")
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)

    def bars(self, name: str, panels: dict[str, dict[str, Result]]) -> None:
        """A panel for each problem. A hatched bar did not reach the gap in that time."""
        from matplotlib.figure import Figure

        columns = min(len(panels), 3)
        lines = -(-len(panels) // columns)
        tallest = max(map(len, panels.values()))
        size = max(3.7 * columns, 7), (0.8 + 0.3 * tallest) * lines
        figure = Figure(figsize=size, layout="constrained")
        for index, (title, results) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(lines, columns, index)
            bars = axes.barh(list(results), [result.at_least for result in results.values()])
            for bar, (who, result) in zip(bars, results.items(), strict=True):
                bar.set(color=OURS if who.startswith("lss_dask") else THEIRS)
                if result.seconds is None:
                    bar.set(facecolor="white", hatch="///")
            axes.bar_label(bars, [str(r).split(",")[0] for r in results.values()], padding=3)
            axes.set(xticks=[], xlim=(0, 1.4 * axes.get_xlim()[1]))
            axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
            axes.invert_yaxis()
            axes.tick_params(labelleft=(index - 1) % columns == 0)
            axes.spines[["top", "right", "bottom"]].set_visible(False)
        figure.suptitle("Seconds to within 1e-6 of the optimum, on 2 cores", fontsize=11)
        (self.folder / "img").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / "img" / f"{name}.png", dpi=100)
