"""Cells that name classes: a list of names, or names with their scores, as JSON, Python or NumPy writes them."""

import ast
import json
import re
from collections.abc import Sequence

Pairs = Sequence[tuple[str, str]]  # Each class's name, and its score as it was written.

_NUMPY_SCALAR = re.compile(r"""\b(?:np|numpy)\.\w+\(('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^()]*)\)""")
_LIST = re.compile(r"(?s)(?:(?:array|tensor)\()?[\[{(]+(.*?)[\]})]+(?:,? ?(?:dtype|device)=.*\)|\))?")
_ITEM = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|([^,\s][^,]*)""")
_NUMBERS = re.compile(r"[-+.\deE\s]+")
_NAME_KEYS = (
    "label",
    "classname",
    "name",
    "displayname",
    "class",
    "category",
    "categoryname",
    "tagname",
    "description",
)
_NAME_LISTS = ("labels", "classnames", "names", "displaynames", "classes", "indices", "ids")
_SCORE_LISTS = ("scores", "confidences", "probabilities", "probs")
_NUMBER_KEYS = ("index", "classid", "categoryid", "id")
_SCORE_KEYS = ("score", "confidence", "probability", "prob", "conf", "p")


def items_in(text: str) -> list[str] | None:
    """Those of a flat list. None for any other text."""
    if not (found := _LIST.fullmatch(_NUMPY_SCALAR.sub(r"\1", text) if "(" in text else text)):
        return None
    if "," not in found[1] and _NUMBERS.fullmatch(found[1]):
        return found[1].split()
    return [_unquoted(in_quotes) if in_quotes else bare.strip() for in_quotes, bare in _ITEM.findall(found[1])]


def pairs_in(text: str) -> Pairs | None:
    """Of `[{label, score}]`, `[[label, score]]`, `{label, score}` or `{cat: 0.9}`. None for any other text."""
    if not text.startswith(("[", "{")):
        return None
    value = _value_of(text)
    if isinstance(value, dict):
        pairs = [pair] if (pair := _pair_of(value)) else [*map(_pair_of, _parallel_lists(value) or value.items())]
    elif isinstance(value, list):
        # A pipeline gives a list for each image, also when it is given one.
        is_nested = len(value) == 1 and isinstance(value[0], list) and not _pair_of(value[0])
        pairs = [_pair_of(each) for each in (value[0] if is_nested else value)]
    else:
        pairs = [
            _pair_of(items_in(each)) for each in re.findall(r"""\[(?:'[^']*'|"[^"]*"|[^][])*\]""", text[1:-1])
        ] or [None]
    return None if None in pairs else [pair for pair in pairs if pair]


def _value_of(text: str) -> object:
    plain = _NUMPY_SCALAR.sub(r"\1", text) if "(" in text else text
    try:
        return json.loads(plain if '"' in plain else plain.replace("'", '"'), parse_float=str, parse_int=str)
    except (ValueError, RecursionError):
        pass
    try:
        # NumPy parts the items of an array with spaces alone.
        return ast.literal_eval(re.sub(r"\}\s+\{", "}, {", plain))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None


def _parallel_lists(record: dict) -> list[tuple[object, object]]:
    """Of `{labels: [...], scores: [...]}`."""
    lists = {str(key).lower().replace("_", ""): part for key, part in record.items() if isinstance(part, list)}
    names, scores = (next((lists[k] for k in keys if k in lists), []) for keys in (_NAME_LISTS, _SCORE_LISTS))
    return list(zip(names, scores, strict=True)) if len(names) == len(scores) else []


def _pair_of(value: object) -> tuple[str, str] | None:
    if isinstance(value, dict):
        by_key = {str(key).lower().replace("_", ""): part for key, part in value.items() if part is not None}
        found = (
            [by_key[key] for key in keys if key in by_key][:1] for keys in (_NAME_KEYS + _NUMBER_KEYS, _SCORE_KEYS)
        )
        value = [*next(found), *next(found)]
    if not isinstance(value, list | tuple) or len(value) < 2 or any(isinstance(each, dict | list) for each in value):
        return None
    # Keras gives a class's id before its name. Two fractions are a list of scores.
    name, score = str(value[-2]), str(value[-1])
    is_pair = len(value) <= 3 and _NUMBERS.fullmatch(score) and not re.fullmatch(r"-?\d*\.\d+(e-?\d+)?|\de-\d+", name)
    return (name, score) if is_pair else None


def _unquoted(text: str) -> str:
    try:
        return ast.literal_eval(text) if "\\" in text else text[1:-1]
    except (ValueError, SyntaxError):
        return text[1:-1]
