"""`/healthz` and `/metrics`, for load balancers and for the person on call."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import orjson
from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.parser import text_string_to_metric_families
from starlette.requests import Request
from starlette.responses import Response

from bb_mq.web.copies import Copies
from bb_mq.web.posting import Posting
from bb_mq.web.problems import Problem

_FRESH = {"cache-control": "no-store"}
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
_ASK_PEERS_EVERY_SECONDS = 1
_WAIT_SECONDS = 0.75  # for a new count, if there is a recent one
_RECENT_SECONDS = 60
_UNKNOWN = 0, 1  # the count while the peers cannot be asked: none signs, and one is needed
_STALE_SECONDS = 10  # A peer whose metrics are older has stopped, is stuck, or has a full disk.

CountSigning = Callable[[], tuple[int, int]]  # how many peers sign, and how many a receipt needs


class _Signers:
    """How many peers sign. Anybody may call `/healthz`, so the count is cached.

    Asking far peers takes longer than a load balancer waits. So that goes on in the background, and
    a recent count stands in meanwhile.
    """

    def __init__(self, count_signing: CountSigning) -> None:
        self._count_signing = count_signing
        self._lock = threading.Lock()
        self._asking: threading.Thread | None = None
        self._asked_at = self._counted_at = -math.inf
        self._signing = _UNKNOWN

    def count(self) -> tuple[int, int]:
        with self._lock:
            now = time.monotonic()
            if not self._asking and now >= self._counted_at + _ASK_PEERS_EVERY_SECONDS:
                self._asking, self._asked_at = threading.Thread(target=self._ask, daemon=True), now
                self._asking.start()
            asking = self._asking
        if asking:
            is_recent = now < self._counted_at + _RECENT_SECONDS
            asking.join(max(0, self._asked_at + _WAIT_SECONDS - now) if is_recent else None)
        return self._signing

    def _ask(self) -> None:
        signing = _UNKNOWN
        try:
            signing = self._count_signing()
        finally:
            with self._lock:
                self._signing, self._counted_at, self._asking = signing, time.monotonic(), None


class Health:
    """Ready means able to serve the board and, while it takes posts here, to get receipts."""

    def __init__(self, copies: Copies, count_signing: CountSigning | None) -> None:
        self._copies = copies
        self._signers = _Signers(count_signing) if count_signing else None

    def healthz(self, _: Request) -> Response:
        copies = self._copies.newest_first()
        fields = {
            "published": copies[0].board.period if copies else 0,
            "read_only": self._signers is None,
        }
        if copies and all(map(self._copies.is_in_doubt, copies)):
            raise Problem(
                503, "this host's copy of the board is damaged, and is being mended", fields
            )
        if self._signers and not (copies and copies[0].board.final):
            signing, needed = self._signers.count()
            if signing < needed:
                detail = f"{signing} peers are signing, and a receipt needs {needed}"
                raise Problem(503, detail, fields)
        return Response(
            orjson.dumps({"status": "ready", **fields}), 200, _FRESH, "application/json"
        )


class Metrics:
    """The files that the local peer workers write, merged, and the web worker's own figures."""

    def __init__(self, files: Sequence[Path], copies: Copies, posting: Posting | None) -> None:
        self._files = files
        self._copies = copies
        self._posting = posting

    def metrics(self, _: Request) -> Response:
        return Response(generate_latest(self), 200, _FRESH, _PROMETHEUS_TEXT)

    def collect(self) -> Iterator[Metric]:
        # Prometheus wants all samples of a name together, under one description.
        merged: dict[str, Metric] = {}
        for file in self._files:
            for family in _families(file):
                if merged.setdefault(family.name, family) is not family:
                    merged[family.name].samples += family.samples
        yield from merged.values()
        yield from self._own()

    def _own(self) -> Iterator[Metric]:
        try:
            periods = [copy.board.period for copy in self._copies.newest_first()]
        except Problem:
            periods = []
        yield GaugeMetricFamily(
            "bb_mq_web_served_period", "The newest period served.", max(periods, default=0)
        )
        if self._posting:
            posts = CounterMetricFamily(
                "bb_mq_web_items", "Items posted over HTTP.", labels=["outcome"]
            )
            for outcome in ("receipted", "refused", "unknown"):
                posts.add_metric([outcome], self._posting.outcomes[outcome])
            yield posts
            yield GaugeMetricFamily(
                "bb_mq_web_in_flight_items",
                "Items awaiting an outcome.",
                self._posting.items.held + self._posting.relayed_items.held,
            )


def _families(file: Path) -> list[Metric]:
    """The metrics in one peer's file. An unusable file gives none, so the others still show."""
    try:
        families = list(text_string_to_metric_families(file.read_text(encoding="utf-8")))
        is_stale = time.time() > file.stat().st_mtime + _STALE_SECONDS
    except OSError, ValueError, IndexError:
        return []
    for family in families:
        if is_stale and family.name == "bb_mq_signing":
            family.samples = [sample._replace(value=0) for sample in family.samples]
    return families
