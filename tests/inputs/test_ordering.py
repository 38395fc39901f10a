import numpy as np
import pytest
from scipy.special import expit, log_softmax

from calmonitor.inputs.ordering import stable_hash
from calmonitor.stats.dependence import order_follows_outcome


def test_the_hash_never_changes():
    # From `printf 007 | b2sum -l 64`, and so on.
    digests = {"007": "492a8021fcec81bd", "é.jpg": "e2eddd67973805fc", "": "e4a6a0577479b2b4"}
    expected = [int.from_bytes(bytes.fromhex(digest), "little", signed=True) for digest in digests.values()]
    assert stable_hash(list(digests)).tolist() == expected
    assert stable_hash([]).dtype == np.int64


def stream(random, rows, *, centre=0.0, spread=1.5, shift=0.0, scale=1.0):
    scores = random.normal(centre, spread, rows)
    return scores, (random.random(rows) < expit(shift + scale * scores)).astype(int)


@pytest.mark.parametrize("model", [{}, {"spread": 0}, {"spread": 8}, {"centre": -4}])
@pytest.mark.parametrize("batch", [500, 5000])
def test_rows_sorted_by_label_are_noticed(model, batch):
    scores, outcomes = stream(np.random.default_rng(0), 5000, **model)
    order = np.lexsort((outcomes, np.arange(5000) // batch))
    assert order_follows_outcome(scores[order], outcomes[order])


def test_several_classes():
    random = np.random.default_rng(1)
    scores = log_softmax(random.normal(0, 2, (1000, 5)), axis=1)
    outcomes = (scores + random.gumbel(size=scores.shape)).argmax(axis=1)
    order = np.argsort(outcomes, kind="stable")
    assert order_follows_outcome(scores[order], outcomes[order])
    assert not order_follows_outcome(scores, outcomes)


@pytest.mark.parametrize("rows", [0, 1, 10, 100, 3000])
def test_drift_and_an_order_by_score_are_not_taken_for_it(rows):
    random = np.random.default_rng(2)
    later = np.arange(rows) > rows / 2
    for _ in range(20):
        for drift in ({}, {"shift": 3 * later}, {"scale": 1 + 4 * later}, {"scale": 1 - 2 * later}, {"shift": -4}):
            assert not order_follows_outcome(*stream(random, rows, **drift))
        scores, outcomes = stream(random, rows, spread=20)
        assert not order_follows_outcome(np.sort(scores), outcomes[np.argsort(scores)])
