"""calibrate, run and status."""

from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from calmonitor.cli.options import DEFAULT_CONFIG, AnyName, AsJson, Config, each_monitor
from calmonitor.cli.output import (
    FAILED,
    IN_CONTROL,
    SIGNAL,
    Shell,
    Terminal,
    exit_code,
    out,
    print_failure,
    print_json,
    print_table,
)

if TYPE_CHECKING:
    from calmonitor.monitoring.health.status import ChartStatus, Status

_STYLES = {
    "signal": "bold red",
    "failing": "bold red",
    "silent": "bold yellow",
    "inputs_changed": "bold yellow",
    "in_control": "bold green",
}
_CHARTS_SHOWN = 8


def calibrate(name: AnyName = None, config: Config = DEFAULT_CONFIG) -> None:
    """Test the model on the reference data, then fit and store the recalibration."""
    from calmonitor.orchestration.operations import Operations
    from calmonitor.reports.calibration import stage_rows, verdict_sentences
    from calmonitor.reports.drops import suggestion

    code = IN_CONTROL
    for monitor in each_monitor(config, name):
        if name is None and len(monitor.project.names()) > 1 and not monitor.settings.reference:
            out.print(f"{monitor.name}: no `reference`, so nothing to fit.")
            continue
        try:
            stored = Operations(monitor).calibrate()
        except Exception as error:
            print_failure(error, monitor.name)
            code = max(code, exit_code(error))
            continue
        assert stored.assessment
        out.print(Text.assemble((monitor.name, "bold"), ": ", "\n".join(verdict_sentences(stored.assessment))))
        out.print(f"\nRecalibration: {stored.describe()}.")
        heading, *rows = stage_rows(stored.assessment)
        print_table(heading, rows, figures=(1, 2, 3, 4))
        out.print(f"Stored in MLflow with {stored.model or 'the epoch'}, beside the reliability diagrams.")
        for warning in stored.warnings:
            monitor.listener.warn(warning)
        if advice := suggestion(stored.fit, monitor.settings.chart_design(), monitor.settings.threshold):
            out.print(advice)
    raise typer.Exit(code)


def run(
    name: AnyName = None,
    config: Config = DEFAULT_CONFIG,
    prefect: Annotated[
        bool, typer.Option(help="Run as a Prefect flow. Without it, a pass starts seconds sooner.")
    ] = True,
) -> None:
    """One pass of the monitoring flow over what is new."""
    from calmonitor.config.project import Project
    from calmonitor.orchestration.running import run_monitors

    failed, signalled = IN_CONTROL, IN_CONTROL
    for each, result in run_monitors(Project.load(config), name, Terminal(), prefect=prefect).items():
        if isinstance(result, Exception):
            print_failure(result, each)
            failed = max(failed, exit_code(result))
        else:
            print_status(result, charts=False)
            signalled = SIGNAL if result.open_review else signalled
    raise typer.Exit(failed or signalled)


def status(
    name: AnyName = None,
    config: Config = DEFAULT_CONFIG,
    as_json: AsJson = False,
    prometheus: Annotated[
        bool, typer.Option("--prometheus", help="Print metrics for a textfile collector, and exit with 0.")
    ] = False,
) -> None:
    """How each monitor stands."""
    from calmonitor.monitoring.health.status import status as status_of

    if as_json and prometheus:
        raise typer.BadParameter("Give --json or --prometheus, not both.")
    statuses = [status_of(monitor) for monitor in each_monitor(config, name)]
    if prometheus:
        from calmonitor.monitoring.health.prometheus import exposition

        # A script that writes the file only on success must still write it when there is a signal.
        typer.echo(exposition(statuses).encode(errors="replace"), nl=False)
        return
    if as_json:
        print_json([each.to_dict() for each in statuses])
    else:
        for each in statuses:
            print_status(each, charts=True)
    states = {each.state for each in statuses}
    raise typer.Exit(SIGNAL if "signal" in states else FAILED if "failing" in states else IN_CONTROL)


def print_status(status: "Status", *, charts: bool) -> None:
    from calmonitor.monitoring.health.status import sentence_on_inputs, shown_state

    state = shown_state(status)
    shown = state.replace("_", " "), _STYLES.get(state, "bold")
    out.print(Text.assemble((status.name, "bold"), ": ", shown, f". {Shell.text(status.verdict)}"))
    if status.epoch is None:
        return
    version = "" if status.model_version is None else f", model version {status.model_version}"
    held = f"{status.held:,} held, " if status.held else ""
    out.print(
        f"  Epoch {status.epoch}{version}. In all: {status.scored:,} scored, {status.charted:,} charted, "
        f"{status.awaiting_labels:,} awaiting labels, {held}{status.quarantined:,} quarantined."
    )
    if status.open_requests:
        out.print(
            Shell.text(
                f"  Open requests for labels: {status.open_requests:,}. `calmonitor to-label {status.name}` lists them."
            )
        )
    if status.accuracy:
        out.print(f"  Accuracy: {status.accuracy['summary']}.")
    for sentence in *sentence_on_inputs(status), *status.upkeep:
        out.print(Text(f"  {sentence}"))
    if status.skipped:
        out.print("  Skipped: " + "; ".join(f"{rows:,} ({reason})" for reason, rows in status.skipped.items()) + ".")
    if status.clipped:
        out.print(f"  Probabilities of exactly 0 or 1, clipped and used: {status.clipped:,}.")
    if charts and status.charts:
        _print_charts(status.charts)
    for warning in status.warnings:
        out.print(Text.assemble(("  ! ", "yellow"), Shell.text(warning)))
    if status.open_review:
        out.print(f"  Next: {Shell.command(f'calmonitor review show {status.open_review}')}", soft_wrap=True)


def _print_charts(charts: dict[str, "ChartStatus"]) -> None:
    def urgency(name: str) -> tuple[float, float]:
        chart = charts[name]
        return chart["signal_step"] or float("inf"), chart["limit"] - chart["statistic"]

    shown = list(charts) if len(charts) <= _CHARTS_SHOWN else sorted(charts, key=urgency)[:_CHARTS_SHOWN]
    rows = [
        (
            f"  {name}",
            f"{chart['statistic']:,.2f}",
            f"{chart['limit']:.2f}",
            f"{chart['signal_step']:,}" if chart["signal_step"] else "",
        )
        for name in shown
        for chart in [charts[name]]
    ]
    print_table(("  Chart", "Statistic", "Limit", "Signalled at step"), rows, figures=(1, 2, 3))
    if len(shown) < len(charts):
        out.print(f"  These are the {len(shown)} most urgent of {len(charts)} charts. --json has them all.")
