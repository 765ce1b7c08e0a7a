"""A stranger's install: an empty environment, an awkward folder, and no root."""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.support import ROOT

NOBODY = 65534
AWKWARD = "the commission's 100% test " + "of a long path " * 7 + "folder"
FIND_EXTRAS = """
from importlib.util import find_spec
for name in "gmpy2", "jsonschema", "obstore":
    print(bool(find_spec(name) and __import__(name)))
"""


def build(source, out):
    """The sdist, and the wheel that is made from it."""
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", out, source]
    subprocess.run(command, check=True, capture_output=True)
    return next(out.glob("*.tar.gz")), next(out.glob("*.whl"))


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build(ROOT, tmp_path_factory.mktemp("dist"))[1]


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


def test_no_archive_holds_what_a_checkout_gathers(tmp_path):
    checkout = tmp_path / "build/checkout"  # under "build", Hatch disregards .gitignore
    own = ["bb_mq/a.py", "workers/bb_mq_workers/a.py", "deploy/a.conf", "tests/npm/package.json"]
    gathered = ["build/stray", "dist/stray", ".venv/stray", "tests/npm/node_modules/stray"]
    for name in own + gathered:
        (checkout / name).parent.mkdir(parents=True, exist_ok=True)
        (checkout / name).touch()
    for name in ("pyproject.toml", "README.md", ".gitignore", "constraints.txt"):
        shutil.copy(ROOT / name, checkout)
    sdist, wheel = build(checkout, tmp_path / "out")
    with tarfile.open(sdist) as archive:
        names = [name.partition("/")[2] for name in archive.getnames()]
    assert {*own, "constraints.txt"} <= set(names)
    assert [name for name in names + zipfile.ZipFile(wheel).namelist() if "stray" in name] == []


def test_a_pinned_install_runs_the_demo_and_a_fleet(wheel, home):
    check_install("wheel", False, wheel, home, pinned=True)


def check_install(source, extras, wheel, home, pinned):
    """`make platforms` also calls this, for both sources, with and without the extras."""
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    folder, python = home
    work = folder / f"{source} {extras} {AWKWARD}"
    environment = {"PATH": os.defpath, "LD_LIBRARY_PATH": str(folder / "lib"), "TMPDIR": str(work)}
    subprocess.run([python, "-m", "venv", "--without-pip", work], env=environment, check=True)
    pip = [sys.executable, "-m", "pip", "--python", work / "bin/python", "install", "--quiet"]
    pip += ["--only-binary", ":all:"]  # installing must need no compiler
    if pinned:
        file = "constraints-extras.txt" if extras else "constraints.txt"
        subprocess.run([*pip, "--require-hashes", "-r", ROOT / file], check=True)
        pip += ["--no-index", "--no-build-isolation"]
    repository = "git+" + ROOT.as_uri().replace("///", "//localhost/", 1)  # old pips want a host
    url = wheel.as_uri() if source == "wheel" else repository
    subprocess.run([*pip, f"bb-mq{'[cloud,validators]' if extras else ''} @ {url}"], check=True)
    user = {}
    if os.geteuid() == 0:
        os.chown(work, NOBODY, NOBODY)
        user = {"user": NOBODY, "group": NOBODY, "extra_groups": []}

    def run(*args, program="bb-mq"):
        command = [work / "bin" / program, *args]
        done = subprocess.run(
            command, cwd=work, env=environment, capture_output=True, text=True, timeout=180, **user
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert run("-c", FIND_EXTRAS, program="python").split() == [str(extras)] * 3
    assert "All 10,002 receipts are valid" in run("demo")
    run("init", "board", "--peers", "1")
    try:
        run("up", "--dir", "board")
        assert '"receipted"' in run("post", "--dir", "board", "--raw", "board/manifest.json")
    finally:
        run("down", "--dir", "board")
