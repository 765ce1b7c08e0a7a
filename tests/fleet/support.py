"""Watching a real fleet, loading it, and judging its boards afterwards."""

import json
import os
import secrets
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from hashlib import sha256

from bb_mq import Client, Item, Receipt
from bb_mq.board.proving.audit import audit
from bb_mq.board.reading.export import rows
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.client.control import close_period
from bb_mq.protocol.poster.attempt import Attempt
from bb_mq.protocol.poster.submitting import prepare
from bb_mq.protocol.wire.messages import Endorsement, Shared
from bb_mq.transport.switchboard import Switchboard
from tests.deployment.support import has_published
from tests.support import ROOT, signed_as, wait_until

PATIENCE_SECONDS = 120


def votes(count, body_bytes=32, key_bytes=0):
    """Votes on keys that no other test has used."""
    prefix = secrets.token_hex(6).ljust(key_bytes, "k")
    return [
        Item(kind="vote", key=f"{prefix}-{number}", body=os.urandom(body_bytes))
        for number in range(count)
    ]


def rival(item, kind="vote"):
    return Item(kind=kind, key=item.key, body=secrets.token_bytes(8))


def connect(fleet, timeout=PATIENCE_SECONDS, **options):
    return Client.open(fleet.folder, timeout=timeout, **options)


def is_receipt_for(outcome, item):
    wanted = item.key, item.kind, sha256(item.body).hexdigest()
    return isinstance(outcome, Receipt) and wanted == _fields(outcome)


def post_all(client, items):
    outcomes = list(client.post_many(items))
    for item, outcome in zip(items, outcomes, strict=True):
        assert is_receipt_for(outcome, item), outcome
    return outcomes


def ask(fleet):
    """Each peer's `Status`, or None."""
    deployment = fleet.deployment
    with Switchboard(fleet.manifest, deployment.addresses, deployment.operator_keys()) as peers:
        return peers.statuses(1)


def wait_for_status(fleet, name, condition):
    index = fleet.deployment.peer(name).index

    def met():
        status = ask(fleet)[index]
        return status and condition(status) and status

    return wait_until(met, PATIENCE_SECONDS)


def wait_until_whole(fleet):
    """Until all peers sign in one period, and each hears all the others."""

    def whole():
        answers = ask(fleet)
        return all(
            s and (s.state, len(s.hears) + 1) == ("signing", len(answers)) for s in answers
        ) and all(s.published + 1 == s.period == answers[0].period for s in answers)

    wait_until(whole, PATIENCE_SECONDS)


def close(fleet, **options):
    return close_period(fleet.deployment, timeout_seconds=PATIENCE_SECONDS, **options).period


def check_boards(fleet, period, receipts=()):
    """All boards reach `period`, agree, pass an audit and hold these receipts' items in time.

    Returns the period of each published item, by its key, kind and hash.
    """
    sources = [FolderSource(peer.board) for peer in fleet.deployment.peers]
    for peer in fleet.deployment.peers:
        wait_until(lambda peer=peer: has_published(peer.board, period), PATIENCE_SECONDS)
    findings = [audit(fleet.manifest, [source]) for source in sources]
    assert len({each.periods[period - 1].head for each in findings}) == 1
    published = {
        (entry.key, entry.kind, entry.body_sha256.hex()): number
        for entry, number, _ in rows(Board.open(fleet.manifest, sources[0]))
    }
    for receipt in receipts:
        assert published[_fields(receipt)] <= receipt.period
    return published


def check_promises(fleet, receipts):
    """A peer that had signed twice would be accused, and one that had forgotten would not sign."""
    check_boards(fleet, close(fleet), receipts)
    wait_until_whole(fleet)
    assert not any(status.accused for status in ask(fleet) if status)


def certify_at_peer1_alone(deployment, peer4_keys, period):
    """Post a vote to two peers, and show only peer1 a third endorsement. peer4 must be down."""
    manifest, poster, (item,) = deployment.manifest, deployment.poster_keys(), votes(1)
    attempt = Attempt(manifest, poster, *prepare(manifest.rules, [item], 0), period, b"nonce", None)
    rows = ((attempt.name, b"\1"),)
    endorsement = signed_as(manifest, 3, peer4_keys, Endorsement(period, 99, rows))
    with (
        Switchboard(manifest, deployment.addresses, poster) as as_poster,
        Switchboard(manifest, deployment.addresses, peer4_keys) as as_liar,
    ):

        def peer1_gives_a_share():
            as_liar.ask([0], endorsement, bool, 0.1)
            return as_poster.ask([0, 1], attempt.post, lambda m: isinstance(m, Shared), 0.1)

        assert list(wait_until(peer1_gives_a_share)) == [0]
    return item


def log_of(fleet, program):
    text = (fleet.deployment.logs / f"{program}.log").read_text()
    return [json.loads(line) for line in text.split("\n")[:-1]]


def kill(fleet, *programs):
    """`kill -9` them together. supervisord starts them again."""
    wait_until(lambda: all(map(fleet.pid, programs)))
    pids = {program: fleet.pid(program) for program in programs}
    for pid in pids.values():
        assert pid
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: all(fleet.pid(program) not in (0, pid) for program, pid in pids.items()))


@contextmanager
def frozen(fleet, *programs):
    pids = [fleet.pid(program) for program in programs]
    assert all(pids)
    try:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        yield
    finally:
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)


@contextmanager
def stopped(fleet, *programs):
    for program in programs:
        fleet.supervisor("stop", program)
    try:
        yield
    finally:
        for program in programs:
            fleet.supervisor("start", program)


@contextmanager
def worker(module, *arguments):
    """A worker that supervisord does not know of."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


class Load:
    """Threads that post batches and single votes until the block ends. Each must be receipted."""

    def __init__(self, fleet, batch_items=20, pause_seconds=0.05, body_bytes=32):
        self.receipts, self._body_bytes = [], body_bytes
        self._fleet, self._pause_seconds = fleet, pause_seconds
        self._rounds = {1: 0, batch_items: 0}
        self._done = threading.Event()

    def __enter__(self):
        self._pool = ThreadPoolExecutor(len(self._rounds))
        self._posters = [self._pool.submit(self._post, size) for size in self._rounds]
        try:
            self.wait_for_more()
        except BaseException:
            self._done.set()
            raise
        return self

    def __exit__(self, failure, *_):
        self._done.set()
        self._pool.shutdown()
        for poster in () if failure else self._posters:
            poster.result()

    def wait_for_more(self):
        """Until each thread has receipts for items that it posts after this call."""
        before = dict(self._rounds)

        def advanced():
            for poster in self._posters:
                assert not poster.done(), poster.exception()
            return all(self._rounds[size] > count + 1 for size, count in before.items())

        wait_until(advanced, PATIENCE_SECONDS)

    def _post(self, size):
        with connect(self._fleet) as client:
            while not self._done.wait(self._pause_seconds):
                self.receipts.extend(post_all(client, votes(size, self._body_bytes)))
                self._rounds[size] += 1


def _fields(receipt):
    return receipt.key, receipt.kind, receipt.body_sha256
