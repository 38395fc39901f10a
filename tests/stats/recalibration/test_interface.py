"""What users may rely on in the public fit classes, and what the package asks of every fit."""

import numpy as np
import pytest

from calmonitor import AutoFit, AutoMulticlassFit, LloFit, MulticlassFit, PrelecFit, Recalibration
from calmonitor.stats.special import log_softmax

SHARED = """apply apply_scores degrees_of_freedom describe family gamma gamma_interval lrt p_value prob_calibrated rows
sample summary to_dict warnings"""
OF_ONE_EVENT = "log_delta gamma covariance lrt degrees_of_freedom rows sample"
OF_ALL_CLASSES = "gamma gamma_error shifts shift_errors class_counts lrt degrees_of_freedom rows sample"
OF_A_CURVE = "shape independent_rows neighbours separable"
STORED_KEYS = {
    LloFit: OF_ONE_EVENT,
    PrelecFit: OF_ONE_EVENT,
    AutoFit: f"{OF_ONE_EVENT} {OF_A_CURVE}",
    MulticlassFit: OF_ALL_CLASSES,
    AutoMulticlassFit: f"{OF_ALL_CLASSES} {OF_A_CURVE} scale_information scale_surplus",
}
PARENTS = {AutoFit: LloFit, AutoMulticlassFit: MulticlassFit}
CLASSES, ROWS = 3, 300


@pytest.fixture(params=STORED_KEYS, scope="module")
def fit(request):
    rng = np.random.default_rng(0)
    if issubclass(request.param, MulticlassFit):
        scores = log_softmax(2 * rng.normal(size=(ROWS, CLASSES)), axis=1)
        return request.param.fit(scores, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1))
    scores = 2 * rng.normal(size=ROWS)
    return request.param.fit(scores, (scores > rng.logistic(size=ROWS)).astype(np.int64))


def test_released_names_are_still_there(fit):
    names = f"{SHARED} {STORED_KEYS[type(fit)]} fit from_dict"
    if not isinstance(fit, MulticlassFit):
        names += " curve delta delta_interval"
    assert set(names.split()) <= set(dir(fit))


def test_stored_keys_keep_their_order(fit):
    assert list(fit.to_dict()) == ["format", "family", *STORED_KEYS[type(fit)].split()]
    assert type(fit).from_dict(fit.to_dict()).to_dict() == fit.to_dict()


def test_an_auto_fit_is_an_instance_of_the_class_that_summarises_it(fit):
    expected = {type(fit), PARENTS.get(type(fit), type(fit))}
    assert {kind for kind in STORED_KEYS if isinstance(fit, kind)} == expected
    assert {kind for kind in STORED_KEYS if issubclass(type(fit), kind)} == expected


def test_an_auto_fits_curve_is_the_llo_map():
    assert AutoFit.curve(np.array([0.0, 2.0]), 1, 0.5).tolist() == [1, 2]


def test_the_protocol_asks_nothing_new_of_a_users_own_class():
    members = {*vars(Recalibration), *Recalibration.__annotations__}
    assert {name for name in members if not name.startswith("_")} == set(SHARED.split())


def test_each_fit_says_what_it_is(fit):
    is_auto, is_of_classes = type(fit) in PARENTS, isinstance(fit, MulticlassFit)
    assert fit.is_flexible == (fit.dependence is not None) == is_auto
    assert fit.is_linear_in_log_odds == (type(fit) is LloFit)
    assert fit.class_count == (CLASSES if is_of_classes else 0)
    assert fit.delta_estimate == (None if is_of_classes else (fit.delta, *fit.delta_interval))
    assert (fit.scale_sums is not None) == (is_auto and is_of_classes)
    assert (fit.effective_rows, fit.design_effect) == (ROWS, 1)
