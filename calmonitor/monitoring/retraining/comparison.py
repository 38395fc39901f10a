"""Comparing any registered version with the champion on the latest labelled images. It changes nothing."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import fsspec
import pandas as pd

from calmonitor.errors import InputError, redact
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.label_bias import uneven_answers
from calmonitor.monitoring.recalibration.stored import bases_for
from calmonitor.monitoring.retraining.trainers import manifest_location
from calmonitor.monitoring.reviews.training_rows import LEAST_ROWS, labels_for_one, shortfall
from calmonitor.monitoring.scoring_jobs import ScoringJob, score_all
from calmonitor.reports.comparison import comparison_summary
from calmonitor.reports.wording import format_time
from calmonitor.state import epochs, predictions, recalibrations, reviews
from calmonitor.state.rows import ChartedPrediction, EpochRow
from calmonitor.stats.challenge import Contender, challenge, cross_fitted
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.tracking import registry
from calmonitor.tracking.registry import ModelVersion

_MOST_IMAGES = 2000


@dataclass(frozen=True)
class Comparison:
    """How a version does against the champion. docs/reference/commands.md lists the fields."""

    monitor: str
    champion_version: int
    challenger_version: int
    summary: str
    warnings: list[str]
    rows: int
    champion: dict[str, float]
    recalibrated_champion: dict[str, float]
    challenger: dict[str, float]
    gain: float
    gain_interval: list[float]
    gain_over_recalibrated_interval: list[float]
    better: bool
    preferred: Contender

    def to_dict(self) -> dict[str, Any]:
        """As `calmonitor compare --json` gives it."""
        return asdict(self)


def compare(monitor: MonitorContext, version: str) -> Comparison:
    """`version` is a number or an alias. The champion is the current epoch's model, whose scores are stored."""
    challenger = _find(monitor, version)
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        served = epoch and recalibrations.of_epoch(connection, epoch)
    if not (epoch and served and served.model and served.basis in bases_for(monitor, served.model)):
        raise InputError(f"{monitor.name} has scored no images under these settings. Run `calmonitor run` first.")
    rows, warnings = _not_trained_on(monitor, epoch, challenger, _latest_rows(monitor, epoch))
    _require_enough(monitor, epoch, rows, warnings)
    try:
        carried = ScoringJob(monitor, challenger, ()).scorer().classes
    except InputError as error:
        raise InputError(f"Version {challenger.version} can't be compared under these settings. {error}") from None
    inbox = monitor.folder("inbox")
    scored = score_all(monitor, challenger, [inbox.url(row.key) for row in rows], f"Scoring with {challenger}")
    if scored.failures:
        index, failure = next(iter(scored.failures.items()))
        warnings.append(
            f"{len(scored.failures):,} of {len(rows):,} images can't be scored and are left out, such as "
            f"{rows[index].key}: {failure.reason.rstrip('.')}. Images must stay in the inbox to be compared on."
        )
    rows = [rows[index] for index in scored.scored]
    _require_enough(monitor, epoch, rows, warnings)
    if carried and carried != monitor.settings.classes:
        warnings.append(f"The outputs of {challenger} are {', '.join(carried)}. They were read as `classes`, in order.")
    with monitor.read() as connection:
        warnings += filter(None, [uneven_answers(connection, epoch.id, rows)])

    champion, outcomes = predictions.scores_of(rows), predictions.latest_outcomes_of(rows)
    weights, family = predictions.weights_of(rows), monitor.settings.recalibration
    models = champion, scored.scores
    recalibrated, new = (cross_fitted(scores, outcomes, weights, family) for scores in models)
    fits = [fit_recalibration(scores, outcomes, family=family, weights=weights) for scores in models]
    result = challenge(served.apply(champion), recalibrated, new, outcomes, weights, fits)
    summary = comparison_summary(
        result,
        f"Against the champion, {served.model}, version {challenger.version}",
        f"labelled images since {format_time(rows[0].timestamp)}",
    )
    for warning in warnings:
        monitor.listener.warn(f"{monitor.name}: {warning}")
    versions = int(served.model.version), int(challenger.version)
    return Comparison(monitor.name, *versions, summary, warnings, **result.to_dict())


