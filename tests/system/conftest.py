import pytest

from tests import servers


@pytest.fixture(scope="session")
def shared_prefect(tmp_path_factory):
    """The environment of a Prefect server, for tests that make no deployments."""
    with servers.prefect_server(tmp_path_factory.mktemp("prefect")) as env:
        yield env
