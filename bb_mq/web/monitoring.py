"""`/healthz` and `/metrics`, for load balancers and for the person on call."""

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


class Health:
    """Ready means able to serve the board and, with a poster key, to get receipts."""

    def __init__(self, copies: Copies, count_signing: Callable[[], int] | None) -> None:
        self._copies = copies
        self._count_signing = count_signing
        self._asking = threading.Lock()
        self._signing = 0
        self._ask_again_at = 0.0

    def healthz(self, _: Request) -> Response:
        copies = self._copies.newest_first()
        fields = {
            "published": copies[0].board.period if copies else 0,
            "read_only": self._count_signing is None,
        }
        needed = self._copies.manifest.threshold
        if self._count_signing and (signing := self._ask(self._count_signing)) < needed:
            detail = f"{signing} peers are signing, and a receipt needs {needed}"
            raise Problem(503, detail, fields)
        return Response(
            orjson.dumps({"status": "ready", **fields}), 200, _FRESH, "application/json"
        )

    def _ask(self, count_signing: Callable[[], int]) -> int:
        """Anybody may call this route, so the peers are asked at our pace and not at theirs."""
        with self._asking:
            if time.monotonic() >= self._ask_again_at:
                self._signing = count_signing()
                self._ask_again_at = time.monotonic() + _ASK_PEERS_EVERY_SECONDS
            return self._signing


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
                "bb_mq_web_in_flight_items", "Items awaiting an outcome.", self._posting.items.held
            )


def _families(file: Path) -> list[Metric]:
    """A peer that has written nothing usable must not hide the others."""
    try:
        return list(text_string_to_metric_families(file.read_text(encoding="utf-8")))
    except (OSError, ValueError, IndexError):
        return []
