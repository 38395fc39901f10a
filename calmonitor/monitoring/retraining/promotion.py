"""Promotion: a new model takes over, in a new epoch."""

from contextlib import suppress

from calmonitor.errors import InputError, UnavailableError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.epochs import begin_epoch
from calmonitor.monitoring.recalibration.fit import latest_recalibration, refit_reference
from calmonitor.monitoring.reviews import lifecycle
from calmonitor.state import epochs, reviews
from calmonitor.state.rows import RecalibrationRow, ReviewRow
from calmonitor.tracking import registry
from calmonitor.tracking.registry import ModelVersion

CHALLENGER = "challenger"


def promote(monitor: MonitorContext, by: str | None = None, reason: str | None = None) -> None:
    """Move the monitored alias to the challenger. With no `model`, note that a new one now makes the predictions."""
    with monitor.locked():
        with monitor.read() as connection:
            review = reviews.open_review(connection, monitor.id)
            if review:
                lifecycle.undecided(monitor, connection, review.id)
        if monitor.settings.model:
            recalibration, cause = _move_alias(monitor, review)
        else:
            recalibration, cause = refit_reference(monitor, None), "a new model was promoted"
        with monitor.commit() as connection:
            if review:
                lifecycle.decide(monitor, connection, review, "promote", by, reason)
            begin_epoch(monitor, connection, recalibration, cause)


def _move_alias(monitor: MonitorContext, review: ReviewRow | None) -> tuple[RecalibrationRow, str]:
    reference = monitor.settings.model_reference
    if reference.alias is None or reference.alias == CHALLENGER:
        raise InputError(
            f"{monitor.name} watches {monitor.settings.model}, so there is no alias to move to the challenger. "
            f"Set `model` to models:/{reference.name}@champion, or change the version there."
        )
    aliased = None
    with suppress(InputError):
        aliased = registry.resolve(monitor.tracking, reference._replace(alias=CHALLENGER))
    # Monitors of one model share the alias, so it may be on another's challenger.
    found = (review and _named_by(monitor, review)) or aliased
    if found is None:
        raise InputError(
            f"{reference.name} has no challenger to promote. `calmonitor review resolve ID retrain` trains one, "
            f"or give a version of your own the alias {CHALLENGER}."
        )
    challenger, tags = found
    # Found first, so that the alias never moves to a version that can't be monitored.
    recalibration = latest_recalibration(monitor, challenger, tags)
    registry.set_alias(monitor.tracking, challenger, reference.alias)
    if aliased and aliased[0] == challenger:
        with suppress(UnavailableError):
            registry.drop_alias(monitor.tracking, reference.name, CHALLENGER)
    elif aliased:
        monitor.listener.warn(
            f"{monitor.name}: the review names {challenger}, so that was promoted. "
            f"The alias {CHALLENGER} stays on version {aliased[0].version}."
        )
    return recalibration, f"{challenger} was promoted"


def _named_by(monitor: MonitorContext, review: ReviewRow) -> tuple[ModelVersion, dict[str, str]] | None:
    """The version of the monitored model that this review's retraining gave, and its tags."""
    reference = monitor.settings.model_reference
    with monitor.read() as connection:
        retraining = reviews.latest_retraining(connection, review.id)
        is_same_model = epochs.get(connection, review.epoch_id).model_name == reference.name
    if not (retraining and retraining.challenger_version and is_same_model):
        return None
    try:
        return registry.resolve(monitor.tracking, reference._replace(alias=None, version=retraining.challenger_version))
    except InputError:
        raise InputError(
            f"Review {review.id} names version {retraining.challenger_version} of {reference.name}, which is no longer "
            f"registered. Retrain, or dismiss the review to promote the version with the alias {CHALLENGER}."
        ) from None
