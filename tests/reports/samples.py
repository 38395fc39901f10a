"""Charts and a review to draw."""

import io
from dataclasses import replace
from functools import cache

import numpy as np
from PIL import Image

from calmonitor.reports.data import Action, Change, ChartSeries, Example, Notice, ReportData
from calmonitor.reports.findings import headline
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.hint import ScoreProfile, hint
from tests.stats.signals import changed_stream, diagnosed

CHARTS = ChartSet(ChartDesign(), None).charts


def series(name="scale_down", *, steps=2000, level=1.0, climb_from=None):
    """A statistic that wanders around `level` under a limit of 10, and may climb a tenth a step."""
    step = np.arange(1, steps + 1)
    statistic = level * (1 + np.sin(step / 7) / 10)
    if climb_from is None:
        return ChartSeries(name, "the model is overconfident", step, statistic, np.full(steps, 10.0))
    statistic = np.maximum(step - climb_from, 0) / 10
    return replace(series(name, steps=steps), statistic=statistic, signal_steps=[climb_from + 101])


def jpeg(size=96):
    buffer = io.BytesIO()
    Image.fromarray(np.random.default_rng(0).integers(256, size=(size, size, 3), dtype=np.uint8)).save(buffer, "JPEG")
    return buffer.getvalue()


@cache
def review(text="bird"):
    """Predictions turn to noise as a new subtype arrives. `text` goes everywhere that a user's words can."""
    scores, outcomes = changed_stream(np.random.default_rng(0), before=1500, since=500, gamma=0)
    diagnosis = diagnosed(scores, outcomes, extras={f"subtype {text}": ["cat"] * 1500 + [text] * 500})
    return ReportData(
        title=f"vehicles {text}",
        state="signal",
        verdict=headline(CHARTS["scale_down"], diagnosis, text),
        facts=[(text, text)],
        charts=[series("shift_up"), series(f"scale_down/{text}", climb_from=1500)],
        diagnosis=diagnosis,
        change=Change(1501, (1490, 1510), (text, "later")),
        examples=[Example(f"{text}/{number}.jpg", text, 0.97, 1.5, jpeg(), text) for number in range(12)],
        notices=[Notice(text, [text])],
        hint=hint(ScoreProfile.of(scores), scores[1500:], outcomes[1500:]),
        actions=[Action(text, f"calmonitor review resolve 4 {each}") for each in ("retrain", "dismiss")],
    )
