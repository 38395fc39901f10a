"""Retraining: train a challenger, calibrate it, and compare it with the champion.

Training can take hours, so it has a lock of its own and monitoring goes on meanwhile.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from calmonitor.errors import CalmonitorError, InputError, UnavailableError, describe
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.novelty import score_with_novelty
from calmonitor.monitoring.recalibration.fit import keep, watched_model
from calmonitor.monitoring.recalibration.reference_data import Labelled
from calmonitor.monitoring.recalibration.stored import fit_to
from calmonitor.monitoring.retraining.promotion import CHALLENGER, promote
from calmonitor.monitoring.retraining.trainers import DeploymentRunner, train, write_manifest
from calmonitor.monitoring.reviews import lifecycle
from calmonitor.monitoring.reviews.training_rows import Split, split_for_retraining
from calmonitor.monitoring.scoring_jobs import ScoringJob
from calmonitor.reports.comparison import comparison_summary
from calmonitor.state import epochs, lease, predictions, recalibrations, reviews
from calmonitor.state.documents import ChallengerReport, StoredRecalibration, TrainerReport
from calmonitor.state.rows import ChartedPrediction, RetrainingRow, ReviewRow
from calmonitor.stats.challenge import Challenge, challenge
from calmonitor.stats.novelty import MOST_NEIGHBOURS, Neighbours
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.tracking import registry, runs
from calmonitor.tracking.registry import ModelVersion

_LEAST_READABLE_SHARE = 0.5


def retrain(monitor: MonitorContext, review_id: int, run_deployment: DeploymentRunner) -> None:
    """Carry out the retraining that was asked for on this review. If it fails, nothing else has changed."""
    with lease.hold(monitor.database, monitor.id, "retrain", wait=0):
        claimed = lifecycle.start_retraining(monitor, review_id)
        if claimed is None:
            monitor.listener.say(f"{monitor.name}: no retraining is waiting on review {review_id}.")
            return
        review, retraining = claimed
        try:
            report = _train_and_compare(monitor, review, retraining, run_deployment)
        except Exception as error:
            lifecycle.fail_retraining(monitor, retraining, describe(error))
            kind = InputError if isinstance(error, InputError) else CalmonitorError
            raise kind(
                f"Retraining failed: {describe(error).rstrip('.')}. "
                f"Review {review_id} stays open, and the champion is as it was."
            ) from error
    if isinstance(report, ChallengerReport) and report.better and monitor.settings.retrain.auto_promote:
        with monitor.locked():
            with monitor.read() as connection:
                still_open = reviews.open_review(connection, monitor.id)
                beaten = recalibrations.of_epoch(connection, epochs.get(connection, review.epoch_id)).model
            # If the alias was moved meanwhile, the challenger beat a champion that is no longer the champion.
            if still_open and still_open.id == review_id and watched_model(monitor)[0] == beaten:
                promote(monitor, lifecycle.AUTOMATIC, "`retrain.auto_promote` is on, and the challenger is better.")


def _train_and_compare(
    monitor: MonitorContext, review: ReviewRow, retraining: RetrainingRow, run_deployment: DeploymentRunner
) -> TrainerReport:
    with monitor.read() as connection:
        split = split_for_retraining(monitor, connection, review)
        served = recalibrations.of_epoch(connection, epochs.get(connection, review.epoch_id))
    run = runs.find_or_create(
        monitor.tracking, monitor.name, uid=retraining.uid, name=f"retraining for review {review.id}"
    )
    stored = neighbours = None
    try:
        location, manifest = write_manifest(monitor, retraining, split)
        # The paths may hold a store's password.
        run.log_file("manifest.parquet", manifest.drop(columns="path", errors="ignore").to_parquet(index=False))
        challenger = train(monitor, served.model, (location, manifest), run, run_deployment)
        if challenger is None:
            then = f"Once its model makes the predictions, run `calmonitor review promote {monitor.name}`."
            report = TrainerReport(f"The trainer was given {len(manifest):,} rows, and has finished. {then}")
        else:
            stored, neighbours, result = _judge(monitor, review, challenger, served, split)
            report = ChallengerReport.of(result, _summary(monitor, challenger, result))
            run.log_measures(_measures(result, monitor.now()))
        run.describe(tags={runs.DESCRIPTION_TAG: report.summary})
        run.finish()
        if challenger:
            registry.set_alias(monitor.tracking, challenger, CHALLENGER)
    except Exception:
        with suppress(UnavailableError):
            run.finish(failed=True)
        raise
    with monitor.locked(), monitor.commit() as connection:
        if neighbours:
            recalibrations.add_neighbours(connection, monitor.id, neighbours)
        if stored:
            keep(monitor, connection, stored)
        lifecycle.finish_retraining(monitor, connection, retraining, challenger.version if challenger else None, report)
    return report


def _judge(
    monitor: MonitorContext, review: ReviewRow, challenger: ModelVersion, served: StoredRecalibration, split: Split
) -> tuple[StoredRecalibration, Neighbours | None, Challenge]:
    trained_on = [*split.before_change, *split.train]
    rows, fitting = _scored(monitor, challenger, split.calibrate, "Calibrating the challenger", trained_on)
    origin = f"review {review.id}, held out from retraining"
    can_be_tuned = ScoringJob(monitor, challenger, ()).scorer().can_be_tuned
    stored = fit_to(monitor, challenger, fitting, origin=origin, can_be_tuned=can_be_tuned)
    refitted = fit_recalibration(
        predictions.scores_of(rows), fitting.outcomes, family=monitor.settings.recalibration, weights=fitting.weights
    )
    rows, testing = _scored(monitor, challenger, split.compare, "Comparing it with the champion")
    champion = predictions.scores_of(rows)
    models = served.apply(champion), refitted.apply_scores(champion), stored.apply(testing.scores)
    assert stored.fit
    result = challenge(*models, testing.outcomes, testing.weights, fits=(refitted, stored.fit))
    return stored, fitting.novelty and fitting.novelty.neighbours, result


def _scored(
    monitor: MonitorContext,
    model: ModelVersion,
    rows: list[ChartedPrediction],
    description: str,
    trained_on: Sequence[ChartedPrediction] = (),
) -> tuple[list[ChartedPrediction], Labelled]:
    """Those of `rows` whose images can still be read, and the model's scores for them.

    Their novelty is measured from the latest images that it was `trained_on`, which are now the familiar ones.
    """
    familiar = trained_on[-MOST_NEIGHBOURS:] if monitor.settings.novelty else ()
    inbox, first = monitor.folder("inbox"), len(familiar)
    paths = [inbox.url(row.key) for row in (*familiar, *rows)]
    result, novelty = score_with_novelty(monitor, model, paths, np.arange(len(paths)), first, description)
    own = np.array(result.scored) >= first
    failures = {index - first: failure.reason for index, failure in result.failures.items() if index >= first}
    if own.sum() < _LEAST_READABLE_SHARE * len(rows):
        index, reason = next(iter(failures.items()))
        raise InputError(
            f"{len(failures):,} of {len(rows):,} held-out images can't be scored, such as {rows[index].key}: "
            f"{reason} Images must stay in the inbox to be retrained on."
        )
    kept = [rows[index - first] for index in result.scored if index >= first]
    return kept, Labelled(
        result.scores[own],
        predictions.latest_outcomes_of(kept),
        [row.extras for row in kept],
        novelty=novelty and novelty._replace(values=novelty.values[own]),
        weights=predictions.weights_of(kept),
    )


def _summary(monitor: MonitorContext, challenger: ModelVersion, result: Challenge) -> str:
    summary = comparison_summary(result, f"The challenger, {challenger},", "held-out rows from since the change")
    if result.is_unproven:
        return f"{summary} Before deciding, `calmonitor compare {monitor.name} {challenger.version}` uses more rows."
    return summary


def _measures(result: Challenge, now: float) -> list[runs.Measure]:
    return [
        runs.Measure(f"{model}/{name}", 0, value, now)
        for model in ("champion", "recalibrated_champion", "challenger")
        for name, value in result.to_dict()[model].items()
    ]
