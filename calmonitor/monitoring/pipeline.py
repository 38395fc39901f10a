"""One pass of a monitor over what is new."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar

import pandas as pd

from calmonitor.config.sql import SqlSettings
from calmonitor.errors import InputError, UnavailableError, describe
from calmonitor.monitoring import daily_figures, outbox_delivery
from calmonitor.monitoring.adaptation.held_signals import absorb, hold_or_open, settle_held_signal
from calmonitor.monitoring.adaptation.learning import adapt
from calmonitor.monitoring.charting.update import chart
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.epochs import current_epoch
from calmonitor.monitoring.health.early_warnings import observe
from calmonitor.monitoring.health.silence import announce_trouble
from calmonitor.monitoring.input_watch.update import watch_inputs
from calmonitor.monitoring.intake.discovery import NewInput, discover
from calmonitor.monitoring.intake.labels.matching import join_waiting_labels
from calmonitor.monitoring.intake.sources.files import take_files
from calmonitor.monitoring.intake.sources.frames import take_frame
from calmonitor.monitoring.intake.sources.images import take_batches
from calmonitor.monitoring.intake.sources.sql import take_sql_rows
from calmonitor.monitoring.labelling.answers import settle_requests
from calmonitor.monitoring.labelling.draws import pick_for_labelling
from calmonitor.monitoring.outbox_delivery import Handler
from calmonitor.monitoring.retention import prune
from calmonitor.monitoring.reviews import lifecycle
from calmonitor.monitoring.reviews.decisions import retrain_if_configured
from calmonitor.monitoring.scoring_jobs import JobRunner, run_here
from calmonitor.monitoring.top_answers import take_up_answers
from calmonitor.state import epochs, monitors, outbox, reviews
from calmonitor.state.lease import BusyError
from calmonitor.state.rows import OutboxKind
from calmonitor.state.sql import storable

Result = TypeVar("Result")


class Pipeline:
    """The stages in their order. Orchestration overrides `stage` to make each one a Prefect task."""

    in_prefect = False

    def __init__(
        self,
        monitor: MonitorContext,
        *,
        run_jobs: JobRunner = run_here,
        dispatchers: Mapping[OutboxKind, Handler] | None = None,
        find_review_form: Callable[[], str | None] | None = None,
    ) -> None:
        self.monitor = monitor
        self._run_jobs = run_jobs
        self._dispatchers = dispatchers or {}
        self._find_review_form = find_review_form

    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        return work()

    def run(self, predictions: pd.DataFrame | None = None, labels: pd.DataFrame | None = None) -> None:
        monitor = self.monitor
        with monitor.locked():
            try:
                daily_figures.catch_up(monitor)
                take_up_answers(monitor, predictions)
                epoch, new_input = self._resolve_and_discover(ask_registry=False)
                if new_input.batches and monitor.settings.model_reference.version:
                    # The model may have been registered anew under that number.
                    epoch, new_input = self._resolve_and_discover(ask_registry=True)
                self.stage("score", lambda: self._take_in(epoch, new_input, predictions, labels))
                self.stage("recalibrate-and-chart", self._chart)
            except Exception as error:
                # A broken model or inbox must not hold back pending deliveries, nor hide the silence it causes.
                with suppress(UnavailableError):
                    self._end(error=storable(describe(error)))
                raise
            self._end_unless_mlflow_is_stuck()

    def flush(self) -> None:
        """Deliver what the outbox holds. What fails stays there, and `status` shows it."""
        monitor = self.monitor
        with monitor.locked():
            if outbox_delivery.is_pending(monitor, "diagnose"):
                self._attempt("recalibration-review", lambda: outbox_delivery.diagnose_reviews(monitor))
            lifecycle.fail_abandoned_retraining(monitor)
            retrain_if_configured(monitor)
            with suppress(UnavailableError):
                self._note_review_form()
            self._attempt("publish", lambda: outbox_delivery.publish(monitor))
            if outbox_delivery.is_pending(monitor, "notify"):
                self._attempt("notify", lambda: outbox_delivery.send_notifications(monitor))
            if self._dispatchers and outbox_delivery.is_pending(monitor, *self._dispatchers):
                self._attempt("dispatch", lambda: outbox_delivery.deliver(monitor, self._dispatchers))

    def _note_review_form(self) -> None:
        """While a review is open. A process that knows no Prefect server leaves the address that another has found."""
        monitor = self.monitor
        with monitor.read() as connection:
            review, known = (
                reviews.open_review(connection, monitor.id),
                monitors.get(connection, monitor.id).review_form,
            )
        # Outside a flow, importing Prefect takes a second.
        if not (
            review
            and self._find_review_form
            and (self.in_prefect or outbox_delivery.is_pending(monitor, "publish_review"))
        ):
            return
        if (address := self._find_review_form()) and address != known:
            with monitor.commit() as connection:
                monitors.set_review_form(connection, monitor.id, address)
                lifecycle.publish(monitor, connection, review)

    def _resolve_and_discover(self, *, ask_registry: bool) -> tuple[int, NewInput]:
        """The current epoch's id and the input to read. Unless `ask_registry`, a numbered version is not looked up."""
        monitor, on_change = self.monitor, lifecycle.supersede
        epoch = self.stage("resolve-model", lambda: current_epoch(monitor, on_change, ask_registry=ask_registry))
        return epoch.id, self.stage("discover", lambda: discover(monitor))

    def _take_in(
        self, epoch_id: int, new_input: NewInput, predictions: pd.DataFrame | None, labels: pd.DataFrame | None
    ) -> None:
        monitor = self.monitor
        with monitor.read() as connection:
            epoch = epochs.get(connection, epoch_id)
        if new_input.inbox and new_input.batches:
            take_batches(monitor, epoch, new_input.inbox, new_input.batches, self._run_jobs)
        if isinstance(monitor.settings.inbox, SqlSettings):
            take_sql_rows(monitor, epoch, "table", monitor.settings.inbox)
        take_files(monitor, epoch, "table", new_input.tables)
        if predictions is not None:
            take_frame(monitor, epoch, "table", predictions)
        # Labels that were waiting go first, so that a newer label for the same prediction wins.
        join_waiting_labels(monitor)
        if isinstance(monitor.settings.labels, SqlSettings):
            take_sql_rows(monitor, epoch, "labels", monitor.settings.labels)
        take_files(monitor, epoch, "labels", new_input.label_tables)
        if labels is not None:
            take_frame(monitor, epoch, "labels", labels)

    def _chart(self) -> None:
        pick_for_labelling(self.monitor)
        settle_requests(self.monitor)
        chart(self.monitor, on_charted=hold_or_open)
        observe(self.monitor)
        settings = self.monitor.settings
        if (settings.adapt or settings.labelling.on_change) and outbox_delivery.is_pending(self.monitor, "diagnose"):
            # What an open review now calls for decides whether these rows are learned from, and more are requested.
            with suppress(UnavailableError):
                outbox_delivery.diagnose_reviews(self.monitor)
        outcome = settle_held_signal(self.monitor)
        adapt(self.monitor)
        if outcome == "absorb":
            absorb(self.monitor)
        watch_inputs(self.monitor)
        prune(self.monitor)

    def _end_unless_mlflow_is_stuck(self) -> None:
        """End the pass, and fail it if MLflow has a fault that won't pass by itself, such as a store to upgrade."""
        monitor = self.monitor
        with monitor.read() as connection:
            was_failing = monitors.get(connection, monitor.id).last_error is not None
        if was_failing and not monitor.tracking.is_server:
            # Found before the pass is recorded, so that a spell of failure is told of once.
            with suppress(UnavailableError), monitor.tracking.connect():
                pass
        if not monitor.tracking.lasting_fault:
            self._end(error=None)
        if fault := monitor.tracking.lasting_fault:
            self._end(error=fault)
            raise InputError(fault)

    def _end(self, error: str | None) -> None:
        monitor = self.monitor
        with monitor.commit() as connection:
            epoch = epochs.current(connection, monitor.id)
            record, now = monitors.get(connection, monitor.id), monitor.now()
            if epoch and error != record.last_error:
                outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)
            monitors.record_pass(connection, record, now, error)
        announce_trouble(monitor)
        self.flush()

    def _attempt(self, name: str, work: Callable[[], None]) -> None:
        try:
            self.stage(name, work)
        except BusyError:
            raise
        except UnavailableError as error:
            self.monitor.listener.warn(f"{self.monitor.name}: {name} will be tried again on the next pass. {error}")
