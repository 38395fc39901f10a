"""Finding the columns of a table whose rows name their own classes: top-k lists, and top answers."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from calmonitor.errors import InputError
from calmonitor.inputs.tables.cells import MISSING, Block, is_missing, strings, trimmed
from calmonitor.inputs.tables.columns.names import CONFIDENCES, OBVIOUS_NAMES, SCORE_NAMES, last_part, squeezed
from calmonitor.inputs.tables.columns.roles import find_columns
from calmonitor.inputs.tables.request import Request
from calmonitor.inputs.tables.values.labels import PLACEHOLDERS, fold, is_truth
from calmonitor.inputs.tables.values.lists import holds_lists
from calmonitor.inputs.tables.values.numbers import parse_numbers
from calmonitor.inputs.tables.values.ranked_cells import Pairs, items_in, pairs_in

_SAMPLED = 200
# Names are as `squeezed` gives them.
_CLASS = "(?:label|class|category)(?:name|id|index|idx)?"
_PREDICTED_CLASS = re.compile(f"(?:pred|predicted|prediction|top1?|model|output){_CLASS}|{_CLASS}(?:pred|predicted)")
_PREDICTION = re.compile("y?pred|prediction|predicted|yhat|top1|answer")
_RANKED_NAME = re.compile(f"(?:top|pred)*#?(?:{_CLASS}|index|name|pred|top)#?")
_RANKED_SCORE = re.compile("(?:top|pred)*#?(?:prob|proba|probability|score|conf|confidence)#?")
_TRUTHS = frozenset().union(*OBVIOUS_NAMES["label"])


@dataclass(frozen=True)
class Ranking:
    """Indices into a header. The scores' column is the first of `used`."""

    name: str
    used: list[int]
    read: Callable[..., Pairs | None] | None
    """Gives a row's classes and scores from its cells in `used`. None where those are a score and its answer."""


def find_ranking(block: Block, request: Request) -> Ranking | None:
    """None for a table with a score, or one for each class, that means the same in every row."""
    if request.kind != "predictions" or not len(block.numbers):
        return None
    finder = _Finder(block, request)
    return finder.in_cells() or finder.in_two_lists() or finder.numbered() or finder.top_answer() or finder.in_keys()


