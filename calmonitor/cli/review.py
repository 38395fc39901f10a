"""calmonitor review: acting on a signal."""

from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from calmonitor.cli.monitors import print_status
from calmonitor.cli.options import DEFAULT_CONFIG, AnyName, AsJson, Config, OneName, each_monitor, one_monitor
from calmonitor.cli.output import Shell, out, print_json, print_table
from calmonitor.stats.diagnosis.decision import Decision

if TYPE_CHECKING:
    from calmonitor.monitoring.context import MonitorContext
    from calmonitor.monitoring.reviews.review import Review

app = typer.Typer(help="Act on a signal.", no_args_is_help=True)

ReviewId = Annotated[int, typer.Argument(metavar="ID", min=0, max=2**31 - 1, help="From `calmonitor review list`.")]
By = Annotated[str | None, typer.Option(help="Who decided. By default, your login name.")]
Reason = Annotated[str | None, typer.Option(help="Why, for the record.")]


@app.command("list")
def list_all(name: AnyName = None, config: Config = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """All reviews, open and closed."""
    from calmonitor.monitoring.reviews.review import list_reviews

    reviews = sorted(
        (each for monitor in each_monitor(config, name) for each in list_reviews(monitor)), key=lambda r: r.id
    )
    if as_json:
        print_json([review.to_dict() for review in reviews])
    elif reviews:
        rows = [
            (str(r.id), r.monitor, _state(r), r.opened_at[:16].replace("T", " "), r.chart, f"{r.step:,}")
            for r in reviews
        ]
        print_table(("ID", "Monitor", "State", "Opened (UTC)", "Chart", "Step"), rows, figures=(0, 5))
    else:
        out.print("No reviews.")


@app.command()
def show(review_id: ReviewId, config: Config = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """What broke, since when, and what to do."""
    from calmonitor.monitoring.reviews.review import get_review

    with one_monitor(config, review=review_id) as monitor:
        review = get_review(monitor, review_id)
        if as_json:
            print_json(review.to_dict())
        else:
            print_review(monitor, review, findings=True)


@app.command()
def resolve(
    review_id: ReviewId,
    decision: Annotated[
        Decision, typer.Argument(help="Restart the charts, fit a new recalibration, or train a challenger.")
    ],
    by: By = None,
    reason: Reason = None,
    config: Config = DEFAULT_CONFIG,
) -> None:
    """Decide a review."""
    from calmonitor.orchestration.operations import Operations

    with one_monitor(config, review=review_id) as monitor:
        print_review(monitor, Operations(monitor).resolve(review_id, decision, by, reason), findings=False)


@app.command()
def promote(name: OneName = None, by: By = None, reason: Reason = None, config: Config = DEFAULT_CONFIG) -> None:
    """Make the challenger the champion, and start a new epoch."""
    from calmonitor.orchestration.operations import Operations

    with one_monitor(config, name) as monitor:
        print_status(Operations(monitor).promote(by, reason), charts=False)


def print_review(monitor: "MonitorContext", review: "Review", *, findings: bool) -> None:
    from calmonitor.monitoring.publishing.mlflow_runs import review_link
    from calmonitor.monitoring.reviews.next_steps import actions_for, review_form
    from calmonitor.monitoring.reviews.review import history_of
    from calmonitor.reports.findings import name_of_signal

    out.print(Text(f"Review {review.id} of {review.monitor}: {_state(review)}", "bold"))
    signal = name_of_signal(review.chart)
    out.print(f"{signal[0].upper()}{signal[1:]} signalled at step {review.step:,} of epoch {review.epoch}.")
    for sentence in history_of(review):
        out.print(f"\n{sentence}")
    if findings and review.decisions:
        out.print(Text("\nWhat was found, and advised", "bold"))
    for sentence in [review.verdict, *review.findings] if findings else []:
        out.print(f"\n{Shell.text(sentence)}")
    if actions := actions_for(monitor, review):
        out.print()
        for action in actions:
            out.print(Text.assemble((f"# {action.purpose}\n", "dim"), Shell.command(action.command)), soft_wrap=True)
        if form := review_form(monitor, review.id):
            out.print(f"\nOr decide in a browser:\n{form}", soft_wrap=True)
    if findings and (link := review_link(monitor, review.id)):
        out.print(
            Shell.text(f"\nReport{'' if monitor.tracking.is_server else ', with `calmonitor ui` running'}:\n{link}"),
            soft_wrap=True,
        )


def _state(review: "Review") -> str:
    return "open" if review.open else f"closed ({review.decisions[-1]['decision']})"
