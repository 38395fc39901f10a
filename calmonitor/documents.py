"""What is stored as JSON, and how it is read back."""

from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, Self

from pydantic import (
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    ValidationError,
    model_serializer,
    model_validator,
)
from pydantic_core import to_jsonable_python

from calmonitor.errors import InputError

# Marks a field that is left out while it is empty, so that what doesn't use it is stored as it was without the field.
UNLESS_EMPTY = Field(exclude_if=lambda value: not value)
UNLESS_NONE = Field(exclude_if=lambda value: value is None)


class Document:
    """The base of every dataclass that is stored. Its fields are a stored format, which users' state depends on.

    To rename a field, keep its key: `new: Annotated[int, Field(alias="old")]`. tests/upgrades fails on any other way.
    A subclass declared with `format=N` stores that number, and refuses a higher one. `name` is for messages.
    """

    __pydantic_config__ = ConfigDict(extra="forbid")
    _name: ClassVar[str] = "document"
    _format: ClassVar[int | None] = None

    def __init_subclass__(cls, *, name: str | None = None, format: int | None = None) -> None:
        super().__init_subclass__()
        cls._name, cls._format = name or cls._name, format or cls._format

    def to_dict(self) -> dict[str, Any]:
        # In two steps, as pydantic's own JSON mode would turn an infinity into null here.
        return to_jsonable_python(_adapter(type(self)).dump_python(self, by_alias=True), inf_nan_mode="constants")

    @classmethod
    def from_dict(cls, stored: object) -> Self:
        try:
            return _adapter(cls).validate_python(stored)
        except ValidationError as invalid:
            details = invalid.errors()[0]
            if isinstance(refusal := details.get("ctx", {}).get("error"), InputError):
                raise refusal from None
            place = ".".join(map(str, details["loc"])) or "its top"
            raise InputError(
                f"The stored {cls._name} is damaged at {place}: {details['msg']}. Restore it from a backup."
            ) from None

    @classmethod
    def _header(cls) -> dict[str, int | str]:
        """What is stored before the fields."""
        return {} if cls._format is None else {"format": cls._format}

    @model_validator(mode="before")
    @classmethod
    def _without_header(cls, stored: object) -> object:
        if cls._format is None:
            return stored
        number = stored.get("format") if isinstance(stored, dict) else None
        if not isinstance(stored, dict) or not isinstance(number, int):
            raise InputError(f"This is not a stored {cls._name}: it has no format number.")
        if number > cls._format:
            raise InputError(
                f"This {cls._name} was stored in format {number} by a newer calmonitor, and this one reads up to "
                f"format {cls._format}. Upgrade calmonitor."
            )
        header = cls._header()
        return {key: value for key, value in stored.items() if key not in header}

    @model_serializer(mode="wrap")
    def _with_header(self, dump: SerializerFunctionWrapHandler) -> object:
        return self._header() | dump(self)


# Built on first use, so that importing a document costs nothing.
_adapter: Callable[[type], TypeAdapter] = cache(TypeAdapter)
