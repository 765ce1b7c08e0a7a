"""The present code and the release, each run by its own Python."""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from bb_mq.errors import Error
from benchmarks import release


class Version(NamedTuple):
    """`name` starts its cases' names, and its bb-mq must come from the folder `code`."""

    name: str
    python: Path
    code: Path

    def run(self, *arguments: object, input: bytes = b"") -> bytes:
        """What Python prints. `-P` keeps the checkout off the module path."""
        command = [str(self.python), "-P", *map(str, arguments)]
        environment = release.plain_environment()
        done = subprocess.run(command, input=input, capture_output=True, env=environment)
        if done.returncode:
            raise Error(f"{self.name} failed: {done.stderr.decode(errors='replace')[-2000:]}")
        return done.stdout


PRESENT = Version("bb-mq", Path(sys.executable), release.ROOT / "bb_mq")


def released(prefix: Path) -> Version:
    """`prefix` is what `release.install` returned."""
    return Version("release", prefix / "bin/python", release.site_packages(prefix) / "bb_mq")
