import fsspec
import pytest

from calmonitor.errors import InputError
from calmonitor.inputs.folders import Folder
from tests.marks import exhaustive_case
from tests.sites import stream


@pytest.mark.parametrize("images", [30, exhaustive_case(1005, id="more than one page of listing")])
def test_images_and_labels_on_s3(image_site, bucket, images):
    site, (s3, root) = image_site, bucket
    site.batch("1", images, seed=1)
    late = site.batch("2", 20, seed=2, class_folders=False)
    s3.put(f"{site.inbox}/", f"{root}/inbox/", recursive=True)
    status = site.configure(inbox=f"{root}/inbox/", labels=f"{root}/labels").run()
    assert (status.scored, status.charted, status.awaiting_labels, status.quarantined) == (images + 20, images, 20, 0)

    s3.pipe(f"{root}/labels/late.csv", late.to_csv(index=False).encode())
    s3.pipe(f"{root}/inbox/2/more.png", (site.inbox / late["id"][0]).read_bytes())
    status = site.run()
    assert (status.scored, status.charted, status.state) == (images + 21, images + 20, "in_control")


def test_a_growing_table_on_s3(site, bucket):
    (s3, root), rows = bucket, stream(50, seed=1)
    site.configure(inbox=f"{root}/inbox")
    for stop in (20, 50):
        s3.pipe(f"{root}/inbox/log.csv", rows[:stop].to_csv(index=False).encode())
        assert site.run().charted == stop
    with pytest.raises(InputError, match="doesn't exist"):
        site.configure(inbox="s3://no-such-bucket/inbox").run()


def test_credentials_that_are_limited_to_a_prefix(site, bucket, s3_server):
    (s3, root), rows = bucket, stream(20, seed=1)
    s3.pipe(f"{root}/ours/inbox/a.csv", rows.to_csv(index=False).encode())
    s3_server.allowed = ("ours/inbox/", "ours/labels/")
    assert site.configure(inbox=f"{root}/ours/inbox", labels=f"{root}/ours/labels").run().charted == 20
    with pytest.raises(InputError, match="may not be read"):
        site.configure(labels=f"{root}/theirs").run()


def test_no_listing_is_left_to_be_searched_for_each_image(bucket):
    (s3, root), folder = bucket, Folder(f"{bucket[1]}/inbox", "inbox")
    s3.pipe({f"{root}/inbox/a/{number}.png": b"x" for number in range(3)})
    assert (len(folder.files("a")), len(fsspec.filesystem("s3").dircache)) == (3, 0)
