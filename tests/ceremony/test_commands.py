"""The steps as organisations run them, with the commands of docs/ceremony.md."""

import fcntl
import json
import os
import shutil
import socket
import stat
from base64 import b64decode, b64encode
from itertools import pairwise

import pytest
from msgspec.structs import replace

from bb_mq.ceremony import folder, messages, rounds
from bb_mq.crypto import bls
from bb_mq.deployment import Deployment
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from tests.ceremony.organisations import (
    NAMES,
    STEPS,
    Organisation,
    documented_commands,
    organisations,
    take_step,
)
from tests.support import bb_mq


def files_under(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def holders(root, secret):
    """The files that hold this secret, in any of its usual spellings."""
    spellings = [secret, secret.hex().encode(), b64encode(secret), b"%d" % int.from_bytes(secret)]
    return [path for path, data in files_under(root).items() if any(s in data for s in spellings)]


def secrets_of(party):
    held = json.loads(party.state.read_text())["secrets"]
    return {name: b64decode(value) for name, value in held.items()}


def signed_again(party, step, **changes):
    """A file that `party` sent, changed and signed with its own key."""
    held, message = secrets_of(party), messages.parse(party.sent(step).read_text(), step)
    keys = Keys(held["sign_seed"], held["link_secret"])
    body = replace(message.body, **changes)
    return messages.sign(keys, message.ceremony, party.name, body).encode()


def boxes_of(party):
    return messages.parse(party.sent("deal").read_text(), "deal").body.shares


def test_the_manual_gives_four_deployments_of_one_board_offline(tmp_path, monkeypatch):
    assert list(documented_commands()) == ["start", "join", "deal", "confirm", "finish"]
    for name in ("connect", "connect_ex", "sendto"):
        monkeypatch.setattr(socket.socket, name, lambda *_: pytest.fail("used the network"))
    parties = organisations(tmp_path, through="confirm")
    (fingerprint,) = {party.step("finish").stdout for party in parties}
    assert len({(party.folder / "manifest.json").read_bytes() for party in parties}) == 1
    shares = {}
    for index, party in enumerate(parties):
        deployment = Deployment.open(party.folder)
        (peer,) = deployment.peers
        assert (peer.name, peer.index) == (party.name, index)
        assert deployment.addresses == [
            (f"tcp://{name}.example:7101", f"tcp://{name}.example:7102") for name in NAMES
        ]
        shares[index] = peer.keys().share(b"message")
    manifest = deployment.manifest
    assert bytes.fromhex(fingerprint) == manifest.board_id
    assert (manifest.origin, manifest.threshold) == ("elections.example/2027", 3)
    del shares[1]
    assert manifest.signed_by_group(b"message", manifest.combine(shares))


def test_a_lone_party_with_its_own_rules_in_real_processes(tmp_path):
    (tmp_path / "rules.toml").write_text('key_pattern = "[0-9]+"\n[kinds]\npod = ["pod"]\n')
    terms = ["--origin", "o.example", "--peers", "solo", "--rules", "rules.toml"]
    bb_mq("ceremony", "start", *terms, "--name", "solo", "--address", "[::1]:9,7", cwd=tmp_path)
    for step in STEPS[1:]:
        bb_mq("ceremony", step, cwd=tmp_path)
    deployment = Deployment.open(tmp_path)
    assert deployment.addresses == [("tcp://[::1]:9", "tcp://[::1]:7")]
    assert deployment.manifest.rules.kinds == {"pod": {"pod"}}
    assert deployment.manifest.rules.key_pattern == "[0-9]+"


def test_each_step_says_what_to_send_to_whom_and_what_comes_next(tmp_path):
    parties = organisations(tmp_path)
    for step, following in pairwise(STEPS):
        take_step(parties, step)
        said = parties[1].step(step).stderr
        assert "Send this file to north, south, west" in said
        assert f"bb-mq ceremony {following} --dir board" in said
    terms = parties[1].step("hello").stderr
    assert "elections.example/2027" in terms and "3 of 4" in terms
    assert "vote, which clashes with audit, vote" in terms
    said = parties[1].step("finish").stderr
    assert "aloud" in said and "bb-mq up --dir board" in said


def test_repeating_any_earlier_step_changes_nothing(tmp_path):
    parties = organisations(tmp_path)
    for done, step in enumerate(STEPS, 1):
        take_step(parties, step)
        before = files_under(tmp_path)
        for party in parties[:2]:
            shutil.rmtree(party.folder / "ceremony" / "outbox")
            for again in STEPS[:done]:
                party.step(again)
        assert files_under(tmp_path) == before


def test_repeating_the_last_step_does_not_permit_a_new_store_again(tmp_path):
    north = organisations(tmp_path, through="finish")[0]
    permit = Deployment.open(north.folder).peers[0].new_store_permit
    permit.unlink()
    north.step("finish")
    assert not permit.exists()


class PowerCut(BaseException):
    pass


@pytest.mark.parametrize("stored", [False, True])
def test_a_crash_at_any_write_is_mended_by_repeating_the_step(tmp_path, monkeypatch, stored):
    parties, real_replace, crashed_at = organisations(tmp_path), os.replace, set()

    def crash_once_per_file(source, target):
        if (step, str(target)) in crashed_at:
            return real_replace(source, target)
        crashed_at.add((step, str(target)))
        if stored:
            real_replace(source, target)
        raise PowerCut

    north, sent = parties[0], set()
    for step in STEPS:
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", crash_once_per_file)
            while True:
                try:
                    north.step(step)
                    break
                except PowerCut:
                    continue
                finally:
                    sent.update(files_under(north.folder / "ceremony" / "outbox").items())
        take_step(parties, step)
    assert len(crashed_at) >= 8 and len(sent) == 3
    deployment = Deployment.open(north.folder)
    assert deployment.manifest == Manifest.load(parties[1].folder / "manifest.json")
    (peer,) = deployment.peers
    assert bls.public_key(peer.keys().share_secret) == deployment.manifest.peers[0].share_key
    assert peer.new_store_permit.exists()


def test_secrets_are_owner_only_and_those_of_the_ceremony_are_gone_at_the_end(
    tmp_path, monkeypatch
):
    polynomials, share_of = set(), bls.share_of
    monkeypatch.setattr(
        rounds.bls, "share_of", lambda p, peer: polynomials.add(tuple(p)) or share_of(p, peer)
    )
    parties = organisations(tmp_path, through="confirm")
    held = secrets_of(parties[0])
    for secret in held.values():
        assert holders(tmp_path, secret) == [parties[0].state]
    assert stat.S_IMODE(parties[0].state.stat().st_mode) == 0o600
    assert len(polynomials) == 4
    for polynomial in polynomials:
        for value in [*polynomial, *(share_of(polynomial, peer) for peer in range(4))]:
            assert not holders(tmp_path, value.to_bytes(32))

    shutil.copy(parties[0].state, parties[0].state.with_name(".tmp-left-by-a-crash"))
    take_step(parties, "finish")
    assert not holders(tmp_path, held["box_secret"])
    share = Deployment.open(parties[0].folder).peers[0].keys().share_secret.to_bytes(32)
    for secret in (share, held["sign_seed"]):
        (key_file,) = holders(tmp_path, secret)
        assert stat.S_IMODE(key_file.stat().st_mode) == 0o600


def test_missing_stale_and_damaged_files_are_named_and_can_be_put_right(tmp_path):
    earlier = organisations(tmp_path / "earlier", through="confirm")
    parties = organisations(tmp_path, through="hello")
    north = parties[0]
    for step, needs in (("deal", "hello"), ("confirm", "deal"), ("finish", "confirmation")):
        file = north.inbox / f"west.{needs}.json"
        good = file.read_text()
        file.unlink()
        assert f"the {needs} of west is missing" in north.step(step, expect=3).stderr
        for text, status, cause in (
            (earlier[3].sent(needs).read_text(), 1, f"this {needs} of west is stale"),
            (good.replace('"sender": "west"', '"sender": "east"'), 1, "changed after it was made"),
            (good[:200], 2, "is damaged"),
            (good.replace('"version": 1', '"version": 3, "new": 0'), 2, "format version 3"),
            (north.state.read_text(), 2, "is not a ceremony file"),
        ):
            file.write_text(text)
            said = north.step(step, expect=status).stderr
            assert file.name in said and cause in said
            assert not (north.folder / "manifest.json").exists()
        file.write_text(good, encoding="utf-16", newline="\r\n")  # as some mail programs leave it
        take_step(parties, step)


def test_a_wrong_share_ends_the_ceremony_and_everybody_names_the_dealer(tmp_path):
    north, east, south, west = parties = organisations(tmp_path, through="deal")
    wrong = signed_again(west, "deal", shares=boxes_of(west)[::-1])
    (north.inbox / "west.deal.json").write_bytes(wrong)
    seed, verdict = secrets_of(north)["sign_seed"], "west signed a wrong deal: its share for north"
    said = north.step("confirm", expect=1).stderr
    assert verdict in said and "north.complaint.json" in said
    east.step("confirm")
    north.send(north.sent("complaint"), parties)
    assert verdict in east.step("finish", expect=1).stderr
    assert verdict in south.step("confirm", expect=1).stderr

    # The complaint made north's box key public, so not even a good deal may revive the ceremony.
    west.send(west.sent("deal"), [north])
    for step in STEPS:
        assert verdict in north.step(step, expect=1).stderr
    assert not north.sent("confirmation").exists() and not holders(tmp_path, seed)


def test_a_party_that_has_confirmed_never_gives_up_its_box_key(tmp_path):
    north, _, _, west = organisations(tmp_path, through="confirm")
    box_secret = secrets_of(north)["box_secret"]
    wrong = signed_again(west, "deal", shares=boxes_of(west)[::-1])
    (north.inbox / "west.deal.json").write_bytes(wrong)
    assert "west is two-faced" in north.step("confirm", expect=1).stderr
    assert not holders(tmp_path, box_secret)


def test_a_two_faced_dealer_is_named_and_no_honest_party_gets_a_board(tmp_path):
    north, east, south, west = parties = organisations(tmp_path, through="hello")
    twin = Organisation(tmp_path / "twin", "west")
    shutil.copytree(west.home, twin.home, dirs_exist_ok=True)
    take_step(parties, "deal")
    twin.send(twin.step("deal").stdout.strip(), [east])
    take_step(parties, "confirm")
    for party in (north, east, south):
        assert "west is two-faced" in party.step("finish", expect=1).stderr
        assert party.sent("complaint").exists()
        assert not (party.folder / "manifest.json").exists()


def test_steps_out_of_order_say_what_comes_first(tmp_path):
    parties = organisations(tmp_path)
    assert "ceremony start" in parties[0].step("deal", expect=2).stderr
    take_step(parties, "hello")
    assert "ceremony deal" in parties[0].step("confirm", expect=2).stderr
    take_step(parties, "deal")
    assert "ceremony confirm" in parties[0].step("finish", expect=2).stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--name", "centre"], "not among the peers"),
        (["--threshold", "2"], "two thirds"),
        (["--rules", "absent.toml"], "cannot read absent.toml"),
        (["--address", "north.example"], "expected HOST:PORT"),
        (["--address", "north.example:65535"], "port from 1 to 65535"),
        (["--address", "north.example:7,7"], "two different ports"),
        (["--address", "*:7101"], "not a host"),
        (["--address", "0.0.0.0:7101"], "the others reach you"),
    ],
)
def test_wrong_options_leave_nothing_behind(tmp_path, options, cause):
    north = organisations(tmp_path)[0]
    assert cause in north.step("hello", *options, expect=2).stderr
    assert not north.folder.exists()


