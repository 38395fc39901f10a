"""`init`: the template, with what the registry and the folder show filled in."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import yaml

from calmonitor.errors import CalmonitorError, describe, redact
from calmonitor.inputs.folders import Folder
from calmonitor.inputs.image_names import IMAGE_SUFFIXES
from calmonitor.inputs.tables.formats.file_names import may_be_table
from calmonitor.tracking import published, registry
from calmonitor.tracking.connection import Tracking

_FOLDER_NAMES = {
    "reference": ("reference", "calibration", "holdout", "validation", "valid", "val"),
    "inbox": ("inbox", "incoming", "batches", "predictions"),
    "labels": ("labels",),
}
_COLUMNS = "    # table: {prob: risk, label: left}    # only where the columns' names aren't obvious"
_MODELS_LISTED = 10


@dataclass
class Draft:
    values: dict[str, object] = field(default_factory=dict)
    """By setting. None comments it out."""
    notes: list[str] = field(default_factory=list)
    name: str | None = None
    is_of_tables: bool = False

    def text(self) -> str:
        text = resources.files("calmonitor.config").joinpath("template.yaml").read_text(encoding="utf-8")
        for key, value in self.values.items():

            def filled(line: re.Match[str], key: str = key, value: object = value) -> str:
                setting = f"# {key}: {line[2]}" if value is None else f"{key}: {_as_yaml(value)}"
                return f"{line[1]}{setting:<35}   {line[3] or ''}".rstrip()

            text = re.sub(rf"(?m)^( {{4}}|)(?:# )?{key}: (.*?)(?: +(# .*))?$", filled, text, count=1)
        if self.is_of_tables:
            text = text.replace("[animal, vehicle] ", "[stayed, churned] ").replace("event: vehicle", "event: churned")
            text = re.sub(r"(?m)^    preprocess: .*\n", "", re.sub(r"(?m)^    model: .*", _COLUMNS, text))
        return text.replace("  vehicles:", f"  {_as_yaml(self.name)}:") if self.name else text


def draft_for(folder: Path) -> Draft:
    draft = Draft()
    places = {setting: place for setting in _FOLDER_NAMES if (place := next(_named(folder, setting), None))}
    draft.values |= {setting: place.relative_to(folder).as_posix() for setting, place in places.items()}
    if _holds_tables_alone(places):
        draft.name, draft.is_of_tables = "predictions", True
        draft.values = dict.fromkeys(("classes", "event", "reference")) | draft.values
        draft.notes.append("The data are tables and no images, so this is a monitor of tables.")
        return draft
    try:
        _fill_in_model(draft, folder, places.get("reference"))
    except CalmonitorError as error:
        draft.notes.append(describe(error))
    return draft


def _named(folder: Path, setting: str) -> Iterator[Path]:
    for name in _FOLDER_NAMES[setting]:
        for pattern in (name, f"*/{name}", *((f"{name}.*", f"*/{name}.*") if setting == "reference" else ())):
            for path in sorted(folder.glob(pattern)):
                is_usable = path.is_dir() or (setting == "reference" and path.suffix in (".csv", ".parquet"))
                if is_usable and not path.relative_to(folder).as_posix().startswith("."):
                    yield path


def _holds_tables_alone(places: dict[str, Path]) -> bool:
    data = [place for setting, place in places.items() if setting != "labels"]
    files = [file for place in data if place.is_dir() for file in Folder(str(place), "inbox").all_files()]
    has_tables = any(place.is_file() for place in data) or any(map(may_be_table, files))
    return has_tables and not any(file.suffix in IMAGE_SUFFIXES for file in files)


def _fill_in_model(draft: Draft, folder: Path, reference: Path | None) -> None:
    stores = [store for store in (".calmonitor/mlflow.db", "mlflow.db") if (folder / store).is_file()]
    if not (uri := os.environ.get("MLFLOW_TRACKING_URI")):
        if not stores:
            draft.notes.append("No registry was found. Set MLFLOW_TRACKING_URI, or `mlflow` in the file.")
            return
        uri = f"sqlite:///{folder / stores[0]}"
        draft.values |= {"mlflow": "sqlite:///mlflow.db"} if stores[0] == "mlflow.db" else {}
    tracking = Tracking(uri, folder / ".calmonitor" / "artifacts")
    models = {name: aliases for name, aliases, tags in registry.models(tracking) if not published.is_ours(tags)}
    if len(models) != 1:
        names = ", ".join(list(models)[:_MODELS_LISTED]) + (", ..." if len(models) > _MODELS_LISTED else "")
        draft.notes.append(f"Set `model` to one of {names}." if models else f"{redact(uri)} has no registered model.")
        return
    ((name, aliases),) = models.items()
    alias = published.CHAMPION if published.CHAMPION in aliases else next(iter(aliases)) if len(aliases) == 1 else None
    model = registry.get_version(tracking, name, aliases[alias]) if alias else registry.newest_version(tracking, name)
    draft.name = re.sub(r"[^\w.-]+|^\W", "_", name)[:64]
    draft.values["model"] = f"models:/{name}@{alias}" if alias else model.uri
    draft.values |= dict.fromkeys(("classes", "event", "preprocess"))
    _fill_in_scoring(draft, registry.local_copy(tracking, model, folder / ".calmonitor" / "models"), folder, reference)


def _fill_in_scoring(draft: Draft, model_dir: Path, folder: Path, reference: Path | None) -> None:
    from calmonitor.scoring.flavors.choice import load_any

    loaded = load_any(model_dir, "cpu", folder)
    if not loaded.classes:
        names = sorted(each.name for each in reference.glob("[!._]*") if each.is_dir()) if reference else []
        draft.values |= {"classes": names} if len(names) > 1 else {}
        draft.notes.append(
            "`classes` are the reference's folders, in alphabetical order. Check that the model's outputs are too."
            if len(names) > 1
            else "Set `classes` to the names of the model's outputs, in their order."
        )
    if not (loaded.classes and loaded.transform):
        size = loaded.input.image_size
        draft.values |= {"preprocess": {"size": list(size)}} if size else {}
        draft.notes.append("Make `preprocess` do what training did: it needs any `mean`, `std` and crop.")


def _as_yaml(value: object) -> str:
    with suppress(yaml.YAMLError):
        if isinstance(value, str) and re.fullmatch(r"[\w./@:-]+", value) and yaml.safe_load(value) == value:
            return value
    if isinstance(value, list):
        return f"[{', '.join(map(_as_yaml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key}: {_as_yaml(part)}' for key, part in value.items())}}}"
    return json.dumps(value, ensure_ascii=False)
