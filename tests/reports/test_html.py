import base64
import html
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from benchmarks.streams import draw_outcomes
from calmonitor.reports.data import ChartPicture, Example, ReportData
from calmonitor.reports.html import render_report
from calmonitor.stats.hint import hint
from calmonitor.stats.reliability import Reliability
from tests.reports.samples import jpeg, review, series
from tests.stats.forecasts import class_scores
from tests.stats.signals import changed_stream, diagnosed

MARKUP = '"><script>alert(1)</script><a href=x>{{ 7*7 }} 犬'


class Page(HTMLParser):
    def __init__(self, data):
        super().__init__()
        self.tags, self.text, self.source = [], "", render_report(data)
        self.feed(self.source[self.source.index("<body") :])
        self.images = [attributes["src"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


def test_a_review_has_the_verdict_first_and_needs_nothing_from_outside():
    page = Page(review())
    parts = [review().verdict, "Recommended: retrain", "resolve 4 retrain", "between steps", "come true?", "NEW"]
    places = [page.text.index(part) for part in [*parts, "bird/11.jpg", "resolve 4 dismiss", "NOT A SIGNAL"]]
    assert places == sorted(places)
    assert [source[:15] for source in page.images] == ["data:image/png;"] * 5 + ["data:image/jpeg"] * 12
    assert "url(" not in page.source


def test_users_words_stay_text():
    plain, marked = Page(review()), Page(review(MARKUP))
    assert [(tag, [*attributes]) for tag, attributes in marked.tags] == [(tag, [*each]) for tag, each in plain.tags]
    assert marked.text.count(MARKUP) == plain.text.count("bird")
    assert "<script" not in marked.source


def test_a_file_name_that_is_not_unicode_can_be_saved():
    data = ReportData("t", "signal", "v", examples=[Example("caf\udce9.jpg", "cat", 0.9, 1.0)])
    assert b"caf?.jpg" in render_report(data).encode()


@pytest.mark.parametrize(
    ("state", "word"), [("waiting", "Waiting"), ("failing", "Failing"), ("silent", "Silent"), ("closed", "Closed")]
)
def test_an_epoch_without_rows_says_its_state_in_words(state, word):
    page = Page(ReportData("vehicles", state, "Nothing has come.", charts=[series(steps=0)], reliability=Reliability()))
    assert page.text.split()[1:] == f"{word} vehicles Nothing has come.".split()
    assert page.images == []


def test_an_epoch_in_control_reuses_the_callers_picture():
    scores, outcomes = changed_stream(np.random.default_rng(0))
    parts = {
        "reliability": Reliability.of(scores, outcomes),
        "hint": hint(None, scores),
        "picture": ChartPicture(b"", [b"drawn"]),
    }
    page = Page(ReportData("vehicles", "in_control", "All is well.", charts=[series()], **parts))
    assert base64.b64decode(page.images[0].split(",")[1]) == b"drawn"
    assert len(page.images) == 2
    assert "no labels yet" in page.text
    assert "Recommended" not in page.text


def test_a_multiclass_review_names_the_classes_at_fault():
    rng = np.random.default_rng(1)
    scores = class_scores(rng, 1500, 3)
    outcomes = draw_outcomes(rng, scores)
    outcomes[1000::2] = 1
    page = Page(replace(review(), diagnosis=diagnosed(scores, outcomes, classes=["cat", MARKUP, "frog"])))
    assert f"Classes at fault: {MARKUP} (occurred" in page.text
    assert f"{MARKUP} AT FAULT" in page.text


def test_a_million_steps_and_too_much_of_everything_stay_under_5_mb():
    noise = np.random.default_rng(2).exponential(1, 1_000_000)
    long = replace(series(steps=1_000_000), statistic=noise)
    examples = [Example("x" * 10_000, "cat", 0.9, 1.0, jpeg(size)) for size in (290, 1000)] * 500
    data = replace(review(), charts=[replace(long, name=str(number)) for number in range(4000)], examples=examples)
    assert len(render_report(data).encode()) < 5_000_000


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize(("text", "height"), [("bird", 300), ("a_long_name_" * 12, 500)])
def test_in_a_small_sandboxed_frame_the_decision_shows_at_once_and_nothing_overflows(text, height):
    report = render_report(review(text))
    requests = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(color_scheme="dark")
        page.route("**/*", lambda route: (requests.append(route.request.url), route.abort()))
        page.set_content(f'<iframe sandbox="allow-scripts" width=700 height={height} srcdoc="{html.escape(report)}">')
        frame = page.frames[1]
        assert frame.evaluate("document.querySelector('header code').getBoundingClientRect().bottom") < height
        assert frame.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert frame.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 17
        assert frame.evaluate("getComputedStyle(document.documentElement).backgroundColor") == "rgb(255, 255, 255)"
        browser.close()
    assert requests == []
