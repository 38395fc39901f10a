"""For leaving some of a test's cases to `make test-all`."""

import pytest


def exhaustive_case(*values, **options):
    return pytest.param(*values, marks=pytest.mark.exhaustive, **options)


# For a story whose SQL other tests run on PostgreSQL.
postgresql_is_exhaustive = pytest.mark.parametrize(
    "state_url", ["sqlite", exhaustive_case("postgresql")], indirect=True
)
