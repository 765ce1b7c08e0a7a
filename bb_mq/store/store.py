"""A peer's state in its store.

bb-mq:identity             the format's version, the board and the peer
bb-mq:fence                the one worker that may write
bb-mq:tables               the numbers of the tables
bb-mq:table:N              a hash: period N's state, or with N = 0 what outlives the periods
bb-mq:bodies:N:NAME        the bodies of one batch, as one value
"""

import secrets
from collections.abc import Sequence
from itertools import chain

import orjson

from bb_mq.errors import InputError
from bb_mq.formats.files import check_version
from bb_mq.protocol.outbox import Tables, Writes
from bb_mq.store.connection import Command, Connection, StoreLost

VERSION = 2
_IDENTITY, _FENCE, _TABLES = b"bb-mq:identity", b"bb-mq:fence", b"bb-mq:tables"
_BODIES = b"bb-mq:bodies:"
_WATCH_FENCE: tuple[Command, ...] = (["WATCH", _FENCE], ["GET", _FENCE])
_REWRITE_FROM_BYTES = _TRIM_FROM_BYTES = 32 << 20
_HEADROOM = 0.8  # of the server's own maxmemory: closing a period needs some room too


class Fenced(InputError):
    def __init__(self) -> None:
        super().__init__("a newer worker has taken over this store, so this one stops")


def _table(number: int) -> bytes:
    return b"bb-mq:table:%d" % number


def _bodies(period: int, name: bytes) -> bytes:
    return b"%b%d:%b" % (_BODIES, period, name)


class Store:
    """The peer worker writes, after `take_over`. The publisher only reads, and sweeps."""

    def __init__(self, connection: Connection, board_id: bytes, peer: str) -> None:
        self.connection = connection
        self._identity = {"version": VERSION, "board": board_id.hex(), "peer": peer}
        self._worker = secrets.token_hex(8)
        self._generation = 0
        self._fence = b""
        self._numbers: set[int] = set()  # of the tables

    def check_identity(self) -> None:
        if (stored := self.connection.run(["GET", _IDENTITY])[0]) is None:
            return
        try:
            identity = dict(orjson.loads(stored))
        except (ValueError, TypeError):
            raise InputError("the store holds something else under bb-mq:identity") from None
        check_version(identity.get("version"), VERSION, "the store")
        if identity.get("board") != self._identity["board"]:
            raise InputError("the store belongs to another board; each peer needs its own")
        if identity.get("peer") != self._identity["peer"]:
            raise InputError(
                f"the store belongs to {identity.get('peer')}; each peer needs its own"
            )

    def take_over(self) -> Tables:
        """Make this connection the only one that can write, and load all the tables.

        The fence is a key that each writer WATCHes. Changing it makes every earlier writer's next
        transaction fail, including one on a connection that we ourselves lost. Writing it also
        syncs the store's log, so all that is then loaded is durable.
        """
        run = self.connection.run
        self.check_identity()
        generation, worker = self._holder(run(["GET", _FENCE])[0])
        if self._generation and generation >= self._generation and worker != self._worker:
            raise Fenced
        self._generation = self._generation or generation + 1
        self._fence = f"{self._generation} {self._worker} {secrets.token_hex(4)}".encode()
        run(["SET", _IDENTITY, orjson.dumps(self._identity), "NX"], ["SET", _FENCE, self._fence])
        self.check_identity()
        # Raise the version before the peer migrates the store, so that no older release opens it.
        upgrade: Command = ["SET", _IDENTITY, orjson.dumps(self._identity)]
        self._check_fence(run(upgrade, *_WATCH_FENCE)[-1])
        tables: Tables = {}
        for number in map(int, run(["SMEMBERS", _TABLES])[0]):
            flat = run(["HGETALL", _table(number)])[0]
            tables[number] = dict(zip(flat[::2], flat[1::2], strict=True))
        self._numbers = set(tables)
        return tables

    def commit(self, writes: Writes) -> None:
        """All or nothing. EXEC ends a WATCH, so the same round trip watches the fence again."""
        commands: list[Command] = [["MULTI"]]
        for number in writes.drops:
            commands += [["UNLINK", _table(number)], ["SREM", _TABLES, number]]
        for period, name, bodies in writes.bodies:
            commands.append(["SET", _bodies(period, name), bodies])
        self._numbers.difference_update(writes.drops)
        if new := writes.puts.keys() - self._numbers:
            commands.append(["SADD", _TABLES, *new])
            self._numbers |= new
        for number, fields in writes.puts.items():
            commands.append(["HSET", _table(number), *chain.from_iterable(fields.items())])
        *_, done, _, fence = self.connection.run(*commands, ["EXEC"], *_WATCH_FENCE)
        self._check_fence(fence)
        if done is None:
            raise StoreLost("the store dropped a transaction")

    def memory(self) -> tuple[int, int]:
        """Bytes in use, and the budget."""
        info, budget = self.connection.info("memory"), self.connection.settings.memory_budget_bytes
        if limit := int(info.get("maxmemory", 0)):
            budget = min(budget, int(limit * _HEADROOM))
        return int(info["used_memory"]), budget

    def fields(self, table: int, names: Sequence[bytes]) -> list[bytes | None]:
        values: list[bytes | None] = self.connection.run(["HMGET", _table(table), *names])[0]
        return values

    def bodies(self, period: int, names: Sequence[bytes]) -> list[bytes | None]:
        return self.connection.run(*(("GET", _bodies(period, name)) for name in names))

    def body_ranges(self, period: int, ranges: Sequence[tuple[bytes, int, int]]) -> list[bytes]:
        """Each range is a batch's name, a start and an end."""
        return self.connection.run(
            *(
                ("GETRANGE", _bodies(period, name), start, max(start, end - 1))
                for name, start, end in ranges
            )
        )

    def sweep(self, published: int) -> None:
        """Drop the bodies of published periods, and shrink the log now that it is mostly dead."""
        run, cursor = self.connection.run, b"0"
        while True:
            cursor, keys = run(["SCAN", cursor, "MATCH", _BODIES + b"*", "COUNT", 64])[0]
            if old := [key for key in keys if int(key.split(b":")[2]) <= published]:
                run(["DEL", *old])
            if cursor == b"0":
                break
        memory = self.connection.info("memory")
        idle_bytes = int(memory.get("used_memory_rss", 0)) - int(memory["used_memory"])
        if memory.get("mem_allocator") == "libc" and idle_bytes > _TRIM_FROM_BYTES:
            # We use no scripts. But as a side effect of this command, and of no other, Valkey makes
            # glibc return freed memory to the system.
            self.connection.attempt(["SCRIPT", "FLUSH", "SYNC"])
        log_bytes = int(self.connection.info("persistence").get("aof_current_size", 0))
        if log_bytes > max(_REWRITE_FROM_BYTES, 2 * int(memory["used_memory"])):
            self.connection.attempt(["BGREWRITEAOF"])

    def _check_fence(self, found: bytes | None) -> None:
        if found != self._fence:
            self.connection.close()
            if found is None or self._holder(found)[1] == self._worker:
                raise StoreLost("the store has lost this worker's fence")
            raise Fenced

    @staticmethod
    def _holder(fence: bytes | None) -> tuple[int, str]:
        generation, worker, _ = (fence or b"0 nobody 0").decode().split()
        return int(generation), worker
