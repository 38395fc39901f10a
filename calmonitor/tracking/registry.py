"""Registered models: finding a version, keeping a local copy of it, and marking it."""

import hashlib
import re
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calmonitor.config.monitor import ModelReference
from calmonitor.documents import Document
from calmonitor.errors import InputError, redact
from calmonitor.tracking.connection import Tracking, unless_missing

# A champion, its challenger and a version to go back to.
_COPIES_KEPT = 3


@dataclass(frozen=True)
class ModelVersion(Document):
    name: str
    version: str
    # A model that is deleted and registered again counts from 1 again. This tells the two apart.
    created: int

    @property
    def uri(self) -> str:
        return f"models:/{self.name}/{self.version}"

    def __str__(self) -> str:
        return f"version {self.version} of {self.name}"


def resolve(tracking: Tracking, reference: ModelReference) -> tuple[ModelVersion, dict[str, str]]:
    """The version that the alias points to now, and its tags."""
    with tracking.connect() as client, unless_missing():
        if reference.alias:
            found = client.get_model_version_by_alias(reference.name, reference.alias)
        else:
            found = client.get_model_version(reference.name, str(reference.version))
        return version_of(found), dict(found.tags)
    wanted = f"the alias {reference.alias}" if reference.alias else f"a version {reference.version}"
    raise InputError(
        f"MLflow at {redact(tracking.uri)} has no model {reference.name!r} with {wanted}. Register the model "
        "there and set the alias, or point `mlflow` or MLFLOW_TRACKING_URI at the registry that has it."
    )


def get_version(tracking: Tracking, name: str, version: str) -> ModelVersion:
    return resolve(tracking, ModelReference(name, None, version))[0]


def newest_version(tracking: Tracking, name: str) -> ModelVersion:
    return max(versions_of(tracking, name), key=lambda each: int(each.version))


def versions_of(tracking: Tracking, name: str) -> dict[ModelVersion, dict[str, str]]:
    """With their tags, which Unity Catalog's search doesn't give."""
    with tracking.connect() as client:
        quoted = f'"{name}"' if "'" in name else f"'{name}'"
        # Unity Catalog can't sort them.
        found = list(page := client.search_model_versions(f"name={quoted}", max_results=1000))
        while page.token:
            found += (page := client.search_model_versions(f"name={quoted}", max_results=1000, page_token=page.token))
    return {version_of(each): {} if tracking.is_databricks else dict(each.tags) for each in found}


def models(tracking: Tracking) -> list[tuple[str, dict[str, str], dict[str, str]]]:
    """The first hundred registered models: each one's name, the versions of its aliases, and its tags."""
    with tracking.connect() as client:
        found = client.search_registered_models(max_results=100)
    return [(each.name, {alias: str(at) for alias, at in each.aliases.items()}, dict(each.tags)) for each in found]


def register(tracking: Tracking, name: str, model_uri: str) -> ModelVersion:
    """Register a logged model as the next version."""
    with tracking.as_default(), tracking.connect():
        import mlflow

        return version_of(mlflow.register_model(model_uri, name))


def set_alias(tracking: Tracking, model: ModelVersion, alias: str) -> None:
    with tracking.connect() as client:
        client.set_registered_model_alias(model.name, alias, model.version)


def drop_alias(tracking: Tracking, name: str, alias: str) -> None:
    with tracking.connect() as client:
        client.delete_registered_model_alias(name, alias)


def plain_key(key: str) -> str:
    """In the characters that Unity Catalog takes in a tag's key."""
    return re.sub(r"\W", "_", key)


def read_tag(tags: Mapping[str, str], key: str) -> str | None:
    return tags.get(key) or tags.get(plain_key(key))


def key_for(tracking: Tracking, key: str) -> str:
    return plain_key(key) if tracking.is_databricks else key


def model_tags(tracking: Tracking, name: str) -> dict[str, str]:
    with tracking.connect() as client, unless_missing():
        return dict(client.get_registered_model(name).tags)
    return {}


def set_model_tag(tracking: Tracking, name: str, key: str, value: str) -> None:
    """What has been deleted has nowhere to show a tag, which is no reason to fail."""
    with tracking.connect() as client, unless_missing():
        client.set_registered_model_tag(name, key_for(tracking, key), value)


def set_tags(tracking: Tracking, name: str, version: str, tags: Mapping[str, str], moves: Mapping[str, str]) -> None:
    """`moves` has the keys of tags to rename, where they are there, and their new keys."""
    with tracking.connect() as client, unless_missing():
        present = client.get_model_version(name, version).tags
        moved = {key: value for key in moves if (value := read_tag(present, key))}
        for key, value in ({moves[key]: value for key, value in moved.items()} | dict(tags)).items():
            if read_tag(present, key) != value:
                client.set_model_version_tag(name, version, key_for(tracking, key), value)
        for key in moved:
            client.delete_model_version_tag(name, version, key_for(tracking, key))


def local_copy(tracking: Tracking, model: ModelVersion, cache: Path) -> Path:
    """The version's folder in `cache`, downloaded the first time. It lets a pass go on while MLflow is down."""
    copies = cache / hashlib.sha256(model.name.encode()).hexdigest()[:16]
    folder = copies / f"{model.version}-{model.created}"
    if not folder.is_dir():
        copies.mkdir(parents=True, exist_ok=True)
        # Renamed into place, so that an interrupted download is never taken for a model.
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            download = Path(scratch, "model")
            with tracking.as_default(), tracking.connect():
                import mlflow

                mlflow.artifacts.download_artifacts(model.uri, dst_path=str(download))
            try:
                download.rename(folder)
            except OSError:
                if not folder.is_dir():
                    raise
    folder.touch()
    for unused in sorted(copies.iterdir(), key=lambda copy: copy.stat().st_mtime, reverse=True)[_COPIES_KEPT:]:
        shutil.rmtree(unused, ignore_errors=True)
    return folder


def version_of(found: Any) -> ModelVersion:
    return ModelVersion(found.name, str(found.version), int(found.creation_timestamp))
