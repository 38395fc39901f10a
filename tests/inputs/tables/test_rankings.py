"""Tables whose rows name their own classes: top-k lists, objects of class to score, and top answers."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import expit, softmax

import calmonitor
from calmonitor.errors import InputError
from calmonitor.inputs.tables.reader import read_table
from calmonitor.inputs.tables.request import Request
from calmonitor.table_check.options import CheckOptions

CLASSES = ["tench, Tinca tinca", "crane (bird)", "jack-o'-lantern", "great white", "Bär"]
ROWS = 150
_random = np.random.default_rng(0)
CHANCES = softmax(_random.normal(0, 2, (ROWS, 5)), axis=1).round(6)
TRUTH = (_random.random((ROWS, 1)) > CHANCES.cumsum(axis=1)).sum(axis=1).clip(max=4)
RANKS = np.argsort(-CHANCES, axis=1, kind="stable")


def records(names, scores):
    return {"prediction": [{"label": name, "score": score} for name, score in zip(names, scores, strict=True)]}


def numbered(template, items, first=0):
    return {template.format(rank): item for rank, item in enumerate(items, first)}


LAYOUTS = {
    "records": records,
    "records under any name": lambda n, s: {
        "out": [{"confidence": b, "class_name": a} for a, b in zip(n, s, strict=True)]
    },
    "two lists": lambda n, s: {"labels": n, "scores": s},
    "two lists in an object": lambda n, s: {"prediction": {"displayNames": n, "confidences": s}},
    "numbers for names": lambda n, s: {"classes": [CLASSES.index(each) for each in n], "probs": s},
    "timm": lambda n, s: numbered("index_{}", map(CLASSES.index, n)) | numbered("prob_{}", s),
    "ranks from 1": lambda n, s: numbered("top{}_label", n, 1) | numbered("top{}_score", s, 1),
    "object": lambda n, s: {"scores": dict(zip(n, s, strict=True))},
}


def logged(layout, k):
    return [
        LAYOUTS[layout]([CLASSES[j] for j in order[:k]], chances[order[:k]].tolist()) | {"truth": CLASSES[truth]}
        for chances, order, truth in zip(CHANCES, RANKS, TRUTH, strict=True)
    ]


def saved(rows, form, folder):
    path, frame = folder / f"table.{form.split()[-1]}", pd.DataFrame(rows)
    if form == "jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    elif form == "json":
        path.write_text(json.dumps(rows, indent=1))
    elif form == "parquet":
        pq.write_table(pa.Table.from_pandas(frame), path)
    elif form.endswith("csv"):
        as_json = frame.map(lambda cell: json.dumps(cell) if isinstance(cell, list | dict) else cell)
        (frame if form == "csv" else as_json).to_csv(path, index=False)
    return frame if form == "frame" else path


def read(table, **options):
    given = CheckOptions(**options)
    request = Request(
        name="t",
        kind="predictions",
        settings=given,
        classes=given.classes,
        event=given.event,
        multiclass=given.multiclass,
    )
    [rows] = read_table(table, request)
    return rows


def assert_top_answers(rows):
    assert rows.answers and not rows.problems and rows.outcomes.tolist() == (RANKS[:, 0] == TRUTH).tolist()
    assert expit(rows.scores) == pytest.approx(CHANCES.max(axis=1), abs=1e-6)


@pytest.mark.parametrize("form", ["jsonl", "json", "parquet", "csv", "json in csv", "frame"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_class_gives_the_whole_distribution_and_fewer_give_the_top_answer(tmp_path, layout, form):
    whole = read(saved(logged(layout, 5), form, tmp_path), classes=CLASSES)
    assert np.exp(whole.scores) == pytest.approx(CHANCES, abs=1e-5) and whole.outcomes.tolist() == TRUTH.tolist()
    assert_top_answers(read(top := saved(logged(layout, 3), form, tmp_path), classes=CLASSES))
    if layout not in ("timm", "numbers for names"):
        assert_top_answers(read(top))


def test_arrow_maps_and_numpys_own_spellings(tmp_path):
    truth, names = [CLASSES[each] for each in TRUTH], np.array(CLASSES)[RANKS[:, :3]]
    scores = np.take_along_axis(CHANCES, RANKS[:, :3], axis=1).astype(np.float32)
    pairs = [list(zip(a.tolist(), b.tolist(), strict=True)) for a, b in zip(names, scores, strict=True)]
    table = pa.table({"top": pa.array(pairs, pa.map_(pa.string(), pa.float64())), "truth": truth})
    pq.write_table(table, tmp_path / "map.parquet")
    assert_top_answers(read(tmp_path / "map.parquet"))
    for spelled in (list, np.array):
        frame = pd.DataFrame({"labels": [*map(spelled, names)], "scores": [*map(spelled, scores)], "truth": truth})
        frame.to_csv(tmp_path / "numpy.csv", index=False)
        assert_top_answers(read(tmp_path / "numpy.csv"))
    assert_top_answers(read(pd.DataFrame({"top_k": pairs, "truth": truth})))


def test_an_event_takes_its_own_scores_and_refuses_lists_that_may_leave_it_out():
    rows = read(pd.DataFrame(logged("records", 5)), event=CLASSES[:2])
    assert expit(rows.scores) == pytest.approx(CHANCES[:, :2].sum(axis=1), abs=1e-5)
    with pytest.raises(InputError, match="no `event`, to chart whether the top answer is right"):
        read(pd.DataFrame(logged("records", 2)), event=CLASSES[:1])


@pytest.mark.parametrize(
    "names",
    [
        ("true_label", "pred_label", "confidence"),
        ("y_true", "y_pred", "prob"),
        ("ground_truth", "label", "score"),
        ("Label", "Predicted Class", "Probability"),
        ("target", "prediction", "conf"),
    ],
)
@pytest.mark.parametrize("spelling", [np.array(CLASSES), np.arange(5)])
def test_a_table_of_truth_answer_and_confidence_needs_no_settings(names, spelling):
    columns = spelling[TRUTH], spelling[RANKS[:, 0]], CHANCES.max(axis=1)
    assert_top_answers(read(pd.DataFrame(dict(zip(names, columns, strict=True)))))


def test_two_classes_are_top_answers_only_if_no_score_is_under_a_half():
    p, y = CHANCES[:, :2].sum(axis=1), (TRUTH < 2) * 1
    table = pd.DataFrame({"label": y, "pred_label": (p > 0.5) * 1})
    assert read(table.assign(prob=p)).answers is read(table.assign(confidence=p), prob="confidence").answers is None
    rows = read(table.assign(confidence=np.maximum(p, 1 - p)))
    assert rows.outcomes.tolist() == (table["pred_label"] == y).tolist()


def test_answers_and_labels_that_name_the_classes_differently_are_refused():
    with pytest.raises(InputError, match="list their names in `classes`"):
        read(pd.DataFrame(logged("timm", 3)))
    with pytest.raises(InputError, match="names 'Bär', which `classes` lacks"):
        read(pd.DataFrame(logged("records", 5)), classes=[*CLASSES[:4], "bear"])


def test_a_cell_that_cant_be_read_costs_its_row_alone():
    rows = logged("records", 3)
    rows[4]["prediction"], rows[7]["prediction"], rows[9]["prediction"] = "timeout", None, []
    found = read(pd.DataFrame(rows))
    assert [each.number for each in found.problems] == [5] and found.skipped == {"missing prediction": 2}


def test_sorted_scores_with_no_names_get_no_verdict_on_the_model():
    table = pd.DataFrame({"scores": list(-np.sort(-CHANCES)), "truth": np.array(CLASSES)[TRUTH]})
    result = calmonitor.check(table, classes=CLASSES).to_dict()
    assert any("highest first" in each for each in result["warnings"])
    assert result["recommendation"]["decision"] == "dismiss"


def test_with_two_named_classes_labels_of_0_and_1_are_never_guessed_to_mean_right_and_wrong():
    random = np.random.default_rng(1)
    p = random.random(1000)
    truth, said = (random.random(1000) < p) * 1, np.where(p > 0.5, "dog", "cat")
    table = pd.DataFrame({"label": truth, "pred_label": said, "confidence": np.maximum(p, 1 - p)})
    with pytest.raises(InputError, match="list their names in `classes`"):
        calmonitor.check(table)
    right = truth == (p > 0.5)
    for result in calmonitor.check(table, classes=["cat", "dog"]), calmonitor.check(table.assign(label=right)):
        assert (result.used, result.signal) == (1000, None)


def test_top_answers_that_name_the_classes_otherwise_than_the_labels_are_noticed():
    names = np.array(CLASSES)
    table = pd.DataFrame({"label": names[TRUTH], "pred_label": RANKS[:, 0], "confidence": CHANCES.max(axis=1)})
    table = pd.concat([table] * 4)
    assert not any("order" in text for text in calmonitor.check(table, classes=CLASSES).warnings)
    swapped = calmonitor.check(table, classes=[CLASSES[index] for index in (0, 2, 1, 3, 4)])
    assert any("The order of the classes seems wrong" in text for text in swapped.warnings)
    shortened = calmonitor.check(
        table.assign(pred_label=names[table["pred_label"]]).replace({"label": {CLASSES[0]: "tench"}})
    )
    assert any("the label is mostly 'tench'" in text for text in shortened.warnings)


def test_a_row_with_no_first_rank_is_skipped_and_a_full_stop_makes_no_mistake():
    names, scores = np.array(CLASSES)[RANKS], np.take_along_axis(CHANCES, RANKS, 1)
    ranks = numbered("class_{}", names.T[:2]) | numbered("prob_{}", scores.T[:2])
    table = pd.DataFrame({"label": np.array(CLASSES)[TRUTH], **ranks})
    untidy = table.assign(label=table["label"] + ".", prob_0=table["prob_0"].mask(table.index == 0))
    found, expected = (dict(calmonitor.check(each).facts()) for each in (untidy, table[1:]))
    assert found["Accuracy"] == expected["Accuracy"]
