"""A small election, told step by step. Every figure and verdict shown is the fleet's own."""

import random
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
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
from bb_mq.formats.author import Author
from bb_mq.formats.item import Item
from bb_mq.formats.receipt import Receipt
from bb_mq.inputs.rules.reading import read_rules
from bb_mq.supervision.supervise import down, up

_BALLOTS = 10_000
_BALLOT_BYTES = 1024
_VOTED_TWICE, _CANCELLED, _AUDITED = "ballot-00017", "ballot-00042", "ballot-10001"
_FORGED = "ballot-10002"
_RULES = """
kinds = { vote = ["vote", "audit"], audit = [], cancel = [] }
admit.vote.authors = "voters.csv"
admit.audit.authors = "voters.csv"
admit.cancel.authors = "officials.csv"
"""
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
    voters = {_key(number): Author.generate() for number in range(1, _BALLOTS + 3)}
    official = Author.generate()
    with _throwaway_fleet(voters, official) as deployment:
        _say("Any three must sign, so one may crash or lie and no vote is lost.")
        with Client.open(deployment.folder) as client:
            receipts = _vote(client, voters) + _audit_and_cancel(client, voters, official)
        _publish(deployment, receipts)
    click.echo("The fleet is stopped and deleted. For one of your own: bb-mq init --help")


@contextmanager
def _throwaway_fleet(voters: dict[str, Author], official: Author) -> Iterator[Deployment]:
    for number in _ENDING_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="bb-mq-demo-") as name:
        folder = Path(name)
        rows = "".join(f"{voter.public_key},{key}\n" for key, voter in voters.items())
        (folder / "voters.csv").write_text(f"public_key,key\n{rows}")
        (folder / "officials.csv").write_text(f"public_key\n{official.public_key}\n")
        (folder / "rules.toml").write_text(_RULES)
        rules = read_rules(folder / "rules.toml", pinned=folder)
        deployment = create(folder / "fleet", rules=rules, pinned=folder, throwaway=True)
        try:
            up(deployment)
            yield deployment
        finally:
            for number in _ENDING_SIGNALS:  # a second Ctrl-C must not cut the clean-up short
                signal.signal(number, signal.SIG_IGN)
            down(deployment)


def _vote(client: Client, voters: dict[str, Author]) -> list[Receipt]:
    _step(2, f"Posting {_BALLOTS:,} ballots of 1 KiB, each signed by a voter on the roll")
    ballots = [_item(client, voters[key], "vote", key) for key in islice(voters, _BALLOTS)]
    started, receipts = time.monotonic(), []
    for outcome in client.post_many(ballots):
        if isinstance(outcome, NoReceipt):
            raise outcome
        receipts.append(outcome)
    seconds = time.monotonic() - started
    _say(f"{len(receipts):,} receipts in {seconds:.1f} s, such as {str(receipts[0])[:32]}...")
    _say("Each is the peers' joint signature: a promise to publish that ballot.")
    _step(3, f"Voting a second time on {_VOTED_TWICE}, and forging a vote on {_FORGED}")
    _say(f"Refused: it {_refusal(client, voters[_VOTED_TWICE], _VOTED_TWICE)}.")
    _say(f"Refused: {_refusal(client, Author.generate(), _FORGED).partition(': ')[2]}.")
    return receipts


def _audit_and_cancel(client: Client, voters: dict[str, Author], official: Author) -> list[Receipt]:
    _step(4, f"Auditing {_AUDITED}, which opens it, and cancelling {_CANCELLED}")
    receipts = [
        client.post(_item(client, voters[_AUDITED], "audit", _AUDITED)),
        client.post(_item(client, official, "cancel", _CANCELLED)),
    ]
    _say("Both are receipted. An opened ballot is no longer secret, so a vote on it")
    _say(f"is refused: it {_refusal(client, voters[_AUDITED], _AUDITED)}.")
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
    _say(f"No forgeries, repeats or clashes among: {counts}.")
    for key in (_VOTED_TWICE, _CANCELLED):
        kinds = [item.kind for item in prove(board, key).verify(manifest).items]
        _say(f"Proven to be all there is under {key}: one {' and one '.join(kinds[::-1])}.")


def _refusal(client: Client, author: Author, key: str) -> str:
    """Why a new vote on this key is refused."""
    try:
        client.post(_item(client, author, "vote", key))
    except Refused as refused:
        return refused.reason.partition(" whose body")[0]
    raise Error(f"a vote on {key} was receipted, and should have been refused")


def _item(client: Client, author: Author, kind: str, key: str) -> Item:
    item = Item(kind=kind, key=key, body=random.randbytes(_BALLOT_BYTES))
    return author.sign(client.manifest, item)


def _key(number: int) -> str:
    return f"ballot-{number:05}"


def _step(number: int, title: str) -> None:
    click.secho(f"{number}. {title}", bold=True)


def _say(text: str) -> None:
    click.echo(f"   {text}")
