"""How a board's peers are, as far as one deployment can see."""

from dataclasses import dataclass

from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.layout import Deployment
from bb_mq.formats.directory import Address
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.poster.reports import Reports
from bb_mq.protocol.wire.messages import Status
from bb_mq.supervision.logs import printable
from bb_mq.supervision.orders import order_notes
from bb_mq.transport.switchboard import Switchboard

LOST_STORE = ("empty store", "rolled back")
_MAX_TEXT_CHARACTERS = 100


@dataclass(frozen=True)
class Health:
    """`peers` is by index: what each says of itself, or None if it did not answer."""

    manifest: Manifest
    peers: list[Status | None]
    reports: Reports | None = None

    @classmethod
    def ask(cls, deployment: Deployment, timeout_seconds: float | None = None) -> "Health":
        """Without a timeout, each peer gets as long as its distance calls for."""
        with Switchboard(*switchboard_arguments(deployment)) as switchboard:
            if timeout_seconds is None:
                peers = switchboard.survey()
            else:
                peers = switchboard.statuses(timeout_seconds)
            return cls(deployment.manifest, peers, switchboard.with_reports(peers))

    def name(self, index: int) -> str:
        return self.manifest.peers[index].name

    def state(self, index: int) -> str:
        status = self.peers[index]
        return printable(status.state[:_MAX_TEXT_CHARACTERS]) if status else "no answer"

    def in_state(self, *states: str) -> set[int]:
        return {index for index in range(len(self.peers)) if self.state(index) in states}

    @property
    def spare(self) -> int:
        """How many more peers can fail before the board stops. Negative if it has."""
        return len(self.in_state("signing")) - self.manifest.threshold

    def lag(self, index: int) -> int | None:
        """In published periods, behind the newest that an honest peer must have reached."""
        status = self.peers[index]
        if status is None:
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

    def advice(self, index: int) -> str | None:
        """Why a peer that answers does not sign, and what to do about it."""
        status, name = self.peers[index], self.name(index)
        if status is None or status.state == "signing":
            return None
        recover = f"and does not sign. Run `bb-mq recover {name}` where it runs."
        rejoins = f"period {status.rejoins_after}" if status.rejoins_after else "a later period"
        return {
            "starting": f"{name} is starting: it signs once it hears "
            f"{self.manifest.threshold - 1} other peers, and hears {len(self.heard_by(index))}.",
            "empty store": f"{name} has an empty store, {recover}",
            "rolled back": f"{name} has a store that was rolled back, {recover}",
            "recovering": f"{name} is recovering: it signs again once {rejoins} is published.",
            "catching up": f"{name} is copying the periods that it missed, and then signs again.",
        }.get(status.state)

    def notes(self) -> list[str]:
        """All that a person on call should know, a sentence each."""
        notes: list[str] = []
        for index, status in enumerate(self.peers):
            if status is None:
                continue
            name, heard = self.name(index), self.heard_by(index)
            notes += filter(None, [self.advice(index)])
            if status.busy:
                notes.append(f"{name} answers posts with 'busy'. If that lasts, close the period.")
            if status.view:
                notes.append(f"{name} is closing a period by the fallback, in view {status.view}.")
            others = [self.name(i) for i in sorted(self.in_state("signing") - {index})]
            if status.state == "signing" and (unheard := [n for n in others if n not in heard]):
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
        signing, needed = len(self.in_state("signing")), self.manifest.threshold
        counts = f"{signing} of {len(self.peers)} peers can sign, and it takes {needed}"
        if self.spare < 0:
            return f"{counts}: the board can neither receipt nor publish."
        more = {0: "no more failures", 1: "1 more failure"}.get(self.spare)
        return f"{counts}: the board can take {more or f'{self.spare} more failures'}."


def switchboard_arguments(deployment: Deployment) -> tuple[Manifest, list[Address], Keys]:
    """What a `Switchboard` needs to ask the peers from this deployment."""
    addresses = list(deployment.addresses)
    for peer in deployment.peers:  # a public address may not be reachable from inside
        inside = (f"tcp://{Endpoint.parse(end).from_inside()}" for end in peer.bind)
        addresses[peer.index] = Address(*inside)
    return deployment.manifest, addresses, _any_keys(deployment)


def _any_keys(deployment: Deployment) -> Keys:
    if deployment.peers:
        return deployment.peers[0].keys()
    if deployment.key_file("operator").exists():
        return deployment.operator_keys()
    return deployment.poster_keys()
