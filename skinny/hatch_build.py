"""Builds calmonitor-skinny from the full project's source and pyproject.toml, so that the two can't drift apart."""

import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging.requirements import Requirement

FOR_IMAGES = {"huggingface-hub", "timm", "torch", "torchvision"}
EXTRAS = ("postgres", "s3", "dask")
_COPY_IN_SDIST = "full"


def _full_project(root: str) -> Path:
    """The checkout, or the copy of it that a source distribution holds."""
    copy = Path(root, _COPY_IN_SDIST)
    return copy if copy.is_dir() else Path(root).resolve().parent


class Metadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        folder = _full_project(self.root)
        full = tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        metadata |= {key: full[key] for key in metadata["dynamic"]}
        metadata["dependencies"] = [each for each in full["dependencies"] if Requirement(each).name not in FOR_IMAGES]
        metadata["optional-dependencies"] = {extra: full["optional-dependencies"][extra] for extra in EXTRAS}
        readme = (folder / full["readme"]).read_text(encoding="utf-8")
        metadata["readme"] = {"content-type": "text/markdown", "text": readme}


class Files(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        folder = _full_project(self.root)
        if self.target_name == "sdist":
            names = ("calmonitor", "pyproject.toml", "README.md", "LICENSE")
            build_data["force_include"] |= {str(folder / name): f"{_COPY_IN_SDIST}/{name}" for name in names}
        else:
            build_data["force_include"][str(folder / "calmonitor")] = "calmonitor"
            build_data["extra_metadata"][str(folder / "LICENSE")] = "LICENSE"
