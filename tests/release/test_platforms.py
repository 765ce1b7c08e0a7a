"""Machines that can only read a board. `make platforms` has the checks that need the registries."""

import subprocess
import sys

import pytest

from bb_mq.crypto import processor
from tests.deployment.support import cli
from tests.release.elsewhere import PEERS_COMMANDS, on_x86


def test_as_on_windows(desk):
    if sys.platform != "linux":
        pytest.skip("the disguise needs /proc")
    refused = [*PEERS_COMMANDS, ["up"], ["post", "-"], ["status"]]
    python = [sys.executable, "-X", "warn_default_encoding", "-W", "error::EncodingWarning"]
    desk.check_only_reads(python, "needs Linux or macOS", refused, disguise="windows")


def test_without_adx(desk):
    desk.check_only_reads(on_x86("Haswell"), "needs a processor with ADX")


def test_a_peer_that_was_moved_to_a_machine_without_pyblst_says_why_it_stays_down(desk, tmp_path):
    cli(tmp_path, "init", tmp_path / "moved", "--peers", "1")
    refused = [*PEERS_COMMANDS, ["up", "--dir", str(tmp_path / "moved")]]
    desk.check_only_reads([sys.executable], "pyblst, which is not", refused, disguise="no-pyblst")


def test_a_library_that_runs_is_used_even_where_adx_is_in_doubt(monkeypatch):
    monkeypatch.setattr(processor, "_is_known_to_have_adx", lambda: False)
    assert processor.can_run(lambda: None)
    assert processor.can_run(lambda: 1 / 0)


def test_the_clients_say_that_they_need_another_system():
    program = "import sys, bb_mq; sys.platform = 'win32'; bb_mq.Client"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ImportError: bb-mq's clients need Linux or macOS" in done.stderr
