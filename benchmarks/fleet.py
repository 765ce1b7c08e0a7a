"""A real, throw-away fleet under supervisord, with the steps before and after each run."""

import asyncio
import shutil
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import msgspec
import uvloop

from bb_mq.board.reading.reader import Board, NotPublished, read_checkpoint
from bb_mq.board.reading.sources import FolderSource
from bb_mq.client import AsyncClient, Client
from bb_mq.client.control import close_period
from bb_mq.client.session import DEFAULT_BATCH_ITEMS
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.deployment.access import Grant, new_token, public_key, token_hash
from bb_mq.deployment.create import create
from bb_mq.deployment.layout import MANIFEST, SETTINGS
from bb_mq.errors import Invalid, Refused
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.files import sync_folder
from bb_mq.formats.item import Item
from bb_mq.formats.keys import Keys
from bb_mq.formats.rules import DEFAULT_RULES, Rules
from bb_mq.limits import KIB
from bb_mq.load import drivers
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from bb_mq.supervision.health import Health
from bb_mq.supervision.programs import programs_of
from bb_mq.supervision.supervise import down, up
from bb_mq.supervision.supervisord import Supervisord
from benchmarks import generator
from benchmarks.exactness import check_board, check_receipts
from benchmarks.processes import SETTLE_SECONDS, settle, wait_for
from benchmarks.trial import Figures
from benchmarks.versions import PRESENT, Version

_CLOSE_SECONDS = _START_SECONDS = 300
_ASK_SECONDS = 0.1
_KINDS = frozenset({"vote"})


class Fleet:
    """Whichever `version` runs the fleet, the present code closes and checks it."""

    def __init__(self, version: Version, deployment: Deployment, poster_keys: list[Path]) -> None:
        self.version = version
        self.deployment = deployment
        self.poster_keys = poster_keys
        self.folder = deployment.folder
        self.manifest_path = deployment.folder / MANIFEST
        self.board_folder = deployment.peers[0].board
        self._supervisord = Supervisord(deployment.folder)
        self._running = list(deployment.peers)
        self._checked = Head(0, b"")  # how much of the board has been checked

    def start(self, *, is_prefilled: bool = False) -> None:
        """Return when every peer signs. What is on the board by then belongs to no run.

        A prefilled board is not the one that the peers signed, so they are at fault until a close.
        """
        if self.version is PRESENT:
            up(self.deployment, _START_SECONDS)
        else:
            self.version.run("-m", "bb_mq", "up", "--dir", self.folder)
        if is_prefilled:
            self.wait_until_published(self.close())
        for peer in self.deployment.peers:
            self._wait_until_signing(peer)
        self._checked = self._head_of(self.deployment.peers[0]) or self._checked

    def generate(
        self, seed: int, seconds: float, *, body_bytes: int = KIB, clients: int = 0
    ) -> Figures:
        """Measure with this version's own client: a stream, or `clients` that post singly."""
        pids = [self.pids(peer) for peer in self.deployment.peers]
        keys = [str(path) for path in self.poster_keys[:clients]]
        load = generator.Load(str(self.folder), pids, seed, body_bytes, seconds, keys)
        printed = self.version.run(generator.__file__, input=msgspec.json.encode(load))
        report = msgspec.json.decode(printed, type=generator.Report)
        if not Path(report.code).resolve().is_relative_to(self.version.code):
            raise Invalid(f"{self.version.name} ran {report.code}")
        run = Run(Workload(seed, body_bytes=body_bytes))
        run.outcomes, run.samples = report.outcomes, report.samples
        return report.figures | {"close_seconds": self.close_and_check([run])}

    def stream(self, run: Run, batch_items: int = DEFAULT_BATCH_ITEMS) -> None:
        with Client.open(self.folder, batch_items=batch_items) as client:
            drivers.stream(run, client)

    def measure_stream(self, run: Run, batch_items: int = DEFAULT_BATCH_ITEMS) -> Figures:
        self.stream(run, batch_items)
        return self.conclude(run)

    def measure_posts(
        self, run: Run, drive: Callable[[Run, drivers.Post], Awaitable[None]]
    ) -> Figures:
        async def connected() -> None:
            async with AsyncClient.open(self.folder) as client:
                await drive(run, client.post)

        uvloop.run(connected())
        return self.conclude(run)

    def conclude(self, run: Run) -> Figures:
        """Close the period, check the board against the run, and only then give the figures."""
        return run.figures() | {"close_seconds": self.close_and_check([run])}

    def close_and_check(self, runs: Sequence[Run]) -> float:
        """`runs` are all since the last check. Returns the seconds that the close took."""
        started = time.perf_counter()
        head = self.close()
        self.wait_until_published(head)
        seconds = time.perf_counter() - started
        board = Board.open(self.deployment.manifest, FolderSource(self.board_folder))
        check_board(runs, chain.from_iterable(board.bundles(self._checked.size)))
        for run in runs:
            check_receipts(run, self.deployment.manifest)
        self._checked = head
        self.settle()
        return seconds

    def close(self) -> Head:
        return close_period(self.deployment, timeout_seconds=_CLOSE_SECONDS).checkpoint.head

    def wait_until_published(self, head: Head) -> None:
        for peer in self._running:
            wait_for(f"{peer.name} to publish", partial(self._serves, peer, head), _CLOSE_SECONDS)

    def require_clashes(self, published: Sequence[Item]) -> None:
        """Figures on a written board count only if the peers know what is on it."""
        with Client.open(self.folder) as client:
            for item in published:
                try:
                    client.post(replace(item, body=b"a second vote"))
                except Refused:
                    continue
                raise Invalid(f"a second vote under {item.key} was receipted")

    async def replace_peer(self, name: str) -> None:
        """Run the command. Afterwards this is the fleet of the new peers, which all run."""
        arguments = ("-m", "bb_mq", "replace-peer", name, "--dir", self.folder)
        pipe = asyncio.subprocess.PIPE
        command = await asyncio.create_subprocess_exec(sys.executable, *arguments, stderr=pipe)
        try:
            _, messages = await command.communicate()
        finally:
            if command.returncode is None:
                command.kill()
        if command.returncode:
            raise Invalid(f"replace-peer failed: {messages.decode(errors='replace')}")
        self.deployment = Deployment.open(self.folder)
        self._running = list(self.deployment.peers)

    def stop(self, peer: LocalPeer) -> None:
        self._supervisord.stop(*(program.name for program in programs_of(peer)))
        self._running.remove(peer)

    @contextmanager
    def without(self, peer: LocalPeer) -> Iterator[None]:
        """Stop all of a peer's programs. Afterwards, wait until it has caught up and signs."""
        self.stop(peer)
        yield
        self._supervisord.start(*(program.name for program in programs_of(peer)))
        self._running.append(peer)
        self.wait_until_published(self._checked)
        self._wait_until_signing(peer)
        self.settle()

    def restart_worker(self, peer: LocalPeer) -> float:
        """The seconds from starting a peer worker's process until it signs again."""
        self._supervisord.stop(f"{peer.name}-peer")
        started = time.perf_counter()
        self._supervisord.start(f"{peer.name}-peer")
        self._wait_until_signing(peer)
        return time.perf_counter() - started

    def pids(self, peer: LocalPeer) -> list[int]:
        """The process ids of a peer's workers and its store."""
        processes = self._supervisord.processes()
        return [processes[program.name].pid for program in programs_of(peer)]

    def worker_pid(self, peer: LocalPeer) -> int:
        return self._supervisord.processes()[f"{peer.name}-peer"].pid

    def settle(self, max_seconds: float = SETTLE_SECONDS) -> None:
        processes = self._supervisord.processes().values()
        settle((process.pid for process in processes if process.pid), max_seconds)

    def add_token(self) -> str:
        token = new_token()
        with self.deployment.access_file.changing() as grants:
            grants.add("token", "bench", Grant(token_hash(token), _KINDS))
        return token

    def _serves(self, peer: LocalPeer, head: Head) -> bool:
        return self._head_of(peer) == head

    def _head_of(self, peer: LocalPeer) -> Head | None:
        try:
            return read_checkpoint(self.deployment.manifest, FolderSource(peer.board)).head
        except NotPublished:
            return None

    def _wait_until_signing(self, peer: LocalPeer) -> None:
        def signing() -> bool:
            return Health.ask(self.deployment, _ASK_SECONDS).state(peer.index) == "signing"

        wait_for(f"{peer.name} to sign", signing, _START_SECONDS)


