"""No slow peer or host can stretch a copy, and honest ones that are slow still get through.

Peers are played on a simulated clock, under the real `PeerSource` and `Writer.copy`.
"""

import random
import re
import socket
import threading
from collections import Counter
from itertools import count
from math import inf
from types import SimpleNamespace

import pytest

from bb_mq.board.reading import connections, hosts, reader
from bb_mq.board.reading.sources import HttpSource
from bb_mq.board.writing.writer import Writer
from bb_mq.errors import Unavailable
from bb_mq.limits import KIB, MIB
from bb_mq.node.files import file_part
from bb_mq.protocol.wire.messages import Busy, FilePart
from bb_mq.transport import peer_source
from tests.board.build import files_of, publish, vote, votes
from tests.board.conftest import Static
from tests.support import Dealer

DEALER = Dealer()
NEAR, FAR = 0.001, 1.5  # round trips


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """Some sixty files, one of them of 6 MiB."""
    folder = tmp_path_factory.mktemp("slow") / "board"
    publish(DEALER, folder, votes(5000))
    publish(DEALER, folder, [vote(f"big-{number}", bytes(MIB)) for number in range(6)])
    publish(DEALER, folder, votes(5000, "L"))
    return folder


class Peers:
    """Stands in for the switchboard and for `time`.

    A peer is a function of the right answer and the time that the asker will wait. It returns how
    long it takes, and what it answers.
    """

    def __init__(self, monkeypatch, board, peers):
        self.now, self.asked, self._board, self._peers = 0.0, Counter(), board, peers
        self.sources = [peer_source.PeerSource(self, n, f"peer{n}") for n in range(len(peers))]
        for module in (hosts, peer_source):
            monkeypatch.setattr(module, "time", self, raising=False)

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def ask(self, peers, want, is_answer, timeout_seconds):
        (peer,) = peers
        self.asked[peer] += 1
        assert self.asked.total() < 20_000, "the copy goes round in circles"
        seconds, answer = self._peers[peer](file_part(self._board, want), timeout_seconds)
        self.now += min(seconds, timeout_seconds)
        return {peer: answer} if seconds <= timeout_seconds else {}


@pytest.fixture
def seconds_to_copy(monkeypatch, board, tmp_path):
    numbers = count()

    def copy(*peers):
        played, target = Peers(monkeypatch, board, peers), tmp_path / str(next(numbers))
        with Writer(DEALER.manifest, target) as writer:
            writer.copy(played.sources, wanted_size=1)
        assert files_of(target) == files_of(board)
        return played.now

    return copy


def honest(round_trip, bytes_per_second=100 * MIB):
    return lambda part, _: (round_trip + len(part.data) / bytes_per_second, part)


def just_in_time(part, timeout_seconds):
    return 0.97 * timeout_seconds, part


def silent(part, _):
    return inf, part


def lacks(part, _):
    return 0, FilePart(part.path, part.offset, None, b"")


def drips(part, _):
    """Each piece is prompt, and together they stay above any fixed least speed."""
    piece = part.data[: 16 * KIB]
    return len(piece) / (70 * KIB), FilePart(part.path, part.offset, part.size, piece)


def then(first, requests, later):
    seen = count()
    return lambda *asked: (first if next(seen) < requests else later)(*asked)


def on(path, there, elsewhere):
    return lambda part, left: (there if part.path.startswith(path) else elsewhere)(part, left)


def by_turns(*peers):
    seen = count()
    return lambda *asked: peers[next(seen) % len(peers)](*asked)


def busy_for(requests):
    return by_turns(*[lambda *_: (0, Busy(b"", ""))] * requests, honest(0))


LIARS = {
    "just in time": lambda: just_in_time,
    "a little slow, always": lambda: honest(0.9),
    "fast, then slow": lambda: then(honest(0), 12, just_in_time),
    "fast and slow by turns": lambda: by_turns(honest(0), honest(0), just_in_time),
    "drips": lambda: drips,
    "slow only with bodies": lambda: on("bodies", just_in_time, honest(0)),
    "busy until the last moment": lambda: busy_for(50),
}


@pytest.mark.parametrize("liar", LIARS.values(), ids=LIARS)
def test_a_slow_peer_costs_seconds(seconds_to_copy, liar):
    assert seconds_to_copy(liar(), honest(NEAR), honest(NEAR)) < 5


def test_several_slow_peers_cost_seconds_each(seconds_to_copy):
    liars = [liar() for liar in LIARS.values()]
    assert seconds_to_copy(*liars, honest(NEAR)) < 4 * len(liars)


def test_a_peer_that_once_was_slow_or_failed_is_asked_again(seconds_to_copy):
    """The liar may take its 30 s over the one file that nobody else serves, but over no other."""
    for mishap in (honest(5), lacks):
        recovers = on("tile/entries/003", mishap, honest(NEAR))
        assert seconds_to_copy(recovers, then(honest(NEAR), 1, just_in_time)) < 45


