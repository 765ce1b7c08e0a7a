"""What a store holds and how it finds damage, on fakeredis. Durability needs the real servers."""

from contextlib import suppress

import fakeredis
import pytest
from redis import ResponseError

from bb_mq.errors import InputError
from bb_mq.protocol.outbox import Writes
from bb_mq.store.connection import Connection, StoreLost
from bb_mq.store.settings import StoreSettings
from bb_mq.store.store import Fenced, Store
from bb_mq.store.tables import RolledBack, StoreDamaged, key_of
from tests.store.support import FIRST, SECOND


@pytest.fixture
def fake():
    return fakeredis.FakeServer()


@pytest.fixture
def redis(fake):
    """Another client, to look and to do damage."""
    return fakeredis.FakeRedis(server=fake)


@pytest.fixture
def new_store(fake, tmp_path, monkeypatch):
    monkeypatch.setattr(Connection, "info", lambda *_: {"redis_version": "7"})  # it has no INFO

    def new(board=bytes(32), peer="peer1"):
        options = {"connection_class": fakeredis.FakeRedisConnection, "server": fake}
        connection = Connection(StoreSettings("redis://fake.invalid"), **options)
        return Store(connection, tmp_path / "bodies", board, peer)

    return new


@pytest.fixture
def store(new_store):
    store = new_store()
    assert load(store) == {}
    store.commit(FIRST)
    return store


def load(store):
    store.connection.open(lambda error: pytest.fail(f"waits after: {error}"))
    return store.acquire()


def test_what_is_committed_is_loaded_and_what_is_dropped_is_not(store, new_store):
    store.commit(SECOND)
    again = new_store()
    assert load(again) == SECOND.puts
    assert (again.bodies(1, b"batch"), again.fields(0, [b"a", b"z"])) == (
        b"bodies",
        [b"second", None],
    )
    again.commit(Writes(drops=[1]))
    assert load(again) == {0: SECOND.puts[0]}


def test_an_error_inside_a_commit_is_not_taken_for_success(store, redis):
    redis.set(key_of(1), "not a hash")
    with pytest.raises(StoreLost, match="WRONGTYPE"):
        store.commit(SECOND)


def test_a_newer_worker_fences_off_the_older(store, new_store):
    load(newer := new_store())
    with pytest.raises(Fenced):
        store.commit(SECOND)
    assert load(newer) == FIRST.puts


def test_another_peers_another_boards_or_a_newer_store_is_refused_untouched(
    store, new_store, redis
):
    with pytest.raises(InputError, match="belongs to peer1"):
        load(new_store(peer="peer2"))
    with pytest.raises(InputError, match="another board"):
        load(new_store(board=b"\1" * 32))
    for identity, cause in [('{"version":3}', "version 3"), ("[1]", "something else")]:
        redis.set("bb-mq:identity", identity)
        with pytest.raises(InputError, match=cause):
            load(new_store())
    store.commit(SECOND)


def test_no_flipped_bit_in_the_log_changes_what_is_loaded(new_store, redis, monkeypatch):
    """The later commits overwrite and drop what a changed name would turn into."""
    log, store = [], new_store()
    load(store)
    run = store.connection.run
    with monkeypatch.context() as patch:
        patch.setattr(store.connection, "run", lambda *some: (log.extend(some), run(*some))[1])
        store.commit(Writes(puts={0: {b"n": b"0"}, 2: {b"lock4": b"a"}, 3: {b"lock4": b"b"}}))
        store.commit(Writes(puts={0: {b"n": b"1"}, 3: {b"lock5": b"c"}}))
        store.commit(Writes(drops=[2]))
    expected = load(store)
    writes = [
        [part if type(part) is bytes else str(part).encode() for part in command]
        for command in log
        if command[0] in (b"HSET", "SADD", "SREM", "UNLINK")
    ]
    writes.append([b"SET", b"bb-mq:commits", b"3"])
    parts = [(n, p) for n, command in enumerate(writes) for p in range(1, len(command))]
    for n, p in parts:
        for at in range(len(part := writes[n][p])):
            changed = [list(command) for command in writes]
            changed[n][p] = part[:at] + bytes([part[at] ^ 1]) + part[at + 1 :]
            redis.flushall()
            for command in changed:
                with suppress(ResponseError):
                    redis.execute_command(*command)
            with suppress(StoreDamaged):
                assert load(store) == expected, changed[n]


def test_an_empty_store_does_not_make_the_peer_forget_how_far_it_was(store, redis):
    def copy():
        return {key: redis.dump(key) for key in redis.scan_iter()}

    def load_from(keys):
        redis.flushall()
        for key, value in keys.items():
            redis.restore(key, 0, value)
        return load(store)

    older = copy()
    store.commit(SECOND)
    real = copy()
    assert load_from({}) == {} and store.is_replacement
    for _ in range(5):
        store.commit(FIRST)
    assert load(store) == FIRST.puts and store.is_replacement
    with pytest.raises(RolledBack):
        load_from(older)
    assert load_from(real) == SECOND.puts and not store.is_replacement
    load_from({})
    store.forget_lost_store()
    store.commit(FIRST)
    assert load(store) == FIRST.puts and not store.is_replacement


DAMAGE = {
    "a table under another name": lambda r: r.rename(key_of(1), key_of(3)),
    "a field in another table": lambda r: r.hset(key_of(0), mapping=r.hgetall(key_of(1))),
    "a field under a foreign key": lambda r: r.hset("cb-mq", mapping=r.hgetall(key_of(1))),
    "a table that is not listed": lambda r: r.srem("bb-mq:tables", 1),
    "a table that is gone": lambda r: r.delete(key_of(1)),
    "a table of another type": lambda r: r.set(key_of(1), "x"),
    "a lost commit": lambda r: r.decr("bb-mq:commits"),
    "a count that is no number": lambda r: r.set("bb-mq:commits", "x"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_loads_only_once_it_is_wiped_and_others_keys_stay(store, redis, damage):
    store.commit(SECOND)
    redis.hset("somebody else's", "a", "b")
    DAMAGE[damage](redis)
    for _ in range(2):
        with pytest.raises(RolledBack if damage == "a lost commit" else StoreDamaged):
            load(store)
    store.wipe()
    assert load(store) == {}
    store.commit(FIRST)
    assert load(store) == FIRST.puts and redis.exists("somebody else's")


@pytest.mark.parametrize("mark", [None, b"", b"\1" + b"\xff" * 12])
def test_a_lost_or_damaged_count_of_commits_condemns_no_store(store, tmp_path, mark):
    (tmp_path / "commits").unlink()
    if mark is not None:
        (tmp_path / "commits").write_bytes(mark)
    assert load(store) == FIRST.puts


def test_an_idle_store_must_show_that_it_still_commits(store, fake, monkeypatch):
    fake.connected = False
    store.probe()
    monkeypatch.setattr("bb_mq.store.store._IDLE_SECONDS", 0)
    with pytest.raises(StoreLost):
        store.probe()
