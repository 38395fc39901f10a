"""Gathering the facts about a signal from the stream around it. `check` and reviews both go this way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from calmonitor.stats.accuracy import Accuracy, AccuracyChange, Rate, answers, counts_toward, rate_of
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.evidence.protocol import Evidence, LabelledRows
from calmonitor.stats.charts.segments import Segments, chart_name
from calmonitor.stats.diagnosis.chart_rows import facts_of_chart_rows
from calmonitor.stats.diagnosis.diagnosis import Facts
from calmonitor.stats.diagnosis.facts.changed_inputs import ChangedInputs
from calmonitor.stats.diagnosis.facts.column_evidence import outstanding_rows
from calmonitor.stats.diagnosis.facts.comparisons import LEAST_ROWS_BEFORE, Baseline, compare_overall
from calmonitor.stats.diagnosis.facts.data_faults import one_outcome_fault, segment_fault
from calmonitor.stats.diagnosis.facts.elsewhere import evidence_elsewhere
from calmonitor.stats.diagnosis.facts.honesty import kind_of_fall
from calmonitor.stats.diagnosis.facts.lasting_fall import LastingFall, long_run_accuracy
from calmonitor.stats.diagnosis.facts.miscalibration import clearest_band, refit
from calmonitor.stats.diagnosis.facts.neighbours import explaining_design_effect
from calmonitor.stats.diagnosis.facts.novel_inputs import NoveltyEvidence
from calmonitor.stats.diagnosis.facts.questions import Question, main_question
from calmonitor.stats.diagnosis.facts.refit_trial import WeightedRows, try_refit
from calmonitor.stats.diagnosis.facts.wrong_labels import wrong_labels
from calmonitor.stats.forecaster.cost import COST_SIGNAL, cost_since
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.recalibration.adjustment import adjust, fit_adjustment
from calmonitor.stats.reliability import Reliability
from calmonitor.stats.weighting import fair_subsample

_ROWS_OF_A_CLIMB = 5000


@dataclass(frozen=True)
class Stretch:
    """Consecutive steps of the whole stream around a signal. Each sequence has an entry for each step."""

    rows: LabelledRows
    signal_index: int
    extras: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    segments: Sequence[str | None] = ()
    pick_weights: Floats | None = None
    """Under a labelling budget: 1 / each row's chance of being picked."""
    days_after_signal: int | None = None
    """How many days the rows after the signal fall on, if they have dates."""
    is_last: bool = False
    """It reaches as far past the signal as a diagnosis ever does."""
    design_effect: float = 1.0
    """What rows beyond it show of dependence."""
    name_of: Callable[[int], str] = str
    """Gives the id by which users know the row at an index."""
    check_began: int | None = None
    """The index of the first row since labels were requested to check a change in the inputs, if they were."""


class Reference(NamedTuple):
    """What is known of the reference set, for when too few rows precede the change."""

    discrimination: Baseline | None = None
    accuracy: Accuracy | None = None
    first_accuracy: Accuracy | None = None
    """Where the fit is a review's: the model's accuracy before any review refitted it."""
    first_rates: Mapping[str, Accuracy] | None = None
    """The same for recall, precision and segments' accuracy, by the name of the chart."""


@dataclass(frozen=True)
class Gathered:
    """The facts about a signal, and where they lie in the stretch. Indices and arrays here go by all its steps."""

    facts: Facts
    chart: str
    """The chart that the facts go by: the one that signalled or, if the cost did, the one that had risen most."""
    in_stream: Mask
    """The rows of the chart's stream: all of them, or those of its segment. Further facts must rest on these alone."""
    weights: Floats
    """What each row added to the chart's statistic; 0 for a row that it didn't see."""
    change: int
    earliest: int
    latest: int
    heaviest: list[int]


