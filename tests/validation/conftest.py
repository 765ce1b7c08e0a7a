import os

import pytest

from tests.validation.support import install


@pytest.fixture(scope="module")
def rules(tmp_path_factory):
    """A rules file whose validator is installed, here and for every process that we start."""
    folder = tmp_path_factory.mktemp("moody")
    with pytest.MonkeyPatch.context() as patch:
        site = install(folder)
        patch.syspath_prepend(site)
        patch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
        yield folder / "rules.toml"
