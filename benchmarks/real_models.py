"""False alarms and delays on other people's models, by the default method and by the paper's.

python -m benchmarks.real_models [healthy] [long] [delays] [shifts] [--streams N] [--models NAME ...]

Each model is a file models/NAME.npz under CALMONITOR_TEST_DATA, with the probabilities `p` and the labels `y`.
"""

import argparse
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.special import log_softmax

from benchmarks.streams import Rows, draw_outcomes, first_signal, flier_rows, median_delay, real_rows
from calmonitor.errors import InputError
from calmonitor.stats.charts.design import ChartDesign, LimitMethod
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats, from_probabilities
from calmonitor.stats.recalibration.families import fit_recalibration

EVERY = ChartDesign().false_alarm_every
REFERENCES = (500, 2500)
STREAM, LONG_STREAM, CHANGE = 7500, 75_000, 3500
METHODS: dict[str, tuple[str, LimitMethod]] = {
    "default": ("auto", "allow_for_error"),
    "llo": ("llo", "allow_for_error"),
    "paper": ("llo", "plain"),
}
# From a generator, the reference's rows and the stream's.
Scenario = Callable[[np.random.Generator], tuple[Rows, Rows]]


def models_folder() -> Path:
    if not os.environ.get("CALMONITOR_TEST_DATA"):
        raise SystemExit("Set CALMONITOR_TEST_DATA to the folder that holds models/.")
    return Path(os.environ["CALMONITOR_TEST_DATA"]) / "models"


def model_names() -> list[str]:
    return sorted(file.stem for file in models_folder().glob("*.npz"))


@cache
def model_rows(name: str) -> Rows:
    """`name` may also be the path of a file, which may hold `log_odds` in place of `p`."""
    if name == "cifar":
        return real_rows("cifar")
    with np.load(name if name.endswith(".npz") else models_folder() / f"{name}.npz") as model:
        scores = model["log_odds"] if "log_odds" in model else from_probabilities(model["p"])[0]
        return scores, model["y"].astype(np.int64)


def drawn(name: str, reference: int, stream: int, rng: np.random.Generator) -> tuple[Rows, Rows]:
    """At random and with replacement, so that the rows are independent and every model can fill a stream."""
    scores, outcomes = model_rows(name)
    first, rest = np.split(rng.integers(len(outcomes), size=reference + stream), [reference])
    return (scores[first], outcomes[first]), (scores[rest], outcomes[rest])


@cache
def truth(name: str) -> Floats:
    """Each row's chances, as well as all of the model's rows can tell them."""
    return fit_recalibration(*model_rows(name), family="auto").apply_scores(model_rows(name)[0])


def drifted(name: str, reference: int, rng: np.random.Generator) -> tuple[Rows, Rows]:
    """Real outcomes until the change. Then doubled odds or, with many classes, overconfidence (γ = ½)."""
    first, (scores, outcomes) = drawn(name, reference, CHANGE, rng)
    later = rng.integers(len(truth(name)), size=20_000 if scores.ndim == 1 else 1500)
    changed = truth(name)[later] + np.log(2) if scores.ndim == 1 else log_softmax(truth(name)[later] / 2, axis=1)
    return first, (
        np.concatenate([scores, model_rows(name)[0][later]]),
        np.append(outcomes, draw_outcomes(rng, changed)),
    )


def to_english(reference: int, rng: np.random.Generator) -> tuple[Rows, Rows]:
    """Baidu's sentiment model meets English reviews, which it gets right half of the time, after Chinese ones."""
    scores, outcomes = model_rows("sentiment_top1_baidu")
    with np.load(models_folder() / "sentiment_top1_baidu.npz") as model:
        parts = np.unique(model["part"], return_inverse=True)[1]
    chinese = (np.bincount(parts, outcomes) / np.bincount(parts) > 0.7)[parts]
    first = rng.choice(np.flatnonzero(chinese), reference)
    rest = np.append(rng.choice(np.flatnonzero(chinese), CHANGE), rng.choice(np.flatnonzero(~chinese), 2000))
    return (scores[first], outcomes[first]), (scores[rest], outcomes[rest])


