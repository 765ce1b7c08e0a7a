"""Ordinary slips at the command line cost nothing, and get an answer that is true."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.deployment.support import cli
from tests.fleet.support import close, connect, votes


@contextmanager
def broken_pipe():
    read, write = os.pipe()
    os.close(read)
    with open(write, "wb") as file:
        yield file


def full_disk():
    if not os.path.exists("/dev/full"):
        pytest.skip("there is no /dev/full")
    return open("/dev/full", "wb")


def run_into(output, fleet, *args, text=""):
    command = [sys.executable, "-m", "bb_mq", "--dir", fleet.folder, *args]
    with output() as stdout:
        done = subprocess.run(command, input=text, stdout=stdout, stderr=subprocess.PIPE, text=True)
    assert "Traceback" not in done.stderr and "Exception" not in done.stderr
    return done.returncode, done.stderr


@pytest.fixture(scope="module")
def receipt(shared_fleet):
    with connect(shared_fleet) as client:
        receipt = client.post(*votes(1))
    close(shared_fleet)
    return receipt


@pytest.mark.parametrize(("output", "status"), [(broken_pipe, 141), (full_disk, 2)])
def test_output_that_fails_is_not_taken_for_a_refusal(fleet, receipt, output, status):
    assert run_into(output, fleet, "--help")[0] == run_into(output, fleet, "export")[0] == status
    posting = run_into(output, fleet, "post", "-", "--key-field", "id", text='{"id": 1}')
    assert posting[0] == 3 and "cannot report the outcomes" in posting[1]
    closing = run_into(output, fleet, "close")
    assert closing[0] == status and "is published" in closing[1]


def test_a_receipt_given_as_a_key_is_not_proven_absent(fleet, receipt):
    answer = json.loads(cli(fleet.folder, "lookup", receipt, "--json").stdout)
    assert (answer["key"], len(answer["items"])) == (receipt.key, 1)


def test_a_proof_replaces_only_a_proof(fleet, receipt, tmp_path):
    (tmp_path / "receipts").write_text(str(receipt))
    cli(fleet.folder, "lookup", "A", "--proof", tmp_path / "receipts", expect=2)
    assert (tmp_path / "receipts").read_text() == str(receipt)
    for key in "AB":
        cli(fleet.folder, "lookup", key, "--proof", tmp_path / "proof")
    assert json.loads((tmp_path / "proof").read_text())["key"] == "B"


def test_a_deployment_is_neither_a_board_nor_a_place_for_a_mirror(fleet, receipt):
    assert "peers/peer" in cli(fleet.folder, "audit", "--board", fleet.folder, expect=2).stderr
    assert "other files" in cli(fleet.folder, "mirror", "--to", fleet.folder, expect=2).stderr
    assert not (fleet.folder / "tile").exists()
