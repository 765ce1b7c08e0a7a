"""`bb-mq bench` on a real fleet, which the harness's own check then judges."""

import json
import os
import pty
import shutil

import pytest
from click.testing import CliRunner

from bb_mq.cli import main
from bb_mq.errors import Invalid
from bb_mq.formats.item import Item
from tests.support import bb_mq

pytest.importorskip("psutil", reason="the bench extra is not installed")
from bb_mq.client import Client
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.fleet import running_fleet


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("bench")) as fleet:
        yield fleet


@pytest.fixture
def poster_folder(fleet, tmp_path):
    """Nothing in a poster's folder says that the board is a throw-away one."""
    for name in ("manifest.json", "addresses.json", "poster.key"):
        shutil.copy(fleet.folder / name, tmp_path)
    return tmp_path


def bench(folder, *args, expect=0):
    done = CliRunner().invoke(main, ["bench", "--dir", str(folder), "--seconds", "0.1", *args])
    assert done.exit_code == expect, (done.output, done.exception)
    return done


def test_it_reports_what_the_board_then_holds(fleet):
    before = fleet.close().size
    runs = [
        json.loads(bench(fleet.folder, "--json", *args).stdout)
        for args in (["--clashes", "10"], ["--concurrency", "8"], ["--rate", "200"])
    ]
    stream, closed, opened = runs
    assert stream["refused"] == (stream["receipted"] + stream["refused"] + 1) // 10 > 0
    assert closed["p50_ms"] > 0 and opened["p50_ms"] > 0
    warm_ups, period_entry = len(runs), 1
    receipted = sum(run["receipted"] for run in runs)
    assert fleet.close().size - before == receipted + warm_ups + period_entry


def test_it_writes_to_a_lasting_board_only_with_consent(fleet, poster_folder):
    def answering(answer, expect):
        keyboard, terminal = pty.openpty()
        try:
            os.write(keyboard, answer)
            args = ["--dir", poster_folder, "--seconds", 0.1, "--concurrency", 1]
            return bb_mq("bench", *args, stdin=terminal, expect=expect)
        finally:
            os.close(keyboard)
            os.close(terminal)

    before = fleet.close().size
    assert "--yes" in bench(poster_folder, expect=2).stderr
    assert "not a throw-away board" in answering(b"\n", expect=1).stderr
    assert fleet.close().size == before + 1
    assert "receipted items a second" in answering(b"y\n", expect=0).stdout
    assert "latency: p50" in bench(poster_folder, "--yes", "--rate", "200").stdout


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["--rate", "5", "--concurrency", "5"], "not both"),
        (["--seconds", "nan"], "expected a number"),
        (["--kind", "ballot"], "unknown kind"),
        (["--kind", "file", "--clashes", "1"], "clashes with itself"),
        (["--concurrency", "4096", "--body-bytes", "1000000"], "in flight"),
    ],
)
def test_wrong_usage_is_named(fleet, args, cause):
    assert cause in bench(fleet.folder, *args, expect=2).stderr


def test_the_harness_gives_no_figures_if_the_board_holds_an_item_too_many(fleet):
    with Client.open(fleet.folder) as client:
        client.post(Item(kind="vote", key="a stray", body=b""))
    with pytest.raises(Invalid, match="never posted"):
        fleet.measure_stream(Run(Workload(1), items=10))
