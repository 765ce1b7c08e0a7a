"""The shipped alert rules, run by Prometheus's own tool on a real fleet's metrics."""

import json
import re
import shutil
import subprocess

import pytest

from tests.deployment.support import status
from tests.fleet.support import close, log_of
from tests.fleets import running_fleet
from tests.support import ROOT, wait_until
from tests.web.serving import fetch

RULES = ROOT / "deploy" / "alerts.yml"
pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")


def alerts(metrics, folder, **changes):
    """Those that fire if the metrics stay so for half an hour. The tool's clock starts at 0."""
    series = []
    for name, labels, value in re.findall(r"^(bb_mq_\w+)(\S*) (\S+)$", metrics, re.M):
        if name == "bb_mq_updated_timestamp_seconds":
            values = changes.get(name, "0+60x30")
        else:
            values = f"{changes.get(name, float(value))}+0x30"
        series.append({"series": name + labels, "values": values})
    nothing_fires = {"expr": 'ALERTS{alertstate="firing"}', "eval_time": "30m", "exp_samples": []}
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [nothing_fires]}
    (path := folder / "test.yml").write_text(
        json.dumps({"rule_files": [str(RULES)], "tests": [test]})
    )
    done = subprocess.run(["promtool", "test", "rules", path], capture_output=True, text=True)
    fired = set(re.findall(r'alertname="BbMq(\w+)"', done.stdout + done.stderr))
    assert bool(fired) == bool(done.returncode), done.stdout + done.stderr
    return fired


def test_faults_raise_alerts_and_the_end_of_the_election_raises_none(tmp_path):
    trouble = {
        "bb_mq_signing": 0,
        "bb_mq_disk_used_ratio": 0.95,
        "bb_mq_seconds_since_checkpoint": 10**6,
        "bb_mq_updated_timestamp_seconds": "0+0x30",
    }
    with running_fleet(tmp_path, peers=1) as fleet:

        def metrics_with(line):
            def settled():  # a new board's manifest is a suspect until the publisher has written it
                text = fetch(fleet.deployment.web.url, "/metrics").body.decode()
                return line in text and 'bb_mq_damaged_files{peer="peer1"} 0' in text and text

            return wait_until(settled)

        running = metrics_with('bb_mq_signing{peer="peer1"} 1')
        close(fleet, final=True)
        ended = metrics_with('bb_mq_ended{peer="peer1"} 1')
        assert 'bb_mq_period{peer="peer1"} 1.0' in ended
        assert status(fleet.folder)["peers"][0]["period"] == 1
        assert "in period 1" in log_of(fleet, "peer1-peer")[-1]["message"]
        fleet.supervisor("stop", "peer1-peer")
        assert fetch(fleet.deployment.web.url, "/healthz").status == 200
    assert alerts(running, tmp_path, bb_mq_disk_used_ratio=0.5) == set()
    expected = {"PeerNotSigning", "DiskNearlyFull", "NoCheckpoint", "PeerDown"}
    assert alerts(running, tmp_path, **trouble) == expected
    assert 'bb_mq_off_duty{peer="peer1"} 0' in running
    assert alerts(running, tmp_path, **trouble, bb_mq_off_duty=1) == expected - {"PeerNotSigning"}
    assert alerts(ended, tmp_path, **trouble) == set()
    assert alerts(ended, tmp_path, bb_mq_damaged_files=1) == {"BoardDamaged"}
