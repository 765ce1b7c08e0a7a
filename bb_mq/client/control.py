"""An operator's order to end a period, and the wait for its checkpoint."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from bb_mq.deployment import Deployment
from bb_mq.errors import Invalid, Refused, Unavailable
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.wire.messages import Order, Status
from bb_mq.protocol.wire.orders import order_message
from bb_mq.transport.switchboard import Switchboard

DEFAULT_TIMEOUT_SECONDS = 600.0
_ASK_SECONDS = 0.5
_REACH_SECONDS = 15.0
_REACH_ROUND_TRIPS = 16
_PAUSE_SECONDS = 0.05
_STRAGGLER_SECONDS = 5.0
_SWITCHOVER_SECONDS = 2.0  # for peers that have only just started
_OTHER_OPERATORS_SECONDS = 5.0
_MAX_RENEWALS = 3


class Closed(NamedTuple):
    period: int
    checkpoint: Checkpoint


class Moved(Exception):
    """The peers that were asked have handed the board over."""

    def __init__(self, successor: PeerSet) -> None:
        self.successor = successor


def sign_order(
    manifest: Manifest, keys: Keys, period: int, final: bool, only: Sequence[str] | None
) -> Order:
    kinds = None if only is None else tuple(only)
    order = Order(keys.sign_key, period, time.time_ns() // 1_000_000, final, kinds)
    return msgspec.structs.replace(order, signature=keys.sign(order_message(manifest, order)))


def close_period(
    deployment: Deployment,
    *,
    final: bool = False,
    only: Sequence[str] | None = None,
    timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS,
) -> Closed:
    """End the open period. Unless None, `only` is the kinds open afterwards; empty is all."""
    keys, started = deployment.operator_keys(), time.monotonic()
    manifest, addresses = deployment.peers_with_board()
    while True:
        with Switchboard(manifest, addresses, keys) as switchboard:
            try:
                reports = reach(manifest, switchboard, timeout_seconds)
                if not reports.has_ended():
                    if final:
                        _require_operators_rule(deployment, manifest, switchboard, reports)
                elif not final:
                    raise Refused("the election has ended, so there is no period to close")
                order = sign_order(manifest, keys, reports.open_period(), final, only)
                return _Close(manifest, keys, switchboard, order, started).wait(timeout_seconds)
            except Moved as moved:
                deployment.note_successor(moved.successor)
                manifest, addresses = moved.successor


def find_board(deployment: Deployment, keys: Keys) -> PeerSet:
    """The peers that have the board, by the folder's files and by whichever peers answer."""
    peers = deployment.peers_with_board()
    while successor := _successor_of(peers, keys):
        deployment.note_successor(peers := successor)
    return peers


def _successor_of(peers: PeerSet, keys: Keys) -> PeerSet | None:
    with Switchboard(*peers, keys) as switchboard:
        switchboard.survey(suffices=lambda some: sum(map(bool, some)) >= peers.manifest.threshold)
    return switchboard.successor


