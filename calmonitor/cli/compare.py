"""calmonitor compare."""

from typing import Annotated

import typer

from calmonitor.cli.options import DEFAULT_CONFIG, AsJson, Config, one_monitor
from calmonitor.cli.output import out, print_json
from calmonitor.errors import InputError


def compare(
    # One argument, since an optional one can't come before a required one.
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="[NAME] VERSION", help="A monitor, where there are several, and a version's number or alias."
        ),
    ],
    config: Config = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Compare a registered version with the champion on the latest labelled images. Nothing is changed."""
    from calmonitor.monitoring.retraining import comparison

    *names, version = words
    if len(names) > 1:
        raise InputError("Give one version at a time: `calmonitor compare [NAME] VERSION`.")
    with one_monitor(config, *names) as monitor:
        found = comparison.compare(monitor, version)
    if as_json:
        print_json(found.to_dict())
    else:
        out.print(found.summary)
