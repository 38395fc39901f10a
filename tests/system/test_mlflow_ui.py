"""The report as someone on call sees it: inside MLflow's UI, in a browser.

Set CALMONITOR_SCREENSHOTS to a folder to keep the pictures.
"""

import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from calmonitor.monitoring.publishing.mlflow_runs import known_run
from tests import servers, sites

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking", only_loopback]
        )
        opened = browser.new_page(viewport={"width": 1500, "height": 1100})
        # As for someone who has closed MLflow's assistant once before.
        opened.add_init_script(
            "try { localStorage['mlflow.assistant.fab.autoOpenedOnFirstLoad_v1'] = 'true' } catch {}"
        )
        opened.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        yield opened
        browser.close()


def test_as_a_file_the_reports_can_be_read_at_400_pixels(site, page, command):
    site.configure(segment_by="camera").run(sites.cameras(), publish=True)
    command(site.folder, "report", "--to", "report.html")
    (site.folder / "review.html").write_bytes(site.artifact("reviews/review-1.html"))
    page.set_viewport_size({"width": 400, "height": 800})
    for name in ("review.html", "report.html"):
        page.goto((site.folder / name).as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") == 400
        # A picture's 8-point text is drawn 17 pixels high.
        assert min(page.locator("img").evaluate_all("all => all.map(i => 17 * i.width / i.naturalWidth)")) > 9
    expect(page.get_by_role("cell", name="February 2026", exact=True)).to_be_visible()
    assert min(page.locator(".frame svg").evaluate_all("all => all.map(each => each.clientWidth)")) > 300


@pytest.mark.exhaustive
def test_the_review_reads_well_inside_mlflow(image_site, page, tmp_path):
    site, port = image_site, servers.free_port()
    site.batch("1", 300, seed=1)
    drifted = site.batch("2", 200, seed=2, gamma=-1, class_folders=False)
    site.put("late.csv", drifted.assign(camera=HOSTILE), site.labels)
    site.run(publish=True)
    site.others = {"churn": {}, "fraud": {}}
    site.configure().name = "churn"
    site.run(sites.stream(3000, seed=0), publish=True)
    site.name = "m"
    with site.open() as monitor:
        run = known_run(monitor)
    shots = Path(os.environ.get("CALMONITOR_SCREENSHOTS", tmp_path))
    dialogs = []
    page.on("dialog", lambda dialog: (dialogs.append(dialog.message), dialog.dismiss()))

    with servers.running(
        ["calmonitor", "ui", "--port", port], site.folder, "ui.log", health=f"http://127.0.0.1:{port}/health"
    ) as ui:
        page.goto(servers.wait_until(lambda: re.search(r"http\S+\n", (site.folder / "ui.log").read_text()), "it")[0])
        expect(page.get_by_text("3 monitors: 1 signal, 1 not started, 1 in control").last).to_be_in_viewport()
        expect(page.get_by_text(site.reviews()[0].verdict)).to_be_in_viewport()
        assert page.get_by_role("img", name="chart").first.evaluate("i => i.decode().then(() => i.naturalWidth)") > 100
        expect(page.get_by_text("No signal in 3,000 predictions")).to_be_in_viewport()
        page.screenshot(path=shots / "overview.png")

        # Each link opens a tab of its own, so there is no going back to crash the overview.
        with page.expect_popup() as opened:
            page.get_by_role("link", name="Report").first.click()
        report = opened.value.frame_locator("iframe")
        expect(report.get_by_text("How the model is doing")).to_be_in_viewport()
        expect(report.get_by_text("Calibration error").first).to_be_in_viewport()
        opened.value.screenshot(path=shots / "report.png")
        opened.value.close()
        address = page.get_by_role("link", name="Review").evaluate("link => link.href")
        assert address.replace("?#", "#") == run.link("reviews/review-1.html")

        # As through a tunnel: the address that calmonitor knows leads nowhere.
        page.route(f"http://127.0.0.1:{port}/**", lambda route: route.abort())
        page.goto(page.url.replace("127.0.0.1", "localhost"))
        assert page.get_by_role("img", name="chart").first.evaluate("i => i.decode().then(() => i.naturalWidth)") > 100
        page.unroute_all()

        page.goto(f"{run.tracking.ui_address}/#/experiments?workflowType=machine_learning")
        expect(page.get_by_text("▲ Signal.").first).to_be_visible()
        page.screenshot(path=shots / "experiments.png")

        page.goto(address)
        report = page.frame_locator("iframe")
        expect(report.get_by_text(site.reviews()[0].verdict)).to_be_in_viewport()
        expect(report.get_by_text(f"-c {site.config}").first).to_be_in_viewport()
        expect(report.get_by_text(HOSTILE).first).to_be_attached()
        widths = report.locator("img").evaluate_all(
            "images => Promise.all(images.map(i => i.decode().then(() => i.naturalWidth)))"
        )
        assert len(widths) > 5
        assert all(widths)
        page.screenshot(path=shots / "review.png")

        page.goto(run.link())
        expect(page.get_by_text("Signal.", exact=True)).to_be_visible()
        expect(page.get_by_role("link", name="Review 1")).to_have_attribute("href", re.compile("^#/.*review-1.html"))
        page.screenshot(path=shots / "run.png")

        page.goto(f"{run.tracking.ui_address}/#/models/brightness/versions/1")
        expect(page.get_by_text("calmonitor.m.state")).to_be_visible()
        page.screenshot(path=shots / "model-version.png")

        ui.terminate()
        ui.wait(60)
        assert not servers.answers(f"http://127.0.0.1:{port}/health")
    assert dialogs == []
