"""Delays and false alarms with 2% of a stream labelled, and what reviews make of novelty.

python -m benchmarks.labelling prepare --data CIFAR     # trains two CNNs and scores the images once, into build/
python -m benchmarks.labelling [mixes] [early] [sources] [promise] [reviews] [flows] [cost] [--streams N]
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import calmonitor
from benchmarks import unseen_kinds
from benchmarks.real_models import model_names, model_rows
from benchmarks.streams import share
from benchmarks.unseen_kinds import Pool, case_study_pool, image_pool
from calmonitor.stats.accuracy import mistakes
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.evidence.protocol import LabelledRows
from calmonitor.stats.diagnosis.decide import decide
from calmonitor.stats.diagnosis.facts.comparisons import Baseline
from calmonitor.stats.diagnosis.facts.novel_inputs import Inputs, novelty_evidence
from calmonitor.stats.diagnosis.gather import Reference, Stretch, gather_facts, with_novelty
from calmonitor.stats.diagnosis.signals import first_crossings
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.picking import MIX, Mix, Picker, mix_for
from calmonitor.stats.recalibration.familiarity import Familiarity, NoveltySource
from calmonitor.stats.recalibration.families import accuracy_of, fit_recalibration
from calmonitor.stats.recalibration.strata import fit_strata

SHARE, REFERENCE, A_RUN, HEALTHY, WATCHED = 0.02, 2500, 2500, 100_000, 200_000
# "moving" goes from the first of these to the second while unfamiliar rows are clearly more common than they were.
MOVING = Mix(0.4, 0.25, 0.35), Mix(0.1, 0.05, 0.85)
MIXES = {"random": None, "35% novel": MOVING[0], "moving": MOVING, "75% novel": MIX}


@dataclass(frozen=True)
class Change:
    """A share of changed rows, or outcomes that follow an LLO map of the truth."""

    share: float = 0.0
    delta: float = 1.0
    gamma: float = 1.0
    only_familiar: bool = False
    healthy: int = HEALTHY
    watched: int = WATCHED

    def rows(self, pool: Pool, count: int, rng: np.random.Generator) -> tuple[Integers, Integers]:
        rows = rng.choice(pool.known, count)
        if self.share:
            rows = np.where(rng.random(count) < self.share, rng.choice(pool.changed, count), rows)
        if self.delta == self.gamma == 1:
            return rows, pool.outcomes[rows]
        log_odds, unfamiliar = truth(pool)
        changed = rng.random(count) < expit(np.log(self.delta) + self.gamma * log_odds[rows])
        return rows, np.where(self.only_familiar & unfamiliar[rows], pool.outcomes[rows], changed)


CHANGES = {
    "10% unseen": Change(0.1, watched=2 * WATCHED),
    "2% unseen": Change(0.02),
    "doubled odds": Change(delta=2),
    "γ = ½": Change(gamma=0.5),
    "γ = ½, familiar only": Change(gamma=0.5, only_familiar=True),
}


@cache
def truth(pool: Pool) -> tuple[Floats, np.ndarray]:
    """Each row's log odds as well as the whole pool can tell them, and whether it is unfamiliar."""
    scores = fit_recalibration(pool.scores[pool.known], pool.outcomes[pool.known], family="auto").apply_scores(
        pool.scores
    )
    threshold, fits = fit_strata(scores[pool.known], pool.outcomes[pool.known], pool.novelty[pool.known])
    return fits.apply(scores, pool.novelty > threshold), pool.novelty > threshold


def delay(
    pool: Pool,
    mix: Mix | tuple[Mix, Mix] | None,
    change: Change,
    rng: np.random.Generator,
    reference_rows: int = REFERENCE,
) -> float:
    """Predictions from the change to the first signal: negative for a false alarm, infinite for none."""
    reference = rng.choice(pool.known, reference_rows)
    fit = fit_recalibration(pool.scores[reference], pool.outcomes[reference], family="auto")
    scores = fit.apply_scores(pool.scores)
    strata = mix and fit_strata(scores[reference], pool.outcomes[reference], pool.novelty[reference])
    unfamiliar = pool.novelty > (strata[0] if strata else np.inf)
    classes = tuple(map(str, range(scores.shape[1]))) if scores.ndim == 2 else None
    charts = ChartSet(ChartDesign(classes=classes), fit, fits=strata[1] if strata else None)
    picker, shares = Picker.start(int(rng.integers(2**32))), [unfamiliar[reference].mean()]
    for start in range(-change.healthy, change.watched, A_RUN):
        rows, outcomes = (change if start >= 0 else Change()).rows(pool, A_RUN, rng)
        shares.append(unfamiliar[rows].mean())
        picked = np.arange(int(0.5 / SHARE), A_RUN, int(1 / SHARE))
        if mix:
            now = mix_for(accuracy_of(fit, 0.5), bool(strata), mix if isinstance(mix, Mix) else mix[_has_risen(shares)])
            picked = np.flatnonzero(
                picker.draw(scores[rows], unfamiliar[rows] if strata else None, SHARE, mix=now).reasons
            )
        traces = charts.update(scores[rows[picked]], outcomes[picked], unfamiliar=unfamiliar[rows[picked]])
        if crossings := first_crossings(traces, 0, ()):
            return float(start + picked[crossings[0].step - 1])
    return np.inf


