"""The rows that a review has asked to have labelled again, and what their second labels say."""

from dataclasses import replace

import sqlalchemy as sa

from calmonitor.monitoring.reviews.signal_stream import SignalStream
from calmonitor.reports.wrong_labels import labels_at_fault
from calmonitor.state import labels
from calmonitor.stats.diagnosis.diagnosis import Facts


def with_second_labels(connection: sa.Connection, stream: SignalStream, facts: Facts) -> Facts:
    """The facts, with the review's first list of rows to label again in place of any new one, and its answers."""
    review = stream.review
    earlier = review.findings.diagnosis.wrong_labels if review.findings else None
    corrected, faults = {row.key for row in stream.since if row.latest_outcome != row.outcome}, facts.data_faults
    if earlier and corrected.issubset(earlier.listed):
        # These are answers, and no sign of labels that take time to settle.
        faults = {kind: text for kind, text in faults.items() if kind != "corrections"}
    fresh = facts.wrong_labels if replace(facts, data_faults=faults).doubts_labels else None
    if (doubt := earlier or fresh) is None:
        return replace(facts, wrong_labels=None)
    changed = {row.key for row in stream.rows if row.latest_outcome != row.outcome}.intersection(doubt.listed)
    answered = changed | labels.given_again(connection, review.monitor_id, doubt.listed, review.opened_at)
    doubt = replace(
        doubt,
        rate=(fresh or doubt).rate,
        is_plausible=fresh is not None,
        changed=len(changed),
        confirmed=len(answered - changed),
        unanswered=tuple(key for key in doubt.listed if key not in answered),
    )
    if doubt.are_at_fault:
        return replace(facts, wrong_labels=doubt, data_faults={"wrong_labels": labels_at_fault(doubt)} | faults)
    return replace(facts, wrong_labels=doubt, data_faults=faults if doubt.is_open else facts.data_faults)
