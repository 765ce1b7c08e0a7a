"""`python -m bb_mq_workers.publisher DIR NAME`: writes one peer's copy of the board."""

import gc
import os
import signal

from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.publisher.publisher import Publisher
from bb_mq.supervision.lifecycle import run_program

_NICENESS = 5  # lower priority than the peer worker, for which posters are waiting


def main(deployment: Deployment, local: LocalPeer) -> None:
    # Any job can be taken up again. An exception would be lost if it struck inside a finaliser.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))
    os.nice(_NICENESS)
    publisher = Publisher(deployment, local)
    gc.freeze()
    publisher.run()


if __name__ == "__main__":
    run_program("publisher", main)
