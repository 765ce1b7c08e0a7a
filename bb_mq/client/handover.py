"""An operator's order to hand the board to a successor, and the wait until that signs."""

import time
from collections.abc import Callable, Collection

import msgspec

from bb_mq.client.control import Moved, ask, reach, sign_order
from bb_mq.deployment import Deployment
from bb_mq.errors import InputError, Refused, Unavailable
from bb_mq.formats.chain import later_of
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.poster.handover_progress import HandoverProgress
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.wire.messages import HandoverOrder
from bb_mq.protocol.wire.orders import order_message
from bb_mq.protocol.wire.states import CATCHING_UP, State
from bb_mq.transport.switchboard import Switchboard

_PAUSE_SECONDS = 0.05
_APPROVAL_SECONDS = 3.0  # for peers to read an approval that has only just been written
_READY_SECONDS = 20.0  # for the new peers to connect, once they are let in
_OTHER_OPERATORS_SECONDS = 5.0
_STRAGGLER_SECONDS = 3.0
_QUICK_SECONDS = 2.0  # a period that was open no longer than this is small
_MAX_CLOSES = 4
_MAX_RENEWALS = 3


def describe_changes(present: Manifest, successor: Manifest) -> list[str]:
    """A line for each thing that a handover changes, or that people may expect it to."""
    before, after = ([peer.name for peer in each.peers] for each in (present, successor))
    groups = {
        "Joining": [name for name in after if name not in before],
        "Leaving": [name for name in before if name not in after],
        "Staying, with new keys": [name for name in after if name in before],
    }
    lines = [f"{what}: {', '.join(names) or 'nobody'}" for what, names in groups.items()]
    was, will_be = (f"{each.threshold} of {len(each.peers)}" for each in (present, successor))
    lines.append(f"Threshold: {will_be}, {'as before' if was == will_be else f'instead of {was}'}")
    old, new = (list(each.rules.describe_admission()) for each in (present, successor))
    rules = [f"Rule dropped: {line}" for line in old if line not in new]
    rules += [f"Rule added: {line}" for line in new if line not in old]
    fingerprint = successor.board_id.hex(" ", 2)
    return [*lines, *(rules or ["Rules: as before"]), f"Successor: {fingerprint}"]


def cautions(present: Manifest) -> list[str]:
    """What everybody should know before a handover is approved or ordered."""
    return [
        "Verifiers and clients of bb-mq's first release cannot go past a handover. "
        "Everybody who posts or checks must upgrade first.",
        f"With {present.threshold} of the retired peers' keys, somebody can still show another "
        "history to a reader who has never seen the handover. Publish the successor's manifest "
        "wherever the present one is published, and destroy all copies of the old keys.",
    ]


def hand_over(
    deployment: Deployment,
    successor: PeerSet,
    *,
    replacing: Collection[str] = (),
    timeout_seconds: float,
    say: Callable[[str], None],
    before_closing: Callable[[], None] = lambda: None,
) -> None:
    """Give the order, and return once the successor has the board. It is safe to repeat.

    `deployment` has the operator's key. `replacing` names peers that may be too old to take part.
    `before_closing` is called after the checks and the cautions, while nothing has been ordered.
    Raises `Unavailable` if something is still missing, and `Refused` if waiting will not help.
    """
    keys, leave_at = deployment.operator_keys(), time.monotonic() + timeout_seconds
    manifest, with_board = successor.manifest, deployment.peers_with_board()
    present = manifest.previous
    if present is None or manifest.election_id != with_board.manifest.election_id:
        raise InputError("that manifest is not a successor of this board's")
    if unknown := set(replacing) - {peer.name for peer in present.peers}:
        raise InputError(f"no present peer is named {min(unknown)[:60]!r}")
    if (
        manifest.has_taken_over
        and later_of(with_board.manifest, manifest) is not with_board.manifest
    ):
        # Its manifest proves the handover, so no peer need be asked.
        deployment.note_successor(with_board := successor)
    order = _Order(present, manifest, keys, leave_at, say)
    while with_board.manifest.handovers < manifest.handovers:
        with Switchboard(*with_board, keys) as switchboard:
            try:
                if with_board.manifest != present:  # this folder may have missed a handover
                    reach(with_board.manifest, switchboard, timeout_seconds, "a handover")
                    raise Refused("that manifest does not succeed the one that has the board")
                order.check(switchboard, replacing, deployment.operators_to_end)
                for caution in cautions(present):
                    say(f"warning: {caution}")
                before_closing()
                order.shrink_last_period(switchboard)
                order.give(switchboard)
            except Moved as moved:
                deployment.note_successor(with_board := moved.successor)
    handed_to = with_board.manifest.chain[manifest.handovers]
    if handed_to != manifest:
        raise Refused(f"the board was handed to another successor: {handed_to.board_id.hex()}")
    when = "has been" if order.is_given else "was already"
    say(f"The board {when} handed over, with period {handed_to.first_period - 1}.")
    if with_board.manifest == manifest:
        _await_signing(PeerSet(handed_to, successor.addresses), keys, leave_at, say)


