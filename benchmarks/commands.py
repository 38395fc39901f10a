"""CPU seconds of whole commands, start-up included, as ratios: `python -m benchmarks.commands [start] [growth]`."""

import argparse
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit, softmax

from benchmarks.check import measure

ROUNDS = 5
RUN = ("-m", "calmonitor", "run", "--no-prefect", "-c")
# So that chance opens no review.
QUIET = {"inbox": "inbox", "labels": "labels", "false_alarm_every": 10**13}


def rows(count: int, start: int = 0) -> pd.DataFrame:
    random = np.random.default_rng(start)
    p = expit(random.normal(0, 2, count))
    return pd.DataFrame(
        {"id": [f"r{n}" for n in range(start, start + count)], "prob": p, "y": random.random(count) < p}
    )


def project(folder: Path, tables: dict[str, pd.DataFrame], monitors: int = 1, **settings: object) -> Path:
    for name in ("inbox", "labels"):
        (folder / name).mkdir(parents=True)
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet")
    (folder / "calmonitor.yaml").write_text(
        yaml.safe_dump({"monitors": {f"m{number}": QUIET | settings for number in range(monitors)}})
    )
    return folder


def start(scratch: Path) -> None:
    usual = {"inbox/a": rows(20_000), "reference": rows(2500, 10**6)}
    plain = project(scratch / "plain", usual, reference="reference.parquet")
    waiting = {**usual, "labels/a": rows(300_000, 10**7).drop(columns="prob")}
    unmatched = project(scratch / "unmatched", waiting, reference="reference.parquet")
    for folder in plain, unmatched:
        measure(*RUN, folder)
    commands = {
        "importing pandas and SQLAlchemy": ("-c", "import pandas, sqlalchemy"),
        "status": ("-m", "calmonitor", "status", "-c", plain),
        "an idle run": (*RUN, plain),
        "an idle run with 300,000 unmatched labels": (*RUN, unmatched),
    }
    seconds = np.min([[measure(*each)[0] for each in commands.values()] for _ in range(ROUNDS)], axis=0)
    for name, taken, baseline in zip(commands, seconds, seconds[[0, 0, 0, 2]], strict=True):
        print(f"{name:45}{taken:6.2f} s {taken / baseline:6.2f} times")


def _classes(folder: Path, count: int) -> Path:
    random, names = np.random.default_rng(0), [f"k{number}" for number in range(count)]
    logits = random.normal(0, 3, (2000, count))
    labels = np.array(names)[(logits + random.gumbel(size=logits.shape)).argmax(axis=1)]
    table = pd.DataFrame(softmax(logits, axis=1), columns=names).assign(label=labels)
    return project(folder, {"inbox/a": table}, classes=names)


def _adapting(folder: Path, count: int) -> Path:
    """Dated rows with embeddings and five cameras, so that the watch on the inputs has all its work."""

    def embedded(table: pd.DataFrame) -> pd.DataFrame:
        features = np.random.default_rng(len(table)).normal(size=(len(table), 16)).astype(np.float32)
        times = pd.to_datetime(1.7e9 + 60 * table.index, unit="s")
        return table.assign(time=times, camera=table.index % 5, features=list(features))

    tables = {"inbox/a": embedded(rows(count)), "reference": embedded(rows(500, 10**7))}
    settings = {"adapt": True, "watch_inputs": True, "segment_by": "camera", "table": {"embedding": "features"}}
    return project(folder, tables, reference="reference.parquet", **settings)


# What grows, its usual size, and how to make a project of a size.
GROWING: dict[str, tuple[int, Callable[[Path, int], Path]]] = {
    "rows": (50_000, lambda folder, n: project(folder, {"inbox/a": rows(n)})),
    "rows, adapt, inputs": (20_000, _adapting),
    "waiting labels": (30_000, lambda folder, n: project(folder, {"inbox/a": rows(100), "labels/a": rows(n, 100)})),
    "groups": (
        10_000,
        lambda folder, n: project(folder, {"inbox/a": rows(3 * n).assign(g=np.arange(3 * n) // 3)}, group_by="g"),
    ),
    "classes": (100, _classes),
    "monitors": (10, lambda folder, n: project(folder, {"inbox/a": rows(500)}, n)),
}


def growth(scratch: Path) -> None:
    """A first run at the usual size and at ten times that. What a run of 100 rows takes is subtracted from both."""
    store = project(scratch / "store", {"inbox/a": rows(100)})
    measure(*RUN, store)

    def cost(folder: Path) -> np.ndarray:
        # A new MLflow store takes longer to make than some of these runs.
        (folder / ".calmonitor").mkdir()
        shutil.copy(store / ".calmonitor" / "mlflow.db", folder / ".calmonitor")
        return np.array(measure(*RUN, folder)[:2]) / [1, 1e6]

    least = cost(project(scratch / "least", {"inbox/a": rows(100)}))
    print(f"100 rows: {least[0]:.1f} s, {least[1]:.0f} MB")
    for name, (size, make) in GROWING.items():
        usual, tenfold = (cost(make(scratch / f"{name}-{n}", n)) for n in (size, 10 * size))
        print(
            f"{10 * size:>8,} {name:20}{tenfold[0]:6.1f} s {tenfold[1]:5.0f} MB; for a tenth {usual[0]:5.1f} s "
            f"{usual[1]:5.0f} MB; time beyond start-up {((tenfold - least) / (usual - least))[0]:.1f} times",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["start", "growth"])
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            {"start": start, "growth": growth}[part](Path(scratch))


if __name__ == "__main__":
    main()
