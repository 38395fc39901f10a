"""Whether advice pays: reviews 1,000 rows after a signal, refits after a step, the cost's false alarms, and `adapt`.

python -m benchmarks.advice [false_alarms] [doubled_odds] [steps] [costs] [adapt] [--streams N] [--models NAME ...]
"""

import argparse
from collections import Counter
from collections.abc import Callable
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.drifts import BEFORE, LATER, REFERENCE, fliers
from benchmarks.lifetimes import Stream, live_through
from benchmarks.real_models import CHANGE, STREAM, drawn, model_names, model_rows, truth
from benchmarks.streams import Rows, draw_outcomes, true_log_odds
from calmonitor.errors import InputError
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.evidence.protocol import LabelledRows
from calmonitor.stats.diagnosis.decide import decide
from calmonitor.stats.diagnosis.facts.comparisons import Baseline
from calmonitor.stats.diagnosis.gather import Reference, Stretch, gather_facts
from calmonitor.stats.diagnosis.signals import first_crossings
from calmonitor.stats.forecaster.cost import CostWatch, gain_of_adapting
from calmonitor.stats.forecaster.follower import BLOCK_ROWS
from calmonitor.stats.log_odds import Floats
from calmonitor.stats.recalibration.families import fit_recalibration

# False alarms at the default rate would take ten times as many rows to find.
_FALSE_ALARM_EVERY, _HEALTHY_ROWS = 10_000, 30_000
_PASS, _PASSES_BEFORE, _PASSES_AFTER = 500, 4, 12
STEPS = {"δ = 2": (2, 1), "δ = 4": (4, 1), "γ = ½": (1, 0.5), "δ = ⅓, γ = 1.5": (1 / 3, 1.5)}


def advice_after_signal(reference: Rows, stream: Rows, every: float, earliest: int = 0) -> str | None:
    """Such as "firmly dismiss". None unless the first signal is from the row `earliest` on, with `LATER` to follow."""
    fit, (raw, outcomes) = fit_recalibration(*reference, family="auto"), stream
    classes = tuple(map(str, range(raw.shape[1]))) if raw.ndim == 2 else None
    charts, scores = ChartSet(ChartDesign(every, classes=classes), fit), fit.apply_scores(raw)
    for start, stop in pairwise(range(0, len(scores) - LATER + 1, _PASS)):
        if signals := first_crossings(charts.update(scores[start:stop], outcomes[start:stop]), start, ()):
            break
    if not signals or signals[0].step <= earliest:
        return None
    seen, baseline = slice(signals[0].step + LATER), Baseline.of(fit.apply_scores(reference[0]), reference[1])
    stretch = Stretch(LabelledRows.of(scores[seen], outcomes[seen]), signals[0].step - 1)
    found = decide(gather_facts(charts, signals[0].chart, None, stretch, Reference(baseline)).facts)
    return f"{'firmly' if found.firm else 'probably'} {found.recommendation}"


def false_alarm(name: str, rng: np.random.Generator) -> str | None:
    return advice_after_signal(*drawn(name, REFERENCE, _HEALTHY_ROWS, rng), _FALSE_ALARM_EVERY)


def doubled_odds(name: str, rng: np.random.Generator) -> str | None:
    if truth(name).ndim == 2:
        return None
    reference, (scores, outcomes) = drawn(name, REFERENCE, CHANGE, rng)
    later = rng.integers(len(truth(name)), size=10_000)
    changed = draw_outcomes(rng, truth(name)[later] + np.log(2))
    stream = np.append(scores, model_rows(name)[0][later]), np.append(outcomes, changed)
    return advice_after_signal(reference, stream, ChartDesign().false_alarm_every, CHANGE)


def tally(scenario: Callable[[str, np.random.Generator], str | None], names: list[str], streams: int) -> None:
    everything: Counter[str] = Counter()
    for number, name in enumerate(names):
        said = Counter(filter(None, (scenario(name, np.random.default_rng([number, each])) for each in range(streams))))
        everything += said
        if said:
            print(f"{name:26} {dict(said.most_common())}", flush=True)
    shares = ", ".join(f"{advice} {count / everything.total():.0%}" for advice, count in everything.most_common())
    print(f"All {everything.total()}: {shares}")


def a_pass_a_day(rows: Rows, rows_a_day: int) -> Stream:
    days = (np.arange(len(rows[0])) - REFERENCE) // rows_a_day
    table = pd.DataFrame({"time": pd.Timestamp("2026-01-01") + pd.to_timedelta(days, "D"), "p": expit(rows[0])})
    return Stream(*(table.assign(label=rows[1])[part] for part in (slice(REFERENCE), slice(REFERENCE, None))))


