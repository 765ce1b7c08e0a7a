"""`python -m bb_mq_workers.uploader DIR NAME`: copies one peer's board to its `publish_to`."""

import os
import signal

from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.publisher.uploader import Uploader
from bb_mq.supervision.lifecycle import run_program
from bb_mq.web.page import Page
from bb_mq.web.wording import Wording

_NICENESS = 10  # lower priority than the publisher, for which a close is waiting


def main(deployment: Deployment, local: LocalPeer) -> None:
    # An upload may be cut off at any point, and a request that hangs must not delay the stop.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.nice(_NICENESS)
    wording = Wording.load(deployment.web.presentation)
    Uploader(deployment.manifest, local, lambda latest: Page(latest, wording).files).run()


if __name__ == "__main__":
    run_program("uploader", main)
