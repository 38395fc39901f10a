"""The outbox's work that goes to Prefect."""

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.outbox_delivery import Handler
from calmonitor.monitoring.reviews.review import get_review
from calmonitor.orchestration import deployments, server
from calmonitor.state.rows import OutboxEntry, OutboxKind

REVIEW_OPENED = "calmonitor.review.opened"


class Dispatcher:
    def __init__(self) -> None:
        # The review whose retraining has no deployment to go to, and must run in this process.
        self.to_retrain_here: int | None = None
        self.handlers: dict[OutboxKind, Handler] = {"event": self._emit, "retrain": self._start_retraining}

    def _emit(self, monitor: MonitorContext, entry: OutboxEntry) -> None:
        if server.address() is None:
            return
        review = get_review(monitor, int(entry.subject))
        resource = {"prefect.resource.id": f"calmonitor.monitor.{monitor.name}", "prefect.resource.name": monitor.name}
        payload = {
            "review": review.id,
            "monitor": review.monitor,
            "epoch": review.epoch,
            "chart": review.chart,
            "step": review.step,
            "verdict": review.verdict,
            "recommendation": review.recommendation,
        }
        server.send_event(REVIEW_OPENED, f"{monitor.name}/{review.id}/{entry.created_at}", resource, payload)

    def _start_retraining(self, monitor: MonitorContext, entry: OutboxEntry) -> bool:
        review_id = entry.payload.review
        assert review_id is not None
        key = f"calmonitor-retrain-{entry.subject}"
        name = _retraining_deployment(monitor) if server.address() else None
        if name and (run_id := server.start_deployment(name, {"review": review_id}, key)):
            monitor.listener.say(f"{monitor.name}: retraining was handed to Prefect, as flow run {run_id}.")
            return False
        self.to_retrain_here = review_id
        return True


def _retraining_deployment(monitor: MonitorContext) -> str | None:
    with server.connect() as client:
        found = deployments.find_own(client, monitor.project, "retrain")
    return f"calmonitor-retrain/{found.name}" if found else None
