"""Bodies reach their files, and a store of version 1 is migrated, whichever write goes wrong."""

import errno
import os
import shutil
from itertools import count
from pathlib import Path

import pytest

from bb_mq.limits import KIB
from bb_mq.protocol.outbox import Writes
from bb_mq.protocol.period.batches import LISTING
from bb_mq.protocol.wire.batch import open_batch, pack_numbers
from bb_mq.protocol.wire.messages import RawBatch, encode
from bb_mq.store import bodies, tables
from bb_mq.store import store as store_module
from bb_mq.store.store import Fenced
from tests.store.support import FIRST, holding_first, load, new_store
from tests.support import Dealer, wait_until

SMALL, LARGE = os.urandom(KIB), os.urandom(200 * KIB)


class Killed(BaseException):
    pass


def batch(name, data, period=1):
    return Writes(puts={period: {name: b"promise"}}, bodies=[(period, name, data)])


def in_redis(store):
    return sorted(key.split(b":")[3] for key in store.connection.run(["KEYS", "*:bodies:*"])[0])


def move_all(store, monkeypatch):
    monkeypatch.setattr(store_module, "_MOVE_BATCHES", 1)
    while store.move_out():
        pass


def kill_at(patch, store, number, stored):
    """Die at this write to the file or to Redis: before it, or with it done."""
    numbers = count()

    def doomed(write):
        def instead(*arguments):
            if next(numbers) != number:
                return write(*arguments)
            if stored:
                write(*arguments)
            raise Killed

        return instead

    run = store.connection.run

    def run_or_die(*commands):
        return (doomed(run) if commands[0][0] in ("MULTI", "SET") else run)(*commands)

    patch.setattr(store.connection, "run", run_or_die)
    for name in ("_write", "sync_file"):
        patch.setattr(bodies, name, doomed(getattr(bodies, name)))


def test_a_large_commit_syncs_its_file_first_and_a_small_one_only_redis(server, monkeypatch):
    store, events = holding_first(server.settings), []
    run, fsync = store.connection.run, os.fsync

    def noting_fsync(descriptor):
        status = os.fstat(descriptor)
        is_folder = os.path.samestat(status, store.folder.path.stat())
        events.append("folder" if is_folder else status.st_size)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", noting_fsync)
    monkeypatch.setattr(store.connection, "run", lambda *c: events.append(c[0][0]) or run(*c))
    store.commit(batch(b"small", SMALL))
    assert (events, store.move_out()) == (["MULTI"], False)
    store.commit(batch(b"large", LARGE))
    assert events[-3:] == ["folder", len(LARGE), "MULTI"]
    assert in_redis(store) == [b"small"]
    move_all(store, monkeypatch)
    assert events[-3:] == ["MGET", len(LARGE + SMALL), "MULTI"]
    assert in_redis(store) == []
    assert (store.folder.path / "1.bodies").read_bytes() == LARGE + SMALL
    assert (store.bodies(1, b"small"), store.bodies(1, b"large")) == (SMALL, LARGE)


def test_even_one_small_body_moves_out_in_time(server, monkeypatch):
    monkeypatch.setattr(store_module, "_MOVE_SECONDS", 0.05)
    store = holding_first(server.settings)
    store.commit(batch(b"small", SMALL))
    wait_until(store.move_out)
    assert (in_redis(store), store.bodies(1, b"small")) == ([], SMALL)


@pytest.mark.parametrize("stored", [False, True], ids=["failed", "failed, yet stored"])
def test_whichever_write_fails_no_promise_is_stored_without_its_bodies(server, monkeypatch, stored):
    data = {b"a": SMALL, b"b": LARGE, b"c": SMALL[::-1], b"d": LARGE[::-1]}
    for period in count(1):
        store, confirmed = new_store(server.settings), set()
        load(store)
        try:
            with monkeypatch.context() as patch:
                kill_at(patch, store, period - 1, stored)
                for name in data:
                    store.commit(batch(name, data[name], period))
                    confirmed.add(name)
                move_all(store, patch)
            break
        except Killed:
            store.connection.close()
        held = load(store).get(period, {}).keys()
        assert confirmed <= held
        store.commit(batch(b"later", LARGE, period))
        with monkeypatch.context() as patch:
            move_all(store, patch)
        assert all(store.bodies(period, name) == data[name] for name in held)
        assert (store.bodies(period, b"later"), in_redis(store)) == (LARGE, [])
        assert store.folder.damaged() == []
        store.connection.close()
    assert period == 15  # two small commits, and three writes for each large one and each move


@pytest.mark.parametrize("call", ["open", "write", "fsync"])
def test_bodies_that_the_file_does_not_take_stay_in_redis(server, monkeypatch, call):
    def fail(*_):
        raise OSError(errno.EIO, "broken")

    store = holding_first(server.settings)
    store.commit(batch(b"first", LARGE))
    with monkeypatch.context() as patch:
        patch.setattr(os, call, fail)
        store.commit(batch(b"second", LARGE[::-1]))
    assert (in_redis(store), store.bodies(1, b"second")) == ([b"second"], LARGE[::-1])
    store = new_store(server.settings)
    load(store)
    move_all(store, monkeypatch)
    assert (in_redis(store), store.bodies(1, b"second")) == ([], LARGE[::-1])


