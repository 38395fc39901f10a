"""The log loss that a user ends up serving on real dated streams, beside that of simpler ways to stay calibrated.

python -m benchmarks.lifetimes [--passes N] [--streams NAME ...] [--log]

A stream is cut into passes of whole days. Each is served with the fit in force, and then given to a real monitor with
its labels. The user does as each review says once it is firm, with `retrain` taken as `recalibrate`. The rivals see the
labels at the same passes. Each stream is a file streams/NAME.parquet under CALMONITOR_TEST_DATA.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit

import calmonitor
from benchmarks.real_models import models_folder
from benchmarks.streams import table
from calmonitor.config.project import Project
from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.listener import Listener
from calmonitor.monitoring.pipeline import Pipeline
from calmonitor.monitoring.reviews.review import get_review, list_reviews
from calmonitor.orchestration.operations import Operations
from calmonitor.stats.log_odds import Floats, from_probabilities, log_loss_terms
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.newton import fit_logistic

Result = TypeVar("Result")
SETTINGS = {"false_alarm_every": "1y", "accuracy_drop": 0.05}
# Of online Platt scaling (Gupta and Ramdas, arXiv 2305.00070).
_RATE, _RIDGE = 0.1, 100.0
_LARGEST_LOG_ODDS = 14


class Stream(NamedTuple):
    """Both have the columns `time`, `p` and `label`."""

    reference: pd.DataFrame
    live: pd.DataFrame

    def passes(self, count: int) -> list[slice]:
        days = self.live["time"].dt.floor("D").to_numpy()
        firsts = [np.searchsorted(days, part[0]) for part in np.array_split(np.unique(days), count) if len(part)]
        return [slice(*ends) for ends in pairwise([*map(int, firsts), len(days)])]

    def log_loss(self, served: Floats) -> float:
        return float(log_loss_terms(served, self.live["label"].to_numpy(np.int64)).mean())


class Lifetime(NamedTuple):
    served: Floats
    """Each live row's log odds."""
    reviews: int
    refits: int
    first_review: int | None
    """How many live rows had arrived when one was first open."""


class Unpublished(Pipeline):
    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        return None if name == "publish" else work()


class Unheard(Listener):
    def say(self, text: str) -> None:
        pass

    warn = say


def stream_names() -> list[str]:
    return [*sorted(file.stem for file in models_folder().parent.glob("streams/*.parquet")), "hotel", "nba"]


def read_stream(name: str) -> Stream:
    if name == "hotel":
        with np.load(models_folder() / "hotel.npz") as stored:
            rows = pd.DataFrame(
                {"time": pd.to_datetime(stored["time"], unit="D"), "p": stored["p"], "label": stored["y"]}
            )
        first = 5000
    elif name == "nba":
        games = table("nba_games.csv")
        rows = pd.DataFrame(
            {"time": pd.to_datetime(games["date"]), "p": games["prob1"], "label": games["prob1_outcome"]}
        )
        first = 1500
    else:
        rows = pd.read_parquet(models_folder().parent / "streams" / f"{name}.parquet")
        first = int((rows.pop("part") == "reference").sum())
    rows = rows.sort_values("time", kind="stable", ignore_index=True).astype({"p": float, "label": int})
    return Stream(rows[:first], rows[first:])


def log_odds(rows: pd.DataFrame) -> Floats:
    return from_probabilities(rows["p"].to_numpy())[0]


def never_refit(stream: Stream) -> float:
    fit = fit_recalibration(log_odds(stream.reference), stream.reference["label"].to_numpy(), family="auto")
    return stream.log_loss(fit.apply_scores(log_odds(stream.live)))


def _line_features(stream: Stream) -> tuple[Floats, Floats]:
    rows = pd.concat(stream)
    scores = log_odds(rows).clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    return np.column_stack([np.ones(len(rows)), scores]), rows["label"].to_numpy(float)


