"""The I/O of `protocol.poster`: its sockets and timers, on one asyncio loop."""

import asyncio
import logging
import math
import os
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent import futures
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import zmq

from bb_mq.client.shelf import DiskShelf
from bb_mq.client.stream import Chunk, is_validated
from bb_mq.crypto import bls
from bb_mq.deployment import Deployment
from bb_mq.errors import InputError, NoReceipt, Unknown
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.item import Item
from bb_mq.formats.keys import Keys
from bb_mq.formats.receipt import Receipt
from bb_mq.limits import MAX_BATCH_ITEMS
from bb_mq.protocol.poster.holdback import Submission
from bb_mq.protocol.poster.poster import Poster
from bb_mq.protocol.poster.signposts import Signposts
from bb_mq.protocol.wire.messages import HandedOver, Hello, Reply, encode
from bb_mq.transport.link import Context, Link, is_readable

StrPath = str | os.PathLike[str]
AnyFuture = asyncio.Future[Any] | futures.Future[Any]
DEFAULT_TIMEOUT_SECONDS = 30.0
DEFAULT_BATCH_ITEMS = 2048
# With this many batches of single posts in flight, further ones wait and form one batch.
_MERGED_IN_FLIGHT = 2
_STALLED_SECONDS = 0.2  # after this long in flight, a batch no longer counts towards that
# Work on verifying a receipt starts after the post is sent, and before any share can arrive.
_PRECOMPUTE_AFTER_SECONDS = 0.001
_FIRST_CHORES_SECONDS = 0.005  # the pause doubles from here, so that names are dialled promptly
_CHORES_SECONDS = 0.5
_IDLE_HELLO_SECONDS = 2.0  # so that an idle client hears of a handover while the old peers are up
_log = logging.getLogger("bb_mq")


@dataclass
class Options:
    """`peers` are those that have the board. The session replaces them after a handover."""

    deployment: Deployment
    peers: PeerSet
    keys: Keys
    timeout_seconds: float
    batch_items: int

    @classmethod
    def load(
        cls, folder: StrPath, key: StrPath | None, timeout: float, batch_items: int
    ) -> Options:
        if not 0 < timeout < math.inf:
            raise InputError("timeout must be a positive number of seconds")
        if not 1 <= batch_items <= MAX_BATCH_ITEMS:
            raise InputError(f"batch_items must be from 1 to {MAX_BATCH_ITEMS}")
        deployment = Deployment.open(folder)
        keys = Keys.load(Path(key)) if key else deployment.poster_keys()
        return cls(deployment, deployment.current(), keys, timeout, batch_items)

    def new_chunk(self) -> Chunk:
        return Chunk(self.peers.manifest.rules, self.batch_items)


@dataclass
class _Singles:
    """Single posts that wait to be merged, and the batches of earlier ones that are in flight."""

    queue: deque[tuple[Item, AnyFuture, float]] = field(default_factory=deque)
    stalled_at: dict[Submission, float] = field(default_factory=dict)

    def may_send(self, now: float) -> bool:
        return sum(now < at for at in self.stalled_at.values()) < _MERGED_IN_FLIGHT


