"""An order takes effect at every honest peer within two periods, or else at none, ever."""

import pytest
from msgspec.structs import replace

from bb_mq import Receipt, Refused, limits
from bb_mq.formats.directory import Access
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.orders import first_page_digest
from tests.protocol.support import items_on, replies, said, started
from tests.simulator.host import Host, Store
from tests.simulator.orders import Orders
from tests.simulator.posters import RawCaller, item
from tests.simulator.reading import statements_in
from tests.simulator.signatures import listed

CANCEL = ("cancel",)
BOTH_ORDERS = pytest.mark.parametrize("what", [{"final": True}, {"only": CANCEL}], ids=str)


class Logging(Host):
    def __init__(self, world, index):
        super().__init__(world, index)
        self.logged = []

    def release(self, output):
        self.logged += [(each.author, each.fate) for each in output.orders]
        super().release(output)


def switched(*arguments, **options):
    """A world in which all have said that they are upgraded, the puppets too."""
    world = started(*arguments, host=Logging, **options)
    for liar in (host for host in world.hosts if host.lies):
        liar.send([0], m.OrderNews((liar.sign(m.Upgraded(1)),), (), None))
    world.run_until(lambda: not any(report(host).too_old for host in world.honest))
    return world


def report(host):
    return host.peer._orders.report()


def show(liar, peers, order):
    """By each way that a peer has."""
    liar.beat(peers, orders=(order,))
    liar.send(peers, m.OrderNews((), (order,), None))


def is_obeyed(world):
    (outcome,) = world.post(item("vote", f"probe {world.tick}"))
    assert isinstance(outcome, Receipt | Refused)
    return isinstance(outcome, Refused)


def with_second_operator(world):
    access = Access(world.access.posters, (*world.access.operators, listed("deputy")))
    for host in world.hosts:
        host.admit(access)
    return RawCaller(world, "deputy")


@BOTH_ORDERS
@pytest.mark.parametrize("closes", [1, 2, 5])
@pytest.mark.parametrize("shown_to", [[0], [0, 1, 2]])
def test_a_withheld_order_holds_for_its_period_and_the_next_and_then_lapses(what, closes, shown_to):
    world = switched(liars=[3])
    order = world.operator.signed_order(1, **what)
    for _ in range(closes):
        world.close()
    show(world.hosts[3], shown_to, order)
    world.run(10)
    assert is_obeyed(world) == (closes == 1)
    assert {host.published for host in world.honest} == {max(closes, 2)}
    assert world.hosts[0].logged[-1][1] == (
        "accepted" if closes == 1 else "ignored as old or repeated"
    )


@BOTH_ORDERS
def test_an_order_that_one_peer_takes_at_the_last_moment_leaves_nobody_stopped(what):
    """The board needs all three honest peers, so a post shows that each one goes on."""
    world = switched(liars=[3])
    order = world.operator.signed_order(1, **what)
    world.close()
    world.network.lose_statements(m.Commit, world.everyone)
    world.operator.order(world.everyone, 2)
    world.run_until(lambda: len(said(world, m.Vote, 2)) == 3)
    show(world.hosts[3], [0], order)
    world.run(3)
    assert report(world.hosts[0]).pending[0].order == order
    world.network.heal()
    world.run(20)
    assert not is_obeyed(world)
    for host in world.honest:
        assert (host.published, host.logged[-1][1], report(host).pending) == (2, "lapsed", ())


@BOTH_ORDERS
def test_an_order_in_fewer_than_t_records_takes_no_effect(what):
    world = switched(liars=[3])
    world.close()
    world.hosts[2].admit(Access(world.access.posters, ()))  # so it ignores the order
    world.operator.order(world.everyone, 2, **what)
    world.run(30)
    assert not is_obeyed(world)
    assert {host.published for host in world.honest} == {3}


@BOTH_ORDERS
def test_what_a_pending_order_would_forbid_gets_busy(what):
    world = switched()
    world.close()
    world.network.lose_statements(m.Commit, world.everyone)
    world.operator.order(world.everyone, 2, **what)
    world.run(2)
    vote, cancel = (world.poster.submit([item(kind, kind)]) for kind in ("vote", "cancel"))
    world.rogue.post([0], [item("vote", "raw")], period=3)
    world.run(3)
    assert "order" in replies(world.rogue, m.Busy)[0][1].reason
    assert (vote.outcomes, bool(cancel.outcomes[0])) == ([None], "only" in what)
    world.network.heal()
    world.run_until(lambda: vote.outcomes[0])
    assert isinstance(vote.outcomes[0], Refused)


def test_so_does_what_a_pending_order_would_allow_again():
    world = switched()
    world.close(only=CANCEL)
    world.network.lose_statements(m.Commit, world.everyone)
    world.operator.order(world.everyone, world.open_period(), only=())
    world.run(2)
    vote, cancel = (world.poster.submit([item(kind, kind)]) for kind in ("vote", "cancel"))
    world.run(3)
    assert vote.outcomes == [None] and isinstance(cancel.outcomes[0], Receipt)
    world.network.heal()
    world.run_until(lambda: vote.outcomes[0])
    assert isinstance(vote.outcomes[0], Receipt)


