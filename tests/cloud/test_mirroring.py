"""`mirror --follow` into a real SeaweedFS, and reading one by a proxy."""

from types import SimpleNamespace

from bb_mq.board.reading.bucket import Bucket
from bb_mq.board.reading.pinned import pinned_files
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.reading.successors import successor_files
from tests.board.build import publish, votes
from tests.board.handed_over import HandedOver
from tests.board.writing.test_mirroring import following


def test_a_bucket_is_kept_current_and_mended(run, election, copy, url, tmp_path, dead_url):
    publish(election.dealer, copy, votes(2, "P"), at=100)
    run("mirror", copy, "--to", url)
    bucket, damaged = Bucket(url, writable=True), ["bodies/3/1", "tile/entries/001", "times/5"]
    for path in damaged:
        bucket.put(path, b"damaged")
    with following(election, tmp_path, copy, "--to", url) as process:
        process.until(lambda: all(f"Mended {path}" in process.log() for path in damaged))
        publish(election.dealer, copy, votes(2, "Q"))
        process.until(lambda: "up to period 6" in process.log())
    for path in damaged:
        assert bucket.read(path, 1 << 20) == FolderSource(copy).read(path, 1 << 20)
    assert "up to period 6" in run("audit", boards=[url]).stdout
    run("audit", "--proxy", dead_url, boards=[url], expect=3)


def test_a_bucket_follows_handovers_and_counts_as_having_seen_them(run, url, tmp_path):
    chain, bucket = HandedOver(tmp_path), Bucket(url, writable=True)
    run("mirror", chain.at[2], "--to", url, manifest=chain.files[1])
    forged = chain.forged(tmp_path / "forged")
    done = run("mirror", forged, "--to", url, manifest=chain.files[0], expect=1)
    assert "did not have the board" in done.stderr
    run("mirror", forged, chain.board, "--to", url, manifest=chain.files[0])
    latest = chain.third.manifest
    for path in (damaged := [*successor_files(latest), *pinned_files(latest)]):
        bucket.put(path, b"damaged")
    trusting = SimpleNamespace(manifest_file=chain.files[0])
    with following(trusting, tmp_path, chain.board, "--to", url) as process:
        process.until(lambda: all(f"Mended {path}" in process.log() for path in damaged))
    assert "After period 4" in run("audit", boards=[url], manifest=chain.files[0]).stdout
