"""A load generator in a process of its own, so that each version is driven by its own client.

It is run as a script, also by the release's Python, so it imports only what both versions have.
It reads a `Load` as JSON, and writes a `Report`.
"""

import sys
from contextlib import AsyncExitStack

import msgspec
import psutil
import uvloop

import bb_mq
from bb_mq.load import drivers
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload


class Load(msgspec.Struct):
    """With `keys`, a client for each posts one item at a time. Without, one client streams."""

    folder: str
    peer_pids: list[list[int]]
    seed: int
    body_bytes: int
    seconds: float
    keys: list[str]


class Report(msgspec.Struct):
    code: str  # the file from which bb-mq was imported
    figures: dict[str, float]
    outcomes: bytearray
    samples: dict[int, tuple[float, str]]


class _MeteredRun(Run):
    """Also counts a peer's CPU time while the clock runs, as the mean over the peers."""

    def __init__(self, load: Load) -> None:
        super().__init__(Workload(load.seed, body_bytes=load.body_bytes), seconds=load.seconds)
        self._peers = [[psutil.Process(pid) for pid in pids] for pids in load.peer_pids]
        self._peer_seconds = 0.0

    def start(self) -> None:
        self._peer_seconds = self._peer_clock()
        super().start()

    def finish(self) -> None:
        super().finish()
        self._peer_seconds = self._peer_clock() - self._peer_seconds

    def figures(self) -> dict[str, float]:
        figures = super().figures()
        if figures["receipted"]:
            figures["peer_cpu_us"] = 1e6 * self._peer_seconds / figures["receipted"]
        return figures

    def _peer_clock(self) -> float:
        times = (sum(process.cpu_times()[:4]) for peer in self._peers for process in peer)
        return sum(times) / len(self._peers)


async def _post_singly(run: Run, load: Load) -> None:
    async with AsyncExitStack() as stack:
        clients = [
            await stack.enter_async_context(bb_mq.AsyncClient.open(load.folder, key=key))
            for key in load.keys
        ]
        await drivers.closed_loop(run, [client.post for client in clients])


def main() -> None:
    load = msgspec.json.decode(sys.stdin.buffer.read(), type=Load)
    run = _MeteredRun(load)
    if load.keys:
        uvloop.run(_post_singly(run, load))
    else:
        with bb_mq.Client.open(load.folder) as client:
            drivers.stream(run, client)
    report = Report(bb_mq.__file__, run.figures(), run.outcomes, run.samples)
    sys.stdout.buffer.write(msgspec.json.encode(report))


if __name__ == "__main__":
    main()