def _has_risen(shares: list[float]) -> bool:
    """In the last run or the last 4, 16 or 40, by two standard errors."""
    for runs in (runs for runs in (1, 4, 16, 40) if runs < len(shares)):
        before, since = np.mean(shares[:-runs]), np.mean(shares[-runs:])
        if since - before > 2 * np.sqrt(before / A_RUN * (1 / runs + 1 / (len(shares) - runs))):
            return True
    return False


def _row(name: str, pool: Pool, mix: Mix | tuple[Mix, Mix] | None, changes: dict[str, Change], streams: int) -> str:
    cells, alarms = [], []
    for number, (title, change) in enumerate(changes.items()):
        delays = np.array(
            [delay(pool, mix, change, np.random.default_rng([1, number, each])) for each in range(streams)]
        )
        alarms += list(delays < 0)
        delays = delays[delays >= 0]
        cells.append(f"{title}: {np.median(delays):,.0f} ({np.mean(delays < WATCHED):.0%})")
    return f"{name:28} false alarms {share(alarms)} | {' | '.join(cells)}"


def mixes(streams: int) -> list[partial]:
    return [partial(_row, name, case_study_pool(), mix, CHANGES, streams) for name, mix in MIXES.items()]


def early(streams: int) -> list[partial]:
    changes = {name: replace(CHANGES[name], healthy=10_000) for name in ("10% unseen", "doubled odds", "γ = ½")}
    return [partial(_row, name, case_study_pool(), MIXES[name], changes, streams) for name in ("random", "75% novel")]


def sources(streams: int) -> list[partial]:
    cases = (
        ("fliers", "unseen", {name: CHANGES[name] for name in ("10% unseen", "2% unseen")}),
        ("ships_and_frogs", "unseen", {"10% unseen": Change(0.1), "30% unseen": Change(0.3)}),
        ("fliers", "blur", {"20% blurred": Change(0.2), "all blurred": Change(1)}),
    )
    return [
        partial(
            _row,
            f"{network}, {source or 'random'}",
            image_pool(network, source or "model", kind),
            source and MIX,
            changes,
            streams,
        )
        for network, kind, changes in cases
        for source in (None, *unseen_kinds.SOURCES)
    ]


def with_the_trap(name: str) -> Pool:
    """A real model, with a made-up novelty that is higher where it is wrong, as real novelty is."""
    scores, outcomes = model_rows(name)
    novelty = np.random.default_rng(0).normal(mistakes(scores, outcomes), 1)
    return Pool(scores, outcomes, novelty, np.arange(len(outcomes)), np.empty(0, np.int64))


def _false_alarms(name: str, streams: int) -> str:
    pool, change = case_study_pool() if name == "cifar" else with_the_trap(name), Change(healthy=150_000, watched=0)
    alarms = [
        [delay(pool, MIX, change, np.random.default_rng([rows, each]), rows) < 0 for each in range(streams)]
        for rows in (500, REFERENCE)
    ]
    return f"{name:28} reference of 500: {share(alarms[0])}   of 2,500: {share(alarms[1])}"


def promise(streams: int) -> list[partial]:
    print("Healthy streams that alarm in 3,000 labels, where 3.0% is promised")
    return [partial(_false_alarms, name, streams) for name in ("cifar", *model_names())]


def _recommendations(
    title: str, pool: Pool, change: Change, rng: np.random.Generator, stretch: float = 1
) -> tuple[str, str] | None:
    """With every row labelled, 1,000 rows after the signal: without novelty, and with it."""
    reference, parts = (
        rng.choice(pool.known, REFERENCE),
        (Change().rows(pool, 3500, rng), change.rows(pool, 12_000, rng)),
    )
    rows, outcomes = (np.concatenate(column) for column in zip(*parts, strict=True))
    fit = fit_recalibration(pool.scores[reference], pool.outcomes[reference], family="auto")
    scores = fit.apply_scores(pool.scores[rows] * np.where(np.arange(len(rows)) < 3500, 1, stretch))
    charts = ChartSet(ChartDesign(), fit)
    signals = first_crossings(charts.update(scores, outcomes), 0, ())
    if not signals or signals[0].step <= 3500:
        return None
    seen = slice(signals[0].step + 1000)
    baseline = Baseline.of(fit.apply_scores(pool.scores[reference]), pool.outcomes[reference])
    stretch = Stretch(LabelledRows.of(scores[seen], outcomes[seen]), signals[0].step - 1)
    found = gather_facts(charts, signals[0].chart, None, stretch, Reference(baseline))
    familiarity, wrong = (
        Familiarity.of(NoveltySource(title), pool.novelty[reference], None, None),
        mistakes(scores, outcomes),
    )
    sides = (
        Inputs(pool.novelty[rows[at]], outcomes[at], wrong[at])
        for at in (slice(found.change), slice(found.change, seen.stop))
    )
    both = decide(found.facts), decide(with_novelty(found.facts, novelty_evidence(familiarity, *sides)))
    return tuple(("firmly " if each.firm else "probably ") + each.recommendation for each in both)


