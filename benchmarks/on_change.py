"""`labelling.on_change`: how soon harm gets a review, and what becomes of harmless changes.

python -m benchmarks.on_change [images] [young] [mixes] [shifts] [promise] [flows] [--streams N]

All but `shifts` need `python -m benchmarks.labelling prepare` first.
"""

import argparse
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import calmonitor
from benchmarks.real_models import models_folder
from benchmarks.unseen_kinds import Watched, watched_inputs
from calmonitor.orchestration.server import PATIENT_SERVER
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.input_watch.measures import BINNED, Inputs
from calmonitor.stats.input_watch.simulation import Pool, Setup, SimulatedMonitor
from calmonitor.stats.log_odds import Integers
from calmonitor.stats.picking import MIX, MIX_BESIDE_CHECKS, Mix
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.strata import fit_strata
from calmonitor.tracking.environment import NO_TELEMETRY

REFERENCE, A_RUN = 2500, 1000


class Budget(NamedTuple):
    share: float = 0
    on_change: int | None = 300
    mix: Mix | None = None
    uses_novelty: bool = True


class Change(NamedTuple):
    """A share of the rows is of this kind. With a `delta`, all outcomes are drawn anew with those odds instead."""

    kind: str
    share: float
    delta: float = 1.0


ALONE, RANDOM = Budget(), Budget(0.02, None, Mix(1, 0, 0), uses_novelty=False)
HARMFUL = {"10% fliers": Change("fliers", 0.1), "10% dark": Change("dark", 0.1), "all blurred": Change("blurred", 1)}
HARMLESS = {
    "20% more dogs": Change("dogs", 0.2),
    "30% more cars and cats": Change("cars and cats", 0.3),
    "30% from the hardest quarter": Change("hard", 0.3),
}


def _draw(kinds: dict[str, Integers], change: Change | None, rows: int, rng: np.random.Generator) -> Integers:
    usual = rng.choice(kinds["known"], rows)
    return np.where(rng.random(rows) < change.share, rng.choice(kinds[change.kind], rows), usual) if change else usual


def follow(
    watched: Watched, budget: Budget, change: Change | None, runs: tuple[int, int], seed: int, a_run: int = A_RUN
) -> SimulatedMonitor:
    """So many healthy `runs`, and then so many changed ones or until a signal."""
    rng, (inputs, outcomes, kinds) = np.random.default_rng(seed), watched
    reference, (raw, novelty) = (
        rng.choice(kinds["known"], REFERENCE),
        (inputs.values[:, BINNED.index(name)] for name in ("score", "novelty")),
    )
    fit = fit_recalibration(raw[reference], outcomes[reference], family="auto")
    scores, strata = fit.apply_scores(raw), None
    if budget.share and budget.uses_novelty and not np.isnan(novelty).all():
        strata = fit_strata(scores[reference], outcomes[reference], novelty[reference])
    measured = Inputs.of(scores, novelty, np.hstack([inputs.values[:, : BINNED.index("novelty")], inputs.sketches]))
    setup = Setup(ChartDesign(), fit, budget.share, budget.on_change, strata and strata[1], budget.mix)
    monitor = SimulatedMonitor(Pool(measured, scores, novelty > (strata[0] if strata else np.inf)), setup, reference)
    for run in range(sum(runs)):
        if run == runs[0] and change:
            monitor.begin_counting()
        rows = _draw(kinds, change if run >= runs[0] else None, a_run, rng)
        is_shifted = change and change.delta != 1 and run >= runs[0]
        shifted = is_shifted and rng.random(a_run) < expit(scores[rows] + np.log(change.delta))
        monitor.run(rows, shifted * 1 if is_shifted else outcomes[rows], rng)
        if run >= runs[0] and (monitor.found.signal or (monitor.found.harmless and not budget.share)):
            break
    return monitor


def _line(
    title: str,
    watched: Watched,
    budget: Budget,
    change: Change,
    runs: tuple[int, int],
    streams: int,
    a_run: int = A_RUN,
) -> str:
    monitors = [follow(watched, budget, change, runs, seed, a_run) for seed in range(streams)]
    delays = np.array([each.found.signal or np.inf for each in monitors]) - runs[0] * a_run
    cleared = sum(bool(each.found.harmless) and not each.found.signal for each in monitors)
    labels = np.median([each.check.asked for each in monitors])
    found = f"review in {np.isfinite(delays).sum()} of {streams}, median {np.median(delays):,.0f}"
    return f"{title:45} {found}; harmless in {cleared}; {labels:.0f} labels for the check"


def images(streams: int) -> Iterator[partial]:
    """The change comes after 100,000 images."""
    for title, change in (HARMFUL | HARMLESS).items():
        yield partial(_line, title, watched_inputs(with_encoder=True), ALONE, change, (100, 20), streams)


def young(streams: int) -> Iterator[partial]:
    """After 10,000, and after 3,000."""
    both = watched_inputs(with_encoder=True)
    for title, change in (HARMFUL | HARMLESS).items():
        yield partial(_line, title, both, ALONE, change, (10, 20), streams)
    for title, change in HARMFUL.items():
        yield partial(_line, f"{title}, after 3,000", both, ALONE, change, (3, 20), streams)
        yield partial(
            _line, f"{title}, no encoder", watched_inputs(with_encoder=False), ALONE, change, (10, 20), streams
        )
        yield partial(_line, f"{title}, a random 2%", both, RANDOM, change, (4, 80), streams, 2500)


