"""The size of a key's proof, and what a lookup reads, at a million items in 14 periods."""

import time
from pathlib import Path

from bb_mq.board.proving.proof import KeyProof, prove
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.errors import Invalid
from benchmarks.boards import write_board
from benchmarks.fleet import new_fleet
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
    with new_fleet(trial.scratch) as fleet:
        expected: dict[str, int] = {}  # key: how many items are under it
        for item in write_board(fleet.deployment, trial.million, _PERIODS):
            expected |= {item.key: 1, f"{item.key}-absent": 0}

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
    sizes = {"items": trial.million, "board_bytes": board_bytes, "lookups": len(lookups)}
    trial.record("worst lookup", worst | sizes)
