"""What a peer's turn leaves for the shell: first what to store, and only then what to send."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from bb_mq.formats.times import Times
from bb_mq.protocol.wire.batch import Listing
from bb_mq.protocol.wire.messages import Fields, HandoverOrder, Order, PeerMessage, Reply, Signed

LASTING = 0  # the table that outlives the periods; every other table is a period's

Tables = dict[int, dict[bytes, bytes]]


class Caller(NamedTuple):
    """Who sent a request: the link's authenticated key, and the shell's way back to it."""

    link_key: bytes
    route: Hashable


class Transfer(NamedTuple):
    """Batches to send to a peer, once the shell has read their bodies from the store."""

    peer: int
    period: int
    batches: list[tuple[bytes, Listing]]


class OrderEvent(NamedTuple):
    """For the log: what has become of an order. `author` is empty if we list no such operator."""

    order: Order | HandoverOrder
    author: str
    fate: str


class Offence(Fields, frozen=True):
    """Signed statements that prove a peer faulty."""

    peer: int
    offence: str
    statements: tuple[Signed, ...]


@dataclass
class Writes:
    """One atomic commit. `drops` are whole tables, and go first."""

    drops: list[int] = field(default_factory=list)
    puts: Tables = field(default_factory=dict)
    bodies: list[tuple[int, bytes, bytes]] = field(default_factory=list)  # period, name, bodies


@dataclass
class Output:
    """Nothing below `writes` may leave the process until `writes` is durable."""

    writes: Writes | None = None
    broadcasts: list[PeerMessage] = field(default_factory=list)
    sends: list[tuple[int, PeerMessage]] = field(default_factory=list)
    replies: list[tuple[Caller, Reply]] = field(default_factory=list)
    transfers: list[Transfer] = field(default_factory=list)
    offences: list[Offence] = field(default_factory=list)
    orders: list[OrderEvent] = field(default_factory=list)
    times: list[tuple[int, Times]] = field(default_factory=list)  # for the board, by period
    full_period: int = 0  # for the log: the period whose end we call for, as it is filling up
    items: list[tuple[str, int]] = field(default_factory=list)  # for metrics: outcome, how many
    latencies: list[float] = field(default_factory=list)  # for metrics: seconds from post to share


class Outbox:
    def __init__(self) -> None:
        self.output = Output()
        self._writes = Writes()
        self._due = False

    def put(self, table: int, name: bytes, value: bytes) -> None:
        """Store in this turn, before anything is sent."""
        self.put_later(table, name, value)
        self._due = True

    def put_later(self, table: int, name: bytes, value: bytes) -> None:
        """Store with the next commit. Until `flush`, nothing that is sent may depend on it."""
        self._writes.puts.setdefault(table, {})[name] = value

    def flush(self) -> None:
        """Commit in this turn whatever `put_later` has gathered."""
        self._due = self._due or bool(self._writes.puts)

    def put_bodies(self, period: int, name: bytes, bodies: bytes) -> None:
        self._writes.bodies.append((period, name, bodies))
        self._due = True

    def drop(self, period: int) -> None:
        self._writes.puts.pop(period, None)
        self._writes.bodies = [each for each in self._writes.bodies if each[0] != period]
        self._writes.drops.append(period)
        self._due = True

    def broadcast(self, message: PeerMessage) -> None:
        self.output.broadcasts.append(message)

    def send(self, peer: int, message: PeerMessage) -> None:
        self.output.sends.append((peer, message))

    def reply(self, caller: Caller, message: Reply) -> None:
        self.output.replies.append((caller, message))

    def count(self, outcome: str, items: int) -> None:
        self.output.items.append((outcome, items))

    def take(self) -> Output:
        output, self.output = self.output, Output()
        if self._due:
            output.writes, self._writes, self._due = self._writes, Writes(), False
        return output
