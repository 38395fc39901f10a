"""The settings that say how images become a model's input, and how its output is read."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveInt, field_validator, model_validator

from calmonitor.config.base import Name, Section


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_height_and_width(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value, value]


Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Size = Annotated[tuple[PositiveInt, PositiveInt], BeforeValidator(_as_height_and_width)]


class Preprocess(Section):
    """From a decoded image to the model's input: either a recipe (resize, crop, scale, normalise) or `transform`."""

    size: Size | None = None
    """Height and width of the input. Without `resize`, images are stretched to it."""
    resize: PositiveInt | tuple[PositiveInt, PositiveInt] | None = None
    """The shorter side (or height and width) to resize to, before `size` is cropped from the centre."""
    interpolation: Literal["nearest", "bilinear", "bicubic", "lanczos"] = "bilinear"
    crop_rounding: Literal["nearest", "down"] = "nearest"
    """Where the crop starts when its margins are odd: torchvision rounds to nearest, Hugging Face down."""
    channels: int | None = None
    """1 or 3. Left out, the model's signature decides, then the length of `mean`, then 3."""
    scale: Positive = 1 / 255
    """What 0-255 pixel values are multiplied by, before `mean` and `std`."""
    mean: Annotated[tuple[Finite, ...], BeforeValidator(_as_list)] = (0.0,)
    std: Annotated[tuple[Positive, ...], BeforeValidator(_as_list)] = (1.0,)
    transform: str | None = None
    """`module:function`, from a PIL image to a tensor of shape (channels, height, width)."""
    exif_rotation: bool = True

    @model_validator(mode="after")
    def _check_agreement(self) -> Self:
        if self.channels not in (None, 1, 3):
            raise ValueError("`channels` must be 1 (grey) or 3 (RGB)")
        for name, values in (("mean", self.mean), ("std", self.std)):
            if len(values) not in (1, self.channels or 3):
                raise ValueError(f"`{name}` needs one value, or one for each channel, and has {len(values)}")
        if self.transform is not None:
            self._check_transform(self.transform)
        if self.resize is not None:
            self._check_crop(self.resize)
        return self

    @property
    def is_given(self) -> bool:
        """Whether it says how to make the model's input, and not only how to decode a file."""
        return bool(self.model_dump(exclude_defaults=True, exclude={"exif_rotation", "channels"}))

    def _check_transform(self, transform: str) -> None:
        if not re.fullmatch(r"[\w.]+:[\w.]+", transform):
            raise ValueError("`transform` must look like module:function")
        for name in ("size", "resize", "interpolation", "crop_rounding", "scale", "mean", "std"):
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"`transform` replaces the whole recipe, so remove `{name}`")

    def _check_crop(self, resize: int | tuple[int, int]) -> None:
        if self.size is None:
            raise ValueError("`resize` needs `size`, the height and width that are then cropped from the centre")
        height, width = _as_height_and_width(resize)
        if height < self.size[0] or width < self.size[1]:
            raise ValueError("`size` is cropped from the resized image, so it can't be larger than `resize`")


class ScoringSettings(Section):
    """The part of a monitor's settings that scoring reads."""

    preprocess: Preprocess = Preprocess()
    outputs: Literal["logits", "one_logit", "probabilities"] = "logits"
    output_key: Name | None = None
    """The key, attribute or position of the scores, where the model returns several things."""
    device: str = "auto"
    batch_size: PositiveInt | None = None
    """Images in a mini-batch. Left out, it follows from the image size and the device."""
    max_megapixels: Positive = 250
    max_file_megabytes: Positive = 512

    def for_scoring_alone(self) -> "ScoringSettings":
        """As a cache's key: without a monitor's other settings, which may not be hashable."""
        return ScoringSettings(**{name: getattr(self, name) for name in ScoringSettings.model_fields})

    @field_validator("device")
    @classmethod
    def _check_device(cls, value: str) -> str:
        if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", value):
            raise ValueError("must be auto, cpu, cuda, cuda:N or mps")
        return value
