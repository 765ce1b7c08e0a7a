"""Boards in a real SeaweedFS. These tests are in one file so that they share one server."""

import json
import os
import shutil
from urllib.request import urlopen

import obstore
import pytest

from bb_mq.board.layout import is_public_path
from bb_mq.board.proving.audit import audit
from bb_mq.board.reading.bucket import PART_BYTES, Bucket
from bb_mq.board.reading.files import BoardFiles
from bb_mq.board.reading.hosts import ignore
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing.upload import BucketWriter, _files
from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.errors import InputError, Unavailable
from bb_mq.supervision.supervise import down, up
from bb_mq.web.page import Page
from tests.board.build import files_of, publish, vote, votes
from tests.cloud.seaweed import BUCKET, SECRET
from tests.fleet import support
from tests.fleets import Fleet
from tests.support import Dealer, wait_until
from tests.web.serving import fetch, serving_boards

PAGES = ["check.html", "index.html"]


class Watched(Bucket):
    """The real bucket. `before(path)` and `after(path)` run round each write."""

    def __init__(self, url, before=lambda _: None, after=lambda _: None):
        super().__init__(url, writable=True)
        self.written, self.asked, self._before, self._after = [], [], before, after

    def _put(self, path, content, mode):
        self._before(path)
        super()._put(path, content, mode)
        self.written.append(path)
        self._after(path)

    def has(self, path):
        self.asked.append(path)
        return super().has(path)


def upload(manifest, folder, bucket):
    writer = BucketWriter(manifest, bucket, lambda _: {})
    writer.prepare()
    return list(writer.copy(Board.open(manifest, FolderSource(folder))))


def test_the_pages_are_replaced_after_a_handover(server, prefix, tmp_path):
    first, bucket = Dealer(), Watched(f"s3://{BUCKET}/{prefix}")
    writer, heir = BucketWriter(first.manifest, bucket, lambda m: Page(m).files), first.successor()
    for successor in (None, heir):
        publish(first, tmp_path, [], successor=successor)
        writer.prepare(Board.open(first.manifest, FolderSource(tmp_path)))
        assert bucket.read("check.html", 1 << 20) == Page((successor or first).manifest).saved


def public_files(folder):
    return {path: data for path, data in files_of(folder).items() if is_public_path(path)}


def held(server, prefix):
    paths = (path for path in server.paths(prefix) if path not in PAGES)
    return {path: server.get(f"{prefix}/{path}")[1] for path in paths}


def audited_periods(manifest, url):
    return len(audit(manifest, [Bucket(url)]).periods)


def test_a_repair_during_an_upload_is_not_undone(election, server, prefix, url):
    def repair(path):
        if path == "checkpoints/3":
            obstore.delete(Watched(url)._writer, ["bodies/1/0", "checkpoint"])

    upload(election.manifest, election.at[2], Watched(url))
    with pytest.raises(Unavailable, match="checkpoint went back"):
        upload(election.manifest, election.at[3], Watched(url, after=repair))
    upload(election.manifest, election.at[3], Watched(url))
    assert held(server, prefix) == public_files(election.at[3])


def test_a_mirror_has_the_files_and_headers_of_a_web_worker(run, election, server, prefix, url):
    assert "Copied 2 new periods" in run("mirror", election.at[2], "--to", url).stdout
    done = run("mirror", election.board, "--to", f"{url}/")
    assert f"{url} holds 1,473 items, up to period 4.\nCopied 2 new periods" in done.stdout
    assert server.paths(prefix) == sorted([*public_files(election.board), *PAGES])
    with serving_boards(election.manifest, election.board) as host:
        for path in server.paths(prefix):
            response, body = server.get(f"{prefix}/{path}")
            expected = fetch(host, f"/{path.removesuffix('index.html')}")
            assert body == expected.body, path
            for header in ("content-type", "cache-control"):
                assert response.headers[header] == expected.headers[header], path


def test_every_command_reads_a_bucket(run, election, server, prefix, url, tmp_path):
    run("mirror", election.board, "--to", url)
    for command in (["lookup", "K-00017"], ["export"]):
        assert run(*command, boards=[url]).stdout == run(*command, boards=[election.board]).stdout
    run("audit", boards=[f"{server.url}/{BUCKET}/{prefix}"])
    run("mirror", url, "--to", f"{url}-again")
    no_key = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}
    run(
        "mirror",
        f"{url}-again",
        "--to",
        tmp_path / "back",
        env=no_key | {"AWS_SKIP_SIGNATURE": "true"},
    )
    assert public_files(tmp_path / "back") == public_files(election.board)
    server.files.delete(f"{prefix}/bodies/3/1")
    assert f"{url}/bodies/3/1: is missing" in run("audit", boards=[url], expect=1).stderr
    server.files.delete(f"{prefix}/checkpoint")  # as the manual says, to mend it
    run("mirror", election.board, "--to", url)
    run("audit", boards=[url])


