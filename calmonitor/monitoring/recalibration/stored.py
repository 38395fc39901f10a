"""Making the document that a recalibration is stored as, and saying what it is valid for."""

import hashlib
import json
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calmonitor.config.monitor import MonitorSettings
from calmonitor.inputs.ordering import group_numbers
from calmonitor.inputs.tables.columns.names import signed
from calmonitor.inputs.tables.columns.roles import is_obvious
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.recalibration.reference_data import Labelled
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.drops import doubts
from calmonitor.state import monitors, recalibrations
from calmonitor.state.documents import StoredRecalibration
from calmonitor.stats.accuracy import SegmentAccuracies, accuracy_by_segment
from calmonitor.stats.charts.planning.replay import judge
from calmonitor.stats.diagnosis.facts.comparisons import Baseline
from calmonitor.stats.groups import draw_from_groups
from calmonitor.stats.hint import ScoreProfile
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.input_watch.watch import InputWatch
from calmonitor.stats.log_odds import Floats, to_probabilities
from calmonitor.stats.recalibration.assessment import Assessment, assess
from calmonitor.stats.recalibration.familiarity import Familiarity
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.shrinkage import Shrinkage
from calmonitor.stats.recalibration.strata import LEAST_ROWS, fit_strata
from calmonitor.stats.weighting import fair_subsample
from calmonitor.tracking.registry import ModelVersion

# The settings that change what a score means. A fit made under other values of them doesn't apply.
_SCORE_SETTINGS = {"classes", "event", "outputs", "output_key", "preprocess", "group_by"}
# Networks score in single precision.
_ROUNDING = 1e-5
NO_STRATA = (
    "Labels are picked without novelty, so new kinds of input are found much later. That takes at least "
    f"{LEAST_ROWS} rows of the reference that are more novel than most, with more than one outcome among them. Add "
    "rows or give a finer measure of novelty, and calibrate again."
)

CANT_TUNE = (
    "The built-in fine-tuner can't train this model, as it has no PyTorch weights. To retrain from a review, set "
    "`retrain.trainer` or `retrain.deployment`. Or retrain elsewhere, and move the alias."
)


def fit_to(
    monitor: MonitorContext,
    model: ModelVersion | None,
    data: Labelled | None,
    *,
    origin: str,
    with_verdict: bool = False,
    can_be_tuned: bool = True,
    shrinkage: Shrinkage | None = None,
) -> StoredRecalibration:
    """With no data, the probabilities are taken as given."""
    settings = monitor.settings
    fit = assessment = discrimination = profile = familiarity = input_watch = None
    if data is not None:
        (fit, fair), has_wrong_order = _fit(settings, data), data.has_wrong_order
        fit = shrinkage.applied_to(fit, data.scores, data.weights) if shrinkage else fit
        familiarity, data = _familiarity(settings, fair if data.weights is None else data, fit), fair
        assessment, recalibrated = _assessment(settings, data, fit, familiarity), fit.apply_scores(data.scores)
        if with_verdict:
            verdict = judge(data.scores, data.outcomes, fit, settings.recalibration, settings.chart_design())
            verdict = replace(verdict, fault="class_order") if has_wrong_order else verdict
            assessment, input_watch = replace(assessment, verdict=verdict), _watch_of(settings, data, recalibrated)
        if not can_be_tuned and not settings.retrain.has_trainer:
            assessment = replace(assessment, warnings=[*assessment.warnings, CANT_TUNE])
        discrimination, profile = Baseline.of(recalibrated, data.outcomes), ScoreProfile.of(recalibrated)
    basis = bases_for(monitor, model)[0]
    # Novelty that only reviews use is no reason for a new epoch, unless it was asked for.
    novelty = [familiarity.to_dict()] if familiarity and _novelty_meaning(settings) else []
    return StoredRecalibration(
        digest=_digest([basis, fit and fit.to_dict(), *novelty]),
        basis=basis,
        created_at=monitor.now(),
        origin=origin,
        model=model,
        classes=settings.classes,
        event=settings.event,
        fit=fit,
        assessment=assessment,
        discrimination=discrimination,
        profile=profile,
        familiarity=familiarity,
        can_be_tuned=can_be_tuned,
        segment_accuracy=_segment_accuracy(settings, data, fit) if data and fit else None,
        input_watch=input_watch,
    )


def _watch_of(settings: MonitorSettings, reference: Labelled, recalibrated: Floats) -> bytes:
    """A watch on the inputs that has the reference as its quiet past."""
    watch = InputWatch.start(settings.chart_design(), settings.segment_by)
    inputs = Inputs.of(recalibrated, reference.novelty.values if reference.novelty else None, reference.measures)
    watch.take_as_quiet(inputs, segments_of(reference.extras, settings.segment_by))
    return watch.to_bytes()


def unless_as_before(monitor: MonitorContext, new: StoredRecalibration, data: Labelled) -> StoredRecalibration:
    """Another processor or thread count moves a fit's last digits. That is no reason to restart the charts."""
    with monitor.read() as connection:
        record = recalibrations.latest(connection, monitor.id, [new.basis])
    if not (record and (old := record.document).fit and new.fit and old.fit.rows == new.fit.rows):
        return new
    probabilities = (to_probabilities(each.apply(data.scores)) for each in (old, new))
    if not (_agree(*probabilities) and _agree(old.fit.gamma_interval, new.fit.gamma_interval)):
        return new
    if not (_novelty_meaning(monitor.settings) and (old.familiarity or new.familiarity)):
        return replace(new, digest=old.digest, fit=old.fit)
    if _have_same_strata(old, new, data):
        return replace(new, digest=old.digest, fit=old.fit, familiarity=old.familiarity)
    return new


