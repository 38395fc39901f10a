"""The Prefect flows. A signal is a result, not a failure; a monitor that can't run is a failure."""

import re
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from calmonitor.config.project import DEFAULT_FILE, Project
from calmonitor.errors import CalmonitorError, UnavailableError, describe
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import Status, standing
from calmonitor.monitoring.listener import Listener
from calmonitor.monitoring.pipeline import Pipeline
from calmonitor.monitoring.publishing.mlflow_runs import links_of, status_summary
from calmonitor.orchestration.operations import Operations, monitor_of_review
from calmonitor.state.lease import BusyError
from calmonitor.stats.diagnosis.decision import Decision

# Stages that a store's hiccup can break, and that go on from their last commit. The outbox retries the others.
_RETRIED = ("discover", "score", "recalibrate-and-chart")
_RETRY_DELAYS: list[float] = [1, 5]

Result = TypeVar("Result")


class Audience:
    """Someone in this process who wants more than Prefect's logs, as the command line does."""

    def __init__(self, listener: Listener) -> None:
        self.listener = listener
        self.results: dict[str, Status | Exception] = {}


audience: ContextVar[Audience | None] = ContextVar("audience", default=None)
# Dask workers are sent a pickle of the running task and flow. A closure over open stores can't be part of that.
_stage_work: ContextVar[Callable[[], Any]] = ContextVar("stage_work")


class _FlowListener(Listener):
    def __init__(self) -> None:
        self._log = get_run_logger()
        watching = audience.get()
        self._also = watching.listener if watching else None
        if self._also:
            self.progress = self._also.progress  # type: ignore[method-assign]

    def say(self, text: str) -> None:
        self._log.info(text)
        if self._also:
            self._also.say(text)

    def warn(self, text: str) -> None:
        self._log.warning(text)
        if self._also:
            self._also.warn(text)


class _PipelineOfTasks(Pipeline):
    in_prefect = True

    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        # A cache would skip a stage because it looks like the last pass's.
        stage = task(name=name, cache_policy=NO_CACHE, persist_result=False)(_run_stage)
        if name in _RETRIED:
            stage = stage.with_options(
                retries=len(_RETRY_DELAYS), retry_delay_seconds=_RETRY_DELAYS, retry_condition_fn=_may_pass
            )
        token = _stage_work.set(work)
        try:
            return stage()
        finally:
            _stage_work.reset(token)


def _run_stage() -> Any:
    return _stage_work.get()()


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    error = state.data
    return isinstance(error, UnavailableError) and not isinstance(error, BusyError)


def _one_pass(config: str, name: str) -> dict[str, Any]:
    watching = audience.get()
    results = watching.results if watching else {}
    try:
        with MonitorContext(Project.load(config), name, _FlowListener()) as monitor:
            results[name] = current = Operations(monitor, _PipelineOfTasks).run()
            get_run_logger().info(current.verdict)
            summary = status_summary(monitor, standing(monitor), links_of(monitor, current, relative=False))
    except CalmonitorError as error:
        results[name] = error
        raise
    # The pass is done and stored. Losing its summary is no reason to call it failed.
    with suppress(Exception):
        create_markdown_artifact(summary, key=re.sub(r"[^a-z0-9]+", "-", f"calmonitor-{name}".lower()))
    return current.to_dict()


# Not a decorator: under its own name the function pickles by reference, without this module's globals.
_pass_flow = flow(name="calmonitor-pass", flow_run_name="{name}", persist_result=False)(_one_pass)


@flow(name="calmonitor-monitor", persist_result=False)
def monitor_flow(config: str = DEFAULT_FILE, name: str | None = None) -> list[dict[str, Any]]:
    """One pass of the named monitor, or of each. One that fails doesn't stop the rest, but fails this run.

    Examples:
        >>> [(status["name"], status["state"]) for status in monitor_flow("calmonitor.yaml")]
        [('churn', 'signal')]
    """
    project = Project.load(config)
    statuses, failures = [], []
    for each in project.names(name):
        try:
            statuses.append(_pass_flow(str(project.path), each))
        except Exception as error:
            failures.append(f"{each}: {describe(error)}")
    if failures:
        raise CalmonitorError("\n".join(failures))
    return statuses


@flow(name="calmonitor-review", persist_result=False)
def review_flow(
    review: int,
    decision: Decision,
    by: str | None = None,
    reason: str | None = None,
    config: str = DEFAULT_FILE,
) -> dict[str, Any]:
    """Decide a review. `by` defaults to the worker's login name.

    Examples:
        >>> review_flow(1, "dismiss", by="on-call")["open"]
        False
    """
    with _context_of(config, review) as monitor:
        return Operations(monitor, _PipelineOfTasks).resolve(review, decision, by, reason).to_dict()


@flow(name="calmonitor-retrain", persist_result=False)
def retrain_flow(review: int, config: str = DEFAULT_FILE) -> dict[str, Any]:
    """Carry out the retraining that was decided on a review. Where none is waiting, nothing changes.

    Examples:
        >>> retrain_flow(1)["retraining"] is None
        True
    """
    with _context_of(config, review) as monitor:
        return Operations(monitor, _PipelineOfTasks).retrain(review).to_dict()


def _context_of(config: str, review: int) -> MonitorContext:
    project = Project.load(config)
    return MonitorContext(project, monitor_of_review(project, review), _FlowListener())
