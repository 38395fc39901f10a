"""The ways in which people and their tools name an image, and which image such a name means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from urllib.parse import unquote

IMAGE_SUFFIXES = frozenset({".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".bmp", ".tif", ".tiff", ".gif"})
_URL = re.compile(r"\w\w+://([^?#]*)")


def is_address(text: str) -> bool:
    """Whether it is a URL, or a path from the root of some machine."""
    return bool(re.match(r"[/\\]|\w+:[/\\]", text))


def parts_of(text: str) -> list[str]:
    """The folders and the file's name. A URL's host is the first, and its query is left out."""
    path = unquote(url[1]) if (url := _URL.match(text)) else text
    return [part for part in path.replace("\\", "/").split("/") if part] or [text]


def has_image_suffix(text: str) -> bool:
    name = parts_of(text)[-1]
    return name[name.rfind(".") :].lower() in IMAGE_SUFFIXES


def loose_name(text: str) -> str:
    """The file's name, whatever its case, its suffix and the encoding of its accents. Hashes of it are stored."""
    name = _folded(parts_of(text)[-1])
    stem, _, suffix = name.rpartition(".")
    return stem if stem and f".{suffix}" in IMAGE_SUFFIXES else name


def closest(text: str, paths: Iterable[str], *, by_name_alone: bool = False) -> list[str]:
    """Those of the `paths` that `text` is likeliest to mean: the names agree, and one's folders end the other's.

    More shared folders win, and then the very same name. `by_name_alone`, folders may differ too, if none agree.
    """
    *folders, name = parts_of(text)
    ranks = {}
    for path in paths:
        *others, other = parts_of(path)
        agree = [_folded(a) == _folded(b) for a, b in zip(reversed(folders), reversed(others), strict=False)]
        if loose_name(path) == loose_name(text) and (all(agree) or by_name_alone):
            ranks[path] = all(agree), [*agree, False].index(False), _composed(name) == _composed(other)
    best = max(ranks.values(), default=None)
    return [path for path, rank in ranks.items() if rank == best]


def sure_matches(likeliest: Mapping[str, list[str]], taken: Collection[str | None]) -> dict[str, str | None]:
    """For each id, its one likeliest path, or None for several. A path that another id claims is no match."""
    claims = Counter(paths[0] for paths in likeliest.values() if len(paths) == 1)
    claims.update(path for path in taken if path)
    return {
        text: paths[0] if len(paths) == 1 else None
        for text, paths in likeliest.items()
        if len(paths) > 1 or (paths and claims[paths[0]] == 1)
    }


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _folded(text: str) -> str:
    return _composed(text).casefold()
