import os
import threading
from unittest.mock import Mock

import pytest

from bb_mq.board.proving.audit import audit
from bb_mq.board.proving.proof import prove
from bb_mq.board.reading.export import rows
from bb_mq.board.reading.reader import Board, NotPublished
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing import body_files, disk, repeats
from bb_mq.board.writing.writer import Writer, staged
from bb_mq.crypto import merkle
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.item import Entry
from tests.board.build import chained, entry, files_of, publish, sign_anything, vote, votes
from tests.support import Dealer

DEALER = Dealer()
MANIFEST = DEALER.manifest


def opened(folder):
    return Board.open(MANIFEST, FolderSource(folder))


@pytest.mark.parametrize(
    "counts", [[0, 0], [254, 0, 0], [255, 255], [256, 600, 1], [511], [1024, 1025]]
)
def test_the_files_are_right_on_each_side_of_a_tiles_edge(tmp_path, counts):
    keys = [[f"{period}-{n:04}" for n in range(count)] for period, count in enumerate(counts)]
    for some in keys:
        publish(DEALER, tmp_path / "real", [vote(key, b"") for key in some])
    log = chained(DEALER, *([entry(key) for key in some] for some in keys))
    sign_anything(DEALER, tmp_path / "plain", log)
    assert files_of(tmp_path / "real") == files_of(tmp_path / "plain")
    board, entries = opened(tmp_path / "real"), [each for period in log for each in period]
    assert [period.items for period in board.periods()] == counts
    for start in (0, 1, board.size - 1, board.size):
        assert [each for some in board.bundles(start) for each in some] == entries[start:]
    audit(MANIFEST, [FolderSource(tmp_path / "real")])


def test_an_empty_period_has_a_valid_checkpoint(tmp_path):
    checkpoint = publish(DEALER, tmp_path, [])
    board = opened(tmp_path)
    assert (board.checkpoint, board.period, board.size, board.final) == (checkpoint, 1, 1, False)


def test_the_root_at_every_earlier_size_is_that_of_rfc_6962(election):
    board = opened(election.board)
    leaves = merkle.leaf_hashes(board.entries(0, board.size))
    for size in [*range(0, board.size, 37), 255, 256, 257, 512, board.size]:
        assert board.tree.holds(Head(size, merkle.root(leaves[:size])))
    assert not board.tree.holds(Head(300, merkle.root(leaves[1:301])))


def test_a_published_file_is_never_written_again(election, copy):
    def identities():
        return {path: (copy / path).stat().st_ino for path in files_of(copy)}

    before = identities()
    publish(DEALER, copy, [vote("new")])
    assert {path for path, _ in before.items() - identities().items()} == {"checkpoint"}


def test_a_staged_period_is_invisible_until_it_is_installed(tmp_path):
    with Writer(MANIFEST, tmp_path) as writer:
        head = writer.stage(1, [entry("A")], [[b""]], False)
        assert (staged(tmp_path), writer.period, writer.size) == ((1, head), 0, 0)
        with pytest.raises(NotPublished):
            opened(tmp_path)
        with pytest.raises(Invalid, match="not that of the staged period"):
            writer.install(DEALER.checkpoint(Head(2, bytes(32))))
        assert writer.stage(1, [entry("A")], [[b""]], False) == head
        writer.install(DEALER.checkpoint(head))
        assert (staged(tmp_path), writer.period, writer.size) == (None, 1, 2)


@pytest.mark.parametrize(
    ("period", "keys", "bodies", "why"),
    [
        (2, "A", [b""], "cannot follow"),
        (1, "BA", [b"", b""], "not sorted"),
        (1, "AA", [b"", b""], "not sorted"),
        (1, "AB", [b""], "of b'B.*is missing"),
        (1, "AB", [b"", b"other"], "of b'B.*does not match"),
        (1, "A", [b"", b""], "more bodies"),
    ],
)
def test_a_wrong_period_is_never_staged(tmp_path, period, keys, bodies, why):
    with Writer(MANIFEST, tmp_path) as writer, pytest.raises(Invalid, match=why):
        writer.stage(period, list(map(entry, keys)), [bodies], False)
    assert staged(tmp_path) is None


