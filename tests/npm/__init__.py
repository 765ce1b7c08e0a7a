"""The packages in `package.json`, which `make test` installs here if it finds npm."""

from pathlib import Path

import pytest

NODE_MODULES = Path(__file__).parent / "node_modules"
needs_npm = pytest.mark.skipif(
    not (NODE_MODULES / "installed").exists(),
    reason="no @noble/curves or axe-core: `make test` installs them if npm is on the PATH",
)
