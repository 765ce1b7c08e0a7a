"""A successor's peer before the handover: it indexes the board, and says when it is ready."""

from collections.abc import Iterator

from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.directory import Access, PeerSet
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.node.fitness import Fault
from bb_mq.protocol.wire.messages import Ready, Status
from bb_mq.supervision import states
from bb_mq.transport.switchboard import Switchboard


class Standby:
    """It stands in for the protocol, as the `Watcher` of the board. Close it after use."""

    awaits_publisher = True
    last_signed = None

    def __init__(self, manifest: Manifest, keys: Keys) -> None:
        self._manifest, self._keys = manifest, keys
        self._published, self._note = 0, b""
        self._predecessor: PeerSet | None = None
        self._switchboard: Switchboard | None = None

    def on_staged(self, period: int, head: Head) -> None:
        pass

    def on_installed(self, period: int, checkpoint: Checkpoint, final: bool) -> None:
        pass

    def on_published(
        self, period: int, checkpoint: Checkpoint, final: bool, handed_over: bool = False
    ) -> None:
        self._published, self._note = period, checkpoint.note

    def status(self) -> Status:
        return states.unloaded_status(states.STANDING_BY, self._published, self._note)

    def faults(self, access: Access, predecessor: PeerSet | None) -> Iterator[Fault]:
        """Taking over without any of these would stop the board."""
        for role, listed in (("poster", access.posters), ("operator", access.operators)):
            if not listed:
                text = f"is not ready, since it lists no {role}. Run `bb-mq {role} add`."
                yield Fault(states.STANDING_BY, text)
        if predecessor is None:
            text = "is not ready, since predecessor.json is missing. The ceremony wrote it."
            yield Fault(states.STANDING_BY, text)

    def say_ready(self, predecessor: PeerSet) -> None:
        if predecessor != self._predecessor or not self._switchboard:
            self.close()
            self._predecessor, self._switchboard = (
                predecessor,
                Switchboard(*predecessor, self._keys),
            )
        ready, peers = Ready(self._manifest.board_id, self._published), predecessor.manifest.peers
        self._switchboard.ask(range(len(peers)), ready, lambda _: False, 0)

    def close(self) -> None:
        if self._switchboard:
            self._switchboard.close()
            self._switchboard = None
