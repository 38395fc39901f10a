"""Promotion: a new model takes over, in a new epoch."""

from contextlib import suppress

from calmonitor.errors import InputError, UnavailableError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.epochs import begin_epoch
from calmonitor.monitoring.recalibration.fit import latest_recalibration, refit_reference
from calmonitor.monitoring.reviews import lifecycle
from calmonitor.state import reviews
from calmonitor.state.rows import RecalibrationRow
from calmonitor.tracking import registry

CHALLENGER = "challenger"


def promote(monitor: MonitorContext, by: str | None = None, reason: str | None = None) -> None:
    """Move the monitored alias to the challenger. With no `model`, note that a new one now makes the predictions."""
    with monitor.locked():
        with monitor.read() as connection:
            review = reviews.open_review(connection, monitor.id)
            if review:
                lifecycle.undecided(monitor, connection, review.id)
        if monitor.settings.model:
            recalibration, cause = _move_alias(monitor)
        else:
            recalibration, cause = refit_reference(monitor, None), "a new model was promoted"
        with monitor.commit() as connection:
            if review:
                lifecycle.decide(monitor, connection, review, "promote", by, reason)
            begin_epoch(monitor, connection, recalibration, cause)


def _move_alias(monitor: MonitorContext) -> tuple[RecalibrationRow, str]:
    reference = monitor.settings.model_reference
    if reference.alias is None or reference.alias == CHALLENGER:
        raise InputError(
            f"{monitor.name} watches {monitor.settings.model}, so there is no alias to move to the challenger. "
            f"Set `model` to models:/{reference.name}@champion, or change the version there."
        )
    try:
        challenger, tags = registry.resolve(monitor.tracking, reference._replace(alias=CHALLENGER))
    except InputError:
        raise InputError(
            f"{reference.name} has no challenger to promote. `calmonitor review resolve ID retrain` trains one, "
            f"or give a version of your own the alias {CHALLENGER}."
        ) from None
    # Found first, so that the alias never moves to a version that can't be monitored.
    recalibration = latest_recalibration(monitor, challenger, tags)
    registry.set_alias(monitor.tracking, challenger, reference.alias)
    with suppress(UnavailableError):
        registry.drop_alias(monitor.tracking, reference.name, CHALLENGER)
    return recalibration, f"{challenger} was promoted"
