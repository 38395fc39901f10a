"""`table.embedding`."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import NearestNeighbors

from calmonitor.errors import InputError
from tests.sites import stream


def embedded(rows, start, new_kinds=0.0, width=12):
    """The scores never move. A share of the rows lies apart in the features."""
    random = np.random.default_rng(start)
    features = random.normal(2, 1, (rows, width)).round(4)
    is_new = random.random(rows) < new_kinds
    features[is_new, :3] -= 8
    frame = stream(rows, seed=1, start=start).assign(features=list(features))
    return frame.assign(path=np.where(is_new, "new/", "old/") + frame["id"] + ".png")


@pytest.fixture
def embedding(site):
    embedded(600, 10**6).to_parquet(site.folder / "reference.parquet")
    return site.configure(reference="reference.parquet", table={"embedding": "features"})


WRITERS = {
    "a.parquet": lambda rows, file: rows.to_parquet(file),
    "a.jsonl": lambda rows, file: rows.to_json(file, orient="records", lines=True, date_format="iso"),
    "numpy.csv": lambda rows, file: rows.to_csv(file, index=False),
    "json.csv": lambda rows, file: rows.assign(
        features=[None if each is None else json.dumps(list(each), separators=",:") for each in rows["features"]]
    ).to_csv(file, index=False),
}


@pytest.mark.parametrize("name", [*WRITERS, "frame"])
def test_novelty_is_the_cosine_distance_to_the_nearest_five_of_the_reference_in_every_format(embedding, name):
    rows = embedded(40, 0)
    given = rows.assign(features=[None, *rows["features"][1:]])
    if name in WRITERS:
        WRITERS[name](given, embedding.inbox / name)
    assert embedding.run(*[given] * (name == "frame")).scored == 40
    nearest = NearestNeighbors(n_neighbors=5, metric="cosine").fit(np.stack(embedded(600, 10**6)["features"]))
    expected = nearest.kneighbors(np.stack(rows["features"]))[0].mean(axis=1)
    found = embedding.history()["predictions"].set_index("id").loc[rows["id"]]
    assert found["novelty"].to_numpy() == pytest.approx([np.nan, *expected[1:]], abs=1e-3, nan_ok=True)
    assert not found["extras"].str.contains("features").any()


@pytest.mark.parametrize("reference", ["reference.parquet", None])
def test_new_kinds_show_though_no_score_moves_and_their_files_are_named(embedding, reference):
    embedding.configure(reference=reference, labelling={"share": 0.1})
    assert embedding.run(embedded(500, 0).drop(columns="label")).inputs["state"] == "steady"
    summary = embedding.run(embedded(500, 1440, new_kinds=0.3).drop(columns="label")).inputs["summary"]
    assert summary.count("new/r") == 3 and ("much less familiar" in summary) == bool(reference)
    assert ("novel" in set(embedding.to_label()["reason"])) == bool(reference)


def test_bad_embeddings_are_named_with_their_place(embedding):
    rows = embedded(30, 0)
    rows.assign(features=[rows["features"][0][:5], np.full(12, np.inf), *rows["features"][2:]]).to_parquet(
        embedding.inbox / "a.parquet"
    )
    embedded(30, 100, width=8).to_parquet(embedding.inbox / "b.parquet")
    status = embedding.run()
    reasons = " ".join(embedding.history()["quarantine"]["reason"])
    assert (status.scored, status.quarantined) == (28, 3)
    assert all(each in reasons for each in ("has 5 values, not 12", "not a finite number", "reference's have 12"))
    with pytest.raises(InputError, match=r"column 'prob2', which `table.embedding` names, doesn't hold lists"):
        embedded(600, 0).assign(prob2=1.5).to_parquet(embedding.folder / "reference.parquet")
        embedding.configure(table={"embedding": "prob2"}).do("calibrate")


def test_lists_given_as_novelty_point_to_the_setting_for_them(embedding):
    with pytest.raises(InputError, match=r"takes one number a row.*`table.embedding`"):
        embedding.configure(table=None, labelling={"novelty": "features"}).run(pd.DataFrame())
