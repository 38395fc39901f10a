"""The queries behind `export`. Their column names are promised to users, whatever the schema calls them."""

from typing import NamedTuple, TypeAlias

import sqlalchemy as sa

from calmonitor.state.schema import (
    Decisions,
    DocumentColumn,
    Epochs,
    LabelChanges,
    Predictions,
    Quarantine,
    Recalibrations,
    Retrainings,
    Reviews,
    Signals,
    Sources,
    UnmatchedLabels,
)
from calmonitor.state.sql import Column, Condition

Query: TypeAlias = sa.Select[*tuple[object, ...]]


class ExportedScores(NamedTuple):
    score: float | None
    class_scores: bytes | None
    epoch_id: int


class Within(NamedTuple):
    """A period, from its `start` to just before its `end`, and the ids of the reviews that belong to it."""

    start: float
    end: float
    reviews: list[int]

    def holds(self, time: Column) -> Condition:
        return sa.and_(time >= self.start, time < self.end)


def steps_within(connection: sa.Connection, epoch_id: int, within: Within) -> tuple[int, int]:
    """The first and the last step of the period's predictions."""
    p = Predictions
    own = p.epoch_id == epoch_id, p.step > 0, within.holds(p.timestamp)
    first, last = connection.execute(sa.select(sa.func.min(p.step), sa.func.max(p.step)).where(*own)).one()
    return first or 1, last or 0


def predictions_query(monitor_id: int, within: Within | None) -> Query:
    """It begins with the columns of `ExportedScores`, which are not exported as they are."""
    p = Predictions
    return (
        _select(
            score=p.score,
            class_scores=p.class_scores,
            epoch_id=p.epoch_id,
            id=p.key,
            source=Sources.path,
            epoch=Epochs.number,
            step=p.step,
            time=p.time,
            arrived_at=p.arrived_at,
            labelled_at=p.labelled_at,
            label=p.label,
            outcome=sa.case((p.outcome >= 0, p.outcome)),
            latest_outcome=sa.case((p.latest_outcome >= 0, p.latest_outcome)),
            extras=p.extras,
            novelty=p.novelty,
            pick_chance=p.pick_chance,
            pick_reason=p.pick_reason,
            requested_at=p.requested_at,
        )
        .join_from(Predictions, Epochs, Epochs.id == p.epoch_id)
        .join(Sources, Sources.id == p.source_id)
        .where(p.monitor_id + 0 == monitor_id, within.holds(p.timestamp) if within else sa.true())
        .order_by(p.id)
    )


def queries(monitor_id: int, within: Within | None) -> dict[str, Query]:
    """The epochs are all listed, whatever the period, since the other tables refer to them."""
    whole = _queries(monitor_id)
    if within is None:
        return whole
    conditions = dict.fromkeys(("reviews", "decisions", "retrainings"), Reviews.id.in_(within.reviews)) | {
        "signals": within.holds(Signals.at),
        "quarantine": within.holds(Quarantine.at),
        "unmatched_labels": within.holds(UnmatchedLabels.received_at),
        "label_changes": within.holds(LabelChanges.at),
    }
    return whole | {name: whole[name].where(condition) for name, condition in conditions.items()}


def _queries(monitor_id: int) -> dict[str, Query]:
    own_epoch, own_review = Epochs.monitor_id == monitor_id, Reviews.monitor_id == monitor_id
    e, s, r, d, t, u, c = Epochs, Signals, Reviews, Decisions, Retrainings, UnmatchedLabels, LabelChanges
    return {
        "epochs": _select(
            epoch=e.number,
            model_name=e.model_name,
            model_version=e.model_version,
            cause=e.cause,
            opened_at=e.opened_at,
            closed_at=e.closed_at,
            scored=e.scored,
            charted=e.charted,
            run_id=e.run_id,
            design=e.design,
            recalibration=Recalibrations.document,
        )
        .join_from(e, Recalibrations)
        .where(own_epoch)
        .order_by(e.id),
        "signals": _select(
            epoch=e.number,
            review=s.review_id,
            limit=s.control_limit,
            chart=s.chart,
            step=s.step,
            statistic=s.statistic,
            at=s.at,
        )
        .join_from(s, e)
        .where(own_epoch)
        .order_by(s.id),
        "reviews": _select(
            review=r.id,
            epoch=e.number,
            chart=r.chart,
            segment=r.segment,
            step=r.step,
            opened_at=r.opened_at,
            closed_at=r.closed_at,
            findings=r.findings,
        )
        .join_from(r, e)
        .where(own_review)
        .order_by(r.id),
        "decisions": _select(review=r.id, decision=d.decision, decided_by=d.decided_by, reason=d.reason, at=d.at)
        .join_from(d, r)
        .where(own_review)
        .order_by(d.id),
        "retrainings": _select(
            review=r.id,
            state=t.state,
            requested_at=t.requested_at,
            error=t.error,
            challenger_version=t.challenger_version,
            comparison=t.comparison,
        )
        .join_from(t, r)
        .where(own_review)
        .order_by(t.id),
        "quarantine": _select(item=Quarantine.item, reason=Quarantine.reason, at=Quarantine.at)
        .where(Quarantine.monitor_id == monitor_id, Quarantine.waiting_signature.is_(None))
        .order_by(Quarantine.id),
        "unmatched_labels": _select(
            id=u.key,
            source=Sources.path,
            row_number=u.row_number,
            label=u.label,
            outcome=sa.case((u.outcome >= 0, u.outcome)),
            ambiguous=u.ambiguous,
            received_at=u.received_at,
        )
        .join_from(u, Sources)
        .where(u.monitor_id == monitor_id)
        .order_by(u.id),
        "label_changes": _select(id=c.key, old=c.old, new=c.new, already_charted=c.already_charted, at=c.at)
        .where(c.monitor_id == monitor_id, c.old != c.new)
        .order_by(c.id),
    }


def _select(**columns: Column | sa.ColumnElement[int]) -> Query:
    """Documents come as the JSON that was stored."""
    return sa.select(
        *(
            (sa.type_coerce(column, sa.JSON) if isinstance(column.type, DocumentColumn) else column).label(name)
            for name, column in columns.items()
        )
    )
