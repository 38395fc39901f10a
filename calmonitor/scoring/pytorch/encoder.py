"""A pretrained timm network whose features measure novelty, from the Hugging Face hub or a folder."""

import copy
import functools
import hashlib
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from calmonitor.config.scoring import Preprocess, ScoringSettings
from calmonitor.errors import InputError, UnavailableError
from calmonitor.scoring.images.failures import ImageFailure, briefly
from calmonitor.scoring.pytorch.devices import choose_device, to_device
from calmonitor.scoring.pytorch.features import narrowed
from calmonitor.scoring.pytorch.model import ModelInput
from calmonitor.scoring.pytorch.preprocessing import Recipe
from calmonitor.scoring.pytorch.reader import ImageReader
from calmonitor.stats.novelty import Features

_FILES = ("config.json", "model.safetensors")
# Half the usual side, for a quarter of the work.
_SIDE = 112
_BATCH = 32
_REMEDY = f"Set `labelling.novelty` to `model`, or to a timm model or a folder that has its {' and '.join(_FILES)}."


class Encoder:
    def __init__(self, folder: Path, settings: ScoringSettings) -> None:
        import timm

        try:
            network = timm.create_model(f"local-dir:{folder}", pretrained=True, num_classes=0).eval()
        except Exception as error:
            raise InputError(f"{folder} holds no timm model: {briefly(error)}. {_REMEDY}") from error
        config = network.pretrained_cfg
        side = config["input_size"][1] if config.get("fixed_input_size") else _SIDE
        own = Preprocess(
            size=(side, side),
            interpolation="bicubic",
            mean=config["mean"],
            std=config["std"],
            exif_rotation=settings.preprocess.exif_rotation,
        )
        settings = settings.model_copy(update={"preprocess": own})
        self._recipe = Recipe(settings, ModelInput(torch.float32), "RGB" if config["input_size"][0] == 3 else "L")
        self._reader, self._device = ImageReader(settings, self._recipe), choose_device(settings.device)
        self._network = network.to(memory_format=torch.channels_last)
        if self._device.type != "cpu":
            self._try_device(torch.zeros(1, config["input_size"][0], side, side), settings.device)
        with (folder / _FILES[1]).open("rb") as weights:
            self.digest = hashlib.file_digest(weights, "sha256").hexdigest()[:16]

    def _try_device(self, trial: torch.Tensor, setting: str) -> None:
        """Move there, or under `device: auto` stay on the CPU if that fails."""
        try:
            moved = copy.deepcopy(self._network).to(self._device)
            with torch.inference_mode():
                moved(trial.to(self._device)).cpu()
            self._network = moved
        except RuntimeError as error:
            if setting != "auto":
                raise self._device_error(error) from error
            self._device = torch.device("cpu")

    def _device_error(self, error: Exception) -> UnavailableError:
        return UnavailableError(
            f"The encoder failed on {self._device}: {briefly(error)}. Run again, or change `device`."
        )

    def features(self, paths: Sequence[str]) -> Features:
        """A row for each path. They have just been scored, so one that can't be read now must be tried again."""
        parts = []
        for start in range(0, len(paths), _BATCH):
            some, images = paths[start : start + _BATCH], []
            for image in self._reader.read(some, _BATCH):
                if isinstance(image, ImageFailure):
                    raise UnavailableError(f"An image changed while it was scored ({image.reason}). Run again.")
                images.append(image)
            try:
                with torch.inference_mode():
                    batch = self._recipe.finish(to_device(torch.from_numpy(np.stack(images)), self._device))
                    parts.append(narrowed(self._network(batch)))
            except RuntimeError as error:
                raise self._device_error(error) from error
        return np.concatenate(parts)


def load_encoder(name: str, settings: ScoringSettings, *, code_dir: Path, cache: Path) -> Encoder:
    """`name` is a folder, from `code_dir`, or else a model on the hub, which is fetched into `cache` once."""
    folder = code_dir / Path(name).expanduser()
    if not folder.is_dir():
        folder = _fetched(name, cache / "encoders" / name.replace("/", "--"))
    if missing := [file for file in _FILES if not (folder / file).is_file()]:
        raise InputError(f"{folder} has no {missing[0]}. {_REMEDY}")
    return _loaded(folder, settings.for_scoring_alone(), (folder / _FILES[1]).stat().st_mtime_ns)


@functools.lru_cache(maxsize=2)
def _loaded(folder: Path, settings: ScoringSettings, modified: int) -> Encoder:
    return Encoder(folder, settings)


def _fetched(name: str, folder: Path) -> Path:
    """Our own copy, so that neither an outage nor a new upload changes what novelty means."""
    if folder.is_dir():
        return folder
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import (
        EntryNotFoundError,
        HFValidationError,
        LocalEntryNotFoundError,
        RepositoryNotFoundError,
    )

    try:
        files = [hf_hub_download(name, file) for file in _FILES]
    except Exception as error:
        is_absent = isinstance(error, HFValidationError | EntryNotFoundError | RepositoryNotFoundError)
        # The local one is what an outage raises.
        if is_absent and not isinstance(error, LocalEntryNotFoundError):
            raise InputError(
                f"{name} is neither a folder nor a timm model on the Hugging Face hub. {_REMEDY}"
            ) from error
        raise UnavailableError(
            f"{name} can't be fetched from the Hugging Face hub: {briefly(error)}. {_REMEDY}"
        ) from error
    folder.parent.mkdir(parents=True, exist_ok=True)
    unfinished = Path(tempfile.mkdtemp(dir=folder.parent))
    for file in files:
        shutil.copy(file, unfinished)
    try:
        unfinished.rename(folder)
    except OSError:
        shutil.rmtree(unfinished)  # Another worker was quicker.
    return folder
