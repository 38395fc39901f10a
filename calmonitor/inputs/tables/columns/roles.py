"""Which columns of a table hold the id, the prediction, the label and the time."""

import difflib
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from calmonitor.errors import InputError
from calmonitor.inputs.tables.cells import Block, is_missing, matches, trimmed
from calmonitor.inputs.tables.columns.layouts import Layout, known_layout
from calmonitor.inputs.tables.columns.names import OBVIOUS_NAMES, column_key, signed, squeezed
from calmonitor.inputs.tables.limits import MAX_EXTRAS
from calmonitor.inputs.tables.request import Request, listed, quoted
from calmonitor.inputs.tables.values.labels import class_index
from calmonitor.inputs.tables.values.lists import holds_lists

_CLASS_AFFIXES = {
    "prob": ("prob", "proba", "probability", "p", "score"),
    "log_odds": ("logit", "logits", "logodds"),
}
_MEANINGS = {"id": "ids", "prob": "predictions", "label": "labels", "time": "times"}
_MODEL_OUTPUT = re.compile(r"pred|prob|score|logit|hat\b")
# What may stand between a class's name and the rest of a column's. A hyphen does only between two words.
_SEPARATOR = r"(?:[\s_:()\[\]/=|]|\.(?!\d)|(?<!\d)\.|(?<=[^\W_])-(?=[^\W_]))"
_STRICTEST_FIRST: tuple[Callable[[str], str], ...] = (str.strip, signed, squeezed)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?i:[ap]m)?(?:Z|[+-]\d\d:?\d\d)?"


@dataclass(frozen=True)
class Columns:
    """Indices into a header. Where a role has a column per class, they are in the order of `classes`."""

    id: list[int]
    scores: list[int]
    log_odds: bool
    label: list[int]
    # One column, or a date and a time of day.
    time: list[int]
    extras: dict[str, int]
    classes: tuple[str, ...] | None
    novelty: int | None = None
    embedding: int | None = None
    layout: Layout | None = None

    def by_role(self) -> dict[str, list[int]]:
        scores = "log_odds" if self.log_odds else "prob"
        roles = {"id": self.id, scores: self.scores, "label": self.label, "time": self.time}
        return {role: indices for role, indices in roles.items() if indices}


def find_columns(block: Block, request: Request) -> Columns:
    return _Finder(block, request).find()


def is_obvious(name: str, event: Sequence[str] | None) -> bool:
    """Whether a lone column of predictions with this name would be found without a setting."""
    affixes = [affix for each in _CLASS_AFFIXES.values() for affix in each]
    about = squeezed((event or ("1",))[0])
    known = {key for affix in affixes for key in (affix + about, about + affix)}
    return squeezed(name) in known.union(*OBVIOUS_NAMES["prob"], *OBVIOUS_NAMES["log_odds"])


