"""The paper's two scenarios: vehicle or animal, with nothing changing, and with birds and airplanes turning up."""

import numpy as np
import pandas as pd
import torch

from calmonitor import CalibrationCusum, load_recalibration
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign
from models.case_study import figures
from models.case_study.figures import Panel
from models.case_study.networks import trained
from models.case_study.shuffles import Scored, shuffle
from models.case_study.site import Site
from models.case_study.study import (
    DELAY_COLUMNS,
    FALSE_ALARM_COLUMNS,
    Results,
    Study,
    first_signal,
    retrain_and_promote,
)
from models.cifar import FLIERS, TWO_CLASSES, Images
from models.train import predict

STEADY, CHANGING = "all-subtypes", "no-fliers"
_PAPERS_CHART = STANDARD_CHARTS["scale_down"]
_DESIGNS = {"Allowance": ChartDesign(), "Paper's": ChartDesign(charts=(_PAPERS_CHART,), limits="plain")}
# With no fliers at all, the last shows how many of the late signals would have come anyway.
_FLIER_SHARES = (0.5, 0.1, 0.02, 0.0)


def run(study: Study, site: Site) -> Results:
    results = Results()
    steady = trained("vehicle-cnn", study.training, TWO_CLASSES, study.recipe)
    blind = trained("no-fliers-cnn", study.training.without_fliers(), TWO_CLASSES, study.recipe)
    raw_1, recalibrated_1 = calibration_maintained(study, site, steady, results)
    raw_2, recalibrated_2 = calibration_lost(study, site, blind, results)
    figures.four_panels(site.folder / "case-recalibrated.png", [raw_1, raw_2, recalibrated_1, recalibrated_2])
    everything = scored(steady, study.test)
    np.savez(site.folder / "case_study_cnn.npz", log_odds=everything.scores, y=everything.outcomes)
    over_shuffles(study, everything, blind, results)
    return results


def calibration_maintained(study: Study, site: Site, network: torch.nn.Module, results: Results) -> list[Panel]:
    images = study.test[np.random.default_rng(study.seed).permutation(len(study.test))]
    monitor = site.watch(STEADY, network, TWO_CLASSES, images[: study.reference], event="vehicle")
    site.feed(STEADY, images[study.reference :])
    predictions, charts = site.history(STEADY, epoch=1)
    fit = load_recalibration(STEADY, config=site.config)
    figures.recalibration(site.folder / "case-curve.png", fit, predictions)
    results.add(
        "## Scenario 1: calibration maintained",
        f"Accuracy {_accuracy(predictions):.1%}. {fit.describe()}.",
        f"On {len(predictions):,} images: {first_signal(monitor)}.",
    )
    return _raw_and_recalibrated("Scenario 1", predictions, charts, None)


def calibration_lost(study: Study, site: Site, network: torch.nn.Module, results: Results) -> list[Panel]:
    random = np.random.default_rng(study.seed)
    known = study.test.without_fliers()
    known, change = known[random.permutation(len(known))], study.reference + study.before
    reference = known[: study.reference]
    trainer = {"trainer": "models.trainer:retrain"}
    monitor = site.watch(CHANGING, network, TWO_CLASSES, reference, event="vehicle", retrain=trainer)
    site.feed(CHANGING, known[study.reference : change])
    site.feed(CHANGING, _mixed(random, known[change:], _fliers(study.test)))
    predictions, charts = site.history(CHANGING, epoch=1)
    order = ("shift_down", "shift_up", "scale_down", "scale_up")
    panels = [Panel.of(charts, name, f"Scenario 2: {name}", study.before) for name in order]
    figures.four_panels(site.folder / "case-charts.png", panels)
    results.add(
        "## Scenario 2: calibration lost",
        f"{load_recalibration(CHANGING, config=site.config).describe()}. "
        f"Accuracy {_accuracy(predictions[: study.before]):.1%} before the change, "
        f"and {_accuracy(predictions[study.before :]):.1%} since.",
        f"From step {study.before + 1:,}, half of the images are fliers: {first_signal(monitor)}.",
    )

    # Neither model has been trained on these. The other training images won't do: the networks know them by heart.
    unseen = _fliers(study.training)
    further = _mixed(random, reference, unseen[random.permutation(len(unseen))[: len(reference)]])
    if retrain_and_promote(site, monitor, further, results):
        _, later = site.history(CHANGING, epoch=2)
        panels = [Panel.of(later, name, f"After retraining: {name}", None) for name in order]
        figures.four_panels(site.folder / "case-retrained.png", panels)
    return _raw_and_recalibrated("Scenario 2", predictions, charts, study.before)


def over_shuffles(study: Study, everything: Scored, blind: torch.nn.Module, results: Results) -> None:
    known = scored(blind, study.test.without_fliers())
    fliers = scored(blind, _fliers(study.test))
    changes = {f"{share:.0%}": (fliers, share) for share in _FLIER_SHARES}
    whole, after = len(study.test) - study.reference, 2 * len(study.test)
    common = {"reference": study.reference, "shuffles": study.shuffles, "seed": study.seed}
    false_alarms, delays = [], []
    for name, design in _DESIGNS.items():
        print(f"Charting {study.shuffles} shuffles of each scenario with the {name.lower()} charts")
        first = shuffle(design, everything, {}, before=whole, **common)
        second = shuffle(design, known, changes, before=study.before, after=after, **common)
        false_alarms += [[name, "1", *first.false_alarms()], [name, "2", *second.false_alarms()]]
        delays += [[name, share, *second.delay(share)] for share in changes]
    results.add(f"## Over {study.shuffles:,} shuffles", "False alarms:")
    results.table(["Charts", "Scenario", *FALSE_ALARM_COLUMNS], false_alarms)
    results.add(f"In the {after:,} steps after the change, among shuffles that were quiet until then:")
    results.table(["Charts", "Fliers", *DELAY_COLUMNS], delays)


def scored(network: torch.nn.Module, images: Images) -> Scored:
    animal, vehicle = predict(network, images.pixels).astype(np.float64).T
    return Scored(vehicle - animal, images.labels(TWO_CLASSES))


def _raw_and_recalibrated(
    scenario: str, predictions: pd.DataFrame, charts: pd.DataFrame, change: int | None
) -> list[Panel]:
    """A monitor always recalibrates its model, so the raw chart is drawn from the exported scores, at the same α."""
    alpha = 1 / ChartDesign().false_alarm_every / len(STANDARD_CHARTS)
    chart = CalibrationCusum(delta=_PAPERS_CHART.delta, gamma=_PAPERS_CHART.gamma, alpha=alpha)
    raw = chart.update(predictions["model_log_odds"].to_numpy(), predictions["outcome"].to_numpy(int), log_odds=True)
    return [
        Panel(f"{scenario}: raw scores", raw.statistic, raw.limit, change),
        Panel.of(charts, _PAPERS_CHART.name, f"{scenario}: recalibrated", change),
    ]


def _fliers(images: Images) -> Images:
    return images[images.is_among(FLIERS)]


def _mixed(random: np.random.Generator, one: Images, other: Images) -> Images:
    both = Images(np.concatenate([one.pixels, other.pixels]), np.concatenate([one.kinds, other.kinds]))
    return both[random.permutation(len(both))]


def _accuracy(predictions: pd.DataFrame) -> float:
    return float(((predictions["model_log_odds"] > 0) == (predictions["outcome"] == 1)).mean())
