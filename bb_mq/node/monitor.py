"""What the person on call sees of a peer worker: log lines, metrics, and files of evidence."""

import logging
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    disable_created_metrics,
    write_to_textfile,
)

from bb_mq.board.layout import CHECKPOINT
from bb_mq.deployment import LocalPeer
from bb_mq.formats.directory import Access
from bb_mq.formats.files import write_durably
from bb_mq.formats.manifest import Manifest
from bb_mq.node.fitness import Fitness
from bb_mq.node.validation.dispatch import Dispatch
from bb_mq.protocol.evidence import encode_evidence
from bb_mq.protocol.outbox import Offence, Output
from bb_mq.protocol.wire.messages import HealthReport, Status
from bb_mq.supervision import states
from bb_mq.supervision.orders import describe, fields_of
from bb_mq.supervision.suspects import Suspects
from bb_mq.transport.connections import Occupancy

_METRICS_SECONDS = 2.0  # between writes of the metrics, unless the status changes
_EVIDENCE_SECONDS = 5.0  # between checks of the files of evidence
_BUCKETS_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_GAUGES = {
    "period": "The open period, or the last once the election has ended",
    "published_period": "The last period on this peer's board",
    "lag_periods": "Periods that have ended and are not on this peer's board yet",
    "view": "The view of the period being closed; above 0 in a fallback",
    "seconds_since_checkpoint": "Since the last checkpoint, or else since the worker started",
    "store_memory_bytes": "Memory that the store uses",
    "store_memory_budget_bytes": "Store memory from which posts are answered with busy",
    "open_body_bytes": "Bodies of the periods that are not published yet",
    "open_body_budget_bytes": "Open bodies from which posts are answered with busy",
    "signing": "1 if this peer can store, sign and publish",
    "off_duty": "1 while this peer stands by, and once it has handed the board over",
    "ended": "1 once the final period is on this peer's board",
    "disk_used_ratio": "How full the fullest of this peer's disks is",
    "damaged_files": "Files of this peer's board that wait to be checked or mended",
    "scrubbed_timestamp_seconds": "When the whole board was last checked; 0 if not since the start",
    "peers_heard": "Other peers heard in the last seconds",
    "accused_peers": "Peers against which this one holds evidence",
    "poster_connections": "Connections that posters have to this peer",
    "poster_connections_limit": "How many of them its limit on open files has room for",
    "turning_away": "1 if it has closed a connection for lack of room in the last minute",
    "updated_timestamp_seconds": "When these figures were written",
}
_log = logging.getLogger(__name__)


