import fsspec
import pytest
from moto.server import ThreadedMotoServer

from calmonitor.errors import InputError
from tests.servers import free_port
from tests.sites import stream


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    """A moto server on loopback, and no way to reach any other."""
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    # Not the instance that calmonitor will use, so that uploads don't refresh its cache of listings for it.
    uploader = fsspec.filesystem("s3", skip_instance_cache=True)
    name = f"bucket-{port}"
    uploader.mkdir(name)
    yield uploader, f"s3://{name}"
    type(uploader).clear_instance_cache()
    server.stop()


def test_images_and_labels_on_s3_over_more_than_one_page_of_listing(image_site, bucket):
    site, (s3, root) = image_site, bucket
    site.batch("1", 1005, seed=1)
    late = site.batch("2", 20, seed=2, class_folders=False)
    s3.put(f"{site.inbox}/", f"{root}/inbox/", recursive=True)
    status = site.configure(inbox=f"{root}/inbox/", labels=f"{root}/labels").run()
    assert (status.scored, status.charted, status.awaiting_labels, status.quarantined) == (1025, 1005, 20, 0)

    s3.pipe(f"{root}/labels/late.csv", late.to_csv(index=False).encode())
    s3.pipe(f"{root}/inbox/2/more.png", (site.inbox / late["id"][0]).read_bytes())
    status = site.run()
    assert (status.scored, status.charted, status.state) == (1026, 1025, "in_control")


def test_a_growing_table_on_s3(site, bucket):
    (s3, root), rows = bucket, stream(50, seed=1)
    site.configure(inbox=f"{root}/inbox")
    for stop in (20, 50):
        s3.pipe(f"{root}/inbox/log.csv", rows[:stop].to_csv(index=False).encode())
        assert site.run().charted == stop
    with pytest.raises(InputError, match="doesn't exist"):
        site.configure(inbox="s3://no-such-bucket/inbox").run()
