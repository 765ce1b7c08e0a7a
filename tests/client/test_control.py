"""How `close` follows its order, against peers whose answers are scripted."""

from types import SimpleNamespace

import pytest

from bb_mq.client import control
from bb_mq.errors import Refused, Unavailable
from bb_mq.formats.directory import PeerSet
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.wire import messages as m
from tests.client.scripted import ScriptedPeers, signing
from tests.simulator.signatures import cheap_board, keys_of


class Peers(ScriptedPeers):
    """Stands in for a switchboard. `respond` turns the last order into each peer's state."""

    def __init__(self, respond, too_old=(), operators_to_end=1, kinds=None):
        self.orders, self._respond = [], respond
        self._report = m.OrderReport((), operators_to_end, too_old, kinds or m.OpenKinds())

    def tell(self, order):
        self.orders += [order] * (order not in self.orders)

    def statuses(self, _seconds):
        published, final = self._respond(self.orders) if self.orders else (0, False)
        return signing(published, final)

    def with_reports(self, statuses):
        return Reports(1, statuses, dict.fromkeys(range(4), self._report))


@pytest.fixture
def close(monkeypatch):
    def run(peers, **options):
        monkeypatch.setattr(control, "Switchboard", lambda _, at, __: at or peers)
        monkeypatch.setattr(control, "_newest", lambda _, done: done[0].published)
        monkeypatch.setattr(control, "_SWITCHOVER_SECONDS", 0)
        deployment = SimpleNamespace(
            peers_with_board=lambda: (cheap_board(4, 3)[0], ()),
            note_successor=lambda _: None,
            operators_to_end=1,
            operator_keys=lambda: keys_of("operator"),
        )
        return control.close_period(deployment, timeout_seconds=60, **options)

    return run


def test_an_order_that_has_lapsed_is_given_anew_for_the_open_period(close):
    peers = Peers(lambda orders: (2, False) if len(orders) == 1 else (3, True))
    assert close(peers, final=True) == 3
    assert [order.period for order in peers.orders] == [1, 3]


@pytest.mark.parametrize("what", [{"final": True}, {"only": ["cancel"]}])
def test_but_not_for_ever(close, what):
    peers = Peers(lambda orders: (orders[-1].period + 1, False))
    with pytest.raises(Unavailable, match="has lapsed"):
        close(peers, **what)
    assert len(peers.orders) == 4


@pytest.mark.parametrize("published", [1, 2])
def test_nor_against_another_operators_later_order(close, published):
    peers = Peers(lambda _: (published, False), kinds=m.OpenKinds(2, 0, ()))
    with pytest.raises(Refused, match="a later order"):
        close(peers, only=["cancel"])
    assert len(peers.orders) == 1


def test_one_order_does_not_go_out_where_it_would_count_for_two(close):
    peers = Peers(lambda _: (1, True), too_old=(2,), operators_to_end=2)
    with pytest.raises(Refused, match=f"Too old.*{cheap_board(4, 3)[0].peers[2].name}"):
        close(peers, final=True)
    assert peers.orders == []


def test_one_peer_cannot_invent_a_pending_order_or_an_old_peer():
    order = m.PendingOrder(m.Order(bytes(32), 1, 0, True, None), "commission")
    statuses = Peers(None).statuses(0)
    honest, lie = m.OrderReport((), 1, ()), m.OrderReport((order, order), 9, (0, 0))
    reports = Reports(1, statuses, {0: honest, 1: honest, 2: honest, 3: lie})
    assert (reports.pending(), reports.too_old(), reports.operators_to_end()) == ([], [], 1)
    assert Reports(1, statuses, dict.fromkeys(range(3), honest)).too_old() == []  # nor by silence


def test_an_order_that_a_handover_overtakes_is_given_to_the_new_peers(close):
    new = Peers(lambda _: (7, True))

    def hand_over(_orders):
        old.successor = PeerSet(cheap_board(4, 3)[0], new)  # `new` stands for their addresses
        return 1, False

    old = Peers(hand_over)
    assert close(old, final=True) == 7
    assert [order.final for order in old.orders + new.orders] == [True, True]
