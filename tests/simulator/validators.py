"""What one peer's shell has for checking admission rules: a roll, and validator workers."""

from functools import partial

from bb_mq.admission.checks import INVALID, Objection
from bb_mq.errors import Unavailable
from bb_mq.protocol.accepting.validating import Result
from tests.simulator.admission import TIES

SOUND = "sound"
FAILURES = CRASHING, HANGING, MISSING, SLOW = "crashing", "hanging", "missing", "slow"
_SECONDS = {SOUND: 0, CRASHING: 0, SLOW: 2.5, HANGING: 3}


class Roll:
    def __init__(self, world):
        self._world, self.is_readable = world, True

    def find(self, author):
        if not self.is_readable:
            self._world.reached["roll unreadable"] += 1
            raise Unavailable("the roll cannot be read")
        return TIES.get(author)


class Validators:
    def __init__(self, world, host):
        self._world, self._host, self._state = world, host, SOUND
        self.idle_workers = 2
        self.jobs = []  # all that were taken

    def set_state(self, state):
        self._state = state
        self.take_jobs()

    def take_jobs(self):
        while (
            self._state != MISSING and self.idle_workers and (job := self._host.next_validation())
        ):
            self.idle_workers -= 1
            self.jobs.append(job)
            state = HANGING if job.item.body.startswith(b"hanging") else self._state
            self._world.reached[f"validator: {state}"] += 1
            self._world.after(_SECONDS[state], partial(self._finish, job, state))

    def _finish(self, job, state):
        result = Result(failed=state in (CRASHING, HANGING))
        if not result.failed and job.item.body.startswith(b"invalid"):
            result = Result(Objection(INVALID, "it says so"))
        self.idle_workers += 1
        self._host.on_validated(job.entry, result)
