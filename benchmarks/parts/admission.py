"""Signed votes through a relay and in a stream, and a nation's roll."""

import multiprocessing
import os
import random
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from hashlib import sha256
from pathlib import Path

import psutil
import uvloop

from bb_mq.admission.roll import Line
from bb_mq.crypto import ed25519
from bb_mq.formats.admission import Admit, RollPin
from bb_mq.formats.author import Author
from bb_mq.formats.envelope import ED25519, write_public_key
from bb_mq.formats.item import Item
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.rules import Rules
from bb_mq.load.drivers import Post, closed_loop
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks import http_client
from benchmarks.etcd.cluster import running_cluster
from benchmarks.fleet import Fleet, new_fleet
from benchmarks.processes import cpu_seconds, heap_bytes
from benchmarks.trial import Figures, Trial

RELAY, ETCD = "256 connections to a relay", "etcd: 256 callers"
STREAM, BARE = "a stream of signed votes", "one bare signature check"
SMALL_ROLL, LARGE_ROLL = "small roll", "large roll"
_CALLERS = 256
_SIGNED_BYTES = 160  # about what an author signs


class _Signed(Workload):
    """Each item has its own author. All are signed before the clock starts."""

    def __init__(self, seed: int, count: int) -> None:
        super().__init__(seed)
        self.count = count
        self._items = [Workload.item(self, number) for number in range(count + 1)]
        self._authors = [Author.generate() for _ in self._items]

    def lines(self) -> list[Line]:
        return [Line(a.public_key, i.key) for a, i in zip(self._authors, self._items, strict=True)]

    def signed_run(self, manifest: Manifest) -> Run:
        self._items = [a.sign(manifest, i) for a, i in zip(self._authors, self._items, strict=True)]
        return Run(self, items=self.count)

    def item(self, number: int) -> Item:
        return self._items[number]


def measure(trial: Trial) -> None:
    _signed_votes(trial)
    for case, count in ((SMALL_ROLL, 1000), (LARGE_ROLL, 10 * trial.million)):
        _roll_of(trial, case, count)


def _signed_votes(trial: Trial) -> None:
    count = trial.million // 100
    loads = [(_Signed(trial.seed(), count), _Signed(trial.seed(), 2 * count)) for _ in trial.rounds]
    rules = _rules(trial.scratch, [line for pair in loads for w in pair for line in w.lines()])
    settings = {"web": "open_posting = true\nauthor_posts_per_minute = 1000"}  # for the warm-up
    with (
        new_fleet(trial.scratch, rules=rules, settings=settings) as fleet,
        running_cluster(trial.scratch) as etcd,
    ):
        fleet.start()
        for singles, stream in loads:
            trial.record(
                RELAY, _through_relay(fleet, singles.signed_run(fleet.deployment.manifest))
            )
            if etcd:
                trial.record(ETCD, etcd.measure_posts(Run(singles, items=count), _callers))
            trial.record(STREAM, _streamed(fleet, stream.signed_run(fleet.deployment.manifest)))
            trial.record(BARE, {"peer_cpu_us": _bare_check_us(count)})


async def _callers(run: Run, post: Post) -> None:
    await closed_loop(run, [post] * _CALLERS)


def _through_relay(fleet: Fleet, run: Run) -> Figures:
    async def verified(connection: http_client.Connection, item: Item) -> str:
        Receipt.parse(text := await connection.post(item)).verify(fleet.deployment.manifest)
        return text

    async def drive() -> None:
        async with http_client.connections(fleet.deployment.web.url, None, _CALLERS) as opened:
            await closed_loop(run, [partial(verified, connection) for connection in opened])

    uvloop.run(drive())
    return fleet.conclude(run)


def _streamed(fleet: Fleet, run: Run) -> Figures:
    peers = fleet.deployment.peers
    processes = [psutil.Process(pid) for peer in peers for pid in fleet.pids(peer)]
    before = cpu_seconds(processes)
    fleet.stream(run)
    seconds, figures = (cpu_seconds(processes) - before) / len(peers), fleet.conclude(run)
    return figures | {"peer_cpu_us": 1e6 * seconds / figures["receipted"]}


def _bare_check_us(count: int) -> float:
    """With every core at it, since the peers too are measured with every core busy."""
    cores = os.cpu_count() or 1
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        return 1e6 * sum(pool.map(_check_seconds, [count] * cores)) / (count * cores)


def _check_seconds(count: int) -> float:
    key, message = ed25519.SigningKey(os.urandom(32)), os.urandom(_SIGNED_BYTES)
    signature, started = key.sign(message), time.process_time()
    if not all(ed25519.verify(key.public, message, signature) for _ in range(count)):
        raise AssertionError("a true signature failed")
    return time.process_time() - started


def _roll_of(trial: Trial, case: str, count: int) -> None:
    """Most of its keys are random bytes, which nobody signs with."""
    voters = _Signed(trial.seed(), 500)
    rules = _rules(trial.scratch, voters.lines(), filler=count - voters.count - 1)
    with new_fleet(trial.scratch, peers=1, rules=rules) as fleet:
        fleet.start()
        peer = fleet.deployment.peers[0]
        for _ in trial.rounds:
            trial.record(case, {"seconds": fleet.restart_worker(peer), "authors": count})
        fleet.measure_stream(voters.signed_run(fleet.deployment.manifest))
        trial.record(case, {"heap_bytes": heap_bytes(psutil.Process(fleet.worker_pid(peer)))})


def _rules(folder: Path, lines: Sequence[Line], filler: int = 0) -> Rules:
    rng = random.Random(0)
    written = [line.encode() for line in lines]
    for number in range(filler):
        author = write_public_key(ED25519, rng.randbytes(32))
        written.append(Line(author, f"voter-{number}").encode())
    roll = b"".join(sorted(written))
    pin = RollPin(sha256(roll).hexdigest(), len(roll), len(written))
    (folder / pin.sha256).write_bytes(roll)
    return Rules.build({"vote": ["vote"]}, admit={"vote": Admit(authors=pin)})
