"""The released code and the present code, side by side, each run only in processes of its own.

Nothing here imports bb-mq. A test asks for the fixture `released`, and compares it with `PRESENT`.
"""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from benchmarks import release

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = Path(__file__).parent / "programs"
_PACKAGES = ("bb_mq", "bb_mq_workers")


@dataclass(frozen=True)
class Install:
    """A virtual environment, at `prefix`, whose bb-mq must come from under the folder `code`."""

    name: str
    prefix: Path
    code: Path

    def command(self, *arguments):
        """`-P` keeps the current folder, which may be the checkout, off the module path."""
        return [str(self.prefix / "bin/python"), "-P", *map(str, arguments)]

    @property
    def environment(self):
        return release.plain_environment()

    def start(self, *arguments):
        """Start Python, with a pipe for each of the three streams."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(self.command(*arguments), env=self.environment, text=True, **pipes)

    def python(self, *arguments, expect=0, input=""):
        """Run Python. It must end with status `expect` (None: any), and no traceback."""
        done = subprocess.run(
            self.command(*arguments),
            env=self.environment,
            input=input,
            capture_output=True,
            text=True,
            timeout=180,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert expect in (None, done.returncode), (self.name, arguments, done.stderr[-3000:])
        return done

    def bb_mq(self, *arguments, **options):
        return self.python("-m", "bb_mq", *arguments, **options)

    def status(self, folder):
        return json.loads(self.bb_mq("status", "--json", "--dir", folder).stdout)

    def check_imports(self, command=None, **context):
        """This interpreter, with this `cwd` and `env`, finds our code and no other."""
        probe = (
            "import importlib.util, sys\n"
            "for name in sys.argv[1:]: print(importlib.util.find_spec(name).origin)"
        )
        found = subprocess.check_output(
            [*(command or self.command()), "-c", probe, *_PACKAGES],
            text=True,
            **(context or {"env": self.environment, "cwd": ROOT}),
        )
        for origin in found.splitlines():
            assert Path(origin).resolve().is_relative_to(self.code), f"{self.name} finds {origin}"

    def check_runs(self, pid):
        """That worker runs our code, to judge by its own interpreter, folder and environment."""
        process = psutil.Process(pid)
        command = process.cmdline()
        interpreter = command[: command.index("-m")]
        self.check_imports(interpreter, cwd=process.cwd(), env=process.environ())


PRESENT = Install("present", Path(sys.prefix), ROOT)


def install_release(folder):
    if not release.is_in_history():
        pytest.skip(f"the release is commit {release.COMMIT}, and this copy has no history with it")
    prefix = release.install(folder)
    released = Install("released", prefix, prefix)
    released.check_imports()
    return released
