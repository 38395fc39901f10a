"""What users ask for, from the command line, from Python or through a flow: a change, then all that it sets off."""

from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING

from calmonitor.config.project import Project
from calmonitor.errors import CalmonitorError, InputError
from calmonitor.monitoring import outbox_delivery
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.epochs import current_epoch
from calmonitor.monitoring.health.status import Status, status
from calmonitor.monitoring.pipeline import Pipeline
from calmonitor.monitoring.recalibration.fit import calibrate
from calmonitor.monitoring.retraining import promotion
from calmonitor.monitoring.retraining.run import retrain
from calmonitor.monitoring.reviews import decisions, lifecycle
from calmonitor.monitoring.reviews.review import Review, get_review
from calmonitor.monitoring.scoring_jobs import JobRunner, run_here
from calmonitor.orchestration import deployments, server
from calmonitor.orchestration.events import Dispatcher
from calmonitor.state import reviews
from calmonitor.state.database import Database
from calmonitor.state.documents import StoredRecalibration
from calmonitor.stats.diagnosis.decision import Decision

if TYPE_CHECKING:
    import pandas as pd


class Operations:
    """`kind` says how the stages of a pass are run: directly, or as Prefect tasks."""

    def __init__(self, monitor: MonitorContext, kind: type[Pipeline] = Pipeline) -> None:
        self.monitor = monitor
        self._dispatcher = Dispatcher()
        run_jobs: JobRunner = run_here
        if kind.in_prefect and monitor.settings.dask is not None:
            from calmonitor.orchestration.dask_scoring import run_on_dask

            run_jobs = partial(run_on_dask, monitor.settings.dask)
        self._pipeline = kind(
            monitor, run_jobs=run_jobs, dispatchers=self._dispatcher.handlers, find_review_form=self._review_form
        )

    def _review_form(self) -> str | None:
        return deployments.review_form(self.monitor.project) if server.address() else None

    def calibrate(self) -> StoredRecalibration:
        monitor = self.monitor
        with monitor.locked():
            stored = calibrate(monitor)
            if not monitor.settings.model:
                # With no model version to keep it with, it is kept with the epoch's run.
                current_epoch(monitor, on_change=lifecycle.supersede)
            outbox_delivery.publish(monitor)
        return stored

    def run(self, predictions: "pd.DataFrame | None" = None, labels: "pd.DataFrame | None" = None) -> Status:
        self._pipeline.run(predictions, labels)
        try:
            self._retrain_here()
        except CalmonitorError as error:
            # The pass itself went well, and the review records this.
            self.monitor.listener.warn(f"{self.monitor.name}: {error}")
        return status(self.monitor)

    def resolve(self, review_id: int, decision: Decision, by: str | None, reason: str | None) -> Review:
        with self.monitor.locked():
            decisions.resolve(self.monitor, review_id, decision, by, reason)
            self._pipeline.flush()
        self._retrain_here()
        return get_review(self.monitor, review_id)

    def retrain(self, review_id: int) -> Review:
        try:
            self._pipeline.stage("retrain", lambda: retrain(self.monitor, review_id, server.run_deployment))
        finally:
            self._pipeline.flush()
        return get_review(self.monitor, review_id)

    def promote(self, by: str | None, reason: str | None) -> Status:
        with self.monitor.locked():
            promotion.promote(self.monitor, by, reason)
            self._pipeline.flush()
        return status(self.monitor)

    def _retrain_here(self) -> None:
        """After the monitor's lock is released, so that monitoring goes on meanwhile."""
        review_id, self._dispatcher.to_retrain_here = self._dispatcher.to_retrain_here, None
        if review_id is not None:
            self.retrain(review_id)


def monitor_of_review(project: Project, review_id: int) -> str:
    with closing(Database(project.state_url)) as database, database.read() as connection:
        name = reviews.monitor_name(connection, review_id)
    if name is None:
        raise InputError(f"There is no review {review_id}. `calmonitor review list` shows those there are.")
    return name
