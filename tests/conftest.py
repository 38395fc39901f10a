import os
import tarfile
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true",
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    MLFLOW_MODEL_CATALOG_URI="",
    AWS_EC2_METADATA_DISABLED="true",
    HF_HUB_DISABLE_TELEMETRY="1",
)
# A developer's own servers must never see a test.
for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE"):
    os.environ.pop(name, None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets."""
    folder = os.environ.get("CALMONITOR_TEST_DATA")
    if not folder:
        pytest.skip("CALMONITOR_TEST_DATA is unset")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cifar_images(real_data, tmp_path_factory):
    """CIFAR-10's 10,000 test JPEGs, a folder per class."""
    folder = tmp_path_factory.mktemp("cifar")
    with tarfile.open(real_data / "cifar10-test.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "test"
