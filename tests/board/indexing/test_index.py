"""The index gives the answers of a plain model, or else says that it is damaged."""

import errno
import os
import random
import shutil
from itertools import chain, count, zip_longest
from unittest.mock import Mock

import numpy as np
import pytest
from msgspec.structs import replace

from bb_mq.board.indexing import index as reading
from bb_mq.board.indexing import indexer as writing
from bb_mq.board.indexing import runs
from bb_mq.board.indexing.index import Contents, Index
from bb_mq.board.indexing.indexer import Indexer
from bb_mq.board.indexing.runs import Damaged
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing import repeats
from bb_mq.board.writing.writer import Writer
from bb_mq.formats.item import Entry
from bb_mq.node import board as watching
from tests.board.build import entry, publish, vote, votes
from tests.simulator.indexed import Indexed
from tests.support import Dealer

DEALER = Dealer(peers=1)
MANIFEST = DEALER.manifest
KINDS = ["vote", "audit", "cancel", "file"]


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(writing, "STEP_ENTRIES", 7)
    monkeypatch.setattr(writing, "RUN_ENTRIES", 21)
    monkeypatch.setattr(runs, "MERGE_STEP_ROWS", 10)
    monkeypatch.setattr(runs, "MANY_HASHES", 30)
    monkeypatch.setattr(writing.secrets, "token_bytes", random.Random(0).randbytes)
    monkeypatch.setattr(writing.secrets, "randbits", random.Random(0).getrandbits)
    monkeypatch.setattr(os, "fsync", lambda _: None)


def opened(home):
    return Board.open(MANIFEST, FolderSource(home / "board"))


def caught_up(home):
    indexer = Indexer(MANIFEST, home / "index", opened(home))
    list(chain(indexer.follow(opened(home)), indexer.tidy()))
    return indexer


def model_of(home, size=None):
    board, model = opened(home), Indexed()
    model.add(board.entries(0, board.size if size is None else size))
    return model


def encoded(items):
    return [Entry.of(item).encode() for item in items]


def mixed(rng, how_many):
    """Few keys, so that items pile up on them. A key has one vote, as on any board."""
    items = []
    for _ in range(how_many):
        key, kind = "k" * rng.randint(1, 3) + str(rng.randrange(15)), rng.choice(KINDS)
        items.append(vote(key, b"" if kind == "vote" else bytes([rng.randrange(6)]), kind))
    return items


def weakened(digest):
    return bytes(7) + bytes([digest[7] & 0xF0]) + bytes(24)


@pytest.mark.parametrize("seed", range(8))
def test_answers_are_the_models_at_every_step_and_after_restarts(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    if seed % 2:  # only 16 hashes, so nearly all collide
        digests = Index._digests
        monkeypatch.setattr(Index, "_digests", lambda *a: list(map(weakened, digests(*a))))
    indexer = Indexer(MANIFEST, tmp_path / "index", None)
    for _ in range(8):
        publish(DEALER, tmp_path / "board", mixed(rng, rng.choice([0, 1, 30, 90])))
        if rng.random() < 0.3:
            indexer = Indexer(MANIFEST, tmp_path / "index", opened(tmp_path))
        for _ in chain(zip_longest(indexer.follow(opened(tmp_path)), indexer.tidy()), [None]):
            asked = encoded(mixed(rng, rng.choice([1, 3, 40])))
            model = model_of(tmp_path, indexer.index.contents.size)
            assert indexer.index.find(asked) == model.find(asked)
        assert indexer.index.contents.size == opened(tmp_path).size


def test_a_pile_on_one_key_costs_two_reads_and_runs_stay_few(tmp_path, monkeypatch):
    pile = [vote("key", str(number).encode(), "file") for number in range(600)]
    for start in range(0, 600, 50):
        publish(DEALER, tmp_path / "board", pile[start : start + 50])
        index = caught_up(tmp_path).index
        assert len(index.runs) <= 3
        assert len(list((tmp_path / "index").iterdir())) == len(index.runs) + 2
    monkeypatch.setattr(reading.os, "pread", pread := Mock(wraps=os.pread))
    asked = encoded([pile[-1], vote("key", b"new", "file")])
    assert index.find(asked) == ({min(encoded(pile[:50]))}, {asked[0]})
    assert pread.call_count == 2


def test_a_restart_reads_no_old_entries_and_keeps_the_secret(tmp_path):
    publish(DEALER, tmp_path / "board", votes(600))
    secret = caught_up(tmp_path).index.contents.secret
    for name in ("000", "001"):
        (tmp_path / "board/tile/entries" / name).unlink()
        (tmp_path / "board/tile/0" / name).unlink()
    with Writer(MANIFEST, tmp_path / "board", tmp_path / "index") as writer:  # nor does a close
        assert list(writer.unpublished([*encoded(votes(1)), entry("new")])) == [False, True]
        writer.install(DEALER.checkpoint(writer.stage(2, [entry("new")], [[b""]], False)))
    index = caught_up(tmp_path).index
    asked = [*encoded(votes(600)), entry("new")]
    assert (index.contents.secret, index.find(asked)[1]) == (secret, set(asked))
    other = Indexer(MANIFEST, tmp_path / "other", None).index
    assert other.hashes([b"key"]) != index.hashes([b"key"])


def flip(rng, data):
    data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)