def test_a_folder_in_use_is_never_overwritten(tmp_path):
    north, east, *_ = organisations(tmp_path, through="hello")
    other = organisations(tmp_path / "other", through="hello")[0]
    other.send(other.sent("hello"), [east])
    (north.home / "old").mkdir()
    (north.home / "old" / "manifest.json").write_text("{}")
    before = files_under(tmp_path)
    for options in (["--origin", "x.example"], ["--name", "east"], ["--address", "x:1"]):
        assert "already takes part" in north.step("hello", *options, expect=2).stderr
    assert "already takes part" in east.step("hello", expect=2).stderr
    assert "already holds a board" in north.step("hello", "--dir", "old", expect=2).stderr
    assert files_under(tmp_path) == before


def test_joining_checks_the_invitation(tmp_path):
    north, east, *_ = organisations(tmp_path)
    north.step("hello")
    invitation, hello = east.inbox / "north.hello.json", north.sent("hello").read_text()
    terms = messages.parse(hello, "hello").body.terms
    invitation.write_bytes(signed_again(north, "hello", terms=replace(terms, threshold=2)))
    assert "north proposes wrong terms" in east.step("hello", expect=1).stderr
    invitation.write_text(hello.replace('"threshold": 3', '"threshold": 4'))
    assert "changed after it was made" in east.step("hello", expect=1).stderr
    invitation.write_text(hello)
    assert "give your own --name" in east.step("hello", "--name", "north", expect=2).stderr
    assert not east.folder.exists()


def test_damaged_secrets_blame_no_dealer(tmp_path):
    north = organisations(tmp_path, through="deal")[0]
    good = b64encode(secrets_of(north)["box_secret"])
    north.state.write_bytes(north.state.read_bytes().replace(good, b64encode(bytes(32))))
    assert "state.json is damaged" in north.step("confirm", expect=2).stderr


def test_two_steps_cannot_run_at_once(tmp_path):
    north = organisations(tmp_path, through="hello")[0]
    descriptor = os.open(north.state.parent, os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert "another step is running" in north.step("deal", expect=3).stderr
    os.close(descriptor)
    north.step("deal")


def test_received_names_and_contents_do_not_reach_the_terminal_raw(tmp_path):
    north = organisations(tmp_path, through="hello")[0]
    for name, text in (("\x1b]0;x\x07.json", "{}"), ("x.json", '{"version":1,"\\u001b]0;x":0}')):
        (north.inbox / name).write_text(text)
        assert "\x1b" not in north.step("deal", expect=2).stderr
        (north.inbox / name).unlink()
    (north.inbox / "big.json").write_bytes(b" " * (folder.MAX_FILE_BYTES + 1))
    assert "larger than the limit" in north.step("deal", expect=2).stderr
