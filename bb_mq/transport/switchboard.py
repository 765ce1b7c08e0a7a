"""Blocking questions to the peers, for commands and for a publisher that is catching up."""

import time
from collections.abc import Callable, Collection, Sequence

import zmq

from bb_mq.formats.directory import Address
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.wire.messages import (
    Fields,
    Message,
    Status,
    WantStatus,
    encode,
)
from bb_mq.transport.link import Context, Link


class Switchboard:
    def __init__(self, manifest: Manifest, addresses: Sequence[Address], keys: Keys) -> None:
        self._context: Context = zmq.Context()
        self._links = [
            Link(self._context, zmq.DEALER, address.requests, peer.link_key, keys)
            for peer, address in zip(manifest.peers, addresses, strict=True)
        ]
        self.denied: set[int] = set()

    def __enter__(self) -> "Switchboard":
        return self

    def __exit__(self, *_: object) -> None:
        for link in self._links:
            link.close()
        self._context.term()

    def tell(self, message: Fields) -> None:
        for link in self._links:
            link.send(encode(message))

    def ask(
        self,
        peers: Collection[int],
        question: Fields,
        is_answer: Callable[[Message], bool],
        timeout_seconds: float,
    ) -> dict[int, Message]:
        """Returns once each of these peers has answered or shut us out, or at the timeout."""
        deadline, data = time.monotonic() + timeout_seconds, encode(question)
        waiting, poller = {peer: self._links[peer] for peer in peers}, zmq.Poller()
        answers: dict[int, Message] = {}
        for link in waiting.values():
            if link.is_stuck:
                link.rebuild(link.endpoint)
            poller.register(link.socket, zmq.POLLIN)
            poller.register(link.monitor, zmq.POLLIN)
            if link.is_up:
                link.send(data)
        while waiting and (left := deadline - time.monotonic()) > 0:
            poller.poll(int(left * 1000) + 1)
            for peer, link in list(waiting.items()):
                changes = list(link.changes())
                if "connected" in changes:
                    self.denied.discard(peer)
                    link.send(data)
                if "denied" in changes:
                    self.denied.add(peer)
                for answer in filter(is_answer, link.messages()):
                    answers[peer] = answer
                if peer in answers or "denied" in changes:
                    del waiting[peer]
                    poller.unregister(link.socket)
                    poller.unregister(link.monitor)
        return answers

    def statuses(self, timeout_seconds: float) -> list[Status | None]:
        peers = range(len(self._links))
        answers = self.ask(peers, WantStatus(), lambda m: isinstance(m, Status), timeout_seconds)
        return [each if isinstance(each := answers.get(peer), Status) else None for peer in peers]


def statuses(
    manifest: Manifest, addresses: Sequence[Address], keys: Keys, timeout_seconds: float
) -> list[Status | None]:
    """What each peer says of itself, or None if it does not answer."""
    with Switchboard(manifest, addresses, keys) as switchboard:
        return switchboard.statuses(timeout_seconds)
