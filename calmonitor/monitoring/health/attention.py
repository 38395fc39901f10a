"""What needs attention, as pages list it: the worst first, with repeats folded into one line."""

from collections.abc import Sequence
from itertools import groupby

from calmonitor.monitoring.health.warnings import MonitorWarning, WarningKind
from calmonitor.reports.data import Notice

# First what stops the checks or harms what is served, then what loses or misleads them. Other kinds come last.
_WORST_FIRST: tuple[WarningKind, ...] = (
    "failed_pass",
    "silence",
    "unusable_fit",
    "publish_model",
    "diagnose",
    "notify",
    "retrain",
    "early_warning",
    "sorted_rows",
    "quarantine",
    "unmatched_labels",
    "dated_ahead",
    "note",
)
# Each warning of these kinds is about another matter.
_NEVER_REPEATS: tuple[WarningKind, ...] = ("early_warning", "note", "chart_note", "outdated")


def notices(warnings: Sequence[MonitorWarning]) -> list[Notice]:
    def rank(warning: MonitorWarning) -> tuple[int, str]:
        return (_WORST_FIRST.index(warning.kind) if warning.kind in _WORST_FIRST else len(_WORST_FIRST)), warning.kind

    found = []
    for kind, group in groupby(sorted(warnings, key=rank), key=lambda warning: warning.kind):
        own = list(group)
        if kind in _NEVER_REPEATS or len(own) == 1:
            found += [Notice(each.text) for each in own]
        else:
            found.append(Notice(own[0].heading or own[0].text, [each.text for each in own[not own[0].heading :]]))
    return found
