"""Telling the name of a class that the model doesn't have from a slip in the name of one that it has."""

import difflib
import re
from collections.abc import Sequence

_NAME = re.compile(r"[^\W\d_][\w .'’&-]{0,39}")
# These could mean `other` or `unsure`, or be a note.
_UNCLEAR = {
    "unknown",
    "unclear",
    "uncertain",
    "not sure",
    "don't know",
    "can't tell",
    "idk",
    "skip",
    "skipped",
    "missing",
}
_LETTERS_FOR_TWO_SLIPS, _LEAST_PREFIX = 7, 3
_FIRST_CODE = 99  # From here on a number is likelier a code for no answer than the next class.


def is_new_name(text: str, classes: Sequence[str]) -> bool:
    """Both are folded, and `text` is none of the `classes`."""
    if text.isdecimal():
        return len(text) < 9 and all(map(str.isdecimal, classes)) and int(text) < max(_FIRST_CODE, 2 * len(classes))
    return bool(_NAME.fullmatch(text)) and text not in _UNCLEAR and not any(_is_near(text, name) for name in classes)


def _is_near(text: str, name: str) -> bool:
    """Whether `text` misspells, shortens or adds words to the `name`. One with another number in it does not."""
    words, longest = set(re.findall(r"\w+", name)), max(len(text), len(name))
    if (words and words.issubset(re.findall(r"\w+", text))) or (len(text) >= _LEAST_PREFIX and name.startswith(text)):
        return True
    slips = 2 if longest >= _LETTERS_FOR_TWO_SLIPS else 1
    if not abs(len(text) - len(name)) <= slips < longest or re.findall(r"\d+", text) != re.findall(r"\d+", name):
        return False
    return (
        longest - sum(match.size for match in difflib.SequenceMatcher(None, text, name).get_matching_blocks()) <= slips
    )