def _have_same_strata(old: StoredRecalibration, new: StoredRecalibration, data: Labelled) -> bool:
    if not (old.familiarity and new.familiarity and data.novelty):
        return False
    return (
        replace(old.familiarity.source, neighbours=None) == replace(new.familiarity.source, neighbours=None)
        and _agree(old.familiarity.threshold, new.familiarity.threshold)
        # The row that lies on the line may fall either way.
        and int(np.count_nonzero(old.unfamiliar(data.novelty.values) != new.unfamiliar(data.novelty.values))) <= 1
    )


def _agree(first: ArrayLike, second: ArrayLike) -> bool:
    return bool(np.allclose(first, second, rtol=_ROUNDING, atol=_ROUNDING))


def bases_for(monitor: MonitorContext, model: ModelVersion | None) -> list[str]:
    with monitor.read() as connection:
        return bases_of(monitor.settings, model, monitors.get(connection, monitor.id).score_columns)


def named_score_columns(settings: MonitorSettings) -> list[str]:
    return [] if settings.model else sorted(map(signed, settings.table.prob or settings.table.log_odds or ()))


def bases_of(
    settings: MonitorSettings, model: ModelVersion | None, first_columns: list[str] | None = None
) -> list[str]:
    """Digests of all that a fit is valid for: a new fit's, then any other that these settings accept.

    With `recalibration` left out, a stored LLO fit still applies, as it was once the default. Columns count only
    where they are not those that the monitor began with, so that naming the one it had guessed changes nothing.
    """
    families = [settings.recalibration] if "recalibration" in settings.model_fields_set else ["auto", "llo"]
    # Defaults are left out so that a setting added in a later version doesn't change the digest.
    meaning = settings.model_dump(mode="json", include=_SCORE_SETTINGS, exclude_defaults=True)
    if settings.has_models_classes:
        meaning.pop("classes", None)  # The model version stands for them, and serving code knows only that.
    if "event" in meaning:
        meaning["event"] = sorted(meaning["event"])
    meaning |= _novelty_meaning(settings)
    named = named_score_columns(settings)
    if first_columns and not model:
        is_same = (
            named == first_columns if named else len(first_columns) > 1 or is_obvious(first_columns[0], settings.event)
        )
        meaning |= {} if is_same else {"columns": named}
    source = model.to_dict() if model else settings.reference is not None
    return [_digest([meaning | ({} if name == "llo" else {"recalibration": name}), source]) for name in families]


def _novelty_meaning(settings: MonitorSettings) -> dict[str, list[str | bool]]:
    labelling = settings.labelling
    was_asked_for = settings.novelty and (labelling.novelty or labelling.has_budget or settings.table.embedding)
    return {"novelty": [str(settings.novelty), labelling.has_budget]} if was_asked_for else {}


def _familiarity(settings: MonitorSettings, data: Labelled, fit: Fit) -> Familiarity | None:
    if data.novelty is None or np.isnan(data.novelty.values).all():
        return None
    novelty, strata = np.nan_to_num(data.novelty.values, nan=np.nanmin(data.novelty.values)), None
    if settings.labelling.has_budget:
        strata = fit_strata(fit.apply_scores(data.scores), data.outcomes, novelty, data.weights)
    return Familiarity.of(data.novelty.source, novelty, data.weights, strata)


def _fit(settings: MonitorSettings, data: Labelled) -> tuple[Fit, Labelled]:
    """The fit, and the rows to judge it on: one of each group, or a fair sample of picked ones."""
    if data.weights is not None:
        fit = fit_recalibration(data.scores, data.outcomes, family=settings.recalibration, weights=data.weights)
        return fit, data.among(fair_subsample(data.weights))
    if not any(data.group_names or ()):
        if data.group_names:
            lacking = f"`group_by` is {settings.group_by}, but no row here has one. They were taken as independent."
            data = replace(data, warnings=[*data.warnings, lacking])
        return fit_recalibration(data.scores, data.outcomes, family=settings.recalibration), data
    groups = group_numbers(data.group_names or (), range(len(data.outcomes)))
    fit = fit_recalibration(data.scores, data.outcomes, family=settings.recalibration, groups=groups)
    return fit, data.among(draw_from_groups(groups))


def _assessment(settings: MonitorSettings, data: Labelled, fit: Fit, familiarity: Familiarity | None) -> Assessment:
    segments = segments_of(data.extras, settings.segment_by)
    classes = settings.distinct_classes if settings.multiclass else None
    assessment = assess(data.scores, data.outcomes, fit, segments=segments, classes=classes)
    warnings = [*data.warnings]
    if segments is not None and not any(segments):
        warnings.append(f"These rows have no column {settings.segment_by}, so no segment was tested.")
    warnings += [*assessment.warnings, *(data.novelty.warnings if data.novelty else ())]
    has_routine_picks = settings.labelling.has_budget and not settings.labelling.is_on_change_alone
    if has_routine_picks and settings.novelty and not (familiarity and familiarity.fits):
        warnings.append(NO_STRATA)
    warnings += doubts(fit.apply_scores(data.scores), data.outcomes, settings.chart_design())
    return replace(assessment, warnings=warnings)


def _segment_accuracy(settings: MonitorSettings, data: Labelled, fit: Fit) -> SegmentAccuracies | None:
    if not (settings.accuracy_drop and settings.segment_by):
        return None
    rows = fit.apply_scores(data.scores), data.outcomes, segments_of(data.extras, settings.segment_by) or ()
    found = accuracy_by_segment(*rows, settings.threshold, settings.max_segments, fit.design_effect)
    return SegmentAccuracies(settings.segment_by, settings.threshold, found)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
