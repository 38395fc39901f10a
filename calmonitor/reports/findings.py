"""A diagnosis in plain sentences, for the terminal, Markdown, notifications and the report. Nothing is escaped here."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from calmonitor.reports.accuracy import accuracy_since_change
from calmonitor.reports.cost import cost_sentence
from calmonitor.reports.outside import outside_verdict, what_retraining_needs
from calmonitor.reports.wording import counted, percent
from calmonitor.reports.wrong_labels import wrong_labels_sentence
from calmonitor.stats.accuracy import COUNTED_ROWS
from calmonitor.stats.charts.chart import CalibrationChart, Chart, shift_subject
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.diagnosis.facts.class_evidence import ClassEvidence
from calmonitor.stats.diagnosis.facts.column_evidence import ColumnEvidence
from calmonitor.stats.forecaster.cost import COST_SIGNAL
from calmonitor.stats.forecaster.follower import BLOCK_ROWS
from calmonitor.stats.recalibration.familiarity import UnfamiliarShare
from calmonitor.stats.recalibration.interface import describe_estimate

_MOST_NAMED = 3
_WIDE_RANGE = 1000
_USELESS_INTERVAL = 1e4
_LEAST_SHARE_NAMED = 0.05
_FEWEST_ROWS_FOR_A_SHARE = 20


class Finding(NamedTuple):
    kind: Literal[
        "recommendation",
        "cost",
        "adapt",
        "data",
        "dependence",
        "labels",
        "accuracy",
        "novelty",
        "onset",
        "classes",
        "column",
        "fit",
    ]
    text: str


def headline(
    chart: Chart | None,
    diagnosis: Diagnosis,
    since: str,
    segment: str | None = None,
    event: Sequence[str] | None = None,
    signal: str | None = None,
) -> str:
    """What broke and since when. A chart also climbs on changes that it isn't tuned to, so the figures have the say.

    `signal` names what crossed its limit, if that isn't `chart`, which is None for answers outside the classes.
    """
    when = f"since {since} or before" if diagnosis.change_index == 0 else f"since about {since}"
    if chart is None:
        assert diagnosis.outside
        meaning, figures = outside_verdict(diagnosis.outside)
    elif isinstance(chart, CalibrationChart):
        meaning, figures = _calibration_verdict(chart, diagnosis, event, signal or chart.name)
    else:
        verdict = _accuracy_verdict if chart.name == "accuracy" else _event_rate_verdict
        meaning, figures = verdict(chart, diagnosis)
    meaning = meaning if segment is None else f"in segment {segment}, {meaning}"
    meaning = f"the data may be at fault: as read, {meaning}" if diagnosis.data_faults else meaning
    return f"{meaning[:1].upper()}{meaning[1:]} {when}: {figures}."


def name_of_signal(chart: str) -> str:
    return "the cost in log loss" if chart == COST_SIGNAL else f"the chart {chart}"


def _accuracy_verdict(chart: Chart, diagnosis: Diagnosis) -> tuple[str, str]:
    assert diagnosis.accuracy
    before, since = diagnosis.accuracy.before, diagnosis.accuracy.since
    meanings = {"honest": "the model is worse but honest", "miscalibrated": "the model is worse, and doesn't say so,"}
    meaning = meanings.get(diagnosis.fall or "", f"the chart {chart.name} crossed its limit, but accuracy has held up")
    return meaning, f"it is right {percent(since.right)} of the time" + (
        f", against {percent(before.right)}" if before else ""
    )


def _event_rate_verdict(chart: Chart, diagnosis: Diagnosis) -> tuple[str, str]:
    if not (change := diagnosis.event_rate):
        return f"the chart {chart.name} crossed its limit", f"there have been no {COUNTED_ROWS[chart.name]}"
    held_up = f"the chart {chart.name} crossed its limit, but {chart.name} has held up"
    found = "were caught" if change.rate == "recall" else "came true"
    against = f", against {percent(change.before.right)}" if change.before else ""
    figures = f"{percent(change.since.right)} of the {COUNTED_ROWS[change.rate]} {found}{against}"
    return chart.meaning() if change.fall > 0 else held_up, figures


def _calibration_verdict(
    chart: CalibrationChart, diagnosis: Diagnosis, event: Sequence[str] | None, signal: str
) -> tuple[str, str]:
    meaning = chart.meaning(event) if _bears_out(chart, diagnosis) else _band_meaning(chart, diagnosis, event)
    if not diagnosis.band.is_clearly_off:
        meaning = f"{name_of_signal(signal)} crossed its limit, but no range of predictions is clearly off"
    band = diagnosis.band
    if diagnosis.is_new_mix:
        return "the mix of classes has changed", f"{diagnosis.classes[0].name} {_count_phrase(diagnosis.classes[0])}"
    named = next((each for each in diagnosis.classes if each.name == band.class_name and each.count_off), None)
    if named and (named.occurred > named.expected) == (band.came_true / band.rows > band.predicted):
        return meaning, f"{named.name} {_count_phrase(named)}"
    kind = "top predictions" if diagnosis.multiclass else "predictions"
    if band.class_name is not None:
        kind = f"predictions of {band.class_name}"
    enough = band.rows >= _FEWEST_ROWS_FOR_A_SHARE
    came_true = percent(band.came_true / band.rows) if enough else f"{band.came_true} in {band.rows}"
    inputs = f" on {band.stratum} inputs" if band.stratum else ""
    inputs = "" if meaning.endswith(inputs) else inputs
    return meaning, f"of {kind} near {percent(band.predicted)}{inputs}, {came_true} came true"


def _bears_out(chart: CalibrationChart, diagnosis: Diagnosis) -> bool:
    """Whether the band that is quoted, and the fitted γ, lie the way that the chart's meaning says."""
    band, spec = diagnosis.band, chart.spec
    more_often = band.came_true / band.rows > band.predicted
    if diagnosis.multiclass and spec.delta != 1 and chart.subject != shift_subject(band.class_name):
        return False
    if spec.delta != 1 and more_often != (spec.delta > 1):
        return False
    if spec.gamma == 1:
        return True
    is_the_answer = band.predicted > 0.5 or (diagnosis.multiclass and band.class_name is None)
    gamma = diagnosis.fit.gamma[0] if diagnosis.fit and diagnosis.fit.gamma else spec.gamma
    return (more_often != is_the_answer) == (spec.gamma < 1) == (gamma < 1)


