import os

import pytest

from tests.release.released import install_release


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The release's `Install`. The processes of one test run share it."""
    own = tmp_path_factory.getbasetemp()
    return install_release((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "release")
