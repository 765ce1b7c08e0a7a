"""A small election, told step by step. Every figure and verdict shown is the fleet's own."""

import random
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.proving.audit import audit
from bb_mq.board.proving.proof import prove
from bb_mq.board.proving.verdicts import ReceiptStatus, against_board, judge
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.client import Client
from bb_mq.client.control import close_period
from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.errors import Error, NoReceipt, Refused
from bb_mq.formats.item import Item
from bb_mq.formats.receipt import Receipt
from bb_mq.supervision.supervise import down, up

_BALLOTS = 10_000
_BALLOT_BYTES = 1024
_VOTED_TWICE, _CANCELLED, _AUDITED = "ballot-00017", "ballot-00042", "ballot-10001"
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@click.command()
def demo() -> None:
    """Run a whole small election on a throw-away fleet, and explain each step.

    It uses loopback and a temporary folder, and leaves nothing behind.

    \b
    Example:
      bb-mq demo
    """
    _step(1, "Starting four peers, each with its own keys and its own store")
    with _throwaway_fleet() as deployment:
        _say("Any three must sign, so one may crash or lie and no vote is lost.")
        with Client.open(deployment.folder) as client:
            receipts = _vote(client) + _audit_and_cancel(client)
        _publish(deployment, receipts)
    click.echo("The fleet is stopped and deleted. For one of your own: bb-mq init --help")


@contextmanager
def _throwaway_fleet() -> Iterator[Deployment]:
    for number in _ENDING_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="bb-mq-demo-") as folder:
        deployment = create(Path(folder) / "fleet", throwaway=True)
        try:
            up(deployment)
            yield deployment
        finally:
            for number in _ENDING_SIGNALS:  # a second Ctrl-C must not cut the clean-up short
                signal.signal(number, signal.SIG_IGN)
            down(deployment)


def _vote(client: Client) -> list[Receipt]:
    _step(2, f"Posting {_BALLOTS:,} ballots of 1 KiB")
    ballots = [_item("vote", f"ballot-{number:05}") for number in range(1, _BALLOTS + 1)]
    started, receipts = time.monotonic(), []
    for outcome in client.post_many(ballots):
        if isinstance(outcome, NoReceipt):
            raise outcome
        receipts.append(outcome)
    seconds = time.monotonic() - started
    _say(f"{len(receipts):,} receipts in {seconds:.1f} s, such as {str(receipts[0])[:32]}...")
    _say("Each is the peers' joint signature: a promise to publish that ballot.")
    _step(3, f"Voting a second time on {_VOTED_TWICE}")
    _say(f"Refused: it {_refusal(client, _VOTED_TWICE)}.")
    return receipts


def _audit_and_cancel(client: Client) -> list[Receipt]:
    _step(4, f"Auditing {_AUDITED}, which opens it, and cancelling {_CANCELLED}")
    receipts = [client.post(_item("audit", _AUDITED)), client.post(_item("cancel", _CANCELLED))]
    _say("Both are receipted. An opened ballot is no longer secret, so a vote on it")
    _say(f"is refused: it {_refusal(client, _AUDITED)}.")
    return receipts


def _publish(deployment: Deployment, receipts: list[Receipt]) -> None:
    manifest, source = deployment.manifest, FolderSource(deployment.peers[0].board)
    _step(5, "Closing the period: the peers agree on one board, and sign it")
    closed = close_period(deployment)
    _say(f"Fingerprint for the newspaper: {fingerprint(manifest, closed.checkpoint.head)}")

    _step(6, "Checking the board, as anybody can, with no secret")
    board = Board.open(manifest, source)
    verdicts = (judge(manifest, line, str(receipt)) for line, receipt in enumerate(receipts, 1))
    published = Counter(v.status for v in against_board(board, verdicts))[ReceiptStatus.PUBLISHED]
    if published != len(receipts):
        raise Error(f"only {published:,} of {len(receipts):,} receipts are on the board")
    _say(f"All {published:,} receipts are valid, and their items are on the board.")
    counts = ", ".join(f"{n:,} {kind}" for kind, n in audit(manifest, [source]).kinds.most_common())
    _say(f"No repeats and no clashes among: {counts}.")
    for key in (_VOTED_TWICE, _CANCELLED):
        kinds = [item.kind for item in prove(board, key).verify(manifest).items]
        _say(f"Proven to be all there is under {key}: one {' and one '.join(kinds[::-1])}.")


def _refusal(client: Client, key: str) -> str:
    """Why a new vote on this key is refused."""
    try:
        client.post(_item("vote", key))
    except Refused as refused:
        return refused.reason.partition(" whose body")[0]
    raise Error(f"a clashing vote on {key} was receipted")


def _item(kind: str, key: str) -> Item:
    return Item(kind=kind, key=key, body=random.randbytes(_BALLOT_BYTES))


def _step(number: int, title: str) -> None:
    click.secho(f"{number}. {title}", bold=True)


def _say(text: str) -> None:
    click.echo(f"   {text}")
