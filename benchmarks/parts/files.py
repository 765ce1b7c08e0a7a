"""`bb-mq post` of a million JSON Lines records, with every receipt written out."""

from pathlib import Path

import orjson

from bb_mq.errors import Invalid
from bb_mq.formats.files import sync_file
from bb_mq.formats.item import Item
from bb_mq.load.run import WARM_UP, Run
from bb_mq.load.workload import Workload
from benchmarks.fleet import running_fleet
from benchmarks.processes import time_command
from benchmarks.trial import Trial

_RECORD = b'{"serial": "%b", "ciphertext": "%b"}'


class _Records(Workload):
    """The standard keys, each with a JSON record of the standard size as its body."""

    def item(self, number: int) -> Item:
        item = super().item(number)
        key = item.key.encode()
        room = self.body_bytes - len(_RECORD % (key, b""))
        body = _RECORD % (key, item.body[: room // 2 + 1].hex().encode()[:room])
        return Item(kind=item.kind, key=item.key, body=body)


def measure(trial: Trial) -> None:
    records, ballots = _Records(trial.seed()), trial.scratch / "ballots.jsonl"
    with ballots.open("wb") as file:
        file.writelines(records.item(n).body + b"\n" for n in range(trial.million))
        file.flush()
        # Sync now, or writing this file out would compete with the stores for the disk.
        sync_file(file.fileno())
    _post(trial, Run(records), ballots)


def _post(trial: Trial, run: Run, ballots: Path) -> None:
    receipts = trial.scratch / "receipts.jsonl"
    with running_fleet(trial.scratch) as fleet:
        post = ["post", ballots, "--key-field", "serial", "--dir", fleet.folder]
        figures = time_command(post, receipts)
        with receipts.open("rb") as lines:
            for number, line in enumerate(lines):
                # The command exits with 0 only if every line has a receipt.
                run.record(
                    number if number == WARM_UP else run.take(), orjson.loads(line)["receipt"]
                )
        if len(run.outcomes) != trial.million:
            raise Invalid(f"{trial.million} records gave {len(run.outcomes)} lines")
        fleet.close_and_check([run])
    rate = trial.million / figures["seconds"]
    trial.record("bb-mq post", figures | {"items": trial.million, "items_per_second": rate})
