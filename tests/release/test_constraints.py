"""The constraints files, pyproject.toml and the environment of these tests agree."""

import shutil
import subprocess
import sys
from importlib import metadata

import pytest

from tests.release.pins import FILES, PYPROJECT, check_pins_are_what_is_needed, pins
from tests.support import ROOT


def test_the_tests_run_on_the_pinned_versions():
    expected = {name: pin.version for name, pin in pins("constraints-dev.txt").items()}
    expected["bb-mq"] = PYPROJECT["project"]["version"]
    assert {name: metadata.version(name) for name in expected} == expected


@pytest.mark.parametrize("file", FILES)
def test_a_file_pins_what_the_project_needs(file):
    check_pins_are_what_is_needed(file, metadata.requires)


@pytest.mark.parametrize("file", ["constraints.txt", "constraints-extras.txt"])
def test_operators_get_the_tested_files(file):
    assert pins(file).items() <= pins("constraints-dev.txt").items()


@pytest.mark.parametrize(
    ("target", "file"),
    [("install", "constraints.txt"), (".venv/installed-tools", "constraints-dev.txt")],
)
def test_make_refuses_a_download_with_another_hash(target, file, tmp_path):
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / file).write_text(f"segno=={pins(file)['segno'].version} --hash=sha256:{'0' * 64}")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / ".venv"], check=True)
    pip = f"PIP='{sys.executable}' -m pip --python .venv/bin/python install"  # spares making a pip
    done = subprocess.run(["make", target, pip], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0
    assert "DO NOT MATCH THE HASHES" in done.stderr
    assert not list(tmp_path.glob(".venv/lib/*/site-packages/segno*"))
