"""Making the document that a recalibration is stored as, and saying what it is valid for."""

import hashlib
import json
from dataclasses import replace

from calmonitor.config.monitor import MonitorSettings
from calmonitor.monitoring.recalibration.reference_data import Labelled
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.state.documents import StoredRecalibration
from calmonitor.stats.diagnosis.comparisons import Baseline
from calmonitor.stats.hint import ScoreProfile
from calmonitor.stats.recalibration.assessment import Assessment, assess
from calmonitor.stats.recalibration.families import Recalibration, fit_recalibration
from calmonitor.tracking.registry import ModelVersion

# The settings that change what a score means. A fit made under other values of them doesn't apply.
_SCORE_SETTINGS = {"classes", "event", "outputs", "output_key", "preprocess", "recalibration"}


def fit_to(
    settings: MonitorSettings, model: ModelVersion | None, data: Labelled | None, *, origin: str, now: float
) -> StoredRecalibration:
    """With no data, the probabilities are taken as given."""
    fit = assessment = discrimination = profile = None
    if data is not None:
        fit = fit_recalibration(data.scores, data.outcomes, family=settings.recalibration)
        assessment, recalibrated = _assessment(settings, data, fit), fit.apply_scores(data.scores)
        discrimination, profile = Baseline.of(recalibrated, data.outcomes), ScoreProfile.of(recalibrated)
    basis = basis_of(settings, model)
    return StoredRecalibration(
        digest=_digest([basis, fit and fit.to_dict()]),
        basis=basis,
        created_at=now,
        origin=origin,
        model=model,
        classes=settings.classes,
        event=settings.event,
        fit=fit,
        assessment=assessment,
        discrimination=discrimination,
        profile=profile,
    )


def basis_of(settings: MonitorSettings, model: ModelVersion | None) -> str:
    # Defaults are left out so that a setting added in a later version doesn't change the digest.
    meaning = settings.model_dump(mode="json", include=_SCORE_SETTINGS, exclude_defaults=True)
    if "event" in meaning:
        meaning["event"] = sorted(meaning["event"])
    return _digest([meaning, model.to_dict() if model else settings.reference is not None])


def _assessment(settings: MonitorSettings, data: Labelled, fit: Recalibration) -> Assessment:
    segments = segments_of(data.extras, settings.segment_by)
    classes = settings.classes if settings.multiclass else None
    assessment = assess(data.scores, data.outcomes, fit, segments=segments, classes=classes)
    unsegmented = segments is not None and not any(segments)
    lacking = [f"These rows have no column {settings.segment_by}, so no segment was tested."] * unsegmented
    return replace(assessment, warnings=[*data.warnings, *lacking, *assessment.warnings])


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