class Monitor:
    def __init__(self, manifest: Manifest, local: LocalPeer) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._manifest, self._local = manifest, local
        self._registry = registry = CollectorRegistry()
        self._started, self._written_at = time.time(), 0.0
        self._logged: dict[str, object] = {}
        self._logged_health = HealthReport((), ())
        self._check_evidence_at = 0.0
        self._unwritten: set[Path] = set()  # files of evidence whose failure has been logged
        items = Counter("bb_mq_items", "Items, by outcome", ["peer", "outcome"], registry=registry)
        self._items = {
            o: items.labels(local.name, o) for o in ("endorsed", "refused", "busy", "shared")
        }
        self._latency = self._histogram(
            "post_latency_seconds", "From a batch's arrival to its share"
        )
        self._commit = self._histogram("store_commit_seconds", "One synced store commit")
        # Each turn only notes these. `report` adds them to the metrics in bulk, which is cheaper.
        self.commits_seconds: list[float] = []
        self._latencies_seconds: list[float] = []
        self._outcomes = dict.fromkeys(self._items, 0)
        self._gauges = {
            name: Gauge(f"bb_mq_{name}", text, ["peer"], registry=registry).labels(local.name)
            for name, text in _GAUGES.items()
        }
        # These have samples only on a board with a validator.
        self._validations = Counter(
            "bb_mq_validations",
            "Validators' jobs, by outcome",
            ["peer", "outcome"],
            registry=registry,
        )
        self._validator_workers = Gauge(
            "bb_mq_validator_workers",
            "Workers in the pools that answer",
            ["peer"],
            registry=registry,
        )
        self._validator_jobs = Gauge(
            "bb_mq_validator_jobs", "Jobs that the pools have in hand", ["peer"], registry=registry
        )

    def record(self, output: Output) -> None:
        for outcome, count in output.items:
            self._outcomes[outcome] += count
        self._latencies_seconds += output.latencies
        for offence in output.offences:
            name, path = self._manifest.peers[offence.peer].name, self._path_of(offence)
            _log.error(
                "caught %s: %s", name, offence.offence, extra={"accused": name, "evidence": path}
            )
            self._write_evidence(offence)
        if output.full_period:
            _log.info("calling for the end of period %d, by close_when_full", output.full_period)
        for order, author, fate in output.orders:
            _log.info("%s: %s", describe(order, author), fate, extra=fields_of(order, author))

    def record_validation(self, dispatch: Dispatch) -> None:
        name, pools = self._local.name, dispatch.pools
        for outcome in ("valid", "invalid", "failed"):
            self._validations.labels(name, outcome).inc(dispatch.outcomes.pop(outcome, 0))
        self._validator_workers.labels(name).set(sum(pool.workers for pool in pools))
        self._validator_jobs.labels(name).set(sum(len(pool.sent) for pool in pools))

    def note_access(self, before: Access, after: Access) -> None:
        """Log the changes that this peer follows, those made with an editor among them."""
        for role, old, new in (
            ("poster", before.posters, after.posters),
            ("operator", before.operators, after.operators),
        ):
            for verb, changed in (("no longer lists", {*old} - {*new}), ("lists", {*new} - {*old})):
                for each in sorted(changed, key=lambda listed: listed.name):
                    fields = {
                        role: each.name,
                        "key": each.sign_key.hex(),
                        "kinds": sorted(each.kinds),
                    }
                    _log.info("%s the %s %s", verb, role, each.name, extra=fields)

    def keep_evidence(self, offences: Iterable[Offence]) -> None:
        """The store has the evidence, so a file of it that is lost or damaged is written again."""
        if time.monotonic() >= self._check_evidence_at:
            self._check_evidence_at = time.monotonic() + _EVIDENCE_SECONDS
            for offence in offences:
                self._write_evidence(offence)

    def report(
        self, status: Status, fitness: Fitness, occupancy: Occupancy, figures: Mapping[str, float]
    ) -> None:
        """`figures` are more gauges, by name."""
        self._log_health(fitness)
        period = states.period_of(status)
        news: dict[str, object] = {
            name: getattr(status, name) for name in ("state", "published", "view", "busy")
        }
        news |= {"period": period, "hears": [self._manifest.peers[p].name for p in status.hears]}
        if news != self._logged:
            self._logged = news
            if states.is_loaded(status):
                _log.info("%s in period %d", status.state, period, extra=news)
        elif time.monotonic() < self._written_at + _METRICS_SECONDS:
            return
        self._written_at = time.monotonic()
        for outcome, count in self._outcomes.items():
            self._items[outcome].inc(count)
            self._outcomes[outcome] = 0
        while self._latencies_seconds:
            self._latency.observe(self._latencies_seconds.pop())
        while self.commits_seconds:
            self._commit.observe(self.commits_seconds.pop())
        checkpoint_at = self._started
        with suppress(OSError):
            checkpoint_at = (self._local.board / CHECKPOINT).stat().st_mtime
        hears_enough = len(status.hears) + 1 >= self._manifest.threshold
        values = {
            **figures,
            "seconds_since_checkpoint": time.time() - checkpoint_at,
            "signing": status.state == states.SIGNING and hears_enough,
            "off_duty": status.state in (states.STANDING_BY, states.HANDED_OVER),
            "disk_used_ratio": max((disk.used_share for disk in fitness.disks), default=0),
            "damaged_files": len(Suspects(self._local.suspects).paths()),
            "scrubbed_timestamp_seconds": fitness.beat.scrubbed_at,
            "peers_heard": len(status.hears),
            "poster_connections": occupancy.posters,
            "poster_connections_limit": occupancy.capacity,
            "turning_away": occupancy.is_turning_away,
            "updated_timestamp_seconds": time.time(),
        }
        if states.is_loaded(status):  # or else the last figures stand
            values |= {
                "period": period,
                "published_period": status.published,
                "lag_periods": max(0, period - 1 - status.published),
                "view": status.view or 0,
                "ended": status.final,
                "accused_peers": len({accusation.peer for accusation in status.accused}),
            }
        for name, value in values.items():
            self._gauges[name].set(value)
        # On a full disk the metrics' timestamp stops, which is what alerts the operator.
        with suppress(OSError):
            write_to_textfile(str(self._local.run / "metrics.prom"), self._registry)

    def _histogram(self, name: str, text: str) -> Histogram:
        family = Histogram(
            f"bb_mq_{name}", text, ["peer"], registry=self._registry, buckets=_BUCKETS_SECONDS
        )
        return family.labels(self._local.name)

    def _log_health(self, fitness: Fitness) -> None:
        before, report, name = self._logged_health, fitness.report, self._local.name
        self._logged_health = report
        for fault in report.faults:
            if fault not in before.faults:
                level = logging.INFO if fault in fitness.starting else logging.ERROR
                _log.log(level, "%s %s", name, fault)
        for warning in report.warnings:
            if warning not in before.warnings:
                _log.warning("%s %s", name, warning)

    def _write_evidence(self, offence: Offence) -> None:
        path, data = self._path_of(offence), encode_evidence(self._manifest, offence)
        try:
            if not path.is_file() or path.read_bytes() != data:
                path.parent.mkdir(exist_ok=True)
                write_durably(path, data)
        except OSError as error:
            if path not in self._unwritten:
                _log.error("cannot write %s, and will try again: %s", path, error.strerror)
            self._unwritten.add(path)
        else:
            self._unwritten.discard(path)

    def _path_of(self, offence: Offence) -> Path:
        name = self._manifest.peers[offence.peer].name
        return self._local.evidence / f"{name}-{offence.offence.replace(' ', '-')}.json"