class _Close:
    """Repeats an order until it has taken effect, and gives it anew if it lapses."""

    def __init__(
        self, manifest: Manifest, keys: Keys, switchboard: Switchboard, order: Order, started: float
    ) -> None:
        self._manifest, self._keys, self._switchboard = manifest, keys, switchboard
        self._order, self._started = order, started
        self._renewals = 0
        self._alone_since: float | None = None  # since when it has lacked other operators' orders

    def wait(self, timeout_seconds: float) -> Closed:
        manifest, leave_at = self._manifest, self._started + timeout_seconds
        closed: Closed | None = None
        answers: list[Status] = []
        while time.monotonic() < leave_at:
            self._switchboard.tell(self._order)
            try:
                reports = ask(self._switchboard)
            except Moved:
                if closed:
                    return closed
                raise
            answers, now = _answers(reports), time.monotonic()
            done = list(filter(self._is_done, answers))
            if len(done) > manifest.tolerated:
                closed = _newest(manifest, done) or closed
            if closed and len(done) >= manifest.threshold:
                # A user may read any peer's board next, so wait a little for the slower peers too.
                if len(done) == len(answers):
                    break
                leave_at = min(leave_at, now + _STRAGGLER_SECONDS + (now - self._started))
            elif not closed:
                self._check_for_operators(reports, now)
                self._renew_if_lapsed(reports)
            time.sleep(min(_ASK_SECONDS, _PAUSE_SECONDS + (now - self._started) / 100))
        if closed is None:
            period = self._order.period
            sealed = sum(status.period > period for status in answers) > manifest.tolerated
            state = "has ended but is not published" if sealed else "has not ended"
            if sum(status.published >= period for status in answers) > manifest.tolerated:
                state = "is published, but the order has not taken effect"
            raise Unavailable(
                f"period {period} {state} after {timeout_seconds:g} s. The peers that list this "
                "operator carry on by themselves; `bb-mq status` shows how far they are"
            )
        return closed

    def _is_done(self, status: Status) -> bool:
        order = self._order
        if order.final or status.published < order.period:
            return order.final and status.final
        return order.only is None or status.final or set(status.only or ()) == set(order.only)

    def _check_for_operators(self, reports: Reports, now: float) -> None:
        signed, needed = reports.ending_operators(), reports.operators_to_end()
        if not (self._order.final and self._order.operator in signed and len(signed) < needed):
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since = now
        elif now > self._alone_since + _OTHER_OPERATORS_SECONDS:
            raise Unavailable(
                f"the election has not ended: it takes {needed} operators, and {len(signed)} "
                f"ordered it. This order stands until period {self._order.period + 1} ends; "
                "the others must run `bb-mq close --final` by then"
            )

    def _renew_if_lapsed(self, reports: Reports) -> None:
        """A faulty leader can keep an order out of a decision, but leaders take turns."""
        manifest, order = self._manifest, self._order
        if order.only is not None and reports.is_superseded(order):
            agreeing = sum(set(s.only or ()) == set(order.only) for s in _answers(reports))
            if agreeing <= manifest.tolerated:
                raise Refused("a later order about the kinds has taken this one's place")
            return
        passed_over = [
            peer
            for peer, report in reports.by_peer.items()
            if (status := reports.statuses[peer])
            and status.published > order.period
            and not self._is_done(status)
            and not any(each.order.final or each.order.only is not None for each in report.pending)
        ]
        if len(passed_over) < manifest.threshold:
            return
        if self._renewals == _MAX_RENEWALS:
            raise Unavailable(
                "the order has lapsed each time that it was given, and has no effect. Check that "
                f"{manifest.threshold} peers list this operator, and see `bb-mq status`"
            )
        self._renewals += 1
        period = reports.open_period()
        self._order = sign_order(manifest, self._keys, period, order.final, order.only)


def reach(
    manifest: Manifest, switchboard: Switchboard, timeout_seconds: float, what: str = "closing"
) -> Reports:
    """The reports of at least t peers."""
    started = time.monotonic()
    while len(answers := _answers(reports := ask(switchboard))) < manifest.threshold:
        if len(switchboard.denied) > manifest.tolerated:
            raise Refused("the peers do not list this operator's key")
        reach_seconds = _REACH_SECONDS + _REACH_ROUND_TRIPS * switchboard.round_trip_seconds()
        if time.monotonic() >= started + min(timeout_seconds, reach_seconds):
            raise Unavailable(
                f"{len(answers)} of {len(manifest.peers)} peers answer, and {what} takes "
                f"{manifest.threshold}; nothing was ordered"
            )
    return reports


def _require_operators_rule(
    deployment: Deployment, manifest: Manifest, switchboard: Switchboard, reports: Reports
) -> None:
    """Refuse where fewer operators would end the election than the settings say.

    That is so until every peer has upgraded, and until the peers have read those settings.
    """
    needed = max(deployment.operators_to_end, reports.operators_to_end())
    give_up_at = time.monotonic() + _SWITCHOVER_SECONDS + 2 * switchboard.round_trip_seconds()
    while needed > 1 and (too_old := reports.too_old()):
        if time.monotonic() >= give_up_at:
            names = ", ".join(manifest.peers[peer].name for peer in too_old)
            raise Refused(
                f"nothing was ordered: operators_to_end is {needed}, which needs every peer to "
                f"have run this release. Too old, or never started: {names}. Upgrade there, or "
                "set operators_to_end to 1"
            )
        time.sleep(_PAUSE_SECONDS)
        reports = ask(switchboard)
    if mismatch := reports.weaker_than(deployment.operators_to_end):
        raise Refused(f"nothing was ordered: {mismatch}")


def ask(switchboard: Switchboard) -> Reports:
    """Raises `Moved` once the peers have said where the board has gone."""
    statuses = switchboard.statuses(_ASK_SECONDS + 2 * switchboard.round_trip_seconds())
    if switchboard.successor:
        raise Moved(switchboard.successor)
    return switchboard.with_reports(statuses)


def _answers(reports: Reports) -> list[Status]:
    return list(filter(None, reports.statuses))


def _newest(manifest: Manifest, statuses: list[Status]) -> Closed | None:
    """The newest checkpoint whose period f + 1 peers, and so an honest one, agree on."""
    claims = []
    for status in statuses:
        with suppress(Invalid):
            claims.append(Closed(status.published, Checkpoint.verify(manifest, status.checkpoint)))
    counts = Counter((claim.period, claim.checkpoint.head) for claim in claims)
    sound = [c for c in claims if counts[c.period, c.checkpoint.head] > manifest.tolerated]
    return max(sound, key=lambda claim: claim.period, default=None)