def gather_facts(
    charts: ChartSet, chart: str, segment: str | None, stretch: Stretch, reference: Reference, threshold: float = 0.5
) -> Gathered:
    """Work out what changed, when and where, for a signal of `chart` on `segment` (None: the whole stream).

    `stretch` has the rows around the signal, and `reference` stands in for the past if too few precede the change.
    `threshold` is the probability at which a binary prediction counts as positive.
    """
    chart = _highest_chart(charts, stretch) if chart == COST_SIGNAL else chart
    evidence, rows, pick_weights = charts.evidence_of(chart).in_segment(segment), stretch.rows, stretch.pick_weights
    in_stream = np.ones(len(rows), bool) if segment is None else charts.in_segment(segment, stretch.segments)
    # Under a labelling budget, a chart sees only one stratum of its stream, or only the random picks.
    seen = in_stream & evidence.sees(rows)
    own, steps, weights = rows[seen], np.flatnonzero(seen), _weights(charts, chart, segment, stretch)
    scores = charts.calibration.unrounded(evidence.fitted(own.scores))
    is_picked = pick_weights is not None and not evidence.rate
    asked = Question(*own_question) if (own_question := evidence.yes_or_no(own)) else None
    extras = {name: list(compress(column, seen.tolist())) for name, column in stretch.extras.items()}
    signal_index = int(np.searchsorted(steps, stretch.signal_index, side="right")) - 1
    check_began = (
        None if stretch.check_began is None else min(int(np.searchsorted(steps, stretch.check_began)), signal_index)
    )
    facts = facts_of_chart_rows(
        scores,
        own.outcomes,
        weights=weights[seen],
        signal_index=signal_index,
        extras={name: column for name, column in extras.items() if any(column)},
        classes=charts.design.classes,
        # Picked rows are harder than the reference's.
        baseline=None if is_picked else reference.discrimination,
        asked=asked,
        known_change=check_began,
    )
    change, earliest, latest = steps[[facts.change_index, *facts.change_range]].tolist()
    is_since = np.arange(len(rows)) >= change
    before, since = np.flatnonzero(in_stream & ~is_since), np.flatnonzero(in_stream & is_since)

    if is_picked:
        facts = _weighted_back(facts, charts, stretch, before, since, reference.discrimination)
    if evidence.stratum == "unfamiliar":
        facts = _beside_familiar_rows(facts, charts, rows[since], scores[facts.change_index :])
    elif evidence.stratum and rows.unfamiliar.any():
        facts = replace(facts, band=replace(facts.band, stratum=evidence.stratum))

    start = reference.accuracy if segment is None else evidence.baseline
    accuracy = _change("accuracy", stretch, before, since, threshold, start)
    assert accuracy
    accuracy, fall = replace(accuracy, segment=segment), kind_of_fall(accuracy)
    is_fall_told = evidence.rate == "accuracy" or (accuracy.has_clearly_fallen and fall != "honest")
    question = asked or main_question(scores, own.outcomes)
    known_effect = max(charts.design_effect(evidence), stretch.design_effect)
    has_segment = np.array([each is not None for each in stretch.segments])
    facts = replace(
        facts,
        accuracy=accuracy,
        share_seen=float(seen.mean()),
        fall=fall if is_fall_told else None,
        design_effect=explaining_design_effect(question, weights[seen], facts.change_index, known_effect),
        other_segments=_other_segments(evidence, stretch, weights, None if segment is None else in_stream, is_since),
        data_faults={} if segment is None else segment_fault(in_stream, has_segment, rows.scores, rows.outcomes),
    )
    # One recalibration serves all segments, so where they share the fault it is tried on them all.
    facts = _with_refit_tried(facts, charts, stretch, in_stream | facts.is_shared, seen, change)
    known_effect = max(facts.design_effect, known_effect)
    later = replace(facts.later, design_effect=max(facts.later.design_effect, known_effect), known_effect=known_effect)
    facts = replace(facts, later=replace(later, days=stretch.days_after_signal, is_last=stretch.is_last))
    if evidence.rate:
        name = chart_name(chart, segment)
        first = (reference.first_rates or {}).get(name) or evidence.baseline
        first = reference.first_accuracy or reference.accuracy if name == "accuracy" else first
        facts = _with_lasting_fall(facts, charts, evidence, stretch, before, since, first)
    if check_began is None:
        facts = _with_doubts_of_labels(facts, scores, own.outcomes, lambda index: stretch.name_of(int(steps[index])))
    else:
        # The change in the inputs explains the signal better than bad data or rows that come in runs would.
        facts = replace(facts, changed_inputs=ChangedInputs.of(rows[is_since]), data_faults={}, design_effect=1.0)
    heaviest = steps[list(facts.heaviest)].tolist()
    return Gathered(facts, chart, in_stream, weights * seen, change, earliest, latest, heaviest)


