"""Bringing MLflow up to date with the state. Any of it can be repeated, or started over in a new run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from calmonitor.monitoring import daily_figures
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.status import Standing, Status, sentence_on_inputs, standing
from calmonitor.monitoring.publishing.daily_metrics import headline_measures, publish_days
from calmonitor.monitoring.publishing.performance import class_names
from calmonitor.monitoring.publishing.recalibration_runs import log_recalibration, mark_version
from calmonitor.monitoring.publishing.report_data import epoch_report, review_report
from calmonitor.monitoring.recalibration.pointer import ADJUSTMENT, adjustment_tag
from calmonitor.monitoring.reviews.next_steps import review_form
from calmonitor.monitoring.reviews.review import brief_findings, retraining_news
from calmonitor.reports.commands import pasteable
from calmonitor.reports.html import render_report
from calmonitor.reports.markdown import escaped, summary
from calmonitor.reports.overview import STATES
from calmonitor.reports.wording import counted
from calmonitor.state import adjustments, days, epochs, history, outbox, recalibrations, reviews
from calmonitor.state.rows import EpochRow, OutboxEntry, OutboxKind, PointRow
from calmonitor.stats.thinning import limit_ratio
from calmonitor.tracking import runs
from calmonitor.tracking.runs import Measure, Run

_POINTS_A_COMMIT = 5000
_MOST_REVIEWS_LINKED = 20
_TROUBLES = ("signal", "failing", "silent", "inputs_changed")
# That these are undelivered would be out of date by the time anyone read it in MLflow.
_SOON_OUTDATED: tuple[OutboxKind, ...] = ("store_recalibration", "publish_epoch", "publish_review")


def publish_epoch(monitor: MonitorContext, entry: OutboxEntry) -> None:
    daily_figures.catch_up(monitor)
    run = _run_of(monitor, int(entry.subject))
    _publish_points(monitor, run, int(entry.subject))
    now = standing(monitor, without=_SOON_OUTDATED)
    current = now.status
    with monitor.read() as connection:
        epoch = epochs.get(connection, int(entry.subject))
        report = epoch_report(monitor, connection, epoch, now)
        later = [each for each in epochs.of_monitor(connection, monitor.id) if each.number > epoch.number]
        # Once the tag is there it is kept true, as a later epoch may go back to the same fit.
        has_adapted = adjustments.any_of_monitor(connection, monitor.id)
        adapted = {ADJUSTMENT: adjustment_tag(recalibrations.as_served(connection, epoch))} if has_adapted else {}
        names = class_names(recalibrations.of_epoch(connection, epoch))
    publish_days(monitor, run, epoch.id, names)
    if report.performance and not later:
        run.log_measures(headline_measures(report.performance, epoch.scored + epoch.charted, epoch.opened_at))
    if report.charts:
        from calmonitor.reports.picture import draw_charts  # Matplotlib is slow to import.

        report = replace(report, picture=(picture := draw_charts(report)))
        run.log_file("chart.png", picture.png)
    run.log_file("report.html", render_report(report))

    state, shown = ("closed", "closed") if later else (current.state, now.state)
    description = _description(monitor, epoch, run, report.verdict if later else now)
    tags = {"calmonitor.state": state, "calmonitor.open_review": str((not later and current.open_review) or "none")}
    # A list of runs shows little but their names.
    tags[runs.NAME_TAG] = _run_name(epoch) + (f" {STATES[shown]}" if shown in _TROUBLES else "")
    run.describe(tags={runs.DESCRIPTION_TAG: description, **tags})
    if later:
        run.finish()
    else:
        warned = f" ⚠ {counted(len(now.notices), 'warning')}." if now.notices else ""
        headline = f"{STATES[shown]}.{warned} {escaped(current.verdict)}"
        run.describe_experiment({runs.DESCRIPTION_TAG: headline, "calmonitor.state": state})
    name, version = epoch.model_name, epoch.model_version
    if name and version and all((each.model_name, each.model_version) != (name, version) for each in later):
        mark_version(monitor, name, version, {"state": state, "verdict": report.verdict, "run_id": run.id, **adapted})


def is_up_to_date(monitor: MonitorContext, epoch: EpochRow) -> bool:
    """Whether the current epoch's run says what is true now. Time alone can outdate it."""
    if (run := runs.live_run(monitor.tracking, epoch.run_id)) is None:
        return False
    said = run.tags().get(runs.DESCRIPTION_TAG)
    return said == _description(monitor, epoch, run, standing(monitor, without=_SOON_OUTDATED))


def _description(monitor: MonitorContext, epoch: EpochRow, run: Run, now: Standing | str) -> str:
    """An epoch that has ended has only a verdict."""
    with monitor.read() as connection:
        closed = [
            each for each in reviews.of_monitor(connection, monitor.id) if each.epoch_id == epoch.id and each.closed_at
        ]
        links = {
            f"Review {each.id} ({reviews.decisions_on(connection, each.id)[-1].decision})": run.link(
                review_file(each.id), relative=True
            )
            for each in reversed(closed[-_MOST_REVIEWS_LINKED:])
        }
    if isinstance(now, str):
        return summary("closed", now, [], {"Report": run.link("report.html", relative=True)} | links)
    return status_summary(monitor, now, links_of(monitor, now.status, relative=True) | links)


def publish_review(monitor: MonitorContext, entry: OutboxEntry) -> None:
    with monitor.read() as connection:
        review = reviews.get(connection, int(entry.subject))
        report = review_report(monitor, connection, review)
    _run_of(monitor, review.epoch_id).log_file(review_file(review.id), render_report(report))


