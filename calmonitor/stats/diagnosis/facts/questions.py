"""Yes-or-no questions that a model's scores answer, so that one binary method serves any number of classes."""

from dataclasses import dataclass

import numpy as np

from calmonitor.stats.log_odds import Floats, Integers, Mask, as_binary, event_log_odds, top_log_odds


@dataclass(frozen=True)
class Question:
    """The log odds that the model gave to "yes" on each row, and 1 where it was yes. Both have shape (n,)."""

    log_odds: Floats
    happened: Integers
    class_name: str | None = None

    def __getitem__(self, rows: slice | Mask) -> "Question":
        return Question(self.log_odds[rows], self.happened[rows], self.class_name)


def main_question(scores: Floats, outcomes: Integers) -> Question:
    """The rows as binary predictions: of the event or, for scores (n, K), of the top prediction being right."""
    return Question(*as_binary(scores, outcomes))


def class_question(scores: Floats, outcomes: Integers, index: int, name: str) -> Question:
    """The rows as binary predictions of the class `index`, called `name`, from log probabilities (n, K)."""
    return Question(event_log_odds(scores, [index]), (outcomes == index).astype(np.int64), name)


def pair_question(scores: Floats, outcomes: Integers, first: int, second: int) -> tuple[Question, Mask]:
    """The rows as binary predictions of class `first` against `second`, and a mask of the rows that were either."""
    question = Question(scores[:, first] - scores[:, second], (outcomes == first).astype(np.int64))
    return question, (outcomes == first) | (outcomes == second)


def main_log_odds(scores: Floats) -> Floats:
    """The log odds of the event or, with several classes, of the top prediction being right, shape (n,)."""
    return scores if scores.ndim == 1 else top_log_odds(scores)
