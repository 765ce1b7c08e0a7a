"""A relay whose board gains a roll, and then one that gives a key to another author."""

import shutil
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bb_mq import Board
from bb_mq.board.reading.pinned import own_pins
from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.deployment.peer_sets import write_approval
from bb_mq.inputs.rules.reading import read_rules
from bb_mq.supervision.supervise import down, up
from bb_mq.web.app import make_app
from bb_mq.web.copies import Copies, Copy
from bb_mq.web.posting import Posting
from bb_mq.web.relay import Relay
from bb_mq.web.rolls import LocalRolls
from tests.admission.support import STRANGER
from tests.admission.test_relay import RATE, post
from tests.board.build import vote
from tests.board.handed_over import ADMIT, BOB, KINDS, NEW_BOB, HandedOver
from tests.fleet.support import close
from tests.fleet.test_handover import hand_over
from tests.fleets import Fleet
from tests.support import wait_until
from tests.web.serving import fetch, serving
from tests.web.test_posting import Poster


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    return HandedOver(tmp_path_factory.mktemp("chain"))


@contextmanager
def relaying(chain, folder, period):
    """That of an organisation of the second manifest. `manifest` is its client's."""
    own, board = chain.second.manifest, shutil.copytree(chain.at[period], folder / "board")
    peer = SimpleNamespace(board=board, roll_index=folder / "index", suspects=folder / "suspects")
    host = SimpleNamespace(manifest=own, poster=Poster(chain.third), **vars(peer))
    copies, rolls = Copies(own, [board]), LocalRolls(own, [peer])
    relay = Relay(lambda: host.manifest, rolls.of, copies, RATE, lambda: 0)
    with serving(make_app(copies, posting=Posting(host.poster, own.rules, {}.get, relay))) as url:
        host.url = url
        yield host


@pytest.mark.parametrize("told_by", ["the client", "the board"])
def test_it_takes_the_new_roll_once_it_has_it_and_answers_503_until_then(chain, tmp_path, told_by):
    new, old = chain.signed(NEW_BOB, "B", 3), chain.signed(BOB, "B", 8)
    with relaying(chain, tmp_path, 3) as host:
        assert "not on the roll" in post(host, new).problem(422)
        if told_by == "the client":
            host.manifest = chain.third.manifest
        else:
            shutil.copytree(chain.at[4], host.board, dirs_exist_ok=True)
            wait_until(lambda: post(host, new).status != 422)
        for item in (new, old, replace(new, body=new.body + b"!")):
            assert "ask another host" in post(host, item).problem(503)
        assert host.poster.posted == [] and not host.suspects.exists()

        shutil.copytree(chain.at[4], host.board, dirs_exist_ok=True)
        for path in own_pins(chain.third.manifest):
            shutil.copy(chain.board / path, host.board / path)
        wait_until(lambda: post(host, new).status == 200)
        assert "not on the roll" in post(host, old).problem(422)
        assert host.poster.posted == [new]


def test_only_what_is_published_passes_against_the_present_rules(chain, tmp_path, monkeypatch):
    published = [chain.by_bob, chain.unsigned[1], vote("P", kind="pod")]
    with relaying(chain, tmp_path, 5) as host:
        host.manifest = chain.third.manifest
        wait_until(lambda: post(host, chain.signed(STRANGER, "B", 1)).status == 422)
        assert post(host, published).status == 200
        assert "not on the roll" in post(host, chain.signed(BOB, "B", 8)).problem(422)
        assert "not a signed envelope" in post(host, vote("D", b"other")).problem(422)
        assert "only vote" in post(host, vote("R", kind="pod")).problem(401)
        assert host.poster.posted == published
        assert [post(host, chain.by_bob).status for _ in range(RATE)][-2:] == [200, 429]

        searched, has = [], Copy.has
        monkeypatch.setattr(Copy, "has", lambda *args: searched.append(args[2]) or has(*args))
        post(host, chain.signed(STRANGER, "B", 2)).problem(422)
        assert searched == [[chain.election]]  # not the periods in which a roll kept it out
        monkeypatch.setattr("bb_mq.web.limits.MAX_WAITING_REPEATS", 0)
        assert "busy" in post(host, chain.unsigned[1]).problem(503)
        assert post(host, chain.signed(NEW_BOB, "B", 2)).status == 200


def test_a_retired_organisations_relay_posts_to_the_new_peers_by_the_new_roll(tmp_path):
    def rules(author):
        (tmp_path / "voters.csv").write_text(f"public_key,key\n{author.public_key},B\n")
        (tmp_path / "rules.toml").write_text(KINDS + ADMIT)
        rules = read_rules(tmp_path / "rules.toml", tmp_path)
        return {"peers": 1, "rules": rules, "pinned": tmp_path, "throwaway": True}

    def signed(author, counter):
        return author.sign(old.manifest, vote("B"), counter)

    with ExitStack() as stack:
        settings = create(tmp_path / "old", **rules(BOB)).folder / "settings.toml"
        settings.write_text(settings.read_text().replace("\n[web]", "\n[web]\nopen_posting = true"))
        old = Deployment.open(settings.parent)
        succession = {"origin": old.manifest.origin, "predecessor": old.current()}
        new = create(tmp_path / "new", **rules(NEW_BOB), **succession)
        new.access_file.path.write_bytes(old.access_file.path.read_bytes())
        old.operator_keys().save(new.key_file("operator"))
        old.poster_keys().save(new.key_file("poster"))
        for each in (old, new):
            stack.callback(down, each)
            up(each)
        receipts = [post(old.web, signed(BOB, 7)).json()["receipt"]]
        write_approval(old.approval_file, new.current(), last_period=100)
        hand_over(Fleet(old.folder), Fleet(new.folder))

        wait_until(lambda: post(old.web, signed(NEW_BOB, 1)).status == 200)
        assert "not on the roll" in post(old.web, signed(BOB, 8)).problem(422)
        again = post(old.web, [signed(NEW_BOB, 1), signed(BOB, 7)]).json()
        receipts += [line["receipt"] for line in again]
        assert "3 valid" in Fleet(old.folder).run("verify", "-", input="\n".join(receipts)).stdout
        last = close(Fleet(new.folder))
        wait_until(lambda: fetch(old.web.url, "/healthz").json()["published"] == last)
        ((_, body),) = Board.open(old.manifest, old.web.url).items(counted=True)
        assert body == signed(NEW_BOB, 1).body
