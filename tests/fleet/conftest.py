import pytest

from tests.fleet.support import wait_until_whole
from tests.fleets import running_fleet


@pytest.fixture(scope="module")
def shared_fleet(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        fleet.supervisor("stop", "web")
        yield fleet


@pytest.fixture
def fleet(shared_fleet):
    """Four peers that one file's tests share. Each test finds them all signing."""
    wait_until_whole(shared_fleet)
    return shared_fleet