def review_file(review_id: int) -> str:
    return f"reviews/review-{review_id}.html"


def review_link(monitor: MonitorContext, review_id: int) -> str | None:
    run = known_run(monitor, review=review_id)
    return run.link(review_file(review_id)) if run else None


def status_summary(monitor: MonitorContext, now: Standing, links: Mapping[str, str]) -> str:
    """In Markdown, for the MLflow run's description and the Prefect run."""
    current = now.status
    findings = brief_findings(monitor, current.open_review) if current.open_review else []
    counts = (
        f"{current.scored:,} scored, {current.charted:,} charted, {current.awaiting_labels:,} awaiting labels, "
        f"{current.held:,} held, {sum(current.skipped.values()):,} skipped, {current.quarantined:,} quarantined."
    )
    accuracy = [f"Accuracy: {current.accuracy['summary']}."] if current.accuracy and not findings else []
    upkeep = [] if findings and current.cost else current.upkeep
    lines = [
        *retraining_news(monitor, current.open_review),
        *findings,
        *accuracy,
        *([] if findings else sentence_on_inputs(current)),
        *upkeep,
        counts,
        *(notice.text for notice in now.notices),
    ]
    return summary(now.state, current.verdict, [pasteable(line, monitor.project.path) for line in lines], links)


def links_of(monitor: MonitorContext, current: Status, *, relative: bool) -> dict[str, str]:
    links = {}
    if current.open_review and (run := known_run(monitor, review=current.open_review)):
        links[f"Review {current.open_review}"] = run.link(review_file(current.open_review), relative=relative)
    if current.open_review and (form := review_form(monitor, current.open_review)):
        links["Decide"] = form
    if run := known_run(monitor):
        links["Report"] = run.link("report.html", relative=relative)
    return links


def known_run(monitor: MonitorContext, *, review: int | None = None) -> Run | None:
    """The run that the current epoch, or a review's, was last published to. MLflow is not asked."""
    with monitor.read() as connection:
        record = reviews.get(connection, review) if review else None
        epoch = epochs.get(connection, record.epoch_id) if record else epochs.current(connection, monitor.id)
    if epoch and epoch.run_id and epoch.experiment_id:
        return Run(monitor.tracking, epoch.run_id, epoch.experiment_id)
    return None


def notice_deleted_run(monitor: MonitorContext) -> None:
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        pending = outbox.pending(connection, monitor.id, "publish_epoch")
    if epoch and not pending and runs.live_run(monitor.tracking, epoch.run_id) is None:
        with monitor.commit() as connection:
            outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())


def _run_name(epoch: EpochRow) -> str:
    return f"epoch {epoch.number}" + (f", v{epoch.model_version}" if epoch.model_version else "")


def _run_of(monitor: MonitorContext, epoch_id: int) -> Run:
    """The epoch's run. If it has none, or that was deleted, a new one is made and all is published again."""
    with monitor.read() as connection:
        epoch = epochs.get(connection, epoch_id)
        stored = recalibrations.of_epoch(connection, epoch)
    if run := runs.live_run(monitor.tracking, epoch.run_id):
        return run
    run = runs.find_or_create(monitor.tracking, monitor.name, uid=epoch.uid, name=_run_name(epoch))
    design, period = epoch.design.charts, epoch.design.charts.false_alarm_period
    parameters: dict[str, object] = {
        "epoch": epoch.number,
        "recalibration": stored.describe(),
        "false_alarm_every": f"{period / 86_400:g}d" if period else f"{design.false_alarm_every:.0f}",
        "charts": ", ".join(spec.name for spec in design.specs),
        "limits": design.limits,
        "time_point": epoch.design.time_point,
    }
    if design.drops:
        parameters |= {f"{name}_drop": size for name, size in design.drops.items()} | {"threshold": design.threshold}
    if epoch.design.group_by:
        parameters["group_by"] = epoch.design.group_by
    if stored.model:
        parameters |= {"model_name": stored.model.name, "model_version": stored.model.version}
        run.link_to_model(stored.model.name, stored.model.version)
    run.describe(tags={"calmonitor.epoch": str(epoch.number)}, parameters=parameters)
    log_recalibration(run, stored)
    with monitor.commit() as connection:
        epochs.set_run(connection, epoch.id, run.id, run.experiment_id)
        days.publish_again(connection, epoch.id)
        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, monitor.now())
        for review in reviews.of_monitor(connection, monitor.id):
            if review.epoch_id == epoch.id:
                outbox.add(connection, monitor.id, "publish_review", review.id, monitor.now())
    return run


def _publish_points(monitor: MonitorContext, run: Run, epoch_id: int) -> None:
    while True:
        with monitor.read() as connection:
            published = epochs.get(connection, epoch_id).published_point
            points = history.points_after(connection, epoch_id, published, _POINTS_A_COMMIT)
        if not points:
            return
        run.log_measures(_measures(points))
        with monitor.commit() as connection:
            epochs.set_published_point(connection, epoch_id, points[-1].id)


def _measures(points: Sequence[PointRow]) -> Iterator[Measure]:
    keys = {name: runs.metric_key(name) for name in {point.name for point in points}}
    for point in points:
        if point.control_limit is None:
            yield Measure(point.name, point.step, point.value, point.at)
            continue
        ratio = float(limit_ratio(point.value, point.control_limit))
        for part, value in (("statistic", point.value), ("limit", point.control_limit), ("ratio", ratio)):
            yield Measure(f"charts/{keys[point.name]}/{part}", point.step, value, point.at)
