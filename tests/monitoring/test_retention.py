import pandas as pd
import pytest

from tests.marks import exhaustive_case, postgresql_is_exhaustive
from tests.sites import DAY, Site, drifting, stream


@pytest.mark.slow
@pytest.mark.parametrize("columns", [["id", "time", "prob", "label"], exhaustive_case(["prob", "label"])])
def test_old_rows_go_but_are_not_counted_again_and_the_chart_is_unchanged(stored_site, tmp_path, columns):
    rows = pd.concat([drifting(200, 200, seed=1, delta=8), stream(3000, seed=1, start=400)])[columns]
    kept, pruned = Site(tmp_path / "kept", None), stored_site.configure(keep_for="30d")
    for site in (kept, pruned):
        rows[:400].to_parquet(site.inbox / "log.parquet")
        site.run()
        site.resolve("dismiss")
        rows[:3000].to_parquet(site.inbox / "log.parquet")
        site.run()
        site.ahead = 40 * DAY
        site.run()
        rows.to_parquet(site.inbox / "log.parquet")
        assert site.run().scored == 3400
    whole, left = kept.history(), pruned.history()
    assert left["predictions"]["step"].min() == 2401
    assert left["charts"]["step"].min() == 401
    pd.testing.assert_frame_equal(left["charts"], whole["charts"].query("step > 400").reset_index(drop=True))
    pd.testing.assert_frame_equal(left["signals"].drop(columns="at"), whole["signals"].drop(columns="at"))
    assert pruned.reviews()[0].verdict.split(" since")[0] == kept.reviews()[0].verdict.split(" since")[0]


def test_an_open_review_keeps_its_rows(site):
    site.configure(keep_for="1d").put("a.csv", drifting(1500, 300, seed=1, delta=8))
    site.run()
    site.ahead = 5 * DAY
    site.run()
    assert len(site.history()["predictions"]) == 1800


def test_pruned_images_are_not_scored_again(image_site):
    site = image_site.configure(keep_for="1d")
    site.batch("a", 30, seed=1, class_folders=False)
    site.run()
    site.ahead = 2 * DAY
    assert site.run().skipped == {"no label within keep_for": 30}
    (site.inbox / "a").rename(site.inbox / "b")
    site.run()
    site.batch("b", 4, seed=2, class_folders=False)
    assert (site.run().scored, len(site.history()["predictions"])) == (34, 4)


def test_pruned_ids_are_known_in_other_files_and_in_labels(stored_site):
    site, rows = stored_site.configure(keep_for="1d"), stream(1510, seed=1)
    site.put("export-1.csv", rows[:1500])
    site.run()
    site.ahead = 2 * DAY
    site.run()
    site.put("export-2.csv", rows)
    site.put("all.csv", rows[["id", "label"]], site.labels)
    status = site.run()
    assert (status.charted, status.unmatched_labels) == (1510, 0)


@pytest.mark.parametrize("decimals", [1, 8])
@postgresql_is_exhaustive
def test_ids_that_come_round_again_are_new_rows_and_get_their_own_labels(stored_site, decimals):
    site = stored_site.configure(keep_for="1d")
    for seed in (1, 2):
        rows = stream(300, seed=seed).drop(columns="time").round(decimals)
        site.put("today.csv", rows[["id", "prob"]])
        site.put("today.csv", rows[["id", "label"]], site.labels)
        status = site.run()
        assert (status.charted, status.quarantined, status.changed_labels) == (300 * seed, 0, 0)
        assert list(site.history()["predictions"]["outcome"]) == list(rows["label"])
        site.configure(seed=seed).ahead += 2 * DAY
        site.run()


def test_an_old_table_of_labels_that_is_corrected_is_not_of_the_ids_that_came_round(site):
    site.configure(keep_for="1d")
    old, new = (stream(300, seed=seed).drop(columns="time") for seed in (1, 2))
    site.put("old.csv", old[["id", "label"]], site.labels)
    site.run(old[["id", "prob"]])
    site.configure(seed=1).ahead += 2 * DAY
    site.run()
    site.run(new[["id", "prob"]])
    site.put("old.csv", old.assign(label=old["label"] ^ (old.index == 5))[["id", "label"]], site.labels)
    status = site.run()
    assert (status.charted, status.awaiting_labels, sum(status.skipped.values())) == (300, 300, 300)
