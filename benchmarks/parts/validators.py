"""The pool of validator workers: how it scales, and what other posts feel when it is saturated."""

import asyncio
from hashlib import sha256
from pathlib import Path

import orjson
import uvloop

from bb_mq.admission.validators import installed
from bb_mq.client import AsyncClient
from bb_mq.formats.admission import Admit, Pin, ValidatorPin
from bb_mq.formats.item import Item
from bb_mq.formats.rules import Rules
from bb_mq.load.drivers import closed_loop, open_loop
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.fleet import Fleet, new_fleet
from benchmarks.trial import Trial

ONE, TWO = "one peer, one validator worker", "one peer, two validator workers"
SATURATING, OTHERS = "four peers: the validated posts", "four peers: posts of another kind"
_SCHEMA = {"type": "array", "items": {"type": ["integer", "string"], "minimum": 0, "maximum": 9}}
_CHOICES = 2000
_SECONDS = 4
_CALLERS = 128
_OTHERS_PER_SECOND = 50


class _Ballots(Workload):
    """Small, but slow to validate."""

    def item(self, number: int) -> Item:
        key = super().item(number).key
        return Item(kind="vote", key=key, body=orjson.dumps([key, *[number % 10] * _CHOICES]))


def measure(trial: Trial) -> None:
    rules = _rules(trial.scratch)
    with (
        new_fleet(trial.scratch, peers=1, rules=rules) as one,
        new_fleet(
            trial.scratch, peers=1, rules=rules, settings={"peers.peer1": "validators = 2"}
        ) as two,
    ):
        one.start()
        two.start()
        for _ in trial.rounds:
            for case, fleet in ((ONE, one), (TWO, two)):
                trial.record(
                    case, fleet.measure_stream(trial.run(_Ballots(trial.seed()), _SECONDS))
                )
    with new_fleet(trial.scratch, rules=rules) as fleet:
        fleet.start()
        for _ in trial.rounds:
            votes = trial.run(_Ballots(trial.seed()), _SECONDS)
            files = trial.run(Workload(trial.seed(), kind="file"), _SECONDS)
            uvloop.run(_side_by_side(fleet, votes, files))
            fleet.close_and_check([votes, files])
            trial.record(SATURATING, votes.figures())
            trial.record(OTHERS, files.figures())


async def _side_by_side(fleet: Fleet, votes: Run, files: Run) -> None:
    """Through one client, as in a web worker."""
    async with AsyncClient.open(fleet.folder) as client:
        saturating = asyncio.create_task(closed_loop(votes, [client.post] * _CALLERS))
        while not (votes.started or saturating.done()):
            await asyncio.sleep(0.01)
        await asyncio.gather(saturating, open_loop(files, client.post, _OTHERS_PER_SECOND))


def _rules(folder: Path) -> Rules:
    schema = orjson.dumps(_SCHEMA)
    parameters = Pin(sha256(schema).hexdigest(), len(schema))
    (folder / parameters.sha256).write_bytes(schema)
    validator = ValidatorPin("json-schema", installed("json-schema").version, parameters)
    return Rules.build({"vote": ["vote"], "file": []}, admit={"vote": Admit(validator=validator)})
