"""Kill a pass at random times, let the next one recover, and compare with a pass that nobody disturbed.

    python -m tests.system.kills --kills 120

Each pass is a process forked from this one, which has imported the libraries but used none, so a kill costs seconds
rather than a start-up each. The stages of the pass take turns, and the kill falls at a random time within one.
"""

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from calmonitor.demo.receiver import receiver
from calmonitor.monitoring.charting import next_rows
from calmonitor.monitoring.intake.sources import images
from calmonitor.monitoring.pipeline import Pipeline
from calmonitor.orchestration.operations import Operations
from calmonitor.tracking.environment import NO_TELEMETRY
from tests import sites

# Scoring, charting and publishing commit most often, so they get more of the kills.
TURNS = ("score", "recalibrate-and-chart", "publish", "notify", "resolve-model", "recalibration-review")
TURNS += TURNS[:3]
FORK = multiprocessing.get_context("fork")


def in_child(function, *arguments):
    with FORK.Pool(1) as pool:
        return pool.apply(function, arguments)


def lay_out(root):
    site = sites.ImageSite(root / "site", sites.mlflow_with_model(sites.new_mlflow(root), make(root / "registry")))
    site.batch("1", 300, seed=1)
    late = site.batch("2", 200, seed=2, class_folders=False)
    site.batch("3", 300, seed=3, gamma=-0.5)
    broken = site.inbox / "1" / "dark" / "broken.png"
    broken.write_bytes(b"not an image")
    os.utime(broken, (1e9, 1e9))
    site.put("late.csv", late[:150], site.labels)
    shutil.copytree(site.folder / ".calmonitor", root / "pristine")
    return site


def make(folder):
    folder.mkdir()
    return folder


def one_pass(site, pipe):
    class Announced(Pipeline):
        def stage(self, name, work):
            pipe.send((name, None))
            started = time.perf_counter()
            result = work()
            pipe.send((name, time.perf_counter() - started))
            return result

    # Small commits put many of them within reach of a kill.
    images.IMAGES_A_JOB = next_rows.ROWS_A_COMMIT = 100
    with site.open() as monitor:
        Operations(monitor, Announced).run()


def run(site, kill_in=None, after=0.0):
    """Returns each stage's duration or, if the kill came before the pass had ended, None."""
    ours, theirs = FORK.Pipe()
    process = FORK.Process(target=one_pass, args=(site, theirs))
    process.start()
    theirs.close()
    durations = {}
    try:
        while True:
            name, seconds = ours.recv()
            durations[name] = seconds
            if name == kill_in:
                time.sleep(after)
                process.kill()
                break
    except EOFError:
        pass
    process.join()
    assert process.exitcode in (0, -9), f"The pass failed with exit code {process.exitcode}"
    return durations if process.exitcode == 0 else None


def result(site):
    """All that must not depend on a crash: everything but clock times and MLflow's own ids."""
    tables, (review,) = site.history(), site.reviews()
    client = site.client()
    experiment = client.get_experiment_by_name("calmonitor/m").experiment_id
    with site.open() as monitor:
        from calmonitor.monitoring.outbox_delivery import is_pending

        pending = is_pending(monitor)
    return {
        "predictions": tables["predictions"]
        .drop(columns=["arrived_at", "labelled_at"])
        .sort_values("id")
        .to_csv(index=False),
        "charts": tables["charts"].to_csv(index=False),
        "signals": tables["signals"].drop(columns="at").to_csv(index=False),
        "quarantine": list(tables["quarantine"]["item"]),
        "epochs": tables["epochs"][["epoch", "scored", "charted"]].to_csv(index=False),
        "label changes": len(tables["label_changes"]),
        "review": (review.id, review.chart, review.step, review.change_step, review.findings),
        "MLflow's points": site.metrics(),
        "MLflow's runs": sorted(run.info.run_name for run in client.search_runs([experiment])),
        "MLflow's files": sorted(file.path for file in client.list_artifacts(site.run_id())),
        "outbox": pending,
    }


def reset(site, root):
    shutil.rmtree(site.folder / ".calmonitor")
    shutil.copytree(root / "pristine", site.folder / ".calmonitor")


def preload():
    import apprise
    import mlflow.pytorch
    import mlflow.store.model_registry.sqlalchemy_store
    import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
    import prefect.settings  # noqa: F401
    import torch._dynamo
    import torch.export.pt2_archive

    import calmonitor.reports.picture
    import calmonitor.scoring.pytorch.scorer  # noqa: F401
    from calmonitor.stats.charts.cusum import CalibrationCusum

    CalibrationCusum(delta=2, gamma=1, alpha=0.01).update([0.5], [1])
    # Both import more on first use.
    apprise.Apprise("json://127.0.0.1")
    torch.fx.experimental.symbolic_shapes.uninteresting_files()


def main(kills, seed):
    os.environ.update(NO_TELEMETRY, OMP_NUM_THREADS="1")
    preload()
    random, killed, differing, repeated = np.random.default_rng(seed), Counter(), [], 0
    with tempfile.TemporaryDirectory() as scratch, receiver() as (url, messages):
        root = Path(scratch)
        site = in_child(lay_out, root).configure(notify=url)
        durations = run(site)
        expected = in_child(result, site)
        assert (len(messages), expected["outbox"]) == (1, False)
        while killed.total() < kills:
            reset(site, root)
            messages.clear()
            stage = TURNS[killed.total() % len(TURNS)]
            after = random.uniform(0, durations[stage])
            if run(site, stage, after):
                durations[stage] = after
                continue
            killed[stage] += 1
            run(site)
            found = in_child(result, site)
            wrong = [name for name in expected if found[name] != expected[name]]
            # A kill between sending and noting it sends again: at least once is the promise.
            wrong += ["notifications"] * (len(messages) not in (1, 2))
            repeated += len(messages) == 2
            if wrong:
                differing.append(f"Killed {after:.3f} s into {stage}: {', '.join(wrong)} differ.")
    print(pd.Series(killed).to_string(), *differing, sep="\n")
    print(f"{killed.total()} kills, {len(differing)} with a different result, {repeated} notified twice.")
    return bool(differing)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    sys.exit(main(**vars(parser.parse_args())))
