"""The whole story on real servers: a Prefect server, a worker and an MLflow server."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path

import psutil
import pytest

import calmonitor
from calmonitor.demo import digits
from calmonitor.demo.receiver import receiver
from tests import servers, sites
from tests.startup import sitecustomize

TRAINER = """
from prefect import flow
from tests import sites
from calmonitor.config.project import Project
from calmonitor.monitoring.context import tracking_of

@flow
def train(manifest: str, champion: str):
    tracking = tracking_of(Project.load())
    sites.register(tracking, sites.mid_grey_model(), sites.GREY_EXAMPLE, "brightness", alias=None)

if __name__ == "__main__":
    train.serve("mine")
"""
# For sitecustomize.py. As on a busy machine, the first flow's process is slow to exit: it waits for `exiting` to go.
SLOW_EXIT = """
import os, pathlib, time

def linger(exiting=pathlib.Path(__file__).with_name("exiting")):
    if not (first := exiting.with_name("lingered")).exists():
        first.touch()
        exiting.touch()
        while exiting.exists():
            time.sleep(0.1)

if "PREFECT__FLOW_RUN_ID" in os.environ:
    atexit.register(linger)
"""


def prefect(site, env, *arguments):
    command = [sys.executable, "-m", "prefect", "--no-prompt", *arguments]
    done = subprocess.run(
        command, cwd=site.folder, env=os.environ | env | {"PWD": str(site.folder)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def deployment_ids(env):
    return {each["name"]: each["id"] for each in servers.prefect_list(env, "deployments")}


def start_run(env, name, **parameters):
    return servers.prefect_post(
        env, f"deployments/{deployment_ids(env)[name]}/create_flow_run", {"parameters": parameters}
    )["id"]


def states_of(env, name):
    runs = servers.prefect_list(env, "flow_runs", deployments={"name": {"any_": [name]}})
    return [run["state_type"] for run in runs if run["state_type"] != "SCHEDULED"]


def set_schedule(env, action):
    servers.prefect_post(env, f"deployments/{deployment_ids(env)['monitor']}/{action}_deployment", {})


def one_scheduled_pass(env):
    """The schedule is paused again once it has started a run, so that idle passes don't crowd a small machine."""
    before = len(states_of(env, "monitor"))
    set_schedule(env, "resume")
    servers.wait_until(lambda: len(states_of(env, "monitor")) > before, "a scheduled run")
    set_schedule(env, "pause")
    servers.wait_until(lambda: not {"PENDING", "RUNNING"} & {*states_of(env, "monitor")}, "the run's end")
    assert set(states_of(env, "monitor")) == {"COMPLETED"}


def copy_deployment_files(root, site, interval):
    shutil.copytree(root / "flows", site.folder / "flows")
    schedule = (root / "prefect.yaml").read_text()
    (site.folder / "prefect.yaml").write_text(schedule.replace("interval: 600", f"interval: {interval}"))


@contextmanager
def deployed_with_a_worker(site, env):
    servers.prefect_post(env, "work_pools/", {"name": "calmonitor", "type": "process"})
    prefect(site, env, "deploy", "--all")
    # The worker starts elsewhere, as it would on a real machine.
    worker = ["prefect", "worker", "start", "--pool", "calmonitor", "--limit", 2]
    with servers.running(worker, site.folder.parent, "worker.log", env=env | {"PREFECT_WORKER_QUERY_SECONDS": "1"}):
        yield


def assert_retrained_through_the_deployments(env, review):
    start_run(env, "review", review=review.id, decision="retrain", by="on-call", reason="New digits.")
    servers.wait_until(lambda: {"COMPLETED", "FAILED", "CRASHED"} & {*states_of(env, "retrain")}, "retraining", 480)
    assert (states_of(env, "review"), states_of(env, "retrain")) == (["COMPLETED"], ["COMPLETED"])


def assert_one_event(env, review):
    (event,) = servers.prefect_post(env, "events/filter", {"filter": {"event": {"prefix": ["calmonitor."]}}})["events"]
    assert (event["event"], event["payload"]["review"]) == ("calmonitor.review.opened", review.id)


