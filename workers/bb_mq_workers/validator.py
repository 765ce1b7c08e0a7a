"""`python -m bb_mq_workers.validator DIR [NAME]`: runs a pool of validator workers for one peer.

With NAME, DIR is that peer's deployment. Without, it is a folder from `bb-mq validator new`.
"""

import logging
import signal
import sys
from pathlib import Path

from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.deployment.pools import PoolSettings
from bb_mq.errors import Error, InputError
from bb_mq.node.validation.pool import Pool
from bb_mq.node.validation.wire import MAX_MESSAGE_BYTES
from bb_mq.supervision.lifecycle import run_program
from bb_mq.supervision.logs import start_logging
from bb_mq.transport.descriptors import allow_more_descriptors
from bb_mq.transport.listener import Listener


def serve(settings: PoolSettings) -> None:
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: signals.append(number))
    allow_more_descriptors()
    listener = Listener(settings.endpoint, settings.keys, settings.peer_key, MAX_MESSAGE_BYTES)
    Pool(listener, settings.workers).run(stopping=lambda: bool(signals))


def beside_peer(_: Deployment, local: LocalPeer) -> None:
    if not local.local_validators:
        raise InputError(f"{local.name} has no validator workers on this host")
    keys = local.keys()
    serve(PoolSettings(local.pools[0].endpoint, keys, keys.link_key, local.local_validators))


def on_its_own(folder: Path) -> None:
    start_logging("validator")
    try:
        serve(PoolSettings.load(folder))
    except Error as error:
        logging.critical("%s", error)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        on_its_own(Path(sys.argv[1]))
    else:
        run_program("validator", beside_peer)
