"""A stranger's install: an empty environment, an awkward folder, and no root."""

import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.support import ROOT

NOBODY = 65534
AWKWARD = "the commission's 100% test " + "of a long path " * 7 + "folder"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    out = tmp_path_factory.mktemp("dist")
    command = [sys.executable, "-m", "build", "--outdir", out, ROOT]  # by way of the sdist
    subprocess.run(command, check=True, capture_output=True)
    return next(out.glob("*.whl"))


@pytest.fixture(scope="module")
def home():
    """A folder of the stranger's, with an interpreter that they may run."""
    with tempfile.TemporaryDirectory() as name:
        folder, base = Path(name), Path(sys.base_prefix)
        python = Path(os.path.realpath(sys.executable))
        if os.geteuid() == 0:
            os.chown(folder, NOBODY, NOBODY)
            if not all(part.stat().st_mode & 0o001 for part in python.parents):
                unneeded = shutil.ignore_patterns("site-packages", "test", "*.opt-?.pyc", "*.a")
                shutil.copytree(base / "lib", folder / "lib", symlinks=True, ignore=unneeded)
                (folder / "bin").mkdir()
                python = shutil.copy(python, folder / "bin")
        yield folder, python


def test_the_wheel_is_typed_and_adds_no_generic_name(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {
        "bb_mq",
        "bb_mq_workers",
    }
    assert "bb_mq/py.typed" in names


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo_and_a_fleet(source, wheel, home):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    folder, python = home
    work = folder / f"{source} {AWKWARD}"
    environment = {"PATH": os.defpath, "LD_LIBRARY_PATH": str(folder / "lib"), "TMPDIR": str(work)}
    subprocess.run([python, "-m", "venv", "--without-pip", work], env=environment, check=True)
    requirement = wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    pip = [sys.executable, "-m", "pip", "--python", work / "bin/python", "install", "--quiet"]
    # Dependencies as wheels only: installing must need no compiler.
    subprocess.run([*pip, "--only-binary", ":all:", requirement], check=True)
    user = {}
    if os.geteuid() == 0:
        os.chown(work, NOBODY, NOBODY)
        user = {"user": NOBODY, "group": NOBODY, "extra_groups": []}

    def run(*args):
        command = [work / "bin/bb-mq", *args]
        done = subprocess.run(
            command, cwd=work, env=environment, capture_output=True, text=True, timeout=180, **user
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert "All 10,002 receipts are valid" in run("demo")
    run("init", "board", "--peers", "1")
    try:
        run("up", "--dir", "board")
        assert '"receipted"' in run("post", "--dir", "board", "--raw", "board/manifest.json")
    finally:
        run("down", "--dir", "board")
