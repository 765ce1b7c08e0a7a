"""What a peer's programs share: starting up, opening the store, and freeing memory."""

import ctypes
import logging
import sys
from collections.abc import Callable
from contextlib import suppress

from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import Error, InputError
from bb_mq.store.connection import StoreLost
from bb_mq.store.store import Store
from bb_mq.supervision.disks import Usage
from bb_mq.supervision.logs import start_logging

_DISK_POLL_SECONDS = 0.25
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


class DiskFull(StoreLost):
    """The embedded store's disk cannot be written to. The store would exit at the first write."""


def open_store(store: Store, local: LocalPeer, wait: Callable[[StoreLost, float], None]) -> None:
    """`wait` is given the reason for each pause, and must spend that many seconds or raise."""
    reason = StoreLost()

    def on_wait(error: BaseException | None) -> None:
        nonlocal reason
        reason = _disk_trouble(store, local) or StoreLost(str(error))

    while trouble := _disk_trouble(store, local):
        wait(trouble, _DISK_POLL_SECONDS)
    store.connection.open(on_wait, lambda seconds: wait(reason, seconds))
    if trouble := _disk_trouble(store, local):
        raise trouble
    store.connection.check_durable()
    store.check_identity()


def _disk_trouble(store: Store, local: LocalPeer) -> DiskFull | None:
    with suppress(OSError):
        if local.store_folder and (why := Usage.of(local.store_folder).trouble(store.failed_bytes)):
            return DiskFull(why)
    return None


def release_memory() -> None:
    """Hand a published period's memory back to the system, which glibc does only when asked."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
