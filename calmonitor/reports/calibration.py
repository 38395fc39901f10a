"""What `calibrate` found, in words and as a picture."""

from calmonitor.reports.wording import counted
from calmonitor.stats.recalibration.assessment import Assessment, Fault

_CALIBRATED_LEVEL = 0.05
_FAULTS: dict[Fault, str] = {
    "class_order": "the labels fit the outputs far better in another order. Correct `classes`, and calibrate again.",
    "reversed": "higher predictions came true less often. Check the order of `classes`, and the `event`.",
    "dependent": "neighbouring rows depend on each other so much that they say little. Name what joins them with "
    "`group_by`, and give more groups.",
    "uninformative": "these rows don't show that higher predictions come true more often. Check that the labels belong "
    "to them, or add rows.",
    "too_few_rows": "the reference set is too small to vouch for it. Add labelled rows, the rarer outcome above all.",
    "misfit": "its family can't follow this model. Set `recalibration: auto`, and calibrate again.",
    "false_alarms": "it raises too many false alarms. Leave `recalibration` and `limits` at their defaults; if they "
    "are, add labelled rows.",
}


def fault_sentence(fault: Fault, publish_as: str | None = None) -> str:
    withheld = f", and is not published as {publish_as}" if publish_as else ""
    return f"The fit is not good enough to monitor with{withheld}: {_FAULTS[fault]}"


def verdict_sentences(assessment: Assessment) -> list[str]:
    """Whether the fit will do, whether the model was calibrated, and the evidence. None for a fit with no verdict."""
    if (verdict := assessment.verdict) is None:
        return []
    before, after = (100 * stage.reliability.calibration_error for stage in assessment.stages.values())
    if verdict.calibrated_p_value < _CALIBRATED_LEVEL:
        found = (
            f"The model was not calibrated: its probabilities were off by {before:.1f} percentage points on average, "
            f"and are by {after:.1f} once recalibrated."
        )
    else:
        found = f"The model was calibrated, as far as {counted(assessment.rows, 'row')} can show."
        # Only on rounded probabilities does the fit's own test not count.
        if assessment.before.p_value < _CALIBRATED_LEVEL / 2:
            found += (
                " That reads its exact 0s and 1s as rounded. δ, γ and their test take them literally, and so differ."
            )
    advice = "The fit is good enough to monitor with."
    if verdict.fault:
        advice = fault_sentence(verdict.fault)
    elif verdict.design_effect > 1:
        advice = (
            "The fit will do only roughly, as neighbouring rows depend on each other. Name what joins them with "
            "`group_by`, and calibrate again."
        )
    elif verdict.replays.signalled_in_order:
        advice = (
            "The fit will do only if the rows' order means nothing: the later half of them signals against the "
            "earlier. If that order is time, the model drifted, so calibrate on the latest rows."
        )
    elif assessment.rows_wanted:
        advice += f" With about {assessment.rows_wanted:,} rows, it would catch an early change sooner."
    sentences, replays = [advice, found], verdict.replays
    if replays.signalled > replays.allowed:
        sentences.append(
            f"In a self-test on held-out rows, {replays.signalled} of {replays.shuffled} runs of "
            f"{replays.rows_charted:,} signalled, where {replays.allowed} may by chance."
        )
    return sentences


def calibration_picture(assessment: Assessment, *, multiclass: bool) -> bytes:
    # Matplotlib is slow to import.
    from calmonitor.reports.picture import reliability_png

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