@contextmanager
def running_fleet(
    scratch: Path, version: Version = PRESENT, *, peers: int = 4, posters: int = 0
) -> Iterator[Fleet]:
    with new_fleet(scratch, version, peers=peers, posters=posters) as fleet:
        fleet.start()
        yield fleet


@contextmanager
def new_fleet(
    scratch: Path,
    version: Version = PRESENT,
    *,
    peers: int = 4,
    posters: int = 0,
    rules: Rules = DEFAULT_RULES,
    settings: Mapping[str, str] = {},
) -> Iterator[Fleet]:
    """`posters` are listed besides the deployment's own. The logs are left in `scratch`.

    `scratch` has the files that `rules` pin. `settings` has lines to add, by their table's name.
    """
    with tempfile.TemporaryDirectory(dir=scratch, prefix="fleet-") as folder:
        if version is PRESENT:
            create(Path(folder), peers=peers, rules=rules, pinned=scratch, throwaway=True)
            text = (path := Path(folder) / SETTINGS).read_text()
            for table, lines in settings.items():
                text = text.replace(f"[{table}]\n", f"[{table}]\n{lines}\n")
            path.write_text(text)
        else:
            version.run("-m", "bb_mq", "init", folder, "--peers", peers)
        deployment = Deployment.open(folder)
        try:
            yield Fleet(version, deployment, _add_posters(deployment, posters))
        finally:
            try:
                down(deployment)
            except KeyboardInterrupt:  # supervisord is a daemon, and would outlive its folder
                down(deployment)
                raise
            for log in deployment.logs.glob("*.log"):
                shutil.copy(log, scratch)
    sync_folder(scratch)  # so that the next run does not pay for the deletions


def _add_posters(deployment: Deployment, count: int) -> list[Path]:
    paths = [deployment.folder / f"poster{number}.key" for number in range(count)]
    with deployment.access_file.changing() as grants:
        for path in paths:
            keys = Keys.generate()
            keys.save(path)
            grants.add("poster", path.stem, Grant(public_key(keys), _KINDS))
    return paths
