"""The command itself, where no fleet is needed."""

import gzip
import json
import os
import re
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

import pytest

from bb_mq.cli.post import post
from tests.inputs.support import dry_run, read
from tests.support import ROOT, Dealer, bb_mq


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BB_MQ_DIR", raising=False)


@pytest.mark.parametrize("files", [["-"], []])
def test_standard_input_gives_key_kind_and_hash(files):
    lines, messages = dry_run(*files, "--key-field", "id", input=gzip.compress(b'{"id":7}\n'))
    assert lines == [{"key": "7", "kind": "vote", "body_sha256": sha256(b'{"id":7}').hexdigest()}]
    assert "Checked 1 record (1 vote). Nothing was posted." in messages


def test_a_folder_is_read_in_order_and_by_content():
    Path("box/b").mkdir(parents=True)
    Path("box/c.json").write_text("id\nC\n")
    Path("box/b/x.csv").write_bytes(gzip.compress(b'[{"id":"B"}]'))
    Path("box/a.gz").write_text('{"id":"A"}')
    Path("box/empty").touch()
    Path("box/.DS_Store").write_bytes(b"\0\0")
    lines, messages = dry_run("box", "--key-field", "id")
    assert [line["key"] for line in lines] == ["A", "B", "C"]
    assert "box/.DS_Store: skipped" in messages
    assert "box/empty: holds no records" in messages


def test_raw_files_are_whole_and_named_and_the_output_is_not_among_them():
    bodies = {"empty": b"", "é.gz": gzip.compress(b"\xef\xbb\xbfa\r\n")}
    for name, body in bodies.items():
        Path(name).write_bytes(body)
    ascii_locale = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    with open("out", "wb") as out:
        command = [sys.executable, "-m", "bb_mq", "post", "--raw", "--dry-run", "."]
        subprocess.run(command, stdout=out, env=ascii_locale, check=True)
    lines = map(json.loads, Path("out").read_bytes().splitlines())
    assert {line["key"]: line["body_sha256"] for line in lines} == {
        name: sha256(body).hexdigest() for name, body in bodies.items()
    }


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["good", "bad", "--key-field", "id"], "bad, line 2: the field 'id' is missing"),
        (["good", "gone\x1b", "--key-field", "id"], "gone\\x1b: there is no such file"),
        (["loop", "--raw"], "leads back"),
        (["-", "--key-field", "id"], "no records"),
        (["-", "-", "--raw"], "only once"),
        (["-", "--raw"], "give --key"),
    ],
)
def test_bad_input_prints_no_result_and_no_control_character(args, cause):
    Path("good").write_text('{"id":1}\n')
    Path("bad").write_text('{"id":2}\n{"\\u001b[2J":3}\n')
    Path("loop").mkdir()
    Path("loop/again").symlink_to(".")
    lines, messages = dry_run(*args, expect=2, input=b"", color=True)
    assert lines == []
    assert cause in messages
    assert "\x1b" not in messages


def test_the_boards_rules_apply_where_a_manifest_is_at_hand():
    args = ["--key-field", "id", "--kind", "pod"]
    assert "not checked against a board's rules" in dry_run(*args, input="id\n1")[1]
    Path("manifest.json").write_text('{"election_scope_id": "another system\'s manifest"}')
    assert "not a usable manifest" in dry_run(*args, input="id\n1")[1]
    Path("manifest.json").write_bytes(Dealer().manifest.encode())
    assert "unknown kind 'pod'" in dry_run(*args, input="id\n1", expect=2)[1]


def test_a_key_that_does_not_tell_ballots_apart_is_pointed_out():
    table = "batch,id\n1,A\n1,B\n2,B\n"
    assert (
        "1 record with the key and kind of an earlier one, such as 'B'"
        in (dry_run("--key-field", "id", input=table)[1])
    )
    assert "earlier" not in dry_run("--key-field", "batch,id", input=table)[1]


def test_a_pipe_is_read_by_name():
    done = bb_mq("post", "--dry-run", "/dev/stdin", "--key-field", "id", input="id\n007\n")
    assert json.loads(done.stdout)["key"] == "007"


def test_the_manual_lists_every_option_and_its_example_holds():
    manual = (ROOT / "docs" / "posting.md").read_text()
    options = {flag for each in post.params for flag in each.opts if flag.startswith("--")}
    assert set(re.findall(r"^\| `(--[a-z-]+)", manual, re.MULTILINE)) == options - {"--dir"}
    table, body = re.search(r"```csv\n(.*?)```\s+```json\n(.*?)\n", manual, re.DOTALL).groups()
    assert read(table)[0].body.decode() == body