def _highest_chart(charts: ChartSet, stretch: Stretch) -> str:
    """The name of the calibration chart whose CUSUM is highest at the signal."""
    rows = stretch.rows[max(0, stretch.signal_index - _ROWS_OF_A_CLIMB) : stretch.signal_index + 1]
    names = [chart.name for chart in charts.calibration.charts]
    return max(names, key=lambda name: np.cumsum(charts.calibration.weights(name, rows)[::-1]).max())


def _weights(charts: ChartSet, chart: str, segment: str | None, stretch: Stretch) -> Floats:
    """Each row's log likelihood ratio on the chart. For a segment's signal, that is on its own segment's."""
    evidence = charts.evidence_of(chart)
    weights = evidence.weights(chart, stretch.rows)
    if evidence.in_segment(segment) is not evidence:
        values = Segments(len(stretch.segments))
        for value, own in values.split(values.number(stretch.segments)):
            weights[own] = evidence.in_segment(value).weights(chart, stretch.rows[own])
    return weights


def _other_segments(evidence: Evidence, stretch: Stretch, weights: Floats, own: Mask | None, is_since: Mask) -> float:
    """The summed `weights` since the change of the segments that a fault has spared, or 0 if none is singled out.

    Left out are the signal's `own` segment, if it has one, and any minority that stands out. Two failed cameras would
    otherwise pass for a fault of all. Segments' error rates differ at all times, so none stands out on those charts.
    """
    at_fault = np.zeros(len(weights), bool) if own is None else own.copy()
    if len(stretch.segments) and not evidence.rate and (judged := is_since & evidence.sees(stretch.rows)).any():
        segments = list(compress(stretch.segments, judged.tolist()))
        stand_out = outstanding_rows(segments, weights[judged], stretch.rows.outcomes[judged])
        at_fault[judged] |= stand_out & (stand_out.mean() <= 0.5)
    return float(weights[is_since & ~at_fault].sum()) if at_fault.any() else 0.0


def _with_lasting_fall(
    facts: Facts,
    charts: ChartSet,
    evidence: Evidence,
    stretch: Stretch,
    before: Integers,
    since: Integers,
    first: Accuracy | None,
) -> Facts:
    """Add how the evidence's rate stands against the long run, which began at `first`."""
    rate, threshold, after = evidence.rate, charts.design.threshold, since[since > stretch.signal_index]
    assert rate
    if rate != "accuracy":
        own = stretch.rows[after]
        counted = evidence.sees(own) & counts_toward(rate, answers(own.scores, threshold), own.outcomes)
        later = replace(facts.later, counted=int(counted.sum()))
        change = _change(rate, stretch, before, since, threshold, evidence.baseline)
        facts = replace(facts, later=later, event_rate=change)
    lately = after if facts.later.are_enough else since
    around = _change(rate, stretch, before, lately, threshold, None)
    if not (around and (long_run := long_run_accuracy(first, around.before))):
        return facts
    refitted = None
    if rate != "accuracy":
        weights = np.ones(len(lately)) if stretch.pick_weights is None else stretch.pick_weights[lately]
        own = stretch.rows[lately]
        rows = WeightedRows(charts.calibration.unrounded(own.scores), own.outcomes, weights).part(0)
        refitted = rate_of(rate, adjust(rows.scores, fit_adjustment(*rows)), rows.outcomes, threshold, weights)
    return replace(facts, lasting_fall=LastingFall(long_run, around.since, charts.design.drops[rate], rate, refitted))


def _with_refit_tried(facts: Facts, charts: ChartSet, stretch: Stretch, served: Mask, seen: Mask, change: int) -> Facts:
    """Add what the fault costs on the rows marked `served`. If the chart has `seen` others, try the refit on these."""
    weights = np.ones(len(served)) if stretch.pick_weights is None else stretch.pick_weights
    scores = charts.calibration.unrounded(stretch.rows.scores[served])
    rows = WeightedRows(scores, stretch.rows.outcomes[served], weights[served])
    change, signal = int(served[:change].sum()), int(served[: stretch.signal_index + 1].sum()) - 1
    if stretch.pick_weights is not None or not np.array_equal(served, seen):
        facts = replace(facts, later=replace(facts.later, refit=try_refit(rows, change, signal)))
    return replace(facts, cost=cost_since(*rows, change))


