"""What a caller wants from a table, and how to tell them that they can't have it."""

import hashlib
import json
from dataclasses import dataclass
from typing import Literal

from calmonitor.config.tables import Answers, MonitorTableSettings, TableSettings
from calmonitor.errors import InputError
from calmonitor.inputs.tables.limits import MAX_COLUMNS

# Where the user gives settings: on the command line, as arguments of `check`, or in calmonitor.yaml.
SettingStyle = Literal["flag", "keyword", "yaml"]
_USUAL_EMBEDDING = 512


class UnfinishedError(InputError):
    """The file can't be read as it is, but would look like this if it were still being written."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to read from a table, and how to word what is wrong with it."""

    name: str  # Of the table, for messages.
    kind: Literal["predictions", "labels"]
    settings: TableSettings
    classes: tuple[str, ...] | None
    event: tuple[str, ...] | None
    multiclass: bool
    require_labels: bool = False  # Predictions with no label column are refused.
    may_be_metadata: bool = False  # A table of labels may lack their column, as it lies beside images.
    takes_outside_answers: bool = False  # A label may be `other`, `unsure`, or a class that the model doesn't have.
    joined_by_id: bool = True  # Where the table has ids, a row without one is skipped.
    late_labels: bool = False  # Labels also come in tables of their own.
    style: SettingStyle = "keyword"
    group_by: str | None = None  # A column that is always among the extras.
    novelty: str | None = None  # A column of numbers.
    embedding: str | None = None  # A column of lists of numbers.
    uses_times: bool = True
    # Whether rows are read as their top answers: of that kind, never, or as the table itself shows.
    answers: Answers | Literal["never", "as found"] = "as found"

    @property
    def digest(self) -> str:
        """Of the settings that give rows their meaning. Rows refused under other settings deserve another reading."""
        table = self.settings.model_dump(mode="json", exclude_defaults=True, exclude={"extras"})
        meaning = [table, self.classes, self.event, self.multiclass]
        return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def cells_in_lists(self) -> int:
        """About how many values a row's lists hold, to size a block by."""
        return len(self.classes or ()) + (_USUAL_EMBEDDING if self.embedding else 0)

    def option(self, setting: str) -> str:
        return option_name(setting, self.style)

    def error(self, message: str, row: int | None = None) -> InputError:
        return InputError(f"{self.name}{'' if row is None else f', row {row}'}: {message}")

    def unfinished(self, message: str) -> UnfinishedError:
        return UnfinishedError(f"{self.name}: {message}")

    def check_width(self, columns: int) -> None:
        if columns > MAX_COLUMNS:
            raise self.error(f"it has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Save only those needed.")


def option_name(setting: str, style: SettingStyle) -> str:
    """A setting as this user would give it."""
    if style == "flag":
        return f"--{setting.replace('_', '-')}"
    if setting == "novelty":
        return "`labelling.novelty`"
    return f"`table.{setting}`" if style == "yaml" and setting in MonitorTableSettings.model_fields else f"`{setting}`"


def quoted(text: str | None) -> str:
    """A cell or a name for a message: short, and with control characters spelled out."""
    text = text or ""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: list[str] | tuple[str, ...], most: int = 15) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + more
