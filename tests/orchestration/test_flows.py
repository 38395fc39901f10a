from tests import servers
from tests.sites import drifting


def test_a_broken_monitor_fails_in_prefect_and_the_others_run(site, shared_prefect):
    site.name, site.others = "working", {"broken": {"inbox": "nowhere"}}
    site.configure().put("a.csv", drifting(100, 100, seed=1, delta=20))
    done = site.command("run", env=shared_prefect)
    assert (done.returncode, "working: signal" in done.stdout) == (2, True)
    assert "broken: `inbox` is" in done.stderr
    assert "Traceback" not in done.stderr

    runs = {run["name"]: run for run in servers.prefect_list(shared_prefect, "flow_runs")}
    assert (runs["broken"]["state_type"], runs["working"]["state_type"]) == ("FAILED", "COMPLETED")
    of_working = {"flow_runs": {"id": {"any_": [runs["working"]["id"]]}}}
    stages = {
        "resolve-model",
        "discover",
        "score",
        "recalibrate-and-chart",
        "recalibration-review",
        "publish",
        "dispatch",
    }
    servers.wait_until(
        lambda: (
            {run["name"].rpartition("-")[0] for run in servers.prefect_list(shared_prefect, "task_runs", **of_working)}
            == stages
        ),
        "the task runs",
        60,
    )
    (summary,) = servers.prefect_list(shared_prefect, "artifacts", **of_working)
    assert summary["data"].startswith("**Signal.**")
    assert f"{site.run_id()}/artifacts/reviews/review-1.html" in summary["data"]
