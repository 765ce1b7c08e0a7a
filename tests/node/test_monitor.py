"""The files of evidence that a peer worker keeps."""

import logging

from bb_mq.deployment.create import create
from bb_mq.node.monitor import Monitor
from bb_mq.protocol.outbox import Offence
from bb_mq.protocol.wire.messages import Signed


def test_evidence_that_cannot_be_written_is_logged_once_and_written_later(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("bb_mq.node.monitor._EVIDENCE_SECONDS", 0)
    deployment = create(tmp_path / "fleet", peers=1)
    (local,) = deployment.peers
    monitor = Monitor(deployment.manifest, local)
    offences = [Offence(0, "bad share", (Signed(0, 1, b"share", bytes(64)),))]
    if local.evidence.exists():
        local.evidence.rmdir()
    local.evidence.touch()  # a file where the folder belongs
    with caplog.at_level(logging.ERROR):
        monitor.keep_evidence(offences)
        monitor.keep_evidence(offences)
    (line,) = caplog.messages
    assert line.startswith(f"cannot write {local.evidence / 'peer1-bad-share.json'}")
    local.evidence.unlink()
    monitor.keep_evidence(offences)
    assert [path.name for path in local.evidence.iterdir()] == ["peer1-bad-share.json"]