def mixes(streams: int) -> Iterator[partial]:
    """The routine picks beside `on_change`, on what the watch can't see. After 100,000 images, in runs of 10,000."""
    changes = {"2% fliers": Change("fliers", 0.02), "doubled odds": Change("known", 0, delta=2)}
    budgets = {"random": RANDOM._replace(on_change=300), "35% novel": Budget(0.02, mix=MIX_BESIDE_CHECKS)}
    for name, budget in (budgets | {"75% novel": Budget(0.02, mix=MIX)}).items():
        for title, change in changes.items():
            yield partial(
                _line, f"{title}, {name}", watched_inputs(with_encoder=True), budget, change, (10, 20), streams, 10_000
            )


def shifts(streams: int) -> Iterator[partial]:
    """Real changes of scanner and of hospital, from the scores alone, after 10,000 rows."""
    for file in sorted(models_folder().parent.glob("shifts/*.parquet")):
        rows = pd.read_parquet(file)
        places, usual = (rows["scanner"], "A") if "scanner" in rows else (rows["hospital"], "seen")
        kinds = {"known" if place == usual else place: np.flatnonzero(places == place) for place in sorted(set(places))}
        watched = Watched(Inputs.of(rows["log_odds"].to_numpy(float)), rows["label"].to_numpy(np.int64), kinds)
        for place in sorted(kinds.keys() - {"known"}):
            for share in (1, 0.2):
                yield partial(
                    _line, f"{file.stem}, {share:.0%} {place}", watched, ALONE, Change(place, share), (10, 20), streams
                )


def _healthy(budget: Budget, streams: int) -> str:
    monitors = [follow(watched_inputs(with_encoder=True), budget, None, (0, 100), seed) for seed in range(streams)]
    counts = (
        sum(map(bool, each))
        for each in zip(*((m.found.change, m.check.asked, m.found.signal) for m in monitors), strict=True)
    )
    return "{} routine: of {} streams, {} saw a change, {} asked for labels and {} had a review".format(
        budget.share, streams, *counts
    )


def promise(streams: int) -> Iterator[partial]:
    """100,000 healthy images."""
    yield from (partial(_healthy, budget, streams) for budget in (ALONE, Budget(0.02)))


def _through_the_flows(title: str, change: Change, seed: int) -> str:
    """A table with embeddings for each run, the Prefect flow, and the table of requests filled in."""
    (inputs, outcomes, kinds), rng = watched_inputs(with_encoder=True), np.random.default_rng(seed)
    scores, novelty = (inputs.values[:, BINNED.index(name)] for name in ("score", "novelty"))
    pool = pd.DataFrame({"logit": scores, "u": novelty, "features": list(inputs.sketches)})
    settings = "reference: reference.parquet, inbox: inbox, labels: labels, table: {embedding: features}"
    with tempfile.TemporaryDirectory() as name:
        folder, truth = Path(name), {}
        (folder / "calmonitor.yaml").write_text(
            f"monitors: {{m: {{{settings}, labelling: {{on_change: 300, novelty: u}}}}}}"
        )
        for made in ("inbox", "labels"):
            (folder / made).mkdir()
        pool.assign(label=outcomes).loc[rng.choice(kinds["known"], REFERENCE)].to_parquet(
            folder / "reference.parquet", index=False
        )
        for run in range(-10, 15):
            rows, ids = _draw(kinds, change if run >= 0 else None, A_RUN, rng), [f"{run}/{row}" for row in range(A_RUN)]
            truth |= dict(zip(ids, outcomes[rows], strict=True))
            pool.loc[rows].assign(id=ids).to_parquet(folder / "inbox" / f"{run + 10}.parquet", index=False)
            status = calmonitor.monitor_flow(str(folder))[0]
            if status["open_review"] or status["inputs"]["state"] == "harmless":
                break
            if len(asked := calmonitor.Monitor("m", folder).to_label()):
                asked.assign(label=asked["id"].map(truth)).to_csv(folder / "labels" / f"{run + 10}.csv", index=False)
        advice = [review.findings[0] for review in calmonitor.Monitor("m", folder).reviews()]
    return " ".join(
        [f"{title}: {(run + 1) * A_RUN:,} images and {status['charted']} labels.", status["verdict"], *advice]
    )


def flows(streams: int) -> Iterator[partial]:
    cases = {title: (HARMFUL | HARMLESS)[title] for title in ("10% fliers", "all blurred", "20% more dogs")}
    yield from (partial(_through_the_flows, title, change, seed) for seed, (title, change) in enumerate(cases.items()))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (images, young, mixes, shifts, promise, flows)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--streams", type=int, default=40)
    arguments = parser.parse_args()
    os.environ.update(NO_TELEMETRY | PATIENT_SERVER)
    for part in arguments.parts:
        print(f"\n{part}", flush=True)
        # Flows share Prefect's temporary server.
        with ProcessPoolExecutor(1 if part == "flows" else None) as workers:
            for line in [workers.submit(work) for work in parts[part](arguments.streams)]:
                print(line.result(), flush=True)
