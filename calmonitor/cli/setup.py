"""demo, init and doctor."""

from pathlib import Path
from typing import Annotated

import typer
from rich.text import Text

from calmonitor.cli.options import DEFAULT_CONFIG, AnyName, Config
from calmonitor.cli.output import BAD_INPUT, FAILED, IN_CONTROL, Shell, Terminal, out
from calmonitor.errors import InputError
from calmonitor.scoring.refusals import require_pytorch

_MARKS = {
    "ok": ("ok  ", "green"),
    "note": ("note", "yellow"),
    "bad_input": ("FAIL", "bold red"),
    "unavailable": ("FAIL", "bold red"),
}


def demo(
    folder: Annotated[Path, typer.Option(help="Where its files go. An earlier demo there is replaced.")] = Path(
        "calmonitor-demo"
    ),
    seed: Annotated[
        int, typer.Option(min=0, help="Another seed deals the images and trains the model differently.")
    ] = 0,
) -> None:
    """The whole story, on handwritten digits. Downloads nothing."""
    require_pytorch()
    from calmonitor.demo.story import tell_story

    def tell(text: str, heading: bool = False) -> None:
        out.print(Text(text, "bold" if heading else ""), soft_wrap=text.startswith("  ") or None)

    tell_story(folder.absolute(), seed, Terminal(), tell)


def init(config: Config = DEFAULT_CONFIG) -> None:
    """Write a commented calmonitor.yaml, with what the registry and the folder show filled in."""
    from calmonitor.monitoring.first_settings import draft_for

    file = config / DEFAULT_CONFIG if config.is_dir() else config
    if file.exists():
        raise InputError(f"{file} exists already, and was left as it is. Name another with --config.")
    file.parent.mkdir(parents=True, exist_ok=True)
    with Terminal().progress("Looking at the registry and the folder"):
        draft = draft_for(file.parent.absolute())
    with file.open("x", encoding="utf-8") as new:
        new.write(draft.text())
    found = [f"`{setting}`" for setting, value in draft.values.items() if value is not None]
    out.print(f"Wrote {file}" + (f", with {', '.join(found)} filled in." if found else ", with example settings."))
    for note in draft.notes:
        out.print(f"- {note}")
    out.print(Shell.text("Check it, then run `calmonitor doctor`, `calmonitor calibrate` and `calmonitor run`."))


def doctor(name: AnyName = None, config: Config = DEFAULT_CONFIG) -> None:
    """Check the configuration, stores, model, device and deployments, and say how to fix each."""
    from calmonitor.orchestration.doctor import check_project

    results = set()
    for checked in check_project(config, name):
        out.print(
            Text.assemble(_MARKS[checked.result], " ", (checked.subject, "bold"), f": {Shell.text(checked.text)}")
        )
        results.add(checked.result)
    raise typer.Exit(BAD_INPUT if "bad_input" in results else FAILED if "unavailable" in results else IN_CONTROL)
