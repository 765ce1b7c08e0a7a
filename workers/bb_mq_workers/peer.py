"""`python -m bb_mq_workers.peer DIR NAME`: endorses posts, gives shares, and closes periods."""

import gc
import signal

from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.node.worker import Worker
from bb_mq.supervision.lifecycle import run_program
from bb_mq.transport.descriptors import allow_more_descriptors


def main(deployment: Deployment, local: LocalPeer) -> None:
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):  # the turn in hand is finished first
        signal.signal(number, lambda number, _: signals.append(number))
    allow_more_descriptors()
    worker = Worker(deployment, local, stopping=lambda: bool(signals))
    gc.freeze()
    worker.run()


if __name__ == "__main__":
    run_program("peer", main)
