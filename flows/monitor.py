"""The scheduled flow: one pass of every monitor. Add your own steps before and after it."""

from typing import Any

from prefect import flow

import calmonitor


@flow(name="calmonitor-monitor")
def monitor(config: str = "calmonitor.yaml", name: str | None = None) -> list[dict[str, Any]]:
    """Each monitor is a subflow. One that fails doesn't stop the others, and fails this run at the end."""
    return calmonitor.monitor_flow.fn(config, name)
