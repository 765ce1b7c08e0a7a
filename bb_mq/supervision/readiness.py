"""Watching programs that were just started, until they are ready or one has failed."""

import http.client
import time

from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.layout import Deployment
from bb_mq.errors import Error
from bb_mq.supervision import states
from bb_mq.supervision.health import Health, any_keys, own_peers
from bb_mq.supervision.logs import cannot_load, last_message
from bb_mq.supervision.programs import WEB, Program
from bb_mq.supervision.supervisord import POLL_SECONDS, Process, Supervisord
from bb_mq.transport.switchboard import MAX_SURVEY_SECONDS, Switchboard

_ASK_SECONDS = 0.5
_START_ROUND_TRIPS = 8  # for a peer to connect to the others, and to hear them
_NOT_UP = states.NO_ANSWER, states.NO_STORE
_ON_THEIR_WAY = states.STARTING, states.CATCHING_UP, states.MENDING, states.CUT_OFF
_WEB_SECONDS = 3.0
_WEB_POLL_SECONDS = 0.1


class Start:
    """One start of some programs.

    `before` is the state of supervisord's programs just before the start, so that a new exit can be
    told from an old one. It is empty if supervisord itself was just launched.
    """

    def __init__(
        self,
        deployment: Deployment,
        programs: list[Program],
        before: dict[str, Process],
        timeout_seconds: float,
    ) -> None:
        self._deployment = deployment
        self._programs = list(programs)
        self._peers = [program for program in programs if program.job == "peer"]
        self._before = before
        self._pids: dict[str, int] = {}
        self._timeout_seconds = timeout_seconds
        self._began = time.monotonic()

    def finish(self, patience_seconds: float) -> Health:
        """Wait until every program answers, and the peers sign.

        A peer that the board can do without is waited for only `patience_seconds` after it answers.
        """
        web = Endpoint(self._deployment.web.host, self._deployment.web.port).from_inside()
        while WEB in self._programs and not _serves(web):
            self._check([WEB])
            time.sleep(_WEB_POLL_SECONDS)
        with Switchboard(*own_peers(self._deployment), any_keys(self._deployment)) as switchboard:
            return self._watch_peers(switchboard, patience_seconds)

    def _watch_peers(self, switchboard: Switchboard, patience_seconds: float) -> Health:
        manifest, patient_until = self._deployment.manifest, None
        # Until our own peers answer, it is no use waiting for those that are far away.
        while waiting := self._peers_in(
            Health(manifest, switchboard.statuses(_ASK_SECONDS)), *_NOT_UP
        ):
            self._check(waiting)
            time.sleep(POLL_SECONDS)
        while True:
            left_seconds = max(_ASK_SECONDS, self._timeout_seconds - self._elapsed_seconds())
            answers = switchboard.survey(min(left_seconds, MAX_SURVEY_SECONDS))
            health = Health(manifest, answers, health_reports=switchboard.health_reports)
            waiting = self._peers_in(health, *_NOT_UP)
            if not waiting:
                travel_seconds = _START_ROUND_TRIPS * switchboard.round_trip_seconds()
                patient_until = (
                    patient_until or time.monotonic() + patience_seconds + travel_seconds
                )
                waiting = self._awaited(health, patient=time.monotonic() < patient_until)
            self._check(waiting)
            if not waiting:
                return health
            time.sleep(POLL_SECONDS)

    def _awaited(self, health: Health, patient: bool) -> list[Program]:
        """Given that all our peers answer, those that we still wait for to start signing."""
        threshold, count = health.manifest.threshold, len(health.peers)
        on_their_way = self._peers_in(health, *_ON_THEIR_WAY)
        if standing_by := self._peers_in(health, states.STANDING_BY):
            return [each for each in standing_by if patient and _is_starting(health, each)]
        if len(self._peers) < count:  # the other peers are not ours to start
            enough_are_up = count - len(health.in_state(*_NOT_UP)) >= threshold
            return on_their_way if enough_are_up and patient else []
        if count - len(health.in_state(states.RECOVERING, *states.LOST_STORE)) < threshold:
            found = "; ".join(f"{health.name(i)}: {health.state(i)}" for i in range(count))
            raise Error(
                f"it takes {threshold} peers to sign, and too few can ({found}). Recovery needs as "
                "many, so unless a store is only misplaced, this board takes no more posts. What "
                "it has published stays valid: any web server can serve peers/NAME/board"
            )
        # Mending may need the operator's help, and others may wait for a peer that is failing.
        is_worth_it = count - len(health.in_state(states.MENDING, states.FAILING)) >= threshold
        return on_their_way if patient or (health.spare < 0 and is_worth_it) else []

    def _peers_in(self, health: Health, *wanted: str) -> list[Program]:
        return [p for p in self._peers if p.peer and health.state(p.peer.index) in wanted]

    def _check(self, waiting: list[Program]) -> None:
        """Raise if a program has ended, or if time is up for those that are still `waiting`."""
        supervisord = Supervisord(self._deployment.folder)
        processes = supervisord.processes()
        for program in list(self._programs):
            now, before = processes[program.name], self._before.get(program.name)
            if now.pid:
                self._pids.setdefault(program.name, now.pid)
            # `ended` is in whole seconds, and misses an exit just after a stop. The pid shows that.
            has_ended = now.ended > (before.ended if before else 0)
            if has_ended or now.pid != self._pids.get(program.name, 0) or (before and not now.pid):
                if program.job != "store" or not cannot_load(program.log(self._deployment)):
                    raise self._failure(program, "failed")
                supervisord.stop(program.name)  # its peer stays up, and asks for `recover`
                self._programs.remove(program)
            elif not now.pid and now.spawn_error:
                raise Error(f"{program.name} failed: {now.spawn_error}")
        if waiting and self._elapsed_seconds() > self._timeout_seconds:
            raise self._failure(waiting[0], f"was not ready in {self._timeout_seconds:g} s")

    def _elapsed_seconds(self) -> float:
        return time.monotonic() - self._began

    def _failure(self, program: Program, what: str) -> Error:
        log = program.log(self._deployment)
        return Error(f"{program.name} {what}: {last_message(log)} (see {log})")


def _is_starting(health: Health, program: Program) -> bool:
    """A peer that stands by has that state whatever its faults, so only their words tell."""
    faults = health.faults(program.peer.index) if program.peer else []
    return any(f" is {states.STARTING}:" in fault for fault in faults)


def _serves(web: Endpoint) -> bool:
    connection = http.client.HTTPConnection(*web, timeout=_WEB_SECONDS)
    try:
        connection.request("GET", "/manifest.json")
        connection.getresponse().read()
    except OSError, http.client.HTTPException:
        return False
    finally:
        connection.close()
    return True
