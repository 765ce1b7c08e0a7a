"""An election from `init` to `export`, as its users type it."""

import json
import os
import random
from base64 import b64decode

import pytest

from bb_mq.supervision.supervise import down
from tests.deployment.support import cli, processes_in
from tests.fleet.support import check_boards, close
from tests.fleets import Fleet
from tests.support import DATA, bb_mq, needs_data


def generated_commit(folder):
    """A `pod` and a `vote` for each of 300 serials, with numbers that JSON libraries round."""
    rng = random.Random(0)
    records = [
        f'{{"type":"{kind}", "serialNo":"Booth:{serial}","cipher":{rng.getrandbits(2048)},'
        f'"district":"Bézier \\u00e9"}}\n'
        for serial in rng.sample(range(300), 300)
        for kind in ("pod", "vote")
    ]
    (folder / "commit.json").write_text("".join(records), encoding="utf-8")
    (folder / "rules.toml").write_text('[kinds]\npod = ["pod"]\nvote = ["vote"]\n')
    return folder


def lines_of(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize("source", [pytest.param("vvote", marks=needs_data), "generated"])
def test_a_commit_is_receipted_published_exported_and_remembered(tmp_path, source):
    data = DATA / "vvote" if source == "vvote" else generated_commit(tmp_path)
    records = (data / "commit.json").read_bytes().splitlines()
    fields = ("--kind-field", "type", "--key-field", "serialNo")

    def run(*args, **options):
        return bb_mq(*args, cwd=tmp_path, env=os.environ | {"BB_MQ_DIR": "vic"}, **options)

    run("init", "vic", "--rules", data / "rules.toml")
    fleet = Fleet(tmp_path / "vic")
    try:
        run("up")
        posted = run("post", data / "commit.json", *fields)
        (tmp_path / "receipts.jsonl").write_text(posted.stdout)
        assert [line["status"] for line in lines_of(posted)] == ["receipted"] * 600
        run("close")
        verified = run("verify", "receipts.jsonl", "--board", fleet.deployment.peers[-1].board)
        assert "600 published" in verified.stdout
        exported = lines_of(run("export"))
        assert sorted(b64decode(line["body"]) for line in exported) == sorted(records)

        cli(fleet.folder, "down")
        assert not processes_in(fleet.folder)
        cli(fleet.folder, "up")
        same = next(record for record in records if json.loads(record)["type"] == "vote")
        for body, status in [(same[:-1] + b',"other":1}', 1), (same, 0)]:
            (tmp_path / "again.jsonl").write_bytes(body)
            done = cli(fleet.folder, "post", tmp_path / "again.jsonl", *fields, expect=status)
            (line,) = lines_of(done)
            if status:
                assert (line["status"], line["reason"][:21]) == ("refused", "clashes with the vote")
            else:
                assert (line["status"], line["period"]) == ("receipted", 2)
        assert len(check_boards(fleet, close(fleet))) == 600
        assert lines_of(cli(fleet.folder, "export")) == exported
    finally:
        down(fleet.deployment)
