"""Any bytes give a message or our own error, and no message can crash a peer or a poster."""

import random
import tracemalloc
from contextlib import suppress
from functools import cache
from typing import get_args

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bb_mq.errors import Invalid
from bb_mq.formats.checkpoint import Head
from bb_mq.limits import MIB
from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.wire import messages as m
from tests.formats.mutations import mutations
from tests.protocol.support import said, started
from tests.simulator.posters import item
from tests.simulator.reading import body_of

ODD_VALUES = [0, 1, 2, 15, 2**63 - 1, None, True, b"", b"\xff" * 32, b"\xff" * 512, "", "\0", []]


def in_a_fallback():
    """A world in the middle of closing with a post in flight, and all that was sent so far."""
    world, sent = started(liars=[3]), []
    liar = world.hosts[3]
    world.network.censor = lambda _source, _target, message: sent.append(message)
    world.post(item("vote", "a"), item("vote", "b"))
    world.post(item("vote", "a", "rival"), item("vote", "c"))
    liar.say([1], liar.endorsement(world.rogue.post([0, 1], [item("file", "short")])))
    world.stranger.post([0], [item("vote", "d")])
    world.run(0.5)
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: any(each.view for _, each in said(world, m.Commit)))
    world.poster.submit([item("vote", "e"), item("vote", "a", "again")])
    world.step()
    return world, sent


@cache
def samples():
    """One message of every type, and of every type of statement."""
    world, sent = in_a_fallback()
    name, share = next(iter(world.oracle.batches)), world.oracle.overheard[m.Share, 1][0]
    liar = world.hosts[3]
    order, kinds = next(iter(world.grounds.orders)), m.KindsPage(1, m.OpenKinds(1, 2, ("a",)), name)
    sent += [
        liar.sign(liar.cosignature(1, Head(1, name))),
        *(m.Accuse(share), m.WantStatus(), world.hosts[0].peer.status()),
        *(m.Busy(name, "why"), m.Missing(name), m.WantSeal(b"n"), m.Seal(b"n", (share,))),
        m.OrderReport((m.PendingOrder(order, "operator"),), 2, (3,)),
        *(kinds, m.OrderNews((share,), (order,), m.KindsDecision(kinds, (share,)))),
        *(liar.sign(m.Upgraded(1)), m.HealthReport(("fault",), ("warning",))),
        *(m.WantEndorsements(1, 0), m.Endorsements(1, (share,))),
        *(handing := m.HandoverOrder(name, 1, 2, name, b"signature"), m.Ready(name, 1)),
        m.HandoverPage(1, m.HandoverTerms(name, b"{}", ("a",)), name),
        m.Time(1, name, 2, bytes(64)),
        m.HandoverReport(name, 2, (1, None), (handing,)),
        m.HandedOver(name, (("tcp://a:1", "tcp://a:2"),), b"{}"),
        *(m.WantFile("checkpoint", 0), m.FilePart("checkpoint", 0, 1, b"x")),
        m.PostAfter(next(each for each in sent if type(each) is m.Post), ("bbr1.", "")),
    ]
    return {type(body_of(each) if type(each) is m.Signed else each): each for each in sent}


def test_every_message_survives_the_wire():
    assert {type(each) for each in samples().values()} == set(get_args(m.Message))
    for message in samples().values():
        assert m.decode_message(m.encode(message)) == message


@settings(max_examples=1000)
@given(st.data())
def test_any_bytes_give_a_message_or_an_error_of_ours(data):
    valid = m.encode(data.draw(st.sampled_from(list(samples().values()))))
    for decode, kind in ((m.decode_message, m.Message), (m.decode_statement, m.Statement)):
        with suppress(Invalid):
            assert isinstance(decode(data.draw(mutations(valid) | st.binary(max_size=64))), kind)


@pytest.mark.parametrize(
    "run", [b"\x91", b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x90"]
)
def test_deep_and_falsely_long_values_cost_little(run):
    inputs = [
        valid[:cut] + run * (MIB // len(run))
        for valid in map(m.encode, samples().values())
        for cut in range(min(len(valid), 24))
    ]
    tracemalloc.start()
    try:
        for data in inputs:
            with pytest.raises(Invalid):
                m.decode_message(data)
        assert tracemalloc.get_traced_memory()[1] < 16 * MIB
    finally:
        tracemalloc.stop()


def variants(value):
    yield from ODD_VALUES
    for at, inner in enumerate(value if isinstance(value, list) else ()):
        yield [*value[:at], *value[at + 1 :]]
        yield [*value[:at], inner, *value[at:]]
        yield from ([*value[:at], changed, *value[at + 1 :]] for changed in variants(inner))


def well_formed_variants(message, decode):
    for changed in variants(msgspec.msgpack.decode(m.encode(message))):
        with suppress(Invalid):
            yield decode(msgspec.msgpack.encode(changed))


@pytest.mark.parametrize("seed", range(3))
def test_no_well_formed_nonsense_keeps_a_period_from_being_published(seed):
    world, _ = in_a_fallback()
    liar, nonsense = world.hosts[3], []
    for message in samples().values():
        nonsense += well_formed_variants(message, m.decode_message)
        if isinstance(message, m.Signed):
            nonsense += map(liar.sign, well_formed_variants(body_of(message), m.decode_statement))
    random.Random(seed).shuffle(nonsense)
    assert len(nonsense) > 500
    caller = Caller(world.rogue.keys.link_key, world.rogue.index)
    for message in nonsense:
        for host in world.honest:
            if isinstance(message, m.Request):
                host.peer.on_request(caller, message, host.peer.context.now)
            elif isinstance(message, m.PeerMessage):
                host.receive(liar.index, message)
        if isinstance(message, m.Reply):
            world.poster.inbox.append((liar.index, message))
    assert world.close().period == 2
