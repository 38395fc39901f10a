"""YAML as nested text. YAML's own typing would turn a class called `no` into False and `007` into 7."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

import yaml

from calmonitor.errors import InputError

Place = tuple[str | int, ...]

MAX_FILE_BYTES = 5_000_000
# Aliases let a short file stand for any number of values.
MAX_VALUES = 500_000
MAX_DEPTH = 30

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)(?::-([^}]*))?\}")
_NULLS = {"", "~", "null", "Null", "NULL"}
_CURLY_QUOTED = re.compile(r"[“„‘].*[”“’]")
_SYNTAX_REMEDIES = {
    "'\\t'": "Indent with spaces, not tabs.",
    "escape": "Inside double quotes a backslash is special: use single quotes, or / in paths.",
    "mapping values": "Check the indentation, and put quotes around a value that holds `: `.",
    "but got '{'": "Inside [ ] or { }, put quotes around ${VARIABLE}.",
}


def read_yaml(path: Path) -> tuple[dict[str, Any], dict[Place, int]]:
    """The file's settings, with text for every scalar, and the line of each. Keys with no value are left out."""
    try:
        documents = [node for node in yaml.compose_all(_read_text(path), yaml.BaseLoader) if node.value]
    except yaml.MarkedYAMLError as error:
        raise InputError(_describe_syntax(path, error)) from None
    except yaml.reader.ReaderError as error:
        raise InputError(f"{path}: character {error.position + 1} is not text. Save the file as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{path}: settings are nested more than {MAX_DEPTH} deep.") from None
    if not documents:
        raise InputError(f"{path} has no settings. `calmonitor init` writes an example.")
    if len(documents) > 1:
        raise InputError(f"{path}, line {documents[1].start_mark.line + 1}: remove the `---` above this line.")
    if not isinstance(documents[0], yaml.MappingNode):
        raise InputError(f"{path} should hold settings as `name: value`, with a space after the colon.")
    converter = _Converter(path)
    return converter.convert(documents[0], ()), converter.lines


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path} doesn't exist. `calmonitor init` writes one.") from None
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than {MAX_FILE_BYTES:,} bytes, the limit for a settings file.")
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
    # Text copied from a web page is indented with no-break spaces, and editors leave tabs at the ends of lines.
    text = re.sub(r"(?m)^[ \xa0]+|:\xa0", lambda match: match[0].replace("\xa0", " "), text)
    return "\n".join(line.rstrip(" \t\xa0") for line in re.split(r"\r\n?|\n", text))


def _describe_syntax(path: Path, error: yaml.MarkedYAMLError) -> str:
    """PyYAML's own text quotes the line, which may hold a password."""
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    problem = f"{error.context or ''} {error.problem}".strip()
    remedy = next((remedy for sign, remedy in _SYNTAX_REMEDIES.items() if sign in problem), None)
    start = error.context_mark.line + 1 if error.context_mark else line
    lines = f"line {line}" if start == line else f"lines {start} to {line}"
    return f"{path}, line {line}: not valid YAML ({problem}). " + (
        remedy or f"Check the indentation, quotes and brackets of {lines}."
    )


class _Converter:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Place, int] = {}
        self.values = 0

    def convert(self, node: yaml.Node, place: Place) -> Any:
        self._count(node, len(place))
        self.lines.setdefault(place, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(item, (*place, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            settings = {}
            for name, (key, value) in self._entries(node, len(place)).items():
                self.lines[(*place, name)] = key.start_mark.line + 1
                settings[name] = self.convert(value, (*place, name))
            return {name: value for name, value in settings.items() if value is not None}
        assert isinstance(node, yaml.ScalarNode)
        return self._scalar(node)

    def _entries(self, node: yaml.Node, depth: int) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        """A mapping's own entries, over those that it takes from `<<: *anchor`."""
        if not isinstance(node, yaml.MappingNode):
            raise self._error(node, "`<<` should name a group of settings.")
        merged: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for key, value in node.value:
            self._count(key, depth)
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a setting's name should be plain text.")
            if key.value == "<<":
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    merged = self._entries(source, depth + 1) | merged
            elif key.value in own:
                first = own[key.value][0].start_mark.line + 1
                raise self._error(key, f"`{key.value}` is already set on line {first}. Keep one of them.")
            else:
                own[key.value] = (key, value)
        return merged | own

    def _scalar(self, node: yaml.ScalarNode) -> str | None:
        def expand(match: re.Match[str]) -> str:
            escaped, name, default = match.groups()
            if escaped:
                return match[0][1:]
            value = os.environ.get(name) or default
            if value is None:
                raise self._error(node, f"the environment variable {name} is unset or empty.")
            return value

        if node.style is None and _CURLY_QUOTED.fullmatch(node.value):
            raise self._error(node, "this value is in curly quotes. Use straight ones, or none.")
        text = _VARIABLE.sub(expand, node.value)
        return None if node.style is None and text in _NULLS else text

    def _count(self, node: yaml.Node, depth: int) -> None:
        self.values += 1
        if depth > MAX_DEPTH or self.values > MAX_VALUES:
            raise self._error(node, f"settings may nest {MAX_DEPTH} deep and hold {MAX_VALUES:,} values at most.")

    def _error(self, node: yaml.Node, message: str) -> InputError:
        return InputError(f"{self.path}, line {node.start_mark.line + 1}: {message}")
