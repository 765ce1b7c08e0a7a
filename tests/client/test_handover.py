"""How `handover start` checks and follows its order, against peers whose answers are scripted."""

from types import SimpleNamespace

import pytest

from bb_mq.client import control, handover
from bb_mq.errors import InputError, Refused, Unavailable
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.keys import Keys
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.wire import messages as m
from tests.board.build import publish
from tests.client.scripted import ScriptedPeers, signing
from tests.support import Dealer

KEYS = Keys.generate()


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """The present manifest, a successor of three peers, and that one with its proof."""
    first = Dealer()
    second = first.successor(peers=3)
    awaited = second.manifest
    publish(first, tmp_path_factory.mktemp("board"), [], successor=second)
    rival = first.successor(seed=7).manifest
    return SimpleNamespace(present=first.manifest, next=awaited, heir=second.manifest, rival=rival)


class Peers(ScriptedPeers):
    """Stands in for the switchboard to four peers that obey. The new peers never answer."""

    def __init__(self, chain):
        self.chain, self.period, self.final = chain, 5, False
        self.last_periods, self.copied = [20] * 4, None
        self.too_old, self.operators_to_end, self.lapses = (), 1, 0
        self.told, self.orders = [], {}

    def survey(self):
        return []

    def tell(self, order):
        if order in self.told:
            return
        self.told.append(order)
        if isinstance(order, m.Order):
            self.period += 1
        elif self.lapses:
            self.lapses, self.period = self.lapses - 1, self.period + 2
        else:
            self.orders[order.operator] = order
            if len(self.orders) >= self.operators_to_end:
                self.successor = PeerSet(self.chain.heir, [])

    def statuses(self, _seconds):
        copied, orders = self.copied or (self.period - 1,) * 3, tuple(self.orders.values())
        self.handover_reports = {
            peer: m.HandoverReport(self.chain.next.board_id, last, copied, orders)
            for peer, last in enumerate(self.last_periods)
            if peer not in self.too_old
        }
        return signing(self.period - 1, self.final)

    def with_reports(self, statuses):
        report = m.OrderReport((), self.operators_to_end, self.too_old, m.OpenKinds())
        return Reports(1, statuses, {p: report for p in range(4) if p not in self.too_old})

    def steps(self):
        return [("close" if isinstance(o, m.Order) else "order", o.period) for o in self.told]


@pytest.fixture
def peers(chain, monkeypatch):
    peers = Peers(chain)
    for module in (handover, control):
        monkeypatch.setattr(module, "Switchboard", lambda *_: peers)
    for name in ("_PAUSE", "_APPROVAL", "_READY", "_OTHER_OPERATORS"):
        monkeypatch.setattr(handover, f"{name}_SECONDS", 0)
    monkeypatch.setattr(handover, "_QUICK_SECONDS", 60)
    return peers


def start(peers, keys=KEYS, successor=None, operators_to_end=1, **options):
    said = []
    deployment = SimpleNamespace(
        peers_with_board=lambda: PeerSet(peers.chain.present, []),
        note_successor=lambda _: None,
        operator_keys=lambda: keys,
        operators_to_end=operators_to_end,
    )
    successor = PeerSet(successor or peers.chain.next, [])
    handover.hand_over(deployment, successor, timeout_seconds=60, say=said.append, **options)
    return "\n".join(said)


def test_it_warns_and_closes_a_period_first_and_a_repeat_orders_nothing(peers):
    said = start(peers, before_closing=lambda: peers.told and pytest.fail("it is too late"))
    assert "first release" in said and "With 3 of the retired peers' keys" in said
    assert "has been handed over" in said and "Too few of the new peers answer" in said
    assert "was already handed over" in start(peers)
    assert peers.steps() == [("close", 5), ("order", 6)]


def test_it_closes_again_while_copying_is_slow_but_not_for_ever(peers, monkeypatch):
    monkeypatch.setattr(handover, "_QUICK_SECONDS", 0)
    start(peers)
    assert peers.steps() == [*(("close", period) for period in range(5, 9)), ("order", 9)]


def test_it_does_not_close_the_last_period_that_is_approved(peers):
    peers.last_periods = [20, 20, 5, 4]
    start(peers)
    assert peers.steps() == [("order", 5)]


@pytest.mark.parametrize(
    ("state", "error", "words"),
    [
        ({"last_periods": [9, 9, 4]}, Unavailable, "expired: peer3. Not approved: peer4"),
        (
            {"copied": (4, None, 4)},
            Unavailable,
            "2 that are ready, and it takes 3. Not ready: peer2",
        ),
        ({"final": True}, Refused, "the election has ended"),
        ({"too_old": (2,)}, Refused, "Too old for a handover: peer3"),
    ],
)
def test_it_says_what_is_missing_and_orders_nothing(peers, state, error, words):
    vars(peers).update(state)
    with pytest.raises(error, match=words):
        start(peers)
    assert not peers.told


@pytest.mark.parametrize(("peer", "replacing"), [(2, ["peer3"]), (3, [])])
def test_a_peer_that_is_replaced_or_leaves_may_be_too_old(peers, peer, replacing):
    peers.too_old = (peer,)
    assert "has been handed over" in start(peers, replacing=replacing)


def test_wrong_names_manifests_and_settings_are_refused(peers):
    with pytest.raises(InputError, match="no present peer is named 'north'"):
        start(peers, replacing=["north"])
    with pytest.raises(InputError, match="not a successor"):
        start(peers, successor=Dealer(seed=1).successor().manifest)
    with pytest.raises(Unavailable, match="Approved another successor: peer1, peer2"):
        start(peers, successor=peers.chain.rival)
    with pytest.raises(Refused, match="operators_to_end is 2 here"):
        start(peers, operators_to_end=2)
    start(peers)
    with pytest.raises(Refused, match="handed to another successor"):
        start(peers, successor=peers.chain.rival)


def test_a_second_operator_does_not_let_the_first_ones_order_lapse(peers, monkeypatch):
    peers.operators_to_end = 2
    with pytest.raises(Unavailable, match=r"takes 2 operators, and 1 .* before period 7 ends"):
        start(peers)
    monkeypatch.setattr(handover, "_QUICK_SECONDS", 0)
    assert "has been handed over" in start(peers, Keys.generate())
    assert peers.steps() == [("close", 5), ("order", 6), ("close", 6), ("order", 7)]


def test_an_order_that_lapses_is_renewed_three_times(peers):
    peers.lapses = 4
    with pytest.raises(Unavailable, match="has not been handed over yet"):
        start(peers)
    assert peers.steps()[1:] == [("order", period) for period in (6, 8, 10, 12)]
    peers.lapses = 1
    assert "has been handed over" in start(peers)


def test_a_manifest_with_the_proof_needs_no_old_peer(peers):
    peers.statuses = None
    assert "was already handed over, with period 1" in start(peers, successor=peers.chain.heir)
