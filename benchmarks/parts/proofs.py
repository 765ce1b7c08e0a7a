"""The size of a key's proof, and what a lookup reads, at a million items in 14 periods."""

import random
import time
from pathlib import Path

from bb_mq.board.proving.proof import KeyProof, prove
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.errors import Invalid
from bb_mq.load.run import Run
from bb_mq.load.workload import MIN_BODY_BYTES, Workload
from benchmarks.fleet import running_fleet
from benchmarks.trial import Trial

_PERIODS = 14


class _CountingSource(FolderSource):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.read_bytes = 0

    def read(self, path: str, limit_bytes: int) -> bytes:
        data = super().read(path, limit_bytes)
        self.read_bytes += len(data)
        return data


def measure(trial: Trial) -> None:
    """Bodies are tiny here, to save time: no proof holds one, and no lookup reads one."""
    rng = random.Random(0)
    items = -(-trial.million // _PERIODS)
    expected = {}  # key: how many items are under it
    with running_fleet(trial.scratch) as fleet:
        for _ in range(_PERIODS):
            workload = Workload(trial.seed(), body_bytes=MIN_BODY_BYTES)
            fleet.measure_stream(Run(workload, items=items - 1))  # and the warm-up item
            expected[workload.item(rng.randrange(items)).key] = 1
            expected[workload.item(items).key] = 0

        folder, manifest = fleet.board_folder, fleet.deployment.manifest
        board_bytes = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
        lookups = []
        for key, count in expected.items():
            source, started = _CountingSource(folder), time.perf_counter()
            proof = prove(Board.open(manifest, source), key).encode()
            seconds = time.perf_counter() - started
            if len(KeyProof.parse(proof).verify(manifest).items) != count:
                raise Invalid(f"the lookup of {key} did not find its {count} items")
            lookups.append(
                {"proof_bytes": len(proof), "read_bytes": source.read_bytes, "seconds": seconds}
            )
    worst = {name: max(lookup[name] for lookup in lookups) for name in lookups[0]}
    sizes = {"items": items * _PERIODS, "board_bytes": board_bytes, "lookups": len(lookups)}
    trial.record("worst lookup", worst | sizes)
