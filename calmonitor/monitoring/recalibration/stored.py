"""A recalibration as it is stored: the fit, what it is valid for, and what was seen when it was made."""

import hashlib
import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.config.monitor import MonitorSettings
from calmonitor.monitoring.recalibration.reference_data import Labelled
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.state import epochs
from calmonitor.state.sql import Record
from calmonitor.stats.diagnosis.diagnose import discrimination
from calmonitor.stats.formats import check_format
from calmonitor.stats.hint import score_profile
from calmonitor.stats.recalibration.assessment import assess
from calmonitor.stats.recalibration.families import Recalibration, fit_recalibration, recalibration_from_dict
from calmonitor.tracking.registry import ModelVersion

FORMAT = 1
# The settings that change what a score means. A fit made under other values of them doesn't apply.
_SCORE_SETTINGS = {"classes", "event", "outputs", "output_key", "preprocess", "recalibration"}


@dataclass(frozen=True)
class StoredRecalibration:
    document: dict[str, Any]

    def __post_init__(self) -> None:
        check_format(self.document, FORMAT, "recalibration")

    @classmethod
    def of_epoch(cls, connection: sa.Connection, epoch: Record) -> "StoredRecalibration":
        return cls(epochs.recalibration(connection, epoch.recalibration_id).document)

    @classmethod
    def make(
        cls, settings: MonitorSettings, model: ModelVersion | None, data: Labelled | None, *, origin: str, now: float
    ) -> "StoredRecalibration":
        """Fit to `data`. With no data, the probabilities are taken as given."""
        fitted: dict[str, Any] = {"fit": None, "assessment": None, "discrimination": None, "profile": None}
        if data is not None:
            fit = fit_recalibration(data.scores, data.outcomes, family=settings.recalibration)
            segments = segments_of(data.extras, settings.segment_by)
            classes = settings.classes if settings.multiclass else None
            assessment = assess(data.scores, data.outcomes, fit, segments=segments, classes=classes).to_dict()
            unsegmented = segments is not None and not any(segments)
            lacking = [f"These rows have no column {settings.segment_by}, so no segment was tested."] * unsegmented
            recalibrated = fit.apply_scores(data.scores)
            fitted = {
                "fit": fit.to_dict(),
                "assessment": assessment | {"warnings": [*data.warnings, *lacking, *assessment["warnings"]]},
                "discrimination": discrimination(recalibrated, data.outcomes),
                "profile": score_profile(recalibrated),
            }
        basis = basis_of(settings, model)
        return cls(
            {
                "format": FORMAT,
                "digest": _digest([basis, fitted["fit"]]),
                "basis": basis,
                "created_at": now,
                "origin": origin,
                "model": model and asdict(model),
                "classes": settings.classes and list(settings.classes),
                "event": settings.event and list(settings.event),
                **fitted,
            }
        )

    @cached_property
    def fit(self) -> Recalibration | None:
        return self.document["fit"] and recalibration_from_dict(self.document["fit"])

    @property
    def model(self) -> ModelVersion | None:
        return self.document["model"] and ModelVersion(**self.document["model"])

    @property
    def digest(self) -> str:
        return self.document["digest"]

    @property
    def multiclass(self) -> bool:
        return bool(self.document["classes"]) and not self.document["event"]

    @property
    def warnings(self) -> list[str]:
        return self.document["assessment"]["warnings"] if self.fit else []

    def apply(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.fit.apply_scores(scores) if self.fit and len(scores) else scores

    def describe(self) -> str:
        if self.fit is None:
            return "none: probabilities are charted as given"
        return f"{self.fit.describe()} of {self.document['origin']}"


def basis_of(settings: MonitorSettings, model: ModelVersion | None) -> str:
    # Defaults are left out so that a setting added in a later version doesn't change the digest.
    meaning = settings.model_dump(mode="json", include=_SCORE_SETTINGS, exclude_defaults=True)
    if "event" in meaning:
        meaning["event"] = sorted(meaning["event"])
    return _digest([meaning, asdict(model) if model else settings.reference is not None])


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