class _Finder:
    def __init__(self, block: Block, request: Request) -> None:
        self.block, self.names, self.request, self.settings = block, block.names, request, request.settings
        self.by_key: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            self.by_key.setdefault(squeezed(name), []).append(index)
        # A column that a setting names is never taken for something else.
        self.taken: set[int] = set()
        self.group = self.by_key.get(squeezed(request.group_by), [])[:1] if request.group_by else []

    def find(self) -> Columns:
        settings, predictions = self.settings, self.request.kind == "predictions"
        if not predictions and (layout := known_layout(self.names, settings.id)):
            return self._in_layout(layout)
        if settings.prob and settings.log_odds:
            raise self.request.error(
                f"set {self.request.option('prob')} or {self.request.option('log_odds')}, not both."
            )
        log_odds = bool(settings.log_odds)
        seeks_label = self.request.require_labels or not predictions
        needs_label = seeks_label and not self.request.may_be_metadata
        scores = self._named("log_odds" if log_odds else "prob", settings.log_odds or settings.prob, predictions)
        # With `label: none`, tables of labels find theirs by its name.
        label_off = [name.lower() for name in settings.label or ()] == ["none"] and "none" not in self.by_key
        label = [] if label_off else self._named("label", settings.label, needs_label)
        ids = self._named("id", settings.id and [settings.id], True)
        time = self._named("time", settings.time and [settings.time], predictions)
        novelty = self._named("novelty", self.request.novelty and [self.request.novelty], True)
        embedding = self._named("embedding", self.request.embedding and [self.request.embedding], True)
        if predictions and not scores:
            scores, log_odds = self._obvious_scores()
            self.taken.update(scores)
        if not settings.label or (label_off and seeks_label):
            label = (not predictions and self._marks_of_classes()) or self._obvious("label", required=needs_label)
        if not settings.id:
            ids = self._obvious("id", required=not predictions)
        if not self.request.uses_times:
            self.taken.update(self._free(frozenset().union(*OBVIOUS_NAMES["time"])))
            time = []
        elif not settings.time:
            time = self._date_and_clock() or self._obvious("time", required=False)
        scores, label, classes = self._in_class_order(scores if predictions else [], label)
        measures = (next(iter(found), None) for found in (novelty, embedding))
        return Columns(ids, scores, log_odds, label, time, self._extras(), classes, next(measures), next(measures))

    def _in_layout(self, layout: Layout) -> Columns:
        """The settings name the columns of the user's own tables, which these need not share."""
        ids = next(filter(None, (self._free([key]) for key in layout.ids)), [])[:1]
        self.taken.update(ids, self._free(layout.ignored))
        named = [index for name in self.settings.label or () for index in self._free([squeezed(name)])]
        spare = [
            index
            for index in range(len(self.names))
            if index not in self.taken and squeezed(self.names[index]) not in layout.extras
        ]
        obvious = next(filter(None, map(self._free, (*OBVIOUS_NAMES["label"], frozenset({"choice"})))), spare)
        if not ids or not (named or len(obvious) == 1):
            raise self.request.error(f"{layout.remedy} Its columns are {listed(self.names)}.")
        self.taken.update(named or obvious)
        _, label, classes = self._in_class_order([], named or obvious)
        return Columns(ids, [], False, label, [], self._extras(), classes, layout=layout)

    def _named(self, role: str, wanted: Sequence[str] | str | None, required: bool) -> list[int]:
        found = []
        for name in wanted or ():
            indices = self.by_key.get(squeezed(name), [])
            if signed(name) != squeezed(name) or len(indices) > 1:
                indices = [index for index in indices if signed(self.names[index]) == signed(name)] or indices
            indices = [index for index in indices if self.names[index] == name.strip()] or indices
            if len(indices) > 1:
                raise self.request.error(f"{len(indices)} columns are called {quoted(name)}. Rename all but one.")
            if not indices:
                if role in ("id", "time") and name.lower() == "none":
                    return []
                free = {column_key(other): other for i, other in enumerate(self.names) if i not in self.taken}
                if role == "label":
                    free = {key: other for key, other in free.items() if not _MODEL_OUTPUT.search(key)}
                close = difflib.get_close_matches(column_key(name), free, n=1, cutoff=0.75)
                if not required and not (close and role == "label" and not self.request.late_labels):
                    return []
                remedy = (
                    f"Did you mean {quoted(free[close[0]])}?" if close else f"Its columns are {listed(self.names)}."
                )
                raise self.request.error(
                    f"it has no column {quoted(name)}, which {self.request.option(role)} names. {remedy}"
                )
            if indices[0] in self.taken:
                raise self.request.error(f"column {quoted(name)} is named twice. Check {self.request.option(role)}.")
            found += indices
            self.taken.update(indices)
        return found

    def _free(self, keys: Sequence[str] | frozenset[str]) -> list[int]:
        return sorted({index for key in keys for index in self.by_key.get(key, [])} - self.taken)

    def _obvious(self, role: str, *, required: bool) -> list[int]:
        tiers = OBVIOUS_NAMES[role]
        if role == "id" and self.request.kind == "labels":
            # Labelling tools number their rows as `id`, beside the image that the label is for.
            tiers = (frozenset().union(*tiers),)
        # A group's rows share its value, so it is no id of theirs. It may well be their date.
        candidates = [[i for i in self._free(tier) if role != "id" or i not in self.group] for tier in tiers]
        in_file = len(self.names) - self.block.partitions
        own_first = [[i for i in tier if i < in_file] for tier in candidates] + candidates
        found: list[int] = next(filter(None, own_first), [])
        if len(found) > 1 or (required and not found):
            raise self._unclear(role, found)
        self.taken.update(found)
        return found

    def _marks_of_classes(self) -> list[int]:
        """A column of 0s and 1s for each class, as Roboflow writes labels, where no column is called label."""
        has_label = self._free(frozenset().union(*OBVIOUS_NAMES["label"]))
        found = [] if has_label else self._one_per_class("")
        if not all(matches(trimmed(self.block.columns[index]), "[01]?").all() for index in found):
            return []
        self.taken.update(found)
        return found

    def _obvious_scores(self) -> tuple[list[int], bool]:
        """The surest first: `p_cat` and `p_dog`, then `prob`, then `cat` and `dog`, which could be labels."""
        for role, affixes in _CLASS_AFFIXES.items():
            for affix in affixes:
                if found := self._one_per_class(affix):
                    return found, role == "log_odds"
        if self.request.multiclass:
            if found := self._one_per_class(""):
                return found, False
            for role in _CLASS_AFFIXES:
                if found := [i for tier in OBVIOUS_NAMES[role] for i in self._free(tier) if self._may_be_lists(i)]:
                    return found[:1], role == "log_odds"
            raise self.request.error(
                f"it needs a column of predictions for each class, named after it, but has {listed(self.names)}. "
                f"List them in {self.request.option('prob')} or {self.request.option('log_odds')}, "
                f"or name one {self.request.option('event')}."
            )
        logits = self._one_for_the_event("log_odds")
        found = self._one_for_the_event("prob") + logits or self._free(OBVIOUS_NAMES["prob"][1])
        if len(found) == 1:
            return found, bool(logits)
        if not found and (found := self._one_per_class("")):
            return found, False
        raise self._unclear("prob", found)

    def _one_per_class(self, affix: str) -> list[int]:
        classes = self.request.classes or ()
        for key in (signed, squeezed):
            each = [self._about(name, [affix], key) for name in classes]
            found = [indices[0] for indices in each if len(indices) == 1]
            if len(set(found)) == len(classes):
                return found
        return []

    def _about(self, name: str, affixes: Sequence[str], key: Callable[[str], str]) -> list[int]:
        """The free columns that are named after a class, such as `p_cat` and `cat_p`."""
        pairs = [pair for affix in affixes for pair in ((affix, name), (name, affix))]
        wanted = {key("_".join(pair)) for pair in pairs}
        keys = [squeezed("_".join(filter(None, pair))) for pair in pairs]
        return [index for index in self._free(keys) if key(self.names[index]) in wanted]

    def _may_be_lists(self, index: int) -> bool:
        cells = trimmed(self.block.columns[index])
        return holds_lists(cells) or bool(is_missing(cells).all())

    def _one_for_the_event(self, role: str) -> list[int]:
        event, affixes = self.request.event or (), _CLASS_AFFIXES[role]
        named = self._about(event[0], affixes, signed) if len(event) == 1 else []
        found = sorted({*self._free(OBVIOUS_NAMES[role][0]), *named})
        # `prob_0` and `prob_1`, and no more. Without the first, `prob1` may be anything.
        pair = [self._about(name, affixes, signed) for name in "012"]
        is_pair = not (event or self.request.classes) and list(map(len, pair)) == [1, 1, 0]
        return found or (pair[1] if is_pair else [])

    def _date_and_clock(self) -> list[int]:
        date, clock = self._free(["date"]), self._free(["time"])
        if len(date) != 1 or len(clock) != 1:
            return []
        cells = trimmed(self.block.columns[clock[0]][:1000])
        is_clock = matches(cells, _CLOCK)
        if is_clock.sum() < (~is_clock & ~is_missing(cells)).sum():
            return []
        self.taken.update(date + clock)
        return date + clock

    def _unclear(self, role: str, found: list[int]) -> InputError:
        option = self.request.option(role)
        if role == "prob":
            option += f" (or {self.request.option('log_odds')})"
        if found:
            names = listed([self.names[index] for index in found])
            return self.request.error(f"any of {names} could hold the {_MEANINGS[role]}. Name one with {option}.")
        return self.request.error(
            f"no column clearly holds the {_MEANINGS[role]}. Name it with {option}. Its columns are "
            f"{listed(self.names)}; if those are not names, add a header row "
            f"or set {self.request.option('header_row')}."
        )

    def _in_class_order(
        self, scores: list[int], label: list[int]
    ) -> tuple[list[int], list[int], tuple[str, ...] | None]:
        classes = self.request.classes
        if len(scores) == 1 and self.request.multiclass and not self._may_be_lists(scores[0]):
            raise self.request.error(
                f"several classes need a column each in {self.request.option('prob')}. "
                f"For one column, say which class it is for with {self.request.option('event')}."
            )
        if len(scores) > 1:
            classes = classes or _class_names([self.names[index] for index in scores])
            order = self._order_of(scores, classes, "prob")
            scores = [scores[place] for place in order]
            if len(label) == len(order):
                return scores, [label[place] for place in self._order_of(label, classes, "label", order)], classes
        if len(label) > 1:
            classes = classes or _class_names([self.names[index] for index in label])
            label = [label[place] for place in self._order_of(label, classes, "label")]
        return scores, label, classes

    def _order_of(
        self, indices: list[int], classes: Sequence[str], role: str, listed_as: Sequence[int] = ()
    ) -> list[int]:
        """For each class, its place among these columns: by name, or as listed if they aren't named after classes."""
        names = [self.names[index] for index in indices]
        if len(names) != len(classes):
            raise self.request.error(
                f"{self.request.option(role)} names {len(names)} columns, but there are {len(classes)} classes."
            )
        for key, spelled in itertools.product(_STRICTEST_FIRST, (names, _class_names(names))):
            places = {key(name): place for place, name in enumerate(spelled)}
            order = [places.get(key(name), -1) for name in classes]
            if sorted(order) == list(range(len(classes))):
                return order
        places = {signed(name): place for place, name in enumerate(_class_names(names))}
        if any(places.get(signed(name), index) != index for index, name in enumerate(classes)) and not listed_as:
            strangers = [name for name in _class_names(names) if class_index(name, classes) is None]
            raise self.request.error(
                f"columns {listed(strangers)} match no class. The classes are {listed(tuple(classes))}."
            )
        return list(listed_as or range(len(classes)))

    def _extras(self) -> dict[str, int]:
        free = {
            column_key(name): index
            for index, name in reversed(list(enumerate(self.names)))
            if name and index not in self.taken and not name.startswith(("Unnamed: ", "__index_level_"))
        }
        group = {column_key(self.request.group_by or ""): index for index in self.group}
        if self.settings.extras is None:
            return dict(sorted(free.items(), key=lambda entry: entry[1])[:MAX_EXTRAS]) | group
        return {key: free[key] for key in map(column_key, self.settings.extras) if key in free} | group


def _shared_start(names: list[str]) -> str:
    alike = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in alike)


def _class_names(names: list[str]) -> tuple[str, ...]:
    """`prob_cat` and `prob_dog` are about `cat` and `dog`; `cat` and `car` are left as they are."""
    shared_start = _shared_start(names)
    shared_end = _shared_start([name[::-1] for name in names])[::-1]
    first, length = names[0], len(shared_start)
    separators = [found.start() for found in re.finditer(_SEPARATOR, first)]
    word = re.match(r"(?i)prob(a|ability)?|logits?|score|class|p(?=\d)|", first)
    assert word
    cut = max((place + 1 for place in separators if place < length), default=min(word.end(), length))
    end = max((len(first) - place for place in separators if len(first) - place <= len(shared_end)), default=0)
    short = tuple(name[cut : len(name) - end] for name in names)
    return short if all(short) and len(set(short)) == len(short) else tuple(names)