def test_a_worker_runs_the_three_deployments_of_prefect_yaml(site, pytestconfig, empty_prefect_home, command):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    copy_deployment_files(pytestconfig.rootpath, site, interval=600)
    (site.folder / "deployed_trainer.py").write_text("def train(manifest, champion):\n    pass\n")
    site.configure(retrain={"trainer": "deployed_trainer:train"}).put(
        "a.csv", sites.drifting(500, 300, seed=1, delta=4)
    )
    with servers.prefect_server(site.folder, empty_prefect_home) as env, deployed_with_a_worker(site, env):
        start_run(env, "monitor")
        servers.wait_until(lambda: {"COMPLETED", "FAILED", "CRASHED"} & {*states_of(env, "monitor")}, "the pass")
        assert states_of(env, "monitor") == ["COMPLETED"]
        (review,) = site.reviews()
        form = f"/deployments/deployment/{deployment_ids(env)['review']}/run?parameters=%7B%22review%22%3A%201"
        assert env["PREFECT_API_URL"].removesuffix("/api") + form in site.artifact("reviews/review-1.html").decode()
        assert_retrained_through_the_deployments(env, review)
        assert site.reviews()[0].retraining["state"] == "finished"
        assert_one_event(env, review)
        with temporary_settings({PREFECT_API_URL: env["PREFECT_API_URL"]}):
            code, printed, _ = command(site.folder, "doctor")
    assert (code, printed.count("Deployed, and its runs")) == (0, 3), printed


@pytest.mark.exhaustive
def test_from_a_scheduled_signal_to_a_promoted_challenger(site, pytestconfig, empty_prefect_home):
    training, reference, ordinary, drifted = digits.deal(0)
    copy_deployment_files(pytestconfig.rootpath, site, interval=20)
    reference.save(site.folder / "reference")
    ordinary.save(site.inbox / "1")
    drifted[:550].save(site.inbox / "2")

    with (
        servers.mlflow_server(site.folder, servers.free_port()) as mlflow,
        servers.prefect_server(site.folder, empty_prefect_home) as env,
        receiver() as (url, messages),
    ):
        site.top["mlflow"] = mlflow
        model = {"model": "models:/digits@champion", "classes": list(digits.CLASSES), "event": "high"}
        site.configure(**model, preprocess={"size": [8, 8]}, reference="reference", notify=url)
        with site.open() as context:
            sites.register(context.tracking, digits.train(training, 0), training.tensor()[:2].numpy(), "digits")
        monitor = calmonitor.Monitor(config=site.config)
        monitor.calibrate()
        with deployed_with_a_worker(site, env):
            one_scheduled_pass(env)
            (review,) = monitor.reviews()
            assert (review.step > len(ordinary), review.recommendation, len(messages)) == (True, "retrain", 1)
            assert mlflow in messages[0]["message"]

            assert_retrained_through_the_deployments(env, review)
            (review,) = monitor.reviews()
            assert (review.retraining["comparison"]["better"], review.decisions[0]["by"]) == (True, "on-call")
            assert site.client().get_registered_model("digits").aliases == {"champion": "1", "challenger": "2"}

            assert site.command("review", "promote", "m", env=env).returncode == 0
            drifted[550:].save(site.inbox / "3")
            one_scheduled_pass(env)
            set_schedule(env, "resume")
            doctor = site.command("doctor", env=env)

        status = monitor.status()
        assert (status.state, status.epoch, status.model_version, status.charted) == ("in_control", 2, 2, 997)
        assert (len(monitor.reviews()), len(messages)) == (1, 1)
        assert (doctor.returncode, doctor.stdout.count("Deployed, and its runs")) == (0, 3), doctor.stdout
        assert_one_event(env, review)


