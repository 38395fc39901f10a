"""A guess never becomes a verdict."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from calmonitor import InputError, check
from tests.sites import stream

ROWS = stream(3000, seed=1)
P, Y = ROWS["prob"].to_numpy(), ROWS["label"].to_numpy()
CALLED, NAMES, FIFTH = (P > 0.5).astype(int), np.array(["ham", "spam"]), np.arange(3000) % 5 == 0
SAMPLED = (Y == 1) | FIFTH
CLASSES, _random = list("abcdef"), np.random.default_rng(2)
MANY = pd.DataFrame(softmax(_random.normal(0, 1, (3000, 6)), axis=1), columns=CLASSES)
LIKELIEST, TRUTH = MANY.idxmax(axis=1), (np.log(MANY) + _random.gumbel(size=MANY.shape)).idxmax(axis=1)


@pytest.mark.parametrize(
    ("columns", "options", "used"),
    [
        ({"prob_0": 1 - P, "prob_1": P, "prediction": CALLED, "label": Y}, {}, 3000),
        ({"p": P, "y": np.where(FIFTH, -1, Y)}, {}, 2400),
        ({"p": P, "y": np.where(FIFTH, -100, Y)}, {"event": 1}, 2400),
        ({"p": P, "y": np.where(FIFTH, -1, Y)}, {"event": 1, "classes": [0, 1]}, 2400),
        ({"p": P, "y": np.where(FIFTH, "-1", NAMES[Y])}, {"event": "spam"}, 2400),
        ({"p": P, "y": 2 * Y - 1}, {"event": 1}, 3000),
        ({"p": P, "y": np.where(Y, "+", "-")}, {"event": "+", "classes": ["-", "+"]}, 3000),
        ({"p": P, "y": [f"{y:.18e}" for y in Y]}, {}, 3000),
        ({"y": np.where(Y, "good", "average"), "p": P, "id": range(3000)}, {"event": "good"}, 3000),
        ({"p": np.where(P > 0.99, 1.00001, P), "y": np.where(P > 0.99, 1, Y)}, {}, 3000),
        ({"p": P, "y": Y, "weight": 70 + 10 * Y + np.arange(3000) % 9}, {}, 3000),
        ({"p": P, "y": Y, "sample_weight": 1 + FIFTH}, {}, 3000),
        ({"p": P, "y": Y, "sample_weight": 1 + 4 * Y}, {}, 3000),
        ({"score": np.maximum(P, 1 - P), "pred": CALLED, "y": CALLED == Y}, {"prob": "score"}, 3000),
    ],
)
def test_what_can_be_told_is_read_rightly(columns, options, used):
    result = check(columns, **options)
    assert (result.signal, result.used) == (None, used)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"prediction": CALLED, "confidence": P, "label": Y}, {}, "only 0 and 1.*`prob`"),
        ({"p": P, "class": CALLED, "churned": Y}, {}, "predicted class.*`label`"),
        ({"p": P, "label": CALLED, "is_fraud": Y}, {}, "such as 'is_fraud'"),
        ({"answer": NAMES[CALLED], "score": np.maximum(P, 1 - P), "y": NAMES[Y]}, {"event": "spam"}, "'answer'"),
        ({"p": P, "y": np.where(FIFTH, -1, Y)}, {"event": 1}, "'-1'.*`classes`"),
        ({"p": P, "y": 2 * Y - 1}, {}, "'-1'.*`classes`"),
        ({"p": P, "y": np.where(Y, "+", "-")}, {"event": "+"}, "'-'.*`classes`"),
        ({"p": P, "y": np.where(Y, "dent", "none")}, {"event": "dent"}, "'none'.*`classes`"),
        ({"p": P, "y": np.where(FIFTH, 2, Y)}, {}, "`event`"),
        ({"p": P[SAMPLED], "y": Y[SAMPLED], "sample_weight": 5 - 4 * Y[SAMPLED]}, {}, "weights.*`extras`"),
        ({"p": P[SAMPLED], "y": Y[SAMPLED], "w": 5 - 4 * Y[SAMPLED]}, {}, "weights"),
        ({"p": P[SAMPLED], "y": Y[SAMPLED], "Neg Wgt": 5 - 4 * Y[SAMPLED]}, {}, "weights"),
        ({"p": P, "y": np.where(Y, "1.1", np.where(FIFTH, "1.10", "1.2"))}, {"event": "1.1"}, "one class or several"),
        ({**MANY, "class": LIKELIEST, "species": TRUTH}, {"classes": CLASSES, "event": "a"}, "predicted class"),
        ({**MANY.round(2), "class": LIKELIEST, "species": TRUTH}, {"classes": CLASSES}, "predicted class"),
        ({"score": MANY.max(axis=1), "predicted": LIKELIEST, "y": TRUTH}, {"event": "a"}, "'predicted'"),
    ],
)
def test_in_doubt_it_names_the_setting(columns, options, message):
    with pytest.raises(InputError, match=message):
        check(columns, **options)


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"prediction": CALLED, "label": Y}, {"prob": "prediction"}, "only 0 and 1"),
        ({"p": P, "label": CALLED}, {}, "predicted class"),
        ({"score": np.maximum(P, 1 - P), "y": Y}, {}, "never below a half"),
        ({"p": P / 2, "label": 0 * Y}, {}, "predicted class"),
        ({"p": P, "y": np.where(FIFTH, 255, Y)}, {"event": 1}, "'255'"),
        ({"p": P, "y": np.where(Y, 1, np.nan)}, {}, "only or sooner for events"),
        ({"p": P, "y": Y, "date": np.where(Y, "2026-01-01", "9999-12-31")}, {}, "has a time depends"),
        ({"p": P[np.argsort(Y)], "y": np.sort(Y)}, {}, "sorted by label"),
    ],
)
def test_a_signal_that_the_data_could_explain_is_not_firm(columns, options, cause):
    result = check(columns, **options).to_dict()
    assert result["recommendation"] == {"decision": "dismiss", "firm": False}
    assert cause in " ".join(result["findings"]) and cause in " ".join(result["warnings"])


DRIFTED = stream(3000, seed=1, delta=4)["label"].to_numpy()
HIGH = stream(3000, seed=3).query("prob > 0.5")["prob"].to_numpy() ** 0.5


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"p": P, "y": np.where(P > 0.3, DRIFTED, np.nan)}, {}),
        ({"p": P, "y": np.where(np.arange(3000) == 7, "unknown", NAMES[DRIFTED])}, {"event": "spam"}),
        ({"p": HIGH, "y": _random.random(len(HIGH)) < HIGH / 2, "is_mobile": FIFTH[: len(HIGH)]}, {"prob": "p"}),
    ],
    ids=["labels chosen by score", "one unknown label", "a flag beside high scores"],
)
def test_real_drift_is_not_blamed_on_the_data(columns, options):
    assert check(columns, **options).to_dict()["recommendation"]["decision"] != "dismiss"


@pytest.mark.parametrize(
    "stand_in", ["1970-01-01", "2038-01-19 03:14", "1900-01-01 00:00", "9999-12-31", "0001-01-01T00:00:00", "0"]
)
def test_a_placeholder_is_no_date(stand_in):
    times = ROWS["time"].dt.strftime("%Y-%m-%d %H:%M").where(~FIFTH, stand_in)
    assert check(ROWS.assign(time=times)).skipped == {"missing time": 600}


def test_dates_that_really_start_in_1970_are_dates():
    assert check(ROWS.assign(time=pd.to_datetime(ROWS.index, unit="s"))).used == 3000


@pytest.mark.parametrize("spelling", ["{}", "p_{}", "P({})", "{}_prob"])
@pytest.mark.parametrize("classes", [["-1", "0", "1"], ["A+", "A", "A-"], ["C", "C++", "C#"], ["<5", "5", ">5"]])
def test_classes_that_differ_only_in_signs(classes, spelling):
    random = np.random.default_rng(0)
    logits = random.normal(0, 1.5, (600, 3))
    names = [spelling.format(name) for name in classes]
    labels = np.array(classes)[(logits + random.gumbel(size=logits.shape)).argmax(axis=1)]
    table = pd.DataFrame(softmax(logits, axis=1), columns=names).assign(label=labels)
    for options in ({"classes": classes}, {"prob": names[::-1]}, {"prob": names[::-1], "classes": classes}):
        result = check(table[[*names[::-1], "label"]], **options)
        assert (result.signal, result.used) == (None, 600)
