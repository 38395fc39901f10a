"""Statuses in Prometheus's text format."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import get_args

from calmonitor.monitoring.health.status import State, Status, shown_state
from calmonitor.state.documents import InputState
from calmonitor.stats.thinning import limit_ratio

_GAUGES = {
    "state": "1 for the state that the monitor is in, and 0 for the others.",
    "inputs": "1 for the state that the inputs are in, and 0 for the others.",
    "signal": "1 while a review is open.",
    "info": "The verdict, and the open review's number.",
    "last_run_timestamp_seconds": "When the last pass ended, whether or not it failed. 0 if there has been none.",
    "limit_ratio": "The highest ratio of a chart's statistic to its limit.",
    "scored": "Predictions taken in.",
    "charted": "Predictions charted.",
    "awaiting_labels": "Predictions that have no label yet.",
    "open_requests": "Requests for labels that are open.",
    "quarantined": "Files and rows set aside.",
    "warnings": "How many warnings status gives.",
}
_PLAIN_VERDICTS = {"in_control": "No signal.", "inputs_changed": "No signal, but the inputs have changed."}
_LARGEST_RATIO = 1e6


def exposition(statuses: Sequence[Status]) -> str:
    lines = {
        name: [f"# HELP calmonitor_{name} {text}", f"# TYPE calmonitor_{name} gauge"] for name, text in _GAUGES.items()
    }
    for status in statuses:
        for name, labels, value in _samples(status):
            pairs = ",".join(f'{key}="{_quoted(text)}"' for key, text in {"monitor": status.name, **labels}.items())
            lines[name].append(f"calmonitor_{name}{{{pairs}}} {value}")
    return "".join(f"{line}\n" for group in lines.values() for line in group)


def _samples(status: Status) -> Iterator[tuple[str, Mapping[str, str], float]]:
    yield from (("state", {"state": state}, int(state == status.state)) for state in get_args(State))
    yield from (("inputs", {"state": state}, int(state == status.inputs["state"])) for state in get_args(InputState))
    yield "signal", {}, int(status.open_review is not None)
    # A count in a label would start a new time series at every pass.
    verdict = _PLAIN_VERDICTS.get(shown_state(status), status.verdict)
    yield "info", {"verdict": verdict, "review": str(status.open_review or "")}, 1
    last_run = round(datetime.fromisoformat(status.last_pass).timestamp()) if status.last_pass else 0
    yield "last_run_timestamp_seconds", {}, last_run
    ratios = (float(limit_ratio(chart["statistic"], chart["limit"])) for chart in status.charts.values())
    yield "limit_ratio", {}, round(min(max(ratios, default=0), _LARGEST_RATIO), 4)
    for name in ("scored", "charted", "awaiting_labels", "open_requests", "quarantined"):
        yield name, {}, getattr(status, name)
    yield "warnings", {}, len(status.warnings)


def _quoted(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
