"""Column names: which ones are obvious, and which row of a file holds them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from calmonitor.inputs.tables.request import Request

_FILE_NAMES = "image img file filename filepath path imagepath imagename imagefile imageid imgpath relativepath"
# For each role, the obvious names and then the likely ones, without spaces or underscores.
OBVIOUS_NAMES = {
    role: tuple(frozenset(tier.split()) for tier in tiers)
    for role, tiers in {
        "id": ("id predictionid", f"{_FILE_NAMES} uuid requestid recordid sampleid caseid transactionid"),
        "prob": (
            "p prob proba probs probability yprob yproba ypredproba predprob predproba predictedprob "
            "predictedprobability predictionprobability phat probabilities probas",
            "score scores yscore pred ypred yhat prediction predicted forecast risk riskscore",
        ),
        "log_odds": ("logodds logit logits", ""),
        "label": (
            "label labels y ytrue outcome target truth groundtruth truelabel trueclass actual actuallabel",
            "class classname observed event result category",
            "true gt gtlabel gtclass actualclass groundtruthlabel targetlabel",
        ),
        "time": ("time timestamp datetime date ts predictedat predictiontime scoredat", "createdat eventtime day"),
    }.items()
}
# What the top answer's probability is called.
CONFIDENCES = frozenset(
    [
        "confidence",
        "confidences",
        "conf",
        "maxprob",
        "topprob",
        "top1prob",
        "topscore",
        "top1score",
        "top1conf",
        "top1confidence",
        "predconf",
        "predconfidence",
        "predictionconfidence",
        "confidencescore",
    ]
)
SCORE_NAMES = CONFIDENCES.union(*OBVIOUS_NAMES["prob"], *OBVIOUS_NAMES["log_odds"], ("predictions", "output", "topk"))
_CLASS_LISTS = frozenset({"labels", "classes", "indices", "classids", "ids", "topk", "topkindices", "index"})
_ALL_OBVIOUS = frozenset().union(*(tier for tiers in OBVIOUS_NAMES.values() for tier in tiers))
# A hyphen that joins two words is no sign.
_SIGNS = re.compile(r"([+#±≤≥]|[<>]=?|(?<![^\W_])-|-(?![^\W_])|(?<=\d)\.(?=\d))")
_NUMBER_OR_DATE = re.compile(r"[-+\d.,:/% ]*\d[-+\d.,:/% ]*")


def column_key(name: str) -> str:
    """A header without regard to case, spaces or punctuation: `Camera ID ` is `camera_id`."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    spaced = "".join(letter if unicodedata.category(letter)[0] in "LNM" else " " for letter in folded)
    return "_".join(spaced.split()) or folded.strip()


def squeezed(name: str) -> str:
    return column_key(name).replace("_", "")


def signed(name: str) -> str:
    """As `squeezed`, but -1, A+, C# and <5 stay apart from 1, A, C and 5."""
    pieces = _SIGNS.split(unicodedata.normalize("NFKC", name).replace("−", "-"))
    letters = (squeezed(piece) if any(map(str.isalnum, piece)) else "" for piece in pieces[::2])
    return "".join(map("".join, zip(letters, [*pieces[1::2], ""], strict=True))) or squeezed(name)


def last_part(name: str) -> str:
    """`prediction.score` is a field called score."""
    return squeezed(name.rpartition(".")[2])


def wanted_lists(columns: Mapping[str, bool], request: Request) -> set[str]:
    """Which columns of lists are read, as others are too bulky. Each comes with whether it holds more than numbers.

    Those are the ones that a setting names, that may hold scores, or that may name the classes of those.
    """
    named = {*map(squeezed, request.settings.prob or request.settings.log_odds or ())}
    measures = {squeezed(each) for each in (request.embedding, request.novelty) if each}
    scores = {name for name in columns if squeezed(name) in named or (not named and last_part(name) in SCORE_NAMES)}
    classes = {name for name, has_text in columns.items() if has_text or last_part(name) in _CLASS_LISTS}
    wanted = scores | (classes if scores else set()) | {name for name in columns if squeezed(name) in measures}
    return wanted if request.kind == "predictions" else set()


def find_header(rows: Sequence[Sequence[str]], request: Request) -> tuple[int, tuple[int, ...]]:
    """The index of the row most like a header, and a rank by which to compare sheets or delimiters.

    The rank starts with the number of names in that row that were asked for or are obvious.
    """
    settings = request.settings
    asked = (settings.id, settings.time, *(settings.prob or ()), *(settings.log_odds or ()), *(settings.label or ()))
    known = _ALL_OBVIOUS | {squeezed(name) for name in asked if name}

    def rank(index: int) -> tuple[int, ...]:
        cells = {cell for cell in rows[index] if cell.strip()}
        words = [cell for cell in cells if not _NUMBER_OR_DATE.fullmatch(cell[:100])]
        found = known.intersection(squeezed(cell[:200]) for cell in cells) - {""}
        return len(found), len(words), -index

    if settings.header_row is not None:
        index = settings.header_row - 1
        return index, rank(index) if index < len(rows) else (0, 0, 0)
    # Wide tables would make ranking every row slow, and their titles are narrow.
    candidates = range(next((index + 2 for index, row in enumerate(rows[:-1]) if len(row) > 500), len(rows)))
    best = max(map(rank, candidates), default=(0, 0, 0))
    return -best[-1], best


def header_names(cells: Sequence[str], request: Request) -> list[str]:
    names = [cell.strip().strip("\ufeff") for cell in cells]
    request.check_width(len(names))
    if not any(names):
        raise request.unfinished("it is empty, or has no header row of column names.")
    return names
