"""Which kinds of evidence a design watches, and how they divide the false alarms."""

from calmonitor.errors import InputError
from calmonitor.stats.accuracy import RATES
from calmonitor.stats.charts.evidence.calibration import Calibration
from calmonitor.stats.charts.evidence.changed import ChangedCalibration
from calmonitor.stats.charts.evidence.error_rate import ErrorRate
from calmonitor.stats.charts.evidence.protocol import Evidence, Setup
from calmonitor.stats.charts.evidence.segment_accuracy import SegmentAccuracy
from calmonitor.stats.charts.evidence.unfamiliar import UnfamiliarCalibration


def plan_evidence(setup: Setup) -> tuple[Calibration, list[Evidence]]:
    """Build all that the design watches, sharing out the false alarms: the calibration, and a list that it heads."""
    design = setup.design
    kinds = [Calibration, UnfamiliarCalibration] if setup.fits else [Calibration]
    parts = sum(kind.parts_of_budget(design) for kind in kinds)
    one_part = 1 / (parts + len(design.drops))
    calibrations = [kind(setup, one_part) for kind in kinds]
    if setup.checks_changes:
        # A row is on these or on those above, never on both, so each set has the whole share.
        calibrations.append(ChangedCalibration(setup._replace(fits=None), parts * one_part))
    return calibrations[0], [*calibrations, *(_evidence_of_a_drop(name, setup, one_part) for name in design.drops)]


def _evidence_of_a_drop(name: str, setup: Setup, one_part: float) -> ErrorRate:
    """What the setting NAME_drop watches."""
    if name not in RATES:
        raise InputError(f"These charts were stored with `{name}_drop` by a newer calmonitor. Upgrade calmonitor.")
    if name == "accuracy" and setup.design.max_segments and setup.segment_accuracy is not None:
        return SegmentAccuracy(setup, one_part)
    return ErrorRate(setup, one_part, name)
