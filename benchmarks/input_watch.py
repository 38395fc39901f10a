"""What the watch on the inputs sees with no labels, and how often it speaks on streams that are healthy or real.

python -m benchmarks.input_watch [promise] [days] [dated] [shifts] [images] [--streams N]

`images` needs `python -m benchmarks.labelling prepare` first.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks import lifetimes, unseen_kinds
from benchmarks.real_models import model_names, model_rows, models_folder
from calmonitor.config.project import Project
from calmonitor.monitoring.context import MonitorContext
from calmonitor.orchestration.operations import Operations
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.input_watch.stream import BLOCK_ROWS
from calmonitor.stats.input_watch.watch import Arrived, InputWatch
from calmonitor.stats.log_odds import Integers

REFERENCE, A_RUN, _DAY = 2500, 1000, 86_400
_DEFAULT = ChartDesign()


def states(reference: Inputs | None, runs: Iterable[Inputs], design: ChartDesign = _DEFAULT) -> Iterator[bool]:
    """Whether the inputs count as changed after each run. The runs are a day apart."""
    watch, seen = InputWatch.start(design, None), 0
    if reference:
        watch.take_as_quiet(reference, None)
    for day, inputs in enumerate(runs):
        days = np.full(len(inputs), day)
        watch.add(Arrived(inputs, seen + np.arange(len(inputs)), days * float(_DAY), days), design, len(inputs))
        seen += len(inputs)
        yield bool(watch.changed)


def changes(changed: Iterable[bool]) -> int:
    return int(np.sum(np.diff([0, *map(int, changed)]) > 0))


def promise(streams: int) -> None:
    """Runs of one block, so that even a false alarm that is soon over counts."""
    every, rows, counts = 10_000, 10_000, []
    for number, name in enumerate(model_names()):
        scores = model_rows(name)[0]
        design = ChartDesign(every, classes=tuple(map(str, range(scores.shape[1]))) if scores.ndim == 2 else None)
        pool, rng = Inputs.of(scores), np.random.default_rng(number)
        for _ in range(streams):
            runs = (pool[rng.integers(len(pool), size=100)] for _ in range(rows // 100))
            counts.append(changes(states(pool[rng.integers(len(pool), size=REFERENCE)], runs, design)))
    error = np.std(counts) / len(counts) ** 0.5
    print(f"{np.mean(counts):.2f} ± {error:.2f} changes in {rows:,} rows of {len(counts)} streams, where 1 is allowed")


def days(streams: int) -> None:
    """Normal scores, whose mean moves by the day, the hour or the weekend. After 60 days it moves for good."""
    cases = {
        "independent rows": (0, 0, 0, 0.2),
        "days differ by 0.1": (0.1, 0, 0, 0.7),
        "days differ by 0.3": (0.3, 0, 0, 2),
        "a daily cycle of ± 1": (0, 1, 0, 1),
        "weekends differ by 0.7": (0, 0, 0.7, 2),
    }
    for title, (spread, cycle, weekend, shift) in cases.items():
        told, delays = [], []
        for each in range(streams):
            rng, hours = np.random.default_rng(each), cycle * np.sin(np.linspace(0, 2 * np.pi, A_RUN))
            means = spread * rng.normal(size=70) + weekend * (np.arange(70) % 7 > 4) + shift * (np.arange(70) >= 60)
            reference = rng.normal(rng.choice(means[:60], REFERENCE) + rng.choice(hours, REFERENCE))
            found = list(states(Inputs.of(reference), (Inputs.of(rng.normal(mean + hours)) for mean in means)))
            told.append(changes(found[:60]))
            delays.append([*found[60:], True].index(True) + 1)
        print(f"{title}: {np.mean(told):.1f} changes in 60 days; a shift of {shift} seen in {np.median(delays):.0f}")


def _with_no_labels(stream: lifetimes.Stream) -> tuple[int, float]:
    """How many changes are told of with a pass every day, and the share of the passes that end `changed`."""
    design, times = ChartDesign().with_budget(timedelta(days=365)), stream.live["time"].to_numpy("datetime64[D]")
    watch, days, found, taken, told = InputWatch.start(design, None), times.astype(np.int64), [], 0, 0
    watch.take_as_quiet(Inputs.of(lifetimes.log_odds(stream.reference)), None)
    inputs = Inputs.of(lifetimes.log_odds(stream.live))
    for stop in np.flatnonzero(np.diff(days, append=np.inf)) + 1:
        if len(rows := np.arange(taken, stop)) >= BLOCK_ROWS:
            watch.add(Arrived(inputs[rows], rows, days[rows] * float(_DAY), days[rows]), design, len(rows))
            taken, told = stop, told + watch.take_news()
        found.append(bool(watch.changed))
    return told, float(np.mean(found))


def _with_labels(stream: lifetimes.Stream) -> tuple[int, float]:
    """The changes of a real monitor with `adapt`, told of or not, in 60 passes. Every review is dismissed at once."""
    with tempfile.TemporaryDirectory() as name:
        stream.reference.to_csv(Path(name, "reference.csv"), index=False)
        own = {"reference": "reference.csv", "table": {"prob": "p"}, "false_alarm_every": "1y", "adapt": True}
        Path(name, "calmonitor.yaml").write_text(yaml.safe_dump({"monitors": {"m": own}}))
        with MonitorContext(Project.load(name), "m", lifetimes.Unheard()) as monitor:
            operations, found = Operations(monitor, lifetimes.Unpublished), []
            for rows in stream.passes(60):
                status = operations.run(stream.live[rows].assign(id=stream.live.index[rows]))
                found.append(status.inputs["state"] == "changed")
                if status.open_review:
                    operations.resolve(status.open_review, "dismiss", None, None)
        return changes(found), float(np.mean(found))


def dated(streams: int) -> None:
    print("| Stream | Months | With no labels | With labels |\n|---|---|---|---|")
    for name in lifetimes.stream_names():
        stream = lifetimes.read_stream(name)
        months = np.ptp(stream.live["time"].to_numpy()) / np.timedelta64(30, "D")
        cells = (f"{count} ({share:.0%})" for count, share in (_with_no_labels(stream), _with_labels(stream)))
        print(f"| `{name}` | {months:.0f} | {' | '.join(cells)} |", flush=True)


def _delays(pool: Inputs, known: Integers, draw: Callable[[np.random.Generator], Integers], streams: int) -> str:
    """After 10 healthy runs. `draw` gives the rows of a changed one."""
    delays, early = [], 0
    for each in range(streams):
        rng = np.random.default_rng(each)
        runs = (pool[rng.choice(known, A_RUN) if day < 10 else draw(rng)] for day in range(30))
        found = states(pool[rng.choice(known, REFERENCE)], runs)
        early += changes(next(found) for _ in range(10))
        delays.append(next((A_RUN * (day + 1) for day, is_changed in enumerate(found) if is_changed), np.inf))
    return f"median {np.median(delays):,.0f} rows, seen in {np.isfinite(delays).sum()} of {streams}; {early} before it"


def mixed(known: Integers, changed: Integers, share: float) -> Callable[[np.random.Generator], Integers]:
    return lambda rng: np.where(rng.random(A_RUN) < share, rng.choice(changed, A_RUN), rng.choice(known, A_RUN))


def shifts(streams: int) -> None:
    for file in sorted(models_folder().parent.glob("shifts/*.parquet")):
        rows = pd.read_parquet(file)
        pool, places = Inputs.of(rows["log_odds"].to_numpy(float)), rows["scanner" if "scanner" in rows else "hospital"]
        usual = "A" if "scanner" in rows else "seen"
        for place in sorted(set(places) - {usual}):
            known, changed = (np.flatnonzero(places == each) for each in (usual, place))
            for share in (1, 0.2):
                print(
                    f"{file.stem}, {share:.0%} {place}: {_delays(pool, known, mixed(known, changed, share), streams)}"
                )


def images(streams: int) -> None:
    cases = {"10% fliers": ("fliers", 0.1), "2% fliers": ("fliers", 0.02), "10% dark": ("dark", 0.1)}
    cases |= {"all blurred": ("blurred", 1), "20% more dogs": ("dogs", 0.2), "nothing": ("known", 0)}
    for with_encoder in (False, True):
        pool, _, kinds = unseen_kinds.watched_inputs(with_encoder=with_encoder)
        for title, (kind, share) in cases.items():
            delays = _delays(pool, kinds["known"], mixed(kinds["known"], kinds[kind], share), streams)
            print(f"{title}, {'with' if with_encoder else 'without'} the encoder: {delays}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (promise, days, dated, shifts, images)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--streams", type=int, default=10)
    arguments = parser.parse_args()
    for part in arguments.parts:
        print(f"\n{part}", flush=True)
        parts[part](arguments.streams)