def test_a_refusal_is_named_and_is_not_taken_for_an_empty_board(run, url, monkeypatch):
    assert "nothing is published yet" in run("audit", boards=[url], expect=3).stderr
    assert "NoSuchBucket" in run("audit", boards=["s3://no-such-bucket"], expect=3).stderr
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert "SignatureDoesNotMatch" in run("audit", boards=[url], expect=3).stderr
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    assert "AccessDenied" in run("audit", boards=["s3://private"], expect=3).stderr


def test_a_period_costs_only_its_own_files_and_its_checkpoint_goes_last(election, url):
    upload(election.manifest, election.at[2], Watched(url))
    bucket = Watched(url)
    assert upload(election.manifest, election.at[3], bucket) == [2, 3]
    new = public_files(election.at[3]).keys() - public_files(election.at[2]).keys()
    assert sorted(bucket.written[:-1]) == sorted(new)
    assert bucket.written[-2:] == ["checkpoints/3", "checkpoint"]
    assert bucket.asked == ["bodies/3/0"]
    bucket = Watched(url)
    assert upload(election.manifest, election.at[3], bucket) == [3]
    assert bucket.written == bucket.asked == []


def test_each_period_has_the_files_that_a_folder_gets_wherever_it_ends(tmp_path):
    dealer, at = Dealer(), {}
    for number, count in enumerate([255, 0, 254, 1024, 63_998, 0]):
        publish(dealer, tmp_path, votes(count, f"P{number}"))
        after = public_files(tmp_path)
        at[number + 1] = {path: after[path] for path in after if path.startswith(("t", "b"))}
    assert "tile/1/000" in after
    board = Board.open(dealer.manifest, FolderSource(tmp_path))
    for period in board.periods():
        files = [(path, get()) for path, get in _files(BoardFiles(board), period, ignore)]
        new = at[period.number].items() - at.get(period.number - 1, {}).items()
        assert sorted(files) == sorted(new)


@pytest.mark.parametrize("when", ["before", "after"], ids=["failed", "failed, yet stored"])
@pytest.mark.parametrize(
    "path", ["manifest.json", "bodies/3/1", "tile/0/002", "checkpoints/3", "checkpoint"]
)
def test_a_failed_write_leaves_a_sound_board(election, server, prefix, url, path, when):
    def fail(written):
        if written == path:
            raise Unavailable("is refused")

    with pytest.raises(Unavailable, match=f"{url}/{path}: is refused"):
        upload(election.manifest, election.board, Watched(url, **{when: fail}))
    if "checkpoint" in server.paths(prefix):
        assert audited_periods(election.manifest, url) == (1 if path == "checkpoint" else 2)
    bucket = Watched(url)
    upload(election.manifest, election.board, bucket)
    assert held(server, prefix) == public_files(election.board)
    if path in ("tile/0/002", "checkpoints/3"):
        assert "bodies/3/0" not in bucket.written


@pytest.mark.parametrize("start", [0, 1])
def test_a_newer_checkpoint_is_never_replaced(run, election, server, prefix, url, start):
    """Another writer gets ahead between our reading `checkpoint` and our writing it."""

    def overtake(path):
        if path == "checkpoint":
            upload(election.manifest, election.board, Watched(url))

    if start:
        upload(election.manifest, election.at[start], Watched(url))
    bucket = Watched(url, before=overtake)
    upload(election.manifest, election.at[2], bucket)
    assert "checkpoint" not in bucket.written
    done = run("mirror", election.at[3], "--to", url)
    assert "up to period 4" in done.stdout and "stale: at period 3 of 4" in done.stderr
    assert held(server, prefix) == public_files(election.board)


def test_what_is_not_this_board_is_left_alone(run, election, fork, server, prefix, url, tmp_path):
    other = Dealer(seed=1)
    publish(other, tmp_path / "other", votes(3))
    upload(other.manifest, tmp_path / "other", Watched(f"{url}/other"))
    upload(election.manifest, fork, Watched(f"{url}/fork"))
    server.files.put(f"{prefix}/site/index.html", b"somebody's page")
    upload(election.manifest, election.at[1], Watched(f"{url}/mixed"))
    server.files.put(f"{prefix}/mixed/checkpoint", (tmp_path / "other/checkpoint").read_bytes())
    before = held(server, prefix)
    for name, source, status, words in [
        ("other", election.board, 2, "holds another board"),
        ("site", election.board, 2, "holds other files, such as 'index.html'"),
        ("mixed", election.board, 1, "mixed/checkpoint: the checkpoint is signed by 0"),
        ("fork", election.board, 1, "the board has forked"),
        ("fork", election.at[3], 1, "the board has forked"),
    ]:
        assert words in run("mirror", source, "--to", f"{url}/{name}", expect=status).stderr
    pages = {f"{name}/{page}" for name in ("mixed", "fork") for page in PAGES}
    assert {p: data for p, data in held(server, prefix).items() if p not in pages} == before


