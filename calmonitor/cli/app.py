"""The calmonitor command. Each command imports what it needs when it runs, so that --help is quick."""

import atexit
import gc
import os
import signal
import sys
from typing import Annotated

import typer

import calmonitor
from calmonitor.cli import check, compare, history, labelling, monitors, planning, review, services, setup
from calmonitor.cli.output import exit_code, print_failure
from calmonitor.tracking.environment import NO_TELEMETRY

app = typer.Typer(
    help="Tells you when a classifier's probabilities stop being true, at a false-alarm rate you chose.",
    epilog="Exit codes: 0 in control, 3 a signal is open, 2 bad input or usage, 1 anything else.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    setup.demo,
    check.check,
    setup.init,
    monitors.calibrate,
    monitors.run,
    monitors.status,
    labelling.to_label,
    compare.compare,
    services.serve,
    services.ui,
    planning.design,
    setup.doctor,
    history.report,
    history.export,
):
    app.command()(command)
app.add_typer(review.app, name="review")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"calmonitor {calmonitor.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def spare_the_processor() -> None:
    """Process-wide settings that a command may choose and a library may not. Call it before NumPy is imported."""
    # NumPy's threads would spin after each product, for a tenth of a large command's processor time.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # Imports make objects by the million that live to the end. Searching them takes a fifth of a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main() -> None:
    for name, value in NO_TELEMETRY.items():
        os.environ.setdefault(name, value)
    spare_the_processor()
    # As for Ctrl-C: unwinding releases the lock, and stops any server that we started.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        app()
    except Exception as error:
        print_failure(error)
        sys.exit(exit_code(error))