class _Order:
    """The steps of ordering a handover. Each raises `Moved` once the peers have handed over."""

    def __init__(
        self,
        present: Manifest,
        successor: Manifest,
        keys: Keys,
        leave_at: float,
        say: Callable[[str], None],
    ) -> None:
        self._present, self._successor, self._keys = present, successor, keys
        self._leave_at, self._say = leave_at, say
        self.is_given = False

    def check(
        self, switchboard: Switchboard, replacing: Collection[str], operators_to_end: int
    ) -> None:
        self._reach(switchboard)
        started = time.monotonic()
        staying = {peer.name for peer in self._successor.peers} - set(replacing)
        while True:
            reports, progress = self._look(switchboard)
            too_old = ", ".join(
                peer.name
                for index, peer in enumerate(self._present.peers)
                if reports.statuses[index] and index not in reports.by_peer and peer.name in staying
            )
            if too_old:
                raise Refused(
                    f"nothing was ordered. Too old for a handover: {too_old}. Upgrade there. If "
                    "this handover is to replace such a peer, name it with --replacing"
                )
            if mismatch := reports.weaker_than(operators_to_end):
                raise Refused(f"nothing was ordered: {mismatch}")
            if not (missing := progress.missing()):
                return
            patience_seconds = _READY_SECONDS if progress.last_period else _APPROVAL_SECONDS
            patience_seconds += 8 * switchboard.round_trip_seconds()
            if time.monotonic() >= min(self._leave_at, started + patience_seconds):
                raise Unavailable(f"nothing was ordered. The handover waits for {_all(missing)}")

    def shrink_last_period(self, switchboard: Switchboard) -> None:
        """Posts wait while the last period is published and copied, so it should be small.

        Each close should be quicker than the last, since its period filled only during that one.
        """
        for _ in range(_MAX_CLOSES):
            started, reports = time.monotonic(), self._reach(switchboard)
            progress = self._progress(switchboard, reports)
            period, orders = progress.period, progress.orders
            if len(orders) >= reports.operators_to_end():  # so this is a repeat
                return
            if period >= min([progress.last_period, *(each + 1 for each in orders.values())]):
                # Another close would let an approval or an operator's order lapse.
                self._await_copy(switchboard, period - 1)
                return
            self._say(f"Closing period {period}, and waiting until the new peers have copied it.")
            self._await_copy(switchboard, period, close=True)
            if time.monotonic() - started < _QUICK_SECONDS:
                return

    def _await_copy(self, switchboard: Switchboard, period: int, close: bool = False) -> None:
        order = sign_order(self._present, self._keys, period, False, None)
        while not (progress := self._look(switchboard)[1]).has_copied(period):
            if close:
                switchboard.tell(order)
            if time.monotonic() >= self._leave_at:
                why = progress.missing() or [f"period {period} to be published and copied"]
                raise Unavailable(f"the handover was not ordered in time. It waits for {_all(why)}")

    def give(self, switchboard: Switchboard) -> None:
        """Repeat the order, and give it anew if it lapses, as it can under a faulty leader."""
        order = self._sign(self._reach(switchboard).open_period())
        self._say("Ordering the handover. Posts wait until the new peers have taken over.")
        self.is_given, renewals, alone_until = True, 0, None
        while True:
            switchboard.tell(order)
            reports, progress = self._look(switchboard)
            now, others = time.monotonic(), progress.missing_orders()
            if not (others and order.operator in progress.orders):
                alone_until = None
            elif now > (alone_until := alone_until or now + _OTHER_OPERATORS_SECONDS):
                raise Unavailable(f"this order stands, but the handover waits for {others}")
            passed = sum(each.published > order.period for each in reports.statuses if each)
            has_lapsed = passed >= self._present.threshold
            if now >= self._leave_at or (has_lapsed and renewals == _MAX_RENEWALS):
                why = progress.missing() or [others or "the last period to be published"]
                raise Unavailable(
                    f"the board has not been handed over yet, and the order may stand. It waits "
                    f"for {_all(why)}. `bb-mq status` shows how far the peers are"
                )
            if has_lapsed:
                order, renewals = self._sign(progress.period), renewals + 1

    def _sign(self, period: int) -> HandoverOrder:
        keys, issued_ms = self._keys, time.time_ns() // 1_000_000
        order = HandoverOrder(keys.sign_key, period, issued_ms, self._successor.board_id)
        signature = keys.sign(order_message(self._present, order))
        return msgspec.structs.replace(order, signature=signature)

    def _reach(self, switchboard: Switchboard) -> Reports:
        return reach(self._present, switchboard, self._leave_at - time.monotonic(), "a handover")

    def _look(self, switchboard: Switchboard) -> tuple[Reports, HandoverProgress]:
        time.sleep(_PAUSE_SECONDS)
        reports = ask(switchboard)
        if reports.has_ended():
            raise Refused("the election has ended, so there is nothing to hand over")
        return reports, self._progress(switchboard, reports)

    def _progress(self, switchboard: Switchboard, reports: Reports) -> HandoverProgress:
        by_peer = switchboard.handover_reports
        return HandoverProgress(self._present, self._successor, reports, by_peer)