def test_of_two_boards_that_claim_a_prefix_at_once_one_is_refused(election, url):
    def claim(_):
        BucketWriter(Dealer(seed=1).manifest, Watched(url), lambda _: {}).prepare()

    with pytest.raises(InputError, match="holds another board"):
        upload(election.manifest, election.board, Watched(url, before=claim))


@pytest.mark.parametrize("path", ["bodies/3/1", "tile/entries/003"])
def test_a_damaged_file_is_not_uploaded(run, election, copy, server, prefix, url, path):
    data = (copy / path).read_bytes()
    (copy / path).write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    assert path in run("mirror", copy, "--to", url, expect=1).stderr
    assert path not in server.paths(prefix)
    assert audited_periods(election.manifest, url) == 2
    run("mirror", copy, election.board, "--to", url)
    assert held(server, prefix) == public_files(election.board)


def test_the_voters_page_works_from_the_bucket_alone(voter, run, server, prefix, url, copy):
    run("mirror", copy, "--to", url)
    shutil.rmtree(copy)
    home = f"{server.url}/{BUCKET}/{prefix}/"
    states = {"L-00700": "vote", "K-00017": "cancelled", "Q": "absent"}
    for page in PAGES:
        voter.open(home + page)
        for key, name in states.items():
            verdict = voter.ask(key)
            assert verdict.name.startswith(name) and "Period 4 has" in verdict.details, verdict
        assert len(voter.periods(4)) == 4
    assert all(request.startswith(home) for request in voter.requests)


@pytest.mark.long
def test_a_fleet_goes_on_when_the_store_is_killed_in_mid_upload(
    server, relay, prefix, url, tmp_path
):
    folder = create(tmp_path / "fleet").folder
    settings = folder / "settings.toml"
    line = '# publish_to = "s3://bucket/prefix"'
    settings.write_text(settings.read_text().replace(line, f'publish_to = "{url}"'))
    settings.write_text(settings.read_text().replace("# title = ", "title = "))
    fleet = Fleet(folder)
    peer = fleet.deployment.peers[0]

    def upload_is(period, failing):
        with urlopen(f"{fleet.deployment.web.url}/metrics") as answer:
            metrics = answer.read().decode()
        return (
            f'bb_mq_uploaded_period{{peer="peer1"}} {period}.0' in metrics
            and f'bb_mq_upload_failing{{peer="peer1"}} {failing:d}.0' in metrics
        )

    try:
        up(Deployment.open(folder))
        uploader = fleet.pid("peer1-uploader")
        with support.connect(fleet) as client:
            receipts = support.post_all(client, support.votes(10))
            support.close(fleet)
            wait_until(lambda: upload_is(1, failing=False))
            page = fetch(server.url, f"/{BUCKET}/{prefix}/index.html").body
            assert b"City council election 2027" in page

            # The first body file is short, and the server dies among the parts of the second.
            long = [vote(f"Z{number}", os.urandom(PART_BYTES)) for number in range(3)]
            relay.kill_after(2 * PART_BYTES)
            receipts += support.post_all(client, [*votes(1024), *long])
            support.close(fleet)
            assert relay.has_killed.wait(120)

            receipts += support.post_all(client, support.votes(10))
            support.check_boards(fleet, support.close(fleet), receipts)
        wait_until(lambda: upload_is(1, failing=True))
        status = fleet.status()
        assert status["spare"] == 1
        assert status["peers"][0]["publish_to"]["error"].startswith(f"{url}/")
        assert status["peers"][1]["publish_to"] is None
        (note,) = status["notes"]
        assert note.startswith("peer1 cannot upload to its bucket, which is at period 1 of 3.")
        log = support.log_of(fleet, "peer1-uploader")
        assert log[-1]["level"] == "error" and SECRET not in json.dumps(log)

        with support.frozen(fleet, "peer1-uploader"):
            server.start()
            assert audited_periods(fleet.manifest, url) == 1
            assert "bodies/2/1" not in server.paths(prefix)
        # A reader finds a whole board at each look, while the copy catches up.
        wait_until(lambda: audited_periods(fleet.manifest, url) == 3, 120)
        wait_until(lambda: upload_is(3, failing=False))
        assert held(server, prefix) == public_files(peer.board)
        assert f"peer1 uploads to {url}, which is at period 3." in fleet.run("status").stdout
        assert fleet.pid("peer1-uploader") == uploader
    finally:
        down(folder)