def test_bodies_files_leave_the_last_of_a_disk_to_the_stores_log(server, monkeypatch):
    store = holding_first(server.settings)
    monkeypatch.setattr(store.folder, "free_bytes", lambda: 2 * len(LARGE))
    store.commit(batch(b"large", LARGE))
    assert (in_redis(store), store.folder.used_bytes()) == ([b"large"], 0)


def test_redis_is_swept_although_the_folder_has_become_read_only(server, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    store = holding_first(server.settings)
    store.commit(batch(b"first", LARGE))
    with monkeypatch.context() as read_only:
        read_only.setattr(os, "write", refuse)
        read_only.setattr(Path, "unlink", refuse)
        store.commit(batch(b"second", LARGE))
        assert in_redis(store) == [b"second"]
        store.sweep(1)
    assert in_redis(store) == []


def test_a_dropped_period_does_not_come_back_when_bodies_move(server, monkeypatch):
    store = holding_first(server.settings)
    store.commit(batch(b"small", SMALL))
    store.commit(Writes(drops=[1]))
    move_all(store, monkeypatch)
    assert load(store) == FIRST.puts


def test_a_worker_that_is_fenced_off_harms_no_bodies(server):
    older, newer = holding_first(server.settings), new_store(server.settings)
    older.commit(batch(b"a", LARGE))
    load(newer)
    newer.commit(batch(b"b", LARGE[::-1]))
    with pytest.raises(Fenced):
        older.commit(batch(b"stale", bytes(len(LARGE))))
    newer.commit(batch(b"c", LARGE[1:]))
    assert [newer.bodies(1, name) for name in (b"a", b"b", b"c")] == [LARGE, LARGE[::-1], LARGE[1:]]


def test_a_lost_file_is_noticed_at_the_start_and_its_bodies_can_be_stored_again(server):
    store = holding_first(server.settings)
    store.commit(Writes(bodies=[(1, b"small", SMALL), (1, b"large", LARGE)]))
    shutil.rmtree(store.folder.path)
    load(store)
    assert (store.folder.damaged(), store.bodies(1, b"large")) == ([1], b"")
    store.commit(batch(b"large", LARGE))
    store.commit(batch(b"small", SMALL))
    assert (store.bodies(1, b"small"), store.bodies(1, b"large")) == (SMALL, LARGE)


@pytest.mark.parametrize("change", [(b"promise", b"pramise"), (b"ballot", b"bollot")])
def test_a_changed_byte_in_the_log_stops_the_peer(server, change):
    store = holding_first(server.settings)
    store.commit(Writes(puts={1: {b"ballot": b"promise"}}))
    server.kill()
    (log,) = server.log_folder.glob("*.incr.aof")
    log.write_bytes(log.read_bytes().replace(*change))
    server.restart()
    with pytest.raises(tables.StoreDamaged, match="checksum"):
        load(store)


def listing_of(body):
    raw = RawBatch(bytes(32), b"ballot\0vote", pack_numbers([len(body)]), body)
    return encode(open_batch(Dealer().manifest, 2, raw).listing)


def test_a_changed_key_in_a_store_of_version_1_is_found_by_its_batchs_root():
    changed = listing_of(SMALL).replace(b"ballot", b"bollot")
    with pytest.raises(tables.StoreDamaged, match="does not match its hash"):
        list(tables.migration(2, {LISTING + b"a": changed}))


@pytest.mark.parametrize("stored", [False, True], ids=["failed", "failed, yet stored"])
def test_the_migration_survives_a_kill_at_any_write(server, monkeypatch, stored):
    data = {b"a": SMALL, b"b": LARGE, b"c": b""}
    listings = {LISTING + name: listing_of(each) for name, each in data.items()}
    old = {0: {b"job": b"build", b"sealing": b"2"}, 2: listings | {b"endorsement:": b"signed"}}
    monkeypatch.setattr(tables, "_STEP_FIELDS", 2)
    identity = b'{"version":1,"board":"%b","peer":"peer1"}' % (b"00" * 32)
    for number in count():
        store = new_store(server.settings)
        store.connection.open(lambda _: None)
        (server.folder / "commits").unlink(missing_ok=True)
        store.connection.run(
            ["FLUSHALL"],
            ["SET", "bb-mq:identity", identity],
            ["SADD", "bb-mq:tables", *old],
            *(["HSET", f"bb-mq:table:{n}", *each] for n in old for each in old[n].items()),
            *(["SET", b"bb-mq:bodies:2:" + name, each] for name, each in data.items()),
        )
        try:
            with monkeypatch.context() as patch:
                kill_at(patch, store, number, stored)
                assert store.acquire() == old
                move_all(store, patch)
            break
        except Killed:
            store.connection.close()
        store = new_store(server.settings)
        store.connection.open(lambda _: None)
        found, keys = store.connection.run(["GET", "bb-mq:identity"], ["KEYS", "bb-mq:state:*"])
        assert found != identity or not keys  # the first release refuses what it cannot read
        if store.fields(0, [b"job"]) != [None]:  # a publisher that sees the job can do it
            assert {name: store.bodies(2, name) for name in data} == data
        assert store.acquire() == old
        with monkeypatch.context() as patch:
            move_all(store, patch)
        assert {name: store.bodies(2, name) for name in data} == data
        assert store.connection.run(["KEYS", "bb-mq:table:*"], ["KEYS", "*:bodies:*"]) == [[], []]
        store.connection.close()
    assert number == 14  # two for the identity, three for the tables, and three for each batch
