"""The rolls that a relay reads from the local boards, also those that come with a handover."""

import threading
from collections.abc import Sequence

from bb_mq.admission.roll import Roll
from bb_mq.board.layout import pinned_path
from bb_mq.deployment import LocalPeer
from bb_mq.errors import Unavailable
from bb_mq.formats.admission import RollPin
from bb_mq.formats.manifest import Manifest
from bb_mq.supervision.rolls import open_roll

_WAIT_SECONDS = 0.1  # for a new roll's index, so that a short roll turns no post away


class LocalRolls:
    def __init__(self, own: Manifest, peers: Sequence[LocalPeer]) -> None:
        """The rolls of this host's `own` manifest are there from the start."""
        self._peers = peers
        self._by_pin = {
            pin: _AwaitedRoll(pin, peers, open_roll(pin, peers))
            for pin in set(own.rules.rolls.values())
        }

    def of(self, manifest: Manifest) -> dict[str, _AwaitedRoll]:
        """By kind."""
        for pin in manifest.rules.rolls.values():
            if pin not in self._by_pin:
                self._by_pin[pin] = _AwaitedRoll(pin, self._peers)
        return {kind: self._by_pin[pin] for kind, pin in manifest.rules.rolls.items()}


class _AwaitedRoll:
    """A roll that may not have been copied to this host yet, which is no sign of damage.

    Once it has come, a thread indexes it, since that can take long.
    """

    def __init__(self, pin: RollPin, peers: Sequence[LocalPeer], roll: Roll | None = None) -> None:
        self._pin, self._peers, self._roll = pin, peers, roll
        self._opening: threading.Thread | None = None

    def find(self, author: str) -> str | None:
        if self._roll is None and self._opening is None:
            path = pinned_path(self._pin.sha256)
            if holders := [peer for peer in self._peers if (peer.board / path).exists()]:
                others = [peer for peer in self._peers if peer not in holders]
                self._opening = threading.Thread(
                    target=self._open, args=[holders + others], daemon=True
                )
                self._opening.start()
                self._opening.join(_WAIT_SECONDS)
        if self._roll is None:
            raise Unavailable("the roll has not been copied and indexed yet")
        return self._roll.find(author)

    def _open(self, peers: Sequence[LocalPeer]) -> None:
        self._roll = open_roll(self._pin, peers)
