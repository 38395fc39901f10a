"""Which kinds of evidence a design watches, and how they divide the false alarms."""

from importlib import import_module
from importlib.util import find_spec

from calmonitor.errors import InputError
from calmonitor.stats.charts.evidence.calibration import Calibration
from calmonitor.stats.charts.evidence.protocol import Evidence, Setup
from calmonitor.stats.charts.evidence.unfamiliar import UnfamiliarCalibration


def plan_evidence(setup: Setup) -> tuple[Calibration, list[Evidence]]:
    """Build all that the design watches, sharing out the false alarms: the calibration, and a list that it heads."""
    design = setup.design
    others: list[type[Evidence]] = [UnfamiliarCalibration] if setup.fits else []
    others += [_evidence_of_a_drop(name) for name in design.drops]
    one_part = 1 / (Calibration.parts_of_budget(design) + sum(kind.parts_of_budget(design) for kind in others))
    calibration = Calibration(setup, one_part)
    return calibration, [calibration, *(kind(setup, one_part) for kind in others)]


def _evidence_of_a_drop(name: str) -> type[Evidence]:
    """What the setting NAME_drop watches: the `EVIDENCE` of the module evidence/NAME.py."""
    module = f"calmonitor.stats.charts.evidence.{name}"
    if not find_spec(module):
        raise InputError(f"These charts were stored with `{name}_drop` by a newer calmonitor. Upgrade calmonitor.")
    return import_module(module).EVIDENCE
