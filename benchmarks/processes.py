"""Watching other processes: waiting for them, and their memory."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from bb_mq.errors import Error, Unavailable

SAMPLE_SECONDS = 0.05
_QUIET_CORES = 0.2
_QUIET_WINDOW_SECONDS = 0.2
SETTLE_SECONDS = 5


def wait_for[T](what: str, condition: Callable[[], T | None], seconds: float = 120) -> T:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise Unavailable(f"gave up waiting for {what} after {seconds:g} s")
        time.sleep(SAMPLE_SECONDS)
    return value


def settle(pids: Iterable[int], max_seconds: float = SETTLE_SECONDS) -> None:
    """Let work that a run left behind end, so that the next run is not charged for it."""
    processes = [psutil.Process(pid) for pid in pids]
    for _ in range(round(max_seconds / _QUIET_WINDOW_SECONDS)):
        before = cpu_seconds(processes)
        time.sleep(_QUIET_WINDOW_SECONDS)
        if cpu_seconds(processes) - before < _QUIET_CORES * _QUIET_WINDOW_SECONDS:
            return


def cpu_seconds(processes: Iterable[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:4]) for process in processes)


def resident_bytes(processes: Iterable[psutil.Process]) -> int:
    return sum(process.memory_info().rss for process in processes)


def heap_bytes(process: psutil.Process) -> int:
    """What is resident, less (on Linux) the pages of mapped files, which the kernel can drop."""
    memory = process.memory_info()
    return int(memory.rss - getattr(memory, "shared", 0))


def time_command(
    arguments: Sequence[object], output: Path, *, one_core: bool = False
) -> dict[str, float]:
    """Run `bb-mq`, which must succeed, and give its time and peak memory.

    Memory is sampled, since the kernel's own peak for a child starts at its parent's size.
    """
    command = [sys.executable, "-m", "bb_mq", *map(str, arguments)]
    messages = output.with_suffix(".log")
    peak_bytes, started = 0, time.perf_counter()
    with output.open("wb") as stdout, messages.open("wb") as stderr:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
    try:
        process = psutil.Process(child.pid)
        if one_core and hasattr(process, "cpu_affinity"):
            process.cpu_affinity(process.cpu_affinity()[-1:])
        family, samples = [process], 0
        while child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                if (samples := samples + 1) % 20 == 0:  # listing child processes is slow
                    family = [process, *process.children(recursive=True)]
                peak_bytes = max(peak_bytes, resident_bytes(family))
            time.sleep(SAMPLE_SECONDS)
    finally:
        child.kill()
        child.wait()
    if child.returncode:
        raise Error(f"bb-mq {arguments[0]} failed: {messages.read_text()[-2000:]}")
    return {"seconds": time.perf_counter() - started, "peak_bytes": peak_bytes}
