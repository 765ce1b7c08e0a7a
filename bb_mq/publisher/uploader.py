"""The uploader: it keeps a peer's bucket up to date with its board's folder.

It is a process of its own that only reads that folder, so no trouble with the bucket can hold up a
post or a close.
"""

import logging
import time
from contextlib import suppress
from math import inf
from typing import NoReturn

from prometheus_client import CollectorRegistry, Gauge, write_to_textfile

from bb_mq.board import layout
from bb_mq.board.reading.bucket import Bucket
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import Missing
from bb_mq.board.writing.upload import BucketWriter, Pages
from bb_mq.deployment import LocalPeer
from bb_mq.errors import Error, InputError, Invalid
from bb_mq.formats.manifest import Manifest
from bb_mq.supervision.suspects import Suspects, WatchedFolder

_POLL_SECONDS = 0.25
_FIRST_RETRY_SECONDS = 1.0
_LAST_RETRY_SECONDS = 15.0
_RECHECK_SECONDS = 60.0  # so that an outage shows before the next close
_log = logging.getLogger(__name__)


class Uploader:
    """`status` reads its metrics, and takes the cause of a failure from the end of its log."""

    def __init__(self, manifest: Manifest, local: LocalPeer, pages: Pages) -> None:
        if not local.publish_to:
            raise InputError(f"{local.name} has no publish_to")
        self._manifest, self._local = manifest, local
        self._writer = BucketWriter(manifest, Bucket(local.publish_to, writable=True), pages)
        self._source = WatchedFolder(local.board, Suspects(local.suspects))
        self._registry = CollectorRegistry()
        self._period_gauge = self._gauge("uploaded_period", "The newest period in the bucket.")
        self._failing_gauge = self._gauge("upload_failing", "1 if the last upload failed.")
        self._period: int | None = None  # the bucket's, once it has been seen
        self._fault: str | None = None

    def run(self) -> NoReturn:
        self._write_metrics()
        retry_seconds, due, uploaded = _FIRST_RETRY_SECONDS, -inf, None
        while True:
            try:
                notes = self._local_file(layout.CHECKPOINT), self._local_file(layout.TIME)
                if notes != uploaded or time.monotonic() >= due:
                    self._upload(is_published=notes[0] is not None)
                    uploaded, due = notes, time.monotonic() + _RECHECK_SECONDS
                    retry_seconds = _FIRST_RETRY_SECONDS
                time.sleep(_POLL_SECONDS)
            except (Error, OSError) as error:
                if isinstance(error, Invalid | Missing):
                    self._source.suspect_recent()
                self._failed(str(error))
                time.sleep(retry_seconds)
                retry_seconds, due = min(2 * retry_seconds, _LAST_RETRY_SECONDS), -inf

    def _local_file(self, name: str) -> bytes | None:
        try:
            return (self._local.board / name).read_bytes()
        except FileNotFoundError:
            return None

    def _upload(self, is_published: bool) -> None:
        board = Board.open(self._manifest, self._source) if is_published else None
        self._writer.prepare(board)
        if board:
            for period in self._writer.copy(board):
                if period != self._period:
                    self._reached(period)
        if self._fault or self._period is None:
            self._reached(self._period or 0)

    def _reached(self, period: int) -> None:
        self._period, self._fault = period, None
        _log.info("%s is at period %d", self._local.publish_to, period)
        self._write_metrics()

    def _failed(self, fault: str) -> None:
        if fault != self._fault:
            self._fault = fault
            _log.error("%s", fault)
        self._write_metrics()

    def _write_metrics(self) -> None:
        self._failing_gauge.labels(self._local.name).set(self._fault is not None)
        if self._period is not None:
            self._period_gauge.labels(self._local.name).set(self._period)
        with suppress(OSError):
            write_to_textfile(str(self._local.upload_metrics), self._registry)

    def _gauge(self, name: str, text: str) -> Gauge:
        return Gauge(f"bb_mq_{name}", text, ["peer"], registry=self._registry)
