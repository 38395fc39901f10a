"""The monitor-level calls of the public interface."""

import os
from datetime import UTC, datetime

import pandas as pd

from calmonitor.config.project import DEFAULT_FILE, Project
from calmonitor.errors import InputError
from calmonitor.inputs.tables.formats.frames import Frame, as_pandas
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import Status, status
from calmonitor.monitoring.labelling.to_label import open_requests
from calmonitor.monitoring.recalibration.fit import announce
from calmonitor.monitoring.recalibration.serving import served_recalibration
from calmonitor.monitoring.retraining.comparison import Comparison, compare
from calmonitor.monitoring.reviews.next_steps import request_what_advice_lacks
from calmonitor.monitoring.reviews.review import Review, list_reviews
from calmonitor.orchestration.operations import Operations
from calmonitor.stats.diagnosis.decision import Decision
from calmonitor.stats.recalibration.families import Recalibration


class Monitor:
    """A monitor in a calmonitor.yaml. Each method does what the command of its name does, without a Prefect flow.

    The examples are of a file with one monitor, `churn: {reference: reference.csv}`.

    Args:
        name: May be left out where the file has one monitor.
        config: The file, or its folder.

    Examples:
        >>> Monitor("churn", "calmonitor.yaml").name
        'churn'
    """

    def __init__(self, name: str | None = None, config: str | os.PathLike[str] = DEFAULT_FILE) -> None:
        project = Project.load(config)
        self._config, self.name = project.path, project.only(name)

    def calibrate(self) -> Recalibration:
        """Fit the recalibration on `reference`, and store it.

        Examples:
            >>> fit = Monitor("churn").calibrate()
            >>> fit.rows, round(fit.gamma, 2)
            (1000, 0.63)
        """
        with self._open() as monitor:
            stored = Operations(monitor).calibrate()
            announce(monitor, stored)
        assert stored.served
        return stored.served

    def run(self, predictions: Frame | None = None, labels: Frame | None = None) -> Status:
        """One pass over what is new. Frames (pandas, polars, Arrow) are taken as `inbox` and `labels` take tables.

        Examples:
            >>> import pandas as pd
            >>> monitor = Monitor("churn")
            >>> monitor.run(pd.DataFrame({"id": ["a", "b"], "prob": [0.1, 0.9]})).awaiting_labels
            2
            >>> monitor.run(labels=pd.DataFrame({"id": ["b"], "label": [1]})).charted
            1
        """
        with self._open() as monitor:
            if predictions is not None and monitor.settings.model:
                raise InputError(f"{self.name} scores images itself. Give predictions to a monitor with no `model`.")
            return Operations(monitor).run(
                *(None if each is None else as_pandas(each) for each in (predictions, labels))
            )

    def status(self) -> Status:
        """How the monitor stands, from its stored state alone.

        Examples:
            >>> Monitor("churn").status().state
            'not_started'
        """
        with self._open() as monitor:
            return status(monitor)

    def to_label(self) -> pd.DataFrame:
        """The open requests of a monitor with a labelling budget: each one's `id`, `path` and `reason`.

        Rows that a review wants labelled again are listed too, and any labels that its advice lacks are requested now.
        Add a column `label`, and give the frame to `run` as `labels`.

        Examples:
            >>> import pandas as pd
            >>> from pathlib import Path
            >>> _ = Path("budget.yaml").write_text("monitors: {sampled: {labelling: {share: 0.02}}}")
            >>> monitor = Monitor("sampled", "budget.yaml")
            >>> monitor.run(pd.DataFrame({"id": range(500), "prob": 0.3})).open_requests
            10
            >>> monitor.run(labels=monitor.to_label().assign(label=0)).charted
            10
        """
        with self._open() as monitor:
            request_what_advice_lacks(monitor)
            return open_requests(monitor)

    def reviews(self) -> list[Review]:
        """All of this monitor's, oldest first.

        Examples:
            >>> import pandas as pd
            >>> monitor = Monitor("churn")
            >>> monitor.run(pd.DataFrame({"prob": [0.9] * 20, "label": [0] * 20})).state
            'signal'
            >>> [(review.id, review.open) for review in monitor.reviews()]
            [(1, True)]
        """
        with self._open() as monitor:
            return list_reviews(monitor)

    def resolve(self, review: int, decision: Decision, by: str | None = None, reason: str | None = None) -> Review:
        """Decide a review: "dismiss", "recalibrate" or "retrain". `by` defaults to the login name.

        Examples:
            >>> import pandas as pd
            >>> monitor = Monitor("churn")
            >>> status = monitor.run(pd.DataFrame({"prob": [0.9] * 20, "label": [0] * 20}))
            >>> monitor.resolve(status.open_review, "dismiss", reason="The labels were late.").open
            False
        """
        with self._open() as monitor:
            return Operations(monitor).resolve(review, decision, by, reason)

    def promote(self, by: str | None = None, reason: str | None = None) -> Status:
        """Make the challenger the champion, and start a new epoch. With no `model`, only the epoch starts.

        Examples:
            >>> monitor = Monitor("churn")
            >>> monitor.run().epoch, monitor.promote(reason="Version 2 is deployed.").epoch
            (1, 2)
        """
        with self._open() as monitor:
            return Operations(monitor).promote(by, reason)

    def compare(self, version: int | str) -> Comparison:
        """Compare a version of `model`, by number or alias, with the champion on the latest labelled images.

        Examples:
            >>> Monitor("churn").compare(2)
            Traceback (most recent call last):
            calmonitor.errors.InputError: churn has no `model`, so it has no versions to compare and no images to score.
        """
        with self._open() as monitor:
            return compare(monitor, str(version))

    def _open(self) -> MonitorContext:
        # Read each time, so that a long-lived object agrees with the scheduled passes about the settings.
        return MonitorContext(Project.load(self._config), self.name)


def load_recalibration(
    name: str | None = None,
    config: str | os.PathLike[str] = DEFAULT_FILE,
    model_version: int | str | None = None,
    *,
    at: datetime | str | None = None,
) -> Recalibration:
    """The stored recalibration, for serving code: pass the model's probabilities through its `apply`.

    For a monitor with a model it comes from MLflow alone. Give the `model_version` that you loaded, since the alias
    may have moved since. With `adapt`, it changes on every pass. `at` gives the one that was in force at a past time,
    such as "2026-03-03 14:00" (UTC, unless it names a zone), from the monitor's state.

    Examples:
        >>> fit = Monitor("churn").calibrate()
        >>> load_recalibration("churn").apply([0.1, 0.9]).round(2).tolist()
        [0.2, 0.8]
    """
    project = Project.load(config)
    version = None if model_version is None else str(model_version)
    return served_recalibration(project, project.only(name), version, None if at is None else _timestamp(at))


def _timestamp(at: datetime | str) -> float:
    try:
        time = at if isinstance(at, datetime) else datetime.fromisoformat(at)
    except (TypeError, ValueError):
        raise InputError(f"at is {at!r}. Give a datetime, or text such as '2026-03-03 14:00'.") from None
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
