"""`mirror --follow` into a real SeaweedFS, and reading one by a proxy."""

from bb_mq.board.reading.bucket import Bucket
from bb_mq.board.reading.sources import FolderSource
from tests.board.build import publish, votes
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
