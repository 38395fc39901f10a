"""What can be done about an open review. A step that would be refused gives way to what must come first."""

import json
import shlex
from pathlib import Path
from urllib.parse import quote

from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.input_watch.checks import request_from_changed_inputs
from calmonitor.monitoring.labelling.draws import request_at_random
from calmonitor.monitoring.reviews import training_rows
from calmonitor.monitoring.reviews.review import Review
from calmonitor.monitoring.reviews.training_rows import TooFewLabelsError
from calmonitor.reports.data import Action
from calmonitor.state import epochs, monitors, predictions, recalibrations, requests, reviews
from calmonitor.state.rows import EpochRow, ReviewRow
from calmonitor.stats.diagnosis.decision import Decision

_PURPOSES: dict[Decision, str] = {
    "retrain": "Train a challenger on the labelled data",
    "recalibrate": "Fit a new recalibration on the data since the change",
    "dismiss": "Restart the charts, and change nothing",
}


def actions_for(monitor: MonitorContext, review: Review) -> list[Action]:
    """The one to take comes first."""
    if not review.open:
        return []
    resolve, promote = f"calmonitor review resolve {review.id}", f"calmonitor review promote {monitor.name}"
    with monitor.read() as connection:
        row, epoch = reviews.get(connection, review.id), epochs.current(connection, monitor.id)
    if not epoch or epoch.id != row.epoch_id:
        return [Action("Close this review", f"{resolve} dismiss")]
    if (retraining := review.retraining) and retraining["state"] in ("requested", "running"):
        return [
            Action("Wait for the retraining to end. This shows how it stands", f"calmonitor review show {review.id}")
        ]
    refusals = _refusals(monitor, epoch, row)
    steps = {name: Action(_purpose(name, each, review.firm), f"{resolve} {name}") for name, each in refusals.items()}
    others = (
        [] if monitor.settings.model else [Action("Start a new epoch, once a new model makes the predictions", promote)]
    )
    advised = review.recommendation
    if monitor.settings.model and retraining and retraining["state"] == "finished":
        take = Action(f"Make the challenger, version {retraining['challenger_version']}, the champion", promote)
        if (watched := monitor.settings.model_reference).version:
            challenger = f"models:/{watched.name}/{retraining['challenger_version']}"
            take = Action(f"Set `model` to {challenger}, the challenger, and then", f"calmonitor run {monitor.name}")
        comparison = retraining["comparison"]
        preferred = comparison and comparison.get("preferred", "challenger" if comparison.get("better") else None)
        instead = steps.pop("dismiss" if preferred == "champion" else "recalibrate")
        first = [take, instead] if preferred == "challenger" else [instead, take]
    elif retraining and retraining["state"] == "finished":
        first, others = others, []
    elif advised and advised not in steps:
        first = [Action("List the labelled rows, to train a new model on", f"calmonitor export {monitor.name}")]
    elif advised and (refusal := refusals[advised]):
        first = [_meanwhile(monitor, epoch, review, refusal), steps.pop(advised)]
    elif advised and review.labels_needed and _has_no_routine_labels(monitor, epoch):
        lack = f"About {review.labels_needed:,} more labels should make the advice firm. This requests some"
        first = [Action(f"{lack}: answer them, and run a pass", _to_label(monitor, epoch, review)), steps.pop(advised)]
    else:
        first = [steps.pop(advised)] if advised else []
    return [*first, *steps.values(), *others]


def review_form(monitor: MonitorContext, review_id: int) -> str | None:
    """Where to decide it in a browser, if a Prefect server has a deployment for that."""
    with monitor.read() as connection:
        form = monitors.get(connection, monitor.id).review_form
    # Prefect shows a box to type in only for a parameter that has a value.
    return form and f"{form}?parameters={quote(json.dumps({'review': review_id, 'by': '', 'reason': ''}), safe='')}"


