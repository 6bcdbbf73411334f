"""What every kind of summary can do: be built, merged, stored and solved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from lss_dask.block import Array
from lss_dask.errors import InputError, option
from lss_dask.sampling.survey import SurveyPass
from lss_dask.sketch.coverage import Coverage
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.plan import Shape
from lss_dask.solvers.problem import Fit, Solution
from lss_dask.statistics.fingerprinted import MakeSketch, SketchPass
from lss_dask.statistics.statistics import Statistics

Sketch = TypeVar("Sketch")
Packed = tuple[dict[str, Any], dict[str, Array]]  # plain values, and arrays


class Kind(ABC, Generic[Sketch]):
    """A kind of summary. Its sketches merge by `+` if they have the same columns and size."""

    name: ClassVar[str]
    solvers: ClassVar[tuple[str, ...]]
    sketch_type: ClassVar[type]
    version: ClassVar[int] = 1  # of the first format that holds it

    @abstractmethod
    def read(self, fit: Fit, like: Statistics | None) -> Statistics:
        """One read of the fit's data. The result will add to `like`."""

    @abstractmethod
    def with_columns(self, sketch: Sketch, positions: Array, d: int) -> Sketch:
        """The same rows, with their columns moved to `positions` among d."""

    @abstractmethod
    def describe(self, sketch: Sketch) -> dict[str, Any]: ...

    @abstractmethod
    def pack(self, sketch: Sketch) -> Packed: ...

    @abstractmethod
    def unpack(self, settings: dict[str, Any], arrays: dict[str, Array]) -> Sketch: ...

    @abstractmethod
    def solve(self, statistics: Statistics, fit: Fit) -> Solution: ...

    def holds_labels(self, statistics: Statistics) -> bool:
        """Whether it was built for a classifier."""
        return False

    def no_larger_than(self, sketch: Sketch, other: Sketch) -> Sketch:
        """The sketch at a size that will add to the other."""
        return sketch

    def with_classes(self, sketch: Sketch, codes: list[int]) -> Sketch:
        """The sketch with class k renumbered `codes[k]`."""
        return sketch


class BlockKind(Kind[Sketch]):
    """A kind that sketches each block independently of the others."""

    @abstractmethod
    def sketcher(self, options: FitOptions, shape: Shape, like: Sketch | None) -> MakeSketch:
        """What makes a block's sketch, which will add to `like`."""

    def sketch_pass(self, fit: Fit, like: Statistics | None) -> SketchPass:
        survey = SurveyPass(fit.options.classify, feature_names=fit.schema.feature_names)
        sketch = like.sketch if like else None
        return SketchPass(survey, self.sketcher(fit.options, fit.shape, sketch))

    def read(self, fit: Fit, like: Statistics | None) -> Statistics:
        return fit.data.reduce(self.sketch_pass(fit, like), large=True)


class LinearKind(BlockKind[Sketch]):
    """Its sketches also subtract, and fold to smaller sizes."""

    @abstractmethod
    def size(self, sketch: Sketch) -> int: ...

    @abstractmethod
    def folded(self, sketch: Sketch, factor: int) -> Sketch: ...

    @abstractmethod
    def coverage(self, sketch: Sketch) -> Coverage: ...

    def no_larger_than(self, sketch: Sketch, other: Sketch) -> Sketch:
        """Default sizes depend on the columns, so a day with a new level may have another."""
        mine, theirs = self.size(sketch), self.size(other)
        if mine <= theirs:
            return sketch
        if mine % theirs:
            raise InputError(
                f"the sketches' sizes are {mine:,} and {theirs:,}, and neither divides the other: "
                f"build one of them again with {option('like', 'OTHER_SKETCH')}"
            )
        return self.folded(sketch, mine // theirs)