@pytest.mark.parametrize("step", [1, 1000, 1024, 1500])
def test_lots_groups_and_short_writes_leave_no_trace(tmp_path, monkeypatch, step):
    bodies = {Entry.of(vote(f"{n:04}", bytes(n % 7))).encode(): bytes(n % 7) for n in range(2100)}
    entries, plain = list(bodies), list(bodies.values())
    with Writer(MANIFEST, tmp_path / "whole") as writer:
        writer.install(DEALER.checkpoint(writer.stage(1, entries, [plain], False)))
    audit(MANIFEST, [FolderSource(tmp_path / "whole")])
    real = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda to, data, offset: real(to, data[:999], offset))
    monkeypatch.setattr(disk, "GROUP_FILES", 2)
    monkeypatch.setattr(body_files, "_CHUNK_BYTES", step)
    chunks = [[], *(plain[at : at + step] for at in range(0, len(plain), step)), []]
    with Writer(MANIFEST, tmp_path / "cut") as writer:
        writer.install(DEALER.checkpoint(writer.stage(1, entries, chunks, False)))
    with Writer(MANIFEST, tmp_path / "copied") as writer:
        writer.copy([FolderSource(tmp_path / "whole")])
    assert files_of(tmp_path / "cut") == files_of(tmp_path / "whole")
    assert files_of(tmp_path / "copied") == files_of(tmp_path / "whole")


def test_nothing_follows_the_final_period(tmp_path):
    publish(DEALER, tmp_path, [vote("A")], final=True)
    assert opened(tmp_path).final
    with pytest.raises(Invalid, match="ended with period 1"):
        publish(DEALER, tmp_path, [])


def test_a_folder_has_one_writer_and_one_board(tmp_path):
    with Writer(MANIFEST, tmp_path), pytest.raises(Unavailable, match="another process"):
        Writer(MANIFEST, tmp_path)
    with pytest.raises(InputError, match="another board"):
        Writer(Dealer(seed=1).manifest, tmp_path)
    Writer(MANIFEST, tmp_path).close()


def test_nothing_is_staged_unless_the_note_and_the_files_agree(tmp_path):
    with Writer(MANIFEST, tmp_path) as writer:
        head = writer.stage(1, [entry("a")], [[b""]], False)
    for name in (".staged", "tile/0/000.p/2", "tile/entries/000.p/2"):
        assert staged(tmp_path) == (1, head)
        sound = (tmp_path / name).read_bytes()
        for at in range(len(sound)):
            (tmp_path / name).write_bytes(sound[:at] + bytes([sound[at] ^ 2]) + sound[at + 1 :])
            assert staged(tmp_path) is None
        (tmp_path / name).write_bytes(sound)


def test_unpublished_is_exact(election, copy, monkeypatch):
    monkeypatch.setattr(repeats, "STEP_HASHES", 512)
    old = opened(copy).entries(0, 707)
    mixed = [each for pair in zip(old, [e[:-1] + b"?!" for e in old], strict=True) for each in pair]
    with Writer(MANIFEST, copy) as writer:
        writer.stage(5, [entry("staged")], [[b""]], False)
        assert list(writer.unpublished(mixed)) == [False, True] * len(old)
        assert list(writer.unpublished([entry("staged"), old[3], old[3]])) == [True, False, False]
        assert not len(writer.unpublished([]))


def test_unpublished_compares_whole_hashes(monkeypatch):
    alike = [bytes(31) + bytes([last]) for last in range(6)]
    tree = Mock(head=Head(2, b""), tile=lambda *_: [alike[4], alike[1]])
    monkeypatch.setattr(repeats, "leaf_hashes", list)
    assert list(repeats.absent(alike, tree)) == [1, 0, 1, 1, 0, 1]


def test_reading_works_while_periods_are_published(tmp_path):
    folder, seen, read_again = tmp_path / "board", set(), threading.Semaphore(0)
    publish(DEALER, folder, votes(200, "0"))

    def keep_publishing():
        for period in range(1, 6):
            publish(DEALER, folder, votes(200, period))
            read_again.acquire()

    publisher = threading.Thread(target=keep_publishing)
    publisher.start()
    try:
        with Writer(MANIFEST, tmp_path / "mirror") as mirror:
            while 6 not in seen:
                board = opened(folder)
                read_again.release()
                assert sum(1 for _ in rows(board)) == 200 * board.period
                assert len(prove(board, "0-00007").verify(MANIFEST).items) == 1
                audit(MANIFEST, [FolderSource(folder)], since=board.checkpoint)
                mirror.copy([FolderSource(folder)])
                seen.add(board.period)
                assert publisher.is_alive() or opened(folder).period == 6
    finally:
        read_again.release(5)
        publisher.join()
    assert files_of(tmp_path / "mirror") == files_of(folder)
