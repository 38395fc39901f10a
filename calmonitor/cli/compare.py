"""calmonitor compare."""

from typing import Annotated

import typer

from calmonitor.cli.options import DEFAULT_CONFIG, AsJson, Config, OneName, one_monitor
from calmonitor.cli.output import out, print_json
from calmonitor.errors import InputError


def compare(
    name: OneName = None,
    version: Annotated[str | None, typer.Argument(help="The version's number, or an alias. Always needed.")] = None,
    config: Config = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Compare a registered version with the champion on the latest labelled images. Nothing is changed."""
    from calmonitor.monitoring.retraining import comparison

    if version is None:
        name, version = None, name
    if version is None:
        raise InputError("Name the version to compare: `calmonitor compare [NAME] VERSION`.")
    with one_monitor(config, name) as monitor:
        found = comparison.compare(monitor, version)
    if as_json:
        print_json(found.to_dict())
    else:
        out.print(found.summary)
