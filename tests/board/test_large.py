"""A board large enough for three levels of tiles, read by us and by a client that is not ours."""

import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

from bb_mq.board.proving.audit import audit
from bb_mq.board.proving.proof import prove
from bb_mq.board.proving.verdicts import ReceiptStatus, against_board, judge
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing.writer import Writer
from bb_mq.errors import Invalid
from tests.board.build import entry
from tests.support import Dealer

DEALER = Dealer()
GO_PATH = Path("/usr/share/gocode")
PERIODS, ITEMS_EACH = 2, 35_000
RNG = random.Random(0)
KEYS = [[RNG.randbytes(8).hex() for _ in range(ITEMS_EACH)] for _ in range(PERIODS)]


class Counting(FolderSource):
    files = 0

    def stream(self, path):
        self.files += 1
        return super().stream(path)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    with Writer(DEALER.manifest, folder) as writer:
        for period, keys in enumerate(KEYS, 1):
            head = writer.stage(period, sorted(map(entry, keys)), [[b""] * len(keys)], False)
            writer.install(DEALER.checkpoint(head))
    return folder


@pytest.fixture(scope="module")
def go_client(tmp_path_factory):
    if not shutil.which("go") or not (GO_PATH / "src/golang.org/x/mod/sumdb").is_dir():
        pytest.skip("needs Debian's golang-go and golang-golang-x-mod-dev")
    scratch = tmp_path_factory.mktemp("go")
    offline = {"GO111MODULE": "off", "GOPATH": GO_PATH, "GOPROXY": "off", "GOFLAGS": ""}
    cache = {} if os.access(Path.home(), os.W_OK) else {"GOCACHE": scratch / "cache"}
    build = ["go", "build", "-o", scratch / "client", Path(__file__).with_name("tlog_client.go")]
    subprocess.run(build, env={**os.environ, **offline, **cache}, check=True)

    def check(folder):
        words = [scratch / "client", folder, DEALER.manifest.threshold, *DEALER.manifest.vkeys]
        return subprocess.run(list(map(str, words)), capture_output=True, text=True)

    return check


def test_the_audit_covers_every_level(large):
    assert audit(DEALER.manifest, [FolderSource(large)]).kinds == {"vote": PERIODS * ITEMS_EACH}
    for path in ("tile/1/000", "tile/1/001.p/17", "tile/2/000.p/1"):
        data = (large / path).read_bytes()
        (large / path).write_bytes(data[::-1])
        try:
            with pytest.raises(Invalid, match=f"^{large}/{path}: does not match"):
                audit(DEALER.manifest, [FolderSource(large)])
        finally:
            (large / path).write_bytes(data)


def test_a_lookup_reads_a_few_files_and_its_proof_is_small(large):
    for key in [*KEYS[0][:10], *KEYS[1][:10]]:
        source = Counting(large)
        proof = prove(Board.open(DEALER.manifest, source), key)
        assert len(proof.verify(DEALER.manifest).items) == 1
        assert source.files <= 5 + 13 * PERIODS
        assert len(proof.encode()) < 32 * 1024 * PERIODS / 14 + 1024


def test_one_receipt_is_checked_without_reading_the_board(large):
    source = Counting(large)
    (receipt,) = DEALER.receipts(2, [entry(KEYS[1][0])])
    verdicts = [judge(DEALER.manifest, 1, str(receipt))]
    (verdict,) = against_board(Board.open(DEALER.manifest, source), verdicts)
    assert verdict.status is ReceiptStatus.PUBLISHED and source.files <= 5 + 13 * PERIODS


def test_gos_transparency_log_packages_accept_our_boards(go_client, large, election):
    for folder, expected in [(large, "70002 entries in 2"), (election.board, "1477 entries in 4")]:
        done = go_client(folder)
        assert done.stdout == f"{expected} periods\n", done.stderr


@pytest.mark.parametrize("path", ["checkpoint", "checkpoints/2", "tile/0/001", "tile/entries/001"])
def test_they_reject_an_altered_one(go_client, copy, path):
    data = bytearray((copy / path).read_bytes())
    data[20] ^= 1
    (copy / path).write_bytes(data)
    assert go_client(copy).returncode == 1