def blank(rng, data):
    at = rng.randrange(len(data))
    data[at : at + 64] = rng.choice([b"\0", b"\xff"]) * len(data[at : at + 64])


def misplace(rng, data):
    to, source = (rng.randrange(len(data) - 48) // 8 * 8 for _ in range(2))
    data[to : to + 48] = data[source : source + 48]


def cut_short(rng, data):
    del data[rng.randrange(len(data)) :]


@pytest.mark.parametrize("damage", [flip, blank, misplace, cut_short])
@pytest.mark.parametrize("batch_size", [1, 1000])
def test_damage_never_gives_a_wrong_answer_even_after_a_merge(tmp_path, damage, batch_size):
    rng, folder, noticed = random.Random(1), tmp_path / "index", 0
    items = mixed(rng, 40)
    publish(DEALER, tmp_path / "board", items)
    board, model = opened(tmp_path), model_of(tmp_path)
    list(Indexer(MANIFEST, folder, board).follow(board))
    sound = {path: path.read_bytes() for path in sorted(folder.iterdir())}
    asked = encoded(items + mixed(rng, 10))
    for trial in range(200):
        path = rng.choice(list(sound))
        damage(rng, data := bytearray(sound[path]))
        path.write_bytes(data)
        try:
            index = Index.open(folder, board)
            if trial % 2:
                index.runs = [finished(runs.merge(tmp_path, index.runs))]
            for at in range(0, len(asked), batch_size):
                some = asked[at : at + batch_size]
                assert index.find(some) == model.find(some)
        except Damaged:
            noticed += 1
        path.write_bytes(sound[path])
    assert noticed > 150  # the rest fell on bytes that no answer depends on


def finished(steps):
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        return stop.value


@pytest.mark.parametrize("skew", [1, 3, 30])
def test_a_large_run_finds_its_hashes_however_they_are_spread(tmp_path, skew):
    drawn = (np.random.default_rng(skew).random(40_000) ** skew * runs.END).astype(np.uint64) | 1
    words = np.sort(drawn[::2])
    run = finished(runs.write(tmp_path, len(words), [runs.Rows(words, words, words.astype("u4"))]))
    wanted = np.append(drawn, np.array([1, runs.END - 1], np.uint64))
    assert run.among(wanted) == wanted[np.isin(wanted, words)].tolist()


def test_a_sound_run_cannot_stand_in_for_another(tmp_path):
    def run_of(number):
        words = np.array([number], np.uint64)
        return finished(runs.write(tmp_path, 1, [runs.Rows(words, words, words.astype("u4"))]))

    ours, other = run_of(5), run_of(7)
    assert ours.among(np.array([3, 5, 7], np.uint64)) == [5]
    other.path.replace(ours.path)
    with pytest.raises(Damaged):
        list(runs.Run(tmp_path, ours.seed, 1).rows_of(5))


def another_history(home):
    shutil.rmtree(home / "board")
    publish(DEALER, home / "board", votes(50, "other"))


def a_shorter_board(home):
    shutil.rmtree(home / "board")
    publish(DEALER, home / "board", votes(30))


def a_later_version(home):
    (home / "index/head").write_bytes(replace(Contents.load(home / "index"), version=2).encode())


def a_lost_run(home):
    next((home / "index").glob("run-*")).unlink()


def no_index(home):
    shutil.rmtree(home / "index")


@pytest.mark.parametrize(
    "doubt", [another_history, a_shorter_board, a_later_version, a_lost_run, no_index]
)
def test_in_doubt_the_publisher_does_without_and_the_worker_builds_anew(tmp_path, doubt):
    publish(DEALER, tmp_path / "board", votes(30))
    publish(DEALER, tmp_path / "board", votes(5, "later"))
    secret = caught_up(tmp_path).index.contents.secret
    doubt(tmp_path)
    asked = encoded(votes(30) + votes(5, "later") + votes(50, "other"))
    expected = model_of(tmp_path).find(asked)
    new = repeats.unpublished(asked, opened(tmp_path), tmp_path / "index")
    assert list(new) == [each not in expected[1] for each in asked]
    index = caught_up(tmp_path).index
    assert index.contents.secret != secret and index.find(asked) == expected


@pytest.mark.parametrize("rotten", [False, True])
def test_the_publisher_scans_what_the_index_lacks_and_reports_rot(tmp_path, rotten):
    publish(DEALER, tmp_path / "board", votes(300))
    indexer = caught_up(tmp_path)
    publish(DEALER, tmp_path / "board", votes(300, "later"))
    if rotten:
        (tmp_path / "index/entries").write_bytes(bytes(indexer.index.contents.entries_bytes))
    asked = encoded(votes(301) + votes(301, "later"))
    new = repeats.unpublished(asked, opened(tmp_path), tmp_path / "index")
    assert list(np.flatnonzero(new)) == [300, 601]
    assert (tmp_path / "index/head").exists() != rotten


def test_a_kill_at_any_write_leaves_an_index_that_goes_on(tmp_path, monkeypatch):
    """The folder is copied before each sync, rename and removal, as a kill would leave it."""
    rng, numbers = random.Random(2), count()
    asked = encoded(items := mixed(rng, 70))
    publish(DEALER, tmp_path / "board", items)
    board, expected = opened(tmp_path), model_of(tmp_path).find(asked)

    def after_a_copy(call):
        def copying(*arguments, **options):
            shutil.copytree(tmp_path / "index", tmp_path / f"killed/{next(numbers)}")
            return call(*arguments, **options)

        return copying

    with monkeypatch.context() as patch:
        for name in ("fsync", "replace", "unlink"):
            patch.setattr(os, name, after_a_copy(getattr(os, name)))
        secret = caught_up(tmp_path).index.contents.secret
    assert next(numbers) > 25
    for folder in (tmp_path / "killed").iterdir():
        had_begun = (folder / "head").exists()
        indexer = Indexer(MANIFEST, folder, board)
        list(chain(indexer.follow(board), indexer.tidy()))
        assert indexer.index.find(asked) == expected
        assert (indexer.index.contents.secret == secret) == had_begun
        assert len(list(folder.iterdir())) == len(indexer.index.runs) + 2


def watch(home, monkeypatch):
    for name in ("_LOOK_SECONDS", "_IDLE_LOOK_SECONDS"):
        monkeypatch.setattr(watching, name, 0)
    local = Mock(board=home / "board", index_folder=home / "index", suspects=home / "suspects")
    return watching.BoardWatch(MANIFEST, local), Mock(last_signed=None)


def look_until_idle(watched, peer):
    while watched.look(peer):
        pass
    return [call.args[0] for call in peer.on_published.call_args_list]


@pytest.mark.parametrize("failing", range(0, 20, 3))
def test_with_a_full_disk_a_period_counts_only_once_it_is_indexed(tmp_path, monkeypatch, failing):
    asked, syncs = encoded(votes(70)), count()
    publish(DEALER, tmp_path / "board", votes(70))
    watched, peer = watch(tmp_path, monkeypatch)

    def fsync(_):
        if next(syncs) == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    assert look_until_idle(watched, peer) == []
    assert look_until_idle(watched, peer) == [1]
    assert watched.find(asked)[1] == set(asked)


def test_a_running_worker_outlives_its_board_but_not_its_history_or_index(tmp_path, monkeypatch):
    periods, asked = [votes(30), votes(3, "second"), votes(3, "third")], encoded(votes(30))
    for items in periods[:2]:
        publish(DEALER, tmp_path / "board", items)
    watched, peer = watch(tmp_path, monkeypatch)
    assert look_until_idle(watched, peer) == [2]
    shutil.rmtree(tmp_path / "board")
    for items in periods:
        assert look_until_idle(watched, peer) == [2] and watched.find(asked)[1] == set(asked)
        publish(DEALER, tmp_path / "board", items)
    assert look_until_idle(watched, peer) == [2, 3]
    another_history(tmp_path)
    with pytest.raises(Damaged, match="another history"):
        look_until_idle(watched, peer)
    watched, peer = watch(tmp_path, monkeypatch)
    assert look_until_idle(watched, peer) == [1]
    writing.discard(tmp_path / "index")
    publish(DEALER, tmp_path / "board", [])
    with pytest.raises(Damaged, match="head is missing"):
        look_until_idle(watched, peer)


def test_a_shortage_of_descriptors_is_not_taken_for_damage(tmp_path, monkeypatch):
    publish(DEALER, tmp_path / "board", votes(30))
    contents = caught_up(tmp_path).index.contents
    with monkeypatch.context() as short, pytest.raises(OSError, match="open files"):
        short.setattr(Index, "open", Mock(side_effect=OSError(errno.EMFILE, "Too many open files")))
        caught_up(tmp_path)
    assert caught_up(tmp_path).index.contents == contents