def _band_meaning(chart: CalibrationChart, diagnosis: Diagnosis, event: Sequence[str] | None) -> str:
    band = diagnosis.band
    subject = shift_subject(band.class_name) if diagnosis.multiclass else chart.subject_for(event)
    way = "more" if band.came_true / band.rows > band.predicted else "less"
    return f"{subject} {way} often than predicted{chart.where}"


def advice(diagnosis: Diagnosis) -> str:
    decision = diagnosis.recommendation
    if diagnosis.data_faults:
        return "The data could explain this signal: put that right, then dismiss it."
    if diagnosis.doubts_labels:
        return f"Check a few labels first; if they are right, probably {decision}."
    if _may_be_dependence(diagnosis):
        return f"This may be a false alarm; if it isn't, probably {decision}."
    return f"Recommended: {decision}." if diagnosis.firm else f"Too early to be sure; probably {decision}."


def reason(diagnosis: Diagnosis) -> str:
    if diagnosis.outside and diagnosis.recommendation == "retrain":
        return f"{diagnosis.reason} {what_retraining_needs(diagnosis.outside)}"
    if diagnosis.firm or diagnosis.data_faults or diagnosis.doubts_labels:
        return diagnosis.reason
    rows = counted(diagnosis.rows_since, "labelled prediction")
    alike = ", all with the same outcome" if diagnosis.one_outcome and diagnosis.rows_since > 1 else ""
    needed = diagnosis.labels_needed
    wait = f"About {needed:,} more labels should settle it" if needed else "More labels may change this"
    return f"{diagnosis.reason} {wait}: so far it rests on {rows} since the change{alike}."