@pytest.mark.parametrize("bytes_per_second", [100 * MIB, 64 * KIB], ids=["wide", "thin"])
def test_far_peers_work_and_a_near_liar_cannot_turn_them_away(seconds_to_copy, bytes_per_second):
    far = honest(FAR, bytes_per_second)
    alone = seconds_to_copy(far)
    assert seconds_to_copy(far, far, far) < 1.5 * alone
    for later in (just_in_time, silent, lacks):
        assert seconds_to_copy(then(honest(0), 3, later), far, far) < 3 * alone


def test_a_far_peer_that_alone_has_the_board_is_waited_for(seconds_to_copy):
    seconds_to_copy(lacks, lacks, then(silent, 3, honest(FAR)))


def test_silent_peers_are_given_up(seconds_to_copy):
    with pytest.raises(Unavailable, match=r"peer0/checkpoint.*peer1/checkpoint"):
        seconds_to_copy(silent, silent)


def test_any_mix_of_tricks_costs_a_small_multiple_of_the_honest_time(monkeypatch, board):
    """Only the fetching is played, and for many rounds, so that the ratio shows."""
    paths = [path for path in files_of(board) if path.startswith(("tile/entries", "bodies"))]

    def seconds_to_fetch(peers):
        played = Peers(monkeypatch, board, peers)
        all_hosts = hosts.Hosts(played.sources)
        reader.gather_offers(DEALER.manifest, all_hosts, hosts.ignore, 1)
        for path in paths * 3:
            get = all_hosts.stream if path.startswith("bodies") else all_hosts.fetch
            list(get(lambda source, path=path: iter([source.read(path, 8 * MIB)])))
        return played.now

    for seed in range(60):
        rng = random.Random(seed)
        good = honest(rng.choice([NEAR, 0.1, FAR]), rng.choice([100 * MIB, MIB, 100 * KIB]))
        tricks = [honest(0), honest(0), honest(0.9), just_in_time, silent, lacks, drips]
        liars = [
            then(honest(0), rng.randrange(20), by_turns(*rng.choices(tricks, k=rng.randint(1, 4))))
            for _ in range(rng.randint(1, 3))
        ]
        peers = liars + [good] * rng.randint(1, 3)
        rng.shuffle(peers)
        assert seconds_to_fetch(peers) < 4 * seconds_to_fetch([good]) + 5 * len(liars), seed


# Real hosts. Each would hold the reader for longer than any load on this machine could.


def answers_late(handler, over):
    over.wait(12)


def pads(handler, over):
    """Fast enough for any fixed least speed, but none of it is the file."""
    handler.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n")
    for _ in range(120):
        handler.wfile.write(b"X: " + b"x" * 1000 + b"\r\n")
        over.wait(0.1)


def slow_host(trick, over, outlasted, prompt=("/checkpoint",)):
    class Handler(Static):
        def do_GET(self):
            if self.path not in prompt and not outlasted:
                trick(self, over)
                outlasted.append(self.path)
            super().do_GET()

    return Handler


@pytest.mark.parametrize("trick", [answers_late, pads])
def test_mirror_leaves_a_slow_host(run, election, serve, tmp_path, trick):
    over, outlasted = threading.Event(), []
    slow = serve(election.board, slow_host(trick, over, outlasted))
    try:
        done = run("mirror", slow.url, serve(election.board).url, "--to", tmp_path / "copy")
        assert outlasted == []
    finally:
        over.set()
    assert files_of(tmp_path / "copy") == files_of(election.board)
    assert len(re.findall(f"{slow.url}/.*: is too slow", done.stderr)) == 1


def test_a_checkpoint_that_never_ends_is_given_up(run, election, serve, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_CHECKPOINT_WAIT_SECONDS", 1.0, raising=False)
    over, outlasted = threading.Event(), []
    slow = serve(election.board, slow_host(pads, over, outlasted, prompt=()))
    try:
        run("lookup", "N", boards=[slow.url, election.board])
        assert outlasted == []
    finally:
        over.set()


def test_a_name_with_many_dead_addresses_costs_one_timeout(monkeypatch):
    waits = []

    class Unanswered(socket.socket):
        def connect(self, _):
            waits.append(self.gettimeout())
            raise TimeoutError

    address = (socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", 1))
    monkeypatch.setattr(connections, "time", SimpleNamespace(monotonic=lambda: sum(waits)))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [address] * 100)
    monkeypatch.setattr(socket, "socket", Unanswered)
    with pytest.raises(Unavailable):
        HttpSource("http://board.example", timeout_seconds=15).read("checkpoint", 100)
    assert len(waits) == 100 and sum(waits) < 16
