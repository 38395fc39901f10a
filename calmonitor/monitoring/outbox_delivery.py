"""Delivering what the outbox holds."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from calmonitor.config.project import Project
from calmonitor.errors import CalmonitorError, UnavailableError, describe
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.publishing.mlflow_runs import (
    is_up_to_date,
    notice_deleted_run,
    publish_epoch,
    publish_review,
)
from calmonitor.monitoring.publishing.notifications import notify
from calmonitor.monitoring.publishing.overview import publish_overview
from calmonitor.monitoring.publishing.recalibration_runs import store_in_registry
from calmonitor.monitoring.reviews import lifecycle
from calmonitor.monitoring.served_model import notice_what_is_served, publish_model
from calmonitor.state import epochs, monitors, outbox
from calmonitor.state.lease import BusyError
from calmonitor.state.rows import MonitorRow, OutboxEntry, OutboxKind
from calmonitor.tracking.runs import Run

_SIGN_OF_LIFE_SECONDS = 3600
# Returns True to leave the entry for someone else.
Handler = Callable[[MonitorContext, OutboxEntry], bool | None]
_TO_MLFLOW: dict[OutboxKind, Handler] = {
    "store_recalibration": store_in_registry,
    "publish_model": publish_model,
    "publish_epoch": publish_epoch,
    "publish_review": publish_review,
}


def diagnose_reviews(monitor: MonitorContext) -> None:
    deliver(monitor, {"diagnose": lambda monitor, entry: lifecycle.diagnose(monitor, int(entry.subject))})


def publish(monitor: MonitorContext) -> None:
    if _can_wait(monitor):
        return
    notice_deleted_run(monitor)
    with suppress(UnavailableError):
        notice_what_is_served(monitor)
    try:
        deliver(monitor, _TO_MLFLOW)
    finally:
        with suppress(UnavailableError):
            _, rows = publish_overview(monitor)
            with monitor.commit() as connection:
                monitors.set_overview_at(connection, monitor.id, monitor.now())
            overdue = {(row.monitor, row.site) for row in rows if row.is_overdue(monitor.now())}
            refresh_others(monitor, lambda other: (other.name, other.site) in overdue)


def refresh(monitor: MonitorContext) -> Run:
    """Bring its pages up to date with no pass, as one that has stopped can't. Returns the overview's run."""
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
    # One that is in a pass will publish at the end of it. Taking the lock notes the file of one that has had no pass.
    with suppress(BusyError, UnavailableError):
        if not (epoch and is_up_to_date(monitor, epoch)):
            with monitor.locked(wait=False):
                if epoch:
                    with monitor.commit() as connection:
                        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())
                deliver(monitor, {"publish_epoch": publish_epoch, "publish_review": publish_review})
    return publish_overview(monitor)[0]


def refresh_others(monitor: MonitorContext, is_wanted: Callable[[MonitorRow], bool]) -> None:
    """Of the other monitors of its state and its MLflow, whichever file has them."""
    with monitor.read() as connection:
        others = [each for each in monitors.ever_known(connection) if each.id != monitor.id]
    for other in filter(is_wanted, others):
        # Its file may be on another machine, or gone.
        with suppress(CalmonitorError, OSError):
            is_own = other.name in monitor.project.names() or other.config is None
            project = monitor.project if is_own else Project.load(str(other.config))
            if (project.state_url, project.tracking_uri) == (monitor.project.state_url, monitor.project.tracking_uri):
                with MonitorContext(project, project.only(other.name), monitor.listener, monitor.now) as context:
                    refresh(context)


def _can_wait(monitor: MonitorContext) -> bool:
    """Importing MLflow takes seconds. With nothing to tell it, that is done once an hour, to show a sign of life.

    What is served is worth checking on every pass.
    """
    with monitor.read() as connection:
        last, epoch = monitors.get(connection, monitor.id).overview_at, epochs.current(connection, monitor.id)
    is_recent = last is not None and abs(monitor.now() - last) < _SIGN_OF_LIFE_SECONDS
    if (
        not is_recent
        or monitor.settings.publish_as
        or monitor.tracking.is_connected
        or is_pending(monitor, *_TO_MLFLOW)
    ):
        return False
    return not (epoch and epoch.run_id and monitor.tracking.is_known_to_lack(epoch.run_id))


def send_notifications(monitor: MonitorContext) -> None:
    deliver(monitor, {"notify": notify})


def is_pending(monitor: MonitorContext, *kinds: OutboxKind) -> bool:
    with monitor.read() as connection:
        return bool(outbox.pending(connection, monitor.id, *kinds))


def deliver(monitor: MonitorContext, handlers: Mapping[OutboxKind, Handler]) -> None:
    """Try each entry once. Those that fail stay for the next pass, and are reported together at the end."""
    failures = []
    for kind, handler in handlers.items():
        with monitor.read() as connection:
            entries = outbox.pending(connection, monitor.id, kind)
        for entry in entries:
            try:
                left = handler(monitor, entry)
            except BusyError:
                raise
            except Exception as error:
                failures.append(describe(error))
                with monitor.commit() as connection:
                    outbox.failed(connection, entry.id, failures[-1])
                continue
            if not left:
                with monitor.commit() as connection:
                    outbox.done(connection, entry.id)
    if failures:
        raise UnavailableError(" ".join(dict.fromkeys(failures)))
