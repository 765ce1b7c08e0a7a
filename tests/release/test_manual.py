"""The manual is run, so that it cannot drift from the product."""

import json
import os
import re
import subprocess
import sys
from base64 import b64decode
from pathlib import Path

import click
import pytest

import bb_mq
from bb_mq.cli import main
from bb_mq.supervision.supervise import down
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def run_script(script, folder):
    """Its fleet is in `election`."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    try:
        done = subprocess.run(
            ["sh", "-ec", script],
            cwd=folder,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
            timeout=240,
        )
    finally:
        down(folder / "election")
    assert done.returncode == 0, done.stderr
    return done


def test_the_signed_vote_runs_as_written(tmp_path):
    done = run_script(blocks("docs/admission.md", "sh")[0], tmp_path)
    assert "counter 2: counts" in done.stdout
    (line,) = (tmp_path / "tally.jsonl").read_text().splitlines()
    assert b64decode(json.loads(line)["payload"]) == b'{"choice": "sealed again"}'


def test_the_readme_and_the_library_page_run_as_written(tmp_path):
    programs = blocks("README.md", "python") + blocks("docs/python.md", "python")
    assert len(programs) == 5
    for number, program in enumerate(programs):
        (tmp_path / f"{number}.py").write_text(program)
    *election, last = blocks("README.md", "sh")[1].splitlines()
    assert len(election) == 9
    # The programs run while the fleet is up: the README's in its election, the rest in a new one.
    again = ["rm -r election", "bb-mq init election", "bb-mq up"]
    script = [*election, "python 0.py", last, *again, "python 1.py", "python 2.py", "python 3.py"]
    done = run_script("\n".join([*script, "bb-mq close", "python 4.py"]), tmp_path)
    assert "A-17" in (tmp_path / "board.csv").read_text()
    assert done.stdout.count("bbr1.") == 2
    assert "\n256\ncancel A-17 e3b0c442" in done.stdout
    assert done.stdout.endswith("\nvote 1 b'sealed ballot'\n1256 votes count so far\n")


def test_the_make_targets_in_the_manual_exist():
    targets = {
        t for page in PAGES for t in re.findall(r"(?:^|`)make (\w+)", page.read_text(), re.M)
    }
    assert {"demo", "test"} <= targets
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []


@pytest.mark.parametrize("name", bb_mq.__all__)
def test_each_public_name_is_documented(name):
    assert getattr(bb_mq, name).__doc__
    assert f"`{name}" in (ROOT / "docs/python.md").read_text()


@pytest.mark.parametrize("name", main.list_commands(None))
def test_each_command_has_an_example(name):
    command = main.get_command(None, name)
    examples = command.get_help(click.Context(command)).partition("Example")[2]
    assert f"bb-mq {name}" in examples


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bb_mq", "--help"],
        capture_output=True,
        text=True,
    )
    loaded = {line.rpartition("| ")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"nacl", "numpy", "pyblst", "redis", "rich", "starlette", "zmq"}
