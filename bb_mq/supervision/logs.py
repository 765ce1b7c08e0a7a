"""Workers log one JSON object a line to standard error. supervisord keeps and rotates the files."""

import json
import logging
import os
import re
import sys
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}
_TAIL_BYTES = 131_072  # several of the store's crash reports
_LOADING, _LOADED, _CRASHED = "Server initialized", "Ready to accept connections", "BUG REPORT"
# How Valkey says that it cannot load its files. It then advises a tool that cuts the log short.
_UNLOADABLE = re.compile(
    r"reading the append only file|check-aof|AOF MANIFEST FILE ERROR|AOF file \S+ doesn't exist"
    r"|obtain the AOF file|Error reading the RDB base file|RDB checksum|RDB ERROR|error in RDB"
    r"|is not the last file"
)


def start_logging(program: str) -> None:
    """Log in JSON from here on, uncaught errors included. `extra={...}` adds fields."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines(program))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)
    sys.excepthook = lambda *error: logging.critical("crashed: %r", error[1], exc_info=error)


def last_message(log: Path) -> str:
    """What a program said last, as one printable line."""
    if not (lines := _tail(log)):
        return "it has logged nothing"
    try:
        words = str(json.loads(lines[-1])["message"])
    except ValueError, KeyError, TypeError:
        if cannot_load(log):
            return "the store's files are damaged. Do not repair them: run `bb-mq recover`"
        words = _store_complaint(lines) or lines[-1]
    return printable(words[:1000])


def cannot_load(store_log: Path) -> bool:
    """Whether an embedded store has found its files damaged, and has not started since."""
    is_loading = has_failed = False
    for line in _tail(store_log):
        if _LOADED in line:
            is_loading = has_failed = False
        is_loading |= _LOADING in line
        has_failed |= bool(_UNLOADABLE.search(line)) or (is_loading and _CRASHED in line)
    return has_failed


def _tail(log: Path) -> list[str]:
    try:
        with log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return file.read().decode(errors="replace").strip().splitlines()
    except OSError:
        return []


def _store_complaint(lines: list[str]) -> str:
    """The last error in a store's log, even if supervisord has restarted the store since.

    A store's lines start with its pid, and it marks errors with "#".
    """
    lives = [list(life) for _, life in groupby(lines, lambda line: line.partition(":")[0])]
    for life in reversed(lives[-2:]):
        marked = [line.partition(" # ")[2] for line in life[-3:]]
        if complaints := [each for each in marked if each and not each.startswith("WARNING")]:
            return " ".join(complaints)
    return ""


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


class _JsonLines(logging.Formatter):
    def __init__(self, program: str) -> None:
        super().__init__()
        self._program = program

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "program": self._program,
            "message": record.getMessage(),
        }
        line |= {k: v for k, v in vars(record).items() if k not in _STANDARD and k not in line}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=_describe, separators=(",", ":"), skipkeys=True)


def _describe(value: object) -> str:
    """Raw bytes may be a body or a key, so only their length is logged."""
    if isinstance(value, bytes | bytearray | memoryview):
        return f"<{len(value)} bytes>"
    return str(value)
