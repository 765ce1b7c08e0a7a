"""Care of the store's append-only log. A `folder` is that of an embedded store."""

from contextlib import suppress
from pathlib import Path

from bb_mq.board.writing.disk import evict_file
from bb_mq.store.connection import Connection


def shrink(connection: Connection, from_bytes: int) -> None:
    """Have the log rewritten if it is mostly dead, as bodies that have moved out are."""
    log_bytes = int(connection.info("persistence").get("aof_current_size", 0))
    if log_bytes > from_bytes and log_bytes > 2 * int(connection.info("memory")["used_memory"]):
        connection.attempt(["BGREWRITEAOF"])


def restore(connection: Connection, folder: Path) -> bool:
    """Whether part of the log is lost. If so, the store is told to write it anew from memory."""
    # Always ask anew: a rewrite that has just begun would look like a loss.
    info, log = connection.info("persistence"), folder / "appendonlydir"
    if info["aof_rewrite_in_progress"] != "0":
        return False
    with suppress(OSError):  # the store is replacing the files
        found_bytes = sum(path.stat().st_size for path in log.glob("*.aof.*.*.*"))
        has_parts = all(any(log.glob(part)) for part in ("*.manifest", "*.base.*", "*.incr.*"))
        if not has_parts or found_bytes < int(info.get("aof_current_size", 0)):
            connection.attempt(["BGREWRITEAOF"])
            return True
    return False


def uncache(folder: Path) -> None:
    """Drop the log from the page cache.

    The store reads it only when it starts. Cached, it would take memory for every body that has
    passed through it.
    """
    with suppress(OSError):  # the store may be replacing the files
        for path in folder.glob("*/*.aof"):
            evict_file(path)
