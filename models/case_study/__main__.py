"""The CIFAR-10 case study: `python -m models.case_study --help`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from calmonitor import CalmonitorError, InputError
from calmonitor.cli.output import exit_code, print_failure
from calmonitor.tracking.environment import NO_TELEMETRY

_EPOCHS, _TEN_CLASS_EPOCHS = 15, 5


def main(
    data: Annotated[Path | None, typer.Option(help="Holds train/ and test/, each with the ten class folders.")] = None,
    download: Annotated[Path | None, typer.Option(help="Or where to keep torchvision's download.")] = None,
    output: Annotated[Path, typer.Option(help="Gets the weights, monitors and results.")] = Path("build/case-study"),
    ten_classes: Annotated[bool, typer.Option("--ten-classes", help="Study blur with all ten classes.")] = False,
    epochs: Annotated[
        int | None, typer.Option(min=1, help=f"{_EPOCHS}, or {_TEN_CLASS_EPOCHS} for ten classes.")
    ] = None,
    per_class: Annotated[int | None, typer.Option(min=50, help="Use only this many images of each class.")] = None,
    shuffles: Annotated[int, typer.Option(min=1)] = 200,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    prefect: Annotated[bool, typer.Option(help="Run each pass as a Prefect flow.")] = True,
) -> None:
    """Train CNNs on CIFAR-10, monitor them through a change, retrain, and draw the paper's figures."""
    if bool(data) == bool(download):
        raise InputError("Give either --data FOLDER or --download FOLDER.")
    folder = output / ("blur" if ten_classes else "fliers")
    # Set before MLflow and Prefect are imported. A study has no place in the history of real servers.
    for name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE", "MLFLOW_REGISTRY_URI"):
        os.environ.pop(name, None)
    os.environ.update(NO_TELEMETRY, PREFECT_HOME=str(folder.resolve() / ".calmonitor" / "prefect"))

    from models import cifar
    from models.case_study import blur, fliers
    from models.case_study.networks import Recipe
    from models.case_study.site import Site
    from models.case_study.study import Study

    def load(part: str) -> cifar.Images:
        if download:
            return cifar.download(download, train=part == "train", per_class=per_class)
        assert data
        return cifar.load_folder(data / part, per_class=per_class)

    recipe = Recipe(epochs or (_TEN_CLASS_EPOCHS if ten_classes else _EPOCHS), seed, output / "weights")
    study = Study(load("train"), load("test"), recipe, shuffles, seed)
    site = Site(folder, prefect=prefect)
    (blur if ten_classes else fliers).run(study, site).publish(site.folder)


if __name__ == "__main__":
    try:
        typer.run(main)
    except CalmonitorError as error:
        print_failure(error)
        raise SystemExit(exit_code(error)) from None
