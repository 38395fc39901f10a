"""Rows with no id: the same ones are recognised, and new ones that agree by chance are not."""

import numpy as np
import pytest

from calmonitor.inputs.tables.values.precision import probability_precision
from calmonitor.monitoring.intake.identity.fingerprints import UNPAIRED
from calmonitor.monitoring.intake.identity.without_id import Alignment, Earlier
from calmonitor.state import fingerprints

MODELS = {
    "exact": lambda p: p,
    "six decimals": lambda p: p.round(6),
    "two decimals": lambda p: p.round(2),
    "five values": lambda p: (np.floor(5 * p) + 0.5) / 5,
    "often certain": lambda p: np.where(p < 0.4, 0, p).astype(np.float32).astype(float),
}


def rows(model, count, seed):
    random, made = np.random.default_rng(seed), fingerprints.blank(count)
    made["probability"] = p = MODELS[model](random.uniform(size=count))
    made["precision"], made["time"] = probability_precision(p[:, None], log_odds=False), np.nan
    made["label"] = 1 + (random.random(count) < p)
    return made


def pairs(new, *files, own):
    old, pieces = fingerprints.joined(files), np.repeat(np.arange(len(files)), list(map(len, files)))
    earlier = Earlier(old, pieces, len(files[0]) if own else 0, np.ones(len(old), bool))
    return Alignment(new, earlier, np.ones(len(old), bool)).pairs(0 if own else None)


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize("model", MODELS)
def test_new_rows_are_new(model, own):
    for seed, (before, now) in enumerate([(20, 20), (200, 300), (2000, 2000), (20_000, 500), (500, 20_000)] * 4):
        assert (pairs(rows(model, now, 100 + seed), rows(model, before, seed), own=own) == UNPAIRED).all()


@pytest.mark.parametrize("model", MODELS)
def test_a_window_that_moves_on(model):
    stream = rows(model, 1200, 1)
    assert pairs(stream[200:], stream[:1000], own=True).tolist() == [*range(200, 1000), *[UNPAIRED] * 200]


@pytest.mark.parametrize("model", MODELS)
def test_files_merged_in_another_order_with_new_rows_between(model):
    first, second, other, new = (rows(model, 100, seed) for seed in range(4))
    found = pairs(fingerprints.joined([second, new, first]), first, other, second, own=False)
    assert found.tolist() == [*range(200, 300), *[UNPAIRED] * 100, *range(100)]


@pytest.mark.parametrize("model", MODELS)
def test_a_file_that_is_sorted_keeps_each_label_with_its_row(model):
    old = rows(model, 1000, 1)
    new = old[np.argsort(old["probability"])]
    found = pairs(new, old, own=True)
    assert (sorted(found), old[found].tolist()[0][3], old["label"][found].tolist()) == (
        list(range(1000)),
        new["probability"][0],
        new["label"].tolist(),
    )


def test_the_same_inputs_on_another_day_are_new():
    old, new = rows("exact", 500, 1), rows("exact", 500, 1)
    new["label"] = 1 + (np.random.default_rng(2).random(500) < new["probability"])
    assert (pairs(new, old, own=False) == UNPAIRED).all()
