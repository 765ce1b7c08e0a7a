"""`bb-mq replace-peer` on real fleets."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psutil
import pytest
from click.testing import CliRunner

from bb_mq import Refused
from bb_mq.cli import main
from bb_mq.deployment.create import create
from bb_mq.supervision.supervise import down
from bb_mq.supervision.supervisord import Supervisord
from tests.fleet.support import Load, check_boards, close, connect, post_all, rival, votes
from tests.fleets import Fleet, running_fleet
from tests.web.serving import fetch

KINDS = '[kinds]\nvote = ["vote", "audit"]\naudit = []\ncancel = []\nfile = []\n'
KILLED_AFTER = """
import os, pkgutil, signal, sys
from bb_mq.cli import main
owner, name = sys.argv[1].rsplit(".", 1)
step = getattr(owner := pkgutil.resolve_name(owner), name)
def last_step(*arguments, **options):
    step(*arguments, **options)
    os.kill(os.getpid(), signal.SIGKILL)
setattr(owner, name, last_step)
main(sys.argv[2:])
"""


def run(folder, *arguments, expect=0):
    """In this process, which saves a start of Python."""
    done = CliRunner().invoke(main, ["--dir", str(folder), *map(str, arguments)])
    assert done.exit_code == expect, (done.output, done.exception)
    return done.output


def killed_after(step, folder, *arguments):
    command = [sys.executable, "-c", KILLED_AFTER, step, "--dir", folder, "replace-peer"]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=180)
    assert done.returncode == -signal.SIGKILL, (step, done.stderr)


def processes_in(folder):
    found = psutil.process_iter(["cwd"])
    return [each for each in found if (each.info["cwd"] or "").startswith(str(folder))]


def check_tidy(folder, names_before):
    """Only the folder's own supervisord and programs run, and it has gained no file."""
    assert sorted(os.listdir(folder)) == names_before
    programs = {process.pid for process in Supervisord(folder).processes().values()}
    assert 0 not in programs
    supervisord = psutil.Process(min(programs)).parent()
    assert set(processes_in(folder)) <= {supervisord, *supervisord.children(recursive=True)}


@contextmanager
def posting_over_http(fleet):
    token, done, posted = fleet.run("token", "new", "kiosk").stdout.strip(), threading.Event(), []

    def keep_posting():
        while not done.wait(0.1):
            (item,) = votes(1)
            fields = {"kind": "vote", "key": item.key, "body": b64encode(item.body).decode()}
            headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}
            url = fleet.deployment.web.url
            answer = fetch(url, "/v1/items", "POST", json.dumps(fields), **headers)
            assert answer.status == 200, answer
            posted.append(item)

    with ThreadPoolExecutor() as pool:
        poster = pool.submit(keep_posting)
        try:
            yield posted
        finally:
            done.set()
        poster.result()


@pytest.mark.long
def test_no_post_fails_while_a_lost_peer_is_replaced(tmp_path):
    with running_fleet(tmp_path) as old:
        folder, peers = old.folder, old.deployment.peers
        with connect(old) as client:
            receipts = post_all(client, before := votes(300))
        close(old)
        secrets = [peer.keys().sign_seed.hex().encode() for peer in peers]
        (peers[0].evidence / "peer3-equivocation.json").write_text("{}")
        for job in ("peer", "publisher", "store"):
            old.supervisor("stop", f"peer3-{job}")
        shutil.rmtree(peers[2].folder)
        elsewhere = tmp_path / "elsewhere"
        run(folder, "poster", "new", "idle", "--to", elsewhere)
        names, web = sorted(os.listdir(folder)), old.pid("web")

        with connect(Fleet(elsewhere)) as idle, Load(old) as load, posting_over_http(old) as posted:
            kept = {n: (folder / n).read_bytes() for n in ("settings.toml", "access.json")}
            assert "4 of 4 peers can sign" in old.run("replace-peer", "peer3").stderr
            load.wait_for_more()
            receipts += post_all(idle, votes(1))
            with pytest.raises(Refused, match="clashes"):
                idle.post(rival(before[0]))

        new = Fleet(folder)
        assert new.manifest.previous == old.manifest and new.pid("web") == web
        assert kept == {name: (folder / name).read_bytes() for name in kept}
        check_tidy(folder, names)
        files = [path.read_bytes() for path in folder.rglob("*.key")]
        assert not any(secret in data for secret in secrets for data in files)
        assert os.listdir(peers[0].evidence) == ["before-handover-1-peer3-equivocation.json"]
        published = check_boards(new, close(new), receipts + load.receipts)
        assert posted and {item.key for item in posted} <= {key for key, _, _ in published}
        assert fetch(new.deployment.web.url, "/healthz").status == 200

        down(folder)
        for peer in peers[:2]:
            peer.key_file.unlink()
        assert "peer1: no answer; peer2: no answer" in run(
            folder, "replace-peer", "peer1", expect=3
        )
        assert sorted(os.listdir(folder)) == names
    assert not processes_in(folder)


