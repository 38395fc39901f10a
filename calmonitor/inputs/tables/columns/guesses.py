"""Do a table's values bear out what its columns were taken for?

A column that was found by its name alone is refused in doubt. One that a setting names is used, with a note.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy.special import expit, log_expit

from calmonitor.inputs.class_order import wrong_order
from calmonitor.inputs.tables.cells import strings
from calmonitor.inputs.tables.columns.names import OBVIOUS_NAMES, column_key, squeezed
from calmonitor.inputs.tables.columns.roles import Columns
from calmonitor.inputs.tables.request import Request, quoted
from calmonitor.inputs.tables.resume import Decided
from calmonitor.inputs.tables.rows import Doubt, Note
from calmonitor.inputs.tables.values.labels import LabelReader, class_index, is_truth
from calmonitor.inputs.tables.values.numbers import parse_numbers
from calmonitor.inputs.tables.values.scores import to_scores
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms, shortfall

# A model that is often certain gives a few 0s and 1s in a row, under a name that says "probability".
_ROWS_OF_HARD_PREDICTIONS = {True: 100, False: 10}
_LEAST_ROWS = 10
_MOST_CLASS_NAMES = 1000
# What pipelines call their answer, as well as what people call the truth.
_EITHER = frozenset({"label", "labels", "class", "classname", "result", "category", "event"})
_TRUTH_NAME = re.compile(r"true|truth|actual|gold|^gt|correct|real|observed|outcome|target|^is_|label")
_ANSWER_NAME = re.compile(r"pred|answer|decision|output|class|label|guess|hat|top")
_SAMPLING_WEIGHT = re.compile(r"(sampl(e|ing)|survey|importance|instance|row|case)(weights?|wt|rate)|ipw|ips|pweight")
_ANY_WEIGHT = re.compile(r"weight|wgt|propensity|(^|_)wt?$|^(count|n|freq|frequency)$")
_SURPRISING, _VERY_SURPRISING = np.log(1e4), np.log(1e9)


@dataclass
class Guesses:
    """A block's usable rows. `cells` has all of its columns, and `kept` says which of their rows those are."""

    request: Request
    reader: LabelReader
    columns: Columns
    names: list[str]
    cells: list[pa.Array]
    kept: NDArray[np.bool_]
    scores: Floats
    outcomes: Integers
    notes: list[Note]

    def check_scores(self, values: Floats, decided: Decided) -> None:
        self._check_graded(values, decided)
        if values.shape[1] == 1 and self.request.answers in ("never", "as found"):
            self._check_winning_score()
        self._check_weights()

    def check_order(self, values: Floats, labels: Integers) -> None:
        """With two classes, the fit itself shows a reversal."""
        if values.shape[1] < 3 or not self.columns.classes:
            return
        if len(values) >= 10 * _LEAST_ROWS and (np.diff(values, axis=1) <= 0).all():
            text = (
                f"the scores in {self._score_name} are sorted, highest first, so they seem ranked and not in the order "
                "of the classes. Add a column with the list of their names."
            )
            self._doubt("class_order", text, refuse=False)
        elif found := wrong_order(self.columns.classes, values.argmax(axis=1), labels, self.request.option("classes")):
            self._doubt("class_order", found, refuse=False)

    def labels_are_answers(self, values: Floats, classes: Integers) -> bool:
        """Whether the label column holds the model's own answers, and is to be passed over."""
        request, labelled = self.request, self.outcomes >= 0
        name = self.names[self.columns.label[0]]
        if request.settings.label or squeezed(name) not in _EITHER:
            return False
        surprise = _surprise_of_agreement(self.scores[labelled], self.outcomes[labelled])
        if self.scores.ndim == 1 and values.shape[1] > 2 and (classes[labelled] >= 0).all():
            # The event's score alone doesn't show which class was likeliest.
            scores, _ = to_scores(values[labelled], [], log_odds=self.columns.log_odds)
            surprise = max(surprise, _surprise_of_agreement(scores, classes[labelled]))
        found = f"column {quoted(name)} always agrees with the prediction, so it may be the predicted class"
        if request.late_labels and surprise > _SURPRISING:
            text = f"{found}. It was not used. If it is what happened, name it with {request.option('label')}."
            self.notes.append(Note("unused_column", _sentence(text)))
            return True
        if surprise > _VERY_SURPRISING:
            rivals = [other for other, _ in self._class_columns() if _TRUTH_NAME.search(column_key(other))]
            is_likely = squeezed(name) in OBVIOUS_NAMES["label"][0] and not rivals
            remedy = f"Name the column of what happened with {request.option('label')}"
            such_as = f", such as {quoted(rivals[0])}" if rivals else ""
            self._doubt("predicted_labels", f"{found}. {remedy}{such_as}.", refuse=not is_likely)
        return False

    @property
    def _scores_are_guessed(self) -> bool:
        return not (self.request.settings.prob or self.request.settings.log_odds)

    @property
    def _score_name(self) -> str:
        return quoted(self.names[self.columns.scores[0]])

    def _doubt(self, kind: Doubt, text: str, *, refuse: bool) -> None:
        if refuse:
            raise self.request.error(text)
        self.notes.append(Note(kind, _sentence(text)))

    def _spare(self) -> Iterator[tuple[str, pa.Array]]:
        used = {index for indices in self.columns.by_role().values() for index in indices}
        return ((name, self.cells[index]) for index, name in enumerate(self.names) if index not in used)

    def _class_columns(self) -> Iterator[tuple[str, Integers]]:
        """The spare columns that read as labels, each with its outcomes."""
        known = self.reader.classes or self.reader.event
        for name, cells in self._spare():
            if len(cells[: 2 * _MOST_CLASS_NAMES].unique()) > _MOST_CLASS_NAMES:
                continue
            encoded = cells.filter(self.kept).dictionary_encode()
            texts = strings(encoded.dictionary)
            if (known and any(class_index(text, known) is not None for text in texts)) or all(map(is_truth, texts)):
                outcomes = np.array([self.reader.outcome(text) for text in texts], np.int64)
                yield name, outcomes[encoded.indices.to_numpy()]

    def _check_graded(self, values: Floats, decided: Decided) -> None:
        """Nothing but whole numbers is a column of predicted classes."""
        if not len(values):
            return
        rows = len(values) + (decided.get("usable_rows", 0) if decided.get("graded") is False else 0)
        decided["graded"] = decided.get("graded", False) or self.columns.log_odds or bool((values % 1).any())
        says_probability = squeezed(self.names[self.columns.scores[0]]) not in OBVIOUS_NAMES["prob"][1]
        if not decided["graded"] and rows >= _ROWS_OF_HARD_PREDICTIONS[says_probability]:
            self._doubt(
                "hard_predictions",
                f"column {self._score_name} holds only 0 and 1, as predicted classes do. "
                f"Name the column of probabilities with {self.request.option('prob')}.",
                refuse=self._scores_are_guessed,
            )

    def _check_winning_score(self) -> None:
        """The score of whichever class was predicted is high also where that class is not the event."""
        scores, labelled = self.scores, self.outcomes >= 0
        is_mostly_high = 2 * np.count_nonzero(scores >= 0) > len(scores)
        if not is_mostly_high and shortfall(scores[labelled], self.outcomes[labelled]) < 4:
            return
        suspicion = f"column {self._score_name} may hold the score of the predicted class, and not the event's"
        for name, answers in self._class_columns():
            others = answers == 0
            if others.sum() < _LEAST_ROWS:
                continue
            signs = int(np.mean(scores[others] >= 0) >= 0.9) + bool(_ANSWER_NAME.search(column_key(name)))
            there, outcomes = scores[others & labelled], self.outcomes[others & labelled]
            if len(outcomes) >= _LEAST_ROWS:
                if not (outcomes.mean() < 0.5 and shortfall(there, outcomes) > 4):
                    continue
                # Drift makes a score too high, but seldom makes the event rarer where the score is higher.
                signs += _trend(there, outcomes) < -3
            if signs >= 2:
                remedy = f"Give the event's probability, which is 1 minus it there, and name that with {self._prob}."
                if self.request.event:
                    remedy += f" Or leave out {self.request.option('event')}, to chart whether the top answer is right."
                text = f"{suspicion}: it is high also where {quoted(name)} is not the event. {remedy}"
                self._doubt("winning_score", text, refuse=self._scores_are_guessed)
                return
        p = expit(scores[labelled])
        is_confidence = len(p) >= 10 * _LEAST_ROWS and 0.5 <= p.min() < 0.6 and p.max() > 0.9
        if is_confidence and self._scores_are_guessed and self.outcomes[labelled][p >= np.median(p)].mean() < 0.65:
            text = f"{suspicion}: it is never below a half. If it is the event's, name it with {self._prob}."
            self._doubt("winning_score", text, refuse=False)

    @property
    def _prob(self) -> str:
        return self.request.option("log_odds" if self.columns.log_odds else "prob")

    def _check_weights(self) -> None:
        """The charts count each row once, so rows that were sampled by their outcome look like drift."""
        listed, labelled = {*map(squeezed, self.request.settings.extras or ())}, self.outcomes >= 0
        for name, cells in self._spare():
            key = squeezed(name)
            is_sampling = bool(_SAMPLING_WEIGHT.fullmatch(key))
            if key in listed or not (is_sampling or _ANY_WEIGHT.search(column_key(name))):
                continue
            weights = parse_numbers(cells.filter(self.kept))
            if not len(weights) or not (np.isfinite(weights) & (weights > 0)).all() or not np.ptp(weights):
                continue
            weights = 1 / weights if key.endswith("rate") else weights
            unused = f"column {quoted(name)} seems to hold weights, which the charts can't use"
            remedy = (
                "Give all the rows, or a sample that doesn't depend on the outcome. "
                f"If it holds something else, list it in {self.request.option('extras')}."
            )
            if _weights_matter(self.scores[labelled], self.outcomes[labelled], weights[labelled], is_sampling):
                self._doubt("weights", f"{unused}, and the rows need them. {remedy}", refuse=True)
            elif is_sampling and labelled.sum() < 10 * _LEAST_ROWS:
                self._doubt("weights", f"{unused}. {remedy}", refuse=False)
            elif is_sampling:
                self.notes.append(Note("unused_column", _sentence(f"{unused}. Each row counts once.")))


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _surprise_of_agreement(scores: Floats, outcomes: Integers) -> float:
    """Where a threshold on the scores gives every label: minus the log chance of that, were they true. Otherwise 0."""
    if scores.ndim == 2:
        is_likeliest = scores[np.arange(len(scores)), outcomes] == scores.max(axis=1)
        return float(log_loss_terms(scores, outcomes).sum()) if is_likeliest.all() else 0.0
    # With one outcome any threshold would do, so only a half is tried.
    highest = scores[outcomes == 0].max() if (outcomes == 0).any() else 0
    lowest = scores[outcomes == 1].min() if (outcomes == 1).any() else 0
    if highest > lowest or len(np.unique(scores)) < 2:
        return 0.0
    return float(-log_expit(np.abs(scores)).sum())


