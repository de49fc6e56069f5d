"""The fixtures that pytest finds once this package is installed."""

from collections.abc import Iterator

import pytest

from kcs.testing import Service


@pytest.fixture(scope="session")
def kcs_service() -> Iterator[Service]:
    """A throwaway service on the simulator, shared by the tests of this process."""
    with Service() as service:
        yield service