@BOTH_ORDERS
def test_the_ordinary_case_takes_one_period_and_no_fallback(what):
    world = switched()
    world.close()
    world.post(item("vote", "k"))
    board = world.close(**what)
    assert (board.period, len(items_on(board)), said(world, m.ViewChange, 2)) == (2, 1, [])
    assert is_obeyed(world) and world.open_period() == 3


@BOTH_ORDERS
@pytest.mark.parametrize("says_final", [False, True])
def test_a_liar_that_answers_first_cannot_veto_an_order_under_an_honest_leader(what, says_final):
    world = switched(liars=[1])  # peer 3 leads view 1 of period 2
    world.close()
    liar = world.hosts[1]
    world.network.lose_statements(m.Vote, world.everyone)
    world.operator.order(world.everyone, 2, **what)
    world.run_until(lambda: said(world, m.Vote, 2))
    late = world.hosts[2]

    def censor(source, _target, message):
        kinds = {type(each) for each in statements_in(message)}
        return m.Vote in kinds or (source == late.index and m.ViewChange in kinds)

    world.network.censor = censor
    liar.beat(world.everyone)
    liar.say(
        world.everyone, m.ViewChange(2, 1, liar.record(2, final=says_final and "only" in what), ())
    )
    world.run_until(lambda: len(said(world, m.ViewChange, 2)) == 3)
    world.run(0.5)
    assert not said(world, m.Proposal, 2)
    world.network.heal()
    world.hosts[3].inbox.append((2, late.peer._closing.agreement.statements[-1]))
    world.run(10)
    assert is_obeyed(world) and world.hosts[0].published == 2


@BOTH_ORDERS
@pytest.mark.parametrize("how", ["was down", "restarts", "lost its store"])
def test_a_peer_that_comes_back_learns_the_decision(what, how):
    world = switched()
    absent = world.hosts[0]
    if how == "was down":
        absent.crash()
    world.close(**what)
    for _ in range(0 if "final" in what else 4):
        world.close()
    if how == "lost its store":
        absent.replace_store(Store())
    absent.restart()
    world.run(3)
    absent.peer.recover()
    world.run(3)
    while absent.peer.status().state != "signing":
        world.close()
        world.run(3)
    world.rogue.post([0], [item("vote", "k")], world.open_period())
    world.run(1)
    ((_, verdict),) = replies(world.rogue, m.Verdict)
    assert verdict.refusals[0].cause == ("ended" if "final" in what else "closed")


def test_so_does_one_that_missed_an_order_which_has_since_lapsed():
    world = switched()
    world.close()
    world.hosts[0].crash()
    world.close(only=CANCEL)
    for _ in range(3):
        world.close()
    world.hosts[0].start()
    world.run(5)
    Orders(world, ambushes=None).demand_one_mind(world.honest)
    assert world.hosts[0].peer.status().only == CANCEL


def test_a_peer_that_marked_its_record_final_stays_paused_across_a_restart():
    world = switched()
    world.network.lose_statements(m.Commit, world.everyone)
    world.operator.order(world.everyone, 1, final=True)
    world.run(3)
    for host in world.hosts:
        host.admit(Access(world.access.posters, ()))  # even though the order no longer counts
        host.restart()
        host.inbox += [(peer, m.Heartbeat(0, (), (), (), (), b"", (), ())) for peer in host.others]
    world.run(3)
    world.rogue.post(world.everyone, [item("vote", "k")], period=2)
    world.run(3)
    assert not said(world, m.Endorsement, 2) and len(replies(world.rogue, m.Busy)) == 4


def test_of_rival_orders_the_end_comes_first_and_then_the_later():
    world = switched()
    world.close()
    first = world.operator.signed_order(2, only=CANCEL)
    world.step()
    second = world.operator.signed_order(2, only=("file",))
    world.operator.send([0, 1], first)
    world.operator.send([2, 3], second)
    world.run(10)
    assert {host.peer.status().only for host in world.hosts} == {("file",)}
    period = world.open_period()
    world.operator.order([0, 1], period, only=())
    world.operator.order([2, 3], period, final=True)
    world.run(10)
    assert all(host.publisher.board.final for host in world.hosts)


def test_two_orders_of_the_same_millisecond_do_not_divide_the_peers():
    world = switched()
    for peers, only in (([0, 1], CANCEL), ([2, 3], ("file",))):
        world.operator.send(peers, world.operator.signed_order(1, only=only))
    world.run(10)
    assert {host.peer.status().only for host in world.hosts} == {("file",)}


