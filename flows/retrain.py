"""Retraining. calmonitor finds it as calmonitor-retrain, so keep that name and the `review` parameter."""

from typing import Any

from prefect import flow

import calmonitor


@flow(name="calmonitor-retrain", flow_run_name="retrain-{review}")
def retrain(review: int, config: str = "calmonitor.yaml") -> dict[str, Any]:
    """Train a challenger, calibrate it, and compare it with the champion."""
    return calmonitor.retrain_flow.fn(review, config)
