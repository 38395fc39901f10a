"""The queries behind `export`. Their column names are promised to users, whatever the schema calls them."""

from typing import Any

import sqlalchemy as sa

from calmonitor.state.schema import (
    decisions,
    epochs,
    label_changes,
    predictions,
    quarantine,
    recalibrations,
    retrainings,
    reviews,
    signals,
    sources,
    unmatched_labels,
)

_EPOCH = epochs.c.number.label("epoch")


def predictions_query(monitor_id: int) -> sa.Select[Any]:
    """The first three columns are for working out the scores."""
    p = predictions.c
    columns = (p.step, p.time, p.arrived_at, p.labelled_at, p.label, p.outcome, p.latest_outcome, p.extras)
    return (
        sa.select(
            p.score, p.class_scores, p.epoch_id, p.key.label("id"), sources.c.path.label("source"), _EPOCH, *columns
        )
        .join_from(predictions, epochs, epochs.c.id == p.epoch_id)
        .join(sources, sources.c.id == p.source_id)
        .where(p.monitor_id + 0 == monitor_id)
        .order_by(p.id)
    )


def queries(monitor_id: int) -> dict[str, sa.Select[Any]]:
    def rows(table: sa.Table, names: str, *first: Any) -> sa.Select[Any]:
        return sa.select(*first, *(table.c[name] for name in names.split())).select_from(table).order_by(table.c.id)

    review = reviews.c.id.label("review")
    own_epoch, own_review = epochs.c.monitor_id == monitor_id, reviews.c.monitor_id == monitor_id
    signal = (_EPOCH, signals.c.review_id.label("review"), signals.c.control_limit.label("limit"))
    label = (unmatched_labels.c.key.label("id"), sources.c.path.label("source"))
    return {
        "epochs": rows(
            epochs, "model_name model_version cause opened_at closed_at scored charted run_id design", _EPOCH
        )
        .add_columns(recalibrations.c.document.label("recalibration"))
        .join(recalibrations)
        .where(own_epoch),
        "signals": rows(signals, "chart step statistic at", *signal).join(epochs).where(own_epoch),
        "reviews": rows(reviews, "chart segment step opened_at closed_at findings", review, _EPOCH)
        .join(epochs)
        .where(own_review),
        "decisions": rows(decisions, "decision decided_by reason at", review).join(reviews).where(own_review),
        "retrainings": rows(retrainings, "state requested_at error challenger_version comparison", review)
        .join(reviews)
        .where(own_review),
        "quarantine": rows(quarantine, "item reason at").where(
            quarantine.c.monitor_id == monitor_id, quarantine.c.waiting_stamp.is_(None)
        ),
        "unmatched_labels": rows(unmatched_labels, "row_number label outcome ambiguous received_at", *label)
        .join(sources)
        .where(unmatched_labels.c.monitor_id == monitor_id),
        "label_changes": rows(label_changes, "old new already_charted at", label_changes.c.key.label("id")).where(
            label_changes.c.monitor_id == monitor_id
        ),
    }