def trailing_platt(stream: Stream, passes: list[slice]) -> float:
    """At every pass, a shift and a scale fitted on as many of the latest rows as the reference has."""
    (features, labels), window, served = _line_features(stream), len(stream.reference), []
    for rows in passes:
        latest = slice(rows.start, rows.start + window)
        line = fit_logistic(features[latest], labels[latest], precision=1e-3).parameters
        served.append(features[window:][rows] @ line)
    return stream.log_loss(np.concatenate(served))


def online_platt(stream: Stream, passes: list[slice]) -> float:
    """An online Newton step for each row, from the first of the reference."""
    (features, labels), first = _line_features(stream), len(stream.reference)
    line, curvature, learned, served = np.array([0.0, 1.0]), _RIDGE * np.eye(2), 0, []
    for rows in passes:
        for row in range(learned, learned := first + rows.start):
            gradient = (expit(features[row] @ line) - labels[row]) * features[row]
            curvature += np.outer(gradient, gradient)
            line = line - np.linalg.solve(curvature, gradient) / _RATE
        served.append(features[first:][rows] @ line)
    return stream.log_loss(np.concatenate(served))


def live_through(
    stream: Stream, passes: list[slice], settings: dict[str, object], log: bool = False, *, until_review: bool = False
) -> Lifetime:
    with tempfile.TemporaryDirectory() as name:
        folder, served, refits, first_review = Path(name), [], 0, None
        stream.reference.to_csv(folder / "reference.csv", index=False)
        monitors = {"m": {"reference": "reference.csv", "table": {"prob": "p"}, **settings}}
        (folder / "calmonitor.yaml").write_text(yaml.safe_dump({"monitors": monitors}))
        with MonitorContext(Project.load(folder), "m", Unheard()) as monitor:
            operations = Operations(monitor, Unpublished)
            operations.run()
            for number, rows in enumerate(passes):
                arrived = stream.live[rows]
                served.append(calmonitor.load_recalibration(config=folder).apply_scores(log_odds(arrived)))
                if not (opened := operations.run(arrived.assign(id=arrived.index)).open_review):
                    continue
                review, first_review = get_review(monitor, opened), first_review or rows.stop
                if until_review:
                    break
                if log:
                    print(number, f"{arrived['time'].iloc[-1]:%Y-%m-%d}", review.chart, review.step, *review.findings)
                if review.firm:
                    # A refusal for lack of rows leaves the review open until the next pass.
                    with suppress(InputError):
                        decision = "dismiss" if review.recommendation == "dismiss" else "recalibrate"
                        operations.resolve(opened, decision, None, None)
                        refits += decision == "recalibrate"
            return Lifetime(np.concatenate(served), len(list_reviews(monitor)), refits, first_review)


def table_rows(names: list[str], count: int, log: bool) -> Iterator[str]:
    rival_names = "Never refit | Trailing Platt | Online Platt"
    yield f"| Stream | Years | {rival_names} | Follow the reviews (reviews, refits) | `adapt` (reviews) |"
    yield "|---" * 7 + "|"
    for name in names:
        stream = read_stream(name)
        passes, years = stream.passes(count), np.ptp(stream.live["time"].to_numpy()) / np.timedelta64(365, "D")
        rivals = never_refit(stream), trailing_platt(stream, passes), online_platt(stream, passes)
        followed = live_through(stream, passes, SETTINGS, log)
        adapted = live_through(stream, passes, SETTINGS | {"adapt": True}, log)
        cells = [
            f"{years:.1f}",
            *(f"{loss:.4f}" for loss in rivals),
            f"{stream.log_loss(followed.served):.4f} ({followed.reviews}, {followed.refits})",
            f"{stream.log_loss(adapted.served):.4f} ({adapted.reviews})",
        ]
        yield f"| `{name}` | {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--passes", type=int, default=40)
    parser.add_argument("--streams", nargs="+")
    parser.add_argument("--log", action="store_true", help="Print what each open review says at each pass.")
    arguments = parser.parse_args()
    for line in table_rows(arguments.streams or stream_names(), arguments.passes, arguments.log):
        print(line, flush=True)
