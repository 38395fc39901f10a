"""Scoring on Dask workers. Results come back in the jobs' order, so the chart is the one a single process draws."""

import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from calmonitor.errors import InputError, UnavailableError, redact
from calmonitor.monitoring.scoring_jobs import Advance, JobResult, ScoringJob, run_here

# Jobs sent ahead for each worker: enough to keep it busy, few enough that memory doesn't grow with the inbox.
_JOBS_A_WORKER = 3


@task(name="score-images", cache_policy=NO_CACHE, persist_result=False)
def score_images(job: ScoringJob) -> JobResult:
    return job.run()


def run_on_dask(setting: str, jobs: Iterable[ScoringJob], advance: Advance) -> Iterator[JobResult]:
    """`setting` is a number of local processes, or a scheduler's address. No cluster is touched for no images."""
    jobs = iter(jobs)
    for first in jobs:
        if first.paths:
            yield from _fan_out(setting, chain([first], jobs), advance)
        else:
            yield from run_here([first], advance)


def _fan_out(setting: str, jobs: Iterable[ScoringJob], advance: Advance) -> Iterator[JobResult]:
    sent: deque[Any] = deque()

    def next_result() -> JobResult:
        result: JobResult = sent.popleft().result()
        advance(len(result.scored) + len(result.failures))
        return result

    with _task_runner(setting) as runner:
        try:
            workers = max(1, len(runner.client.nthreads()))
        except OSError as error:
            raise UnavailableError(f"The Dask scheduler at {redact(setting)} doesn't answer: {error}") from None
        for job in jobs:
            sent.append(runner.submit(score_images, {"job": job}))
            if len(sent) >= _JOBS_A_WORKER * workers:
                yield next_result()
        while sent:
            yield next_result()


def _task_runner(setting: str) -> Any:
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise InputError("`dask` needs prefect-dask: install calmonitor's `dask` extra.") from None
    if not setting.isdigit():
        return DaskTaskRunner(address=setting)
    # `silence_logs` misses Prefect's handler, which would print Dask's chatter, with a harmless traceback as it stops.
    logging.getLogger("distributed").setLevel(logging.WARNING)
    threads = str(max(1, (os.cpu_count() or 1) // int(setting)))
    cluster = {
        "n_workers": int(setting),
        "threads_per_worker": 1,
        "processes": True,
        "env": {"OMP_NUM_THREADS": threads, "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "ERROR"},
        "silence_logs": logging.ERROR,
    }
    return DaskTaskRunner(cluster_kwargs=cluster | {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"})
