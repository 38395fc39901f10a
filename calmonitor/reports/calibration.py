"""What `calibrate` found, in words and as a picture."""

from calmonitor.reports.picture import reliability_png
from calmonitor.stats.recalibration.assessment import Assessment


def calibration_picture(assessment: Assessment, *, multiclass: bool) -> bytes:
    tables = [(f"{name.capitalize()} recalibration", stage.reliability) for name, stage in assessment.stages.items()]
    return reliability_png(tables, multiclass=multiclass)


def stage_rows(assessment: Assessment) -> list[tuple[str, ...]]:
    """A table of the tests and scores, with its heading first."""
    rows: list[tuple[str, ...]] = [("", "Log loss", "Brier", "Reliability gap", "p-value", "Test of calibration")]
    for name, stage in assessment.stages.items():
        p_value = "< 0.0001" if stage.p_value < 1e-4 else f"{stage.p_value:.2g}"
        scores = f"{stage.log_loss:.4f}", f"{stage.brier:.4f}", f"{stage.reliability.calibration_error:.3f}"
        rows.append((name.capitalize(), *scores, p_value, stage.test))
    return rows