def _find(monitor: MonitorContext, version: str) -> ModelVersion:
    if not monitor.settings.model:
        raise InputError(f"{monitor.name} has no `model`, so it has no versions to compare and no images to score.")
    reference = monitor.settings.model_reference
    if asked := re.fullmatch(r"(?P<version>\d{1,9})|@?(?P<alias>[\w-]+)", version, re.ASCII):
        with suppress(InputError):
            return registry.resolve(monitor.tracking, reference._replace(**asked.groupdict()))[0]
    raise InputError(
        f"{reference.name} has no version or alias {version!r} in MLflow at {redact(monitor.tracking.uri)}. Give the "
        "number or an alias of one of its versions, which `calmonitor ui` lists."
    )


def _latest_rows(monitor: MonitorContext, epoch: EpochRow) -> list[ChartedPrediction]:
    """Charted rows, so one of each group, with weights if picked. Since an open review's change, if those will do."""
    with monitor.read() as connection:
        rows = predictions.charted(connection, epoch.id, epoch.charted - _MOST_IMAGES + 1, epoch.charted)
        review = reviews.open_review(connection, monitor.id)
    rows = [row for row in rows if not row.backfilled]
    change = review.findings.change.step if review and review.findings and review.epoch_id == epoch.id else 0
    since = [row for row in rows if row.step >= change]
    return rows if _lacking(monitor, since) else since


def _not_trained_on(
    monitor: MonitorContext, epoch: EpochRow, model: ModelVersion, rows: list[ChartedPrediction]
) -> tuple[list[ChartedPrediction], list[str]]:
    """Those of `rows` that `model` can't have learnt from, as far as that can be told, and what to warn of."""
    if (ids := _training_ids(monitor, epoch, model)) is not None:
        kept, why = [row for row in rows if row.key not in ids], "was trained on them"
    else:
        kept, why = [row for row in rows if row.arrived_at > model.created / 1000], "may have been trained on them"
        if len(kept) < len(rows) and _lacking(monitor, kept):
            return rows, [
                f"{len(rows) - len(kept):,} of these images came before {model} was registered. If it was trained on "
                "them, the comparison flatters it: compare again once more have been labelled."
            ]
    left_out = len(rows) - len(kept)
    return kept, [f"{left_out:,} labelled images are left out, as {model} {why}."] if left_out else []


def _training_ids(monitor: MonitorContext, epoch: EpochRow, model: ModelVersion) -> set[str] | None:
    """The manifest of a challenger of this epoch. None for another version, or if the manifest can't be relied on."""
    with monitor.read() as connection:
        retraining = reviews.retraining_that_gave(connection, epoch.id, model.version)
    if retraining is None or epoch.model_name != model.name:
        return None
    try:
        with fsspec.open(manifest_location(monitor, retraining), "rb") as file:
            ids = pd.read_parquet(file, columns=["id"])["id"].tolist()
    except FileNotFoundError:
        return None
    with monitor.read() as connection:
        known = predictions.known_keys(connection, monitor.id, ids)
    # An image that has moved since goes by another id.
    return known if len(known) == len(ids) else None


def _lacking(monitor: MonitorContext, rows: Sequence[ChartedPrediction]) -> str | None:
    return shortfall(rows, labels_for_one(rows) * LEAST_ROWS, multiclass=monitor.settings.multiclass)


def _require_enough(monitor: MonitorContext, epoch: EpochRow, rows: list[ChartedPrediction], why: list[str]) -> None:
    if lacking := _lacking(monitor, rows):
        raise InputError(" ".join([f"Epoch {epoch.number} has too few labelled images to compare on: {lacking}", *why]))