@pytest.mark.parametrize("forgery", ["older", "other page", "too few", "votes"])
def test_only_a_newer_decision_changes_the_kinds(forgery):
    world = switched(liars=[3])
    world.close(only=CANCEL)
    older = world.hosts[0].peer._orders.kinds.decision
    world.close(only=())
    newer = world.hosts[0].peer._orders.kinds.decision
    page = m.KindsPage(3, m.OpenKinds(3, 0, CANCEL), bytes(32))
    own = world.hosts[3].sign(m.Commit(3, 0, m.Value(first_page_digest(page), False)))
    decision = {
        "older": older,
        "other page": m.KindsDecision(page, newer.commits),
        "too few": m.KindsDecision(page, (own,) * 3),
        "votes": m.KindsDecision(page, tuple(world.oracle.overheard[m.Vote, 2][:3])),
    }[forgery]
    world.hosts[3].send(world.everyone, m.OrderNews((), (), decision))
    world.run(2)
    assert not is_obeyed(world)


@pytest.mark.parametrize("closes", [0, 1, 2])
def test_two_operators_must_sign_within_two_periods(closes):
    world = switched(operators_to_end=2)
    deputy = with_second_operator(world)
    for _ in range(2):  # one operator's two orders are one
        world.operator.order(world.everyone, 1, final=True)
        world.run(5)
    assert world.open_period() == 1 and not is_obeyed(world)
    assert [each.author for each in report(world.hosts[0]).pending] == ["operator"]
    for _ in range(closes):
        world.close()
    deputy.order([0], world.open_period(), final=True)
    world.run(10)
    assert is_obeyed(world) == (closes < 2)


def test_one_operators_orders_of_two_periods_count_once():
    world = switched(operators_to_end=2)
    world.operator.order(world.everyone, 1, final=True)
    world.close()
    world.operator.order(world.everyone, 2, final=True)
    world.run(10)
    assert not is_obeyed(world)


def test_a_revoked_operators_order_no_longer_counts():
    world = switched(operators_to_end=2)
    deputy = with_second_operator(world)
    deputy.order(world.everyone, 1, final=True)
    world.run(2)
    for host in world.hosts:
        host.admit(world.access)
    world.operator.order(world.everyone, 1, final=True)
    world.run(10)
    assert not is_obeyed(world)
    assert len(report(world.hosts[0]).pending) == 1


@BOTH_ORDERS
def test_until_every_peer_has_upgraded_one_order_of_any_age_holds(what):
    world = started(liars=[3], operators_to_end=2)
    order = world.operator.signed_order(1, **what)
    for _ in range(4):
        world.close()
    assert report(world.hosts[0]).too_old == (3,)
    world.hosts[3].beat([0], orders=(order,))
    world.run(10)
    assert is_obeyed(world)


def test_nobody_can_say_for_another_peer_that_it_has_upgraded():
    world = started(liars=[3])
    world.hosts[2].crash()
    liar = world.hosts[3]
    others = (world.hosts[0].peer._orders.switchover.statements[0], liar.sign(m.Call(1)))
    liar.send(
        [0], m.OrderNews((replace(liar.sign(m.Upgraded(1)), signature=b"x"), *others), (), None)
    )
    world.run(2)
    assert 3 in report(world.hosts[0]).too_old


def test_each_order_is_logged_once_with_its_author_and_a_flood_is_not():
    world = switched(liars=[3])
    world.close()
    world.hosts[0].restart()
    world.run(5)
    assert world.hosts[0].logged == [("operator", "accepted")]
    for _ in range(2 * limits.MAX_IGNORED_ORDERS):
        world.rogue.order([0], 2, final=True)
        world.step()
    assert world.hosts[0].logged[1:] == [("", "ignored as not listed")] * limits.MAX_IGNORED_ORDERS


def test_a_flood_of_ignored_orders_keeps_no_sound_one_out():
    world = switched()
    for _ in range(limits.MAX_IGNORED_ORDERS):
        world.rogue.order(world.everyone, 1)
        world.step()
    assert world.close().period == 1


def as_version_1(host, kinds_order=None, final_order=None, only=(), stopped_in=0):
    """Put the store as the first release would have left it."""
    lasting = host.store.tables[LASTING]
    state = host.peer._sealing._state
    for field in (b"open period", b"closing order", b"kinds", b"ending", b"upgraded"):
        lasting.pop(field, None)
    fields = state.period, state.seal, state.opened_at, state.call
    lasting[b"sealing"] = m.encode((*fields, None, kinds_order, final_order, only, stopped_in))


def test_an_upgraded_store_keeps_its_period_and_its_closed_kinds():
    world = started()
    for _ in range(3):
        world.close()
    for host in world.hosts:
        as_version_1(host, world.operator.signed_order(1, only=CANCEL), only=CANCEL)
        host.crash(restart_seconds=1)
    world.run(3)
    assert world.open_period() == 4 and is_obeyed(world)
    for _ in range(3):
        world.close()
    assert is_obeyed(world)


def test_a_peer_that_the_first_release_has_stopped_takes_the_others_with_it():
    world = started()
    for _ in range(3):
        world.close()
    for host in world.hosts:
        as_version_1(host)
    as_version_1(
        world.hosts[0], final_order=world.operator.signed_order(1, final=True), stopped_in=4
    )
    for host in world.hosts:
        host.crash(restart_seconds=1)
    world.run_until(lambda: all(host.publisher.board.final for host in world.hosts))
    assert 0 in report(world.hosts[1]).too_old
