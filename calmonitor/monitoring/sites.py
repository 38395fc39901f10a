"""Sites, such as staging and production, that have their own state but share an MLflow and a monitor's name.

The first to monitor a registered model owns the plain tags on its versions, which serving code reads. The others write
tags of their own beside those.
"""

from calmonitor.monitoring.context import MonitorContext
from calmonitor.state import epochs, monitors, notes
from calmonitor.state.rows import NoteRow
from calmonitor.tracking import registry

_SITE = "site"


def tag_prefix(monitor_name: str, site: str | None = None) -> str:
    return f"calmonitor.{monitor_name}" + (f".{_SITE}-{site}" if site else "")


def has_other_sites(monitor_name: str, tags: dict[str, str]) -> bool:
    start = registry.plain_key(f"{tag_prefix(monitor_name)}.{_SITE}-")
    return any(registry.plain_key(key).startswith(start) for key in tags)


def site_of(monitor: MonitorContext) -> str | None:
    with monitor.read() as connection:
        return monitors.get(connection, monitor.id).site


def owner_of(monitor: MonitorContext, model_name: str) -> str | None:
    return registry.read_tag(registry.model_tags(monitor.tracking, model_name), _owner_tag(monitor))


def prefix_to_write(monitor: MonitorContext, model_name: str) -> str:
    """Claims the model if nobody has. A site that only calibrates claims nothing."""
    site, owner = site_of(monitor), owner_of(monitor, model_name)
    assert site
    with monitor.read() as connection:
        monitors_it = epochs.current(connection, monitor.id) is not None
    if owner is None and monitors_it:
        registry.set_model_tag(monitor.tracking, model_name, _owner_tag(monitor), site)
    with monitor.commit() as connection:
        if owner in (None, site):
            notes.clear(connection, monitor.id, "other_site")
            return tag_prefix(monitor.name)
        text = (
            f"Another site monitors {model_name} as {monitor.name} in this MLflow, so serving code without this site's "
            f"state gets that one's recalibration. If this is production, set the tag {_owner_tag(monitor)} on the "
            f"registered model to {site}. Otherwise, give this monitor another name."
        )
        notes.put(connection, monitor.id, NoteRow("other_site", text), monitor.now())
    if not monitors_it:
        monitor.listener.warn(f"{monitor.name}: {text}")
    return tag_prefix(monitor.name, site)


def _owner_tag(monitor: MonitorContext) -> str:
    return f"{tag_prefix(monitor.name)}.{_SITE}"