def with_novelty(facts: Facts, evidence: NoveltyEvidence) -> Facts:
    """Add `evidence` of unfamiliar inputs, discounted by the design effect. If still clear, that effect is set to 1."""
    evidence = evidence.among_dependent_rows(facts.design_effect)
    if evidence.is_clear:  # A new kind of input may well have one outcome.
        facts = replace(facts, data_faults={k: text for k, text in facts.data_faults.items() if k != "one_outcome"})
    return replace(facts, novelty=evidence, design_effect=1.0 if evidence.is_clear else facts.design_effect)


def _with_doubts_of_labels(facts: Facts, scores: Floats, outcomes: Integers, name_of: Callable[[int], str]) -> Facts:
    """Add what the chart's own rows say against their labels: that they are nearly all alike, or a few are wrong."""
    if facts.familiar_rows < 0:  # Faulty labels would not spare the familiar rows.
        return facts
    change = facts.change_index
    # A fault that is over needs no search.
    found = (
        None
        if facts.later.seems_over
        else wrong_labels(scores[change:], outcomes[change:], facts.columns, lambda index: name_of(change + index))
    )
    return replace(
        facts, wrong_labels=found, data_faults=facts.data_faults | one_outcome_fault(scores, outcomes, change)
    )


def _weighted_back(
    facts: Facts, charts: ChartSet, stretch: Stretch, before: Integers, since: Integers, baseline: Baseline | None
) -> Facts:
    """Redo the facts' AUC, fit and reliability to describe the whole stream, not just the rows picked for labelling.

    `before` and `since` index the `stretch` on either side of the change. `baseline` is the reference set's ranking.
    """
    assert stretch.pick_weights is not None
    scores, outcomes = charts.calibration.unrounded(stretch.rows.scores), stretch.rows.outcomes
    weights, subgroups = stretch.pick_weights, facts.discrimination[1:]
    fair_before, fair_since = (rows[fair_subsample(weights[rows])] if len(rows) else rows for rows in (before, since))
    fair = np.concatenate([fair_before, fair_since])
    overall = compare_overall(scores[fair], outcomes[fair], len(fair_before), baseline)
    return replace(
        facts,
        rows_since=len(since),
        fit=refit(scores[fair_since], outcomes[fair_since]),
        discrimination=(overall, *subgroups),
        separation=facts.separation if facts.one_outcome else (overall, *(subgroups if overall.since else ())),
        reliability_before=Reliability.of(scores[before], outcomes[before], weights[before]),
        reliability_since=Reliability.of(scores[since], outcomes[since], weights[since]),
    )


def _beside_familiar_rows(facts: Facts, charts: ChartSet, since: LabelledRows, fitted: Floats) -> Facts:
    """Add to an unfamiliar-input signal's facts their worst band, and how far the familiar inputs share the fault.

    `since` has both kinds of rows since the change, and `fitted` the scores that the chart took for the unfamiliar.
    """
    unfamiliar, familiar = since[since.unfamiliar], since[~since.unfamiliar]
    elsewhere = main_question(charts.calibration.fitted(familiar.scores), familiar.outcomes)
    return replace(
        facts,
        familiar_rows=evidence_elsewhere(main_question(fitted, unfamiliar.outcomes), elsewhere),
        # The band is quoted to users, so it is of the probabilities that they serve.
        band=replace(clearest_band([main_question(unfamiliar.scores, unfamiliar.outcomes)]), stratum="unfamiliar"),
    )


def _change(
    rate: Rate, stretch: Stretch, before: Integers, since: Integers, threshold: float, reference: Accuracy | None
) -> AccuracyChange | None:
    """A rate at the indices `before` and `since` the change, each row weighted by 1 / its chance of being picked.

    `reference` replaces the earlier rows if they are too few. None if no row since the change counts toward the rate.
    """

    def of(rows: Integers) -> Accuracy | None:
        weights = None if stretch.pick_weights is None else stretch.pick_weights[rows]
        return rate_of(rate, stretch.rows.scores[rows], stretch.rows.outcomes[rows], threshold, weights)

    if not (now := of(since)):
        return None
    past = of(before)
    past = past if past and past.rows >= LEAST_ROWS_BEFORE else None
    # The stream's own past is the fairer comparison, unless its standard error is over twice the reference's.
    if reference and (past is None or 2**2 * past.independent_rows < reference.independent_rows):
        return AccuracyChange(reference, now, from_reference=True, rate=rate)
    return AccuracyChange(past, now, rate=rate)
