"""How a board's peers are, as far as one deployment can see."""

from collections.abc import Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.layout import Deployment
from bb_mq.errors import InputError
from bb_mq.formats.directory import Address, PeerSet
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.wire.messages import HandoverReport, HealthReport, Status
from bb_mq.supervision import states
from bb_mq.supervision.logs import printable
from bb_mq.supervision.orders import order_notes
from bb_mq.transport.switchboard import Switchboard

_MAX_TEXT_CHARACTERS = 100


@dataclass(frozen=True)
class Health:
    """`peers` is by index: what each says of itself, or None if it did not answer."""

    manifest: Manifest
    peers: list[Status | None]
    reports: Reports | None = None
    health_reports: Mapping[int, HealthReport] = field(default_factory=dict)
    handover_reports: Mapping[int, HandoverReport] = field(default_factory=dict)
    denied: Set[int] = frozenset()  # the peers that shut us out
    successor: PeerSet | None = None  # to whom they say that they have handed the board
    addresses: list[Address] | None = None  # at which they were asked

    @classmethod
    def ask(cls, deployment: Deployment, timeout_seconds: float | None = None) -> Health:
        """The peers of the folder's manifest or, if it runs none, those that have the board.

        Without a timeout, each peer gets as long as its distance calls for.
        """
        keys = any_keys(deployment)
        if deployment.peers:
            return cls.of(own_peers(deployment), keys, timeout_seconds)
        health = cls.of(deployment.peers_with_board(), keys, timeout_seconds)
        while health.successor:
            deployment.note_successor(health.successor)
            health = cls.of(health.successor, keys, timeout_seconds)
        return health

    @classmethod
    def of(cls, peers: PeerSet, keys: Keys, timeout_seconds: float | None) -> Health:
        with Switchboard(*peers, keys) as switchboard:
            if timeout_seconds is None:
                statuses = switchboard.survey()
            else:
                statuses = switchboard.statuses(timeout_seconds)
        return cls(
            peers.manifest,
            statuses,
            switchboard.with_reports(statuses),
            switchboard.health_reports,
            switchboard.handover_reports,
            switchboard.denied,
            switchboard.successor,
            peers.addresses,
        )

    def name(self, index: int) -> str:
        return self.manifest.peers[index].name

    def state(self, index: int) -> str:
        return self._states[index]

    @cached_property
    def _states(self) -> list[str]:
        """What each peer says, except that one which says "signing" may be busy or cut off."""
        found = list(map(_state_of, self.peers))
        signing = {i for i, state in enumerate(found) if state == states.SIGNING}
        needed = self.manifest.threshold
        for index in signing if len(signing) >= needed else ():
            if (status := self.peers[index]) and len(signing & {index, *status.hears}) < needed:
                found[index] = states.CUT_OFF
        return found

    def in_state(self, *wanted: str) -> set[int]:
        return {index for index, state in enumerate(self._states) if state in wanted}

    @property
    def able(self) -> set[int]:
        """The peers that can store, sign and publish."""
        return self.in_state(states.SIGNING)

    @property
    def spare(self) -> int:
        """How many more peers can fail before the board stops. Negative if it has."""
        return len(self.able) - self.manifest.threshold

    @property
    def may_still_work(self) -> bool:
        """Whether enough peers may be signing, if those with lesser faults are counted too."""
        limping = self.in_state(states.FAILING, states.MENDING)
        return len(self.able | limping) >= self.manifest.threshold

    def lag(self, index: int) -> int | None:
        """In published periods, behind the newest that an honest peer must have reached."""
        status = self.peers[index]
        if status is None or not states.is_loaded(status):
            return None
        published = sorted((peer.published for peer in self.peers if peer), reverse=True)
        newest = published[min(self.manifest.tolerated, len(published) - 1)]
        return max(0, newest - status.published)

    def heard_by(self, index: int) -> list[str]:
        status = self.peers[index]
        others = (other for other in range(len(self.peers)) if other != index)
        return [self.name(other) for other in others if status and other in status.hears]

    def accused_by(self, index: int) -> list[tuple[str, str]]:
        """Names and offences. The accuser may be the liar, so its words are made safe to print."""
        status = self.peers[index]
        return [
            (self.name(accusation.peer), printable(accusation.offence[:_MAX_TEXT_CHARACTERS]))
            for accusation in (status.accused if status else ())
            if 0 <= accusation.peer < len(self.peers)
        ]

    def faults(self, index: int) -> list[str]:
        """Why a peer counts as failed, and what to do: a sentence or two for each cause."""
        status, name, state = self.peers[index], self.name(index), self.state(index)
        if status is None:
            return [f"{name} does not answer. Run `bb-mq status` on its host."]
        if state == states.SIGNING:
            return []
        report = self.health_reports.get(index)
        texts = list(map(printable, report.faults)) if report else []
        if state == states.STANDING_BY:  # which is no fault in itself
            return [f"{name} {text}" for text in texts]
        # If the protocol itself has found the store lost, the report has no sentence about that.
        is_lost = state in (*states.LOST_STORE, states.RECOVERING)
        if not texts or (is_lost and states.is_loaded(status)):
            texts.insert(0, self._meaning(index, status))
        return [f"{name} {text}" for text in texts]

    def _meaning(self, index: int, status: Status) -> str:
        state, heard = self.state(index), len(self.heard_by(index))
        recover = f"and does not sign. {states.recover_advice(self.name(index))}"
        rejoins = f"period {status.rejoins_after}" if status.rejoins_after else "a later period"
        return {
            states.STARTING: f"is starting: it signs once it hears {self.manifest.threshold - 1} "
            f"other peers, and hears {heard}.",
            states.EMPTY_STORE: f"has an empty store, {recover}",
            states.ROLLED_BACK: f"has a store that was rolled back, {recover}",
            states.RECOVERING: f"is recovering: it signs again once {rejoins} is published.",
            states.CATCHING_UP: "is copying the periods that it missed, and then signs again.",
            states.BUSY: "answers every post with 'busy'. Close the period.",
            states.CUT_OFF: "hears too few of the peers that sign. Check addresses and firewalls.",
        }.get(state, f"says that it is {state!r}. Run `bb-mq status` on its host.")

    def notes(self) -> list[str]:
        """All that a person on call should know of the peers that answer, a sentence each."""
        notes: list[str] = []
        for index, status in enumerate(self.peers):
            if status is None:
                continue
            name, heard = self.name(index), self.heard_by(index)
            notes += self.faults(index)
            if report := self.health_reports.get(index):
                notes += [f"{name} {printable(warning)}" for warning in report.warnings]
            if status.view:
                notes.append(f"{name} is closing a period by the fallback, in view {status.view}.")
            others = [self.name(i) for i in sorted(self.able - {index})]
            if status.state == states.SIGNING and (
                unheard := [n for n in others if n not in heard]
            ):
                notes.append(f"{name} does not hear {', '.join(unheard)}.")
            notes += [f"{name} accuses {who}: {why}." for who, why in self.accused_by(index)]
        answers = [status for status in self.peers if status]
        limited = [status.only for status in answers if status.only is not None]
        if sum(status.final for status in answers) > self.manifest.tolerated:
            return [*notes, "The election has ended: the board takes no more posts."]
        if len(limited) > self.manifest.tolerated:
            kinds = [k for k in self.manifest.rules.kinds if any(k in only for only in limited)]
            notes.append(f"Only these kinds are open: {', '.join(kinds) or 'none'}.")
        return notes + (order_notes(self.manifest, self.reports) if self.reports else [])

    def summary(self) -> str:
        signing, needed = len(self.able), self.manifest.threshold
        if not signing and self.in_state(states.HANDED_OVER):
            return "These peers have handed the board over, and send clients to its new peers."
        if not (signing or self.manifest.has_taken_over):
            fit = sum(not self.faults(index) for index in self.in_state(states.STANDING_BY))
            return (
                f"{fit} of {len(self.peers)} peers stand by with no fault, and it takes {needed}. "
                "They sign once the board is handed to them."
            )
        counts = f"{signing} of {len(self.peers)} peers can sign, and it takes {needed}"
        if self.spare < 0:
            if signing + len(self.in_state(states.MENDING)) >= needed:
                return f"{counts}. Those that are mending may still sign, so posts may go on."
            if signing + len(self.in_state(states.BUSY, states.FAILING, states.MENDING)) >= needed:
                return f"{counts}: the board counts as stopped until these faults are cured."
            return f"{counts}: the board can neither receipt nor publish."
        more = {0: "no more failures", 1: "1 more failure"}.get(self.spare)
        return f"{counts}: the board can take {more or f'{self.spare} more failures'}."


def own_peers(deployment: Deployment) -> PeerSet:
    """The peers of the folder's manifest, as they are reached from here."""
    addresses = list(deployment.addresses)
    for peer in deployment.peers:  # a public address may not be reachable from inside
        inside = (f"tcp://{Endpoint.parse(end).from_inside()}" for end in peer.bind)
        addresses[peer.index] = Address(*inside)
    return PeerSet(deployment.manifest, addresses)


def _state_of(status: Status | None) -> str:
    if status is None:
        return states.NO_ANSWER
    if status.state == states.SIGNING and status.busy and not status.final:
        return states.BUSY  # a peer of the first release does not say so itself
    return printable(status.state[:_MAX_TEXT_CHARACTERS])


def any_keys(deployment: Deployment) -> Keys:
    """A damaged key file must not hide the other peers' health."""
    for peer in deployment.peers:
        with suppress(InputError):
            return peer.keys()
    if deployment.key_file("operator").exists():
        return deployment.operator_keys()
    if deployment.peers and not deployment.key_file("poster").exists():
        return deployment.peers[0].keys()
    return deployment.poster_keys()
