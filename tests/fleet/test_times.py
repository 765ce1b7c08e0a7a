"""Real peers sign the time, and their web worker serves it."""

import json
import time
from datetime import datetime
from urllib.request import urlopen

from bb_mq.formats.times import Times
from tests.fleets import running_fleet
from tests.support import wait_until


def test_a_published_period_has_its_times_and_the_next_close_is_announced(tmp_path):
    with running_fleet(tmp_path, period="1d") as fleet:

        def get(path):
            with urlopen(f"{fleet.deployment.web.url}/{path}") as response:
                return response.read()

        before = int(time.time())
        fleet.run("close")
        wait_until(lambda: all((peer.board / "time").exists() for peer in fleet.deployment.peers))
        for path in ("time", "times/1"):
            assert before <= Times.verify(fleet.manifest, get(path)).published_by <= time.time()
        answer = json.loads(get("v1/lookup?key=A"))
        assert before <= datetime.fromisoformat(answer["newest_at"]).timestamp() <= time.time()
        due = datetime.fromisoformat(json.loads(get("v1/schedule"))["next_close"]).timestamp()
        assert due % 86400 == 0 and before < due <= time.time() + 86400 + 60

        # A lost file of times comes back from the others. The scrub begins at each start.
        fleet.run("close")
        (lost := fleet.deployment.peers[0].board / "times/1").unlink()
        fleet.supervisor("restart", "peer1-publisher")
        wait_until(lost.exists)
        assert Times.verify(fleet.manifest, lost.read_bytes()).published_by >= before
