"""Beyond the paper: a monitor of all ten classes, on a camera that goes out of focus."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from scipy.special import log_softmax

from calmonitor import load_recalibration
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.recalibration.families import fit_recalibration
from models.case_study import figures
from models.case_study.figures import Panel
from models.case_study.networks import trained
from models.case_study.shuffles import Scored, Shuffled, shuffle
from models.case_study.site import Site
from models.case_study.study import (
    DELAY_COLUMNS,
    FALSE_ALARM_COLUMNS,
    Results,
    Study,
    first_signal,
    retrain_and_promote,
)
from models.cifar import TEN_CLASSES, Images
from models.train import predict

MONITOR = "ten-classes"
# Standard deviations of the Gaussian blur, in pixels.
_BLURS = (1.0, 0.7, 0.5)


def run(study: Study, site: Site) -> Results:
    results = Results()
    network = trained("ten-class-cnn", study.training, TEN_CLASSES, study.recipe)
    focus_lost(study, site, network, _BLURS[0], results)
    over_shuffles(study, network, results)
    return results


def focus_lost(study: Study, site: Site, network: torch.nn.Module, blur: float, results: Results) -> None:
    images = study.test[np.random.default_rng(study.seed).permutation(len(study.test))]
    reference, change = images[: study.reference], study.reference + study.before
    monitor = site.watch(MONITOR, network, TEN_CLASSES, reference)
    site.feed(MONITOR, images[study.reference : change])
    while_clean = first_signal(monitor)
    site.feed(MONITOR, blurred(images[change:], blur))
    _, charts = site.history(MONITOR, epoch=1)
    signals = charts[charts["statistic"] > charts["limit"]].sort_values("step")["chart"]
    names = list(dict.fromkeys([*signals, *charts["chart"]]))[:4]
    figures.four_panels(site.folder / "case-blur.png", [Panel.of(charts, name, name, study.before) for name in names])
    results.add(
        "## Ten classes: focus lost",
        f"{load_recalibration(MONITOR, config=site.config).describe()}.",
        f"On {study.before:,} clean images: {while_clean}.",
        f"From step {study.before + 1:,}, images are blurred by {blur:g} pixel: {first_signal(monitor)}.",
    )
    # The reference is the only set that neither model has been trained on.
    retrain_and_promote(site, monitor, blurred(reference, blur), results)


def over_shuffles(study: Study, network: torch.nn.Module, results: Results) -> None:
    print(f"Charting {study.shuffles} shuffles")
    design, clean = ChartDesign(classes=TEN_CLASSES), scored(network, study.test)
    changes = {f"{blur:g}": (scored(network, blurred(study.test, blur)), 1.0) for blur in _BLURS}
    whole = len(study.test) - study.reference
    common = {"reference": study.reference, "shuffles": study.shuffles, "seed": study.seed}
    quiet = shuffle(design, clean, {}, before=whole, **common)
    changed = shuffle(design, clean, changes, before=study.before, after=whole - study.before, **common)
    results.add(f"## Over {study.shuffles:,} shuffles", f"False alarms on clean images (accuracy {_accuracy(clean)}):")
    results.table(
        ["Labels", *FALSE_ALARM_COLUMNS],
        [["Real", *quiet.false_alarms()], ["Drawn", *_with_drawn_labels(study, design, clean, whole).false_alarms()]],
    )
    results.add(f"In the {whole - study.before:,} steps after the change, among shuffles that were quiet until then:")
    results.table(
        ["Blur (pixels)", "Accuracy", *DELAY_COLUMNS],
        [[blur, _accuracy(rows), *changed.delay(blur)] for blur, (rows, _) in changes.items()],
    )


def _with_drawn_labels(study: Study, design: ChartDesign, clean: Scored, steps: int) -> Shuffled:
    """The control. Labels come from the recalibrated probabilities, so the recalibration's form is exactly right."""
    truth = np.exp(fit_recalibration(clean.scores, clean.outcomes).apply_scores(clean.scores))
    random = np.random.default_rng(study.seed)
    alarmed = []
    for seed in random.integers(2**32, size=study.shuffles).tolist():
        drawn = Scored(clean.scores, random.multinomial(1, truth).argmax(axis=1))
        alarmed += shuffle(design, drawn, {}, reference=study.reference, before=steps, shuffles=1, seed=seed).alarmed
    return Shuffled(design, steps, alarmed, {})


def blurred(images: Images, pixels: float) -> Images:
    smooth = gaussian_filter(images.pixels, pixels, axes=(1, 2), output=np.float32)
    return Images(smooth.round().astype(np.uint8), images.kinds)


def scored(network: torch.nn.Module, images: Images) -> Scored:
    return Scored(log_softmax(predict(network, images.pixels).astype(np.float64), axis=1), images.labels(TEN_CLASSES))


def _accuracy(rows: Scored) -> str:
    return f"{np.mean(rows.scores.argmax(axis=1) == rows.outcomes):.1%}"
