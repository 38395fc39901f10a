"""False alarms and delays of `check` on rows that are rounded, that belong together, or whose volume changes.

python -m benchmarks.messy_streams [rounded] [dependent] [grouped] [volume] [--streams N]
"""

import argparse
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks.real_models import EVERY, STREAM, model_rows, models_folder, print_row, truth
from benchmarks.streams import draw_outcomes, median_delay
from calmonitor import check
from calmonitor.stats.log_odds import Floats

REFERENCE = 2500
Make = Callable[[np.random.Generator], pd.DataFrame]


def to_bfloat16(p: Floats) -> Floats:
    bits = p.astype(np.float32).view(np.uint32)
    return ((bits + 0x7FFF + ((bits >> 16) & 1)) & 0xFFFF0000).view(np.float32).astype(np.float64)


def rounded(p: Floats, how: str, rng: np.random.Generator) -> Floats:
    if how == "votes of 100":
        return (rng.binomial(100, p) if p.ndim == 1 else rng.multinomial(100, p)) / 100
    if how.endswith("decimals"):
        return p.round(int(how[0]))
    return {"exact": p, "float16": p.astype(np.float16).astype(np.float64), "bfloat16": to_bfloat16(p)}[how]


def confident(classes: int, how: str, rows: int, change: int, rng: np.random.Generator) -> pd.DataFrame:
    """A calibrated and confident model, which turns overconfident (γ = ½) at row `change`."""
    logits, gamma = rng.normal(0, 5, (rows, classes)), np.where(np.arange(rows) < change, 1, 0.5)[:, None]
    label = (gamma * logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    p = softmax(logits, axis=1)
    if classes == 2:
        return pd.DataFrame({"prob": rounded(p[:, 1], how, rng), "label": label})
    names = np.array([f"c{number}" for number in range(classes)])
    return pd.DataFrame(rounded(p, how, rng), columns=names).assign(label=names[label])


def repeated(times: int, rng: np.random.Generator, rows: int = REFERENCE + STREAM, odds: float = 1) -> pd.DataFrame:
    """CIFAR-10 images, each several times in a row. The odds change after the reference and 300 more images."""
    images = rng.integers(len(truth("cifar")), size=rows // times)
    outcomes, changed = model_rows("cifar")[1][images], slice(REFERENCE // times + 300, None)
    if odds != 1:
        outcomes[changed] = draw_outcomes(rng, truth("cifar")[images[changed]] + np.log(odds))
    columns = {"prob": expit(truth("cifar")[images]), "label": outcomes, "group": np.arange(len(images))}
    return pd.DataFrame({name: np.repeat(column, times) for name, column in columns.items()})


def in_runs(name: str, rng: np.random.Generator) -> pd.DataFrame:
    """Runs of a model's rows as published, in random order: whole days, or else 50 rows."""
    with np.load(models_folder() / f"{name}.npz") as model:
        frame = pd.DataFrame({"prob": model["p"], "label": model["y"]})
        runs = model["time"] if name == "hotel" else frame.index // 50
    frame["group"] = runs = np.unique(runs, return_inverse=True)[1]
    return frame.iloc[np.argsort(rng.permutation(runs.max() + 1)[runs], kind="stable")[: REFERENCE + STREAM]]


def with_volume(per_day: list[int], rng: np.random.Generator) -> pd.DataFrame:
    """Calibrated rows, stamped with their day alone."""
    days, log_odds = np.repeat(np.arange(len(per_day)), per_day), rng.normal(0, 2, sum(per_day))
    time = pd.Timestamp("2026-01-01") + pd.to_timedelta(days, "D")
    return pd.DataFrame({"time": time, "prob": expit(log_odds), "label": draw_outcomes(rng, log_odds)})


def outcome(make: Make, options: dict[str, object], seed: int) -> tuple[float, bool, bool]:
    """The first signal's step, whether it is a firm call to act, and whether it names group_by."""
    frame = make(np.random.default_rng(seed))
    prob = [name for name in frame if name.startswith("c")] or None
    result = check(frame, **{"prob": prob, "false_alarm_every": EVERY, **options})
    if result.signal is None:
        return np.inf, False, False
    advice = result.to_dict()["recommendation"]
    return (
        result.signal.step,
        advice["firm"] and advice["decision"] != "dismiss",
        "group_by" in " ".join(result.findings),
    )


class Study:
    def __init__(self, streams: int, mapped: Callable[..., Iterable[tuple[float, bool, bool]]] = map) -> None:
        self.streams, self.mapped, self.seeds_used = streams, mapped, 0

    def run(self, make: Make, share: float = 1, **options: object) -> Floats:
        """Rows: first signals, firm, naming group_by. Every call has seeds of its own."""
        seeds = range(self.seeds_used, self.seeds_used + max(1, round(share * self.streams)))
        self.seeds_used = seeds.stop
        return np.array(list(self.mapped(partial(outcome, make, options), seeds))).T

    def rounded(self) -> None:
        print_row("Classes", "Probabilities", f"Alarms by {STREAM:,}", "Median delay for γ = ½")
        for classes, ways in (
            (2, ("exact", "2 decimals", "4 decimals", "float16", "bfloat16", "votes of 100")),
            (10, ("exact", "2 decimals", "4 decimals", "votes of 100")),
        ):
            for how in ways:
                healthy = self.run(partial(confident, classes, how, STREAM, STREAM), 2 / min(classes, 4))[0]
                drifted = self.run(partial(confident, classes, how, 1500, 500), 0.4)[0]
                print_row(str(classes), how, f"{np.isfinite(healthy).mean():.3f}", f"{median_delay(drifted, 500):.0f}")

    def dependent(self) -> None:
        print_row("Healthy stream", "Alarms", "Of those, name group_by", "Firm calls to act", "Alarms with group_by")
        for name, make, reference in (
            ("Each image 3 times", partial(repeated, 3), REFERENCE),
            ("Each image 10 times", partial(repeated, 10), REFERENCE),
            ("The same, with no reference", partial(repeated, 10, rows=STREAM), None),
            ("speech_top1_ibm in runs of 50", partial(in_runs, "speech_top1_ibm"), REFERENCE),
            ("Whole days of hotel", partial(in_runs, "hotel"), REFERENCE),
        ):
            steps, firm, named = self.run(make, recalibrate_on=reference)
            grouped = self.run(make, recalibrate_on=reference, group_by="group")[0]
            alarms = int(np.isfinite(steps).sum())
            shares = f"{alarms / len(steps):.3f}", f"{named.sum():.0f} of {alarms}", f"{firm.sum():.0f}"
            print_row(name, *shares, f"{np.isfinite(grouped).mean():.3f}")

    def grouped(self) -> None:
        print_row("Four times the odds", "Caught", "Firm", "Name group_by")
        for name, make, group_by in (
            ("1,500 groups of 3", partial(repeated, 3, rows=REFERENCE + 4500, odds=4), "group"),
            ("3,000 independent rows", partial(repeated, 1, rows=REFERENCE + 3000, odds=4), None),
        ):
            steps, firm, named = self.run(make, recalibrate_on=REFERENCE, group_by=group_by)
            print_row(name, *(f"{each.mean():.3f}" for each in (np.isfinite(steps), firm, named)))

    def volume(self) -> None:
        print_row("Rows a day over 60 days", f"Alarms at one in 180 days (promised: {-np.expm1(-1 / 3):.3f})")
        for name, per_day in (
            ("20", [20] * 60),
            ("20, then 1,000", [20] * 30 + [1000] * 30),
            ("1,000, then 20", [1000] * 30 + [20] * 30),
        ):
            steps = self.run(partial(with_volume, per_day), false_alarm_every="180d")[0]
            print_row(name, f"{np.isfinite(steps).mean():.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["rounded", "dependent", "grouped", "volume"])
    parser.add_argument("--streams", type=int, default=200)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        study = Study(arguments.streams, partial(pool.map, chunksize=5))
        for part in arguments.parts:
            getattr(study, part)()
            print()