@pytest.mark.long
def test_it_survives_a_kill_after_each_step_and_brings_rules_and_takes_them_away(tmp_path):
    (tmp_path / "schema.json").write_text('{"type": "object"}')
    (plain := tmp_path / "plain.toml").write_text(KINDS)
    validator = 'validator = { name = "json-schema", parameters = "schema.json" }'
    (strict := tmp_path / "strict.toml").write_text(f"{KINDS}[admit.file]\n{validator}\n")
    original = Fleet(folder := create(tmp_path / "fleet", peers=1).folder)
    names, (first, second) = sorted(os.listdir(folder)), votes(2)
    cli, files = "bb_mq.cli.replace_peer", "bb_mq.deployment.replacement"

    def post(item):
        with connect(Fleet(folder)) as client:
            return client.post(item)

    def is_unfinished(command="status"):
        return "replace-peer peer1" in run(folder, command)

    try:
        killed_after(f"{files}._take_after", folder, "peer1", "--rules", strict)
        receipts = [post(first)]
        killed_after(f"{files}.Replacement.begin", folder, "peer1")
        killed_after(f"{cli}.write_approval", folder, "peer1", "--rules", strict)
        assert "other rules" in run(folder, "replace-peer", "peer1", "--rules", plain, expect=2)
        for step in (f"{cli}.hand_over", f"{cli}.close_period"):
            killed_after(step, folder, "peer1")
            assert is_unfinished()
            if step.endswith("hand_over"):
                assert is_unfinished("down") and not processes_in(folder)
                assert is_unfinished("up")
            receipts.append(post(*votes(1)))
        killed_after(f"{files}.Replacement.begin_moving", folder, "peer1")
        assert is_unfinished() and "moving" in run(folder, "restart", expect=3)
        killed_after(f"{files}.Replacement.move", folder, "peer1")
        assert is_unfinished()
        run(folder, "replace-peer", "peer1")
        check_tidy(folder, names)
        assert not is_unfinished() and "peer1-validator" in Supervisord(folder).processes()
        with pytest.raises(Refused, match="validator"):
            post(rival(second, "file"))

        # This time it is cut short between the two renames, and `up` finishes it.
        killed_after(f"{files}._erase", folder, "peer1", "--rules", plain)
        assert "peer1-validator" not in Supervisord(folder).processes()
        assert is_unfinished() and is_unfinished("down")
        shutil.rmtree(folder / "peers/peer1")
        assert not is_unfinished("up")
        check_tidy(folder, names)
        fleet = Fleet(folder)
        assert fleet.manifest.handovers == 2 and fleet.deployment.peers[0].keys().share_secret
        receipts.append(post(rival(second, "file")))
        with pytest.raises(Refused, match="clashes"):
            post(rival(first))

        # New peers that come too late are removed.
        killed_after(f"{cli}.write_approval", folder, "peer1")
        check_boards(original, close(fleet, final=True), receipts)
        assert "election has ended" in run(folder, "replace-peer", "peer1", expect=1)
        check_tidy(folder, names)
    finally:
        down(folder)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return create(tmp_path_factory.mktemp("made") / "fleet").folder


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('[peers.peer4]\nstore_url = "unix:///nowhere"', "'peers.peer4.store_url'"),
        ('[peers.peer4]\nlisten = "127.0.0.1:7101"', "'peers.peer4.listen'"),
        ("", "does not run peer4"),
    ],
)
def test_settings_that_cannot_be_kept_are_refused(made, tmp_path, table, words):
    settings = shutil.copytree(made, tmp_path / "fleet") / "settings.toml"
    settings.write_text(settings.read_text().replace("[peers.peer4]", table))
    assert words in run(settings.parent, "replace-peer", "peer1", expect=2)


def test_other_mistakes_are_refused_before_anything_starts(made, tmp_path):
    folder = shutil.copytree(made, tmp_path / "fleet")
    assert "no peer named 'peer9'" in run(folder, "replace-peer", "peer9", expect=2)
    (other := tmp_path / "rules.toml").write_text("[kinds]\nnote = []\n")
    assert "must keep" in run(folder, "replace-peer", "peer1", "--rules", other, expect=2)
    (folder / "peers/peer2/elsewhere").symlink_to(tmp_path)
    assert "is a link" in run(folder, "replace-peer", "peer1", expect=2)
    (folder / "next").mkdir()
    assert "in the way" in run(folder, "replace-peer", "peer1", expect=2)
    (folder / "operator.key").unlink()
    assert "no operator key" in run(folder, "replace-peer", "peer1", expect=2)
    assert not processes_in(folder)
