"""A peer's state in its store.

bb-mq:identity             the format's version, the board and the peer
bb-mq:fence                the one worker that may write
bb-mq:commits              how many there have been, to compare with `mark.py`
bb-mq:replaced             there if it has taken a lost store's place, until the peer recovers
bb-mq:probe                there for a moment, to test that the store takes a large write again
bb-mq:tables               the numbers of the tables
bb-mq:state:N:N            a hash: period N's state, or with N = 0 what outlives the periods
bb-mq:bodies:N:NAME        the bodies of one batch, until they move out to period N's file

A large commit first syncs its bodies to the file, and then commits their places to Redis. A small
one is not worth two syncs: its bodies go to Redis, and later move out together with others.
"""

import logging
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import orjson

from bb_mq.errors import InputError
from bb_mq.formats.files import check_version
from bb_mq.limits import KIB, MAX_TURN_BYTES, MIB
from bb_mq.protocol.outbox import Tables, Writes
from bb_mq.store import log
from bb_mq.store.bodies import BodyFolder, Place
from bb_mq.store.connection import Command, Connection, Declined, StoreLost, pack
from bb_mq.store.mark import CommitMark
from bb_mq.store.tables import (
    PLACE,
    TABLES,
    RolledBack,
    StoreDamaged,
    checked,
    checked_numbers,
    key_of,
    migration,
    set_fields,
    stored_name,
    strays,
    version_1_key_of,
)

VERSION = 2
_IDENTITY, _FENCE = b"bb-mq:identity", b"bb-mq:fence"
_COMMITS, _PROBE, _BODIES = b"bb-mq:commits", b"bb-mq:probe", b"bb-mq:bodies:"
_REPLACED = b"bb-mq:replaced"
_WATCH_FENCE = pack("WATCH", _FENCE), pack("GET", _FENCE)
_END_OF_COMMIT = pack("INCR", _COMMITS), pack("EXEC"), *_WATCH_FENCE
_LARGE_COMMIT_BYTES = 128 * KIB  # of bodies
# Bodies move out of Redis once there are this many bytes or batches, or after this long.
_MOVE_BYTES, _MOVE_BATCHES, _MOVE_SECONDS = 2 * MIB, 512, 5.0
_IDLE_SECONDS = 5.0  # after which an empty commit shows that the store still takes them
_REWRITE_FROM_BYTES = _TRIM_FROM_BYTES = 32 << 20
_SWEEP_KEYS = 64
_HEADROOM = 0.8  # of the server's own maxmemory: closing a period needs some room too
_IF_OURS = "If it is this peer's, it is damaged: remove it, and run `bb-mq up` and `bb-mq recover`"
_log = logging.getLogger(__name__)

_Places = dict[tuple[int, bytes], Place]  # by period and batch name


class Fenced(InputError):
    def __init__(self) -> None:
        super().__init__("a newer worker has taken over this store, so this one stops")


def _bodies(period: int, name: bytes) -> bytes:
    return b"%b%d:%b" % (_BODIES, period, name)