def _trend(scores: Floats, outcomes: Integers) -> float:
    """By how many standard errors the event is more common where the score is higher."""
    p, y = expit(scores) - expit(scores).mean(), outcomes - outcomes.mean()
    return float(p @ y / np.sqrt((p @ p) * y.var() + 1e-12))


def _weights_matter(scores: Floats, outcomes: Integers, weights: Floats, is_sampling: bool) -> bool:
    """Whether an outcome's count is off, and weighting mends it. A body weight or a class weight mustn't pass."""
    if len(outcomes) < _LEAST_ROWS:
        return False
    chances = np.exp(scores) if scores.ndim == 2 else expit(np.column_stack([-scores, scores]))
    residuals = (outcomes[:, None] == np.arange(chances.shape[1])) - chances
    tilt = weights / weights.mean() - 1
    centred = residuals - residuals.mean(axis=0)
    z = np.abs(tilt @ centred) / np.sqrt(tilt**2 @ centred**2 + 1)
    worst = residuals[:, z.argmax()]
    is_off = abs(worst.mean()) > 3 * worst.std() / np.sqrt(len(worst))
    is_mended = abs(np.average(worst, weights=weights)) < abs(worst.mean()) / (1 if is_sampling else 3)
    return bool(z.max() > 5 and is_off and is_mended)
