"""Large boards, written directly: posting ten million items would take longer than all the rest."""

import os
import random
import shutil
from hashlib import sha256

from bb_mq.board.writing.writer import Writer
from bb_mq.client.control import close_period
from bb_mq.deployment import Deployment
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.item import Item
from bb_mq.supervision.supervise import down, up

_BODY_BYTES = 12


def prefill(deployment: Deployment, items: int, periods: int) -> list[Item]:
    """Give every peer of a new fleet, which is down, such a board as `write_board` makes.

    The fleet first closes as many empty periods, so that its stores go on with the next one.
    """
    try:
        up(deployment)
        for _ in range(periods):
            close_period(deployment, timeout_seconds=120)
    finally:
        down(deployment)
    first, *others = deployment.peers
    for peer in deployment.peers:
        shutil.rmtree(peer.board)
    samples = write_board(deployment, items, periods)
    for peer in others:
        # A board's files are replaced and never changed, so the peers can share them.
        shutil.copytree(first.board, peer.board, copy_function=os.link)
    return samples


def write_board(deployment: Deployment, items: int, periods: int) -> list[Item]:
    """Write the first peer's board with the publisher's writer, and sign it with the peers' keys.

    The votes have random keys and tiny bodies. Returns one of each period.
    """
    rng, samples = random.Random(0), []
    with Writer(deployment.manifest, deployment.peers[0].board) as writer:
        for period in range(1, periods + 1):
            count = items * period // periods - items * (period - 1) // periods
            bodies = sorted(rng.randbytes(_BODY_BYTES) for _ in range(count))
            entries = [
                b"board-%b\0vote\0%b" % (body.hex().encode(), sha256(body).digest())
                for body in bodies
            ]
            writer.install(_signed(deployment, writer.stage(period, entries, [bodies], False)))
            body = rng.choice(bodies)
            samples.append(Item(kind="vote", key=f"board-{body.hex()}", body=body))
    return samples


def _signed(deployment: Deployment, head: Head) -> Checkpoint:
    manifest = deployment.manifest
    keys = {peer.index: peer.keys() for peer in deployment.peers[: manifest.threshold]}
    signatures = {index: each.sign(head.text(manifest)) for index, each in keys.items()}
    shares = {index: each.share(head.group_message(manifest)) for index, each in keys.items()}
    return Checkpoint.assemble(manifest, head, signatures, manifest.combine(shares))
