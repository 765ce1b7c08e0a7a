"""What the peer worker and the publisher do alike as processes."""

import ctypes
import logging
import sys
from collections.abc import Callable
from contextlib import suppress

from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import Error, InputError
from bb_mq.store.store import Store
from bb_mq.supervision.logs import start_logging

_log = logging.getLogger(__name__)


def run_program(program: str, main: Callable[[Deployment, LocalPeer], None]) -> None:
    """Run with `DIR NAME` from the command line. Status 2 tells supervisord not to restart."""
    if len(sys.argv) != 3:
        print(f"usage: python -m bb_mq_workers.{program} DIR NAME", file=sys.stderr)
        sys.exit(InputError.exit_status)
    folder, name = sys.argv[1:]
    start_logging(f"{name}-{program}")
    try:
        deployment = Deployment.open(folder)
        main(deployment, deployment.peer(name))
    except Error as error:
        _log.critical("%s", error)
        sys.exit(error.exit_status)
    _log.info("stopped")


def open_store(store: Store, stopping: Callable[[], bool]) -> None:
    told: set[str] = set()

    def on_wait(error: BaseException | None) -> None:
        if stopping():
            sys.exit(0)
        if str(error) not in told:
            told.add(str(error))
            _log.warning("waiting: %s", error)

    store.connection.open(on_wait)
    store.connection.check_durable()
    store.check_identity()


def release_memory() -> None:
    """Hand a published period's memory back to the system, which glibc does only when asked."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
