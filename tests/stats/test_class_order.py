"""Noticing that the classes are listed in another order than the model's outputs."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import calmonitor
from calmonitor.inputs.class_order import wrong_order
from calmonitor.stats.class_order import better_order


def model(rng, rows, classes, right=0.7):
    labels = rng.integers(classes, size=rows)
    return np.where(rng.random(rows) < right, labels, rng.integers(classes, size=rows)), labels


@pytest.mark.parametrize("classes", [3, 10, 40])
def test_it_gives_the_very_order(classes):
    rng = np.random.default_rng(classes)
    answers, labels = model(rng, 2500, classes)
    for order in (np.roll(np.arange(classes), 1), np.array([1, 0, *range(2, classes)])):
        found = better_order(answers, order[labels], classes)
        assert found.classes.tolist() == order.tolist() and found.right_reordered == np.mean(answers == labels)


@pytest.mark.parametrize(
    ("rows", "classes", "right"), [(2500, 1000, 0), (2500, 1000, 0.6), (300, 10, 0.1), (9000, 4, 0)]
)
def test_a_model_that_is_only_poor_is_left_alone(rows, classes, right):
    rng = np.random.default_rng(0)
    assert not any(better_order(*model(rng, rows, classes, right), classes) for _ in range(5))


def test_nor_is_one_stuck_on_an_answer_or_one_that_takes_a_class_for_another():
    rng = np.random.default_rng(0)
    assert better_order(np.zeros(3000, int), rng.choice(3, 3000, p=[0.05, 0.9, 0.05]), 3) is None
    answers, labels = model(rng, 3000, 5, right=0.95)
    assert better_order(np.where(answers == 1, 0, answers), labels, 5) is None


def test_with_many_classes_it_says_alphabetical_order():
    rng = np.random.default_rng(0)
    names, (answers, labels) = [f"n{each:04}" for each in rng.permutation(1000)], model(rng, 2500, 1000)
    assert "as alphabetical order" in wrong_order(names, answers, np.argsort(names)[labels], "`classes`")


def test_check_and_calibrate_give_the_order_and_dont_blame_the_model(site):
    rng, names = np.random.default_rng(0), np.array(["ant", "bee", "fly", "moth"])
    logits = rng.normal(0, 2.5, (1500, 4))
    labels = names[(logits + rng.gumbel(size=logits.shape)).argmax(axis=1)]
    table, listed = (
        pd.DataFrame({"prob": list(softmax(logits, axis=1)), "label": labels}),
        ["ant", "bee", "moth", "fly"],
    )
    for event in (None, ["ant", "moth"]):
        result = calmonitor.check(table, classes=listed, event=event).to_dict()
        assert (
            "[ant, bee, fly, moth]" in " ".join(result["findings"])
            and result["recommendation"]["decision"] == "dismiss"
        )
    table.to_parquet(site.folder / "reference.parquet")
    assert any(
        "in another order" in each
        for each in site.configure(classes=listed, reference="reference.parquet").run().warnings
    )
