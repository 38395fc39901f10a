import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from distributed import Client, LocalCluster

from tests import servers
from tests.sites import ImageSite


def model_loads():
    import sys

    scorer = sys.modules.get("calmonitor.scoring.pytorch.scorer")
    return scorer._load_scorer.cache_info().misses if hasattr(scorer, "_load_scorer") else 0


@pytest.mark.exhaustive
def test_scoring_fans_out_and_survives_a_killed_worker(image_site, tmp_path, mlflow_with_model, shared_prefect):
    site, alone = image_site, ImageSite(tmp_path / "alone", mlflow_with_model)
    for each in (site, alone):
        for number in range(12):
            each.batch(str(number), 40, seed=number, gamma=1 if number < 9 else -1)
    alone.run()

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0, "env": shared_prefect}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        pids = client.run(os.getpid)
        site.configure(dask=cluster.scheduler_address)
        running = pool.submit(site.command, "run", env=shared_prefect)
        busy = servers.wait_until(
            lambda: [w for w, tasks in client.processing().items() if tasks] or running.done(), "a task"
        )
        assert busy is not True, running.result().stderr
        os.kill(pids[busy[0]], signal.SIGKILL)
        done = running.result()
        loads = client.run(model_loads)
    assert done.returncode == 3, done.stderr
    assert max(loads.values()) == 1
    pd.testing.assert_frame_equal(site.history()["charts"], alone.history()["charts"], check_exact=True)


@pytest.mark.exhaustive
def test_one_setting_starts_local_workers(image_site, shared_prefect):
    image_site.name = "local-workers"
    image_site.configure(dask=2).batch("1", 30, seed=1)
    done = image_site.command("run", env=shared_prefect)
    assert (done.returncode, "30 scored" in done.stdout, "Traceback" in done.stderr) == (0, True, False), done.stderr
    own = {"flow_runs": {"name": {"any_": [image_site.name]}}, "task_runs": {"name": {"like_": "score-images"}}}
    servers.wait_until(lambda: servers.prefect_list(shared_prefect, "task_runs", **own), "the scoring task", 60)
