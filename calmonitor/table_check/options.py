"""What `check` is asked."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Self

from pydantic import Field, ValidationError, field_validator

from calmonitor.config.base import Budget, Count, Name, Names, ProperShare
from calmonitor.config.loading import describe_invalid
from calmonitor.config.monitor import Family
from calmonitor.config.tables import TableSettings
from calmonitor.errors import InputError
from calmonitor.inputs.tables.request import SettingStyle, option_name
from calmonitor.stats.accuracy import TOP_ANSWER_IS_RIGHT, TOP_ANSWER_THRESHOLD
from calmonitor.stats.charts.design import RAREST_FALSE_ALARM


class CheckOptions(TableSettings):
    event: Names | None = None
    classes: Names | None = None
    segment_by: Name | None = None
    recalibrate_on: Count | None = Field(None, ge=2)
    recalibration: Family | None = None
    false_alarm_every: Budget | None = None
    group_by: Name | None = None
    shuffle: bool = False
    accuracy_drop: ProperShare | None = None
    recall_drop: ProperShare | None = None
    precision_drop: ProperShare | None = None
    threshold: ProperShare | None = None

    @field_validator("false_alarm_every")
    @classmethod
    def _within_range(cls, value: int | timedelta | None) -> int | timedelta | None:
        if isinstance(value, int) and not 2 <= value <= RAREST_FALSE_ALARM:
            raise ValueError("should be a number of predictions from 2 to 1e15, or a time such as 1y")
        return value

    @classmethod
    def parse(cls, options: Mapping[str, object], style: SettingStyle) -> Self:
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            details = error.errors()[0]
            raise InputError(
                f"{option_name(str(details['loc'][0]), style)}: {describe_invalid(details, cls)}"
            ) from None

    def with_top_answers(self) -> Self:
        """For a table that gives the top answer and its probability. Whether that is right becomes the event."""
        threshold = self.threshold or TOP_ANSWER_THRESHOLD
        return self.model_copy(update={"classes": None, "event": (TOP_ANSWER_IS_RIGHT,), "threshold": threshold})

    @property
    def multiclass(self) -> bool:
        return not self.event and max(len(names or ()) for names in (self.prob, self.log_odds, self.classes)) > 1
