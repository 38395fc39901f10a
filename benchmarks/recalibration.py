"""Size, power and coverage of what `calmonitor calibrate` reports, and the speed of the fits.

python -m benchmarks.recalibration
"""

import numpy as np
from scipy.special import expit, log_softmax, logit
from sklearn.linear_model import LogisticRegression

from benchmarks.limits import seconds
from benchmarks.streams import calibrated_rows, draw_outcomes, true_log_odds
from calmonitor.errors import InputError
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.assessment import Assessment, assess
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.llo import fit_llo
from calmonitor.stats.recalibration.prelec import PrelecFit

TRIALS = 1000
TRUTHS = {
    "Prelec, γ = ½": lambda z: PrelecFit.curve(z, 0, 0.5),
    "1% of labels flipped": lambda z: logit(0.01 + 0.98 * expit(z)),
}


def assessments(samples: list[tuple[Floats, Integers]], segments: list[str] | None = None) -> list[Assessment]:
    """Of the samples that are not refused."""
    found = []
    for scores, outcomes in samples:
        try:
            found.append(assess(scores, outcomes, fit_recalibration(scores, outcomes), segments=segments))
        except InputError:
            continue
    return found


def warned(found: list[Assessment], words: str) -> float:
    return float(np.mean([any(words in warning for warning in result.warnings) for result in found]))


def covered(found: list[Assessment], name: str) -> float:
    return float(np.mean([result.estimates[name].low < 1 < result.estimates[name].high for result in found]))


def rejected(found: list[Assessment]) -> float:
    return float(np.mean([result.before.p_value < 0.05 for result in found]))


def report(*cells: object) -> None:
    print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def binary(rng: np.random.Generator) -> None:
    report("Predictions", "Rows", "Refused", "δ covered", "γ covered", "Size at 5%", "Misfit: none", *TRUTHS)
    for source, sizes in ("cifar", (200, 2500, 10_000)), ("nba", (200, 2500)), ("rare", (500, 10_000)):
        for rows in sizes:
            samples = [calibrated_rows(rng, true_log_odds(source), rows) for _ in range(TRIALS)]
            healthy = assessments(samples)
            bent = ([(z, draw_outcomes(rng, truth(z))) for z, _ in samples[: TRIALS // 4]] for truth in TRUTHS.values())
            figures = covered(healthy, "delta"), covered(healthy, "gamma"), rejected(healthy)
            misfits = [warned(found, "doesn't fit") for found in (healthy, *map(assessments, bent))]
            report(source, rows, 1 - len(healthy) / TRIALS, *figures, *misfits)


def multiclass(rng: np.random.Generator) -> None:
    report("Classes", "Rows", "Trials", "γ covered", "Size at 5%", "Misfit: none")
    for classes, rows, trials in (3, 200, TRIALS), (10, 500, TRIALS), (100, 500, TRIALS // 2), (300, 600, TRIALS // 5):
        scores = (log_softmax(rng.normal(0, 4, (rows, classes)), axis=1) for _ in range(trials))
        found = [result for s in scores for result in assessments([(s, draw_outcomes(rng, s))])]
        report(classes, rows, trials, covered(found, "gamma"), rejected(found), warned(found, "doesn't fit"))


def segments(rng: np.random.Generator) -> None:
    report("Rows in 10 segments", "None off", "One with δ = 2", "One with γ = ½")
    for rows in 2500, 10_000:
        number = np.arange(rows) % 10
        shares = []
        for delta, gamma in (1, 1), (2, 1), (1, 0.5):
            scores = rng.choice(true_log_odds("cifar"), (TRIALS // 4, rows))
            samples = [(z, draw_outcomes(rng, np.where(number == 0, np.log(delta) + gamma * z, z))) for z in scores]
            shares.append(warned(assessments(samples, number.astype(str).tolist()), "Segment"))
        report(rows, *shares)


def speed(rng: np.random.Generator) -> None:
    z, y = calibrated_rows(rng, true_log_odds("cifar"), 1_000_000)
    ours = seconds(lambda: fit_llo(z, y, log_odds=True), 3)
    baseline = seconds(lambda: LogisticRegression(C=np.inf, tol=1e-8).fit(z[:, None], y), 3)
    print(f"LLO on a million rows: {ours:.2f} s, {ours / baseline:.2f} times scikit-learn's logistic regression")
    truth = log_softmax(rng.normal(0, 4, (10_000, 1000)), axis=1)
    scores, outcomes = log_softmax(2 * truth, axis=1), draw_outcomes(rng, truth)
    print(f"1,000 classes on 10,000 rows: {seconds(lambda: fit_recalibration(scores, outcomes), 1):.1f} s")


if __name__ == "__main__":
    for part in binary, multiclass, segments, speed:
        part(np.random.default_rng(0))
        print()
