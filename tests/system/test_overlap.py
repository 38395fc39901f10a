from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from calmonitor.demo.receiver import receiver
from tests.marks import postgresql_is_exhaustive
from tests.sites import Site, drifting


@pytest.mark.exhaustive
@postgresql_is_exhaustive
def test_four_runs_at_once_give_the_result_of_one(stored_site, tmp_path, empty_mlflow):
    alone, rows = Site(tmp_path / "alone", empty_mlflow), drifting(600, 300, seed=1, gamma=0.2)
    for site in (alone, stored_site):
        for start in range(0, 900, 100):
            site.put(f"{start}.csv", rows[start : start + 100])
    alone.run(publish=True)
    with receiver() as (url, messages), ThreadPoolExecutor(4) as pool:
        stored_site.configure(notify=url)
        runs = list(pool.map(lambda _: stored_site.command("run", "--no-prefect"), range(4)))
    assert [run.returncode for run in runs] == [3] * 4, [run.stderr for run in runs]
    for name in ("charts", "signals"):
        pd.testing.assert_frame_equal(stored_site.history()[name], alone.history()[name])
    assert stored_site.metrics() == alone.metrics()
    assert (len(stored_site.reviews()), len(messages)) == (1, 1)
