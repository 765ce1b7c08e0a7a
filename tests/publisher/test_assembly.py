"""A record in a real store becomes exactly its certified, unpublished items, in log order."""

import random

import pytest

from bb_mq.board.writing.body_files import WrongBody
from bb_mq.board.writing.writer import Writer
from bb_mq.formats.item import Entry
from bb_mq.protocol.closing.publishing import Build
from bb_mq.protocol.closing.records import PAGE, page_digest
from bb_mq.protocol.outbox import Writes
from bb_mq.protocol.period.batches import LISTING
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import labels_of, open_batch, pack_numbers
from bb_mq.protocol.wire.messages import Page, RawBatch, encode
from bb_mq.publisher import assembly
from bb_mq.store.connection import Connection
from bb_mq.store.store import Store
from tests.board.build import publish, vote
from tests.store.servers import running_server
from tests.support import Dealer

DEALER = Dealer(peers=1)
VOTES = [(f"{n:03}", bytes([n]) * (n % 5 * 40)) for n in range(200)]
BODIES = {Entry.of(vote(key, body)).encode(): body for key, body in VOTES}


@pytest.fixture(params=[0, 1 << 30], ids=["in files", "in Redis"])
def store(request, monkeypatch):
    monkeypatch.setattr("bb_mq.store.store._LARGE_COMMIT_BYTES", request.param)
    with running_server() as server:
        folder = server.folder / "bodies"
        store = Store(Connection(server.settings), folder, DEALER.manifest.board_id, "peer1")
        store.connection.open(lambda _: None)
        store.acquire()
        yield store


def record(store, period, rng, kept=lambda bodies: bodies):
    """Overlapping batches, each certified in part. Returns the job and the certified entries."""
    writes, rows, certified = Writes(puts={period: {}}), [], set()
    for size in (1, 5, 60, 60, 120):
        entries = sorted(rng.sample(list(BODIES), size))
        bodies = [BODIES[each] for each in entries]
        lengths = pack_numbers(list(map(len, bodies)))
        raw = RawBatch(rng.randbytes(32), labels_of(entries), lengths, b"".join(bodies))
        batch = open_batch(DEALER.manifest, period, raw)
        positions = rng.sample(range(size), rng.randint(1, size))
        certified.update(entries[position] for position in positions)
        rows.append((batch.name, masks.pack(masks.mask_of(positions))))
        writes.puts[period][LISTING + batch.name] = encode(batch.listing)
        writes.bodies.append((period, batch.name, kept(batch.bodies)))
    page = Page(period, tuple(sorted(rows)), b"")
    writes.puts[period][PAGE + page_digest(page)] = encode(page)
    store.commit(writes)
    return Build(period, page_digest(page), False), certified


@pytest.mark.parametrize("window_bytes", [1, 1000, 1 << 20])
def test_gaps_repeats_and_empty_bodies_in_any_window(store, tmp_path, monkeypatch, window_bytes):
    monkeypatch.setattr(assembly, "_WINDOW_BYTES", window_bytes)
    monkeypatch.setattr(assembly, "_READ_BYTES", 5000)
    monkeypatch.setattr(assembly, "_CHUNK_BYTES", 300)
    publish(DEALER, tmp_path, [vote(*each) for each in VOTES[::9]])
    for seed in range(10):
        job, certified = record(store, 2, random.Random(seed))
        with Writer(DEALER.manifest, tmp_path) as writer:
            assembled = assembly.Assembly(store, writer, job)
        expected = sorted(certified - set(list(BODIES)[::9]))
        assert assembled.entries[:] == expected
        if seed % 2:  # some bodies move out after the publisher has seen where they were
            monkeypatch.setattr("bb_mq.store.store._MOVE_BATCHES", 3)
            store.move_out()
        chunks = list(map(list, assembled.bodies()))
        assert [body for chunk in chunks for body in chunk] == [BODIES[each] for each in expected]
        assert max(sum(map(len, chunk)) for chunk in chunks) <= 300


@pytest.mark.parametrize("kept", [lambda _: b"", lambda bodies: bodies[::-1]])
def test_bodies_that_the_store_has_lost_or_changed_are_never_staged(store, tmp_path, kept):
    job, _ = record(store, 1, random.Random(0), kept)
    with Writer(DEALER.manifest, tmp_path) as writer:
        assembled = assembly.Assembly(store, writer, job)
        with pytest.raises(WrongBody, match="missing or does not match"):
            writer.stage(1, assembled.entries, assembled.bodies(), False)
