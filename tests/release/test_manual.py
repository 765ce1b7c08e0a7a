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
from bb_mq.deployment.ports import free_ports
from bb_mq.supervision.supervise import down
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_in(text, language):
    return re.findall(f"```{language}\n(.*?)```", text, re.S)


def blocks(page, language):
    return blocks_in((ROOT / page).read_text(), language)


def run_script(script, folder):
    """Stops the fleets that it has left running in `folder`."""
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
        for settings in folder.glob("*/settings.toml"):
            down(settings.parent)
    assert done.returncode == 0, done.stderr
    return done


def test_the_whole_election_runs_as_written(tmp_path):
    (port,) = free_ports(1)
    page = (ROOT / "docs/election.md").read_text().replace(":8080", f":{port}")
    before, web, after = re.split(r"```toml\n(.*?)```", page, flags=re.S)
    preparing, polling = ("".join(blocks_in(text, "sh")) for text in (before, after))
    run_script(preparing, tmp_path)
    settings = tmp_path / "election/settings.toml"
    settings.write_text(re.sub(r"(?ms)^\[web\].*?(?=^\[)", web, settings.read_text()))
    done = run_script(polling, tmp_path)

    assert "1 item under the key 'A-17'" in done.stdout
    assert "ended the election" in done.stdout
    assert len((tmp_path / "receipts.jsonl").read_text().splitlines()) == 5
    tally = map(json.loads, (tmp_path / "tally.jsonl").read_text().splitlines())
    assert sorted((vote["key"], b64decode(vote["payload"])) for vote in tally) == [
        ("A-17", b'{"sealed": "second"}'),
        ("A-19", b'{"sealed": "first"}'),
    ]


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