class Session:
    """A poster's links to all the peers. Create and use it only on its loop's thread."""

    def __init__(self, options: Options) -> None:
        self._options, self._manifest = options, options.peers.manifest
        self.loop = asyncio.get_running_loop()
        self._shelf = DiskShelf() if self._manifest.rules.prerequisites else None
        self._poster = Poster(self._manifest, options.keys, secrets.token_bytes(32), self._shelf)
        self._context: Context = zmq.Context()
        self._waiting: dict[Submission, Callable[[Submission], None]] = {}
        self._singles = _Singles(), _Singles()  # the second is for items that need a validator
        self._to_read: set[int] = set()
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._hello_at = 0.0
        self._closed = False
        self._connect()

    def post(self, item: Item, future: AnyFuture) -> None:
        rules = self._manifest.rules
        singles = self._singles[bool(rules.validators) and is_validated(rules, item)]
        singles.queue.append((item, future, time.monotonic()))
        self._wake()

    def submit(self, items: Sequence[Item], patient: bool, future: AnyFuture) -> None:
        now = time.monotonic()
        submission = self._poster.submit(items, now, now + self._options.timeout_seconds, patient)
        self._waiting[submission] = lambda done: _resolve(future, done)
        self._wake()

    def close(self) -> None:
        self._closed = True
        for handle in filter(None, (self._soon, self._timer)):
            handle.cancel()
        self._disconnect()
        self._context.term()
        if self._shelf:
            self._shelf.close()
        self._abandon()

    def _connect(self) -> None:
        (manifest, addresses), keys = self._options.peers, self._options.keys
        self._signposts = Signposts(manifest)
        self._links = [
            Link(self._context, zmq.DEALER, address.requests, peer.link_key, keys)
            for peer, address in zip(manifest.peers, addresses, strict=True)
        ]
        self._plan_chores(_FIRST_CHORES_SECONDS)
        for peer in range(len(self._links)):
            self._watch(peer)

    def _disconnect(self) -> None:
        self._chores.cancel()
        self._to_read.clear()
        for peer, link in enumerate(self._links):
            self._unwatch(peer)
            link.close()

    def _follow(self, successor: PeerSet) -> None:
        """The posts that are under way go on with the new peers."""
        self._disconnect()
        self._options.peers, self._manifest = successor, successor.manifest
        if self._manifest.rules.prerequisites and not self._shelf:
            self._shelf = DiskShelf()
        self._poster.follow(self._manifest, self._shelf)
        self._connect()
        self._wake()
        _log.info("the board has been handed over; posting to its new peers")

    def _abandon(self) -> None:
        closed = Unknown("the client was closed")
        for singles in self._singles:
            while singles.queue:
                _resolve(singles.queue.popleft()[1], closed)
        while self._waiting:
            submission, finish = self._waiting.popitem()
            submission.outcomes = [outcome or closed for outcome in submission.outcomes]
            finish(submission)

    def _wake(self, peer: int | None = None) -> None:
        if peer is not None:
            self._to_read.add(peer)
        if self._closed:
            self._abandon()
        elif self._soon is None:
            self._soon = self.loop.call_soon(self._turn)

    def _turn(self) -> None:
        self._soon = None
        to_read, self._to_read = self._to_read, set()
        for peer in to_read:
            for message in self._links[peer].messages():
                if isinstance(message, HandedOver):
                    if successor := self._signposts.on_signpost(peer, message):
                        if fault := self._options.deployment.note_successor(successor):
                            _log.warning(fault)
                        self._follow(successor)
                        return
                elif isinstance(message, Reply):
                    self._poster.on_reply(peer, message, time.monotonic())
        for singles in self._singles:
            self._merge(singles)
        output = self._poster.turn(time.monotonic())
        for peers, request in output.sends:
            data = encode(request)
            to_read.update(peers)
            for peer in peers:
                self._links[peer].send(data)
        for awaited in output.awaited:
            self.loop.call_later(
                _PRECOMPUTE_AFTER_SECONDS, bls.expect, self._manifest.group_key, awaited
            )
        for peer in output.liars:
            _log.warning("%s sent a bad share; the peers are told", self._manifest.peers[peer].name)
        for submission in output.finished:
            self._waiting.pop(submission)(submission)
        # ZeroMQ's descriptor is edge-triggered, and any send or receive can consume the edge.
        for peer in to_read:
            if is_readable(self._links[peer].socket):
                self._wake(peer)
        self._set_timer()

    def _merge(self, singles: _Singles) -> None:
        now, queue = time.monotonic(), singles.queue
        while queue and singles.may_send(now):
            chunk, deadline = self._options.new_chunk(), queue[0][2] + self._options.timeout_seconds
            waiters: list[AnyFuture] = []
            while queue and chunk.add(queue[0][0]):
                waiters.append(queue.popleft()[1])
            submission = self._poster.submit(chunk.items, now, deadline)
            singles.stalled_at[submission] = now + _STALLED_SECONDS
            self._waiting[submission] = partial(self._answer, singles, waiters)

    def _answer(self, singles: _Singles, waiters: list[AnyFuture], submission: Submission) -> None:
        del singles.stalled_at[submission]
        for future, outcome in zip(waiters, submission.outcomes, strict=True):
            _resolve(future, outcome)
        if singles.queue:
            self._wake()

    def _set_timer(self) -> None:
        now, due = time.monotonic(), self._poster.deadline()
        if any(singles.queue for singles in self._singles):
            due = min(due, now + _STALLED_SECONDS)
        if due < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at, self._timer = due, self.loop.call_later(due - now, self._on_timer)

    def _on_timer(self) -> None:
        self._timer_at = math.inf
        self._wake()

    def _on_link_change(self, peer: int) -> None:
        for change in self._links[peer].changes():
            (self._poster.on_connected if change == "connected" else self._poster.on_denied)(peer)
            self._wake(peer)

    def _plan_chores(self, pause_seconds: float) -> None:
        self._chores = self.loop.call_later(pause_seconds, self._do_chores, pause_seconds)

    def _do_chores(self, pause_seconds: float) -> None:
        self._plan_chores(min(2 * pause_seconds, _CHORES_SECONDS))
        if not self._waiting and time.monotonic() >= self._hello_at:
            self._hello_at = time.monotonic() + _IDLE_HELLO_SECONDS
            for peer, link in enumerate(self._links):
                link.send(encode(Hello()))
                self._wake(peer)
        if stuck := [peer for peer, link in enumerate(self._links) if link.is_stuck]:
            current = self._options.deployment.current()  # a peer may have moved, or the board
            if current.manifest.handovers > self._manifest.handovers:
                self._follow(current)
                return
            addresses = (current if current.manifest == self._manifest else self._options.peers)[1]
            for peer in stuck:
                self._unwatch(peer)
                self._links[peer].rebuild(addresses[peer].requests)
                self._watch(peer)

    def _watch(self, peer: int) -> None:
        link = self._links[peer]
        self.loop.add_reader(link.socket.fileno(), self._wake, peer)
        self.loop.add_reader(link.monitor.fileno(), self._on_link_change, peer)
        self._on_link_change(peer)

    def _unwatch(self, peer: int) -> None:
        self.loop.remove_reader(self._links[peer].socket.fileno())
        self.loop.remove_reader(self._links[peer].monitor.fileno())


def receipt_or_raise(outcome: Receipt | NoReceipt) -> Receipt:
    if isinstance(outcome, NoReceipt):
        raise outcome.with_traceback(None)
    return outcome


def _resolve(future: AnyFuture, result: object) -> None:
    if not future.done():  # its caller may have been cancelled
        future.set_result(result)
