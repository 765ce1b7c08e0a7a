import re
import shutil
import subprocess
from pathlib import Path

import click
import pytest

from bb_mq.cli import main
from tests.deployment.support import BLOCKS, MANUAL
from tests.support import ROOT


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_systemd_unit_verifies_without_a_remark():
    command = ["systemd-analyze", "verify", ROOT / "deploy" / "bb-mq.service"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "bb-mq" not in done.stdout + done.stderr


def test_every_block_of_the_manual_is_used_by_a_test():
    assert len(re.findall(r"```(?!text)\w", MANUAL)) == len(BLOCKS)
    paths = (path for path in Path(__file__).parent.glob("*.py") if path.name != "test_handover.py")
    tests = "".join(path.read_text() for path in paths)
    assert set(re.findall(r'(?:follow\(\s*|BLOCKS\[)"([a-z-]+)"', tests)) == set(BLOCKS)


@pytest.mark.parametrize("name", ["poster", "operator", "token"])
def test_each_subcommand_has_an_example(name):
    for subcommand, command in main.get_command(click.Context(main), name).commands.items():
        assert f"bb-mq {name} {subcommand}" in command.help
