"""Commits are whole, durable and fenced, on Valkey and on Redis."""

import os
import resource
import shutil
import sys
from dataclasses import replace

import pytest

from bb_mq.limits import MIB
from bb_mq.protocol.outbox import Writes
from bb_mq.store.connection import Connection, StoreLost
from bb_mq.store.log import restore
from bb_mq.store.store import Fenced
from bb_mq.store.tables import RolledBack, set_fields
from tests.store.servers import Relay
from tests.store.support import FIRST, SECOND, holding_first, load, new_store
from tests.support import wait_until


def test_commits_survive_a_kill(server):
    store = holding_first(server.settings)
    many = {number.to_bytes(2): b"" for number in range(10_000)}
    store.commit(Writes(puts={2: {b"old": b""}, 3: {b"old": b""}}))
    store.commit(Writes([2, 3], {3: many}, [(3, b"x:\r\n", b"three"), (4, b"x:\r\n", b"")]))
    server.restart()
    with pytest.raises(StoreLost):
        store.commit(SECOND)
    assert load(store) == FIRST.puts | {3: many, 4: {}}
    assert [store.bodies(3, name) for name in (b"x:\r\n", b"y")] == [b"three", b""]
    assert store.bodies(4, b"x:\r\n") == b""


def test_a_half_written_commit_is_dropped_whole(server):
    store = holding_first(server.settings)
    unconfirmed = (mark := server.folder / "commits").read_bytes()
    store.commit(SECOND)
    server.kill()
    mark.write_bytes(unconfirmed)
    (log,) = server.log_folder.glob("*.incr.aof")
    os.truncate(log, log.read_bytes().rindex(b"HSET"))
    server.restart()
    assert load(store) == FIRST.puts
    assert store.connection.run(["KEYS", "bb-mq:bodies:*"]) == [[]]


def test_a_log_that_has_lost_a_confirmed_commit_is_found_out(server):
    store = holding_first(server.settings)
    (log,) = server.log_folder.glob("*.incr.aof")
    size_bytes = log.stat().st_size
    store.commit(SECOND)
    server.kill()
    os.truncate(log, size_bytes)
    server.restart()
    with pytest.raises(RolledBack, match="1 of the 2 commits"):
        load(store)


@pytest.mark.parametrize("lost", ["*.incr.aof", "*.base.*", "*.manifest"])
def test_a_log_that_is_lost_under_a_running_store_is_written_anew(server, lost):
    store = holding_first(server.settings)
    assert not restore(store.connection, server.folder)
    assert store.connection.info("persistence")["aof_rewrites"] == "0"
    next(server.log_folder.glob(lost)).unlink()
    assert restore(store.connection, server.folder)
    wait_until(lambda: store.connection.info("persistence")["aof_rewrite_in_progress"] == "0")
    server.restart()
    assert load(store) == FIRST.puts


@pytest.mark.parametrize("how", ["flushed", "log deleted"])
def test_an_emptied_store_takes_no_write_until_it_is_loaded_as_empty(server, how):
    store = holding_first(server.settings)
    if how == "flushed":
        store.connection.run(["FLUSHALL"])
    else:
        server.kill()
        shutil.rmtree(server.log_folder)
        server.restart()
    with pytest.raises(StoreLost):
        store.commit(SECOND)
    assert load(store) == {}


@pytest.mark.parametrize("stored", [False, True])
def test_a_write_of_unknown_outcome_blocks_all_others_until_a_reload(server, stored):
    with Relay(server) as relay:
        store = holding_first(relay.settings)
        relay.cut_at(b"second", stored)
        with pytest.raises(StoreLost):
            store.commit(SECOND)
        relay.is_cut.clear()
        with pytest.raises(StoreLost):
            store.commit(Writes(puts={5: {b"c": b"3"}}))
        assert load(store) == (SECOND if stored else FIRST).puts


def test_a_write_that_was_given_up_cannot_land_after_the_reload(server):
    store = holding_first(server.settings)
    delayed, store.connection = store.connection, Connection(server.settings)
    assert load(store) == FIRST.puts
    assert delayed.run(["MULTI"], set_fields(0, {b"a": b"late"}), ["EXEC"])[-1] is None
    store.commit(Writes(puts={1: {b"b": b"2"}}))
    assert store.fields(0, [b"a"]) == [b"1"]


@pytest.mark.parametrize("restarted", [False, True])
def test_the_older_of_two_workers_is_fenced_off_for_good(server, restarted):
    older, newer = holding_first(server.settings), new_store(server.settings)
    assert load(newer) == FIRST.puts
    if restarted:
        server.restart()
    with pytest.raises(StoreLost if restarted else Fenced):
        older.commit(SECOND)
    with pytest.raises(Fenced):
        load(older)
    assert load(newer) == FIRST.puts
    newer.commit(SECOND)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_write_that_does_not_fit_on_the_disk_is_not_confirmed(server):
    store = holding_first(server.settings)
    resource.prlimit(server.pid, resource.RLIMIT_CORE, (0, 0))
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (MIB, MIB))
    with pytest.raises(StoreLost):
        store.commit(replace(SECOND, puts={1: {b"b": bytes(2 * MIB)}}))
    wait_until(server.has_exited)
    server.restart()
    assert load(store) == FIRST.puts


def test_a_sweep_drops_only_published_bodies_and_then_shrinks_the_log(server):
    store = holding_first(server.settings)
    for number in range(400):
        store.commit(Writes(bodies=[(2, b"%d:" % number, bytes(100_000))]))
    store.commit(Writes(bodies=[(2, b"large", bytes(MIB)), (10, b"large", bytes(MIB))]))
    store.commit(Writes(bodies=[(1, b"old", b"1"), (10, b"open", b"10")]))
    assert store.connection.info("persistence")["aof_rewrites"] == "0"
    store.commit(Writes(drops=[1, 2]))
    store.folder.mark_damaged(2)
    store.sweep(2)
    assert os.listdir(store.folder.path) == ["10.bodies"]
    assert store.connection.run(["KEYS", "bb-mq:bodies:*"]) == [[b"bb-mq:bodies:10:open"]]
    wait_until(lambda: int(store.connection.info("persistence")["aof_current_size"]) < MIB)
    server.restart()
    assert load(store) == FIRST.puts | {10: {}}
    assert store.bodies(10, b"open") == b"10"


def test_the_budget_stays_below_the_servers_own_limit(server):
    store = holding_first(replace(server.settings, memory_budget_bytes=200 * MIB))
    used, budget = store.memory()
    assert 0 < used < budget == 200 * MIB
    store.connection.run(["CONFIG", "SET", "maxmemory", 100 * MIB])
    assert store.memory()[1] == 80 * MIB


@pytest.mark.skipif(sys.platform != "linux", reason="this is about glibc")
def test_a_sweep_hands_the_bodies_memory_back(server):
    store = holding_first(server.settings)
    for number in range(100):  # small enough for the heap, and pinned there by what stays
        bodies = [(1, b"%d:%d" % (number, n), bytes(60_000)) for n in range(20)]
        for start in range(0, 20, 2):
            store.commit(Writes(bodies=bodies[start : start + 2]))
        store.commit(Writes(bodies=[(2, b"%d" % number, bytes(5000))]))

    def resident_bytes():
        return int(store.connection.info("memory")["used_memory_rss"])

    wait_until(lambda: resident_bytes() > 100 * MIB)
    store.sweep(1)
    wait_until(lambda: resident_bytes() < 30 * MIB)
