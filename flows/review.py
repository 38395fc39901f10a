"""Deciding a review from Prefect's UI or API."""

from typing import Any, Literal

from prefect import flow

import calmonitor


@flow(name="calmonitor-review", flow_run_name="review-{review}-{decision}")
def review(
    review: int,
    decision: Literal["dismiss", "recalibrate", "retrain"],
    by: str | None = None,
    reason: str | None = None,
    config: str = "calmonitor.yaml",
) -> dict[str, Any]:
    """Decide a review. Give your name as `by`, or the worker's login name is recorded."""
    return calmonitor.review_flow.fn(review, decision, by, reason, config)
