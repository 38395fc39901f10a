"""What a whole pass costs, and how that grows: `python -m benchmarks.passes [PART ...]`.

The parts are images, idle, history, publishing and database; the last needs CALMONITOR_TEST_POSTGRES. Times are CPU
seconds. Each measurement is a process of its own, so that peak memory is its own too. Start-up (imports, opening
MLflow, loading the model) comes before the clock starts. Images are CIFAR-10's test JPEGs from CALMONITOR_TEST_DATA,
linked many times over. The network's weights are random, which doesn't affect speed.
"""

import argparse
import multiprocessing
import os
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit

from calmonitor.cli.app import spare_the_processor
from calmonitor.config.project import Project
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.pipeline import Pipeline
from calmonitor.monitoring.recalibration.fit import watched_model
from calmonitor.monitoring.scoring_jobs import ScoringJob
from calmonitor.orchestration.operations import Operations
from calmonitor.stats.recalibration.familiarity import NoveltySource
from calmonitor.tracking.environment import NO_TELEMETRY

ROUNDS = 3
BATCH = 1000
# So that chance opens no review, whose diagnosis would be timed in one case and not in the other.
QUIET = {"false_alarm_every": 10**13}


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, set up as the command line's is."""
    spare_the_processor()  # The new one inherits its environment.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), spare_the_processor) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    """Linux's high-water mark. getrusage would give the parent's if that were higher."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def opened(folder: Path, name: str) -> MonitorContext:
    return MonitorContext(Project.load(folder), name)


def report(what: str, ratio: float) -> None:
    print(f"  {ratio:.2f}x {what}")


