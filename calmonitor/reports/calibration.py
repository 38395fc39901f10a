"""What `calibrate` found, in words and as a picture. Both take an assessment as it is stored."""

from typing import Any

from calmonitor.reports.picture import reliability_png
from calmonitor.stats.reliability import Reliability

_STAGES = {"before": "Before recalibration", "after": "After recalibration"}


def calibration_picture(assessment: dict[str, Any], *, multiclass: bool) -> bytes:
    tables = [(name, Reliability.from_dict(assessment[stage]["reliability"])) for stage, name in _STAGES.items()]
    return reliability_png(tables, multiclass=multiclass)


def stage_rows(assessment: dict[str, Any]) -> list[tuple[str, ...]]:
    """A table of the tests and scores, with its heading first."""
    rows: list[tuple[str, ...]] = [("", "Log loss", "Brier", "Reliability gap", "p-value", "Test of calibration")]
    for key in _STAGES:
        stage = assessment[key]
        error = Reliability.from_dict(stage["reliability"]).calibration_error
        p_value = "< 0.0001" if stage["p_value"] < 1e-4 else f"{stage['p_value']:.2g}"
        rows.append(
            (
                key.capitalize(),
                f"{stage['log_loss']:.4f}",
                f"{stage['brier']:.4f}",
                f"{error:.3f}",
                p_value,
                stage["test"],
            )
        )
    return rows
