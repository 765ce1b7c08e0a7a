"""`mirror --follow`, as a process of its own."""

import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest

from tests.board.build import files_of, publish, votes
from tests.board.conftest import Static
from tests.board.writing.test_mirror import spoil


@contextmanager
def following(election, tmp_path, *words):
    command = [sys.executable, "-m", "bb_mq", "mirror", "--follow", "--interval", "0.05", *words]
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(
            [*command, "--json", "--manifest", election.manifest_file],
            stdout=subprocess.PIPE,
            stderr=log,
        ) as process,
    ):

        def until(condition):
            deadline = time.monotonic() + 60
            while True:
                with suppress(FileNotFoundError):
                    if condition():
                        return
                assert process.poll() is None and time.monotonic() < deadline, process.log()
                time.sleep(0.02)

        process.until, process.log = until, (tmp_path / "log").read_text
        try:
            yield process
        finally:
            process.kill()


def test_it_keeps_up_through_an_outage_mends_and_stops(election, copy, serve, tmp_path):
    is_down = []

    class Host(Static):
        def do_GET(self):
            return self.send_error(401) if is_down else super().do_GET()

    publish(election.dealer, copy, votes(2, "P"), at=100)
    publish(election.dealer, copy, votes(2, "Q"), at=200)
    target = shutil.copytree(copy, tmp_path / "mirror")
    for path in ("checkpoint", "manifest.json", "tile/1/000.p/5", "bodies/1/0", "times/6"):
        spoil(target / path)
    for path in ("checkpoints/2", "tile/entries/001", "times/5"):
        (target / path).unlink()

    def is_exact():
        return files_of(target) == files_of(copy)

    with following(election, tmp_path, serve(copy, Host).url, "--to", target) as process:
        process.until(is_exact)
        is_down.append(True)
        process.until(lambda: "HTTP 401" in process.log())
        publish(election.dealer, copy, votes(2, "R"), at=300)
        spoil(target / "bodies/3/1")
        is_down.clear()
        process.until(lambda: is_exact() and "Mended bodies/3/1" in process.log())
        process.terminate()
        report = json.loads(process.communicate()[0])
    assert process.returncode == 0 and is_exact()
    assert (report["ok"], report["period"], report["new_periods"]) == (True, 7, 1)
    assert report["mended"] == 8 and process.log().count("Still trying") == 1


@pytest.mark.parametrize("ending", ["fork", "Ctrl-C"])
def test_it_waits_for_a_first_period_and_ends(election, fork, tmp_path, ending):
    (tmp_path / "empty").mkdir()
    (source := tmp_path / "source").symlink_to(tmp_path / "empty")

    def turn_to(folder):
        (tmp_path / "link").symlink_to(folder)
        (tmp_path / "link").replace(source)

    with following(election, tmp_path, source, "--to", tmp_path / "mirror") as process:
        process.until(lambda: "nothing is published yet" in process.log())
        turn_to(election.board)
        process.until(lambda: "Copied 4 new periods" in process.log())
        turn_to(fork) if ending == "fork" else process.send_signal(signal.SIGINT)
        report = json.loads(process.communicate()[0])
    assert (process.returncode, report["ok"]) == ((1, False) if ending == "fork" else (0, True))
    assert ("forked" in process.log()) == (ending == "fork")
    assert files_of(tmp_path / "mirror") == files_of(election.board)
