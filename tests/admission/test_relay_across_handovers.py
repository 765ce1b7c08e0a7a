"""A relay whose board gains a roll, and then one that gives a key to another author."""

import shutil
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bb_mq.board.reading.pinned import own_pins
from bb_mq.web.app import make_app
from bb_mq.web.copies import Copies, Copy
from bb_mq.web.posting import Posting
from bb_mq.web.relay import Relay
from bb_mq.web.rolls import LocalRolls
from tests.admission.support import STRANGER
from tests.admission.test_relay import RATE, post
from tests.board.build import vote
from tests.board.handed_over import BOB, NEW_BOB, HandedOver
from tests.support import wait_until
from tests.web.serving import serving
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
