import json
import subprocess
import sys

import pytest

from bb_mq.supervision.logs import cannot_load, last_message
from tests.store.servers import SERVERS, running_server
from tests.store.test_connection import opened

PROGRAM = """
import logging
from bb_mq.supervision.logs import start_logging
start_logging("north-peer")
logging.info("two\\nlines", extra={"period": 2**70, "body": b"a ballot", "level": "forged"})
raise ValueError("no\\x1b[2J luck")
"""


def test_each_line_is_json_even_a_crash_and_holds_no_raw_bytes(tmp_path):
    log = tmp_path / "log"
    log.write_bytes(subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True).stderr)
    first, crash = map(json.loads, log.read_text().splitlines())
    assert first.pop("time").endswith("+00:00")
    assert first == {
        "level": "info",
        "program": "north-peer",
        "message": "two\nlines",
        "period": 2**70,
        "body": "<8 bytes>",
    }
    assert "ValueError" in crash["traceback"]
    assert last_message(log).startswith("crashed: ValueError")


def test_last_message_is_printable_whatever_the_log_holds(tmp_path):
    log = tmp_path / "log"
    assert last_message(log) == "it has logged nothing"
    log.write_bytes(b"x" * 100_000 + b"\n[1]\n\xffbad\x1b[2J\n")
    assert last_message(log) == "\ufffdbad [2J"


def test_a_stores_last_message_is_not_buried_by_its_restart(tmp_path):
    def life(pid):
        return [f"{pid}:M 17:52:50 {words}\n" for words in ("# WARNING", "* A", "* B", "* C")]

    for count in range(5):
        lines = [*life(7), "7:M 17:52:50 # Bad file format\n", *life(8)[:count]]
        (tmp_path / "log").write_text("".join(lines))
        assert last_message(tmp_path / "log") == "Bad file format"


@pytest.mark.parametrize("program", list(filter(None, SERVERS.values())))
@pytest.mark.parametrize("part", ["*.incr.aof", "*.base.rdb", "*.manifest"])
def test_a_store_is_taken_for_damaged_only_once_it_has_failed_to_load(tmp_path, program, part):
    log = tmp_path / "log"
    with running_server(program) as server:
        opened(server.settings).run(["SET", "a", "b"])
        server.restart("--logfile", log)
        opened(server.settings)
        lines = log.read_text().splitlines(keepends=True)
        for count in range(len(lines)):  # as it stands at each moment of a sound start
            (tmp_path / "part").write_text("".join(lines[:count]))
            assert not cannot_load(tmp_path / "part")
        server.kill()
        path = next(server.log_folder.glob(part))
        kept = path.read_bytes()[:-20] if "base" in part else b""  # on that, Valkey crashes
        path.write_bytes(kept + bytes(200))
        subprocess.run([program, server.folder / "store.conf", "--logfile", log], timeout=60)
    assert cannot_load(log) and "check-aof" not in last_message(log)
