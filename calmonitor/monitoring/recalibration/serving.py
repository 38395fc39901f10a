"""The recalibration for serving code: the one in force now, or at a past time."""

from calmonitor.config.project import Project
from calmonitor.errors import CalmonitorError, InputError
from calmonitor.monitoring.context import MonitorContext, tracking_of
from calmonitor.monitoring.recalibration.pointer import in_registry
from calmonitor.monitoring.recalibration.stored import bases_for, bases_of
from calmonitor.monitoring.sites import has_other_sites, site_of
from calmonitor.reports.wording import format_time
from calmonitor.state import epochs, recalibrations
from calmonitor.state.documents import StoredRecalibration
from calmonitor.stats.recalibration.families import Recalibration, fit_that_changes_nothing
from calmonitor.tracking import registry


def served_recalibration(project: Project, name: str, version: str | None, at: float | None = None) -> Recalibration:
    if version and not project.settings.monitors[name].model:
        raise InputError(f"{name} has no `model`, so it has no model versions. Leave model_version out.")
    if at is not None:
        stored: StoredRecalibration | None = _in_force_at(project, name, version, at)
    elif project.settings.monitors[name].model:
        stored = _with_model_version(project, name, version)
    else:
        stored = _latest_in_state(project, name)
    if stored and stored.served is None and project.settings.monitors[name].adapt:
        return fit_that_changes_nothing(stored.class_count)
    if stored is None or stored.served is None:
        raise InputError(
            f"{name} has no stored recalibration for this model and these settings. Run `calmonitor calibrate`."
        )
    return stored.served


def _with_model_version(project: Project, name: str, version: str | None) -> StoredRecalibration | None:
    settings, tracking = project.settings.monitors[name], tracking_of(project)
    reference = settings.model_reference
    model, tags = registry.resolve(tracking, reference._replace(alias=None, version=version) if version else reference)
    bases, stored = bases_of(settings, model), None
    if has_other_sites(name, tags) and (site := _site_at_hand(project, name)):
        stored = in_registry(tracking, name, tags, bases, site)
    return stored or in_registry(tracking, name, tags, bases)


def _site_at_hand(project: Project, name: str) -> str | None:
    """Serving code often has the configuration and no way to the state."""
    if not project.settings.state and not (project.folder / ".calmonitor" / "state.db").exists():
        return None
    try:
        with MonitorContext(project, name) as monitor:
            return site_of(monitor)
    except CalmonitorError:
        return None


def _latest_in_state(project: Project, name: str) -> StoredRecalibration | None:
    with MonitorContext(project, name) as monitor:
        bases = bases_for(monitor, None)
        with monitor.read() as connection:
            record, epoch = recalibrations.latest(connection, monitor.id, bases), epochs.current(connection, monitor.id)
            served = recalibrations.as_served(connection, epoch) if epoch else None
    if record and served and served.digest == record.document.digest:
        return record.document.with_adjustment(served.adjustment)
    return record.document if record else None


def _in_force_at(project: Project, name: str, version: str | None, at: float) -> StoredRecalibration:
    with MonitorContext(project, name) as monitor, monitor.read() as connection:
        own = [each for each in epochs.of_monitor(connection, monitor.id) if version in (None, each.model_version)]
        if begun := [each for each in own if each.opened_at <= at]:
            return recalibrations.as_served(connection, begun[-1], at)
    first = f"Its first began at {format_time(own[0].opened_at)}" if own else "Give the state that ran it"
    of_version = f" for version {version}" if version else ""
    raise InputError(f"{name} had no epoch{of_version} by {format_time(at)}, so no fit was in force. {first}.")
