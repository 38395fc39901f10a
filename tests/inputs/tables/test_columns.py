"""Columns are found when their names are obvious, and asked for when not."""

import numpy as np
import pytest
from scipy.special import softmax

from calmonitor.errors import InputError
from tests.inputs.tables.reading import read, saved

PETS = {"classes": ["cat", "car", "dog"]}


def found(folder, header, **options):
    return read(saved(folder, header + "\n"), **options).chunks[0].columns


@pytest.mark.parametrize(
    ("header", "options", "roles"),
    [
        (
            "Predicted Probability,y_true,Timestamp",
            {},
            {"prob": "Predicted Probability", "label": "y_true", "time": "Timestamp"},
        ),
        ("score,prob,class,label", {}, {"prob": "prob", "label": "label"}),
        ("id,image,logit", {}, {"id": "id", "log_odds": "logit"}),
        ("p_fraud,amount", {"event": ["fraud"]}, {"prob": "p_fraud"}),
        ("prob,cat,car,dog", PETS | {"event": ["cat"]}, {"prob": "prob"}),
        ("File Name,Class", {"kind": "labels"}, {"id": "File Name", "label": "Class"}),
        ("path,y", {"kind": "labels", "prob": "p", "time": "at"}, {"id": "path", "label": "y"}),
        ("Risk (model 2),died", {"prob": "risk_model_2", "label": "DIED"}, {"prob": "Risk (model 2)", "label": "died"}),
        ("prob,target", {"label": "verdict"}, {"prob": "prob"}),
        ("prob,date,id", {"time": "none", "id": "none"}, {"prob": "prob"}),
    ],
)
def test_obvious_or_named_columns(tmp_path, header, options, roles):
    assert found(tmp_path, header, **options) == {role: [name] for role, name in roles.items()}


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("x,rand,y", {}, r"Name it with `prob` \(or `log_odds`\).*'x', 'rand', 'y'"),
        ("prob,logit", {}, "any of 'prob', 'logit'.*`prob`"),
        ("prob,label,target", {}, "any of 'label', 'target'.*`label`"),
        ("prob,date,timestamp", {}, "`time`"),
        ("id,image,label", {"kind": "labels"}, "any of 'id', 'image'.*`id`"),
        ("name,label", {"kind": "labels"}, "`id`"),
        ("image,verdict", {"kind": "labels"}, "`label`"),
        ("prob1,y", {"prob": "prbo1"}, "Did you mean 'prob1'"),
        ("prob,outcome", {"label": "outcom"}, "Did you mean 'outcome'"),
        ("p,p,y", {"prob": "p"}, "2 columns are called 'p'"),
        ("p_dog,label", PETS | {"multiclass": True}, "each class"),
        ("p_dog,p_cat,p_cow", PETS | {"multiclass": True, "prob": ["p_dog", "p_cat", "p_cow"]}, "'cow' match no class"),
    ],
)
def test_unclear_columns_name_the_setting(tmp_path, header, options, message):
    with pytest.raises(InputError, match=message):
        found(tmp_path, header, **options)


def test_predictions_need_no_labels_but_a_row_with_ids_needs_its_own(tmp_path):
    table = read(saved(tmp_path, "id,prob\na,0.5\n,0.2\nNA,0.1\n"))
    assert (table.ids, table.outcomes, table.skipped) == (["a", "NA"], [-1, -1], {"missing id": 1})


@pytest.mark.parametrize("header", ["dog,cat,car", "P(dog),P(cat),P(car)", "dog_prob,cat_prob,car_prob"])
@pytest.mark.parametrize("named", [False, True])
def test_class_columns_go_by_name_not_by_place(tmp_path, header, named):
    path = saved(tmp_path, f"{header},label\n0.5,0.3,0.2,Dog\n0.5,0.5,0.5,cat\n0.33,0.33,0.33,1\n")
    table = read(path, **PETS, multiclass=True, prob=header.split(",") if named else None)
    np.testing.assert_allclose(np.exp(table.scores), [[0.3, 0.2, 0.5], [1 / 3] * 3])
    assert (table.outcomes, table.problems) == ([2, 1], {3: "its probabilities add up to 1.5, not 1"})


def test_an_event_sums_its_classes(tmp_path):
    path = saved(tmp_path, "logit_cat,logit_car,logit_dog,label\n1,2,4,dog\n-inf,0,0,car\n")
    table = read(path, **PETS, event=["cat", "dog"])
    assert table.p == pytest.approx([1 - softmax([1, 2, 4])[1], 0.5])
    assert (table.labels, table.outcomes) == ([2, 1], [1, 0])


def test_a_label_column_for_each_class(tmp_path):
    rows = ["0,1,0", "0,0,TRUE", ",,", "1,1,0", "0.5,0.5,0"]
    path = saved(tmp_path, "prob1,probtie,prob2,won1,tied,won2\n" + "".join(f"0.2,0.3,0.5,{row}\n" for row in rows))
    table = read(path, multiclass=True, prob=["prob1", "probtie", "prob2"], label=["won1", "tied", "won2"])
    assert (table.chunks[0].classes, table.outcomes) == (("1", "tie", "2"), [1, 2, -1])
    assert (list(table.problems), table.skipped) == ([5], {"outcome between 0 and 1": 1})


def test_classes_numbered_from_one_are_refused(tmp_path):
    path = saved(tmp_path, "cat,car,dog,label\n" + "".join(f"0.2,0.3,0.5,{label}\n" for label in "123"))
    with pytest.raises(InputError, match="from 1"):
        read(path, **PETS, multiclass=True)
