"""The settings that say which predictions get a label, and how novelty is measured."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from calmonitor.config.base import Count, Name, Section, Share

# Values of `novelty`, beside a column's name and an encoder's.
OWN_FEATURES, NO_NOVELTY = "model", "none"
DEFAULT_ENCODER = "timm/resnet18.a1_in1k"


class LabellingSettings(Section):
    share: Share | None = None
    per_day: Annotated[Count, Field(gt=0)] | None = None
    on_change: Annotated[Count, Field(gt=0)] | None = None
    novelty: Annotated[Name, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _one_budget(self) -> Self:
        if self.share and self.per_day:
            raise ValueError("give `share` or `per_day`, not both")
        return self

    @property
    def has_budget(self) -> bool:
        """Whether only requested labels are charted."""
        return bool(self.share or self.per_day or self.on_change)

    @property
    def is_on_change_alone(self) -> bool:
        return bool(self.on_change) and not (self.share or self.per_day)
