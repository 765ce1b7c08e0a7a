"""Installing 1.0.0 from the repository's history. The benchmarks call it "the release".

Nothing here imports bb-mq.
"""

import fcntl
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

COMMIT = "e557719"
ROOT = Path(__file__).resolve().parents[1]


def is_in_history() -> bool:
    return (
        bool(shutil.which("git")) and not _git("cat-file", "-e", f"{COMMIT}^{{commit}}").returncode
    )


def install(folder: Path) -> Path:
    """The release's virtual environment, in `folder`. Only the first caller has to make it."""
    folder.mkdir(parents=True, exist_ok=True)
    prefix = folder.resolve() / "environment"
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            _install(folder / "source", prefix)
            (folder / "installed").touch()
    return prefix


def site_packages(prefix: Path) -> Path:
    return Path(sysconfig.get_path("purelib", "venv", {"base": str(prefix)}))


def plain_environment() -> dict[str, str]:
    """Ours, without what could lead a process to other code or to another deployment."""
    steering = ("PYTHONPATH", "PYTHONHOME", "BB_MQ_DIR")
    return {name: value for name, value in os.environ.items() if name not in steering}


def _install(source: Path, prefix: Path) -> None:
    source.mkdir(exist_ok=True)
    archive = _git("archive", COMMIT)
    archive.check_returncode()
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "venv", "--clear", "--without-pip", prefix], check=True)
    pip = [sys.executable, "-m", "pip", "--python", f"{prefix}/bin/python", "install", "--quiet"]
    subprocess.run([*pip, "--no-deps", source], check=True, env=plain_environment())
    # To save time it borrows our copies of its dependencies, and installs only those that we lack.
    # Python does not read the .pth files of a folder that is added so, and the one that leads to
    # the checkout therefore has no effect.
    (site_packages(prefix) / "borrowed.pth").write_text(f"{sysconfig.get_path('purelib')}\n")
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    subprocess.run([*pip, *project["dependencies"]], check=True, env=plain_environment())


def _git(*arguments: str) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
