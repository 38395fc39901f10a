"""The demo's last part: the same images again, for a team that labels nothing until it is asked to."""

from collections.abc import Callable, Sequence
from pathlib import Path

from calmonitor.config.project import Project
from calmonitor.demo.digits import Digits
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import Status, shown_state
from calmonitor.monitoring.labelling.to_label import open_requests
from calmonitor.monitoring.listener import Listener
from calmonitor.orchestration.operations import Operations

FILE = "budget.yaml"
_CONFIG = """\
mlflow: sqlite:///.calmonitor/mlflow.db
monitors:
  digits-on-a-budget:
    model: models:/digits-cnn/1
    classes: [low, high]
    event: high
    preprocess: {size: [8, 8]}
    reference: reference
    inbox: budget/inbox
    labels: budget/labels
    labelling: {on_change: 150, novelty: model}
"""


def label_on_a_budget(folder: Path, batches: Sequence[Digits], listener: Listener, tell: Callable[[str], None]) -> None:
    (folder / FILE).write_text(_CONFIG)
    (folder / "budget" / "labels").mkdir(parents=True)
    with MonitorContext(Project.load(folder / FILE), "digits-on-a-budget", listener) as monitor:

        def run() -> Status:
            status = Operations(monitor).run()
            tell(f"{shown_state(status).replace('_', ' ').capitalize()}. {status.verdict}")
            return status

        for number, images in enumerate(batches):
            images.save(folder / "budget" / "inbox" / str(number), labelled=False)
            status = run()
        while status.open_requests and not status.open_review:
            requests = open_requests(monitor)
            answers = [batches[int(path.parent.name)].label(int(path.stem)) for path in map(Path, requests["id"])]
            requests.assign(label=answers).to_csv(folder / "budget" / "labels" / f"{status.charted}.csv", index=False)
            tell(
                f"That table is filled in and put in budget/labels: {len(answers)} labels, for {status.scored} images."
            )
            status = run()