def set_up_images(folder: Path, sizes: dict[str, int]) -> None:
    """A monitor for each size, and one that only warms a process up."""
    import mlflow

    from models.network import PREPROCESS, cifar_cnn
    from models.train import register

    with tarfile.open(Path(os.environ["CALMONITOR_TEST_DATA"], "cifar10-test.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    photos = sorted(folder.glob("test/*/*.jpg"))
    random = np.random.default_rng(0)
    for name, size in {"reference": 10_000, "warm": 200, **sizes}.items():
        for number in range(size):
            link = folder / name / f"batch-{number // BATCH}" / random.choice(["animal", "vehicle"]) / f"{number}.jpg"
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(photos[number % len(photos)])
    common = {"model": "models:/cnn@champion", "classes": ["animal", "vehicle"], "event": "vehicle", **QUIET}
    common |= {"preprocess": PREPROCESS, "reference": "reference"}
    monitors = {f"{name}-{n}": {**common, "inbox": name} for name in ("warm", *sizes) for n in range(2 * ROUNDS)}
    (folder / "calmonitor.yaml").write_text(yaml.safe_dump({"monitors": monitors}))
    project = Project.load(folder)
    mlflow.set_tracking_uri(project.tracking_uri)
    register(cifar_cnn().eval(), "cnn", artifacts=project.work_folder / "artifacts")
    for name in monitors:
        if int(name.rpartition("-")[2]) < ROUNDS or name.startswith("warm"):
            with opened(folder, name) as monitor:
                Operations(monitor).calibrate()


def time_image_pass(folder: Path, name: str, warm_up: str, with_scoring_alone: bool) -> tuple[float, ...]:
    """The pass's seconds and memory; then the seconds of scoring alone, without the features for novelty and with."""
    with opened(folder, warm_up) as monitor:
        Operations(monitor).run()
    with opened(folder, name) as monitor:
        started = time.process_time()
        Operations(monitor).run()
        whole, memory = time.process_time() - started, peak_megabytes()
        if not with_scoring_alone:
            return whole, memory
        inbox, (model, _) = monitor.folder("inbox"), watched_model(monitor)
        assert model
        paths, alone = [inbox.url(file.path) for file in inbox.all_files()], []
        for novelty in None, NoveltySource("model"):
            started = time.process_time()
            ScoringJob(monitor, model, paths, novelty).run()
            alone.append(time.process_time() - started)
        return whole, memory, *alone


def images(folder: Path) -> None:
    print("A pass over 50,000 JPEGs in batches of 1,000, MLflow and the report included")
    apart(set_up_images, folder, {"small": 5000, "large": 50_000})
    small = [apart(time_image_pass, folder, f"small-{n}", f"warm-{n}", False) for n in range(ROUNDS)]
    large = [apart(time_image_pass, folder, f"large-{n}", f"warm-{ROUNDS + n}", True) for n in range(ROUNDS)]
    (_, small_memory), (whole, memory, scoring, with_features) = np.min(small, axis=0), np.min(large, axis=0)
    print(f"  pass {whole:.2f} s, scoring alone {scoring:.2f} s; peak {memory:,.0f} MB, {small_memory:,.0f} for 5,000")
    report("scoring alone", whole / scoring)
    report("scoring with the features for novelty", whole / with_features)
    report("the memory for 5,000", memory / small_memory)


def time_idle_pass(folder: Path) -> tuple[float, int, bool]:
    read: list[object] = []
    sys.addaudithook(lambda event, args: read.append(1) if event == "open" and str(args[0]).endswith(".jpg") else None)
    with opened(folder, "full-0") as monitor:
        watched_model(monitor)
        started = time.process_time()
        Operations(monitor).run()
    return time.process_time() - started, len(read), "torch" in sys.modules


def idle(folder: Path) -> None:
    print("A pass with nothing new, and 100,000 images in the inbox")
    apart(set_up_images, folder, {"full": 100_000})
    apart(time_image_pass, folder, "full-0", "warm-0", False)
    seconds, files, torch = apart(time_idle_pass, folder)
    print(f"  {seconds:.2f} s; {files} images opened; torch {'WAS' if torch else 'not'} imported")
    size = (folder / ".calmonitor" / "state.db").stat().st_size
    print(f"  {size / 100_000:.0f} bytes of state for each image")


def table_of(start: int, rows: int) -> pd.DataFrame:
    random = np.random.default_rng(start)
    probability, numbers = expit(random.normal(0, 2, rows)), np.arange(start, start + rows)
    columns = {"id": [f"{number:010}" for number in numbers], "time": pd.to_datetime(1.7e9 + numbers, unit="s")}
    return pd.DataFrame(columns | {"prob": probability, "label": random.random(rows) < probability})


def write_table(folder: Path, start: int, rows: int) -> None:
    table_of(start, rows).to_parquet(folder / "inbox" / f"{start}.parquet")


def set_up_history(folder: Path, stored: int) -> None:
    (folder / "inbox").mkdir(parents=True)
    (folder / "calmonitor.yaml").write_text(yaml.safe_dump({"monitors": {"m": {"inbox": "inbox", **QUIET}}}))
    for start in range(0, stored, 500_000):
        write_table(folder, start, min(500_000, stored - start))
        with opened(folder, "m") as monitor:
            Operations(monitor).run()


def time_next_thousand(folder: Path, start: int) -> tuple[float, float]:
    """The first of two passes warms the process up."""
    for first in (start, start + 1000):
        write_table(folder, first, 1000)
        started = time.process_time()
        with opened(folder, "m") as monitor:
            assert Operations(monitor).run().charted == first + 1000
    return time.process_time() - started, peak_megabytes()


def history(folder: Path, many: int) -> None:
    print(f"A pass of 1,000 new predictions with {many:,} stored, MLflow and the report included")
    rounds: dict[int, list[tuple[float, float]]] = {10_000: [], many: []}
    for stored in rounds:
        apart(set_up_history, folder / str(stored), stored)
    for number in range(ROUNDS):
        for stored, results in rounds.items():
            results.append(apart(time_next_thousand, folder / str(stored), stored + 2000 * number))
    (few_seconds, few_memory), (seconds, memory) = (np.min(results, axis=0) for results in rounds.values())
    print(f"  {seconds:.2f} s and {memory:,.0f} MB; with 10,000 stored, {few_seconds:.2f} s and {few_memory:,.0f} MB")
    report("the time", seconds / few_seconds)
    report("the memory", memory / few_memory)
    work = folder / str(many) / ".calmonitor"
    (page,) = work.glob("artifacts/**/report.html")
    print(f"  {(work / 'state.db').stat().st_size / many:.0f} bytes of state for each row")
    print(f"  MLflow's database {(work / 'mlflow.db').stat().st_size / 1e6:.0f} MB")
    print(f"  the report {page.stat().st_size / 1e3:.0f} kB")


class Unpublished(Pipeline):
    """A pass that leaves MLflow's share of the work in the outbox."""

    def stage(self, name: str, work: Callable[[], Any]) -> Any:
        return None if name == "publish" else work()


def time_small_passes(folder: Path, kind: type[Pipeline]) -> float:
    """The median of 20, after one that warms the process up."""
    set_up_history(folder, 20_000)
    seconds = []
    for first in range(20_000, 24_200, 200):
        write_table(folder, first, 200)
        started = time.process_time()
        with opened(folder, "m") as monitor:
            assert Operations(monitor, kind).run().charted == first + 200
        seconds.append(time.process_time() - started)
    return float(np.median(seconds[1:]))


def publishing(folder: Path) -> None:
    print("A pass of 200 new predictions with 20,000 stored, in a running process")
    whole, unpublished = (apart(time_small_passes, folder / kind.__name__, kind) for kind in (Pipeline, Unpublished))
    print(f"  {whole:.3f} s; {unpublished:.3f} s without publishing")
    report("a pass that doesn't publish", whole / unpublished)


def time_first_pass(folder: Path, inbox: object, rows: int) -> tuple[float, float]:
    """Another monitor's small pass warms the process up."""
    set_up_history(folder, 1000)
    (folder / "calmonitor.yaml").write_text(yaml.safe_dump({"monitors": {"large": {"inbox": inbox, **QUIET}}}))
    started = time.process_time()
    with opened(folder, "large") as monitor:
        assert Operations(monitor).run().charted == rows
    return time.process_time() - started, peak_megabytes()


@contextmanager
def in_postgres(table: pd.DataFrame) -> Iterator[dict[str, str]]:
    """The `inbox` setting for a new table of these rows, which is dropped afterwards."""
    import psycopg

    url, name = os.environ["CALMONITOR_TEST_POSTGRES"], f"benchmark_{os.getpid()}"
    with psycopg.connect(url, autocommit=True) as connection:
        columns = "serial bigserial PRIMARY KEY, id text, time timestamp, prob float8, label boolean"
        connection.execute(f"CREATE TABLE {name} ({columns})")
        try:
            with connection.cursor().copy(f"COPY {name} (id, time, prob, label) FROM STDIN (FORMAT csv)") as copy:
                copy.write(table.to_csv(index=False, header=False))
            connection.execute(f"ANALYZE {name}")
            yield {"url": url, "table": name, "cursor": "serial"}
        finally:
            connection.execute(f"DROP TABLE {name}")


def database(folder: Path, rows: int) -> None:
    print(f"A first pass over {rows:,} rows. PostgreSQL's own work is not counted")
    table = table_of(0, rows)
    (folder / "files").mkdir()
    table.assign(serial=table.index + 1).to_parquet(folder / "files" / "all.parquet")
    from_file, file_memory = apart(time_first_pass, folder / "parquet", str(folder / "files"), rows)
    with in_postgres(table) as inbox:
        seconds, memory = apart(time_first_pass, folder / "postgres", inbox, rows)
    print(f"  PostgreSQL {seconds:.1f} s and {memory:,.0f} MB; Parquet {from_file:.1f} s and {file_memory:,.0f} MB")
    report("the same rows from Parquet", seconds / from_file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["images", "idle", "history", "publishing", "database"])
    parser.add_argument("--stored", type=int, default=10_000_000)
    parser.add_argument("--rows", type=int, default=1_000_000, help="in the database")
    options = parser.parse_args()
    os.environ.update(NO_TELEMETRY)
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    parts = {"images": images, "idle": idle, "history": lambda folder: history(folder, options.stored)}
    parts |= {"publishing": publishing, "database": lambda folder: database(folder, options.rows)}
    for part in options.parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))


if __name__ == "__main__":
    main()