def _await_signing(
    successor: PeerSet, keys: Keys, leave_at: float, say: Callable[[str], None]
) -> None:
    manifest = successor.manifest
    with Switchboard(*successor, keys) as switchboard:
        if sum(map(bool, switchboard.survey())) < manifest.threshold:
            why = "do not list this operator" if switchboard.denied else "cannot be reached"
            say(
                f"Too few of the new peers answer here: they {why}. `bb-mq status` in their "
                "folders shows whether they sign. Their first close erases the old secrets."
            )
            return
        while True:
            try:
                answers = list(filter(None, ask(switchboard).statuses))
            except Moved:
                return
            signing = sum(each.state not in (State.STARTING, CATCHING_UP) for each in answers)
            if signing >= manifest.threshold:
                leave_at = min(leave_at, time.monotonic() + _STRAGGLER_SECONDS)
                if signing == len(manifest.peers) or time.monotonic() >= leave_at:
                    break
            elif time.monotonic() >= leave_at:
                raise Unavailable(
                    f"{signing} of the new peers sign so far, and it takes {manifest.threshold}. "
                    "They carry on by themselves; keep the old peers running, and see "
                    "`bb-mq status`"
                )
            time.sleep(_PAUSE_SECONDS)
    say(f"{signing} of {len(manifest.peers)} new peers sign.")
    if sum(each.published >= manifest.first_period for each in answers) <= manifest.tolerated:
        say("The old peers erase their signing secrets after the next `bb-mq close`.")


def _all(missing: list[str]) -> str:
    return "; and for ".join(missing)
