"""Data checks: a partition's statistics against those of the sound partitions of its series."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from lss_dask.data.request import counted
from lss_dask.retraining.gate import Gate, MeanEstimate
from lss_dask.retraining.partition_statistics import PartitionStatistics

_SURE = 5.0  # standard errors: there are many columns, and many nights
_ENOUGH_PEERS = 5  # to show how much a column varies between partitions
_EARLY_RESCALE = 2.0  # with fewer peers, max_rescale is raised to this power
_SWINGS = 4.0  # times the distance from a series' median loss to its ninth decile
_EXPECTED_OTHERS = 15  # a constant column is suspect if this many rows would usually differ


@dataclass(frozen=True, eq=False)
class DataChecks:
    """Compares a partition with its `peers`, within the limits of the `gate`.

    `usual` is the current model's held-out loss when it was published.
    """

    gate: Gate
    peers: Sequence[PartitionStatistics]
    usual: MeanEstimate | None
    counts_rows: bool = True

    def violations(self, found: PartitionStatistics) -> list[str]:
        """What is wrong with a partition, with likely causes before their effects."""
        if not found.rows:
            return list(self._of_rows(found))
        return [*self._of_rows(found), *self._of_columns(found), *self._of_labels(found)]

    def _of_rows(self, found: PartitionStatistics) -> Iterator[str]:
        gate, total = self.gate, found.rows + found.unlabelled
        if found.unlabelled:
            shares = [peer.unlabelled / (peer.rows + peer.unlabelled) for peer in self.peers]
            usual = median(shares or [0.0])
            can_tell = shares or not found.rows
            if can_tell and self._has_more_missing(found.unlabelled / total, usual, total):
                what = "a value" if found.drops_missing else f"the target {found.target!r}"
                yield (
                    f"{what} is missing in {found.unlabelled:,} of {total:,} "
                    f"rows, against the usual {usual:.0%}, beyond max_missing={gate.max_missing:g}"
                )
        sizes = [peer.rows + peer.unlabelled for peer in self.peers]
        if not (self.counts_rows and sizes):
            return
        if total < gate.min_volume * median(sizes) and total < min(sizes) / 2:
            yield (
                f"it has {counted(total, 'row') if total else 'no rows'} against the usual "
                f"{median(sizes):,.0f}, under min_volume={gate.min_volume:g}"
            )

    def _of_columns(self, found: PartitionStatistics) -> Iterator[str]:
        if not self.peers:
            return
        for name, share in found.missing.items():
            most = max(peer.missing.get(name, 0.0) for peer in self.peers)
            if self._has_more_missing(share, most, found.rows):
                yield (
                    f"column {name!r} is empty in {share:.0%} of the rows, against at most "
                    f"{most:.0%} elsewhere, beyond max_missing={self.gate.max_missing:g}"
                )
        for name, own in found.columns.items():
            others = [seen for peer in self.peers if (seen := peer.columns.get(name))]
            if not (own and others):
                continue
            varied = min(seen[0] for seen in others)
            is_long = found.rows * (1 - found.missing.get(name, 0.0)) > 2 * _EXPECTED_OTHERS
            if name == found.target:
                if found.only_target and varied * found.rows > _EXPECTED_OTHERS:
                    yield f"the target {name!r} is {found.only_target} in all {found.rows:,} rows"
            elif own[0] == 0 and varied > 0.5 and self.gate.max_missing < 1 and is_long:
                yield f"column {name!r} has a single value, where {varied:.0%} usually differ"
            if factor := self._rescaling(own, [seen for seen in others if len(seen) > 1]):
                yield (
                    f"column {name!r} is {factor:.3g} times its usual size, as if in other units, "
                    f"beyond max_rescale={self.gate.max_rescale:g}"
                )

    def _of_labels(self, found: PartitionStatistics) -> Iterator[str]:
        target, gate = f"the target {found.target!r}", self.gate
        admitted = {label for peer in self.peers for label in peer.new_labels}
        if strangers := [label for label in found.new_labels if label not in admitted]:
            yield f"{target} has labels that the model lacks: {', '.join(strangers)}"
        (usual, ceiling), recent = self._usual_loss(found.measure), found.forecast
        if usual and recent and recent.mean > ceiling and gate.drifts(recent, usual):
            yield (
                f"the loss on {target} is {recent.mean:.4g} against the usual {usual.mean:.4g}, "
                f"beyond max_drift={gate.max_drift:g}"
            )
        others = [peer.agreement for peer in self.peers if peer.agreement is not None]
        if found.agreement is None or not others or gate.max_drift == math.inf:
            return
        # A weak model's loss hardly rises when the labels are flipped or shuffled.
        now, before, noise = found.agreement, median(others), _SURE / math.sqrt(found.sampled)
        is_opposed = now < -noise / 2 and before > 0
        is_unrelated = now < before / 4 and found.novel < 0.5
        lower_quartile = sorted(others)[len(others) // 4]
        if (is_opposed or is_unrelated) and now < min(before - noise, lower_quartile):
            yield (
                f"{target} has a correlation of {now:.2f} with the predictions, against the "
                f"usual {before:.2f}, as if flipped or shuffled"
            )

    def _usual_loss(self, measure: str) -> tuple[MeanEstimate | None, float]:
        """The higher of the model's loss and the series' median; and the top of its usual range."""
        seen = [peer.forecast for peer in self.peers if peer.measure == measure]
        ranked = sorted(filter(None, seen), key=lambda estimate: estimate.mean)
        if not ranked:
            return self.usual, 0.0
        middle, high = ranked[len(ranked) // 2], ranked[int(0.9 * (len(ranked) - 1))]
        usual = self.usual if self.usual and self.usual.mean > middle.mean else middle
        return usual, middle.mean + _SWINGS * (high.mean - middle.mean)

    def _has_more_missing(self, share: float, usual: float, n_rows: int) -> bool:
        """A wholly empty column counts, even if most of its values are usually missing."""
        if self.gate.max_missing == 1:
            return False
        if share == 1:
            return (1 - usual) * n_rows > _EXPECTED_OTHERS or usual == 0
        return share - usual > self.gate.max_missing + 1 / math.sqrt(n_rows)

    def _rescaling(self, own: list[float], others: list[list[float]]) -> float | None:
        """The factor, if both size and spread lie well outside the others' range, on one side."""
        if len(own) == 1 or not others:
            return None
        least = math.log(self.gate.max_rescale)
        least *= 1 if len(others) >= _ENOUGH_PEERS else _EARLY_RESCALE
        noise, moves = _SURE * math.hypot(own[3], median(seen[3] for seen in others)), []
        for index in 1, 2:
            values = [seen[index] for seen in others]
            low, high, move = min(values), max(values), own[index] - median(values)
            if abs(move) < max(least, noise) or 2 * low - high <= own[index] <= 2 * high - low:
                return None
            moves.append(move)
        return math.exp(min(moves[1], 700)) if moves[0] * moves[1] > 0 else None