def request_what_advice_lacks(monitor: MonitorContext) -> None:
    """For `to-label`. Under `per_day` nothing is added, as that is all that the labellers can do."""
    with monitor.read() as connection:
        review, epoch = reviews.open_review(connection, monitor.id), epochs.current(connection, monitor.id)
        if not (review and review.findings and epoch and epoch.id == review.epoch_id and _can_request(monitor, epoch)):
            return
        # Answers that are still held may be all that it lacks.
        if reviews.latest_retraining(connection, review.id) or predictions.count_held(connection, epoch.id):
            return
    refusal = _refusals(monitor, epoch, review).get(review.findings.diagnosis.recommendation)
    to_be_firm = (review.findings.diagnosis.labels_needed or 0) if _has_no_routine_labels(monitor, epoch) else 0
    lot = min(to_be_firm, monitor.settings.labelling.on_change or 0)
    if lacking := refusal.more if isinstance(refusal, TooFewLabelsError) else lot:
        with monitor.locked():
            if not request_labels(monitor, lacking):
                monitor.listener.say(
                    f"Review {review.id} needs more labels, but no row since its change is left to request. "
                    "Wait for more predictions, and run a pass."
                )


def request_labels(monitor: MonitorContext, labels: int) -> int:
    """Have about so many requests open for the open review, beyond any budget. Returns how many there are."""
    with monitor.commit() as connection:
        review, epoch = reviews.open_review(connection, monitor.id), epochs.current(connection, monitor.id)
        if not (review and review.findings and epoch and epoch.design.picks):
            return 0
        waiting = predictions.count_unlabelled(connection, epoch.id) - requests.count_undrawn(connection, epoch.id)
        if 2 * (waiting + predictions.count_held(connection, epoch.id)) >= labels:
            return waiting
        if made := request_from_changed_inputs(monitor, connection, epoch, labels - waiting):
            return waiting + made
        start = predictions.charted_at(connection, epoch.id, [review.findings.change.step])
        return waiting + (request_at_random(monitor, connection, epoch, start[0], labels - waiting) if start else 0)


def _can_request(monitor: MonitorContext, epoch: EpochRow) -> bool:
    return epoch.design.picks and not monitor.settings.labelling.per_day


def _has_no_routine_labels(monitor: MonitorContext, epoch: EpochRow) -> bool:
    return epoch.design.picks and monitor.settings.labelling.is_on_change_alone


def _to_label(monitor: MonitorContext, epoch: EpochRow, review: Review) -> str:
    """It writes where the answers belong, under a name that is new once they are charted."""
    command, labels = f"calmonitor to-label {monitor.name}", monitor.settings.labels
    if not (isinstance(labels, str) and (folder := Path(monitor.project.locate(labels))).is_dir()):
        return command
    file = folder / f"review-{review.id}-{epoch.charted}.csv"
    return command if file.exists() else f"{command} --to {shlex.quote(str(file))}"


def _refusals(monitor: MonitorContext, epoch: EpochRow, review: ReviewRow) -> dict[Decision, InputError | None]:
    """For each decision that the monitor's settings allow: why it would be refused now, if it would."""
    settings, found = monitor.settings, dict.fromkeys(_PURPOSES, None) | dict[Decision, InputError | None]()
    with monitor.read() as connection:
        can_be_tuned = settings.model and recalibrations.of_epoch(connection, epoch).can_be_tuned
        if not (settings.retrain.has_trainer or (can_be_tuned and not training_rows.is_of_outside_answers(review))):
            del found["retrain"]
        if review.findings:
            found |= training_rows.refusals(monitor, connection, review, retrain="retrain" in found)
    return found


def _purpose(decision: Decision, refusal: InputError | None, is_firm: bool) -> str:
    if refusal:
        more = f"about {refusal.more:,} more rows are labelled" if isinstance(refusal, TooFewLabelsError) else None
        return f"{_PURPOSES[decision]}, once {more or 'the open requests are answered'}"
    return _PURPOSES[decision] + ("" if is_firm or decision == "dismiss" else ", best once the advice is firm")


def _meanwhile(monitor: MonitorContext, epoch: EpochRow, review: Review, refusal: InputError) -> Action:
    to_label, step = _to_label(monitor, epoch, review), review.recommendation
    if not isinstance(refusal, TooFewLabelsError):
        return Action(f"Before you can {step}, answer the open requests, whatever their reason", to_label)
    lack = f"To {step} takes about {refusal.more:,} more labels."
    if _can_request(monitor, epoch):
        return Action(f"{lack} This requests them: answer them, and run a pass", to_label)
    if epoch.design.picks:
        return Action(
            f"{lack} Answer the daily requests as they come, or run the next command to have them all now", to_label
        )
    return Action(f"{lack} Wait for them. This shows how it stands", f"calmonitor review show {review.id}")
