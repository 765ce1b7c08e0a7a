"""A key on which `re` would backtrack for years holds neither a client nor a peer."""

from dataclasses import replace

import pytest

from bb_mq import Item
from bb_mq.formats.rules import Rules
from bb_mq.protocol.poster.attempt import Attempt
from bb_mq.protocol.poster.submitting import prepare
from bb_mq.protocol.wire.messages import Rejected
from bb_mq.transport.switchboard import Switchboard
from tests.fleet.support import PATIENCE_SECONDS, connect, post_all
from tests.fleets import running_fleet

MISTYPED = "1" * 60 + "x"


@pytest.mark.parametrize(
    ("pattern", "backtracks"), [(r"([A-Z0-9]+-?)+", False), (r"(?!0)([A-Z0-9]+-?)+", True)]
)
def test_a_mistyped_key_is_turned_down_at_once(tmp_path, pattern, backtracks):
    rules = Rules.build({"vote": []}, pattern)
    with running_fleet(tmp_path, peers=1, rules=rules) as fleet:
        manifest, keys = fleet.manifest, fleet.deployment.poster_keys()
        # A dishonest poster skips the client's own check.
        unchecked = prepare(replace(rules, key_pattern=""), [vote(MISTYPED)], 0)
        post = Attempt(manifest, keys, *unchecked, 1, b"nonce", False).post
        with Switchboard(manifest, fleet.deployment.addresses, keys) as switchboard:
            answers = switchboard.ask([0], post, is_rejection, PATIENCE_SECONDS)
        assert "this board's pattern" in answers[0].reason

        record = f'{{"key": "{MISTYPED}"}}'
        done = fleet.run("post", "-", "--key-field", "key", input=record, expect=2)
        assert "this board's pattern" in done.stderr
        with connect(fleet) as client:
            post_all(client, [vote("VIC-0042-7781")])

        # A board that the first release made was never warned of at `init`.
        for command in (["up"], ["restart", "web"]):
            assert ("warning: key_pattern" in fleet.run(*command).stderr) == backtracks


def vote(key):
    return Item(kind="vote", key=key, body=b"")


def is_rejection(message):
    return isinstance(message, Rejected)