class Store:
    """The peer worker writes, after `acquire`. The publisher only reads, and sweeps."""

    def __init__(self, connection: Connection, folder: Path, board_id: bytes, peer: str) -> None:
        self.connection, self.folder = connection, BodyFolder(folder)
        self.failed_bytes = 0  # of a commit that got no answer. `acquire` then tests that size
        self.is_replacement = False  # whether this store has taken the place of a lost one
        self._mark = CommitMark(folder.with_name("commits"))
        self._committed_at = 0.0
        self._identity = {"version": VERSION, "board": board_id.hex(), "peer": peer}
        self._worker = secrets.token_hex(8)
        self._generation = 0
        self._fence = b""
        self._numbers: set[int] = set()  # of the tables
        self._in_redis: dict[tuple[int, bytes], int] = {}  # the size of each batch's bodies there
        self._in_redis_bytes = 0
        self._move_at = self._files_failed_until = 0.0

    def check_identity(self) -> None:
        if (stored := self.connection.run(["GET", _IDENTITY])[0]) is None:
            return
        try:
            identity = dict(orjson.loads(stored))
        except ValueError, TypeError:
            raise InputError(
                f"the store holds something else under bb-mq:identity. {_IF_OURS}"
            ) from None
        check_version(identity.get("version"), VERSION, "the store")
        if identity.get("board") != self._identity["board"]:
            raise InputError(
                f"the store belongs to another board; each peer needs its own. {_IF_OURS}"
            )
        if identity.get("peer") != self._identity["peer"]:
            raise InputError(
                f"the store belongs to {identity.get('peer')}; each peer needs its own. {_IF_OURS}"
            )

    def acquire(self) -> Tables:
        """Make this connection the only one that can write, and load all the tables.

        The fence is a key that each writer WATCHes. Changing it makes every earlier writer's next
        transaction fail, including one on a connection that we ourselves lost. Writing it also
        syncs the store's log, so all that is then loaded is durable.
        """
        run = self.connection.run
        self.check_identity()
        generation, worker = self._parse_fence(run(["GET", _FENCE])[0])
        if self._generation and generation >= self._generation and worker != self._worker:
            raise Fenced
        self._generation = self._generation or generation + 1
        self._fence = f"{self._generation} {self._worker} {secrets.token_hex(4)}".encode()
        run(["SET", _IDENTITY, orjson.dumps(self._identity), "NX"], ["SET", _FENCE, self._fence])
        self.check_identity()
        # Raise the version before anything is migrated, so that no older release opens it.
        upgrade: Command = ["SET", _IDENTITY, orjson.dumps(self._identity)]
        self._check_fence(run(upgrade, *_WATCH_FENCE)[-1])
        if self.failed_bytes:
            # A store whose disk is nearly full takes small commits, and dies of large ones.
            self.connection.attempt(["SET", _PROBE, bytes(self.failed_bytes)])
            run(["DEL", _PROBE])
            self.failed_bytes = 0
        self._numbers = checked_numbers(self.connection)
        self._check_commits()
        self._in_redis, self._in_redis_bytes = {}, 0
        # Table 0 is migrated last, so the publisher finds no job before all that the job needs.
        return {number: self._load(number) for number in sorted(self._numbers, reverse=True)}

    def commit(self, writes: Writes) -> None:
        """Store all of the writes, or none."""
        commands: list[Command] = []
        for number in writes.drops:
            commands += [["UNLINK", key_of(number)], ["SREM", TABLES, number]]
            self._forget([batch for batch in self._in_redis if batch[0] == number])
        self._numbers.difference_update(writes.drops)
        is_large = sum(len(bodies) for _, _, bodies in writes.bodies) >= _LARGE_COMMIT_BYTES
        puts = {number: dict(fields) for number, fields in writes.puts.items()}
        if is_large and (places := self._append(writes.bodies)):
            # A crash here leaves bytes in the file that nothing points to.
            commands += self._leave_redis(places, puts)
        else:
            for period, name, bodies in writes.bodies:
                commands.append(["SET", _bodies(period, name), bodies])
                puts.setdefault(period, {})[PLACE + name] = Place.in_redis(len(bodies)).encode()
                self._note_in_redis(period, name, len(bodies))
        self._transact(commands, puts)

    def probe(self) -> None:
        """Raise `StoreLost` unless the store has lately taken a commit, or takes one now."""
        if time.monotonic() >= self._committed_at + _IDLE_SECONDS:
            self._transact([], {})

    def forget_lost_store(self) -> None:
        """The peer recovers, so commits are counted from this store on."""
        if self.is_replacement:
            self._mark.start(0)
            self._transact([["DEL", _REPLACED]], {})
            self.is_replacement = False

    def wipe(self) -> None:
        """Empty a store whose `acquire` has found it damaged."""
        ours = set(self.connection.scan("MATCH", b"bb-mq:*")) - {_IDENTITY, _FENCE}
        self._transact([["UNLINK", TABLES, *ours, *strays(self.connection)]], {})

    def move_out(self) -> bool:
        """Move some bodies from Redis to their files, if it is time. True if it was."""
        if not self._in_redis or (now := time.monotonic()) < self._files_failed_until:
            return False
        is_much = self._in_redis_bytes >= _MOVE_BYTES or len(self._in_redis) >= _MOVE_BATCHES
        if not is_much and now < self._move_at:
            return False
        batches, total_bytes = [], 0
        for batch, size_bytes in self._in_redis.items():
            batches.append(batch)
            total_bytes += size_bytes
            if total_bytes >= MAX_TURN_BYTES or len(batches) == _MOVE_BATCHES:
                break
        found = self.connection.run(["MGET", *(_bodies(*batch) for batch in batches)])[0]
        moving = [(*batch, bodies or b"") for batch, bodies in zip(batches, found, strict=True)]
        if places := self._append(moving):
            # A crash here leaves the bodies in Redis, to be appended again.
            puts: Tables = {}
            self._transact(self._leave_redis(places, puts), puts)
        return True

    def memory(self) -> tuple[int, int]:
        """Bytes in use, and the budget."""
        info, budget = self.connection.info("memory"), self.connection.settings.memory_budget_bytes
        if limit := int(info.get("maxmemory", 0)):
            budget = min(budget, int(limit * _HEADROOM))
        return int(info["used_memory"]), budget

    def fields(self, table: int, names: Sequence[bytes]) -> list[bytes | None]:
        names = [stored_name(table, name) for name in names]
        values = self.connection.run(["HMGET", key_of(table), *names])[0]
        return [
            None if value is None else checked(table, name, value)[1]
            for name, value in zip(names, values, strict=True)
        ]

    def places(self, period: int, names: Sequence[bytes]) -> list[Place]:
        found = self.fields(period, [PLACE + name for name in names])
        return [Place.decode(each) if each else Place.in_redis(0) for each in found]

    def bodies(self, period: int, name: bytes) -> bytes:
        """Whatever is found of one batch's bodies. The caller must check it."""
        (place,) = self.places(period, [name])
        return self.body_ranges(period, [(name, place, 0, place.size_bytes)])[0]

    def body_ranges(
        self, period: int, ranges: Sequence[tuple[bytes, Place, int, int]]
    ) -> list[bytes]:
        """Each range is a batch's name and place, a start and an end. The caller must check them.

        A place in Redis may be out of date: the worker can move those bodies out at any time.
        """
        found = {}
        if held := [(at, *each) for at, each in enumerate(ranges) if not each[1].is_in_file]:
            ranges = list(ranges)
            gets = (("GETRANGE", _bodies(period, n), a, max(a, b - 1)) for _, n, _, a, b in held)
            parts = self.connection.run(*gets)
            places = self.places(period, [name for _, name, *_ in held])
            for (at, name, _, start, end), part, place in zip(held, parts, places, strict=True):
                ranges[at] = name, place, start, end
                found[at] = part[: end - start]
        spans = ((p.offset + start, end - start) for _, p, start, end in ranges if p.is_in_file)
        read = iter(self.folder.read(period, spans))
        return [next(read) if each[1].is_in_file else found[at] for at, each in enumerate(ranges)]

    def sweep(self, published: int) -> None:
        """Drop the bodies of published periods, and shrink the log now that it is mostly dead."""
        try:
            self.folder.sweep(published)
        except OSError as error:  # bodies then go to Redis, which must still be swept
            _log.error("cannot delete published bodies from %s: %s", self.folder.path, error)
        keys = self.connection.scan("MATCH", _BODIES + b"*")
        while some := list(islice(keys, _SWEEP_KEYS)):
            periods = ((key, key.split(b":")[2]) for key in some)
            if old := [key for key, n in periods if not n.isdigit() or int(n) <= published]:
                self.connection.run(["DEL", *old])
        memory = self.connection.info("memory")
        idle_bytes = int(memory.get("used_memory_rss", 0)) - int(memory["used_memory"])
        if memory.get("mem_allocator") == "libc" and idle_bytes > _TRIM_FROM_BYTES:
            # We use no scripts. But as a side effect of this command, and of no other, Valkey makes
            # glibc return freed memory to the system.
            self.connection.attempt(["SCRIPT", "FLUSH", "SYNC"])
        log.shrink(self.connection, _REWRITE_FROM_BYTES)

    def _check_commits(self) -> None:
        """An empty store passes, and leaves the mark alone: the real one may yet come back."""
        stored, replaced = self.connection.run(["MGET", _COMMITS, _REPLACED])[0]
        if not (stored or b"0").isdigit():
            raise StoreDamaged("its count of commits is no number")
        count, confirmed = int(stored or 0), self._mark.read()
        self.is_replacement = bool(replaced or (confirmed and not self._numbers))
        if self.is_replacement:
            self.connection.run(["SET", _REPLACED, 1])
        elif count < confirmed:
            raise RolledBack(f"it has {count} of the {confirmed} commits that it confirmed")
        else:
            self._mark.start(count)

    def _load(self, number: int) -> dict[bytes, bytes]:
        """The table's fields, but for the places, which the protocol knows nothing of."""
        old = self._hash(version_1_key_of(number))
        if old and any(value is not None for value in self.fields(number, list(old))):
            raise StoreDamaged(f"table {number} holds a field in two versions")
        for commands in migration(number, old):
            self._transact(commands, {})
        fields, end = {}, 0
        for raw in self._hash(key_of(number)).items():
            name, value = checked(number, *raw)
            if not name.startswith(PLACE):
                fields[name] = value
            elif (place := Place.decode(value)).is_in_file:
                end = max(end, place.offset + place.size_bytes)
            else:
                self._note_in_redis(number, name.removeprefix(PLACE), place.size_bytes)
        with suppress(OSError):  # then the publisher finds it out
            if end and self.folder.size_bytes(number) < end:
                self.folder.mark_damaged(number)
        return fields

    def _hash(self, key: bytes) -> dict[bytes, bytes]:
        flat = self.connection.run(["HGETALL", key])[0]
        return dict(zip(flat[::2], flat[1::2], strict=True))

    def _transact(self, commands: list[Command], puts: Tables) -> None:
        """EXEC ends a WATCH, so the same round trip watches the fence again."""
        if new := puts.keys() - self._numbers:
            commands.append(["SADD", TABLES, *new])
            self._numbers |= new
        commands += [set_fields(number, fields) for number, fields in puts.items()]
        try:
            *_, done, _, fence = self.connection.run(["MULTI"], *commands, *_END_OF_COMMIT)
        except StoreLost as error:
            if not isinstance(error, Declined):
                parts = (part for command in commands for part in command)
                self.failed_bytes = sum(len(part) for part in parts if isinstance(part, bytes))
            raise
        self._check_fence(fence)
        if done is None:
            raise StoreLost("the store dropped a transaction")
        if not self.is_replacement:
            self._mark.advance(done[-1])
        self._committed_at = time.monotonic()

    def _append(self, batches: Sequence[tuple[int, bytes, bytes]]) -> _Places:
        """Sync bodies to their files. If that fails there are no places, and Redis keeps them."""
        if time.monotonic() < self._files_failed_until:
            return {}
        by_period: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)
        for period, name, bodies in batches:
            by_period[period][name] = bodies
        places: _Places = {}
        try:
            for period, each in by_period.items():
                appended = self.folder.append(period, list(each.values()))
                places.update(zip(((period, name) for name in each), appended, strict=True))
        except OSError as error:
            _log.error("bodies stay in Redis: cannot write to %s: %s", self.folder.path, error)
            self._files_failed_until = time.monotonic() + _MOVE_SECONDS
            return {}
        return places

    def _leave_redis(self, places: _Places, puts: Tables) -> list[Command]:
        """Add the places to `puts`, and return what deletes these bodies' copies in Redis."""
        for (period, name), place in places.items():
            puts.setdefault(period, {})[PLACE + name] = place.encode()
        self._forget(copies := [batch for batch in places if batch in self._in_redis])
        return [["DEL", *(_bodies(*batch) for batch in copies)]] if copies else []

    def _note_in_redis(self, period: int, name: bytes, size_bytes: int) -> None:
        if not self._in_redis:
            self._move_at = time.monotonic() + _MOVE_SECONDS
        self._in_redis_bytes += size_bytes - self._in_redis.get((period, name), 0)
        self._in_redis[period, name] = size_bytes

    def _forget(self, batches: Iterable[tuple[int, bytes]]) -> None:
        self._in_redis_bytes -= sum(map(self._in_redis.pop, batches))

    def _check_fence(self, found: bytes | None) -> None:
        if found != self._fence:
            self.connection.close()
            if found is None or self._parse_fence(found)[1] == self._worker:
                raise StoreLost("the store has lost this worker's fence")
            raise Fenced

    @staticmethod
    def _parse_fence(fence: bytes | None) -> tuple[int, str]:
        try:
            generation, worker, _ = (fence or b"").decode().split()
            return int(generation), worker
        except ValueError:  # there is none yet, or it is damaged
            return 0, "nobody"
