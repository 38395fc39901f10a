"""Registering a calibrated model under a name that one monitor owns. Every call here can be repeated."""

from collections.abc import Mapping
from pathlib import Path

from calmonitor.config.monitor import ModelReference
from calmonitor.errors import InputError
from calmonitor.tracking import registry
from calmonitor.tracking.connection import Tracking, unless_missing
from calmonitor.tracking.registry import ModelVersion
from calmonitor.tracking.runs import Run

CHAMPION = "champion"
_OWNER_TAG, _FIT_TAG = "calmonitor.publisher", "calmonitor.fit"
_FOLDER = "calibrated"


def is_ours(model_tags: Mapping[str, str]) -> bool:
    return registry.read_tag(model_tags, _OWNER_TAG) is not None


def require_free(tracking: Tracking, name: str, owner: str) -> bool:
    """Refuses a name that is another's. Returns whether `owner` has it already."""
    found = registry.read_tag(registry.model_tags(tracking, name), _OWNER_TAG)
    if found == owner or (found is None and not registry.versions_of(tracking, name)):
        return found == owner
    whose = f"Another site or monitor ({found}) publishes {name}" if found else f"{name} is somebody's model already"
    raise InputError(
        f"{whose}, so it is left as it is. Give `publish_as` another name. Or, to take it over, set the registered "
        f"model's tag {_OWNER_TAG} to {owner}."
    )


def claim(tracking: Tracking, name: str, owner: str) -> None:
    if require_free(tracking, name, owner):
        return
    with tracking.connect() as client:
        try:
            # With its tag, so that of two sites at once one fails.
            client.create_registered_model(name, {registry.key_for(tracking, _OWNER_TAG): owner})
        except Exception as error:
            if getattr(error, "error_code", None) != "RESOURCE_ALREADY_EXISTS":
                raise
            if not require_free(tracking, name, owner):
                registry.set_model_tag(tracking, name, _OWNER_TAG, owner)


def version_with(tracking: Tracking, name: str, digest: str) -> ModelVersion | None:
    for version, tags in registry.versions_of(tracking, name).items():
        tags = tags or registry.resolve(tracking, ModelReference(name, None, version.version))[1]
        if registry.read_tag(tags, _FIT_TAG) == digest:
            return version
    return None


def register(run: Run, name: str, digest: str, description: str, folder: Path) -> ModelVersion:
    """The version gets its tag as it is made, so one whose maker died is found by `version_with`."""
    with run.tracking.connect() as client:
        client.log_artifacts(run.id, str(folder), _FOLDER)
        run.finish()
        tags = {registry.key_for(run.tracking, _FIT_TAG): digest}
        made = client.create_model_version(name, f"runs:/{run.id}/{_FOLDER}", run.id, tags, description=description)
    return registry.version_of(made)


def champion_of(tracking: Tracking, name: str) -> tuple[ModelVersion, str | None] | None:
    """The version that is served, and the digest of its fit. None if the alias or the model is gone."""
    with tracking.connect() as client, unless_missing():
        found = client.get_model_version_by_alias(name, CHAMPION)
        return registry.version_of(found), registry.read_tag(found.tags, _FIT_TAG)
    return None
