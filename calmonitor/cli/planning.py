"""calmonitor design."""

from collections.abc import Callable
from typing import Annotated, TypeVar

import typer

from calmonitor.cli.options import DEFAULT_CONFIG, AsJson, Config, OneName, one_monitor
from calmonitor.cli.output import out, print_json, print_table
from calmonitor.errors import InputError

Value = TypeVar("Value")


def design(
    name: OneName = None,
    config: Config = DEFAULT_CONFIG,
    per_day: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="Labelled predictions a day; with `labelling`, all. By default, as seen so far."
        ),
    ] = None,
    false_alarm_every: Annotated[
        str | None, typer.Option(metavar="N|TIME", help="Try this instead of the setting.")
    ] = None,
    predictions: Annotated[
        str | None, typer.Option(metavar="FILE", help="A table of predictions to work from.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """What a configuration will cost in false alarms, and how soon it will catch each kind of drift."""
    from calmonitor.config.base import parse_budget, parse_count
    from calmonitor.monitoring.design_estimate import estimate_design

    volume = _parsed("--per-day", per_day, parse_count)
    every = _parsed("--false-alarm-every", false_alarm_every, parse_budget)
    with one_monitor(config, name) as monitor:
        found = estimate_design(monitor, table=predictions, per_day=volume, false_alarm_every=every)
    if as_json:
        print_json(found.to_dict())
        return
    run_lengths = found.run_lengths
    out.print(f"{found.monitor}, from {found.based_on}.")
    share = found.labelled_share or 1
    if found.is_on_change_alone:
        out.print(f"False alarms: at most one review in {found.false_alarm_every:,.0f} requested labels.")
    else:
        rate = run_lengths.false_alarm_rate
        attained = f"one in {1 / rate / share:,.0f}" if rate else "none"
        labelled = f", with {100 * share:.3g}% of them labelled" if found.labelled_share else ""
        out.print(
            f"False alarms: at most one in {found.false_alarm_every / share:,.0f} predictions{labelled}; "
            f"on these, {attained}."
        )
    if found.per_day and not found.is_on_change_alone:
        out.print(
            f"At {found.per_day / share:,.0f} predictions a day, that is {found.false_alarms_a_month:.2g} a month."
        )
    elif not found.per_day:
        out.print("Give --per-day to see that, and the delays, in time.")

    def mishap_delay(rows: int | None, horizon: int) -> str:
        a_day = found.per_day and found.per_day / share
        return f"over {horizon:,}" if rows is None else f"{rows:,}" + (f" ({_days(rows / a_day)})" if a_day else "")

    out.print(f"\nPredictions from a mishap until it is told of, with a pass every {found.mishaps[0].rows_a_pass:,}:")
    mishaps = [(m.change, *(mishap_delay(n, m.horizon) for n in (m.inputs_changed, m.review))) for m in found.mishaps]
    print_table(("Mishap", "Inputs changed", "Review"), mishaps, figures=(1, 2))
    out.print("These are simulated medians, by the scores and novelty alone. Images and embeddings show more.")
    if found.is_on_change_alone:
        out.print("With no routine labels, drift that leaves the inputs as they are is never caught.")
        return

    def delay(steps: int | None) -> str:
        if steps is None:
            return f"over {run_lengths.horizon / share:,.0f}"
        return f"{steps / share:,.0f}" + (f" ({_days(steps / found.per_day)})" if found.per_day else "")

    healthy = f"{run_lengths.change_after / share:,.0f} healthy ones"
    out.print(f"\nPredictions from a change, after {healthy}, to the signal:")
    rows = [
        (each.shift, "yes" if each.tuned else "no", delay(each.median), delay(each.p90)) for each in run_lengths.delays
    ]
    print_table(("Change", "Tuned to it", "Median", "90th percentile"), rows, figures=(2, 3))
    for note in run_lengths.notes:
        out.print(note)


def _parsed(flag: str, text: str | None, parse: Callable[[str], Value]) -> Value | None:
    try:
        value = None if text is None else parse(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
    if isinstance(value, int) and value < 1:
        raise InputError(f"{flag} should be 1 or more.")
    return value


def _days(days: float) -> str:
    return f"{days:,.0f} days" if days >= 10 else f"{max(days, 0.01):.{1 if days >= 1 else 2}f} days"
