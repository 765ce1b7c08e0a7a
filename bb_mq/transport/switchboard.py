"""Blocking questions to the peers, for commands and for a publisher that is catching up."""

import math
import time
from collections.abc import Callable, Collection, Sequence

import zmq

from bb_mq.formats.directory import Address, PeerSet
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.poster.signposts import Signposts
from bb_mq.protocol.wire.messages import (
    Fields,
    HandedOver,
    HandoverReport,
    HealthReport,
    Message,
    OrderReport,
    Status,
    WantStatus,
    encode,
)
from bb_mq.transport.link import READABLE, Change, Context, Link

MAX_SURVEY_SECONDS = 30.0
_ANSWER_SECONDS = 2.0  # for a peer, apart from the time that messages travel
_GRACE_SECONDS = 4.0  # extra time while fewer than t peers answer: the delay may be on our side
_SURVEY_ROUND_TRIPS = 16  # six to connect and ask, and the rest for packets that are lost
_MEASURE_AFTER_SECONDS = 0.1  # A nearby peer has answered by then, so only far ones are measured.
_TICK_MS = 20

Answers = dict[int, Message]


class Switchboard:
    def __init__(self, manifest: Manifest, addresses: Sequence[Address], keys: Keys) -> None:
        self._threshold, self._tolerated = manifest.threshold, manifest.tolerated
        self._reports: dict[int, OrderReport] = {}
        self.health_reports: dict[int, HealthReport] = {}  # each came ahead of a status
        self.handover_reports: dict[int, HandoverReport] = {}  # of the latest `statuses` only
        self.successor: PeerSet | None = None  # once these peers have said that they handed over
        self._signposts = Signposts(manifest)
        self._context: Context = zmq.Context()
        self._links = [
            Link(self._context, zmq.DEALER, address.requests, peer.link_key, keys)
            for peer, address in zip(manifest.peers, addresses, strict=True)
        ]
        self._measure_at = time.monotonic() + _MEASURE_AFTER_SECONDS
        self.denied: set[int] = set()

    def __enter__(self) -> Switchboard:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for link in self._links:
            link.close()
        self._context.term()

    def round_trip_seconds(self) -> float:
        """A rough measure to the farthest peer, from the questions asked so far."""
        return max(link.round_trip_seconds for link in self._links)

    def tell(self, message: Fields) -> None:
        for link in self._links:
            link.send(encode(message))

    def ask(
        self,
        peers: Collection[int],
        question: Fields,
        is_answer: Callable[[Message], bool],
        timeout_seconds: float,
    ) -> Answers:
        """Returns once each of these peers has answered or shut us out, or at the timeout."""
        return self._ask(peers, question, is_answer, timeout_seconds, lambda *_: True)

    def statuses(self, timeout_seconds: float) -> list[Status | None]:
        return self._statuses(timeout_seconds, lambda *_: True)

    def with_reports(self, statuses: list[Status | None]) -> Reports:
        """These latest statuses, with the reports on orders that came ahead of them.

        A peer that cannot load its store knows of no period or order, and is left out.
        """
        loaded = [each if each and each.period else None for each in statuses]
        return Reports(self._tolerated, loaded, self._reports)

    def survey(
        self,
        timeout_seconds: float = MAX_SURVEY_SECONDS,
        suffices: Callable[[list[Status | None]], bool] = lambda _: False,
    ) -> list[Status | None]:
        """As `statuses`, but each peer is awaited only for as long as its distance calls for.

        So a far peer has time to answer, and a dead one on a fast network costs little.
        """
        started = time.monotonic()
        grace_until = started + _GRACE_SECONDS

        def is_awaited(link: Link, answers: Answers) -> bool:
            nonlocal grace_until
            now = time.monotonic()
            if len(answers) >= self._threshold:
                grace_until = min(grace_until, now)
            if link.is_unreachable or suffices(self._by_peer(answers)):
                return False
            travel_seconds = _SURVEY_ROUND_TRIPS * link.round_trip_seconds
            due = max(started, link.locator.resolved_at) + travel_seconds
            return now < max(due, grace_until) + _ANSWER_SECONDS

        return self._statuses(timeout_seconds, is_awaited)

    def _statuses(
        self, timeout_seconds: float, is_awaited: Callable[[Link, Answers], bool]
    ) -> list[Status | None]:
        peers, self.handover_reports = range(len(self._links)), {}
        return self._by_peer(
            self._ask(
                peers, WantStatus(), lambda m: isinstance(m, Status), timeout_seconds, is_awaited
            )
        )

    def _by_peer(self, answers: Answers) -> list[Status | None]:
        found = map(answers.get, range(len(self._links)))
        return [each if isinstance(each, Status) else None for each in found]

    def _ask(
        self,
        peers: Collection[int],
        question: Fields,
        is_answer: Callable[[Message], bool],
        timeout_seconds: float,
        is_awaited: Callable[[Link, Answers], bool],
    ) -> Answers:
        deadline, data = time.monotonic() + timeout_seconds, encode(question)
        waiting = {peer: self._links[peer] for peer in peers}
        answers: Answers = {}
        for link in waiting.values():
            if link.is_up:
                link.send(data)
        while waiting:
            for peer, link in enumerate(self._links):
                changes = self._maintain(peer, link)
                if peer not in waiting:
                    continue
                if "connected" in changes:
                    link.send(data)
                for message in link.messages():
                    if isinstance(message, OrderReport):
                        self._reports[peer] = message
                    elif isinstance(message, HealthReport):
                        self.health_reports[peer] = message
                    elif isinstance(message, HandoverReport):
                        self.handover_reports[peer] = message
                    elif isinstance(message, HandedOver):
                        self.successor = self.successor or self._signposts.on_signpost(
                            peer, message
                        )
                    elif is_answer(message):
                        answers[peer] = message
                if peer in answers or "denied" in changes:
                    del waiting[peer]
            left_ms = math.ceil((deadline - time.monotonic()) * 1000)
            if left_ms <= 0 or not any(is_awaited(link, answers) for link in waiting.values()):
                break
            self._measure()
            sockets = [link.socket for link in waiting.values()]
            sockets += [link.monitor for link in self._links]
            zmq.zmq_poll([(socket, READABLE) for socket in sockets], min(left_ms, _TICK_MS))
        return answers

    def _maintain(self, peer: int, link: Link) -> list[Change]:
        changes = list(link.changes())
        if "connected" in changes:
            self.denied.discard(peer)
        if "denied" in changes:
            self.denied.add(peer)
        if link.is_stuck:
            link.rebuild(link.endpoint)
        return changes

    def _measure(self) -> None:
        """Once, find out how far away the peers are whose links take a while to come up."""
        if time.monotonic() >= self._measure_at:
            self._measure_at = math.inf
            for link in self._links:
                if not (link.is_up or link.is_unreachable):
                    link.locator.search()
