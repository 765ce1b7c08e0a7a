"""A peer that stalls a copy cannot keep the publisher from a period that it can build itself."""

from unittest.mock import Mock

import pytest

from bb_mq.deployment.create import create
from bb_mq.protocol.closing.publishing import Build, Copy
from bb_mq.protocol.wire.messages import Busy, encode
from bb_mq.publisher.board import OwnBoard
from bb_mq.publisher.jobs import Jobs, Needless
from bb_mq.transport.switchboard import Switchboard

BUILD = Build(1, bytes(32), False)


@pytest.mark.parametrize("job", [Copy(5), BUILD], ids=["a new job", "mended bodies"])
def test_a_copy_is_given_up_once_it_is_needless(tmp_path, monkeypatch, job):
    deployment, store, asked = create(tmp_path / "fleet"), Mock(), []
    store.fields.side_effect = lambda *_: [encode(job if len(asked) < 3 else BUILD), None]
    store.folder.damaged.side_effect = lambda: [1] if len(asked) < 3 else []

    def stall(_, peers, question, *__):
        asked.append(question)
        return dict.fromkeys(peers, Busy(bytes(32), "wait"))

    monkeypatch.setattr(Switchboard, "ask", stall)
    local, beat = deployment.peers[0], Mock()
    jobs = Jobs(deployment.manifest, local, store, OwnBoard(deployment, local, beat), beat)
    with pytest.raises(Needless):
        jobs.attempt(job)
    assert len(asked) == 3