def _may_be_dependence(diagnosis: Diagnosis) -> bool:
    """Whether dependence between rows could explain the signal: neither later rows nor a lasting cost rule it out."""
    later, cost = diagnosis.later, diagnosis.cost
    is_borne_out = (later and (later.goes_on or later.seems_off)) or (cost and cost.is_large)
    return diagnosis.design_effect > 1 and not diagnosis.firm and not is_borne_out


def prospects(diagnosis: Diagnosis) -> Iterator[Finding]:
    """What the fault has cost, and whether `adapt` would help."""
    # The fit that it is compared with first moves after a block of rows.
    if diagnosis.cost and diagnosis.cost.rows >= 2 * BLOCK_ROWS:
        is_whole = diagnosis.cost.rows >= diagnosis.rows_since
        when = "since the change" if is_whole else f"on the latest {diagnosis.cost.rows:,} predictions"
        yield Finding("cost", cost_sentence(diagnosis.cost.share, when))
    if diagnosis.suggests_adapt:
        yield Finding(
            "adapt",
            "This calibration seems to wander. If there is an ordinary reason, such as the seasons, set `adapt: true`: "
            "the served fit then follows the labels, with no review.",
        )


def findings(diagnosis: Diagnosis) -> list[Finding]:
    """All that follows the headline: the recommendation, where the fault lies, then δ and γ with their caveat."""
    recommendation = Finding("recommendation", f"{advice(diagnosis)} {reason(diagnosis)}")
    accuracy = [Finding("accuracy", accuracy_since_change(diagnosis))] if diagnosis.accuracy else []
    return [
        recommendation,
        *prospects(diagnosis),
        *whereabouts(diagnosis),
        *accuracy,
        *([] if diagnosis.outside else [Finding("fit", fit_sentence(diagnosis))]),
    ]


def sentences(diagnosis: Diagnosis, *, brief: bool = False) -> list[str]:
    """The findings as text. Notifications and summaries are `brief`, and leave δ and γ to the report."""
    return [finding.text for finding in findings(diagnosis) if not (brief and finding.kind == "fit")]


def whereabouts(diagnosis: Diagnosis) -> Iterator[Finding]:
    """What to look into: signs of bad labels or of slow drift, and the classes and values at fault."""
    yield from (Finding("data", text) for text in diagnosis.data_faults.values())
    if text := wrong_labels_sentence(diagnosis):
        yield Finding("labels", text)
    if diagnosis.design_effect > 1:
        doubt = ", which could explain the signal with no change in the model" if _may_be_dependence(diagnosis) else ""
        yield Finding(
            "dependence",
            f"These rows are not independent: about {diagnosis.design_effect:.1f} of them are worth one{doubt}. If "
            "rows belong together, as those of one patient, clip or day do, name what joins them with `group_by`.",
        )
    if diagnosis.novelty and diagnosis.novelty.is_likely:
        share = diagnosis.novelty.unfamiliar
        yield Finding(
            "novelty",
            f"Unfamiliar inputs were {share.before:.1%} of all before the change, and are {share.since:.1%} since.",
        )
    since = diagnosis.discrimination[0].since
    if diagnosis.one_outcome and diagnosis.rows_since > 1:
        yield Finding(
            "labels",
            f"All {diagnosis.rows_since:,} labels since the change are the same. Check whether labels come sorted, "
            "or sooner for one outcome: that alone makes a healthy model signal.",
        )
    elif since and since.high < 0.5:
        yield Finding(
            "labels", "The ranking is now worse than chance. Check whether labels or classes have been swapped."
        )
    earliest, latest = diagnosis.change_range
    if latest - earliest > max(diagnosis.signal_index / 2, _WIDE_RANGE):
        yield Finding(
            "onset", "When it began is very uncertain: the change may be gradual, or may have been there all along."
        )
    if diagnosis.multiclass:
        yield Finding("classes", _classes_sentence(diagnosis))
    yield from (Finding("column", text) for column in diagnosis.columns if (text := _column_sentence(column)))