@contextmanager
def serve_command(site, empty_prefect_home, **env):
    """`calmonitor serve`, with a server of its own. Gives its process, and the environment for that server."""
    port, home = servers.free_port(), servers.copy_prefect_home(empty_prefect_home, site.folder / "home")
    env |= {"PREFECT_HOME": str(home), "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    api = {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    health = f"{api['PREFECT_API_URL']}/health"
    with servers.running(
        ["calmonitor", "serve", "--every", "1h", "--port", port], site.folder, "serve.log", health=health, env=env
    ) as serve:
        yield serve, api
        assert serve.wait(90) == 0
        assert "Traceback" not in (site.folder / "serve.log").read_text()
        assert not servers.answers(health)


def press_ctrl_c(process):
    """A terminal sends it to the whole process group."""
    os.killpg(process.pid, signal.SIGINT)


def test_serve_needs_no_server_or_work_pool(site, empty_prefect_home, tmp_path):
    site.put("a.csv", sites.drifting(100, 100, seed=1, delta=20))
    (tmp_path / "sitecustomize.py").write_text(Path(sitecustomize.__file__).read_text() + SLOW_EXIT)
    path = os.pathsep.join([str(tmp_path), os.environ["PYTHONPATH"]])
    with serve_command(site, empty_prefect_home, PYTHONPATH=path) as (serve, api):
        servers.wait_until(lambda: len(deployment_ids(api)) == 3, "the deployments")
        servers.wait_until(lambda: "COMPLETED" in states_of(api, "monitor"), "the run that doesn't wait an hour")
        assert "and the next at" in " ".join((site.folder / "serve.log").read_text().split())
        start_run(api, "review", review=1, decision="dismiss")
        servers.wait_until(lambda: "COMPLETED" in states_of(api, "review"), "the decision")
        assert not site.reviews()[0].open
        servers.wait_until((tmp_path / "exiting").exists, "a flow's process that is exiting")
        press_ctrl_c(serve)
        (tmp_path / "exiting").unlink()
    assert json.loads(site.command("status", "--json").stdout)[0]["state"] == "in_control"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "stop",
    [subprocess.Popen.terminate, press_ctrl_c],
    ids=["sigterm", "ctrl-c"],
)
def test_stopping_serve_cancels_a_running_flow_and_leaves_no_process(site, empty_prefect_home, stop):
    # The pass waits for the lock, so it is still running when the signal comes.
    with site.open() as monitor, monitor.locked(), serve_command(site, empty_prefect_home) as (serve, _):
        servers.wait_until(lambda: "Waiting for process" in (site.folder / "serve.log").read_text(), "the pass")
        children = psutil.Process(serve.pid).children(recursive=True)
        stop(serve)
    assert [child for child in children if child.is_running()] == []
    with closing(sqlite3.connect(site.folder / "home" / "prefect.db")) as database:
        started = "SELECT state_type FROM flow_run WHERE deployment_id IS NOT NULL AND state_type != 'SCHEDULED'"
        assert database.execute(started).fetchall() == [("CANCELLED",)]


@pytest.mark.exhaustive
def test_the_users_own_deployment_can_be_the_trainer(image_site, shared_prefect):
    site = image_site.configure(retrain={"deployment": "train/mine"})
    site.batch("1", 500, seed=1, mid_grey=True)
    site.run()
    (site.folder / "my_flow.py").write_text(TRAINER)
    env = shared_prefect | {"PYTHONPATH": sites.path_with_tests(), "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with servers.running(["my_flow"], site.folder, "trainer.log", env=env):
        servers.wait_until(lambda: "mine" in deployment_ids(env), "the deployment")
        done = site.command("review", "resolve", 1, "retrain", env=env)
    assert (done.returncode, "version 3 of brightness, is better" in done.stdout) == (0, True), (
        done.stdout + done.stderr
    )


def test_two_configurations_share_a_server_and_missed_runs_are_not_made_up(tmp_path, shared_prefect):
    from prefect.settings import PREFECT_API_URL, temporary_settings
    from prefect.states import Pending

    from calmonitor.config.project import Project
    from calmonitor.orchestration import deployments, server, serving

    projects = [Project.load(sites.Site(tmp_path / name, None).config) for name in ("first", "second", "cron")]
    with temporary_settings({PREFECT_API_URL: shared_prefect["PREFECT_API_URL"]}), server.connect() as client:
        made = []
        try:
            for project in (*projects[:2], *projects[:2]):
                suffix = deployments.suffix_for(client, project)
                made += [each.apply() for each in serving.deployments_of(project, timedelta(days=1), suffix)]
            first, second, cron = (deployments.find_own(client, project, "retrain") for project in projects)
            assert (len(set(made)), first.name, second.name[:15], cron) == (6, "retrain", "retrain-second-", None)
            late = [client.create_flow_run_from_deployment(made[0]).id for _ in range(3)]
            states = [client.set_flow_run_state(run, Pending()).state.type.value for run in late]
            assert states == ["PENDING", "CANCELLED", "CANCELLED"]
            # The first never ends, as after a kill.
            serving._clear_dead_runs(client, made[0])
            assert client.set_flow_run_state(
                client.create_flow_run_from_deployment(made[0]).id, Pending()
            ).state.is_pending()
        finally:
            for each in set(made):
                client.delete_deployment(each)
