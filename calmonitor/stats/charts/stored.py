"""Chart state as it is stored: compressed JSON, with arrays kept bit for bit. Nothing in it can run code.

These classes are the format, with the `Document`s that they hold. Those that learn convert to and from them.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field

from calmonitor.documents import UNLESS_EMPTY, UNLESS_NONE, Document
from calmonitor.errors import InputError
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.null_models.rounded import Resolution
from calmonitor.stats.charts.segments import Segments
from calmonitor.stats.charts.statistic import ChartRun
from calmonitor.stats.charts.time_budget import TimeBudget
from calmonitor.stats.dependence import LagSums
from calmonitor.stats.recalibration.strata import StratumFits
from calmonitor.stats.stored_arrays import PackedFloats, PackedIntegers

AllowanceKind = Literal["line", "curve", "class_curve"]


@dataclass
class WindowSums(Document):
    """What an allowance keeps of the rows of one learning window."""

    sums: Annotated[PackedFloats, Field(alias="span")]
    """Shape (columns + 1, columns), where the columns are the correction's features and then each chart's weight:
    their summed covariances with each other, and in the last row their observed less their expected sums."""
    rows: int
    bins: PackedFloats | None
    """Shape (3, BINS), while information is scarce: the count, the events and the summed score in each bin."""
    correction: PackedFloats
    """The one in force when the sums were taken."""


@dataclass(frozen=True)
class StoredAllowance(Document):
    correction: PackedFloats
    information: PackedFloats
    target: PackedFloats
    rows: int
    bins: PackedFloats | None
    reference: PackedFloats
    reference_rows: int
    window_sums: Annotated[PackedFloats, Field(alias="span")]
    window_rows: Annotated[int, Field(alias="span_rows")]
    window_bins: Annotated[PackedFloats | None, Field(alias="span_bins")]
    held: list[WindowSums]
    kind: AllowanceKind = "line"
    surplus: PackedFloats | None = None


@dataclass(frozen=True)
class StoredDependence(Document):
    learned: LagSums
    quiet_rows: int
    window: Annotated[LagSums, Field(alias="span")]
    totals: PackedFloats


@dataclass(frozen=True)
class StoredNull(Document):
    allowances: list[StoredAllowance]
    margins: dict[str, float]
    dependence: StoredDependence | None
    resolution: Resolution | None


class MistakeCount(NamedTuple):
    """Mistakes among some rows, both divided by any design effect. It is stored as a list in this order."""

    mistakes: float
    rows: float

    def plus(self, other: "MistakeCount") -> "MistakeCount":
        return MistakeCount(self.mistakes + other.mistakes, self.rows + other.rows)


@dataclass(frozen=True)
class StoredRate(Document):
    reference: MistakeCount
    learned: MistakeCount
    held: list[MistakeCount]
    window: Annotated[MistakeCount, Field(alias="span")]
    quiet_rows: int
    margin: float


@dataclass(frozen=True)
class StoredErrorRate(StoredRate):
    dependence: StoredDependence
    segments: Annotated[dict[str, StoredRate] | None, UNLESS_NONE] = None
    """None where segments have no charts of this rate."""
    counted: Annotated[tuple[int, int] | None, UNLESS_NONE] = None
    """For recall and precision: how many rows of the open window count toward it, and out of how many."""


StoredEvidence = StoredNull | StoredErrorRate


@dataclass(frozen=True)
class StoredCounters(Document):
    per_time_point: bool
    rows: int
    time_points: int
    margins: dict[str, float]
    signalled: bool


@dataclass(frozen=True)
class StoredCharts(Document, name="chart", format=4):
    design: ChartDesign
    runs: list[tuple[str, str | None, ChartRun]]
    """Each chart's name and segment, with its state."""
    segments: Segments
    allowances: list[StoredAllowance]
    """One for each view, in the order of the design's plan, or none."""
    progress: StoredCounters
    # Charts that began in format 1 have none of these, and go on without.
    dependence: StoredDependence | None = None
    resolution: Resolution | None = None
    time_budget: TimeBudget | None = None
    groups: PackedIntegers | None = None
    # Since format 3. With `fits`, the calibration in the fields above is that of the familiar rows.
    fits: StratumFits | None = None
    unfamiliar_null: StoredNull | None = None
    error_rate: StoredErrorRate | None = None
    other_evidence: Annotated[dict[str, StoredEvidence], UNLESS_EMPTY] = field(default_factory=dict)
    """By name, the state of each kind of evidence that has no fields of its own above."""

    @property
    def evidence(self) -> dict[str, StoredEvidence]:
        """The stored state of each thing that the charts watch, by name, such as "calibration" or "accuracy"."""
        calibration = StoredNull(self.allowances, self.progress.margins, self.dependence, self.resolution)
        own_fields = {"calibration": calibration, "unfamiliar": self.unfamiliar_null, "accuracy": self.error_rate}
        return {name: state for name, state in own_fields.items() if state} | self.other_evidence

    def with_evidence(self, evidence: Mapping[str, StoredEvidence]) -> Self:
        """A copy that holds these states of what the charts watch, by name. "calibration" must be among them."""
        others = dict(evidence)
        calibration, unfamiliar, accuracy = (
            others.pop(name, None) for name in ("calibration", "unfamiliar", "accuracy")
        )
        assert isinstance(calibration, StoredNull)
        assert isinstance(unfamiliar, StoredNull | None) and isinstance(accuracy, StoredErrorRate | None)
        return replace(
            self,
            allowances=calibration.allowances,
            progress=replace(self.progress, margins=calibration.margins),
            dependence=calibration.dependence,
            resolution=calibration.resolution,
            unfamiliar_null=unfamiliar,
            error_rate=accuracy,
            other_evidence=others,
        )

    def to_bytes(self) -> bytes:
        return zlib.compress(json.dumps(self.to_dict()).encode(), level=1)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        try:
            state = json.loads(zlib.decompress(stored))
        except (zlib.error, TypeError, ValueError):
            raise InputError(
                "These bytes are not a saved chart, or were damaged. Give what to_bytes() returned."
            ) from None
        return cls.from_dict(state)
