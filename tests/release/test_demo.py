import os
import signal
import subprocess
import sys

import pytest

from tests.deployment.support import processes_in
from tests.support import bb_mq, wait_until


def test_the_demo_tells_an_election_on_one_screen_and_cleans_up(tmp_path):
    lines = bb_mq("demo", env=os.environ | {"TMPDIR": str(tmp_path)}).stdout.splitlines()
    assert len(lines) <= 23
    assert max(map(len, lines)) <= 80
    told = "\n".join(lines)
    assert "Refused: it clashes with the vote" in told
    assert "Refused: its author is not on the roll" in told
    assert "All 10,002 receipts are valid" in told
    assert "10,000 vote, 1 audit, 1 cancel" in told
    assert processes_in(tmp_path) == list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("step", ["1.", "2."])
def test_the_demo_cleans_up_after_ctrl_c(step, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "bb_mq", "demo"],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as demo:
        assert any(line.startswith(step) for line in demo.stdout)
        wait_until(lambda: list(tmp_path.glob("*/fleet/logs/*.log")))
        os.killpg(demo.pid, signal.SIGINT)  # as a terminal does
        errors = demo.communicate(timeout=120)[1]
    assert (demo.returncode, errors) == (130, "bb-mq: interrupted\n")
    assert processes_in(tmp_path) == list(tmp_path.iterdir()) == []
