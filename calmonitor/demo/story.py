"""The demo. It does what a user would, through the same calls as the commands, and reports what really happened."""

import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import Protocol

from calmonitor.config.project import DEFAULT_FILE, Project
from calmonitor.demo import budget, digits
from calmonitor.demo.digits import Digits
from calmonitor.demo.receiver import receiver
from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import Status
from calmonitor.monitoring.listener import Listener
from calmonitor.monitoring.publishing.mlflow_runs import known_run, review_file
from calmonitor.monitoring.reviews.review import brief_findings, get_review
from calmonitor.orchestration.operations import Operations
from calmonitor.orchestration.running import run_monitors
from calmonitor.reports.calibration import verdict_sentences
from calmonitor.scoring.pytorch.saving import log_model
from calmonitor.tracking import registry, runs

_MARK = "# Written by `calmonitor demo`, which replaces this whole folder when it is run again.\n"
_CONFIG = f"""{_MARK}\
mlflow: sqlite:///.calmonitor/mlflow.db
monitors:
  digits:
    model: models:/digits-cnn@champion
    classes: [low, high]
    event: high
    preprocess: {{size: [8, 8]}}
    reference: reference
    inbox: inbox
"""
_BATCH = 150
_BEFORE_RETRAINING = 550


class Narrator(Protocol):
    def __call__(self, text: str, heading: bool = False) -> None: ...


def tell_story(folder: Path, seed: int, listener: Listener, tell: Narrator) -> None:
    _clear(folder)
    # The demo must not write to a real Prefect server, or to the history of one.
    for name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE", "MLFLOW_REGISTRY_URI"):
        os.environ.pop(name, None)
    os.environ["PREFECT_HOME"] = str(folder / ".calmonitor" / "prefect")
    config = folder / DEFAULT_FILE
    with receiver() as (url, messages):
        config.write_text(f"{_CONFIG}    notify: {url}\n")
        try:
            with MonitorContext(Project.load(config), "digits", listener) as monitor:
                _Story(monitor, tell, messages).play(seed)
        finally:
            config.write_text(_CONFIG)


def _clear(folder: Path) -> None:
    config = folder / DEFAULT_FILE
    if config.is_file() and config.read_bytes().startswith(_MARK.strip().encode()):
        shutil.rmtree(folder)
    elif folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(
            f"{folder} holds files that are not the demo's, so it was left alone. Choose another --folder."
        )
    (folder / "inbox").mkdir(parents=True)


class _Story:
    def __init__(self, monitor: MonitorContext, tell: Narrator, messages: list[dict[str, str]]) -> None:
        self.monitor, self.tell, self.messages = monitor, tell, messages
        self.folder = monitor.project.folder
        self.batches = 0

    def play(self, seed: int) -> None:
        training, reference, ordinary, drifted = digits.deal(seed)
        self.tell(
            f'1. Train a CNN to say "5 or more?" on {len(training)} digits, none a 3 or an 8, and register it', True
        )
        with self.monitor.progress("Training"):
            self._register(training, seed)

        self.tell(f"\n2. Calibrate it on {len(reference)} more", True)
        reference.save(self.folder / "reference")
        assessment = Operations(self.monitor).calibrate().assessment
        assert assessment
        self.tell(" ".join(verdict_sentences(assessment)[:2]))

        self.tell(f"\n3. Monitor {len(ordinary)} ordinary images", True)
        self._feed(ordinary)

        self.tell(f"\n4. From step {len(ordinary) + 1}, half of the images are 3s and 8s", True)
        status = self._feed(drifted[:_BEFORE_RETRAINING])
        if status.open_review is None:
            self._end("With this seed the model coped with the new digits, and no chart signalled.", None)
            return
        review = get_review(self.monitor, status.open_review)
        for message in self.messages:
            self.tell(f'A webhook received the notification "{message["title"]}".')
        for sentence in brief_findings(self.monitor, review.id):
            self.tell(sentence)
        delay = review.step - len(ordinary)
        happened = f"A chart signalled {delay} images after the change" if delay > 0 else "A chart raised a false alarm"
        retrained = self._retrain(review.id, drifted[_BEFORE_RETRAINING:])
        self.tell("\nOn a budget: the first model and the same images, with no labels until the inputs change", True)
        budget.label_on_a_budget(self.folder, [ordinary, drifted], self.monitor.listener, self.tell)
        self._end(f"{happened}, and review {review.id} opened. {retrained}", review.id)

    def _register(self, training: Digits, seed: int) -> None:
        network, tracking = digits.train(training, seed), self.monitor.tracking
        run = runs.find_or_create(tracking, "digits", uid="demo-training", name="training")
        with tracking.as_default():
            import mlflow

            with mlflow.start_run(run_id=run.id):
                version = log_model(network, training.tensor()[:2].numpy(), registered_name="digits-cnn")
        registry.set_alias(tracking, registry.get_version(tracking, "digits-cnn", version), "champion")

    def _feed(self, images: Digits) -> Status:
        for start in range(0, len(images), _BATCH):
            self.batches += 1
            images[start : start + _BATCH].save(self.folder / "inbox" / f"batch-{self.batches}")
        status = run_monitors(self.monitor.project, None, self.monitor.listener, prefect=True)["digits"]
        if isinstance(status, Exception):
            raise status
        self.tell(f"{status.state.replace('_', ' ').capitalize()}. {status.verdict}")
        return status

    def _retrain(self, review_id: int, later: Digits) -> str:
        self.tell("\n5. Resolve the review with `retrain`", True)
        operations = Operations(self.monitor)
        try:
            retraining = operations.resolve(review_id, "retrain", None, "New digits have appeared.").retraining
        except InputError as error:
            return f"It is still open. {error}"
        comparison = retraining and retraining["comparison"]
        assert comparison
        self.tell(comparison["summary"])
        if not comparison["better"]:
            return "The challenger was not clearly better, so it was not promoted and the review is still open."
        self.tell(f"\n6. Promote the challenger, and monitor {len(later)} more images with 3s and 8s", True)
        operations.promote(None, "It is better on held-out images.")
        after = "has signalled in its turn" if self._feed(later).open_review else "is in control"
        return f"Retraining gave a better model, which was promoted and {after}."

    def _end(self, summary: str, review_id: int | None) -> None:
        self.tell("\nWhat happened", True)
        self.tell(summary)
        self.tell("\nTo see it", True)
        run = known_run(self.monitor, review=review_id)
        command = (
            shlex.quote(sys.argv[0])
            if Path(sys.argv[0]).stem == "calmonitor" and not shutil.which("calmonitor")
            else "calmonitor"
        )
        config = f"-c {shlex.quote(os.path.relpath(self.monitor.project.path))}"
        if run:
            report = review_file(review_id) if review_id else "report.html"
            (self.folder / "report.html").write_bytes(runs.read_file(self.monitor.tracking, run.id, report))
            self.tell(f"  The report:  {(self.folder / 'report.html').as_uri()}")
        self.tell(f"  MLflow:      {command} ui {config}")
        self.tell(f"  The monitor: {command} status {config}")
        if review_id:
            self.tell(f"  The review:  {command} review show {review_id} {config}")
            self.tell(f"  Its history: {command} report {config}")
            self.tell(f"  On a budget: {command} status -c {shlex.quote(os.path.relpath(self.folder / budget.FILE))}")
