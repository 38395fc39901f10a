"""How often a review asks for rows to be labelled again: where labels are wrong, and where the drift is real.

python -m benchmarks.wrong_labels [noise] [drifts] [dated] [--streams N]
"""

import argparse
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.drifts import BEFORE, DRIFTS, REFERENCE, Stream, first_signalling_chart
from benchmarks.real_models import drawn, model_rows, models_folder
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.evidence.protocol import LabelledRows
from calmonitor.stats.diagnosis.diagnosis import Facts
from calmonitor.stats.diagnosis.gather import Reference, Stretch, gather_facts
from calmonitor.stats.log_odds import Integers, from_probabilities
from calmonitor.stats.recalibration.families import fit_recalibration

LATER = (0, 500)  # Rows after the signal.
MODELS = ("imdb", "fvcaus_plda", "bank_rf", "adult_rf", "agnews_gpt2", "c10_vgg19", "news20")
RATES = (0.02, 0.05, 0.1)
CHANGED = 3000


def mislabelled(rng: np.random.Generator, outcomes: Integers, classes: int, rate: float) -> Integers:
    others = (outcomes + rng.integers(1, classes, len(outcomes))) % classes
    return np.where(rng.random(len(outcomes)) < rate, others, outcomes)


def facts_after_signal(stream: Stream, earliest: int = BEFORE) -> list[Facts]:
    """For each of `LATER`. Empty unless a default monitor first signals at the row `earliest` or after it."""
    raw, outcomes = (np.concatenate(column) for column in zip(stream.healthy, stream.changed, strict=True))
    fit = fit_recalibration(raw[:REFERENCE], outcomes[:REFERENCE], family="auto")
    rows = LabelledRows.of(fit.apply_scores(raw[REFERENCE:]), outcomes[REFERENCE:])
    charts = ChartSet(ChartDesign(classes=tuple(map(str, range(raw.shape[1]))) if raw.ndim == 2 else None), fit)
    found = first_signalling_chart(charts, rows.scores, rows.outcomes)
    if found is None or found[0] < earliest:
        return []
    signal, chart = found
    stops = [signal + 1 + later for later in LATER]
    stretches = [Stretch(rows[:stop], signal, {k: v[:stop] for k, v in stream.extras.items()}) for stop in stops]
    return [gather_facts(charts, chart, None, stretch, Reference()).facts for stretch in stretches]


def asked(runs: Sequence[list[Facts]]) -> str:
    """Of the streams that signalled, how many ask for second labels, at the signal and later."""
    counts = [sum(facts.doubts_labels for facts in each) for each in zip(*filter(None, runs), strict=True)]
    return f"{' → '.join(map(str, counts or [0]))} of {sum(map(bool, runs))}"


def one_outcome(runs: Sequence[list[Facts]]) -> int:
    return sum(any("one_outcome" in facts.data_faults for facts in run) for run in runs)


def noise(streams: int) -> Iterator[str]:
    yield f"| Model | {' | '.join(f'{rate:.0%} wrong' for rate in RATES)} | Answers blame the labels |"
    for seed, name in enumerate(MODELS):
        rng, scores, cells, blamed = np.random.default_rng(seed), model_rows(name)[0], [], []
        for rate in RATES:
            runs = []
            for _ in range(streams):
                healthy, (later, truth) = drawn(name, REFERENCE + BEFORE, CHANGED, rng)
                given = mislabelled(rng, truth, scores.shape[1] if scores.ndim == 2 else 2, rate)
                runs.append(facts_after_signal(Stream(healthy, (later, given))))
                if doubt := next((facts.wrong_labels for facts in runs[-1] if facts.doubts_labels), None):
                    wrong = np.append(np.zeros(BEFORE, bool), given != truth)
                    blamed.append(wrong[list(map(int, doubt.listed))].sum() >= doubt.changes_needed)
            cells.append(asked(runs))
        yield f"| {name} | {' | '.join(cells)} | {sum(blamed)} of {len(blamed)} |"


def drifts(streams: int) -> Iterator[str]:
    yield "| Drift | Asks | One outcome |"
    for seed, (name, (_, draw)) in enumerate(DRIFTS.items()):
        rng = np.random.default_rng(seed)
        runs = [facts_after_signal(draw(rng)) for _ in range(streams)]
        yield f"| {name} | {asked(runs)} | {one_outcome(runs)} |"


def dated(streams: int) -> Iterator[str]:
    """Real streams in their own order, each from so many evenly spaced starts, with up to 10,000 rows charted."""
    yield "| Stream | Asks | One outcome |"
    for file in sorted((models_folder().parent / "streams").glob("*.parquet")):
        table, runs = pd.read_parquet(file), []
        scores, outcomes = from_probabilities(table.p)[0], table.label.to_numpy(np.int64)
        for start in np.linspace(0, len(table) - 2 * REFERENCE, streams, dtype=int):
            first, rest = slice(start, start + REFERENCE), slice(start + REFERENCE, start + REFERENCE + 10_000)
            if np.ptp(outcomes[first]):
                stream = Stream((scores[first], outcomes[first]), (scores[rest], outcomes[rest]))
                runs.append(facts_after_signal(stream, earliest=0))
        yield f"| {file.stem} | {asked(runs)} | {one_outcome(runs)} |"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (noise, drifts, dated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--streams", type=int, default=12)
    arguments = parser.parse_args()
    for part in arguments.parts:
        for line in parts[part](arguments.streams):
            print(line, flush=True)