def _tally(title: str, pool: Pool, change: Change, stretch: float, streams: int) -> str:
    found = pd.DataFrame(
        filter(
            None,
            (_recommendations(title, pool, change, np.random.default_rng(each), stretch) for each in range(streams)),
        )
    )
    return f"{title}\n  without: {found[0].value_counts().to_dict()}\n  with:    {found[1].value_counts().to_dict()}"


def reviews(streams: int) -> list[partial]:
    own = image_pool("fliers", "model")
    vehicles = replace(own, changed=own.known[own.outcomes[own.known] == 1])
    cases = {
        "10% fliers": (own, Change(0.1), 1),
        "10% fliers, a column from the encoder": (case_study_pool(), Change(0.1), 1),
        "30% ships and frogs": (image_pool("ships_and_frogs", "model"), Change(0.3), 1),
        "blur": (image_pool("fliers", "model", "blur"), Change(1), 1),
        "more vehicles": (vehicles, Change(0.4), 1),
        "doubled odds": (own, Change(delta=2), 1),
        "logits doubled": (own, Change(), 2),
    }
    return [partial(_tally, title, *case, streams) for title, case in cases.items()]


def _through_the_flows(title: str, change: Change, seed: int) -> str:
    """A table a day in the inbox, the Prefect flow, and the table of requests filled in."""
    pool, rng, day = case_study_pool(), np.random.default_rng(seed), 10_000
    with tempfile.TemporaryDirectory() as name:
        folder, reference = Path(name), rng.choice(pool.known, REFERENCE)
        settings = "reference: reference.csv, inbox: inbox, labels: labels, labelling: {share: 2%, novelty: u}"
        (folder / "calmonitor.yaml").write_text(f"monitors: {{m: {{{settings}}}}}")
        for made in ("inbox", "labels"):
            (folder / made).mkdir()
        columns = {"logit": pool.scores, "u": pool.novelty}
        pd.DataFrame(columns).assign(label=pool.outcomes).loc[reference].to_csv(folder / "reference.csv", index=False)
        monitor = calmonitor.Monitor("m", folder)
        for start in range(-change.healthy, change.watched + day, day):
            rows, outcomes = (change if start >= 0 else Change()).rows(pool, day, rng)
            ids = [f"image {number}" for number in range(start, start + day)]
            pd.DataFrame(columns).loc[rows].assign(id=ids).to_csv(
                folder / "inbox" / f"{start + change.healthy}.csv", index=False
            )
            if calmonitor.monitor_flow(str(folder))[0]["open_review"]:
                review = monitor.reviews()[0]
                return f"{title}: signal within {start:,} images. {review.verdict} {review.findings[0]}"
            answers = folder / "labels" / f"{start + change.healthy}.csv"
            asked = monitor.to_label()
            asked.assign(label=asked["id"].map(dict(zip(ids, outcomes, strict=True)))).to_csv(answers, index=False)
    return f"{title}: no signal in {change.healthy + change.watched:,} images"


def flows(streams: int) -> list[partial]:
    cases = {"healthy": Change(watched=50_000), "10% fliers": CHANGES["10% unseen"], "γ = ½": CHANGES["γ = ½"]}
    return [partial(_through_the_flows, title, change, seed) for seed, (title, change) in enumerate(cases.items())]


def main() -> None:
    parts = {part.__name__: part for part in (mixes, early, sources, promise, reviews, flows)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=["prepare", "cost", *parts])
    parser.add_argument("--streams", type=int, default=50)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    for name in arguments.parts:
        print(f"\n{name}", flush=True)
        if name == "prepare":
            unseen_kinds.prepare(arguments.data)
        elif name == "cost":
            unseen_kinds.cost()
        else:
            # Flows share Prefect's temporary server.
            with ProcessPoolExecutor(1 if name == "flows" else None) as workers:
                for line in [workers.submit(work) for work in parts[name](arguments.streams)]:
                    print(line.result(), flush=True)


if __name__ == "__main__":
    main()