def signal(scenario: Scenario, method: str, seed: int, every: float = EVERY) -> float:
    """The stream's first signal; NaN where the method refuses the reference. A seed gives each method the same rows."""
    (family, limits), (reference, (scores, outcomes)) = METHODS[method], scenario(np.random.default_rng(seed))
    try:
        fit = fit_recalibration(*reference, family=family)
    except InputError:
        return np.nan
    classes = tuple(map(str, range(scores.shape[1]))) if scores.ndim == 2 else None
    charts = ChartSet(ChartDesign(every, limits=limits, classes=classes), fit)
    return first_signal(charts, fit.apply_scores(scores), outcomes)


def rate_ratio(signals: Floats, rows: int, every: float = EVERY) -> tuple[float, float]:
    """Alarms per prediction charted, over the promised rate, with its standard error."""
    signals = signals[~np.isnan(signals)]
    alarms, promised = np.sum(signals <= rows), np.minimum(signals, rows).sum() / every
    return alarms / promised, np.sqrt(alarms) / promised


class Study:
    def __init__(self, names: list[str], streams: int, mapped: Callable[..., Iterable[float]] = map) -> None:
        self.names, self.streams, self.mapped = names, streams, mapped

    def signals(self, scenario: Scenario, method: str, streams: int, first_seed: int = 0) -> Floats:
        return np.array(list(self.mapped(partial(signal, scenario, method), range(first_seed, first_seed + streams))))

    def healthy(self) -> None:
        self._false_alarms(self.names, STREAM, ("default", "paper"))

    def long(self) -> None:
        self._false_alarms([n for n in self.names if len(model_rows(n)[1]) >= 50_000], LONG_STREAM, ("default",))

    def _false_alarms(self, names: list[str], rows: int, methods: tuple[str, ...]) -> None:
        print(f"Healthy streams of {rows:,} with an alarm (promised: {1 - (1 - 1 / EVERY) ** rows:.3f}), and in")
        print("brackets the default's rate per prediction over the promised one.\n")
        columns = [(size, method) for size in REFERENCES for method in methods]
        print_row("Model", *(f"{size:,}: {method}" for size, method in columns))
        pooled: dict[tuple[int, str], list[Floats]] = {column: [] for column in columns}
        for number, name in enumerate(names):
            for size, method in columns:
                # The paper's method is so far off that fewer streams show it.
                streams = self.streams if method == "default" else self.streams // 4
                found = self.signals(partial(drawn, name, size, rows), method, streams, number * self.streams)
                pooled[size, method].append(found)
            print_row(name, *(_alarms(pooled[column][-1], rows, column[1]) for column in columns))
        print_row("All", *(_alarms(np.concatenate(pooled[column]), rows, column[1]) for column in columns))

    def delays(self) -> None:
        self._delays((name, partial(drifted, name)) for name in self.names)

    def shifts(self) -> None:
        self._delays([("Fliers", flier_rows), ("English reviews", to_english)])

    def _delays(self, cases: Iterable[tuple[str, Callable[..., tuple[Rows, Rows]]]]) -> None:
        print(f"Median delay after row {CHANGE:,}. LLO has none where it alarmed before then in most streams.\n")
        print_row("Change", *(f"{size:,}: {cell}" for size in REFERENCES for cell in ("llo", "default", "ratio")))
        for name, case in cases:
            print_row(name, *(cell for size in REFERENCES for cell in self._compare(partial(case, size))))

    def _compare(self, scenario: Scenario) -> Iterator[str]:
        old, new = (self.signals(scenario, method, self.streams) for method in ("llo", "default"))
        usable, both = np.mean(old > CHANGE) > 0.5, (old > CHANGE) & (new > CHANGE)
        yield f"{median_delay(old[both], CHANGE):,.0f}" if usable else ""
        yield f"{median_delay(new[both] if usable else new, CHANGE):,.0f}"
        yield f"{median_delay(new[both], CHANGE) / median_delay(old[both], CHANGE):.2f}" if usable else ""


def _alarms(signals: Floats, rows: int, method: str) -> str:
    fitted = signals[~np.isnan(signals)]
    if len(fitted) < len(signals) / 2:
        return "refused"
    ratio, error = rate_ratio(signals, rows)
    return (
        f"{np.mean(fitted <= rows):.3f} ({ratio:.2f} ± {error:.2f})"
        if method == "default"
        else f"{np.mean(fitted <= rows):.2f}"
    )


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["healthy"])
    parser.add_argument("--streams", type=int, default=200)
    parser.add_argument("--models", nargs="+")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        study = Study(arguments.models or model_names(), arguments.streams, partial(pool.map, chunksize=5))
        for part in arguments.parts:
            getattr(study, part)()
            print()
