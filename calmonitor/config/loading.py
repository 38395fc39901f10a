"""Read a YAML file into settings, with errors that name the line and the fix."""

import difflib
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from calmonitor.config.yaml_text import Place, read_yaml
from calmonitor.errors import InputError

Settings = TypeVar("Settings", bound=BaseModel)

_MOST_ERRORS = 10
_PLAIN_MESSAGES = {
    "missing": "is required",
    "model_type": "should be a group of settings, each as `name: value` on an indented line",
    "dict_type": "should be a group of settings, each as `name: value` on an indented line",
    "list_type": "should be a list, such as [a, b]",
    "tuple_type": "should be a list, such as [a, b]",
    "string_type": "should be one piece of text; put it in quotes if it has brackets, braces or a colon",
    "bool_parsing": "should be true or false",
    "float_parsing": "should be a number with a decimal point, such as 0.5 or 1e-5",
    "int_parsing": "should be a whole number",
}


def load_yaml_settings(path: Path, model: type[Settings]) -> Settings:
    """Read `path` as `model`. Messages quote keys but no values, since a URL may hold a password."""
    data, lines = read_yaml(path)
    try:
        return model.model_validate(data, context={"folder": path.parent})
    except ValidationError as error:
        # A value that fits no member of a union fails once for each. The first failure is enough.
        by_place: dict[Place, str] = {}
        for details in error.errors():
            place = _place_of(details, lines)
            by_place.setdefault(place, describe_invalid(details, model))
        found = sorted(((_line_of(place, lines), place, text) for place, text in by_place.items()), key=lambda e: e[0])
        messages = [
            f"{path}, line {line}: {_dotted(place)}: {text}" if place else f"{path}: {text}"
            for line, place, text in found[:_MOST_ERRORS]
        ]
        if len(found) > _MOST_ERRORS:
            messages.append(f"... and {len(found) - _MOST_ERRORS} more")
        raise InputError("\n".join(messages)) from None


def _place_of(details: ErrorDetails, lines: dict[Place, int]) -> Place:
    """The error's keys, without the names that pydantic adds for members of a union."""
    place: Place = ()
    for key in details["loc"]:
        if (*place, key) in lines:
            place = (*place, key)
    return (*place, details["loc"][-1]) if details["type"] == "missing" else place


def _line_of(place: Place, lines: dict[Place, int]) -> int:
    return lines.get(place) or lines.get(place[:-1], 1)


def _dotted(place: Place) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in place).removeprefix(".")


def describe_invalid(details: ErrorDetails, model: type[BaseModel]) -> str:
    """One of pydantic's errors in plain words, to follow the setting's name."""
    if details["type"] == "extra_forbidden":
        return _describe_unknown_key(details["loc"], model)
    if details["type"] in _PLAIN_MESSAGES:
        return _PLAIN_MESSAGES[details["type"]]
    return details["msg"].removeprefix("Value error, ").removeprefix("Input ")


def _describe_unknown_key(location: Place, model: type[BaseModel]) -> str:
    key = str(location[-1])
    known = sorted(_section_at(model, location[:-1]).model_fields)
    if close := difflib.get_close_matches(key.lower().replace("-", "_").replace(" ", "_"), known, n=1):
        return f"unknown setting. Did you mean `{close[0]}`?"
    if key in _keys_at_any_depth(model):
        return "this setting belongs in another group: check its indentation"
    return f"unknown setting. The settings here are {', '.join(known)}"


def _section_at(section: type[BaseModel], location: Place) -> type[BaseModel]:
    """The group of settings that the keys in `location` lead to, from `section`."""
    keys = iter(location)
    for key in keys:
        # A key that is no setting is a place in a list, or the name of a union's member.
        if field := section.model_fields.get(str(key)):
            section = next(_sections_in(field.annotation))
            if typing.get_origin(field.annotation) is dict:
                next(keys)  # A name of the user's choosing, which may well be a setting's too.
    return section


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections_in(argument)


def _keys_at_any_depth(section: type[BaseModel]) -> set[str]:
    inner = (each for field in section.model_fields.values() for each in _sections_in(field.annotation))
    return set(section.model_fields).union(*map(_keys_at_any_depth, inner))