def after_a_step(source: str, delta: float, gamma: float, rng: np.random.Generator) -> tuple[float, int]:
    """How far the last pass's expected log loss is above the true probabilities', and how many reviews there were."""
    change = REFERENCE + _PASS * _PASSES_BEFORE
    scores = rng.choice(true_log_odds(source), change + _PASS * _PASSES_AFTER)
    true = np.append(scores[:change], np.log(delta) + gamma * scores[change:])
    stream = a_pass_a_day((scores, draw_outcomes(rng, true)), _PASS)
    life = live_through(stream, stream.passes(_PASSES_BEFORE + _PASSES_AFTER), {})

    def expected_loss(served: Floats) -> float:
        return float(np.mean(np.logaddexp(0, served) - expit(true[-_PASS:]) * served))

    return expected_loss(life.served[-_PASS:]) / expected_loss(true[-_PASS:]) - 1, life.reviews


def steps(streams: int) -> None:
    for source in ("uniform", "cifar"):
        for number, (name, step) in enumerate(STEPS.items()):
            runs = [after_a_step(source, *step, np.random.default_rng([number, each])) for each in range(streams)]
            excess, reviews = np.array(runs).T
            print(
                f"{source}, {name}: within 1% in {np.sum(excess <= 0.01)} of {streams}; "
                f"median {np.median(excess):.2%}, worst {excess.max():.2%}; at most {reviews.max():.0f} reviews",
                flush=True,
            )


def costs(names: list[str], streams: int) -> None:
    """How near the cost comes to its limit on healthy streams, and what `adapt` serves on them with a pass of 200."""
    for reference_rows in (500, REFERENCE):
        highest, excess = [], []
        for (number, name), each in product(enumerate(names), range(streams)):
            reference, (raw, outcomes) = drawn(name, reference_rows, STREAM, np.random.default_rng([number, each]))
            try:
                fit = fit_recalibration(*reference, family="auto")
            except InputError:
                continue
            scores, watch, statistics = fit.apply_scores(raw), CostWatch.start(raw[0].size, fit, 100_000), []
            for block in watch.follower.blocks(STREAM):
                watch.follow(scores[block], outcomes[block], np.ones(BLOCK_ROWS), np.zeros(BLOCK_ROWS))
                statistics.append(watch.statistic)
            highest.append(max(statistics) / watch.limit)
            excess.append(-gain_of_adapting(scores, outcomes, fit, np.arange(STREAM) // 200).share)
        signals, harmed = np.sum(np.array(highest) > 1), np.sum(np.array(excess) > 0.003)
        print(
            f"Reference of {reference_rows:,}, {len(highest)} streams: the cost signals in {signals}, and reaches "
            f"{max(highest):.0%} of its limit at most. With adapt, log loss changes by a median of "
            f"{np.median(excess):+.2%}, at worst {max(excess):+.2%}, and by over +0.3% in {harmed}",
            flush=True,
        )


def adapt(streams: int) -> None:
    """Rows from the change until a review is open, with passes of 50 after it, in streams with none before."""
    for share in (1, 0.5, 0.25, 0.1):
        delays = []
        for each in range(streams):
            drift = fliers(np.random.default_rng(each), share)
            stream = a_pass_a_day(
                tuple(np.concatenate(part) for part in zip(drift.healthy, drift.changed, strict=True)), 50
            )
            ends = [
                0,
                *range(BEFORE, BEFORE + 500, 50),
                *range(BEFORE + 500, len(stream.live), 250),
            ]
            passes = [slice(*pair) for pair in pairwise([*ends, len(stream.live)])]
            lives = (live_through(stream, passes, {"adapt": is_on}, until_review=True) for is_on in (False, True))
            delays.append([(life.first_review or np.inf) - BEFORE for life in lives])
        delays = np.array([pair for pair in delays if min(pair) > 0])
        for name, own in zip(("off", "on"), delays.T, strict=True):
            found = f"{np.isfinite(own).sum()} of {len(own)} reviewed, median delay {np.median(own):.0f}"
            print(f"{share:.0%} fliers, adapt {name}: {found}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["false_alarms", "doubled_odds", "steps", "costs", "adapt"])
    parser.add_argument("--streams", type=int, default=10)
    parser.add_argument("--models", nargs="+")
    arguments = parser.parse_args()
    models, count = arguments.models or ["cifar", *model_names()], arguments.streams
    parts = {
        "false_alarms": lambda: tally(false_alarm, models, count),
        "doubled_odds": lambda: tally(doubled_odds, models, count),
        "steps": lambda: steps(count),
        "costs": lambda: costs(models, count),
        "adapt": lambda: adapt(count),
    }
    for part in arguments.parts:
        print(f"\n{part}")
        parts[part]()
