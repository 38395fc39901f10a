"""The settings of one monitor."""

import difflib
import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    Field,
    PositiveFloat,
    PositiveInt,
    PrivateAttr,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from calmonitor.config.base import Budget, Count, Duration, Names, ProperShare, Section
from calmonitor.config.labelling import DEFAULT_ENCODER, NO_NOVELTY, OWN_FEATURES, LabellingSettings
from calmonitor.config.scoring import ScoringSettings
from calmonitor.config.sql import FolderOrSql, SqlSettings
from calmonitor.config.tables import Answers, MonitorTableSettings
from calmonitor.stats.accuracy import TOP_ANSWER_IS_RIGHT, TOP_ANSWER_THRESHOLD
from calmonitor.stats.charts.design import CHANGED_CHART, STANDARD_CHARTS, UNFAMILIAR_CHART, ChartDesign, ChartSpec

Family = Literal["auto", "llo", "prelec"]
# A shift for each must fit in a tag of the model version.
_MOST_CLASSES_ADAPTED = 1800
_MODEL_URI = re.compile(r"models:/(?P<name>[^/@]+)(?:@(?P<alias>[\w-]+)|/(?P<version>\d+))")


class ModelReference(NamedTuple):
    name: str
    alias: str | None
    version: str | None


class ChartSettings(Section):
    """A chart of the user's own: the miscalibration that it is tuned to."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z][\w-]{0,39}$")]
    delta: PositiveFloat = 1
    gamma: PositiveFloat = 1
    family: Literal["llo", "prelec"] = "llo"


class SilenceSettings(Section):
    """How long a monitor may go without input before it says so. 0 switches a check off."""

    batches: Duration = timedelta(days=3)
    labels: Duration = timedelta(days=7)


class RetrainSettings(Section):
    trainer: Annotated[str, Field(pattern=r"^[\w.]+:[\w.]+$")] | None = None
    deployment: Annotated[str, Field(pattern=r"^[^/]+/[^/]+$")] | None = None
    manifests: str | None = None
    epochs: PositiveInt | None = None
    learning_rate: PositiveFloat | None = None
    auto_promote: bool = False

    @model_validator(mode="after")
    def _one_trainer(self) -> Self:
        if self.trainer and self.deployment:
            raise ValueError("give `trainer` or `deployment`, not both")
        return self

    @property
    def has_trainer(self) -> bool:
        return bool(self.trainer or self.deployment)


class MonitorSettings(ScoringSettings):
    model: str | None = None
    classes: tuple[str, ...] | None = None
    event: Names | None = None

    reference: str | None = None
    inbox: FolderOrSql | None = None
    labels: FolderOrSql | None = None
    table: MonitorTableSettings = MonitorTableSettings()
    label_wait: Duration | None = None
    unlabelled: Literal["skip", "non_event"] = "skip"
    labelling: LabellingSettings = LabellingSettings()

    recalibration: Family = "auto"
    adapt: bool = False
    false_alarm_every: Budget = 100_000
    charts: tuple[ChartSettings, ...] | None = None
    limits: Literal["allow_for_error", "plain", "monte_carlo"] = "allow_for_error"
    seed: Count = 0
    draws: Count | None = None
    time_point: Literal["prediction", "batch", "hour", "day"] = "prediction"
    watch_classes: Names = ()
    segment_by: str | None = None
    max_segments: Annotated[Count, Field(gt=0)] = 50
    group_by: str | None = None
    accuracy_drop: ProperShare | None = None
    recall_drop: ProperShare | None = None
    precision_drop: ProperShare | None = None
    threshold: ProperShare = 0.5

    notify: tuple[SecretStr, ...] = ()
    watch_inputs: bool = False
    silence: SilenceSettings = SilenceSettings()
    on_signal: Literal["review", "retrain"] = "review"
    retrain: RetrainSettings = RetrainSettings()
    keep_for: Duration | None = None
    dask: str | None = None
    publish_as: str | None = None

    _has_models_classes: bool = PrivateAttr(False)
    _top_answers: tuple[Answers, tuple[str, ...] | None] | None = PrivateAttr(None)

    @field_validator("publish_as", mode="before")
    @classmethod
    def _a_name_alone(cls, value: Any) -> Any:
        if isinstance(value, str) and (not value.strip() or re.search("[/:@]", value)):
            raise ValueError("should be the name of a registered model alone, such as churn-calibrated")
        return value

    @field_validator("model")
    @classmethod
    def _registry_uri(cls, value: str | None) -> str | None:
        if value is not None and not _MODEL_URI.fullmatch(value):
            raise ValueError("should be models:/NAME@ALIAS or models:/NAME/VERSION")
        return value

    @field_validator("classes", mode="before")
    @classmethod
    def _classes_from_file(cls, value: Any, info: ValidationInfo) -> Any:
        return _read_classes((info.context or {}).get("folder", Path()) / value) if isinstance(value, str) else value

    @field_validator("notify", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("dask", mode="before")
    @classmethod
    def _workers_or_address(cls, value: Any) -> Any:
        if value is not None and not re.fullmatch(r"[1-9]\d*|\w+://.+", str(value)):
            raise ValueError("should be a number of local worker processes, or a scheduler such as tcp://host:8786")
        return None if value is None else str(value)

    @field_validator("charts", mode="before")
    @classmethod
    def _standard_names(cls, value: Any) -> Any:
        if isinstance(value, str):
            value = [value]
        if not isinstance(value, list):
            return value
        return [_standard_chart(entry) if isinstance(entry, str) else entry for entry in value]

    @model_validator(mode="after")
    def _check_agreement(self) -> Self:
        self._check_classes()
        if self.model and not self.inbox:
            raise ValueError("a monitor with a `model` needs an `inbox`: the folder where batches of images arrive")
        if self.model and isinstance(self.inbox, SqlSettings):
            raise ValueError("with a `model`, `inbox` is a folder of images. To read predictions, leave `model` out")
        if self.model and self.table.embedding:
            raise ValueError("`table.embedding` is for tables of predictions. A `model` gives its own features")
        if self.unlabelled == "non_event" and (self.label_wait is None or self.multiclass):
            raise ValueError("`unlabelled: non_event` needs `label_wait` and an `event`")
        if self.on_signal == "retrain" and not self.can_retrain:
            raise ValueError("with no `model`, `on_signal: retrain` needs `retrain.trainer` or `retrain.deployment`")
        if self.retrain.auto_promote and not (self.model and self.model_reference.alias):
            raise ValueError("`retrain.auto_promote` moves an alias, so `model` must be models:/NAME@ALIAS")
        if self.model and self.group_by and "(" in self.group_by:
            try:
                re.compile(self.group_by)
            except re.error as error:
                raise ValueError(f"`group_by` is not a valid pattern: {error}. One that works is ^(.+)_") from None
        self._check_labelling()
        if self.adapt and self.model and self.multiclass and len(self.distinct_classes or ()) > _MOST_CLASSES_ADAPTED:
            raise ValueError(f"with a `model`, `adapt` takes up to {_MOST_CLASSES_ADAPTED:,} classes. Name an `event`")
        if self.multiclass and self.threshold != 0.5:
            raise ValueError("`threshold` needs an `event`. Of all classes, the answer is the likeliest")
        for name in ("recall_drop", "precision_drop"):
            if self.multiclass and getattr(self, name):
                raise ValueError(f"`{name}` needs an `event`: the class to catch. For all classes, use `accuracy_drop`")
        if self.classes or not self.model:
            self.chart_design()
        return self

    def with_models_classes(self, classes: tuple[str, ...]) -> Self:
        """Raises ValueError if the other settings don't fit them."""
        filled = self.model_copy(update={"classes": classes})
        filled._has_models_classes = True
        return filled._check_agreement()  # type: ignore[operator]

    def with_top_answers(self, answers: Answers) -> Self:
        """For tables that give the top answer and its probability. Whether that answer is right becomes the event."""
        if self.model or self.event:
            return self
        threshold = self.threshold if "threshold" in self.model_fields_set else TOP_ANSWER_THRESHOLD
        changes = {"classes": None, "watch_classes": (), "event": (TOP_ANSWER_IS_RIGHT,), "threshold": threshold}
        changed = self.model_copy(update=changes)
        changed._top_answers = answers, self.classes
        return changed

    @property
    def answers(self) -> Answers | None:
        return self._top_answers[0] if self._top_answers else None

    @property
    def listed_classes(self) -> tuple[str, ...] | None:
        """`classes` as they were given, which `with_top_answers` takes off the charts."""
        return self._top_answers[1] if self._top_answers else self.classes

    def _check_labelling(self) -> None:
        if self.labelling.has_budget and self.unlabelled == "non_event":
            raise ValueError("with `labelling`, most rows get no label, so `unlabelled: non_event` can't be right")
        if self.novelty and not (self.model or self.reference):
            raise ValueError(f"`labelling.novelty` needs a `reference` that has the column {self.novelty} too")
        added = {UNFAMILIAR_CHART: self.labelling.has_budget and self.novelty, CHANGED_CHART: self.labelling.on_change}
        for name in filter(added.get, added):
            if any(each.name.startswith(name) for each in self.charts or ()):
                raise ValueError(f"`labelling` adds charts named {name}. Start the names of yours otherwise")

    def _check_classes(self) -> None:
        if self.distinct_classes is None:
            return
        if len(self.distinct_classes) < 2:
            raise ValueError("`classes` needs two names or more")
        for name in self.event or ():
            if name not in self.distinct_classes:
                close = [each for each in self.distinct_classes if name.casefold() in each.casefold()][:1]
                close = close or difflib.get_close_matches(name, self.distinct_classes, n=1)
                hint = f". Did you mean {close[0]!r}?" if close else ""
                raise ValueError(f"`event` names {name!r}, which is not one of `classes`{hint}")
        if self.event is not None and not 0 < len(set(self.event)) < len(self.distinct_classes):
            raise ValueError("`event` must name some of the classes, not all or none. Leave it out to monitor all")

    @property
    def multiclass(self) -> bool:
        return bool(self.classes or self.model) and self.event is None

    @property
    def distinct_classes(self) -> tuple[str, ...] | None:
        """Outputs that share a name are one class, since no label can tell them apart."""
        return None if self.classes is None else tuple(dict.fromkeys(self.classes))

    @property
    def has_models_classes(self) -> bool:
        """Whether `classes` was left for the model to give."""
        return self._has_models_classes or bool(self.model and self.classes is None)

    @property
    def novelty(self) -> str | None:
        """`labelling.novelty`, with its default filled in."""
        given = self.labelling.novelty
        if given is None and self.model:
            return DEFAULT_ENCODER if self.labelling.has_budget else OWN_FEATURES
        if given is None:
            return self.table.embedding if self.reference else None
        return None if given.lower() == NO_NOVELTY else given

    @property
    def novelty_column(self) -> str | None:
        """The column of numbers that gives a table's novelty, if it isn't measured from embeddings."""
        return None if self.model or self.novelty == self.table.embedding else self.novelty

    @property
    def can_retrain(self) -> bool:
        return bool(self.model or self.retrain.has_trainer)

    @property
    def model_reference(self) -> ModelReference:
        match = _MODEL_URI.fullmatch(self.model or "")
        assert match, "only a monitor with a model has a model reference"
        return ModelReference(**match.groupdict())

    def chart_design(self) -> ChartDesign:
        return (
            ChartDesign(
                charts=None if self.charts is None else tuple(ChartSpec(**chart.model_dump()) for chart in self.charts),
                limits=self.limits,
                seed=self.seed,
                draws=self.draws,
                classes=self.distinct_classes if self.multiclass else None,
                watch_classes=self.watch_classes,
                max_segments=self.max_segments if self.segment_by else 0,
            )
            .with_budget(self.false_alarm_every)
            .with_drops(self, self.threshold)
        )


def _standard_chart(name: str) -> dict[str, Any]:
    if name not in STANDARD_CHARTS:
        raise ValueError(
            f"{name!r} is not one of {', '.join(STANDARD_CHARTS)}. "
            "Write a chart of your own as {name: my_chart, delta: 1.5, gamma: 1}"
        )
    chart = STANDARD_CHARTS[name]
    return {"name": name, "delta": chart.delta, "gamma": chart.gamma, "family": chart.family}


def _read_classes(file: Path) -> list[str]:
    try:
        raw = file.read_bytes()
        lines = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig").splitlines()
    except OSError:
        raise ValueError(
            f"should be a list such as [a, b], or a text file with a class a line. {file} is neither"
        ) from None
    except UnicodeDecodeError:
        raise ValueError(f"{file} is not UTF-8 text. Save it as UTF-8") from None
    names = [line.strip() for line in lines]
    while names and not names[-1]:
        names.pop()
    if "" in names:
        raise ValueError(f"{file}, line {names.index('') + 1} is empty. Each line names one of the model's outputs")
    return names