def fit_sentence(diagnosis: Diagnosis) -> str:
    rows = counted(diagnosis.rows_since, "prediction")
    if diagnosis.fit is None:
        why = "only one outcome occurs" if diagnosis.one_outcome else "the outcomes are separated perfectly"
        why = why if diagnosis.reliability_since.weighted is None else "too few of them are a fair sample of the stream"
        return f"δ and γ can't be fitted on the {rows} since the change: {why}."
    if (fitted := diagnosis.fit.rows) < diagnosis.rows_since:
        if diagnosis.reliability_since.weighted is None:
            rows = f"latest {fitted:,} of the {rows}"
        else:
            rows = f"{fitted:,} that are a fair sample of the stream, among the {rows}"
    estimates = (("δ", diagnosis.fit.delta), ("γ", diagnosis.fit.gamma))
    figures = " and ".join(f"{name} = {describe_estimate(each[0], each[1:])}" for name, each in estimates if each)
    if diagnosis.fit.delta and diagnosis.fit.delta[2] > _USELESS_INTERVAL * diagnosis.fit.delta[1]:
        return f"δ and γ can't be pinned down on the {rows} since the change."
    if not figures:
        return f"γ can't be fitted beside a shift for each class on the {rows} since the change."
    shifts = " That is with a shift fitted for each class, so it may differ from the chart."
    return (
        f"On the {rows} since the change, {figures}; calibrated is 1.{shifts if diagnosis.multiclass else ''} "
        "The signal selected these data, so the change may be smaller than it looks and the intervals too narrow."
    )


def unfamiliar_sentence(share: UnfamiliarShare) -> str:
    return (
        f"Unfamiliar inputs are {share.since:.1%} of the latest {counted(int(share.rows_since), 'prediction')}, "
        f"against {share.before:.1%} of the reference set."
    )


def _classes_sentence(diagnosis: Diagnosis) -> str:
    if diagnosis.is_new_mix:
        moved = [(found.name, *map(percent, found.shares)) for found in diagnosis.classes if found.shares]
        parts = [f"{name} went from {before} to {since}" for name, before, since in moved[:_MOST_NAMED]]
        return f"Of the labels, {_listed(parts)}. The probabilities still allow for the old mix."
    at_fault = [found for found in diagnosis.classes if found.at_fault]
    if not at_fault:
        return "No single class stands out."
    parts = [_class_phrase(found) for found in at_fault[:_MOST_NAMED]]
    if lesser := [found.name for found in at_fault[_MOST_NAMED:]]:
        parts.append(f"also {', '.join(lesser)}")
    if unnamed := diagnosis.classes_at_fault - len(at_fault):
        parts.append(f"and {unnamed:,} more")
    return f"Classes at fault: {'; '.join(parts)}."


def _count_phrase(found: ClassEvidence) -> str:
    return f"occurred {counted(found.occurred, 'time')}, {found.expected:,.0f} expected"


def _class_phrase(found: ClassEvidence) -> str:
    if found.count_off:
        detail = _count_phrase(found)
    else:
        calls = counted(found.called, "prediction")
        detail = f"right in {found.right:,} of its {calls}, {found.expected_right:,.0f} expected"
    return f"{found.name} ({detail}{f', often taken for {found.mistaken_for}' if found.mistaken_for else ''})"


def _column_sentence(column: ColumnEvidence) -> str | None:
    flagged = [value for value in column.values if value.new or value.stands_out]
    carriers = [value for value in flagged if value.share_of_evidence >= _LEAST_SHARE_NAMED][:_MOST_NAMED]
    parts = []
    if carriers:
        names = _listed([f"{value.value or 'missing'}{' (new)' if value.new else ''}" for value in carriers])
        evidence = sum(value.share_of_evidence for value in carriers)
        rows = sum(value.share_of_rows for value in carriers)
        parts.append(
            f"By {column.name}, {names} {'carries' if len(carriers) == 1 else 'carry'} {evidence:.0%} of the evidence "
            f"in {percent(round(rows, 9))} of the predictions."
        )
    also_new = [value.value or "missing" for value in flagged if value.new and value not in carriers][:_MOST_NAMED]
    if unnamed := column.new_values - len(also_new) - sum(value.new for value in carriers):
        also_new.append(f"{unnamed:,} more")
    if also_new:
        lead = "Also new" if any(value.new for value in carriers) else f"New in {column.name}"
        parts.append(f"{lead}: {_listed(also_new)}.")
    return " ".join(parts) or None


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