class _Finder:
    def __init__(self, block: Block, request: Request) -> None:
        self.block, self.names, self.request, settings = block, block.names, request, request.settings
        self.keys = [squeezed(name) for name in self.names]
        self.named = [squeezed(name) for name in settings.prob or settings.log_odds or ()]
        others = (*(settings.label or ()), settings.id, settings.time, request.embedding, request.novelty)
        taken = {squeezed(name) for name in others if name}
        self.free = [index for index, key in enumerate(self.keys) if key not in taken]

    def _sample(self, *indices: int) -> list[tuple[str, ...]]:
        """Some rows in which the first of these columns has a value."""
        first = trimmed(self.block.columns[indices[0]][: 50 * _SAMPLED])
        rows = np.flatnonzero(~is_missing(first))[:_SAMPLED]
        return list(zip(*(strings(trimmed(self.block.columns[i].take(rows))) for i in indices), strict=True))

    def _holds(self, read: Callable[..., Pairs | None], *indices: int, ranked: bool = False) -> bool:
        """Whether most rows give distinct classes. If `ranked`, or if those are numbers, the likeliest is first."""
        rows, fitting = [read(*cells) for cells in self._sample(*indices)], 0
        for pairs in filter(None, rows):
            names, scores = zip(*pairs, strict=True)
            must_fall = ranked or (len(indices) == 2 and all(fold(name).isdecimal() for name in names))
            falls = not must_fall or (np.diff(parse_numbers(pa.array(scores))) <= 0).all()
            fitting += bool(falls) and len(set(names)) == len(names)
        return fitting > 0.9 * sum(pairs != [] for pairs in rows)

    @cached_property
    def _has_plain_scores(self) -> bool:
        try:
            found = find_columns(self.block, self.request).scores
        except InputError:
            return False
        return not np.isnan(parse_numbers(trimmed(self.block.columns[found[0]][:_SAMPLED]))).all()

    @cached_property
    def _lists(self) -> list[int]:
        return [
            index for index in self.free[: 5 * _SAMPLED] if holds_lists(trimmed(self.block.columns[index][:_SAMPLED]))
        ]

    def _scores_among(self, indices: Sequence[int]) -> Iterator[list[int]]:
        """The one that a setting names, or else by how obvious their names are."""
        for tier in [self.named] if self.named else (CONFIDENCES, *OBVIOUS_NAMES["prob"]):
            yield [i for i in indices if self.keys[i] in tier or (not self.named and last_part(self.names[i]) in tier)]

    def in_cells(self) -> Ranking | None:
        """`[{label, score}]` or `{cat: 0.9}`, under any name."""
        if len(self.named) > 1 or not self._lists or self._has_plain_scores:
            return None
        found = [i for i in self._lists if (not self.named or self.keys[i] in self.named) and self._holds(pairs_in, i)]
        return Ranking(self.names[found[0]], found, pairs_in) if len(found) == 1 else None

    def in_two_lists(self) -> Ranking | None:
        def read(scores: str, names: str) -> Pairs | None:
            values, classes = items_in(scores), items_in(names)
            if values is None or classes is None or len(values) != len(classes) or any("0." in c[:2] for c in classes):
                return None
            return list(zip(classes, values, strict=True))

        if len(self._lists) < 2 or len(scores := next(filter(None, self._scores_among(self._lists)), [])) != 1:
            return None
        if not (
            found := [index for index in self._lists if index != scores[0] and self._holds(read, scores[0], index)]
        ):
            return None
        # Of the classes' names and their numbers, the names.
        best = min(found, key=lambda index: not re.search("[^\\W\\d]", self._sample(scores[0], index)[0][1]))
        return Ranking(self.names[scores[0]], [scores[0], best], read)

    def numbered(self) -> Ranking | None:
        """timm's `index_0` and `prob_0`, or `top1_label` and `top1_score`, and so on down the ranks."""

        def read(*cells: str) -> Pairs:
            # Without the first rank, the second would pass for the top answer.
            has_top = cells[0].lower() not in MISSING and cells[len(cells) // 2]
            pairs = zip(cells[len(cells) // 2 :] if has_top else (), cells, strict=False)
            return [(name, score) for name, score in pairs if name and score.lower() not in MISSING]

        series: dict[str, dict[int, int]] = defaultdict(dict)
        for index in self.free:
            if len(ranks := re.findall(r"\d{1,5}", self.keys[index])) == 1:
                series[self.keys[index].replace(ranks[0], "#")][int(ranks[0])] = index
        scores = [each for pattern, each in series.items() if _RANKED_SCORE.fullmatch(pattern) and len(each) > 1]
        names = [
            each
            for key, each in sorted(series.items(), key=lambda item: "index" in item[0])
            if _RANKED_NAME.fullmatch(key)
        ]
        for own in (each for each in names if len(scores) == 1 and each.keys() == scores[0].keys()):
            used = [each[rank] for each in (scores[0], own) for rank in sorted(own)]
            is_meant = not self.named or self.keys[used[0]] in self.named
            if is_meant and self._holds(read, *used, ranked=True):
                return Ranking(self.names[used[0]], used, read)
        return None

    def in_keys(self) -> Ranking | None:
        """An object of class to score, which JSON and Parquet give as the columns `scores.cat` and `scores.dog`."""
        objects: dict[str, list[int]] = defaultdict(list)
        for index in self.free:
            objects[self.names[index].partition(".")[0]] += [index] if "." in self.names[index] else []
        wanted = self.named or SCORE_NAMES
        found = [(name, own) for name, own in objects.items() if len(own) > 1 and squeezed(name) in wanted]
        if len(found) != 1:
            return None
        name, used = found[0]
        gaps = np.array([is_missing(trimmed(self.block.columns[index][:_SAMPLED])) for index in used])
        is_whole = 2 * (gaps.any(axis=0) & ~gaps.all(axis=0)).sum() < gaps.shape[1]
        if is_whole and self.request.answers in ("never", "as found") and self._has_plain_scores:
            return None
        classes = [self.names[index].partition(".")[2] for index in used]
        return Ranking(name, used, lambda *cells: [pair for pair in zip(classes, cells, strict=True) if pair[1]])

    def top_answer(self) -> Ranking | None:
        """A predicted class beside its probability. With two classes, one under ½ can only be the event's."""
        request = self.request
        if request.answers == "never" or request.event or request.settings.log_odds or len(self.named) > 1:
            return None
        for answer, is_called_a_class in self._answers():
            scores = next(
                filter(None, self._scores_among([i for i in self.free if i != answer and i not in self._lists])), []
            )
            if len(scores) == 1 and self._are_top_answers(scores[0], answer, is_called_a_class=is_called_a_class):
                return Ranking(self.names[scores[0]], [scores[0], answer], None)
        return None

    def _answers(self) -> Iterator[tuple[int, bool]]:
        """The columns that may hold the predicted class, each with whether its name says that it holds a class."""
        free = [index for index in self.free if self.keys[index] not in self.named]
        yield from ((index, True) for index in free if _PREDICTED_CLASS.fullmatch(self.keys[index]))
        yield from ((index, False) for index in free if _PREDICTION.fullmatch(self.keys[index]))
        for index in free:
            # Pipelines call their answer so too.
            is_either = re.fullmatch(_CLASS, last_part(self.names[index])) and (
                self.request.late_labels or self._truth(index) is not None
            )
            if is_either or (self.keys[index] == "index" and self._names_classes(self._truth(index))):
                yield index, True

    def _truth(self, answer: int) -> int | None:
        wanted = [squeezed(name) for name in self.request.settings.label or ()] or _TRUTHS - {
            "label",
            "class",
            "category",
        }
        found = [index for index, key in enumerate(self.keys) if key in wanted and index != answer]
        is_plain = self.keys[answer] not in _TRUTHS and not self.request.settings.label
        return next(iter(found or [i for i, key in enumerate(self.keys) if key in _TRUTHS and is_plain]), None)

    def _values(self, index: int | None) -> set[str]:
        cells = [] if index is None else strings(trimmed(self.block.columns[index][: 5 * _SAMPLED]).unique())
        return set(map(fold, cells)) - MISSING - PLACEHOLDERS

    def _names_classes(self, index: int | None) -> bool:
        """Whether it holds more than yes and no."""
        return sum(not is_truth(text) and not re.fullmatch(r"-?\d*\.\d+", text) for text in self._values(index)) > 0

    def _are_top_answers(self, score: int, answer: int, *, is_called_a_class: bool) -> bool:
        answers, truth = self._values(answer), self._truth(answer)
        if not answers or any(re.fullmatch(r"-?\d*\.\d+(e-?\d+)?", text) for text in answers):
            return False
        if self.request.answers != "as found":
            return True
        labels, is_confidence = self._values(truth), last_part(self.names[score]) in CONFIDENCES
        if len(answers | labels) <= 2 and len(self.request.classes or ()) <= 2:
            are_winners = not (parse_numbers(trimmed(self.block.columns[score])) < 0.5).any()
            are_words = any(is_truth(text) and not text.isdecimal() for text in answers)
            return are_winners and not are_words and (is_confidence or self._names_classes(answer))
        if labels and is_confidence and self._names_classes(answer) and not self._names_classes(truth):
            has_names = not any(text.isdecimal() for text in answers)
            is_low = (parse_numbers(trimmed(self.block.columns[score])) < 0.5).any()
            return has_names and (len(answers) > 2 or not is_low)
        if labels:
            return self._names_classes(truth) and self._names_classes(answer)
        return is_confidence or is_called_a_class or bool(self.request.classes)
